"""A server on a PostgreSQL that hangs, fails over, wants TLS or stands behind PgBouncer."""

import contextlib
import os
import socket
import subprocess

import numpy as np
import pytest

from support import certificates
from support.cluster import ROOT, assert_problem, eventually, free_port, new_round, run
from support.database import OWNER, Database, ask, psql


@pytest.fixture
def database_of():
    with contextlib.ExitStack() as stack:
        yield lambda primary=None: stack.enter_context(Database(primary))


def test_a_database_that_hangs_fails_writes_and_readiness_until_it_is_back(lone, database_of):
    database = database_of().start()
    http = lone.serve("--database", database.url).http(1)
    path = new_round(http)
    with database.frozen():
        assert_problem(http.put(f"{path}/shards/client-1/0", json=[1, 2]), 503, "database")
        assert_problem(http.get("/readyz"), 503, "database")
        assert http.get("/healthz").status_code == 200
    lone.wait_ready(lone.url(1))
    assert http.put(f"{path}/shards/client-1/0", json=[1, 2]).is_success


def pair(database_of):
    primary = database_of().start()
    standby = database_of(primary).start()
    primary.set("synchronous_standby_names", "*")
    eventually(lambda: ask(primary.url, "SELECT sync_state FROM pg_stat_replication") == "sync")
    return primary, standby


def test_a_round_outlives_a_failover_that_closes_no_connection(lone, database_of):
    primary, standby = pair(database_of)
    # The standby comes first, and must be passed over while it is one.
    hosts = f"{standby.address},{primary.address}"
    lone.serve("--database", f"postgres://veilsum@{hosts}/postgres?connect_timeout=2")
    jobs = [lone.start(1, "sum", "r", np.arange(3))]
    lone.declared("r")
    with primary.frozen():
        jobs.append(lone.start(2, "sum", "r", np.arange(3)))
        standby.run("pg_ctl", "promote")
        assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2
        lone.wait_ready(lone.url(1))


def test_an_old_primary_that_cannot_commit_is_left_for_the_new_one(lone, database_of):
    primary, standby = pair(database_of)
    lone.serve("--database", f"postgres://veilsum@{primary.address},{standby.address}/postgres")
    standby.run("pg_ctl", "promote")
    lone.complete_round("r")
    assert ask(primary.url, "SELECT count(*) FROM rounds") == "0"


def test_a_database_whose_disk_is_full_is_not_ready(lone, postgres):
    http = lone.serve("--database", postgres).http(1)
    refuse = "$$BEGIN RAISE disk_full; END$$"
    ask(postgres, f"CREATE FUNCTION refuse() RETURNS trigger AS {refuse} LANGUAGE plpgsql")
    ask(postgres, "CREATE TRIGGER refuse BEFORE INSERT ON parts EXECUTE FUNCTION refuse()")
    assert_problem(http.put(f"{new_round(http)}/shards/client-1/0", json=[1, 2]), 507)
    assert_problem(http.get("/readyz"), 503, "full")


@pytest.mark.parametrize(
    ("name", "broken", "sound"),
    [("default_transaction_read_only", "on", "off"), ("synchronous_standby_names", "gone", "")],
)
def test_a_database_that_only_reads_is_not_ready(lone, database_of, name, broken, sound):
    database = database_of().start()
    http = lone.serve("--database", database.url).http(1)
    database.set(name, broken)
    eventually(lambda: http.get("/readyz").status_code == 503)
    assert ask(database.url, "SELECT server FROM owner") == "server-1"
    assert "database" in run("check", "--federation", lone.file).stdout
    database.set(name, sound)
    lone.wait_ready(lone.url(1))
    new_round(http)


def test_a_starting_server_says_that_the_database_is_silent(lone):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        port = silent.getsockname()[1]
        url = f"postgres://veilsum@127.0.0.1:{port}/x?connect_timeout=1"
        done = run("serve", "--federation", lone.file, "--name", "server-1", "--database", url)
    assert done.returncode == 1 and f"127.0.0.1 port {port} gave no answer" in done.stderr


def test_the_manuals_role_is_enough_and_one_with_no_rights_is_told_so(lone, database_of):
    database = database_of().start()
    script = (ROOT / "docs/reference/postgresql.md").read_text().split("```sql")[1].split("```")[0]
    for statement in script.replace("veilsum", "owning").strip().splitlines():
        ask(database.url, statement)
    ask(database.url, "REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    serve = ["serve", "--federation", lone.file, "--name", "server-1", "--database"]
    url = f"postgres://owning@{database.address}"
    assert "the database's owner" in run(*serve, f"{url}/postgres").stderr
    assert 'database "absent" does not exist. ' in run(*serve, f"{url}/absent").stderr
    lone.serve("--database", f"{url}/owning").complete_round("r")


def connects(cluster, url, environment):
    command = [cluster.binary, "serve", "--federation", cluster.file, "--name", "server-1"]
    server = cluster.spawn(*command, "--database", url, stderr=subprocess.PIPE, env=environment)
    is_listening = any('"listening"' in line for line in server.stderr)
    server.kill()
    server.wait()
    return is_listening


def test_tls_parameters_let_through_what_psql_does(lone, database_of):
    database = database_of()
    ca, cert, key = certificates.issue(lone.folder / "right")
    other_ca, _, _ = certificates.issue(lone.folder / "wrong")
    database.put("server.crt", cert.read_bytes())
    database.put("server.key", key.read_bytes())
    database.put("pg_hba.conf", b"hostssl all all 127.0.0.1/32 trust")
    database.start("ssl=on")
    (home := lone.folder / "home/.postgresql").mkdir(parents=True)
    (home / "root.crt").write_bytes(other_ca.read_bytes())

    for host, query, variables, passes in [
        ("127.0.0.1", "", {}, True),
        ("127.0.0.1", "sslmode=disable", {}, False),
        ("127.0.0.1", "sslmode=allow", {}, True),
        ("127.0.0.1", "sslmode=require", {}, True),
        ("localhost", f"sslmode=require&sslrootcert={ca}", {}, True),
        ("127.0.0.1", f"sslmode=require&sslrootcert={other_ca}", {}, False),
        ("127.0.0.1", "sslmode=require", {"PGSSLROOTCERT": other_ca}, False),
        ("127.0.0.1", "sslmode=require", {"HOME": home.parent}, False),
        ("127.0.0.1", f"sslmode=verify-ca&sslrootcert={other_ca}", {"SSL_CERT_FILE": ca}, False),
        ("127.0.0.1", f"sslmode=verify-full&sslrootcert={ca}", {}, True),
        ("localhost", f"sslmode=verify-full&sslrootcert={ca}", {}, False),
        ("127.0.0.1", f"sslrootcert={other_ca}", {"PGSSLMODE": "verify-full"}, False),
        ("127.0.0.1", "sslmod=require", {}, False),
    ]:
        url = f"postgres://veilsum@{host}:{database.port}/postgres?{query}".rstrip("?")
        environment = os.environ | {"HOME": lone.folder} | variables
        verdicts = psql(url, "", env=environment).returncode == 0, connects(lone, url, environment)
        assert verdicts == (passes, passes), (url, variables)


def test_a_refused_parameter_is_named_and_no_secret_is_logged(lone, postgres, monkeypatch):
    monkeypatch.setenv("VEILSUM_LOG", "trace")
    for name in ("sslpassword", "pasword"):
        serve = ["serve", "--federation", lone.file, "--name", "server-1", "--database"]
        done = run(*serve, f"{postgres}?{name}=hunter2")
        assert done.returncode == 1 and name in done.stderr and "hunter2" not in done.stderr


def test_a_faulty_password_file_or_key_is_not_quoted(lone, postgres, monkeypatch):
    monkeypatch.setenv("VEILSUM_LOG", "trace")
    (passwords := lone.folder / "pgpass").write_text("hunter2\n*:*:*:hunter2\n")
    passwords.chmod(0o600)
    monkeypatch.setenv("PGPASSFILE", str(passwords))
    lone.serve("--database", postgres)
    assert "hunter2" not in str(lone.log(1))

    _, cert, key = certificates.issue(lone.folder / "tls")
    monkeypatch.setenv("PGSSLKEY", key.read_text().replace("\n", " "))
    serve = ["serve", "--federation", lone.file, "--name", "server-1", "--database"]
    assert "sslkey (from PGSSLKEY) must name" in run(*serve, f"{postgres}?sslcert={cert}").stderr


def test_a_renewed_root_certificate_is_read_without_a_restart(lone, database_of):
    database, root = database_of(), lone.folder / "root.pem"

    def renew(name):
        ca, cert, key = certificates.issue(lone.folder / name)
        database.put("server.crt", cert.read_bytes())
        database.put("server.key", key.read_bytes())
        root.write_text(ca.read_text(), "utf-16", newline="\r\n")

    renew("old")
    database.start("ssl=on")
    lone.serve("--database", f"{database.url}?sslmode=verify-full&sslrootcert={root}")
    renew("new")
    database.run("pg_ctl", "stop")
    database.start("ssl=on")
    lone.complete_round("r")


def test_a_round_through_pgbouncer(lone, database_of):
    database, port = database_of().start(), free_port()
    settings = f"""[databases]
* = host=127.0.0.1 port={database.port} user=veilsum
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = session
"""
    lone.spawn("/usr/sbin/pgbouncer", database.put("pgbouncer.ini", settings.encode()), **OWNER)
    url = f"postgres://veilsum@127.0.0.1:{port}/postgres"
    eventually(lambda: psql(url, "SELECT 1").returncode == 0)
    lone.serve("--database", url).complete_round("r")


def test_the_space_of_removed_rounds_is_used_again_without_autovacuum(lone, database_of):
    database, cap, length = database_of().start("autovacuum=off"), 8 << 20, 200_000
    lone.serve("--database", database.url, "--storage-cap", cap)
    jobs = [job for number in range(10) for job in lone.complete_round(f"r{number}", length)]
    sent = sum(job.result["traffic"]["sent"] for job in jobs)
    assert int(ask(database.url, "SELECT pg_total_relation_size('parts')")) < 2 * cap < sent / 1.5
