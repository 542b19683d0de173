"""Retention, the storage cap, a full disk, and the limits on connections and senders."""

import select
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import veilsum
from support.cluster import assert_problem, eventually, new_round

BINARY = {"Content-Type": "application/octet-stream"}


def test_a_retry_after_expiry_gets_410_for_ever(cluster_of, tmp_path):
    cluster = cluster_of(clients=2, servers=3).serve()
    for job in [cluster.start(client, "sum", "old", np.arange(3)) for client in (1, 2)]:
        job.summary()
    path = cluster.declared("old")
    for server in cluster.ports:
        cluster.kill(server)
    cluster.serve("--retention", 1)
    for server in cluster.ports:
        http = cluster.http(1, server)
        eventually(lambda http=http: http.get(path).status_code == 410)
    cluster.kill(1)
    http = cluster.serve(only=[1]).http(1)
    assert_problem(http.put(f"{path}/shards/client-1/0", json=[1]), 410, "expired")
    forgetful = cluster.start(1, "sum", "old", np.arange(3), "--state-dir", tmp_path / "empty")
    assert "has expired" in forgetful.failure()
    assert "has expired" in cluster.start(1, "fetch", "old").failure()


def test_finished_rounds_make_way_and_open_ones_never(cluster_of):
    cluster = cluster_of(clients=2, servers=1).serve("--storage-cap", "1MiB")
    http, paths = cluster.http(1), []
    kept = new_round(http, shard_length=50_000)
    clients = [cluster.client(client) for client in (1, 2)]
    with ThreadPoolExecutor() as pool:
        for number in range(4):
            calls = [pool.submit(client.sum, np.arange(10_000), round=number) for client in clients]
            assert all(call.result().value[-1] == 19_998 for call in calls)
            paths.append(cluster.declared(number))
    statuses = [http.get(path).status_code for path in paths]
    assert statuses == [410, 410, 200, 200] and http.get(kept).is_success

    spec = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 100_000}
    assert_problem(http.put(kept[:-12] + "0" * 12, json=spec), 507, "--storage-cap")
    assert clients[0].fetch(2).value["arr_0"][-1] == 19_998
    with pytest.raises(veilsum.RoundError, match=r"--storage-cap is 1\.0 MiB"):
        clients[0].sum(np.arange(200_000), round="too large")


def test_a_full_disk_is_a_refusal_that_passes(cluster_of):
    cluster = cluster_of()
    (disk := cluster.folder / "disk").mkdir()
    # A small disk that only this server's process can see.
    mount = f"mount -t tmpfs -o size=12m none {disk}"
    prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", f'{mount} && exec "$@"', "sh"]
    server = cluster.launch(1, "--database", f"sqlite://{disk}/server.db", prefix=prefix)
    cluster.wait_ready(cluster.url(1))
    http, data = cluster.http(1), bytes(range(64)) * 4096
    path = new_round(http, shard_length=20 * 65536, part_length=65536)
    (ballast := Path(f"/proc/{server.pid}/root{disk}/ballast")).write_bytes(bytes(7 << 20))

    def put(part):
        return http.put(f"{path}/shards/client-1/{part}", content=data, headers=BINARY)

    answers = [put(part) for part in range(20)]
    assert answers[0].status_code == 201
    assert_problem(answers[-1], 507, "disk is full")
    ballast.unlink()
    assert [put(part).status_code for part in range(20)] == [
        200 if a.is_success else 201 for a in answers
    ]
    assert http.get(f"{path}/report").json()["received"] == ["client-1"]


def test_open_rounds_are_limited_for_each_client(cluster_of):
    cluster = cluster_of().serve("--max-open-rounds", 2, only=[1])
    http = cluster.http(1)
    path = [new_round(http), new_round(http)][0]
    assert_problem(
        http.put(path[:-12] + "0" * 12, json=http.get(path).json()), 429, "--max-open-rounds"
    )
    new_round(cluster.http(2))


def test_connections_past_the_limit_are_told_so(cluster_of):
    cluster = cluster_of().serve("--max-connections", 3, only=[1])
    http = cluster.http(1)
    head = f"PUT {new_round(http)} HTTP/1.1\r\nAuthorization: {http.headers['Authorization']}\r\n"
    held = [socket.create_connection(("127.0.0.1", cluster.ports[1])) for _ in range(3)]
    for connection in held:
        connection.sendall(f"{head}Expect: 100-continue\r\nContent-Length: 9\r\n\r\n".encode())
        assert connection.recv(4096).startswith(b"HTTP/1.1 100")
    assert_problem(http.get("/v1/server"), 503, "--max-connections")
    for connection in held:
        connection.close()
    eventually(lambda: http.get("/v1/server").is_success)


def test_slow_senders_are_cut_off(cluster_of):
    cluster = cluster_of().serve("--stall-timeout", 0.5, only=[1])
    http = cluster.http(1)
    head = f"PUT {new_round(http)} HTTP/1.1\r\nAuthorization: {http.headers['Authorization']}\r\n"

    def answer(text, drips=False):
        with socket.create_connection(("127.0.0.1", cluster.ports[1]), timeout=30) as link:
            link.sendall(text.encode())
            while drips and not select.select([link], [], [], 0.1)[0]:
                link.sendall(b" ")
            return link.recv(4096)

    assert answer(head) == b""
    assert b"--stall-timeout" in answer(f"{head}Content-Length: 999\r\n\r\n")
    assert answer(f"{head}Content-Length: 999\r\n\r\n", drips=True).startswith(b"HTTP/1.1 408")


def test_a_chunked_body_has_the_same_limit(cluster):
    http = cluster.http(1)
    assert_problem(
        http.put(new_round(http), content=iter([b" " * 2**19] * 2 + [b" "])), 413, "1 MiB"
    )


def test_stalled_uploads_hold_nobody_else_up(cluster_of):
    cluster = cluster_of().serve("--stall-timeout", "1h", only=[1])
    http = cluster.http(1)
    path = new_round(http)
    headers = f"Authorization: {http.headers['Authorization']}\r\nContent-Type: application/json"
    for _ in range(100):
        link = cluster.enter_context(socket.create_connection(("127.0.0.1", cluster.ports[1])))
        link.sendall(f"PUT {path}/shards/client-1/0 HTTP/1.1\r\n{headers}\r\n".encode())
        link.sendall(b"Content-Length: 9\r\n\r\n[")
    assert http.put(f"{path}/shards/client-1/0", json=[1, 2]).status_code == 201
    query = {"part": 0, "terms": [{"clients": ["client-1"], "weight": 1}]}
    assert http.post(f"{path}/aggregates", json=query).status_code == 200
