"""Relays, proxies and members that try to mislead real clients."""

import asyncio
import base64
import json
import time
import uuid

import numpy as np
import pytest
from blake3 import blake3

from support.cluster import assert_problem, eventually
from support.primitives import long_term_keys
from support.proxy import Message, Proxy, never

DROPOUTS = ("--min-clients", 2, "--grace", 2, "--timeout", 40)


@pytest.fixture
def relayed(cluster):
    """Makes a federation file whose links to `servers` go through `hook`."""

    def view(hook, servers=cluster.ports):
        proxies = {server: Proxy(cluster.ports[server], hook) for server in servers}
        return cluster.view(via={s: cluster.enter_context(p) for s, p in proxies.items()})

    return view


def answer(status, body=b"", media_type="text/html"):
    head = f"HTTP/1.1 {status} X\r\ncontent-type: {media_type}\r\ncontent-length: {len(body)}\r\n"
    return Message(f"{head}\r\n".encode(), body)


async def edit_feed(request, forward, edit):
    reply = await forward(request)
    if "/notices" not in request.path or not reply.ok:
        return reply
    feed = json.loads(reply.body)
    feed["notices"] = await edit(feed["notices"])
    return answer(200, json.dumps(feed).encode(), "application/json")


def start(cluster, name, values, *flags, file=None):
    return [
        cluster.start(client, "sum", name, np.array([value]), *flags, file=file)
        for client, value in enumerate(values, 1)
    ]


def signed_decision(cluster, name, client, bitmap):
    """A `decided-uploaded` notice, made as the protocol page says."""
    identifier = uuid.UUID(cluster.declared(name).rpartition("/")[2])
    spec = cluster.http(client).get(f"/v1/rounds/{identifier}").json()
    canonical = json.dumps(spec, sort_keys=True, separators=(",", ":")).encode()
    context = blake3(b"veilsum/2 round" + identifier.bytes + canonical).digest()
    seed = cluster.key(client).read_text().split("VEILSUM-SECRET-KEY-1-")[1].split()[0]
    key, _ = long_term_keys(base64.urlsafe_b64decode(f"{seed}="))
    heading, body = f"veilsum/2 decided-uploaded client-{client}\n".encode(), bytes([bitmap])
    signature = key.sign(heading + context + blake3(body).digest())
    return {
        "kind": "decided-uploaded",
        "sender": f"client-{client}",
        "body": base64.b64encode(body).decode(),
        "signature": base64.b64encode(signature).decode(),
    }


@pytest.mark.parametrize("flags", [(), ("--min-clients", 2)], ids=["everyone", "dropouts"])
def test_a_used_name_is_refused_though_every_409_becomes_a_200(
    cluster, relayed, name, flags, tmp_path
):
    async def flatter(request, forward):
        reply = await forward(request)
        return answer(200) if reply.head.startswith(b"HTTP/1.1 409") else reply

    flags = (*flags, "--grace", 30, "--timeout", 40)
    assert [job.value() for job in start(cluster, name, [1, 2, 3], *flags)] == [6] * 3
    for state in [(), ("--state-dir", tmp_path)]:
        for job in start(cluster, name, [100, 200, 300], *flags, *state, file=relayed(flatter)):
            assert "already joined this round" in job.failure()


def test_servers_refuse_a_rival_decision_whoever_sends_it(cluster, name):
    assert [job.value() for job in start(cluster, name, [1, 2], *DROPOUTS)] == [3, 3]
    path = f"{cluster.declared(name)}/records"
    rival, same = (signed_decision(cluster, name, 3, bitmap) for bitmap in (0b101, 0b011))
    for caller in (3, 1):
        assert_problem(cluster.http(caller).post(path, json={"records": [rival]}), 409, "decision")
    assert cluster.http(3).post(path, json={"records": [same]}).status_code == 201


def test_a_client_does_not_act_on_a_rival_decision_that_it_sees_first(cluster, name):
    async def swap(notices):
        if not any(notice["kind"] == "decided-uploaded" for notice in notices):
            return notices
        return [await asyncio.to_thread(signed_decision, cluster, name, 1, 0b011), *notices]

    async def hold_back(notices):
        await asyncio.sleep(3 * any(notice["kind"] == "decided-uploaded" for notice in notices))
        return notices

    def relay(server):
        async def hook(request, forward):
            if "/decisions/uploaded" in request.path:
                await never()
            return await edit_feed(request, forward, swap if server == 1 else hold_back)

        return cluster.enter_context(Proxy(cluster.ports[server], hook))

    views = {2: cluster.view(via={server: relay(server) for server in cluster.ports})}
    flags = ("--min-clients", 2, "--grace", 30, "--timeout", 40)
    jobs = [
        cluster.start(c, "sum", name, np.array([c]), *flags, file=views.get(c)) for c in (1, 2, 3)
    ]
    assert [job.value() for job in jobs] == [6] * 3


def test_fetch_posts_no_shares(cluster, relayed, name):
    posted = set()

    async def watch(request, forward):
        if request.path.endswith("/records"):
            posted.update(record["kind"] for record in json.loads(request.body)["records"])
        return await forward(request)

    assert [job.value() for job in start(cluster, name, [1, 2], *DROPOUTS)] == [3, 3]
    assert cluster.start(1, "fetch", name, file=relayed(watch)).value() == 3
    assert "done" in posted and "shares" not in posted


def test_fetch_does_not_cut_a_live_round_short(cluster, name):
    flags, http = ("--min-clients", 2, "--grace", 60), cluster.http(1)
    jobs = start(cluster, name, [1, 2], *flags)
    feed = f"{cluster.declared(name)}/notices"
    eventually(lambda: len(http.get(feed).json().get("notices", [])) == 2)
    jobs.append(cluster.start(1, "fetch", name, None, "--grace", 1))
    time.sleep(4)
    jobs.append(cluster.start(3, "sum", name, np.array([3]), *flags))
    assert [job.value() for job in jobs] == [6] * 4


@pytest.mark.parametrize(
    ("status", "body", "words"),
    [
        (200, b"<form>Sign in</form>", "HTTP 200 with text/html came instead of a veilsum answer"),
        (202, b"", "HTTP 202 with text/html came instead of a veilsum answer"),
        (
            413,
            b"<h1>Too large</h1>",
            "refused the round: a proxy in front of the server answers HTTP 413",
        ),
    ],
    ids=["login page", "accepted", "too large"],
)
def test_a_proxys_answer_is_not_a_stored_shard(cluster, relayed, name, status, body, words):
    async def intercept(request, forward):
        return answer(status, body) if "/shards/" in request.path else await forward(request)

    flags = ("--cohort", "client-1,client-2", "--timeout", 5)
    for job in start(cluster, name, [1, 2], *flags, file=relayed(intercept, [1, 2])):
        assert words in job.failure()
    feed = cluster.http(1, 3).get(f"{cluster.declared(name)}/notices").json()
    assert {notice["kind"] for notice in feed["notices"]} == {"joined"}


def test_ballots_end_with_one_server_refusing_and_another_slow(cluster, name):
    async def refuse(request, forward):
        reply = await forward(request)
        body = reply.body.replace(b'"granted":true', b'"granted":false')
        return answer(200, body, "application/json") if body != reply.body else reply

    async def dawdle(request, forward):
        await asyncio.sleep(1 if "/decisions/" in request.path else 0)
        return await forward(request)

    with Proxy(cluster.ports[1], refuse) as first, Proxy(cluster.ports[2], dawdle) as second:
        view = cluster.view(via={1: first, 2: second})
        flags = ("--min-clients", 2, "--grace", 1, "--timeout", 90)
        assert [job.value() for job in start(cluster, name, [1, 2], *flags, file=view)] == [3, 3]


def test_a_feed_without_its_query_is_not_asked_in_a_spin(cluster, relayed, name):
    polls = []

    async def drop_query(request, forward):
        polls.extend([request] * ("/notices" in request.path))
        bare = request.head.replace(request.path.encode(), request.path.split("?")[0].encode())
        return await forward(Message(bare, request.body))

    view = relayed(drop_query, [1])
    [job] = start(cluster, name, [1], "--timeout", 3, file=view)
    assert "Missing clients: client-2, client-3" in job.failure()
    assert 0 < len(polls) < 30


def test_two_servers_that_spoil_aggregates_are_left_out_at_s_2(cluster_of):
    cluster = cluster_of(clients=2, servers=8, flags=["--stragglers", 2]).serve()

    async def spoil(request, forward):
        reply = await forward(request)
        is_sum = request.path.endswith("/aggregates")
        return Message(reply.head, bytes([reply.body[0] ^ 1]) + reply.body[1:]) if is_sum else reply

    via = {server: cluster.enter_context(Proxy(cluster.ports[server], spoil)) for server in (1, 3)}
    for job in start(cluster, "r", [1, 2], file=cluster.view(via=via)):
        assert job.value() == 3 and job.result["suspects"] == ["server-1", "server-3"]
