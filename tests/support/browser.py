"""Debian's Chromium, which can reach nothing but this machine."""

import os
import shutil

from selenium import webdriver

#: A name that leads to loopback, as an attacker's does after DNS rebinding.
REBOUND = "rebound.test"


def chromium():
    os.environ |= {"SE_AVOID_STATS": "true", "SE_OFFLINE": "true"}
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    assert browser and driver, "install chromium and chromium-driver, as scripts/test does"
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [
        "--headless",
        "--no-sandbox",  # The sandbox refuses to run as root.
        "--disable-gpu",
        "--hide-scrollbars",
        "--disable-dev-shm-usage",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        f"--host-resolver-rules=MAP {REBOUND} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--window-size=1200,1000",
    ]:
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(driver))
