"""What an operator relies on: replicas, signals, logs, metrics and `veilsum check`."""

import json
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from support.cluster import (
    ROOT,
    assert_problem,
    eventually,
    free_port,
    new_round,
    run,
    succeed,
)
from support.proxy import Message, Proxy


def test_a_long_poll_wakes_across_replicas(cluster_of, postgres):
    cluster = cluster_of(clients=2).serve(only=[2, 3, 4, 5])
    cluster.serve("--database", postgres, only=[1])
    cluster.launch(1, "--database", postgres, "--listen", address := f"127.0.0.1:{free_port()}")
    cluster.wait_ready(f"http://{address}")
    jobs = [cluster.start(1, "sum", "r", np.arange(3))]
    other, path = cluster.http(1, url=f"http://{address}"), f"{cluster.declared('r')}/notices"
    after = eventually(lambda: other.get(path).json().get("next"))
    with ThreadPoolExecutor() as pool:
        # A poll that runs out answers empty, so any notice shows that it was woken.
        poll = pool.submit(other.get, path, params={"after": after, "wait": 30})
        jobs.append(cluster.start(2, "sum", "r", np.arange(3)))
        assert poll.result().json()["notices"][0]["sender"] == "client-2"
    assert [job.value().tolist() for job in jobs] == [[0, 2, 4]] * 2


def test_readiness_follows_the_database(cluster_of, postgres):
    cluster = cluster_of().serve("--database", postgres, only=[1])
    (server, database), http = postgres.rsplit("/", 1), cluster.http(1)

    def admin(sql):
        subprocess.run(["psql", f"{server}/postgres", "-qc", sql], check=True, capture_output=True)

    admin(f"ALTER DATABASE {database} ALLOW_CONNECTIONS false")
    admin(
        f"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = '{database}'"
    )
    assert_problem(http.get("/readyz"), 503, "database")
    assert http.get("/healthz").status_code == 200
    admin(f"ALTER DATABASE {database} ALLOW_CONNECTIONS true")
    cluster.wait_ready(cluster.url(1))
    new_round(http)


def test_a_database_refuses_another_server_and_hides_its_password(cluster):
    serve = ["serve", "--federation", cluster.file, "--name", "server-2", "--database"]
    assert "belongs to server-1" in run(*serve, f"sqlite://{cluster.folder}/server-1.db").stderr
    refused = run(*serve, f"postgres://user:hunter2@127.0.0.1:{free_port()}/x")
    assert "cannot open the database" in refused.stderr and "hunter2" not in refused.stderr


def test_sigterm_drains(cluster_of):
    cluster = cluster_of().serve("--drain", 3, only=[1])
    http = cluster.http(1)
    path = new_round(http)
    with ThreadPoolExecutor() as pool:
        poll = pool.submit(http.get, f"{path}/notices?wait=30")
        cluster.processes[1].terminate()
        eventually(lambda: http.get("/readyz").status_code == 503)
        assert http.put(f"{path}/shards/client-1/0", json=[1, 2]).status_code == 201
        assert poll.result().json() == {"next": 0, "notices": []}
    assert cluster.processes[1].wait(60) == 0


def test_the_roster_reloads_without_a_restart(cluster_of):
    cluster = cluster_of().serve(only=[1])
    leaver, original = cluster.http(3), cluster.file.read_text()
    assert leaver.get("/v1/server").json()["server"] == "server-1"
    entry = succeed("keygen", "--out", cluster.key(4))
    cluster.file.write_text(original[: original.rindex("[[clients]]")] + entry)
    newcomer = cluster.http(4)
    eventually(lambda: newcomer.get("/v1/server").is_success)
    assert_problem(leaver.get("/v1/server"), 401, "roster")

    for count, text in enumerate(
        ["not toml", original.replace("stragglers = 1", "stragglers = 0")], 1
    ):
        cluster.file.write_text(text)
        cluster.processes[1].send_signal(signal.SIGHUP)
        eventually(
            lambda n=count: (
                sum(e["message"] == "keeping the old roster" for e in cluster.log(1)) >= n
            )
        )
        assert newcomer.get("/v1/server").is_success


def test_a_removed_clients_stored_notice_can_still_be_passed_on(cluster_of):
    cluster = cluster_of(servers=1).serve()
    for job in [cluster.start(client, "sum", "r", np.arange(3)) for client in (1, 2, 3)]:
        job.summary()
    member, leaver, old_file = cluster.http(1), cluster.http(3), cluster.view()
    text = cluster.file.read_text()
    cluster.file.write_text(text[: text.rindex("[[clients]]")])
    eventually(lambda: leaver.get("/v1/server").status_code == 401)

    path = cluster.declared("r")
    notices = member.get(f"{path}/notices").json()["notices"]
    notice = next(notice for notice in notices if notice["sender"] == "client-3")
    assert member.post(f"{path}/records", json={"records": [notice]}).status_code == 200
    assert cluster.start(1, "fetch", "r", file=old_file).value().tolist() == [0, 3, 6]


def test_logs_and_metrics(cluster_of, monkeypatch):
    monkeypatch.setenv("VEILSUM_LOG", "veilsum=debug")
    cluster = cluster_of().serve(
        "--metrics-listen", address := f"127.0.0.1:{free_port()}", only=[1]
    )
    http = cluster.http(1)
    path = new_round(http)
    http.put(f"{path}/shards/client-1/0", json=[1234567891, 2])
    for _ in range(5):
        http.post(
            f"{path}/aggregates",
            json={"part": 0, "terms": [{"clients": ["client-1"], "weight": 1}]},
        )
    refused = http.put(
        f"{path}/shards/client-1/0", json="1234567891", headers={"X-Request-Id": "from-nginx"}
    )
    assert refused.headers["x-request-id"] == "from-nginx"
    assert len(http.get("/healthz", headers={"X-Request-Id": 'a" b'}).headers["x-request-id"]) == 32

    entry = next(e for e in cluster.log(1) if e.get("span", {}).get("request_id") == "from-nginx")
    assert (entry["status"], entry["span"]["client"]) == (400, "client-1")
    log = json.dumps(cluster.log(1))
    assert "1234567891" not in log and http.headers["Authorization"][-40:] not in log

    metrics = cluster.http(None, url=f"http://{address}").get("/metrics").text
    assert (
        "veilsum_sums_requested_total 5\n" in metrics
        and "veilsum_sums_computed_total 1\n" in metrics
    )
    assert 'veilsum_requests_total{route="/v1/rounds/{round}/aggregates",status="200"} 5' in metrics
    reference = (ROOT / "docs/reference/metrics.md").read_text()
    assert all(f"`{name}" in reference for name in re.findall(r"# TYPE (\w+)", metrics))
    assert http.get("/metrics").status_code == 404


def test_check_says_what_is_wrong(cluster):
    assert succeed("check", *cluster.credentials(1)).count("accepts client-1") == 6

    async def run_fast(request, forward):
        answer = await forward(request)
        return Message(
            answer.head, re.sub(rb"\d{10}", b"%d" % (time.time() + 1000), answer.body, count=1)
        )

    with Proxy(cluster.ports[2], run_fast) as url:
        view = cluster.view(
            dead=[1], via={2: url, 3: cluster.url(4).replace("127.0.0.1", "localhost")}
        )
        done = run("check", *cluster.credentials(1, view))
    assert done.returncode == 1 and "3 of 6 servers" in done.stderr
    for pattern in [
        "server-1 .*unreachable",
        "server-2 .*clock is .* ahead",
        "server-3 .*leads to server-4",
    ]:
        assert re.search(f"FAIL  {pattern}", done.stdout), done.stdout
    view = cluster.view()
    view.write_text(view.read_text().replace("min_clients = 2", "min_clients = 3"))
    assert run("check", "--federation", view).stdout.count("its federation file differs") == 6
