"""Each client's share of a server's connections."""

import contextlib
import re
import socket
import uuid

import numpy as np
import pytest

from support.cluster import Cluster, assert_problem, eventually, free_port, new_round

#: Nothing ends by itself, so only eviction can make room.
FLAGS = ("--max-connections", 32, "--stall-timeout", "1h")


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("crowded"), servers=1) as cluster:
        yield cluster.serve(*FLAGS)


def head(line, token, length=0):
    fields = f"Host: x\r\nAuthorization: Bearer {token}\r\nContent-Length: {length}"
    return f"{line} HTTP/1.1\r\n{fields}\r\n\r\n".encode()


def connect(stack, cluster, text):
    link = stack.enter_context(socket.create_connection(("127.0.0.1", cluster.ports[1]), 60))
    with contextlib.suppress(OSError):
        link.sendall(text)
    return link


@pytest.mark.parametrize("kind", ["idle", "long polls", "slow bodies", "silent", "half a head"])
def test_one_member_cannot_take_every_connection(crowded, name, kind):
    token, path = crowded.token(3), new_round(crowded.http(3), ["client-1", "client-3"])
    text = {
        "idle": head("GET /v1/server", token),
        "long polls": head(f"GET {path}/notices?wait=30", token),
        "slow bodies": head(f"POST {path}/records", token, 999) + b"{",
        "silent": b"",
        "half a head": b"GET /readyz HTTP/1.1\r\n",
    }[kind]
    with contextlib.ExitStack() as stack:

        def is_ready_after(connections):
            for _ in range(connections):
                connect(stack, crowded, text)
            return crowded.http(None).get("/readyz").status_code == 200

        # That is more than the limit and the spare connections together.
        assert is_ready_after(200)
        # A round that waited for the long polls to end would run out of time.
        flags = ("--cohort", "client-1,client-2", "--timeout", 25)
        jobs = [crowded.start(client, "sum", name, np.arange(3), *flags) for client in (1, 2)]
        assert is_ready_after(100)
        assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2


def test_a_pooled_connection_counts_against_its_latest_caller(lone):
    lone.serve("--max-connections", 2, "--stall-timeout", "1h")
    tokens, http = {client: lone.token(client) for client in (1, 2)}, lone.http(1)

    def stall(link, client):
        """Starts a request that does not end, and waits until the server has taken it up."""
        text = head(f"PUT /v1/rounds/{uuid.uuid4()}", tokens[client], 2)
        link.sendall(text.replace(b"Host", b"Expect: 100-continue\r\nHost"))
        assert link.recv(4096).startswith(b"HTTP/1.1 100")

    pool = [connect(lone, lone, b"") for _ in range(2)]
    for link in pool:
        link.sendall(head("HEAD /v1/server", tokens[2]))
        assert link.recv(4096).startswith(b"HTTP/1.1 200")
        stall(link, 1)
    assert_problem(http.get("/v1/server"), 503, "its share")
    assert lone.http(2).get("/v1/server").status_code == 200
    # The oldest request gave way and was told so, and the other goes on.
    assert b"--max-connections" in pool[0].makefile("rb").read()
    pool[1].sendall(b"{}")
    assert pool[1].recv(4096).startswith(b"HTTP/1.1 400")
    eventually(lambda: http.get("/v1/server").is_success)


def test_a_request_is_out_of_the_way_once_its_small_answer_is_made(lone):
    lone.serve("--max-connections", 1, "--stall-timeout", "1h")
    link, request = connect(lone, lone, b""), head("GET /v1/server", lone.token(1))
    # Unread answers fill the buffers, so the server stays between making one and having sent it.
    link.settimeout(1)
    with pytest.raises(TimeoutError):
        while True:
            link.sendall(100 * request)
    http = lone.http(1)
    eventually(lambda: http.get("/v1/server").is_success, seconds=30)


def test_a_round_finishes_though_its_long_polls_alone_would_fill_the_limit(lone):
    lone.serve("--max-connections", 2)
    data = np.linspace(0, 1, 300_000, dtype=np.float32)
    jobs = [lone.start(client, "mean", "r", data, "--timeout", 60) for client in (1, 2)]
    assert all(np.allclose(job.value(), data, atol=1e-6) for job in jobs)


def test_the_clients_of_a_large_federation_keep_few_connections(cluster_of):
    cluster, metrics = cluster_of(servers=1, clients=300), f"127.0.0.1:{free_port()}"
    cluster.serve("--metrics-listen", metrics)
    scraper = cluster.http(None, url=f"http://{metrics}")
    clients = [cluster.client(number) for number in (1, 2)]

    def connections():
        return int(re.search(r"(?m)^veilsum_connections (\d+)", scraper.get("/metrics").text)[1])

    before, data = connections(), np.ones(1_000_000, np.float32)
    cohort = [client.name for client in clients]
    handles = [client.start_sum(data, round="r", cohort=cohort) for client in clients]
    assert all((handle.result().value == 2).all() for handle in handles)
    # Each keeps one. The wait ends before kept connections would close by themselves.
    eventually(lambda: connections() <= before + 2, seconds=40)
