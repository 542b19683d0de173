"""What a server writes and syncs in a shard log, and what is left when that is cut off or fails."""

import contextlib
import itertools
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from support.cluster import ROOT, assert_problem, eventually, free_port
from support.shard_files import CLIENTS, HEADER, MARK, PART, Round, members, symbols

PART_BYTES = 4 * PART


def preload(name, folder):
    source, library = ROOT / f"tests/support/{name}.c", folder / f"{name}.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    return f"LD_PRELOAD={library}"


class WatchedDisk:
    """Runs a server under `watched_disk.c`."""

    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, folder
        self.prefix = ["env", preload("watched_disk", folder), f"WATCHED_DISK={folder}"]
        self.serve()

    def serve(self):
        self.cluster.launch(1, prefix=self.prefix)
        self.cluster.wait_ready(self.cluster.url(1))
        (self.folder / "calls").write_text("")

    def restart(self):
        self.cluster.kill(1)
        self.serve()

    def calls(self, name):
        """The bytes of each call of this kind since the server became ready."""
        calls = map(str.split, (self.folder / "calls").read_text().splitlines())
        return [int(count) for call, count in calls if call == name]

    @contextlib.contextmanager
    def fault(self, *names):
        for name in names:
            (self.folder / name).touch()
        try:
            yield
        finally:
            for name in names:
                (self.folder / name).unlink()


@pytest.fixture
def disk(lone, tmp_path_factory):
    return WatchedDisk(lone, tmp_path_factory.mktemp("watched"))


def test_each_byte_is_written_once_and_a_batch_takes_one_sync(lone, disk):
    made = Round(lone, members(lone), parts=9)
    assert made.upload(1) == [201] * 9
    assert (len(disk.calls("sync")), len(disk.calls("sync-folder"))) == (9, 1)

    with ThreadPoolExecutor(9) as pool:
        with disk.fault("hold"):
            puts = [pool.submit(made.put, 2, 0)]
            eventually(lambda: len(disk.calls("sync")) == 10)
            puts += [pool.submit(made.put, 2, part) for part in range(1, 9)]
            # Nothing tells when a part has joined the queue.
            time.sleep(3)
        assert [put.result().status_code for put in puts] == [201] * 9
    assert made.upload(2) == [200] * 9
    assert (len(disk.calls("sync")), len(disk.calls("sync-folder"))) == (11, 1)
    records = 18 * (HEADER + PART_BYTES)
    assert sum(disk.calls("write")) == records + 2 * 11 * MARK
    assert made.file.stat().st_size == records + 12 * MARK

    disk.restart()
    assert made.report() == CLIENTS and made.add(1, 2, part=8).content == symbols(3)
    assert disk.calls("write") == disk.calls("sync") == []


def test_readers_do_not_wait_for_a_sync_and_see_nothing_before_it(lone, disk):
    made = Round(lone, members(lone))
    assert made.upload(1) == [201, 201] and made.put(2, 0).status_code == 201
    with ThreadPoolExecutor(2) as pool:
        with disk.fault("hold"):
            first = pool.submit(made.put, 2, 1)
            eventually(lambda: len(disk.calls("sync")) == 4)
            again = pool.submit(made.put, 2, 1)
            assert made.report() == ["client-1"] and made.add(1, 2, part=0).content == symbols(3)
            assert_problem(made.add(1, 2), 409, "does not hold part 1 from")
            time.sleep(0.5)
            assert not first.done() and not again.done()
        assert [first.result().status_code, again.result().status_code] == [201, 200]
    assert made.report() == CLIENTS and made.add(1, 2).content == symbols(3)


def test_a_part_whose_sync_a_kill_cut_off_is_written_and_synced_before_it_counts(lone, disk):
    made = Round(lone, members(lone))
    assert made.put(1, 0).status_code == 201
    with ThreadPoolExecutor(1) as pool, disk.fault("hold"):
        put = pool.submit(made.put, 1, 1)
        eventually(lambda: len(disk.calls("sync")) == 2)
        lone.kill(1)
        assert isinstance(put.exception(), httpx.TransportError)
    disk.serve()
    with disk.fault("fail-sync"):
        assert_problem(made.put(1, 1), 503)
        assert_problem(made.add(1), 503)
    disk.restart()
    assert made.put(1, 1).status_code == 200
    assert disk.calls("write").count(PART_BYTES) == len(disk.calls("sync")) == 1
    assert made.report() == ["client-1"] and made.add(1).content == symbols(1)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("faults", "status"), [(["fail-sync"], 503), (["full"], 507), (["full", "fail-truncate"], 507)]
)
def test_a_failed_batch_leaves_nothing_and_loses_nothing(lone, disk, faults, status, restarts):
    made = Round(lone, members(lone))
    with disk.fault(*faults):
        assert_problem(made.put(1, 0, 9), status)
    assert made.upload(1) == [201, 201]
    with disk.fault(*faults):
        assert_problem(made.put(2, 1, 9), status)
    if restarts:
        disk.restart()
    assert made.report() == ["client-1"]
    assert_problem(made.add(2), 409, "does not hold part 1 from")
    assert made.upload(2) == [201, 201]
    disk.restart()
    assert made.report() == CLIENTS
    assert made.add(1, 2, part=0).content == made.add(1, 2).content == symbols(3)
    assert made.file.stat().st_size == 4 * (HEADER + PART_BYTES) + 5 * MARK


def test_a_part_whose_sync_failed_and_that_cannot_be_cut_off_is_written_again(lone, disk):
    made = Round(lone, members(lone))
    with disk.fault("fail-sync", "fail-truncate"):
        assert_problem(made.put(1, 1), 503)
    assert made.put(1, 1).status_code == 200
    assert disk.calls("write").count(PART_BYTES) == len(disk.calls("sync")) == 2


def test_a_kill_at_any_write_loses_no_acknowledged_part(lone, tmp_path):
    library, http = preload("kill_at_write", tmp_path), members(lone)
    parts, progress = [(client, part) for client in (1, 2) for part in (0, 1)], set()
    lone.serve()
    for write in itertools.count(1):
        made, acknowledged = Round(lone, http), 0
        lone.kill(1)
        # With the database's own log empty, each start makes the same writes.
        with contextlib.closing(sqlite3.connect(lone.folder / "server-1.db")) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        server = lone.launch(1, prefix=["env", library, f"KILL_AT_WRITE={write}"])
        eventually(lambda s=server, m=made: s.poll() is not None or m.report() == [])
        with contextlib.suppress(httpx.TransportError):
            for client, part in parts:
                assert made.put(client, part).status_code == 201
                acknowledged += 1
        lone.kill(1)
        lone.serve()
        assert made.report()[: acknowledged // 2] == CLIENTS[: acknowledged // 2]
        statuses = made.upload(1) + made.upload(2)
        assert statuses[:acknowledged] == [200] * acknowledged and set(statuses) <= {200, 201}
        assert made.report() == CLIENTS
        assert made.add(1, 2, part=0).content == made.add(1, 2).content == symbols(3)
        progress.add((acknowledged, statuses.count(200)))
        if acknowledged == len(parts):
            break
    # Each part was cut off both before it was whole and after.
    assert progress >= {(count, count + more) for count in range(4) for more in (0, 1)}
    assert not [line for line in lone.log(1) if line["level"].lower() == "error"]


def test_a_second_server_on_the_database_waits_for_the_first_to_close_the_log(lone):
    made, address = Round(lone.serve(), members(lone)), f"127.0.0.1:{free_port()}"
    assert made.upload(1) == [201, 201]
    first = lone.processes[1]
    lone.launch(1, "--listen", address)
    lone.wait_ready(f"http://{address}")
    made.http = {client: lone.http(client, url=f"http://{address}") for client in (1, 2)}
    assert_problem(made.put(2, 0), 503)
    first.kill()
    first.wait()
    assert made.upload(2) == [201, 201] and made.add(1, 2).content == symbols(3)
