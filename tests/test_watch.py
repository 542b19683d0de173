"""The page of `veilsum watch`, in a real browser."""

import socket
from urllib.parse import urlsplit

import httpx
import numpy as np
import pytest

from support.activity import HOSTILE, OBSERVER, finish, watch, with_observer
from support.browser import REBOUND, chromium
from support.cluster import eventually, run


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def texts(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"
    return browser.execute_script(script, selector)


def test_the_page_follows_a_round_with_a_late_member_and_a_hostile_name(cluster_of, browser):
    cluster = with_observer(cluster_of(servers=4)).serve()
    process, address = watch(cluster, OBSERVER)
    browser.get(address)
    browser.execute_script("window.isNotReloaded = true")

    def shows(selector, *expected):
        eventually(
            lambda: [text.split(" +")[0] for text in texts(browser, selector)] == [*expected]
        )

    flags = ("--min-clients", 2, "--grace", 0)
    first = cluster.start(1, "sum", HOSTILE, np.ones(3, "f4"), *flags)
    shows(".outcome", "joined", "awaited", "awaited")
    assert "joiningwaiting for client-2, client-3" in texts(browser, "summary")[0]

    for client in (2, 3):
        finish(cluster, HOSTILE, [client], *flags)
    first.summary()
    cluster.kill(4)
    shows(".outcome", "contributed", "contributed", "late")
    shows("#servers .badge", "✓ ok", "✓ ok", "✓ ok", "✕ down")
    assert texts(browser, "#alerts li")[1] == "client-3 missed the latest round"
    assert texts(browser, "tbody tr:last-child > *")[:4] == ["client-3", "L", "0 of 1", "1"]
    marks = browser.find_elements("css selector", ".track .mark.joined")
    places = [mark.rect["x"] for mark in marks]
    assert len(places) == 3 and places == sorted(places) and places[0] < places[2]

    label = r'<img src=x onerror="top.hit=1">\u{1b}[2J\u{202e}\n&wait=1#%'
    assert texts(browser, "bdi") == [label, label] and texts(browser, "img") == []
    assert browser.execute_script("return [window.hit, window.isNotReloaded]") == [None, True]
    loaded = browser.execute_script("return performance.getEntriesByType('resource')")
    assert loaded and all(each["name"].startswith(address) for each in loaded)
    assert browser.get_log("browser") == []
    # Even a mistake in the page's own script could not turn a name into markup.
    insert = "try { document.body.innerHTML = arguments[0] } catch (error) { return error.name }"
    assert browser.execute_script(insert, HOSTILE) == "TypeError"

    process.kill()
    eventually(lambda: "out of date" in texts(browser, "#updated")[0])


def test_another_page_cannot_read_it_even_with_the_token(trio, browser):
    _, address = watch(trio, 1)
    browser.get(f"{address}overview.json")
    assert trio.id in browser.page_source
    browser.get(f"{address.replace('127.0.0.1', REBOUND)}overview.json")
    assert "Open this page as 127.0.0.1" in browser.page_source

    # A server's own answer stands in for a page of another origin, which has no policy of its own.
    browser.get(f"{trio.url(1)}/healthz")
    fetch = "return fetch(...arguments).then(() => 'answered', () => 'blocked')"
    assert browser.execute_script(fetch, f"{trio.url(1)}/readyz") == "answered"
    for mode in ("cors", "no-cors"):
        assert browser.execute_script(fetch, f"{address}overview.json", {"mode": mode}) == "blocked"
    frame = """const frame = Object.assign(document.createElement("iframe"), {src: arguments[0]});
        document.body.append(frame);
        return new Promise(resolve => frame.onload = () => resolve())"""
    browser.execute_script(frame, address)
    browser.switch_to.frame(0)
    assert "Members by rounds" not in browser.page_source
    browser.switch_to.default_content()


def test_it_needs_its_token_takes_no_writes_and_listens_on_one_address(trio):
    (_, address), (_, other) = watch(trio, 1), watch(trio, 1)
    port, token = urlsplit(address).port, urlsplit(address).path
    with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as web:
        assert trio.id in web.get(f"{token}overview.json").text
        assert web.get(token, headers={"Host": "localhost:9"}).status_code == 200
        for wrong in ("/", "/x/", f"{token[:-2]}/", urlsplit(other).path):
            assert web.get(f"{wrong}overview.json").status_code == 403
        for host in ("localhost.rebound.test", "127.0.0.1.rebound.test", ""):
            assert web.get(token, headers={"Host": host}).status_code == 403
        for method in ("POST", "PUT", "DELETE", "OPTIONS"):
            assert web.request(method, f"{token}overview.json").status_code == 405
    # This would fail if it listened on every address.
    socket.create_server(("127.0.0.2", port)).close()
    done = run("watch", *trio.credentials(1), "--port", port)
    assert done.returncode == 1 and "choose another address with --port" in done.stderr
