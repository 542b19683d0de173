"""What one member's specs cost a server, and the clients that are shown them."""

import asyncio
import time
import uuid

import numpy as np

from heavy_specs import Member, shapes
from parties import memory
from support.activity import without_reminders
from support.cluster import assert_problem, new_round

PAIR = ("--cohort", "client-1,client-2")
#: The statuses that each kind of flood must have met, and how often, before it may end.
AWAITED = {
    "accepted, differing and refused": {201: 3, 400: 6, 409: 3},
    "never finished": {},
    "never read": {200: 4},
    "idle afterwards": {200: 300},
    "long heads": {},
}


def test_a_server_stays_small_and_serves_others_whatever_specs_one_member_sends(cluster_of):
    cluster = cluster_of(servers=1).serve()
    member = Member(cluster.ports[1], cluster.token(3), ["client-1", "client-3"])

    # A server that has run for a while has a full cache.
    for number in range(5):
        data = np.ones(4_000_000, np.int64)
        for job in [cluster.start(n, "sum", f"fill-{number}", data, *PAIR) for n in (1, 2)]:
            job.value()
    assert memory(cluster.processes[1].pid, "VmRSS") > 128

    def sum_during(kind, requests):
        jobs, data, deadline = [], np.arange(100_000), time.monotonic() + 200

        def is_early(statuses):
            """A busy server may not yet have dropped the connections of the flood before."""
            return kind == "never read" and statuses.total() == 700 and statuses[200] < 4

        def is_over(statuses):
            assert 0 < memory(cluster.processes[1].pid, "VmHWM") < 256, kind
            assert time.monotonic() < deadline, (kind, statuses)
            jobs[:] = jobs or [cluster.start(n, "sum", kind, data, *PAIR) for n in (1, 2)]
            has_met = all(statuses[status] >= least for status, least in AWAITED[kind].items())
            has_ended = all(job.process.poll() is not None for job in jobs)
            return (has_met and has_ended) or is_early(statuses)

        connections = 5000 if kind == "long heads" else 700
        while is_early(asyncio.run(member.flood(requests, connections, is_over))):
            time.sleep(1)
        assert all(np.array_equal(job.value(), 2 * data) for job in jobs)

    for flood in member.floods():
        sum_during(*flood)


def test_a_client_stays_small_when_it_is_shown_another_members_spec(trio, name):
    member = Member(trio.ports[1], trio.token(3), ["client-1", "client-2", "client-3"])
    member.declare("client-3", trio.key(3), trio.id, name, shapes()["small objects"])
    flags = ("--min-clients", 2, "--grace", 0)
    first = trio.start(1, "sum", name, np.arange(3), *flags)
    # The first client cannot finish alone, so it is still there once it has read that spec.
    said = next(without_reminders(first.process.stderr))
    assert "client-3 declared another spec: details.a is [{" in said
    assert 0 < memory(first.process.pid, "VmHWM") < 100
    second = trio.start(2, "sum", name, np.arange(3), *flags)
    assert [job.value().tolist() for job in (first, second)] == [[0, 2, 4]] * 2


def test_a_spec_of_12000_tensors_is_kept_and_compared(trio):
    http, form = trio.http(1), {"shape": [4096, 4096], "dtype": "float32"}
    tensors = {f"model.layers.{n}.mlp.down_proj.weight": form for n in range(12_000)}
    spec = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}
    spec["details"] = {"tensors": tensors}
    path = f"/v1/rounds/{uuid.uuid4()}"
    assert http.put(path, json=spec).status_code == 201
    assert http.get(path).json() == spec
    assert_problem(trio.http(3).get(path), 403, "cohort")
    tensors["model.layers.9999.mlp.down_proj.weight"] = form | {"dtype": "float16"}
    difference = '9999.mlp.down_proj.weight.dtype is "float32" in the round but "float16" in yours'
    assert_problem(http.put(path, json=spec), 409, difference)


def test_a_request_with_too_many_values_is_refused_before_it_is_parsed(trio):
    http = trio.http(1)
    path = new_round(http)
    lookup = {"kind": "join", "senders": [""] * 20_000}
    assert_problem(http.post(f"{path}/records/lookup", json=lookup), 400, "limit on JSON values")
    part = http.put(f"{path}/shards/client-1/0", json=[0] * (2**18 + 1))
    assert_problem(part, 400, "limit on JSON values")
