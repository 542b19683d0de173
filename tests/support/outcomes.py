"""What the clients of a faulty round must end with: the right sum, or the right names."""

import json
import os
from typing import NamedTuple

import numpy as np

#: Far more than any of these rounds needs, and less than a lost upload's own limit of 90 s.
TIMEOUT = ("--timeout", os.environ.get("VEILSUM_TIMEOUT", 80))


class Blame(NamedTuple):
    """The parties that an error names, by their numbers."""

    clients: list
    servers: list
    any_member: bool = False


def numbers(names):
    return [int(name.rpartition("-")[2]) for name in names]


def vector(client, length=9):
    return np.random.default_rng(client).integers(-1000, 1000, length)


def assert_sum(jobs, contributors, length=9):
    total = sum(vector(client, length) for client in contributors)
    for job in jobs:
        assert np.array_equal(job.value(), total), (job.result, job.stderr)
        assert numbers(job.result["contributors"]) == list(contributors), job.stderr


def blame_in(stderr):
    """It comes from the line of JSON before a failed command's last line, if there is one."""
    *_, line, _ = ["", "", *stderr.splitlines()]
    if line.startswith("{"):
        data = json.loads(line)
        return Blame(numbers(data["clients"]), numbers(data["servers"]), data["any_member"])


def blame(job):
    """Whom a job's error names. The job must have failed before its timeout."""
    message = job.failure()
    assert "timed out" not in message and "longer timeout" not in message, message
    named = blame_in(job.stderr)
    assert named, message
    assert all(f"client-{client}" in message for client in named.clients), job.stderr
    assert all(f"server-{server}" in message for server in named.servers), job.stderr
    return named


def await_notices(cluster, name, kind, clients, server=1):
    """Waits until a server lists a notice of this kind from each of the clients."""
    http = cluster.http(clients[0], server)
    path, after, missing = cluster.declared(name, clients[0], server), 0, set(clients)
    while missing:
        feed = http.get(f"{path}/notices", params={"after": after, "wait": 30}).json()
        assert feed["notices"], f"clients {missing} posted no {kind}"
        missing -= set(numbers(each["sender"] for each in feed["notices"] if each["kind"] == kind))
        after = feed["next"]
