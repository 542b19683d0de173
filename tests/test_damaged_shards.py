"""A server whose shard files are deleted or damaged, or whose disk takes no writes."""

import contextlib
import os
import shutil
import sqlite3
import subprocess

import pytest

from support.cluster import BINARY, Cluster, assert_problem, eventually
from support.shard_files import CLIENTS, MARK, Round, is_sqlite, members, symbols
from support.small_disk import SmallDisk


@pytest.fixture(scope="module", params=["log", "sqlite"])
def server(tmp_path_factory, request):
    with Cluster(tmp_path_factory.mktemp("damaged"), servers=1, clients=2) as cluster:
        yield cluster.serve(), members(cluster), request.param


def filled(server):
    made = Round(*server)
    assert made.upload(1) == made.upload(2) == [201, 201] and made.report() == CLIENTS
    return made


def overwrite(file, offset, data):
    with file.open("r+b") as opened:
        opened.seek(offset, os.SEEK_END if offset < 0 else os.SEEK_SET)
        opened.write(data)


def cut_a_byte(file):
    """A log ends in a mark, which it can lose without harm."""
    os.truncate(file, file.stat().st_size - (1 if is_sqlite(file) else 1 + MARK))


def destroy_the_index(file):
    if is_sqlite(file):
        overwrite(file, 2 << 16, b"\xff" * (1 << 16))
    else:
        overwrite(file, MARK, b"\xff" * 16)


#: Damage that a report notices.
DAMAGE = {
    "deleted": lambda file: file.unlink(),
    "emptied": lambda file: os.truncate(file, 0),
    "halved": lambda file: os.truncate(file, file.stat().st_size // 2),
    "a byte short": cut_a_byte,
    "no header": lambda file: overwrite(file, 0, bytes(100)),
    "no index": destroy_the_index,
}


def assert_recovers(cluster, damaged):
    assert damaged.report() == []
    assert_problem(damaged.add(1, 2), 409, "does not hold part 1 from")
    with contextlib.closing(sqlite3.connect(cluster.folder / "server-1.db")) as db:
        assert not db.execute("SELECT * FROM shards WHERE round = ?", [damaged.id]).fetchall()
    lost = [line for line in cluster.log(1) if "shards are lost" in line["message"]]
    assert [line["clients"] for line in lost if line["round"] == damaged.id] == [", ".join(CLIENTS)]
    assert damaged.upload(2) == [201, 201] and damaged.report() == ["client-2"]
    assert damaged.upload(1) == [201, 201] and damaged.report() == CLIENTS
    assert damaged.add(1, 2).content == symbols(3)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_report_notices_damage_and_the_parts_are_taken_again(server, damage):
    damaged = filled(server)
    assert damaged.add(1, 2).content == symbols(3)
    DAMAGE[damage](damaged.file)
    if (damage, server[2]) == ("no index", "log"):
        # An open log's index is in memory, and its parts are still sound.
        assert damaged.report() == CLIENTS and damaged.add(2).content == symbols(2)
        server[0].kill(1)
        server[0].serve()
    assert_recovers(server[0], damaged)


def test_so_does_the_first_report_after_a_restart(server):
    # A log that was cut short meanwhile keeps its whole parts, which the next test shows.
    spared = {"halved", "a byte short"} if server[2] == "log" else set()
    damages = [damage for name, damage in DAMAGE.items() if name not in spared]
    cluster, sound, rounds = server[0], filled(server), [filled(server) for _ in damages]
    cluster.kill(1)
    for damage, damaged in zip(damages, rounds, strict=True):
        damage(damaged.file)
    cluster.serve()
    for damaged in rounds:
        assert_recovers(cluster, damaged)
    assert sound.report() == CLIENTS and sound.add(1, 2).content == symbols(3)


@pytest.mark.parametrize(
    ("damage", "statuses"), [("halved", [201, 201]), ("a byte short", [200, 201])]
)
def test_a_log_that_is_cut_short_while_the_server_is_down_keeps_its_whole_parts(
    lone, damage, statuses
):
    cut = filled((lone.serve(), members(lone)))
    lone.kill(1)
    DAMAGE[damage](cut.file)
    lone.serve()
    assert cut.report() == ["client-1"] and cut.add(1).content == symbols(1)
    assert_problem(cut.add(1, 2), 409, "does not hold part 1 from")
    lost = [line["clients"] for line in lone.log(1) if "shards are lost" in line["message"]]
    assert lost == ["client-2"]
    assert cut.upload(2) == statuses and cut.add(1, 2).content == symbols(3)


@pytest.mark.parametrize("replace", [shutil.copy, shutil.move])
def test_another_rounds_log_in_its_place_is_damage(server, replace):
    damaged, other = filled(server), Round(*server[:2])
    assert other.upload(1, 5) == other.upload(2, 5) == [201, 201]
    replace(other.file, damaged.file)
    assert_recovers(server[0], damaged)


@pytest.mark.parametrize("damage", ["deleted", "halved", "one bit"])
def test_an_aggregate_notices_damage(server, damage):
    damaged = filled(server)
    DAMAGE.get(damage, lambda file: overwrite(file, -100_000, b"\3"))(damaged.file)
    assert_problem(damaged.add(1, 2), 409, "does not hold part 1 from")
    assert not damaged.file.exists()
    assert_recovers(server[0], damaged)


@pytest.mark.parametrize("damage", ["deleted", "emptied", "halved", "a byte short"])
def test_an_upload_into_a_damaged_file_is_stored_in_a_new_one(server, damage):
    damaged = Round(*server)
    assert damaged.upload(1) == [201, 201] and damaged.add(1).content == symbols(1)
    DAMAGE[damage](damaged.file)
    assert damaged.upload(2) == [201, 201] and damaged.report() == ["client-2"]
    assert damaged.upload(1, 5) == [201, 201] and damaged.add(1).content == symbols(5)


def test_an_older_copy_of_the_file_keeps_the_shards_that_it_has(server, tmp_path):
    restored = Round(*server)
    assert restored.upload(1) == [201, 201] and restored.put(2, 0).status_code == 201
    shutil.copy(restored.file, tmp_path / "copy")
    assert restored.put(2, 1).status_code == 201
    shutil.copy(tmp_path / "copy", restored.file)
    assert restored.report() == ["client-1"]
    assert restored.upload(2) == [200, 201] and restored.report() == CLIENTS


def test_a_released_servers_file_is_written_and_checked_too(lone, released_2):
    lone.binary = released_2
    begun = Round(lone.serve(), members(lone))
    assert begun.upload(1) == [201, 201]
    lone.kill(1)
    lone.binary = BINARY
    lone.serve()
    assert begun.upload(2) == [201, 201] and begun.add(1, 2).content == symbols(3)
    assert is_sqlite(begun.file)
    DAMAGE["halved"](begun.file)
    assert_recovers(lone, begun)


def test_a_released_server_makes_no_sum_of_a_log(lone, released_2):
    """It refuses a migrated database, so it meets a log only beside a restored one."""
    lone.binary = released_2
    begun = Round(lone.serve(), members(lone))
    lone.kill(1)
    backup = {file: file.read_bytes() for file in lone.folder.glob("server-1.db*")}
    lone.binary = BINARY
    lone.serve()
    assert begun.upload(1) == [201, 201] and not is_sqlite(begun.file)
    lone.kill(1)
    for file, content in backup.items():
        file.write_bytes(content)
    lone.binary = released_2
    lone.serve()
    assert begun.report() == []
    assert [begun.add(1).status_code, *begun.upload(2)] == [503] * 3


@pytest.mark.parametrize("kind", ["log", "sqlite"])
def test_a_large_round_needs_no_temporary_folder(lone, kind):
    # Everything that SQLite would try is read-only, the working folder included.
    script = f"mount --bind {lone.folder} {lone.folder} && for f in /tmp /var/tmp; do "
    script += 'mount --rbind $f $f && mount -o remount,bind,ro $f || exit; done; cd /tmp; exec "$@"'
    unset = ["env", "-u", "TMPDIR", "-u", "SQLITE_TMPDIR"]
    lone.launch(
        1, prefix=[*unset, "unshare", "--map-root-user", "--mount", "sh", "-c", script, "-"]
    )
    lone.wait_ready(lone.url(1))
    assert filled((lone, members(lone), kind)).add(1, 2).content == symbols(3)


def assert_unready_during(cluster, fault):
    http = cluster.http(None)
    assert http.get("/readyz").status_code == 200
    with fault:
        eventually(lambda: "takes no writes" in http.get("/readyz").text, 20)
        assert http.get("/readyz").status_code == 503
    cluster.wait_ready(cluster.url(1))


def test_readyz_fails_while_another_process_holds_the_write_lock(server):
    @contextlib.contextmanager
    def locked():
        with contextlib.closing(sqlite3.connect(server[0].folder / "server-1.db")) as db:
            db.execute("BEGIN IMMEDIATE")
            yield

    assert_unready_during(server[0], locked())


def test_readyz_fails_while_no_file_can_be_made_in_the_folder(lone):
    disk = SmallDisk(lone)
    disk.serve(BINARY)

    @contextlib.contextmanager
    def read_only():
        # The files that the server has open stay writable.
        folder = disk.folder
        script = f"mount --bind {folder} {folder} && mount -o remount,bind,ro {folder}"
        subprocess.run([*map(str, disk.enter), "sh", "-c", script], check=True)
        yield
        subprocess.run([*map(str, disk.enter), "umount", "--lazy", folder], check=True)

    assert_unready_during(lone, read_only())


def test_readyz_fails_after_a_failed_write_of_a_shard_file_which_is_not_removed(server):
    blocked = Round(*server)
    assert blocked.upload(1) == [201, 201]

    @contextlib.contextmanager
    def unopenable():
        blocked.file.rename(aside := blocked.file.with_name("aside"))
        blocked.file.mkdir()
        assert_problem(blocked.put(2, 0), 503)
        yield
        blocked.file.rmdir()
        aside.rename(blocked.file)
        assert blocked.upload(2) == [201, 201] and blocked.report() == CLIENTS

    assert_unready_during(server[0], unopenable())
