"""Journals on file systems whose locks reach only one node, or that lack locks, links or syncs."""

import os
import signal
import subprocess
import threading

import numpy as np
import pytest

from support.activity import without_reminders
from support.assassin import Assassin
from support.cluster import BINARY, ROOT, eventually
from support.proxy import Proxy

INPUTS = [np.array([100, 200, 300, 400], "i2"), np.array([1, 2, 3, 4], "i2")]


@pytest.fixture(scope="module")
def disk_with(tmp_path_factory):
    """Gives the environment of a client whose disk has these oddities."""
    library = tmp_path_factory.mktemp("odd-disk") / "odd_disk.so"
    source = ROOT / "tests/support/odd_disk.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    return lambda oddities: os.environ | {"LD_PRELOAD": str(library), "ODD_DISK": oddities}


def race(cluster, name, environment, binaries=(BINARY, BINARY), takes_turns=True):
    """Two copies of client 1 bring two inputs. Returns their jobs, the peer's, and their shards."""
    watcher, copies = Assassin(cluster), []
    for binary, data in zip(binaries, INPUTS, strict=True):
        options = {"file": watcher.view, "env": environment, "binary": binary}
        copies.append(cluster.start(1, "sum", name, data, "--timeout", 60, **options))
        eventually(lambda: not takes_turns or watcher.joins == len(copies))
    peer = cluster.start(2, "sum", name, np.zeros(4, "i2"), "--timeout", 60)
    for job in (*copies, peer):
        job.process.wait(90)
    [bodies] = watcher.uploads.values()
    return copies, peer, [np.frombuffer(body, "<u4")[:4].astype(int) for body in bodies]


@pytest.mark.parametrize("oddities", ["local locks", "no locks", "local locks, no links"])
def test_two_copies_never_send_two_inputs_under_one_mask(lone, disk_with, oddities):
    lone.serve()
    for number in range(8):
        copies, peer, shards = race(lone, number, disk_with(oddities), takes_turns=number < 4)
        counted = [job.process.returncode for job in copies].index(0)
        assert len(shards) == 1
        assert copies[counted].value().tolist() == peer.value().tolist() == INPUTS[counted].tolist()
        assert "This input was not sent" in copies[1 - counted].failure()


def test_the_release_that_had_no_claims_gives_away_their_difference(lone, disk_with, released_2):
    _, _, (a, b) = race(lone.serve(), "r", disk_with("local locks"), [released_2] * 2)
    differences = [((x - y) % (2**31 - 1)).tolist() for x, y in [(a, b), (b, a)]]
    assert [99, 198, 297, 396] in differences


@pytest.mark.parametrize(
    "oddities", ["no locks", "EINVAL on folders", "EBADF on folders", "no links"]
)
def test_a_client_keeps_its_journal_and_rejoins(lone, disk_with, oddities):
    assassin = Assassin(lone.serve())
    peer = lone.start(2, "sum", "r", INPUTS[1])

    def start(data):
        return lone.start(1, "sum", "r", data, file=assassin.view, env=disk_with(oddities))

    assassin.kill(lambda: start(INPUTS[0]).process, "/shards/")
    assert "another input" in start(INPUTS[1]).failure()
    job = start(INPUTS[0])
    assert job.value().tolist() == peer.value().tolist() == [101, 202, 303, 404]
    assert not any(without_reminders(job.stderr.splitlines()))
    assert [len(bodies) for bodies in assassin.uploads.values()] == [1]


def test_a_restart_needs_no_new_file(lone, tmp_path):
    assassin, peer = Assassin(lone.serve()), lone.start(2, "sum", "r", INPUTS[1])

    def start():
        return lone.start(1, "sum", "r", INPUTS[0], "--state-dir", tmp_path, file=assassin.view)

    assassin.kill(lambda: start().process, "/shards/")
    claims = tmp_path / f"{lone.id}.claims"
    assert sorted(claim.suffix for claim in claims.iterdir()) == [".input", ".masks"]
    # Not even root can create a file in a folder whose place a file has taken.
    claims.rename(tmp_path / "elsewhere")
    claims.touch()
    assert start().value().tolist() == peer.value().tolist() == [101, 202, 303, 404]


def test_a_call_whose_part_a_fetch_has_finished_meanwhile_gets_the_result(cluster_of, disk_with):
    cluster, has_uploaded = cluster_of(servers=1).serve(), threading.Event()
    flags, environment = ("--min-clients", 2, "--grace", 60), disk_with("local locks")
    jobs = [cluster.start(client, "sum", "r", INPUTS[1], *flags) for client in (2, 3)]

    async def pause_it(request, forward):
        if b'"kind":"uploaded"' in request.body and not has_uploaded.is_set():
            call.process.send_signal(signal.SIGSTOP)
            has_uploaded.set()
        return await forward(request)

    view = cluster.view(via={1: cluster.enter_context(Proxy(cluster.ports[1], pause_it))})
    call = cluster.start(1, "sum", "r", INPUTS[1], *flags, file=view, env=environment)
    assert has_uploaded.wait(60)
    assert cluster.start(1, "fetch", "r", env=environment).summary()["contributed"]
    call.process.send_signal(signal.SIGCONT)
    assert all(job.value().tolist() == [3, 6, 9, 12] for job in (call, *jobs))
