"""`veilsum rounds` for members and observers, and the route behind it."""

import json
import os
import re
import time
import uuid

import numpy as np
import pytest

from support.activity import HOSTILE, OBSERVER, finish, listing, statuses, with_observer
from support.cluster import (
    Cluster,
    assert_problem,
    eventually,
    name_id,
    new_round,
    run,
    succeed,
)
from support.proxy import Message, hooked

TWO_OF_THREE = ("--min-clients", 2, "--grace", 0)
#: Enough floats for a range round.
RANGED = 17_000


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """Four servers, an observer, and three finished rounds. Client 3 was late for two."""
    with Cluster(tmp_path_factory.mktemp("watched"), servers=4) as cluster:
        with_observer(cluster).serve()
        finish(cluster, "pair", [1, 2], "--cohort", "client-1,client-2")
        for name, length in [("ranged", RANGED), (HOSTILE, 3)]:
            for clients in ([1, 2], [3]):
                finish(cluster, name, clients, *TWO_OF_THREE, length=length)
        yield cluster


def rewriting(change):
    """A hook that passes a server's list of rounds through `change`."""

    async def hook(request, forward):
        body = json.dumps(change(json.loads((await forward(request)).body))).encode()
        head = f"HTTP/1.1 200 OK\r\nx-request-id: 1\r\ncontent-length: {len(body)}\r\n\r\n"
        return Message(head.encode(), body)

    return hook


def test_an_observer_sees_every_round_and_who_was_late(watched):
    overview = listing(watched, OBSERVER)
    assert [each["name"] for each in overview["rounds"]] == [HOSTILE, "ranged", "pair"]
    for round_ in overview["rounds"][:2]:
        assert (round_["state"], round_["last"], round_["awaited"]) == ("finished", "client-3", [])
        assert round_["contributors"] == ["client-1", "client-2"]
        assert statuses(round_) == ["contributed", "contributed", "late"]
        assert round_["started_ms"] <= round_["closed_ms"] <= round_["members"][2]["joined_ms"]
    counts = [(each["rounds"], each["on_time"], each["late"]) for each in overview["members"]]
    assert counts == [(3, 3, 0), (3, 3, 0), (2, 0, 2)]
    assert overview["alerts"] == ["client-3 missed the latest round"]
    assert listing(watched, OBSERVER, "--missed", 3)["alerts"] == []
    assert [each["name"] for each in listing(watched, OBSERVER, "--limit", 1)["rounds"]] == [
        HOSTILE
    ]


def test_a_member_sees_only_the_rounds_of_its_cohorts(watched):
    assert [each["name"] for each in listing(watched, 3)["rounds"]] == [HOSTILE, "ranged"]
    assert len(watched.http(3).get("/v1/activity").json()["rounds"]) == 2


def test_a_hostile_name_is_harmless_in_the_table(watched):
    done = run("rounds", *watched.credentials(OBSERVER))
    lines = done.stdout.split("\n")
    assert done.returncode == 3 and all(line.isprintable() for line in lines)
    assert lines[1].startswith(r'<img src=x onerror="top.hit=1">\u{1b}[2J\u{202e}\n&wait=1#%  ')
    assert re.search(r"finished +2 of 3 +- +client-3 \(\+.*\) +client-3 \(late\)$", lines[1])
    assert re.search(r"(?m)^client-3 +2 +0 +2 +0 +0 +0 +2 ", done.stdout)


@pytest.mark.parametrize("name", [HOSTILE, "ranged"], ids=["plain", "ranged"])
def test_status_calls_a_late_member_late(watched, name):
    command = ("status", *watched.credentials(1), "--round", name)
    status = json.loads(succeed(*command, "--json"))
    assert (status["joined"], status["late"]) == (["client-1", "client-2"], ["client-3"])
    assert "client-1, client-2\nlate          1 of 3: client-3\n" in succeed(*command)


def test_the_route_has_nothing_but_ids_names_and_times(watched):
    def leaves(value):
        if not isinstance(value, dict | list):
            return [value]
        inner = value.values() if isinstance(value, dict) else value
        return [leaf for each in inner for leaf in leaves(each)]

    rounds = watched.http(OBSERVER).get("/v1/activity").json()["rounds"]
    allowed = {HOSTILE, "ranged", "pair", "client-1", "client-2", "client-3", 0, 1, 2}
    allowed |= {each[key] for each in rounds for key in ("id", "name_id")}
    rest = set(leaves(rounds)) - allowed
    assert rest and all(abs(leaf / 1000 - time.time()) < 3600 for leaf in rest)


def test_a_lying_server_invents_and_hides_nothing(watched):
    def lie(activity):
        latest, ranged, _ = activity["rounds"]
        invented = latest | {"id": str(uuid.uuid4()), "name_id": str(uuid.uuid4())}
        latest["name"], latest["members"][0]["absence"] = "forged", {"kind": "declined", "at_ms": 1}
        latest["joined"]["members"] = latest["uploaded"]["members"] = [0, 1, 2]
        ranged["members"].pop()
        return activity | {"rounds": [invented, latest, ranged], "now_ms": 5}

    def facts(overview):
        return [(each["name"], each["state"], statuses(each)) for each in overview["rounds"]]

    overview = listing(watched, OBSERVER, file=hooked(watched, {1: rewriting(lie)}))
    assert facts(overview) == facts(listing(watched, OBSERVER))
    assert all("absence" not in each for each in overview["rounds"][0]["members"])
    assert "s behind this machine's" in overview["servers"][0]["notes"][0]

    twice = rewriting(lambda activity: activity | {"rounds": activity["rounds"] * 2})
    overview = listing(watched, OBSERVER, file=hooked(watched, {1: twice}))
    assert "server-1 gives no list of rounds: its answer is malformed" in overview["alerts"]


def test_a_server_may_be_down_but_one_alone_is_not_believed(watched):
    overview = listing(watched, 1, file=watched.view(dead=[2]))
    assert [each["health"] for each in overview["servers"]] == ["ok", "down", "ok", "ok"]
    assert len(overview["rounds"]) == 3 and "server-2 does not answer" in overview["alerts"][0]
    done = run("rounds", *watched.credentials(1, watched.view(dead=[1, 2, 3])))
    assert (done.returncode, done.stdout) == (1, "") and "1 of 4 servers listed" in done.stderr


def test_typed_flags_choose_between_the_servers_and_a_database(watched):
    def source(*flags, **variables):
        variables = os.environ | {f"VEILSUM_{key}": str(value) for key, value in variables.items()}
        done = run("rounds", "--federation", watched.file, "--json", *flags, env=variables)
        if not done.stdout:
            return done.returncode
        return "servers" if "members" in json.loads(done.stdout) else "database"

    key, name = watched.key(1), "server-1"
    assert source(KEY=key, NAME=name) == source("--name", name, KEY=key) == "database"
    assert source(KEY="", NAME=name) == "database"
    assert source(KEY=key) == source("--key", key, NAME=name, DATABASE="sqlite://x") == "servers"
    assert source() == source("--key", key, "--name", name) == 2
    assert source("--database", "sqlite://x", KEY=key) == source("--limit", 1, NAME=name) == 2


def test_without_an_observer_no_name_is_sent(cluster_of):
    cluster, sent = cluster_of(servers=1, clients=2).serve(), []

    async def record(request, forward):
        sent.append(request.head + request.body)
        return await forward(request)

    cluster.complete_round("confidential", file=hooked(cluster, {1: record}))
    assert any(each.startswith(b"PUT") for each in sent)
    assert not any(b"confidential" in each for each in sent)
    assert [round_["name"] for round_ in listing(cluster, 1)["rounds"]] == ["confidential"]
    # That came from the member's own history.
    elsewhere = ["--history-dir", cluster.folder / "empty"]
    [round_] = listing(cluster, 1, *elsewhere)["rounds"]
    assert round_["name"] is None
    assert round_["label"] == f"[{name_id(cluster.id, 'confidential').hex[:8]}]"
    [round_] = listing(cluster, 1, *elsewhere, "--round", "a", "--round", "confidential")["rounds"]
    assert round_["name"] == "confidential"


def test_declines_refusals_and_rival_specs_in_a_round_that_stalls(cluster_of, postgres):
    cluster = with_observer(cluster_of(servers=1, clients=6)).serve("--database", postgres)
    flags = ("--min-clients", 4)
    for client, length in [(1, 3), (2, 3), (3, 4)]:
        cluster.start(client, "sum", "r", np.ones(length), *flags)
    succeed("decline", *cluster.credentials(4), "--round", "r", "--reason", "a private matter")
    # A call gives up on its refusal if the server is slow, so this one is repeated.
    expected = ["joined", "joined", "other-spec", "declined", "refused", "awaited"]

    def refuse_and_look():
        cluster.start(5, "sum", "r", np.array([np.nan] * 3), *flags).failure()
        return [statuses(each) for each in listing(cluster, OBSERVER)["rounds"]] == [expected]

    eventually(refuse_and_look)
    overview = listing(cluster, OBSERVER)
    assert (overview["rounds"][0]["state"], overview["alerts"]) == ("joining", [])
    assert "private" not in cluster.http(OBSERVER).get("/v1/activity").text
    alerts = listing(cluster, OBSERVER, "--stalled-after", 0)["alerts"]
    assert alerts[0] == "round r has stalled, waiting for client-3, client-5, client-6"

    for client in (5, 6):
        succeed("decline", *cluster.credentials(client), "--round", "r")
    assert "too few members without client-4, client-5" in listing(cluster, OBSERVER)["alerts"][0]


def test_a_server_keeps_only_a_rounds_own_name(cluster_of):
    cluster = cluster_of(servers=1, clients=2).serve()
    http, path = cluster.http(1), f"/v1/rounds/{name_id(cluster.id, 'own')}"
    spec = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}
    for sent, kept in [("forged", None), ("own", "own"), ("forged", "own")]:
        assert http.put(path, params={"name": sent}, json=spec).is_success
        assert http.get("/v1/activity").json()["rounds"][0].get("name") == kept
    assert_problem(http.get("/v1/activity?limit=-1"), 400)


def test_a_flood_and_the_largest_cohort_leave_the_list_usable(cluster_of):
    cluster = cluster_of(servers=1, clients=1000).serve()
    finish(cluster, "real", [1, 2], "--cohort", "client-1,client-2")
    first, second = cluster.http(1), cluster.http(2)
    for _ in range(30):
        new_round(first)
    states = [each["state"] for each in listing(cluster, 2)["rounds"]]
    assert states == ["joining"] * 5 + ["finished"]

    spec = {"field": "m31", "clients": [f"client-{n + 1}" for n in range(1000)], "shard_length": 2}
    for _ in range(12):
        assert second.put(new_round(first, spec["clients"]), json=spec).status_code == 200
    assert len(listing(cluster, 2, "--limit", 200)["rounds"]) == 10
    table = succeed("rounds", *cluster.credentials(2))
    assert "client-1, client-2, client-3 and 997 more" in table


def test_format_1_is_listed_and_an_old_server_is_named(cluster_of, released_2):
    cluster = cluster_of(servers=4, clients=3, flags=["--colluding-servers", 1])
    cluster.serve(only=[1, 2, 3])
    cluster.binary, current = released_2, cluster.binary
    cluster.serve(only=[4]).binary = current
    for clients in ([1, 2], [3]):
        finish(cluster, "r", clients, *TWO_OF_THREE)
    overview = listing(cluster, 1, "--round", "r")
    [round_] = overview["rounds"]
    assert (round_["name"], round_["state"]) == ("r", "finished")
    assert statuses(round_) == ["contributed", "contributed", "late"]
    assert overview["alerts"][0].startswith("server-4 is too old to list rounds")


def test_the_longest_names_cost_a_round_no_batch(cluster_of):
    cluster = with_observer(cluster_of(servers=1, clients=2)).serve()
    for name in ("é" * 128, "é" * 512):
        cluster.complete_round(name)
    assert [each["name"] for each in listing(cluster, OBSERVER)["rounds"]] == [None, "é" * 128]
    assert not any(entry.get("status") == 400 for entry in cluster.log(1))
