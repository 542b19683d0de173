"""Clients that vanish, and servers that crash, lie or stall, all as real processes."""

import asyncio
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support.cluster import eventually
from support.proxy import Message, Proxy, never

# Three parts of int64 on six servers, the first two of one length.
LONG = 400_000


def vector(client, length=LONG):
    return np.random.default_rng(client).integers(-1000, 1000, length)


def start_doomed(cluster, client, name, is_fatal, *flags):
    """Starts a client whose requests get no further from the first for which `is_fatal` holds."""
    reached = threading.Event()

    async def block(request, forward):
        if is_fatal(request):
            reached.set()
            await never()
        return await forward(request)

    via = {
        server: cluster.enter_context(Proxy(port, block)) for server, port in cluster.ports.items()
    }
    job = cluster.start(
        client, "mean", name, vector(client) / 8, *flags, file=cluster.view([client % 6 + 1], via)
    )
    return job, reached


@pytest.mark.parametrize("survivors", [7, 6])
def test_seven_of_ten_finish_and_six_do_not(cluster_of, survivors):
    cluster = cluster_of(clients=10, flags=["--min-clients", 7]).serve()
    flags = ("--min-clients", 7, "--grace", 4, "--timeout", 300 if survivors == 7 else 20)
    doomed = [
        start_doomed(cluster, 8, "r", lambda request: request.path.endswith("/lookup"), *flags),
        start_doomed(cluster, 9, "r", lambda request: request.path.endswith("/client-9/1"), *flags),
    ]
    clients = range(1, survivors + 1)
    jobs = [
        cluster.start(c, "mean", "r", vector(c) / 8, *flags, file=cluster.view([c % 6 + 1]))
        for c in clients
    ]
    for job, reached in doomed:
        assert reached.wait(90)
        job.process.kill()
    if survivors == 6:
        assert all(
            "Missing clients: client-7, client-8, client-9, client-10." in job.failure()
            for job in jobs
        )
        return

    mean = sum(vector(client) for client in clients) / 8 / 7
    for job in jobs:
        assert np.abs(job.value() - mean).max() <= job.result["max_error"] < 1e-9
        assert job.result["dropped"] == ["client-8", "client-9", "client-10"]
    assert len({job.out.read_bytes() for job in jobs}) == 1

    assert (
        "the client was restarted" in cluster.start(9, "mean", "r", vector(9) / 4, *flags).failure()
    )
    for job in [
        cluster.start(9, "fetch", "r"),
        cluster.start(10, "mean", "r", vector(10) / 8, *flags),
    ]:
        assert not job.summary()["contributed"] and "was left out" in job.stderr
        assert job.out.read_bytes() == jobs[0].out.read_bytes()


def test_a_server_killed_fifty_times_keeps_every_shard_it_acknowledged(cluster_of):
    cluster = cluster_of().serve()
    acknowledged, rng, stop = {}, random.Random(0), threading.Event()

    async def record(request, forward):
        answer = await forward(request)
        if "/shards/" in request.path and answer.ok:
            acknowledged[request.path] = request.body
        return answer

    # With another link dead, no round can finish without the server that is being killed.
    view = cluster.view(dead=[6], via={1: cluster.enter_context(Proxy(cluster.ports[1], record))})
    clients = [cluster.client(client, view) for client in (1, 2, 3)]

    def rounds():
        count = 0
        while not stop.is_set():
            calls = [pool.submit(c.sum, vector(count, 180_000), round=count) for c in clients]
            assert all(
                np.array_equal(call.result().value, 3 * vector(count, 180_000)) for call in calls
            )
            count += 1
        return count

    with ThreadPoolExecutor(4) as pool:
        running = pool.submit(rounds)
        try:
            for _ in range(50):
                time.sleep(rng.uniform(0, 0.5))
                cluster.kill(1)
                cluster.serve(only=[1])
        finally:
            stop.set()
        finished = running.result()
    assert finished > 1 and len(acknowledged) == 6 * finished

    cluster.kill(1)
    http = cluster.serve(only=[1]).http(1)
    for path, shard in acknowledged.items():
        base, _, client, part = path.rsplit("/", 3)
        query = {"part": int(part), "terms": [{"clients": [client], "weight": 1}]}
        assert http.post(f"{base}/aggregates", json=query).content == shard


def test_a_server_that_lost_its_disk_is_sent_everything_again(cluster_of):
    cluster = cluster_of(clients=2).serve()
    reached, wiped, told = threading.Event(), threading.Event(), set()

    async def hold(request, forward):
        if request.path.endswith("/2") and not wiped.is_set():
            reached.set()
            await asyncio.to_thread(wiped.wait, 90)
        # Once one client has put the round back, the other would get no 404 to learn from.
        while told and len(told) < 2 and b"shard_length" in request.body:
            await asyncio.sleep(0.02)
        answer = await forward(request)
        if answer.head.startswith(b"HTTP/1.1 404"):
            told.add(request.client)
        return answer

    view = cluster.view(dead=[6], via={1: cluster.enter_context(Proxy(cluster.ports[1], hold))})
    jobs = [cluster.start(client, "sum", "r", vector(client), file=view) for client in (1, 2)]
    assert reached.wait(90)
    cluster.kill(1)
    for file in cluster.folder.glob("server-1.db*"):
        file.unlink()
    cluster.serve(only=[1])
    wiped.set()
    assert all(np.array_equal(job.value(), vector(1) + vector(2)) for job in jobs)
    report = cluster.http(1).get(f"{cluster.declared('r', server=2)}/report")
    assert report.json()["received"] == ["client-1", "client-2"]


async def flip_a_bit(request, forward):
    answer = await forward(request)
    return Message(answer.head, answer.body[:99] + bytes([answer.body[99] ^ 1]) + answer.body[100:])


async def send_zeros(request, forward):
    answer = await forward(request)
    return Message(answer.head, bytes(len(answer.body)))


async def swap_two_parts(request, forward):
    swapped = {b'{"part":0': b'{"part":1', b'{"part":1': b'{"part":0'}
    return await forward(
        Message(request.head, swapped.get(request.body[:9], request.body[:9]) + request.body[9:])
    )


@pytest.mark.parametrize("lie", [flip_a_bit, send_zeros, swap_two_parts])
def test_a_wrong_server_is_named_or_the_round_fails(cluster, name, lie):
    async def hook(request, forward):
        return await (
            lie(request, forward) if request.path.endswith("/aggregates") else forward(request)
        )

    with Proxy(cluster.ports[3], hook) as url:
        views = [cluster.view(dead, {3: url}) for dead in ([6], [], [])]
        jobs = [cluster.start(c, "sum", name, vector(c), file=views[c - 1]) for c in (1, 2, 3)]
        for job in jobs:
            assert np.array_equal(job.value(), vector(1) + vector(2) + vector(3))
            assert job.result["suspects"] == ["server-3"] and "suspect server-3" in job.stderr
        # Server 6 lacks client 1's shard, so without server 5 nothing can stand in for server 3.
        message = cluster.start(2, "fetch", name, file=cluster.view([5], {3: url})).failure()
        assert "failed its check" in message and "no spare link" in message


@pytest.mark.parametrize("trickles", [False, True])
@pytest.mark.parametrize("route", ["/v1", "/lookup", "/shards/", "/report", "/aggregates"])
def test_a_stalling_server_does_not_cost_the_timeout(cluster, name, route, trickles):
    async def hook(request, forward):
        if route in request.path and not trickles:
            await never()
        return await forward(request)

    with Proxy(cluster.ports[1], hook, lambda request: route in request.path) as url:
        view = cluster.view(via={1: url})
        # Shorter than any bulky request's own time limit, so only moving on can meet it.
        jobs = [
            cluster.start(c, "sum", name, vector(c), "--timeout", 45, file=view) for c in (1, 2, 3)
        ]
        assert all(np.array_equal(job.value(), vector(1) + vector(2) + vector(3)) for job in jobs)


def test_a_server_that_starts_late_is_used(cluster_of):
    cluster = cluster_of(clients=2).serve(only=[1, 2, 3, 4])
    jobs = [cluster.start(client, "sum", "r", vector(client, 9)) for client in (1, 2)]
    cluster.declared("r")
    cluster.serve(only=[5])
    assert all(np.array_equal(job.value(), vector(1, 9) + vector(2, 9)) for job in jobs)


def test_a_server_that_is_a_little_late_with_every_part_is_left_aside(cluster, name):
    asked = []

    async def dawdle(request, forward):
        if request.path.endswith("/aggregates"):
            asked.append(request)
            await asyncio.sleep(1.5)
        return await forward(request)

    parts, cohort = 24, ("--cohort", "client-1,client-2")
    data = np.ones(parts * 523_776, np.int8)
    for job in [cluster.start(client, "sum", name, data, *cohort) for client in (1, 2)]:
        job.summary()
    with Proxy(cluster.ports[1], dawdle) as url:
        assert (cluster.start(1, "fetch", name, file=cluster.view(via={1: url})).value() == 2).all()
    assert 0 < len(asked) < parts * 2 / 3


def test_a_stray_join_from_an_earlier_run_does_not_end_an_upload(cluster, name):
    flags = ("--cohort", "client-1,client-2")
    view = cluster.view(dead=[1, 2, 3, 4, 5])
    earlier = ("--timeout", 3, "--state-dir", cluster.folder / "lost")
    cluster.start(1, "sum", name, vector(1), *flags, *earlier, file=view).failure()
    is_up, refused = threading.Event(), threading.Event()

    async def come_back(request, forward):
        await asyncio.to_thread(is_up.wait, 90)
        answer = await forward(request)
        if not answer.ok:
            refused.set()
        return answer

    with Proxy(cluster.ports[6], come_back) as url:
        jobs = [cluster.start(1, "sum", name, vector(1), *flags, file=cluster.view(via={6: url}))]
        http, path = cluster.http(1), cluster.declared(name)
        eventually(lambda: http.get(f"{path}/notices").json().get("notices"))
        is_up.set()
        assert refused.wait(90)
        jobs.append(cluster.start(2, "sum", name, vector(2), *flags))
        assert all(np.array_equal(job.value(), vector(1) + vector(2)) for job in jobs)
