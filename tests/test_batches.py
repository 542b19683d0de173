"""Several requests in one: the route itself, and clients whose servers or proxies lack it."""

import itertools
import json
import signal
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support.cluster import assert_problem, eventually, new_round
from support.proxy import Message, Proxy, messages_in, never

OCTETS = "application/octet-stream"
SPEC = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}


def step(method, path, body=b""):
    kind = OCTETS if isinstance(body, bytes) else "application/json"
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    head = {"method": method, "path": path, "type": kind, "length": len(body)}
    return json.dumps(head).encode() + b"\n" + body


def batch(http, *steps):
    """The status and the body of each answer."""
    answer = http.post("/v1/batch", content=b"".join(steps))
    assert (answer.status_code, answer.headers["content-type"]) == (200, OCTETS), answer.text
    return [(head["status"], body) for head, body in messages_in(answer.content)]


def statuses(http, *steps):
    return [status for status, _ in batch(http, *steps)]


def aggregate(path):
    query = {"part": 0, "terms": [{"clients": ["client-1"], "weight": 2}]}
    return step("POST", f"{path}/aggregates", query)


def test_requests_run_in_order_and_stop_at_the_first_refusal(trio):
    http, path = trio.http(1), f"/v1/rounds/{uuid.uuid4()}"
    part, report = f"{path}/shards/client-1/0", step("GET", f"{path}/report")
    upload = step("PUT", part, np.array([3, 4], "<u4").tobytes())
    assert statuses(http, upload, step("PUT", path, SPEC)) == [404]
    assert batch(http, step("PUT", path, SPEC), upload, aggregate(path)) == [
        (201, b""),
        (201, b""),
        (200, np.array([6, 8], "<u4").tobytes()),
    ]
    [_, (status, problem)] = batch(http, report, step("PUT", part, bytes(8)), report)
    assert status == 409 and json.loads(problem)["type"].endswith("already-written")


def test_a_batch_gives_no_more_rights_than_its_requests_have(trio):
    http = trio.http(1)
    path = new_round(http)
    report = step("GET", f"{path}/report")
    assert_problem(trio.http(None).post("/v1/batch", content=report), 401)
    assert statuses(trio.http(3), report) == [403]
    assert statuses(http, step("PUT", f"{path}/shards/client-2/0", bytes(8))) == [403]
    assert statuses(http, step("POST", "/v1/batch", report)) == [404]


def test_a_batch_is_held_to_its_limits(trio):
    http = trio.http(1)
    path = new_round(http, shard_length=20_000)
    report, poll = (step("GET", path + route) for route in ("/report", "/notices?wait=30"))
    upload = step("PUT", f"{path}/shards/client-1/0", bytes(80_000))
    for refused in [b"", upload + 8 * report, upload + 2 * poll, upload[:-1], step("DELETE", path)]:
        assert_problem(http.post("/v1/batch", content=refused), 400, "a batch has 1 to 8")
    assert http.get(f"{path}/report").json()["received"] == []
    assert statuses(http, upload, *[aggregate(path)] * 7) == [201, 200]
    hidden = step("GET", f"{path}/notices?%77ait=30")
    assert_problem(http.post("/v1/batch", content=poll + hidden), 400, "of which one may wait")
    short = new_round(http, shard_length=300)
    upload = step("PUT", f"{short}/shards/client-1/0", bytes(1200))
    assert statuses(http, upload, aggregate(short), poll) == [201, 200]


def test_a_client_that_is_removed_during_its_poll_gets_no_further_and_is_logged(cluster_of):
    cluster = cluster_of(servers=1).serve()
    http = cluster.http(3)
    path = new_round(http, ("client-1", "client-3"))
    headers = {"x-request-id": "from-the-balancer"}
    http.post("/v1/batch", content=step("PUT", f"{path}/shards/client-1/0"), headers=headers)
    [span] = eventually(
        lambda: [line["span"] for line in cluster.log(1) if "forbidden" in str(line)]
    )
    assert (span["client"], span["request_id"]) == ("client-3", "from-the-balancer")

    upload = step("PUT", f"{path}/shards/client-3/0", bytes(8))
    poll = step("GET", f"/v1/names/{uuid.uuid4()}/absences?wait=4")
    with ThreadPoolExecutor() as pool:
        answers = pool.submit(statuses, http, upload, poll, step("GET", f"{path}/report"))
        eventually(lambda: http.get(f"{path}/report").json()["received"])
        cluster.file.write_text(cluster.file.read_text().rpartition("[[clients]]")[0])
        cluster.processes[1].send_signal(signal.SIGHUP)
        assert answers.result() == [201, 200, 401]


def test_reads_follow_a_poll_only_if_it_has_brought_what_it_wanted(trio, name):
    job = trio.start(1, "sum", name, np.arange(3), "--cohort", "client-1,client-2")
    http, path = trio.http(2), trio.declared(name)

    def poll(query):
        return statuses(http, step("GET", f"{path}/notices?{query}"), step("GET", f"{path}/report"))

    assert poll("wait=30&want=1&kind=joined") == [200, 200]
    assert poll("wait=30&want=2&kind=joined") == poll("wait=30&want=1&kind=uploaded") == [200]
    trio.start(2, "sum", name, np.arange(3), "--cohort", "client-1,client-2").summary()
    job.summary()
    assert poll("wait=30&want=2&kind=uploaded") == [200, 200]


def rounds_through(cluster, hook, count):
    """Two clients, of which the first goes through `hook`, take `count` sums."""
    with Proxy(cluster.ports[1], hook, opens_batches=False) as url, ThreadPoolExecutor() as pool:
        clients = [cluster.client(1, cluster.view(via={1: url})), cluster.client(2)]
        for _ in range(count):
            options = {"round": uuid.uuid4().hex, "cohort": ["client-1", "client-2"], "timeout": 60}
            calls = [pool.submit(client.sum, np.arange(3), **options) for client in clients]
            assert [call.result().value.tolist() for call in calls] == [[0, 2, 4]] * 2


def refusal(status, body=b""):
    return Message(b"HTTP/1.1 %d No\r\ncontent-length: %d\r\n\r\n" % (status, len(body)), body)


def noting(paths):
    async def note(request, forward):
        paths.append(request.path)
        return await forward(request)

    return note


def test_a_small_round_sends_its_shard_in_a_batch(trio):
    rounds_through(trio, noting(paths := []), 1)
    assert paths.count("/v1/batch") >= 4 and not any("/shards/" in path for path in paths)


def test_a_released_server_gets_batches_only_in_the_first_round(cluster_of, released_2):
    cluster = cluster_of(servers=1, binary=released_2).serve()
    rounds_through(cluster, noting(paths := []), 3)
    assert 1 <= paths.count("/v1/batch") <= 2


@pytest.mark.parametrize("status", [403, 404, 502, 200, None])
def test_a_proxy_that_passes_no_batch_stops_no_round(trio, status):
    tries = []

    async def allow_known_paths(request, forward):
        if request.path != "/v1/batch":
            return await forward(request)
        tries.append(request)
        if status is None:
            raise ConnectionResetError
        return refusal(status, b"<h1>No</h1>")

    rounds_through(trio, allow_known_paths, 3)
    # Only a refusal is remembered from round to round, since a failure may pass.
    assert 1 <= len(tries) <= 2 if status in (403, 404) else 3 <= len(tries) <= 6


def test_a_proxy_that_never_answers_a_batch_stops_no_round(trio, name):
    async def swallow(request, forward):
        return await (never() if request.path == "/v1/batch" else forward(request))

    with Proxy(trio.ports[1], swallow, opens_batches=False) as url:
        flags, file = ("--cohort", "client-1,client-2", "--timeout", 11), trio.view(via={1: url})
        jobs = [
            trio.start(client, "sum", name, np.arange(3), *flags, file=file) for client in (1, 2)
        ]
        assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2


@pytest.mark.parametrize("before", range(4))
def test_a_round_goes_on_when_a_balancer_turns_to_an_earlier_release(trio, before):
    problem = {"type": "urn:veilsum:problem:unknown-route", "title": "", "status": 404}
    batches = itertools.count()

    async def balance(request, forward):
        if request.path == "/v1/batch" and next(batches) == before:
            return refusal(404, json.dumps(problem | {"detail": ""}).encode())
        return await forward(request)

    rounds_through(trio, balance, 1)
    assert next(batches) > before
