"""Databases that the released servers write during each test, migrated by this build."""

import contextlib
import itertools
import os
import shutil
import signal
import sqlite3
import subprocess
import uuid

import numpy as np
import pytest

from support.assassin import Assassin
from support.cluster import (
    BINARY,
    FORMAT_1,
    ROOT,
    assert_problem,
    eventually,
    free_port,
    new_round,
    run,
)
from support.database import ask
from support.page_member import id_of
from support.small_disk import SmallDisk
from support.stored_rounds import StoredRounds

VERSION = "SELECT max(version) FROM _sqlx_migrations"


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres")
    return f"sqlite://{tmp_path}/server.db"


def sql(database, statement):
    if database.startswith("postgres"):
        return ask(database, statement)
    path = database.removeprefix("sqlite://")
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        return "\n".join("|".join(map(str, row)) for row in db.execute(statement))


def restart(cluster, binary, database, *flags):
    if cluster.processes:
        cluster.kill(1)
    cluster.binary = binary
    return cluster.serve("--database", database, *flags, only=[1])


def serve_command(cluster, database):
    return ["serve", "--federation", cluster.file, "--name", "server-1", "--database", database]


def refusal(cluster, binary, database):
    done = run(*serve_command(cluster, database), binary=binary)
    assert done.returncode == 1, done.stderr
    return done.stderr


def test_every_answer_is_the_same_afterwards_and_the_rules_go_on(lone, released_2, database):
    rounds = StoredRounds(restart(lone, released_2, database))
    (gone, _), (main, ranges) = rounds.create("gone"), rounds.write_everything("kept")
    (finished, _), (settling, _) = rounds.create("finished"), rounds.create("settling")
    rounds.declare(0, gone, 1)
    rounds.upload(1, settling)
    for each in (finished, settling):
        rounds.post(0, each, "done")
    sql(database, f"UPDATE rounds SET created_at = 0 WHERE id = '{gone}'")
    restart(lone, released_2, database)
    http = rounds.http[0]
    eventually(lambda: http.get(f"/v1/rounds/{gone}").status_code == 410)
    before = rounds.read_everything()
    times = sql(database, "SELECT id, finished_at FROM rounds WHERE finished_at > 0").split()

    restart(lone, BINARY, database)
    assert rounds.read_everything() == before
    for column, each in [("finished_at", finished), ("settles_at", settling)]:
        row = sql(database, f"SELECT round, {column} FROM rounds WHERE {column} > 0")
        assert row in times and row.startswith(str(each))
    assert sql(database, "SELECT count(*) FROM records WHERE kind = 'declared'") == "0"

    assert not rounds.prepare(0, ranges, "joined", 4)["granted"]
    assert rounds.prepare(0, ranges, "joined", 5)["granted"]
    rounds.declare(1, main, 2**31 + 255)
    rounds.declare(0, main, 2)
    feed = http.get(f"/v1/names/{rounds.names['kept']}/declarations?after=3").json()
    assert (feed["next"], [each["sender"] for each in feed["notices"]]) == (4, ["client-1"])

    sql(database, "UPDATE rounds SET created_at = 0 WHERE creator IS NOT NULL")
    restart(lone, BINARY, database)
    eventually(lambda: sql(database, "SELECT count(*) FROM tombstones WHERE purged = 1") == "14")
    assert {status for status, _ in rounds.read_everything().values()} == {410}


def test_a_half_done_round_is_finished_afterwards_and_the_release_refuses_to_start(
    cluster_of, released_2, database
):
    cluster = restart(cluster_of(clients=3, servers=1), released_2, database)
    # It has a range round and ballots, and SQLite gives its shards a file.
    data, flags = np.arange(200_000, dtype="f4") % 64, ("--min-clients", 2, "--grace", 60)

    def start(client, **options):
        return cluster.start(client, "sum", "r", data * client, *flags, **options)

    assassin, jobs = Assassin(cluster), [start(2), start(3)]
    main = cluster.declared("r", 2).rpartition("/")[2]
    assassin.kill(lambda: start(1, file=assassin.view).process, "/shards/", main)
    assert sql(database, "SELECT count(*) FROM acceptors") != "0"
    assert all(job.process.poll() is None for job in jobs)

    restart(cluster, BINARY, database)
    assert all(np.array_equal(job.value(), 6 * data) for job in [start(1), *jobs])
    cluster.kill(1)
    assert "If a newer veilsum wrote it, run that" in refusal(cluster, released_2, database)


def test_only_a_round_with_a_damaged_ballot_and_what_has_lost_its_round_are_removed(
    lone, released_2, database
):
    rounds = StoredRounds(restart(lone, released_2, database))
    (kept, _), (damaged, damaged_ranges) = map(rounds.write_everything, ["kept", "damaged"])
    lost, lost_ranges = rounds.create("lost")
    before = rounds.read_everything()
    sql(database, f"UPDATE acceptors SET state = '{{' WHERE round = '{damaged_ranges}'")
    # The first release, if it is run after the second, removes a round and nothing else.
    sql(database, f"DELETE FROM rounds WHERE id = '{lost}'")
    sql(database, f"INSERT INTO tombstones (id) VALUES ('{lost}')")

    restart(lone, BINARY, database)
    name = rounds.names["lost"]
    removed = [damaged, damaged_ranges, lost, lost_ranges, name, uuid.uuid5(name, "declarations")]
    after = rounds.read_everything()
    for path, answer in after.items():
        if any(str(each) in path for each in removed):
            assert answer[0] == 410, path
        elif str(rounds.names["damaged"]) not in path:
            assert answer == before[path], path
    assert after[f"/v1/rounds/{kept}"][0] == 200
    assert [line["round"] for line in lone.log(1) if "damaged" in line["message"]] == [str(damaged)]


def test_another_servers_database_is_not_migrated(lone, cluster_of, released_2, database):
    restart(lone, released_2, database)
    assert "belongs to server-1" in refusal(cluster_of(servers=1), BINARY, database)
    assert sql(database, VERSION) == "1"


@pytest.mark.parametrize("release", ["released", "released_2"])
def test_a_released_server_that_is_left_running_fails_and_changes_nothing(
    cluster_of, database, request, release
):
    binary = request.getfixturevalue(release)
    cluster = restart(cluster_of(flags=FORMAT_1), binary, database)
    old = cluster.http(1)
    path = new_round(old)
    spec, prepare = old.get(path).json(), f"{path}/decisions/joined/prepare"
    # A short retention makes it sweep often, and the round must outlive those sweeps.
    sql(database, "UPDATE rounds SET created_at = created_at + 3600")
    restart(cluster, binary, database, "--retention", "1s")
    assert old.post(prepare, json={"counter": 5}).json()["granted"]

    address = f"127.0.0.1:{free_port()}"
    flags = ["--listen", address, "--retention", "90years"]
    cluster.spawn(BINARY, *serve_command(cluster, database), *flags)
    cluster.wait_ready(f"http://{address}")
    for answer in [
        old.post(prepare, json={"counter": 9}),
        old.put(f"{path}/shards/client-1/0", json=[1, 2]),
        old.put(f"/v1/rounds/{uuid.uuid4()}", json=spec),
        old.get(f"{path}/report"),
        old.get("/readyz"),
    ]:
        assert_problem(answer, 503, "database")

    def failed_sweeps():
        return sum("cannot expire" in line["message"] for line in cluster.log(1))

    sql(database, "UPDATE rounds SET created_at = created_at - 7200")
    earlier = failed_sweeps()
    eventually(lambda: failed_sweeps() >= earlier + 2)
    vote = cluster.http(1, url=f"http://{address}").post(prepare, json={"counter": 5}).json()
    assert not vote["granted"] and vote["state"]["promised"]["counter"] == 5
    assert sql(database, "SELECT (SELECT count(*) FROM rounds), count(*) FROM parts") == "1|0"
    cluster.kill(1)
    assert "If a newer veilsum wrote it, run that" in refusal(cluster, binary, database)


def test_on_postgresql_it_goes_on_after_a_kill_and_a_full_disk(lone, released_2, postgres):
    rounds = StoredRounds(restart(lone, released_2, postgres))
    rounds.write_everything("first")
    # That is more than one transaction moves.
    for _ in range(130):
        new_round(rounds.http[0])
    rounds.write_everything("last")
    before = rounds.read_everything()
    lone.kill(1)
    # Rounds move in the order of their rows, and PostgreSQL puts a row wherever there is room.
    ids = [f"'{round_}'" for round_ in rounds.specs]
    first, last = (f"(id IN ({', '.join(part)}))::int" for part in (ids[:4], ids[4:]))
    ask(postgres, f"CREATE INDEX age ON rounds (({last} - {first}))")
    ask(postgres, "CLUSTER rounds USING age; DROP INDEX age")

    def when_the_last_name_moves(action):
        body = f"$$BEGIN {action}; RETURN OLD; END$$ LANGUAGE plpgsql"
        ask(postgres, f"CREATE OR REPLACE FUNCTION trap() RETURNS trigger AS {body}")

    when_the_last_name_moves("WHILE NOT EXISTS (TABLE go) LOOP PERFORM pg_sleep(0.02); END LOOP")
    register = uuid.uuid5(rounds.names["last"], "declarations")
    trigger = f"BEFORE DELETE ON records FOR EACH ROW WHEN (OLD.round = '{register}')"
    ask(postgres, f"CREATE TABLE go (); CREATE TRIGGER trap {trigger} EXECUTE FUNCTION trap()")
    lone.binary = BINARY
    lone.launch(1, "--database", postgres)
    waiting = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    eventually(
        lambda: ask(postgres, f"SELECT EXISTS ({waiting} AND datname = current_catalog)") == "t"
    )
    lone.kill(1)
    ask(postgres, "INSERT INTO go DEFAULT VALUES")
    assert ask(postgres, f"SELECT ({VERSION}), count(*) FROM names") == "2|1"
    assert "a newer veilsum" in refusal(lone, released_2, postgres)

    when_the_last_name_moves("RAISE disk_full")
    assert "disk is full. Free some space" in refusal(lone, BINARY, postgres)
    ask(postgres, "DROP TRIGGER trap ON records")

    address = f"127.0.0.1:{free_port()}"
    lone.spawn(BINARY, *serve_command(lone, postgres), "--listen", address)
    lone.serve("--database", postgres).wait_ready(f"http://{address}")
    assert rounds.read_everything() == before
    assert ask(postgres, "SELECT count(*) FROM rounds") == "138"
    columns = "SELECT attname FROM pg_attribute JOIN pg_stat_user_tables ON relid = attrelid"
    columns += " WHERE attnum > 0 AND relname <> '_sqlx_migrations'"
    assert ask(postgres, f"{columns} AND col_description(relid, attnum) IS NULL") == ""


def test_on_sqlite_it_goes_on_after_kills_throughout(lone, released_2, tmp_path):
    library = tmp_path / "kill_at_write.so"
    source = ROOT / "tests/support/kill_at_write.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    # With so little room, each round is moved in a transaction of its own.
    disk = SmallDisk(lone, 6)
    disk.serve(released_2)
    rounds = StoredRounds(lone)
    for name in ("first", "second"):
        rounds.write_everything(name)
    before = rounds.read_everything()
    lone.kill(1)
    disk.ask("PRAGMA wal_checkpoint(TRUNCATE)")
    original = (disk.outside / "server.db").read_bytes()

    def start(**options):
        """Runs a server until it listens or dies. Returns whether it listened."""
        command = [*disk.enter, BINARY, *serve_command(lone, f"sqlite://{disk.folder}/server.db")]
        server = lone.spawn(*command, stderr=subprocess.PIPE, **options)
        is_listening = any('"listening"' in line for line in server.stderr)
        server.kill()
        assert server.wait() == -signal.SIGKILL
        return is_listening

    def contents():
        """Every table's rows. They are read from a copy, which leaves recovery to the server."""
        shutil.copytree(disk.outside, copy := tmp_path / uuid.uuid4().hex)
        with contextlib.closing(sqlite3.connect(copy / "server.db")) as db:
            tables = db.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").fetchall()
            rows = {table: set(db.execute(f"SELECT * FROM {table}")) for (table,) in tables}
        return rows | {"_sqlx_migrations": len(rows["_sqlx_migrations"])}

    assert start()
    migrated, progress = contents(), set()
    for write in itertools.count(1, 5):
        for file in disk.outside.glob("server.db*"):
            file.unlink()
        (disk.outside / "server.db").write_bytes(original)
        if start(env=os.environ | {"LD_PRELOAD": str(library), "KILL_AT_WRITE": str(write)}):
            break
        left = contents()
        progress.add((left["_sqlx_migrations"], len(left.get("rounds_v1", ()))))
        assert start() and contents() == migrated, write
    # There are ten rows to move: each name's own, and two rounds with their range rounds.
    assert progress >= {(1, 0), (2, 10), (2, 7), (2, 5), (2, 2), (2, 0)}
    disk.serve(BINARY)
    assert rounds.read_everything() == before


@pytest.mark.parametrize("has_large_pages", [False, True])
def test_it_runs_on_a_disk_that_the_release_has_filled_and_does_not_begin_on_a_fuller_one(
    cluster_of, released, released_2, has_large_pages
):
    disk = SmallDisk(cluster := cluster_of(flags=FORMAT_1), 16)
    if has_large_pages:
        disk.serve(released)
    disk.serve(released_2)
    rounds = StoredRounds(cluster)
    rounds.write_everything("first")
    # These specs alone are three times the space that will be left.
    for number in range(60):
        http, padding = rounds.http[0], "x" * 100_000
        spec = rounds.specs[next(iter(rounds.specs))] | {"details": {"n": number, "x": padding}}
        http.put(f"/v1/rounds/{id_of(spec)}", json=spec).raise_for_status()
    rounds.write_everything("last")
    before = rounds.read_everything()
    path = new_round(http, shard_length=100 << 16, part_length=1 << 16)
    octets = {"content": bytes(1 << 18), "headers": {"Content-Type": "application/octet-stream"}}
    answers = (http.put(f"{path}/shards/client-1/{part}", **octets) for part in range(100))
    assert_problem(next(answer for answer in answers if not answer.is_success), 507)
    cluster.kill(1)

    disk.ask("PRAGMA wal_checkpoint(TRUNCATE)")
    disk.fill_up(leaving=100_000)
    command = [*disk.enter, BINARY, *serve_command(cluster, f"sqlite://{disk.folder}/server.db")]
    done = run(*command[1:], binary=command[0])
    assert done.returncode == 1 and "of free disk" in done.stderr and disk.ask(VERSION) == "1"

    (disk.outside / "ballast").unlink()
    disk.serve(BINARY)
    assert rounds.read_everything() == before
    query = {"part": 0, "terms": [{"clients": ["client-1"], "weight": 1}]}
    assert http.post(f"{path}/aggregates", json=query).content == octets["content"]
    assert disk.ask("SELECT count(*) FROM rounds") == "129"
