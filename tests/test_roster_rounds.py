"""Rounds and keys across a change of the roster, with real processes."""

import json
import os
import signal
import uuid
from pathlib import Path

import pytest

from support.cluster import assert_problem, name_id, run, succeed
from support.consortium import Site, approve, summed

NAMES = ["north", "south", "east", "west"]


def test_a_round_under_way_finishes_on_its_old_roster(consortium_of):
    group = consortium_of(NAMES)
    north, south, east, west = group.begin()
    early = [site.start("sum", "under way", 1) for site in (north, west)]
    group.await_joins(north, "under way", 2)
    approve(north.propose("remove", "west"), north, south, east)
    late = [site.start("sum", "under way", 1) for site in (south, east)]
    assert [job.value()[0] for job in early + late] == [4] * 4

    assert "west has been removed" in west.start("sum", "next", 1).failure()
    last = json.loads(succeed("history", *west.credentials, "--json"))[-1]
    assert (last["outcome"], last["suspects"]) == ("not_on_roster", [])
    summed([north, south, east], "next")
    assert south.start("fetch", "under way").value()[0] == 4
    for name in ("under way", "next"):
        assert "removed" in west.start("fetch", name).failure()


def test_a_round_that_waits_for_a_removed_member_moves_to_the_new_roster(consortium_of):
    group = consortium_of(NAMES, servers=3)
    north, south, east, _ = group.begin()
    jobs = [site.start("sum", "stuck", 1) for site in (north, south, east)]
    group.await_joins(north, "stuck", 3)
    approve(north.propose("remove", "west"), north, south, east)
    assert [job.value()[0] for job in jobs] == [3] * 3
    # No observer is listed, so the name comes from the member's own history.
    assert "stuck" in run("rounds", *north.credentials).stdout


def test_the_first_to_move_waits_for_a_majority_on_the_old_roster(consortium_of):
    group = consortium_of(NAMES)
    north, south, east, _ = group.begin()
    behind = [site.start("sum", "stuck", 1) for site in (north, south)]
    group.await_joins(north, "stuck", 2)
    for job in behind:
        job.process.send_signal(signal.SIGSTOP)
    approve(north.propose("remove", "west"), north, south, east)
    first = east.start("sum", "stuck", 1)
    assert "waiting for north, south" in first.process.stderr.readline()
    for job in behind:
        job.process.send_signal(signal.SIGCONT)
    assert [job.value()[0] for job in (first, *behind)] == [3] * 3


@pytest.mark.parametrize("cause", ["revoked", "an hour has passed"])
def test_nobody_goes_back_to_a_round_of_the_old_roster_if(consortium_of, cause):
    group = consortium_of(NAMES)
    north, south, east, west = group.begin()
    early = [site.start("sum", "ahead", 1) for site in (south, west)]
    group.await_joins(south, "ahead", 2)
    for job in early:
        job.process.kill()
    if cause == "revoked":
        approve(south.propose("set", "--min-clients", 3), north, south, east)
        west.do("revoke", "--yes")
    approve(north.propose("remove", "west"), north, south, east)
    for site in (north, south, east) if cause != "revoked" else ():
        site.pending()
        [change] = site.folder.glob("*.changes/*.change")
        stored = json.loads(change.read_text())
        change.write_text(json.dumps(stored | {"at": stored["at"] - 3600}))
    summed([north, south, east], "ahead", "--timeout", 60)


def test_a_name_stays_used_after_its_key_was_rotated_and_deleted(consortium_of):
    group = consortium_of()
    north, south, east = sites = group.begin()
    summed(sites, "once")
    new = north.folder / "new.key"
    approve(north.propose("rotate", "--new-key", new, "--yes"), south, east)
    # Its federation file still has the old key.
    old, north.key = north.key, new
    assert north.pending()["fingerprint"] == group.fingerprint()
    assert "had been rotated" in succeed(
        "federation", "revoke", "--yes", "--federation", north.file, "--key", old
    )
    old.unlink()
    assert "journal" in (refusal := north.start("sum", "once", 2).failure())
    assert "of an earlier key" in refusal


def test_a_history_survives_an_old_key_that_is_deleted_too_early(consortium_of):
    group = consortium_of()
    north, south, east = sites = group.begin()
    new = north.folder / "new.key"
    fingerprint = north.propose("rotate", "--new-key", new, "--yes")
    north.key.unlink()
    north.key = new
    approve(fingerprint, south, east)
    assert "federation join" in north.refusal("pending")
    assert north.join(fingerprint).returncode == 0
    summed(sites, "first")
    succeed("history", *north.credentials, "--verify")


def test_a_newcomer_is_told_of_a_round_that_began_without_it(consortium_of):
    group = consortium_of()
    sites = group.begin()
    first, newcomer = sites[0].start("sum", "old", 1), Site(group, "west")
    group.await_joins(sites[0], "old", 1)
    approve(fingerprint := sites[0].propose("add", newcomer.entry), *sites)
    assert newcomer.join(fingerprint).returncode == 0
    assert "before west was on the roster" in newcomer.start("sum", "old", 1).failure()
    jobs = [first, *(site.start("sum", "old", 1) for site in sites[1:])]
    assert [job.value()[0] for job in jobs] == [3] * 3


def test_a_rotation_warns_first_and_ends_the_old_key(consortium_of):
    group = consortium_of()
    north, south, east = sites = group.begin()
    summed(sites, "before")
    old, new = group.http(north), north.folder / "new.key"
    assert "cannot fetch earlier rounds" in north.refusal("rotate", "--new-key", new)
    assert not new.exists() and not south.pending()["proposals"]

    fingerprint = north.propose("rotate", "--new-key", new, "--yes")
    assert "which its old key has signed" in south.do("pending")
    approve(fingerprint, south, east)
    summed(sites, "with the old path")
    north.key = new
    summed(sites, "with the new path")
    assert "cannot fetch earlier rounds" in north.start("fetch", "before").failure()
    assert "already joined" in north.start("sum", "before", 2).failure()
    assert south.start("fetch", "before").value()[0] == 3
    history = json.loads(succeed("history", *north.credentials, "--json"))
    steps = [row["outcome" if row["action"] == "roster" else "action"] for row in history]
    assert steps[:6] == ["sum", "proposed", "approved", "key_change", "applied", "sum"]
    assert steps.count("key_change") == 1
    for key in (north.entry.read_text().split('"')[3], new.read_text().split()[-2]):
        log = Path(os.environ["VEILSUM_HISTORY_DIR"], group.id, "north")
        succeed("history", log, "--verify", "--public-key", key)
    later = f"/v1/names/{name_id(group.id, 'with the new path')}/declarations"
    for answer in (old.get(later), old.put(f"/v1/rounds/{uuid.uuid4()}", json={})):
        assert_problem(answer, 403, "has been replaced")


def test_a_revoked_key_is_refused_and_replaced_as_a_lost_one(consortium_of):
    group = consortium_of(flags=["--min-clients", 2])
    north, south, east = sites = group.begin()
    stolen, before = group.http(east), group.fingerprint()
    forged = {"public_key": north.pending()["roster"]["clients"]["north"], "signature": "A" * 86}
    assert_problem(stolen.post("/v1/roster/revocations", json=forged), 400, "not signed")
    assert "--yes" in east.refusal("revoke") and stolen.get("/v1/server").status_code == 200
    east.do("revoke", "--yes")
    east.do("revoke", "--yes")
    assert_problem(stolen.get("/v1/server"), 401, "revoked")
    assert "revoked" in east.join(before).stderr
    assert group.fingerprint() == before and north.pending()["revoked"] == ["east"]
    summed([north, south], "without", "--min-clients", 2, "--grace", "0.2s")

    assert "could never take effect" in north.refusal("set", "--min-clients", 3)
    east.make_key("second")
    assert "--lost-key" in north.refusal("add", east.entry)
    fingerprint = north.propose("add", east.entry, "--lost-key")
    assert "LOST KEY" in south.do("pending")
    approve(fingerprint, north, south)
    assert east.join(fingerprint).returncode == 0
    summed(sites, "again")
