"""Real clients that are killed, run twice, lose their journals or bring a wrong spec."""

import base64
import json
import re
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import veilsum
from support import trainer
from support.assassin import Assassin
from support.cluster import BINARY, ROOT, assert_problem, name_id, run, succeed

#: What is in the requests of each step. A call with measured ranges takes most of them twice.
STEPS = [
    *("shard_length", '"kind":"join"', '"kind":"joined"', "decided-joined", "/lookup", "/shards/"),
    *('"kind":"uploaded"', "decided-uploaded", '"confirmed"', '"shares"', "/aggregates", '"done"'),
]
PAPERS_STEPS = [step for step in STEPS if not re.search("decided|confirmed|shares", step)]


def vector(client, length=20_000):
    return np.arange(length, dtype="f4") % 64 * client


@pytest.mark.parametrize(
    ("paper", "min_clients", "steps"),
    [
        (False, 2, STEPS),
        (False, 3, PAPERS_STEPS),
        (True, 2, [step for step in STEPS if "confirmed" not in step]),
        (True, 3, PAPERS_STEPS),
    ],
    ids=["format 2 with dropouts", "format 2", "format 1 with dropouts", "format 1"],
)
def test_a_client_killed_at_every_step_gets_the_right_sum(cluster_of, paper, min_clients, steps):
    flags = ["--colluding-servers", 1, "--stragglers", 0] if paper else []
    cluster = cluster_of(servers=1 + paper, flags=flags).serve()
    assassin, options = Assassin(cluster), ("--min-clients", min_clients, "--grace", 300)
    others = [cluster.start(c, "sum", "r", vector(c), *options) for c in (2, 3)]

    def start():
        return cluster.start(1, "sum", "r", vector(1), *options, file=assassin.view)

    if not paper:
        main = cluster.declared("r", 2).rpartition("/")[2]
        ranges = str(uuid.uuid5(uuid.UUID(main), "range"))
        plan = [(steps[0], main), *((step, ranges) for step in steps[1:-1])]
        plan += [(step, main) for step in steps[steps.index("/lookup") :]]
    else:
        plan = [(step, "") for step in steps]
    for step, in_round in plan:
        assassin.kill(lambda: start().process, step, in_round)
    for job in (start(), *others):
        assert (job.value() == vector(6)).all() and len(job.result["contributors"]) == 3
    assert assassin.uploads and all(len(bodies) == 1 for bodies in assassin.uploads.values())
    assert "the round has ended" in start().failure()


@pytest.fixture
def pair(cluster_of):
    return cluster_of(clients=2, servers=1).serve()


def test_another_input_or_weight_is_never_uploaded_and_fetch_finishes(pair, tmp_path):
    assassin, state = Assassin(pair), ("--state-dir", tmp_path / "state")
    other = pair.start(2, "mean", "r", np.array([1.0]), "--weight", 1)

    def start(value, weight):
        flags = ("--weight", weight, *state)
        return pair.start(1, "mean", "r", np.array([value]), *flags, file=assassin.view)

    assassin.kill(lambda: start(5.0, 3).process, "/shards/")
    [journal] = (tmp_path / "state" / pair.id).iterdir()
    unfinished = journal.read_bytes()
    for value, weight in [(6.0, 3), (5.0, 4)]:
        assert re.search("another input or weight.*fetch", start(value, weight).failure())
    assert other.process.poll() is None
    assert pair.start(1, "fetch", "r", None, *state).value() == other.value() == 4
    assert [len(bodies) for bodies in assassin.uploads.values()] == [1]
    assert unfinished[20:52] not in journal.read_bytes()


def test_a_second_copy_is_refused_in_another_process_or_thread(pair):
    first = pair.start(1, "sum", "r", np.array([1]))
    pair.declared("r")
    assert "another copy of this client" in pair.start(1, "sum", "r", np.array([1])).failure()
    assert pair.start(2, "sum", "r", np.array([2])).value() == first.value() == 3
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(pair.client(1).sum, 1, round="threads")
        pair.declared("threads")
        with pytest.raises(veilsum.RoundError, match="another copy"):
            pair.client(1).sum(5, round="threads")
        assert pair.client(2).sum(2, round="threads").value == waiting.result().value == 3


def test_a_journal_that_cannot_be_written_or_is_torn(pair, tmp_path):
    np.save(path := tmp_path / "x.npy", np.array([1]))
    assassin = Assassin(pair)

    def call(name, *limit):
        command = [
            "sum",
            *pair.credentials(1, assassin.view),
            "--round",
            name,
            path,
            "--timeout",
            2,
        ]
        # As on a full disk: a write past the limit fails, and the one before it is cut short.
        script = f"trap '' XFSZ; exec {' '.join(limit)} \"$@\""
        return run("-c", script, "-", BINARY, *command, "--state-dir", tmp_path, binary="bash")

    full = ("prlimit", "--fsize=100")
    other = pair.start(2, "sum", "fresh", np.array([2]))
    pair.declared("fresh", 2)
    done = call("fresh", *full)
    assert done.stdout == "[3]\n" and done.stderr.count("cannot keep a journal") == 1, done.stderr
    assert other.value() == 3

    assassin.uploads.clear()
    assert "The same call again" in call("stored").stderr
    pair.start(2, "sum", "stored", np.array([2]))
    assert "cannot write the journal" in call("stored", *full).stderr
    [journal] = (file for file in (tmp_path / pair.id).iterdir() if file.stat().st_size)
    journal.write_bytes(journal.read_bytes()[:300])
    assert "is damaged" in call("stored").stderr
    assert not assassin.uploads


def test_the_first_to_arrive_has_a_wrong_shape_and_fails_alone(cluster_of):
    cluster = cluster_of(clients=5, servers=3).serve()

    def start(client, name, length, *flags):
        return cluster.start(client, "sum", name, np.full(length, client), *flags)

    flags = ("--min-clients", 4, "--grace", 1.5)
    odd = start(1, "r", 3, *flags)
    cluster.declared("r")
    jobs = [start(client, "r", 2, *flags) for client in (2, 3, 4, 5)]
    assert "arr_0.shape is [2] in theirs but [3] in yours" in odd.failure()
    for job in (*jobs, cluster.start(1, "fetch", "r")):
        assert job.value().tolist() == [14, 14]
    assert all(job.stderr.count("client-1 declared another spec") == 1 for job in jobs)
    status = ("status", *cluster.credentials(1), "--round", "r")
    assert re.search(r"other spec +client-1: .*\[3\] in theirs but \[2\]", succeed(*status))
    assert json.loads(succeed(*status, "--json"))["other_specs"][0]["clients"] == ["client-1"]

    jobs = [start(client, "all", 2) for client in (2, 3, 4, 5)]
    assert "come again under the same name" in start(1, "all", 3).failure()
    assert all(job.value().tolist() == [15, 15] for job in (start(1, "all", 2), *jobs))


def test_servers_keep_a_name_to_its_cohort_and_a_client_to_its_upload(cluster_of, tmp_path):
    cluster, flags = cluster_of(servers=1).serve(), ("--cohort", "client-1,client-2")
    jobs = [cluster.start(client, "sum", "r", np.array([client]), *flags) for client in (1, 2)]
    assert [job.value() for job in jobs] == [3, 3]
    assert_problem(cluster.http(3).get(f"/v1/names/{name_id(cluster.id, 'r')}/declarations"), 403)
    lost = cluster.start(1, "sum", "r", np.array([1, 1]), *flags, "--state-dir", tmp_path / "new")
    assert "already joined this round, says server-1" in lost.failure()
    assert cluster.start(1, "fetch", "r").value() == 3

    http, path = cluster.http(1), cluster.declared("r")
    assert_problem(
        http.put(f"/v1/rounds/{uuid.uuid4()}", json=http.get(path).json()), 400, "id must"
    )
    body = base64.b64encode(b"\0\0\0\x09" + uuid.UUID(path.rpartition("/")[2]).bytes).decode()
    forged = {"kind": "declared", "sender": "client-1", "body": body, "signature": ""}
    assert_problem(http.post(f"{path}/records", json={"records": [forged]}), 400, "signature")


def test_wrong_specs_give_their_room_back(cluster_of):
    cluster = cluster_of(servers=1).serve("--storage-cap", "1MiB")
    for name in range(3):
        odd = cluster.start(1, "sum", name, vector(1, 30_001), "--timeout", 30)
        cluster.declared(name)
        flags = ("--min-clients", 2, "--grace", 0, "--timeout", 30)
        jobs = [cluster.start(c, "sum", name, vector(c, 30_000), *flags) for c in (2, 3)]
        assert all((job.value() == vector(5, 30_000)).all() for job in jobs)
        assert "another spec" in odd.failure()
    assert [line["message"] for line in cluster.log(1)].count("round removed") == 4


def plain_training():
    sites = [trainer.Site(number) for number in (1, 2, 3)]
    for _ in range(trainer.ROUNDS):
        states = [site.train() for site in sites]
        groups = [
            [{k: v for k, v in state["model"].items() if "norm" not in k} for state in states],
            *([s["adam"]["state"][n] for s in states] for n in states[0]["adam"]["state"]),
        ]
        for group in groups:
            for key in group[0]:
                weighted = [g[key].double() * s.weight for g, s in zip(group, sites, strict=True)]
                mean = sum(weighted) / sum(site.weight for site in sites)
                for tensors in group:
                    tensors[key].copy_(mean)
    return sites


def test_training_with_a_client_killed_in_every_round_matches_plain(cluster_of, tmp_path):
    cluster = cluster_of(servers=1).serve()
    assassin, sites = Assassin(cluster), {number: trainer.Site(number) for number in (1, 2, 3)}
    before = sites[1].loss().item()

    def start():
        script = ROOT / "tests/support/trainer.py"
        return cluster.spawn(
            sys.executable, script, assassin.view, cluster.key(1), tmp_path / "1.pt"
        )

    def finished_rounds():
        return torch.load(tmp_path / "1.pt")[0] if (tmp_path / "1.pt").exists() else 0

    with ThreadPoolExecutor() as pool:
        others = [
            pool.submit(trainer.take_part, sites[n], cluster.client(n), tmp_path / f"{n}.pt")
            for n in (2, 3)
        ]
        for number, step in enumerate(["/shards/", '"kind":"joined"', "/aggregates"], 1):
            assassin.kill(start, step, when=lambda n=number: finished_rounds() == n - 1)
        assert start().wait() == 0
        assert [other.result() for other in others] == [None, None]
    assert all(len(bodies) == 1 for bodies in assassin.uploads.values())

    for number, plain in enumerate(plain_training(), 1):
        rounds, state = torch.load(tmp_path / f"{number}.pt")
        assert rounds == trainer.ROUNDS
        torch.testing.assert_close(state["model"], plain.model.state_dict(), rtol=1e-4, atol=1e-6)
        adam = plain.adam.state_dict()
        assert state["adam"]["param_groups"] == adam["param_groups"]
        for index, moments in adam["state"].items():
            for key, value in moments.items():
                limit = 1e-4 * value.abs().max().item()
                torch.testing.assert_close(
                    state["adam"]["state"][index][key], value, rtol=0, atol=limit
                )
        sites[number].load(state)
    assert sites[1].loss().item() < 0.7 * before
    assert not torch.allclose(sites[1].model.norm.running_mean, sites[2].model.norm.running_mean)
