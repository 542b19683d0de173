"""A server as balancers and scrapers meet it: nginx, idle connections, addresses and prefixes."""

import contextlib
import itertools
import re
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urljoin

import numpy as np
import pytest
import yaml

from support import certificates
from support.cluster import ROOT, assert_problem, eventually, free_port, run


def nginx(cluster, ports, changes=None):
    """Starts the shipped configuration with this test's addresses. Returns its URL and its CA."""
    ca, _, _ = certificates.issue(cluster.folder / "tls")
    config, front = (ROOT / "deploy/replicas/nginx.conf").read_text(), free_port()
    for old, new in {
        "replica-1:8080": f"127.0.0.1:{ports[0]}",
        "replica-2:8080": f"127.0.0.1:{ports[-1]}",
        "listen 8443": f"listen 127.0.0.1:{front}",
        "/etc/veilsum/tls": str(ca.parent),
        "/tmp/nginx": str(cluster.folder / "nginx"),
        "/dev/stdout": str(cluster.folder / "access.log"),
        **(changes or {}),
    }.items():
        assert old in config
        config = config.replace(old, new)
    (file := cluster.folder / "nginx.conf").write_text(config)
    in_front = "daemon off; master_process off;"
    cluster.spawn("/usr/sbin/nginx", "-e", "stderr", "-c", file, "-g", in_front)
    eventually(lambda: cluster.enter_context(socket.create_connection(("127.0.0.1", front))))
    return f"https://127.0.0.1:{front}", ca


def replica(cluster, database, port):
    flags = ["--database", database, "--listen", f"127.0.0.1:{port}", "--drain", 0.2]
    process = cluster.launch(1, *flags)
    cluster.wait_ready(f"http://127.0.0.1:{port}")
    return process


def test_two_replicas_behind_nginx_survive_losing_one_mid_round(cluster_of, postgres):
    cluster, ports = cluster_of().serve(only=[2, 3, 4, 5]), [free_port(), free_port()]
    replicas = [replica(cluster, postgres, port) for port in ports]
    url, ca = nginx(cluster, ports)

    # Server 6 is down, so the round needs server 1.
    view, data = cluster.view(via={1: url}, ca=ca), np.arange(1_500_000)
    jobs = [cluster.start(client, "sum", "r", data, file=view) for client in (1, 2, 3)]
    eventually(lambda: (cluster.folder / "access.log").read_text().count("/shards/") >= 6)
    replicas[0].kill()
    before = (cluster.folder / "access.log").read_text()
    assert all(np.array_equal(job.value(), 3 * data) for job in jobs)
    assert "/aggregates" not in before
    assert all(re.search(f"/shards/.* 201 .*:{port}", before) for port in ports)


def test_a_rolling_restart_during_rounds_fails_no_request(lone, postgres):
    ports = [free_port(), free_port()]
    replicas = {port: replica(lone, postgres, port) for port in ports}
    url, ca = nginx(lone, ports)
    view, log, is_over = (
        lone.view(via={1: url}, ca=ca),
        lone.folder / "access.log",
        threading.Event(),
    )

    def keep_summing():
        for number in itertools.takewhile(lambda _: not is_over.is_set(), itertools.count()):
            lone.complete_round(f"r{number}", 20_000, view)

    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as ending:
        rounds = pool.submit(keep_summing)
        ending.callback(is_over.set)
        for port in ports * 2:
            replicas[port].terminate()
            assert replicas[port].wait(60) == 0
            # Until nginx has tried it, and gone on to the other one.
            seen = len(log.read_text())
            eventually(lambda port=port, seen=seen: f":{port}, " in log.read_text()[seen:])
            replicas[port] = replica(lone, postgres, port)
    rounds.result()
    assert re.findall(r'.*" 5\d\d .*', log.read_text()) == []


@pytest.mark.parametrize("upstream", ["http://replicas", "http://replicas/"], ids=["kept", "cut"])
def test_a_url_with_a_path_prefix(lone, upstream):
    changes = {"location / {": "location /a/fl/ {", "http://replicas;": f"{upstream};"}
    url, ca = nginx(lone, [lone.ports[1]], changes)
    view = lone.view(via={1: f"{url}/a/fl"}, ca=ca)
    lone.serve("--federation", view, "--listen", f"127.0.0.1:{lone.ports[1]}")
    lone.complete_round("r", file=view)

    http = lone.http(None, url=url)
    page = http.get("/a/fl/docs", follow_redirects=True)
    assert page.url.path == "/a/fl/docs/"
    links = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert links and all(http.get(urljoin(str(page.url), link)).is_success for link in links)
    script = http.get("/a/fl/docs/swagger-initializer.js").text
    address = urljoin(str(page.url), re.search(r'"([^"]*openapi.yaml)"', script)[1])
    assert urljoin(address, yaml.safe_load(http.get(address).text)["servers"][0]["url"]) == (
        f"{url}/a/fl/"
    )


def test_a_balancer_with_no_replica_is_told_from_a_wrong_url(lone):
    url, ca = nginx(lone, [lone.ports[1]])
    view = lone.view(via={1: url}, ca=ca)
    assert "no replica is ready" in run("check", "--federation", view).stdout


def test_a_prefix_that_the_server_does_not_know_is_explained(lone):
    view = lone.serve().view(via={1: f"{lone.url(1)}/fl"})
    assert "a balancer must strip it" in run("check", "--federation", view).stdout


def test_an_idle_connection_outlasts_the_stall_timeout_but_a_slow_head_does_not(lone):
    lone.serve("--stall-timeout", 0.5)
    request = b"HEAD /healthz HTTP/1.1\r\nHost: x\r\n\r\n"
    with socket.create_connection(("127.0.0.1", lone.ports[1]), 60) as link:
        for pause in (1.5, 0):
            link.sendall(request)
            assert link.recv(4096).startswith(b"HTTP/1.1 200")
            time.sleep(pause)
        link.sendall(request[:10])
        assert link.recv(4096) == b""


def test_an_idle_connection_is_closed_in_the_end(lone):
    lone.serve("--stall-timeout", 0.5, "--idle-timeout", 1)
    with socket.create_connection(("127.0.0.1", lone.ports[1]), 60) as link:
        link.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
        assert link.makefile("rb").read().startswith(b"HTTP/1.1 200")


def test_strangers_cannot_keep_more_than_half_of_the_connections_idle(lone):
    token = lone.serve("--max-connections", 8).token(1)

    def is_kept(header):
        link = lone.enter_context(socket.create_connection(("127.0.0.1", lone.ports[1]), 60))
        link.sendall(f"HEAD /v1/server HTTP/1.1\r\nHost: x\r\n{header}\r\n\r\n".encode())
        return b"connection: close" not in link.recv(4096) or link.recv(1) != b""

    assert 0 < sum(is_kept("Authorization: Bearer guess") for _ in range(12)) <= 4
    assert all(is_kept(f"Authorization: Bearer {token}") for _ in range(2))


def test_a_public_url_is_served_on_both_families_and_metrics_where_they_are_asked_for(lone):
    port, metrics = lone.ports[1], free_port()
    view = lone.view(via={1: f"https://veilsum.example:{port}"})
    lone.serve("--federation", view, "--metrics-listen", f"0.0.0.0:{metrics}")
    scraper = lone.http(None, url=f"http://127.0.0.2:{metrics}")
    assert "veilsum_connections" in scraper.get("/metrics").text
    assert scraper.get("/v1/server").status_code == 404
    assert_problem(lone.http(None).get("/metrics"), 404)
    assert run("probe", "--listen", f"[::]:{port}").returncode == 0
    lone.complete_round("r", file=lone.view(via={1: f"http://[::1]:{port}"}))
