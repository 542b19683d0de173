"""Files and databases that a release wrote must open in every later one."""

import gzip
import json
import shutil
import subprocess
import uuid

import numpy as np

from support.activity import listing, statuses
from support.cluster import ROOT, run, succeed


def unpack(cluster, name):
    """Puts a stored federation in the place of `cluster`'s own."""
    shutil.copytree(ROOT / "tests/data" / name, cluster.folder, dirs_exist_ok=True)
    for packed in cluster.folder.glob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    cluster.file.write_text(with_ports(cluster, cluster.file))
    return cluster


def with_ports(cluster, file):
    text = file.read_text()
    for server, port in cluster.ports.items():
        text = text.replace(f":{7100 + server}", f":{port}")
    return text


def finish_the_cut_round_and_add_the_bare_shards(cluster):
    # Both were killed after their uploads. Only the same input may go out under those masks.
    flags = ["--cohort", "client-1,client-2"]
    assert "another input" in cluster.start(1, "sum", "cut", np.arange(3) * 9, *flags).failure()
    jobs = [cluster.start(client, "sum", "cut", np.arange(3) * client, *flags) for client in (1, 2)]
    assert [job.value().tolist() for job in jobs] == [[0, 3, 6]] * 2

    # Bare shards of sevens and fives, large enough for a file of their own beside SQLite's.
    query = {"part": 0, "terms": [{"clients": ["client-1", "client-2"], "weight": 1}]}
    answer = cluster.http(1).post(f"/v1/rounds/{uuid.UUID(int=1)}/aggregates", json=query)
    assert set(np.frombuffer(answer.content, "<u4")) == {12}


def test_format_1_still_gives_its_round(cluster_of):
    cluster = cluster_of(clients=3, servers=2, flags=["--stragglers", 0, "--colluding-servers", 1])
    unpack(cluster, "format-1").serve("--retention", "90years")
    # Clients 1 and 2 sent [1, 2.5] and [3, 4], and client 3 never came.
    assert succeed("fetch", *cluster.credentials(3), "--round", "kept") == "[4, 6.5]\n"


def test_format_2_still_gives_its_rounds_and_takes_up_its_journals(
    cluster_of, postgres, monkeypatch
):
    cluster = unpack(cluster_of(clients=3, servers=2), "format-2")
    restore = ["psql", "-Xqv", "ON_ERROR_STOP=1", "-f", cluster.folder / "server-2.sql", postgres]
    subprocess.run(restore, check=True)
    cluster.serve("--retention", "90years", only=[1])
    cluster.serve("--retention", "90years", "--database", postgres, only=[2])
    monkeypatch.setenv("VEILSUM_STATE_DIR", str(cluster.folder / "state"))

    # Long enough for a range round. Clients 1 and 2 sent it times 1 and 2, and client 3 never came.
    ramp = np.arange(17_000, dtype="f4") % 64
    assert np.array_equal(cluster.start(3, "fetch", "kept").value(), 3 * ramp)

    # Their records have no times, so nobody came last.
    rounds = listing(cluster, 3, "--round", "kept")["rounds"]
    [kept] = [each for each in rounds if each["name"] == "kept"]
    assert (statuses(kept), kept["last"]) == (["contributed", "contributed", "absent"], None)

    finish_the_cut_round_and_add_the_bare_shards(cluster)


def test_release_3_still_gives_its_rosters_rounds_journals_and_histories(
    cluster_of, postgres, monkeypatch
):
    cluster = unpack(cluster_of(clients=3, servers=2), "release-3")
    restore = ["psql", "-Xqv", "ON_ERROR_STOP=1", "-f", cluster.folder / "server-2.sql", postgres]
    subprocess.run(restore, check=True)
    # The servers' file is from before an observer was added and client 3 got a new key.
    first = cluster.folder / "servers.toml"
    first.write_text(with_ports(cluster, first))
    cluster.serve("--retention", "90years", "--federation", first, only=[1])
    cluster.serve("--retention", "90years", "--federation", first, "--database", postgres, only=[2])
    monkeypatch.setenv("VEILSUM_STATE_DIR", str(cluster.folder / "state"))
    monkeypatch.setenv("VEILSUM_HISTORY_DIR", str(cluster.folder / "history"))
    succeed("check", *cluster.credentials(3))
    old = ["--federation", first, "--key", cluster.folder / "keys/client-3-old.key"]
    assert "has been revoked" in run("withdraw", *old).stderr

    ramp = np.arange(17_000, dtype="f4") % 64
    for name in ("before", "kept"):
        assert np.array_equal(cluster.start(1, "fetch", name).value(), 6 * ramp)
    office = ["--federation", cluster.file, "--key", cluster.folder / "keys/office.key"]
    assert "kept" in run("rounds", *office).stdout

    finish_the_cut_round_and_add_the_bare_shards(cluster)

    # Client 1 has approved a proposal, which the others can still complete.
    pending = ["federation", "pending", "--json", *cluster.credentials(1)]
    [proposal] = json.loads(succeed(*pending))["proposals"]
    for client in (2, 3):
        flags = ["--fingerprint", proposal["fingerprint"], *cluster.credentials(client)]
        succeed("federation", "approve", *flags)
    assert json.loads(succeed(*pending))["roster"]["min_clients"] == 3
    head = cluster.folder / "head.json"
    succeed("history", *cluster.credentials(3), "--verify", "--notices", "--against", head)
