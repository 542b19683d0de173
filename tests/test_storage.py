"""Shard files under SIGKILL, and disks that fill up."""

import contextlib
import itertools
import random
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from support.cluster import BINARY, FORMAT_1, assert_problem, eventually, new_round
from support.small_disk import SmallDisk

OCTETS = {"Content-Type": "application/octet-stream"}
PART = 65_536


def symbols(number):
    return (number + 1).to_bytes(4, "little") * PART


def put(http, path, part):
    return http.put(f"{path}/shards/client-1/{part}", content=symbols(part), headers=OCTETS)


def get(http, path, part):
    query = {"part": part, "terms": [{"clients": ["client-1"], "weight": 1}]}
    return http.post(f"{path}/aggregates", json=query).content


def round_of(http, parts):
    return new_round(http, shard_length=parts * PART, part_length=PART)


def test_fifty_kills_lose_no_part_and_leave_no_file(cluster_of):
    cluster = cluster_of(servers=1).serve()
    http, rng, stop, acknowledged = cluster.http(1), random.Random(0), threading.Event(), []
    writing = threading.Event()

    def insist(request):
        while True:
            with contextlib.suppress(httpx.TransportError):
                return request()
            time.sleep(0.01)

    def upload(worker):
        spec = {"field": "m31", "clients": ["client-1", "client-2"]}
        spec |= {"shard_length": 8 * PART, "part_length": PART}
        # Two workers share each round, so that kills fall in shared commits too.
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            path = f"/v1/rounds/00000000-0000-0000-0000-{number:012}"
            assert insist(lambda path=path: http.put(path, json=spec)).is_success
            for part in range(worker, 8, 2):
                assert insist(lambda path=path, part=part: put(http, path, part)).is_success
                acknowledged.append((path, part))
                writing.set()
        return number

    with ThreadPoolExecutor(2) as pool:
        workers = [pool.submit(upload, worker) for worker in (0, 1)]
        try:
            for _ in range(50):
                writing.clear()
                assert writing.wait(60)
                time.sleep(rng.uniform(0, 0.02))
                cluster.kill(1)
                cluster.serve(only=[1])
        finally:
            stop.set()
        whole = 1 + min(worker.result() for worker in workers)

    cluster.kill(1)
    cluster.serve(only=[1])
    assert all(get(http, path, part) == symbols(part) for path, part in acknowledged)
    paths = sorted({path for path, _ in acknowledged})
    assert all(http.get(f"{p}/report").json()["received"] == ["client-1"] for p in paths[:whole])
    assert len(list(cluster.folder.glob("server-1.db-shards-*[0-9]"))) == len(paths) > 5

    # Some of these kills fall in the middle of the expiry.
    for _ in range(5):
        cluster.kill(1)
        cluster.serve("--retention", "1s", only=[1])
    kept = {"server-1.db", "server-1.db-shm", "server-1.db-wal"}
    eventually(lambda: {file.name for file in cluster.folder.glob("server-1.db*")} == kept)
    assert_problem(http.get(paths[-1]), 410)


@pytest.mark.parametrize(
    ("parts", "has_a_neighbour"),
    [(30, False), (30, True), (3, False)],
    ids=["large rounds", "and another program", "small rounds"],
)
def test_a_full_disk_clears_when_its_rounds_expire(cluster_of, parts, has_a_neighbour):
    disk = SmallDisk(cluster := cluster_of(servers=1))
    disk.serve(BINARY)
    http = cluster.http(1)
    # The first to expire has no file to give up.
    new_round(http)
    time.sleep(has_a_neighbour)
    peer = cluster.http(2)

    def with_peer(path):
        peer.put(path, json=peer.get(path).json()).raise_for_status()
        return path

    # A round is refused once the disk is too full for it, so they are all made first.
    paths = [with_peer(round_of(http, parts)) for _ in range(120 // parts)]
    answers = ((path, put(http, path, part)) for path in paths for part in range(parts))
    path, refusal = next(each for each in answers if not each[1].is_success)
    assert_problem(refusal, 507, "disk is full")
    assert_problem(http.get("/readyz"), 503, "disk is full")
    if has_a_neighbour:
        disk.fill_up()
        assert_problem(http.put(f"/v1/rounds/{uuid.uuid4()}", json=http.get(path).json()), 507)
        assert get(http, path, 0) == symbols(0)

    disk.serve(BINARY, "--retention", "1s")
    eventually(lambda: http.get("/readyz").is_success and http.get(path).status_code == 410)
    eventually(lambda: sum(f.stat().st_size for f in disk.outside.glob("server.db*")) < 8 << 20)
    disk.serve(BINARY)
    paths = [with_peer(round_of(http, 24)) for _ in range(2)]
    assert {put(http, path, part).status_code for path in paths for part in range(24)} == {201}


def test_a_released_database_keeps_its_live_round_and_then_gives_its_room_back(
    cluster_of, released
):
    disk = SmallDisk(cluster := cluster_of(flags=FORMAT_1))
    disk.serve(released)
    http = cluster.http(1)
    path = round_of(http, 30)
    assert all(put(http, path, part).status_code == 201 for part in range(20))

    disk.serve(BINARY)
    assert [put(http, path, part).status_code for part in range(30)] == [200] * 20 + [201] * 10
    assert all(get(http, path, part) == symbols(part) for part in range(30))
    assert http.get(f"{path}/report").json()["received"] == ["client-1"]

    disk.serve(BINARY, "--retention", "1s")
    eventually(lambda: sum(f.stat().st_size for f in disk.outside.glob("server.db*")) < 4 << 20)
    assert_problem(http.get(path), 410)


@pytest.mark.parametrize("second_release_begins", [False, True])
def test_a_released_database_that_cannot_shrink_yet_takes_rounds_in_its_free_pages(
    cluster_of, released, released_2, second_release_begins
):
    disk = SmallDisk(cluster := cluster_of(flags=FORMAT_1), 48)
    disk.serve(released)
    http = cluster.http(1)
    old, kept = round_of(http, 26), round_of(http, 12)
    for path, parts in [(old, 26), (kept, 12)]:
        assert all(put(http, path, part).status_code == 201 for part in range(parts))
    cluster.kill(1)
    disk.ask("UPDATE rounds SET created_at = 0 WHERE parts = 26")
    # Too little room is left to rewrite the database, or for the next round's file.
    disk.fill_up(leaving=5 << 20)

    disk.serve(released_2 if second_release_begins else BINARY)
    eventually(lambda: http.get(old).status_code == 410 and http.get("/readyz").is_success)
    # The round answers 410 before its pages are free.
    eventually(lambda: disk.ask("SELECT count(*) FROM parts") == "12")
    path = round_of(http, 16)
    assert put(http, path, 0).status_code == 201
    disk.serve(BINARY)
    cluster.wait_ready(cluster.url(1))
    assert [put(http, path, part).status_code for part in range(16)] == [200] + [201] * 15
    assert disk.ask("SELECT parts FROM rounds WHERE placement = 'table'") == "16"
    assert disk.ask("SELECT DISTINCT client FROM shards") == "client-1"
    assert get(http, path, 15) == symbols(15) and get(http, kept, 11) == symbols(11)
    assert http.get(f"{path}/report").json()["received"] == ["client-1"]
