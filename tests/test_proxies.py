"""A client inside an organisation: behind `HTTPS_PROXY`, and behind a firewall that forgets."""

import asyncio
import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from support import certificates
from support.cluster import eventually, free_port, run
from support.proxy import Proxy, never

#: Linux takes it for this machine, and a client does not take it for loopback, which skips proxies.
HOST = "0.0.0.0"


@pytest.fixture
def view(lone, monkeypatch):
    """The clients' file for one running server with a private CA."""
    for name in ("HTTPS_PROXY", "ALL_PROXY", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.lower(), raising=False)
    ca, cert, key = certificates.issue(lone.folder / "tls", HOST)
    lone.launch(1, "--tls-cert", cert, "--tls-key", key)
    lone.wait_ready(f"https://127.0.0.1:{lone.ports[1]}")
    return lone.view(via={1: f"https://{HOST}:{lone.ports[1]}"}, ca=ca)


def tinyproxy(cluster, allowed_port):
    """Starts one that wants the password hunter2, and returns its address."""
    port, file = free_port(), cluster.folder / "tinyproxy.conf"
    file.write_text(
        f"Listen 127.0.0.1\nPort {port}\nTimeout 600\nConnectPort {allowed_port}\n"
        f'BasicAuth nurse hunter2\nLogFile "{cluster.folder}/proxy.log"\nLogLevel Connect\n'
    )
    cluster.spawn("tinyproxy", "-d", "-c", file)
    eventually(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
    return f"127.0.0.1:{port}"


def check(view):
    done = run("check", "--federation", view)
    assert "hunter" not in done.stdout + done.stderr
    return done.stdout.splitlines()[-1], done.stderr


def test_a_round_through_a_connect_proxy(lone, view, monkeypatch):
    address = tinyproxy(lone, lone.ports[1])
    # As Compose passes on a variable that is not set.
    monkeypatch.setenv("HTTPS_PROXY", "")
    monkeypatch.setenv("https_proxy", f"http://nurse:hunter2@{address}")
    assert re.match(f"ok .* through the proxy {address} in https_proxy", check(view)[0])
    lone.complete_round("r", 300_000, view)
    assert (lone.folder / "proxy.log").read_text().count(f"CONNECT {HOST}:{lone.ports[1]}") > 2

    # What a proxy that opens TLS would meet.
    other_ca, _, _ = certificates.issue(lone.folder / "other", HOST)
    view.write_text(view.read_text().replace(str(lone.folder / "tls"), str(other_ca.parent)))
    assert re.match(f"FAIL .*TLS failed .* through the proxy {address}", check(view)[0])


def test_a_proxy_that_refuses_is_named(lone, view, monkeypatch):
    address = tinyproxy(lone, 443)
    for start, words in [
        ("http://", "a user and password"),
        ("http://nurse:hunter2@", "allow CONNECT"),
        ("socks5://nurse:hunter2@", "SOCKS"),
    ]:
        monkeypatch.setenv("HTTPS_PROXY", start + address)
        assert re.match(f"FAIL .*the proxy {address} in HTTPS_PROXY .*{words}", check(view)[0])


def test_a_password_that_breaks_the_proxys_url_is_explained(view, monkeypatch):
    for password in ("hunter#2", "hunter/2", "2?hunter"):
        monkeypatch.setenv("HTTPS_PROXY", f"http://localhost:{password}@127.0.0.1:{free_port()}")
        assert "HTTPS_PROXY is not a valid URL; in a password" in check(view)[1]


def test_a_dead_proxy_is_named_and_no_proxy_goes_around_it(lone, view, monkeypatch):
    address = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("HTTPS_PROXY", f"http://nurse:hunter2@{address}")
    blame = f"the proxy {address} in HTTPS_PROXY cannot be reached"
    line, summary = check(view)
    assert blame in line and "the proxy gives no way to 1 server" in summary
    job = lone.start(1, "sum", "early", np.arange(3), "--timeout", 1, file=view)
    assert blame in job.failure() and "hunter2" not in job.stderr

    monkeypatch.setenv("NO_PROXY", f"other.example, {HOST}")
    assert "proxy" not in check(view)[0]
    lone.complete_round("r", file=view)


class Firewall:
    """Forgets a connection that has been idle, and then swallows what is sent on it."""

    def __init__(self, patience):
        self.patience, self.swallowed, self._last_used = patience, [], {}
        #: The longest that a connection was idle before it carried another request.
        self.longest_pause = 0

    async def __call__(self, request, forward):
        connection = asyncio.current_task()
        pause = time.monotonic() - self._last_used.get(connection, float("inf"))
        self.longest_pause = max(self.longest_pause, pause)
        if pause > self.patience:
            self.swallowed.append(request.path)
            await never()
        answer = await forward(request)
        self._last_used[connection] = time.monotonic()
        return answer


def second_round_through(firewall, cluster, pause):
    """The seconds that a round takes which begins `pause` seconds after another has ended."""
    proxy = Proxy(cluster.serve().ports[1], firewall, opens_batches=False)
    with proxy as url, ThreadPoolExecutor() as pool:
        clients = [cluster.client(client, cluster.view(via={1: url})) for client in (1, 2)]
        for name, wait in [("before", 0), ("after", pause)]:
            time.sleep(wait)
            started = time.monotonic()
            calls = [pool.submit(client.sum, np.arange(3), round=name) for client in clients]
            assert [call.result().value.tolist() for call in calls] == [[0, 2, 4]] * 2
        return time.monotonic() - started


def test_connections_are_kept_between_calls(lone):
    second_round_through(firewall := Firewall(patience=60), lone, pause=4)
    assert firewall.longest_pause >= 4


def test_a_connection_that_a_firewall_has_forgotten_costs_no_timeout(lone):
    seconds = second_round_through(firewall := Firewall(patience=4), lone, pause=4.5)
    # A lost poll would otherwise be noticed only after 12 s.
    assert firewall.swallowed and seconds < 8


def test_a_long_poll_is_kept_in_a_firewalls_table_by_probes(lone):
    lone.serve().start(1, "sum", "r", np.arange(3))
    lone.declared("r")

    def is_probed_soon(row):
        _, _, peer, _, _, timer, *_ = row.split()
        kind, ticks = timer.split(":")
        return peer.endswith(f":{lone.ports[1]:04X}") and kind == "02" and int(ticks, 16) <= 200

    # The library's own default is 15 s, which would come down to 2 s after 13.
    eventually(
        lambda: any(map(is_probed_soon, Path("/proc/net/tcp").read_text().splitlines()[1:])), 10
    )
