"""What one member can take of a server's disk, ids and names, and how rounds are given back."""

import json
import re
import shutil
import signal
import uuid

import numpy as np
import pytest

from support.cluster import (
    FORMAT_1,
    assert_problem,
    eventually,
    name_id,
    new_round,
    run,
    succeed,
)
from support.page_member import id_of
from support.stored_rounds import StoredRounds

#: It is long enough to have a range round.
FLOATS = np.arange(20_000, dtype="f4") % 64
PATIENCE = ("--timeout", 15)
OCTETS = {"Content-Type": "application/octet-stream"}
WITH_THIRD = ("client-1", "client-3")
BARE = {"field": "m31", "clients": WITH_THIRD, "shard_length": 2}


def start(cluster, client, name, data=FLOATS):
    return cluster.start(client, "sum", name, data, "--cohort", "client-1,client-2", *PATIENCE)


def finish(cluster, name, data=FLOATS, first=None):
    """Has clients 1 and 2 sum `data`. Client 3 is the one that breaks rules."""
    jobs = [first or start(cluster, 1, name, data), start(cluster, 2, name, data)]
    assert all(np.array_equal(job.value(), 2 * data) for job in jobs)


def await_join(cluster, name):
    path, http = cluster.declared(name), cluster.http(1)
    eventually(lambda: http.get(f"{path}/notices").json().get("notices"))
    return path


def leave_alone(cluster, name):
    """Has client 1 join a round and die before anyone else comes. Returns the round's path."""
    job = start(cluster, 1, name)
    path = await_join(cluster, name)
    job.process.kill()
    job.process.wait()
    return path


def spec_like(cluster, earlier, name):
    """The spec that the clients will have under `name`, which follows from an earlier one."""
    spec = cluster.http(1).get(cluster.declared(earlier)).json()
    return spec | {"name": str(name_id(cluster.id, name))}


def test_a_round_that_the_disk_cannot_hold_is_refused_at_once(trio):
    http, free = trio.http(3), shutil.disk_usage(trio.folder).free
    clients = ["client-1", "client-2", "client-3"]
    spec = {"field": "m61", "clients": clients, "shard_length": 2**36}
    if free > 3 << 39:
        pytest.skip("this disk holds the largest round of three clients")
    answer = http.put(f"/v1/rounds/{uuid.uuid4()}", json=spec)
    assert_problem(answer, 507, "needs 1.5 TiB")
    assert answer.json()["type"].endswith("round-too-large")
    assert re.search(r"disk has room for [\d.]+ [MGT]iB", answer.json()["detail"])

    # Two rounds that each fit are still more than one creator may reserve by itself.
    spec["shard_length"] = free // 40
    path = new_round(http, **spec)
    assert_problem(http.put(f"/v1/rounds/{uuid.uuid4()}", json=spec), 507, "veilsum withdraw")
    assert http.delete(path).status_code == 200


def test_one_member_cannot_keep_a_round_out_of_the_cap(cluster_of):
    cluster = cluster_of(servers=1).serve("--storage-cap", "4MiB")
    http = cluster.http(3)
    hoard = new_round(http, WITH_THIRD, shard_length=520_000)
    http.put(f"{hoard}/shards/client-3/0", content=bytes(1 << 19), headers=OCTETS)
    # This round is far beyond its own creator's share.
    finish(cluster, "large", np.arange(120_000))
    assert_problem(http.get(hoard), 404)
    taken = [line for line in cluster.log(1) if "beyond its creator's share" in line["message"]]
    assert {line["creator"] for line in taken} == {"client-3"}


def test_a_waiting_round_makes_way_only_for_two_clients_and_then_comes_back(cluster_of):
    cluster = cluster_of(servers=1).serve("--storage-cap", "4MiB")
    data = np.arange(120_000)
    first = start(cluster, 1, "large", data)
    path = await_join(cluster, "large")
    second, third = cluster.http(2), cluster.http(3)
    rival = {"field": "m31", "clients": ["client-2", "client-3"], "shard_length": 170_000}
    rival_path = f"/v1/rounds/{uuid.uuid4()}"
    for _ in range(3):
        assert_problem(third.put(rival_path, json=rival), 507, "--storage-cap")
    assert_problem(second.put(rival_path, json=rival | {"shard_length": 170_001}), 507, "cap")
    spec = second.get(path).json()

    # The creator is stopped, so that its round is made anew before it hears that it has gone.
    first.process.send_signal(signal.SIGSTOP)
    assert second.put(rival_path, json=rival).status_code == 201
    assert_problem(second.get(path), 404)
    assert second.delete(rival_path).status_code == 200
    assert second.put(path, json=spec).status_code == 201
    assert_problem(cluster.http(1).get(f"{path}/notices?after=2"), 404, "PUT its spec")
    first.process.send_signal(signal.SIGCONT)
    finish(cluster, "large", data, first)


def test_an_early_done_neither_closes_a_round_nor_gets_it_evicted(cluster_of):
    cluster = cluster_of(servers=1).serve("--storage-cap", "1MiB", "--max-open-rounds", 1)
    rounds = StoredRounds(cluster)
    live, _ = rounds.create("live")
    rounds.post(0, live, "done")
    new_round(rounds.http[0], status=429)
    rounds.post(1, live, "joined", bytes(32))
    # Each would fit if the live round were gone.
    large = {"clients": ["client-2", "client-3"], "shard_length": 128_500}
    path = new_round(rounds.http[1], status=507, **large)
    assert_problem(cluster.http(3).put(path, json=BARE | large), 507)
    for client in (0, 1):
        rounds.upload(client, live)
    rounds.post(1, live, "done")
    assert rounds.http[1].put(path, json=BARE | large).status_code == 201


def test_a_creator_withdraws_the_rounds_that_nobody_came_to(cluster_of):
    cluster = cluster_of(servers=1).serve("--max-open-rounds", 3)
    paths = {name: leave_alone(cluster, name) for name in ("a", "b", "shared")}
    own, other = cluster.http(1), cluster.http(2)
    assert other.put(paths["shared"], json=other.get(paths["shared"]).json()).status_code == 200
    assert_problem(own.put(f"/v1/rounds/{uuid.uuid4()}", json=BARE), 429, "`veilsum withdraw`")
    assert_problem(other.delete(paths["a"]), 403, "only its creator")
    assert_problem(own.delete(paths["shared"]), 409, "other clients have come")
    assert other.get("/v1/rounds").json() == {"rounds": []}

    withdraw = ["withdraw", *cluster.credentials(1)]
    listing = succeed(*withdraw)
    for name, state in [("a", "solo"), ("b", "solo"), ("shared", "others have come")]:
        assert re.search(rf"(?m)^{paths[name][-36:]} .* KiB .*  {state}$", listing)
    mistyped = run(*withdraw, "--round", "a", "--round", "typo")
    assert mistyped.returncode == 1 and f"{paths['a'][-36:]} " in mistyped.stdout
    assert run(*withdraw, "--round", "shared").returncode == 1
    assert "withdrew 1 round." in succeed(*withdraw, "--all")
    assert [own.get(path).status_code for path in paths.values()] == [404, 404, 200]
    # The names work for the same spec and for another, and so does the round that was kept.
    for name, data in [("a", FLOATS), ("b", np.arange(3)), ("shared", FLOATS)]:
        finish(cluster, name, data)


def test_python_withdraws_too(cluster_of):
    cluster = cluster_of(servers=1).serve()
    leave_alone(cluster, 7)
    new_round(cluster.http(1))
    client = cluster.client(1)
    assert [client.withdraw(name) for name in (8, 7, None, None)] == [0, 1, 1, 0]


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_the_operator_lists_and_removes_rounds_while_the_server_runs(cluster_of, request, kind):
    cluster = cluster_of(servers=1)
    database = ["--database", request.getfixturevalue(kind)] if kind == "postgres" else []
    flags = ["--federation", cluster.file, "--name", "server-1", *database]
    assert "--database" in run("rounds", *flags).stderr and not list(cluster.folder.glob("*.db"))
    cluster.serve(*database)
    finish(cluster, "done")
    http, waiting = cluster.http(3), leave_alone(cluster, "waiting")
    hoard = new_round(http, WITH_THIRD, shard_length=1 << 20)
    cluster.http(1).put(f"{hoard}/shards/client-1/0", content=bytes(1 << 19), headers=OCTETS)

    listed = {
        each["id"]: each for each in json.loads(succeed("rounds", *flags, "--json"))["rounds"]
    }
    assert listed.pop(cluster.declared("done")[-36:])["state"] == "finished"
    assert {key: (each["creator"], each["state"]) for key, each in listed.items()} == {
        waiting[-36:]: ("client-1", "solo"),
        hoard[-36:]: ("client-3", "open"),
    }
    line = rf"(?m)^{hoard[-36:]} +8\.0 MiB +\d+s  open +client-3$"
    assert re.search(line, succeed("rounds", *flags))

    for path in (hoard, waiting):
        succeed("remove", *flags, path[-36:])
    assert "has no round" in run("remove", *flags, hoard[-36:]).stderr
    eventually(lambda: http.get(hoard).status_code == 410)
    finish(cluster, "waiting")
    # Withdrawing purges at once, which spares this test the wait for the next sweep.
    http.delete(new_round(http, WITH_THIRD)).raise_for_status()
    assert not list(cluster.folder.glob("*-shards-*"))


def squat(cluster, name):
    """Has client 3 fill each id that the round `name` will need. Returns the rounds' paths."""
    main, own = id_of(spec_like(cluster, "first", name)), name_id(cluster.id, name)
    ids = [own, main, uuid.uuid5(main, "range"), uuid.uuid5(own, "declarations")]
    http, paths = cluster.http(3), [f"/v1/rounds/{each}" for each in ids]
    for path in paths:
        assert http.put(path, json=BARE | {"shard_length": 1 << 19}).status_code == 201
        http.put(f"{path}/shards/client-3/0", content=bytes(1 << 19), headers=OCTETS)
    return paths


def test_a_named_round_takes_its_ids_back(cluster_of):
    cluster = cluster_of(servers=1).serve()
    finish(cluster, "first")
    squat(cluster, "taken")
    finish(cluster, "taken")
    displaced = [line for line in cluster.log(1) if "nameless round had taken" in line["message"]]
    assert [line["creator"] for line in displaced] == ["client-3"] * 3


def test_rounds_that_one_member_lets_expire_use_up_no_name(cluster_of):
    cluster = cluster_of(servers=1).serve()
    finish(cluster, "first")
    paths, rounds = squat(cluster, "taken"), StoredRounds(cluster)
    other, _ = rounds.create("other spec")
    rounds.declare(0, other, 1)
    rounds.upload(0, other)
    rounds.post(0, other, "uploaded", bytes(32))
    same = spec_like(cluster, "first", "same spec")
    paths += [f"/v1/rounds/{other}", f"/v1/rounds/{id_of(same)}"]
    assert rounds.http[1].put(paths[-1], json=same).status_code == 201
    cluster.kill(1)
    cluster.serve("--retention", "1s")
    eventually(lambda: all(rounds.http[0].get(path).status_code == 410 for path in paths))
    cluster.kill(1)
    cluster.serve()
    for name in ("taken", "other spec", "same spec"):
        finish(cluster, name)
    forgetful = ("--state-dir", cluster.folder / "empty")
    assert "has expired" in cluster.start(1, "sum", "first", FLOATS, *forgetful).failure()


def test_in_format_1_the_error_names_who_took_the_id(cluster_of):
    cluster = cluster_of(servers=2, flags=(*FORMAT_1, "--colluding-servers", 1)).serve()
    http = cluster.http(3)
    for name, clients in [("inside", WITH_THIRD), ("outside", ("client-2", "client-3"))]:
        path = f"/v1/rounds/{name_id(cluster.id, name)}"
        assert http.put(path, json=BARE | {"clients": clients}).status_code == 201
        assert "client-3 created the round" in start(cluster, 1, name).failure()
    cluster.kill(1)
    cluster.serve("--retention", "1s", only=[1])
    eventually(lambda: http.get(path).status_code == 410)
    assert_problem(cluster.http(1).put(path, json=BARE), 410, "client-3 created this round")
