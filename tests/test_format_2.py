"""Federations that trust no server, as real processes."""

import asyncio
import collections
import json
import pickle
import shutil
import threading

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

import veilsum
from support.cluster import assert_problem, new_round, run, succeed
from support.proxy import Message, Proxy, never

ROWS = 600


def start_with_a_model(cluster, client, *flags, file=None):
    rng = np.random.default_rng(client)
    model = {"weight": rng.normal(0, 0.05, (ROWS, 1000)).astype("f4"), "steps": np.array(client)}
    save_file(model, path := cluster.folder / f"{client}.safetensors")
    return cluster.start(client, "sum", "r", path, *flags, file=file, suffix=".safetensors")


def assert_summed(cluster, jobs):
    """`jobs` are those of the first clients, and the result must be over them alone."""
    summaries = [job.summary() for job in jobs]
    models = [load_file(cluster.folder / f"{c}.safetensors") for c in range(1, len(jobs) + 1)]
    assert len({job.out.read_bytes() for job in jobs}) == 1
    for key, value in load_file(jobs[0].out).items():
        plain = sum(model[key].astype(np.float64) for model in models)
        assert np.abs(value - plain).max() <= summaries[0]["max_error"] < 1e-6
    assert all(summary["suspects"] == [] for summary in summaries)
    return summaries[0]


def holding_back(cluster, server, is_held, reached):
    async def hook(request, forward):
        if is_held(request):
            reached.set()
            await never()
        return await forward(request)

    return cluster.enter_context(Proxy(cluster.ports[server], hook))


def test_one_server_is_enough(cluster_of):
    cluster = cluster_of(servers=1).serve()
    summary = assert_summed(cluster, [start_with_a_model(cluster, c) for c in (1, 2, 3)])
    assert len(set(summary["traffic"].values())) == 1


def test_three_servers_with_one_killed_mid_round(cluster_of):
    cluster, reached = cluster_of(servers=3).serve(), threading.Event()
    # The download begins at server 1, which dies with parts of the sum still to send.
    url = holding_back(cluster, 1, lambda request: request.body.startswith(b'{"part":2'), reached)
    jobs = [start_with_a_model(cluster, c, file=cluster.view(via={1: url})) for c in (1, 2, 3)]
    assert reached.wait(90)
    cluster.kill(1)
    assert_summed(cluster, jobs)


def test_three_servers_with_one_killed_during_the_upload(cluster_of):
    cluster, killed = cluster_of(servers=3).serve(), threading.Event()

    async def kill_at_the_third_part(request, forward):
        if request.path.endswith("/2") and not killed.is_set():
            killed.set()
            await asyncio.to_thread(cluster.kill, 2)
        return await forward(request)

    url = cluster.enter_context(Proxy(cluster.ports[2], kill_at_the_third_part))
    jobs = [start_with_a_model(cluster, c, file=cluster.view(via={2: url})) for c in (1, 2, 3)]
    assert_summed(cluster, jobs)
    assert killed.is_set()


def test_six_servers_with_a_link_cut_for_each_client_and_a_dropout(cluster_of):
    cluster = cluster_of(clients=5, flags=["--colluding-clients", 2]).serve()
    flags, reached = ("--min-clients", 4, "--grace", 6), threading.Event()
    url = holding_back(cluster, 1, lambda request: request.path.endswith("/client-5/1"), reached)
    doomed = start_with_a_model(cluster, 5, *flags, file=cluster.view([5], {1: url}))
    jobs = [start_with_a_model(cluster, c, *flags, file=cluster.view([c])) for c in (1, 2, 3, 4)]
    assert reached.wait(90)
    doomed.process.kill()
    assert assert_summed(cluster, jobs)["dropped"] == ["client-5"]

    status = json.loads(succeed("status", *cluster.credentials(5), "--round", "r", "--json"))
    assert (status["protocol"], len(status["joined"])) == (2, 5)
    assert status["confirmed"] == status["contributors"] == status["cohort"][:4]
    fetched = cluster.start(5, "fetch", "r", suffix=".safetensors")
    assert not fetched.summary()["contributed"]
    assert fetched.out.read_bytes() == jobs[0].out.read_bytes()


def test_six_servers_take_one_and_a_half_vectors_up_and_one_down(cluster_of):
    cluster, up, down = (
        cluster_of(clients=2).serve(),
        collections.Counter(),
        collections.Counter(),
    )

    async def count(request, forward):
        up[request.client] += len(request.head + request.body)
        answer = await forward(request)
        down[request.client] += len(answer.head + answer.body)
        return answer

    via = {
        server: cluster.enter_context(Proxy(port, count)) for server, port in cluster.ports.items()
    }
    data = np.arange(2_000_000, dtype="f4")
    jobs = [cluster.start(c, "sum", "r", data, file=cluster.view(via=via)) for c in (1, 2)]
    assert all(np.array_equal(job.value(), 2 * data) for job in jobs)
    loads = [[way[f"client-{c}"] / data.nbytes for c in (1, 2)] for way in (up, down)]
    print(loads)
    assert loads == [[pytest.approx(load, rel=0.03)] * 2 for load in (1.5, 1)]


@pytest.mark.parametrize(
    ("flags", "dead", "load"),
    [((2, "--group-size", 1), [3, 1, 2, 4], 6), ((1, "--group-size", 3), [3, 1, 2, 4], 3)],
)
def test_the_papers_examples_keep_their_loads(cluster_of, flags, dead, load):
    flags = ("--format", 2, "--colluding-servers", *flags)
    cluster = cluster_of(clients=4, flags=flags).serve()
    jobs = [
        cluster.start(
            c, "sum", "r", np.arange(9) * c, "--downlink", "paper", file=cluster.view([link])
        )
        for c, link in enumerate(dead, 1)
    ]
    assert all(np.array_equal(job.value(), np.arange(9) * 10) for job in jobs)
    assert jobs[0].result["traffic"]["received"] == load * jobs[0].result["traffic"]["vector"]


def test_one_server_that_calls_every_name_used_stops_nobody(cluster_of):
    cluster = cluster_of(clients=2, servers=4).serve()

    async def claim(request, forward):
        if not request.path.endswith("/records"):
            return await forward(request)
        problem = {"type": "urn:veilsum:problem:already-written", "title": "", "status": 409}
        body = json.dumps(problem | {"detail": "a lie"}).encode()
        return Message(b"HTTP/1.1 409 X\r\ncontent-length: %d\r\n\r\n" % len(body), body)

    via = {server: cluster.enter_context(Proxy(cluster.ports[server], claim)) for server in (1, 2)}
    view = cluster.view(via={1: via[1]})
    jobs = [cluster.start(c, "sum", "r", np.array([c]), file=view) for c in (1, 2)]
    assert [job.value() for job in jobs] == [3, 3]
    refused = cluster.start(1, "sum", "other", np.array([1]), file=cluster.view(via=via))
    assert "already joined this round, says server-1" in refused.failure()


def test_a_used_name_is_refused_though_the_server_has_forgotten_it(cluster_of, tmp_path):
    cluster, state = cluster_of(clients=2, servers=1).serve(), tmp_path / "state"
    (unusable := tmp_path / "a file").touch()

    def start(client, folder):
        return cluster.start(client, "sum", "r", np.array([client]), "--state-dir", folder)

    jobs = [start(1, state), start(2, unusable)]
    assert [job.value() for job in jobs] == [3, 3]
    assert [job.stderr.count("cannot keep a journal") for job in jobs] == [0, 1]
    [journal] = (state / cluster.id).iterdir()
    assert journal.stat().st_mode & 0o777 == 0o600

    cluster.kill(1)
    for file in cluster.folder.glob("server-1.db*"):
        file.unlink()
    cluster.serve()
    assert f"says its journal {journal}" in start(1, state).failure()
    client = pickle.loads(pickle.dumps(veilsum.Client(cluster.file, cluster.key(1), state)))
    with pytest.raises(veilsum.AlreadyJoinedError, match="its journal"):
        client.sum(np.array([1]), round="r")


def test_python_warns_of_an_unusable_state_folder_though_the_round_fails(cluster_of, tmp_path):
    cluster = cluster_of(clients=2, servers=1)
    (unusable := tmp_path / "a file").touch()
    client = veilsum.Client(cluster.file, cluster.key(1), unusable)
    with (
        pytest.warns(veilsum.RoundWarning, match="cannot keep a journal.*a file"),
        pytest.raises(veilsum.RoundError),
    ):
        client.sum(np.array([1]), round="r", timeout=0.1)


def test_a_state_folder_that_fails_after_the_join_stops_the_upload(cluster_of, tmp_path):
    cluster, state = cluster_of(clients=2, servers=1).serve(), tmp_path / "state"
    paths = []

    async def remove_the_folder(request, forward):
        paths.append(request.path)
        shutil.rmtree(state, ignore_errors=True)
        return await forward(request)

    view = cluster.view(via={1: cluster.enter_context(Proxy(cluster.ports[1], remove_the_folder))})
    cluster.start(2, "sum", "r", np.array([2]))
    job = cluster.start(1, "sum", "r", np.array([1]), "--state-dir", state, file=view)
    assert f"cannot write the journal {state}" in job.failure()
    assert not any("/shards/" in path for path in paths)


def test_a_round_of_protocol_1_takes_no_confirmation(cluster):
    http = cluster.http(1)
    records = {
        "records": [{"kind": "confirmed", "sender": "client-1", "body": "", "signature": ""}]
    }
    assert_problem(http.post(f"{new_round(http)}/records", json=records), 400, "has no confirmed")
    assert_problem(
        http.post(f"{new_round(http, protocol=2)}/records", json=records), 400, "signature"
    )
    new_round(http, status=400, protocol=3)


@pytest.mark.parametrize(
    ("flags", "options", "lines"),
    [
        ((), {}, ["format = 2", 'colluding_servers = "all"', "stragglers = 1"]),
        (("--servers", 1), {"servers": 1}, ["format = 2", "stragglers = 0"]),
        (("--colluding-servers", 2), {"colluding_servers": 2}, ["format = 1", "servers = 2"]),
        (("--format", 1), {"format": 1}, ["format = 1", "colluding_servers = 2"]),
        (
            ("--colluding-servers", 1, "--format", 2, "--colluding-clients", 2),
            {"colluding_servers": 1, "format": 2, "colluding_clients": 2},
            ["format = 2", "colluding_servers = 1", "colluding_clients = 2"],
        ),
    ],
)
def test_init_and_python_choose_the_format_alike(tmp_path, flags, options, lines):
    succeed("init", tmp_path, *flags)
    with veilsum.LocalFederation(**options) as federation:
        for folder in (tmp_path, federation.folder):
            assert all(f"{line}\n" in (folder / "federation.toml").read_text() for line in lines)
        assert federation.run(lambda client: client.sum(np.ones(1), round="r"))[0].value == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"format": 1, "colluding_servers": "all"}, "needs format 2"),
        ({"format": 3}, "formats 1 and 2"),
        ({"servers": 2, "stragglers": 1}, "nearest that works is servers 3"),
        ({"colluding_clients": 3}, "at most 2"),
        ({"colluding_servers": 2, "colluding_clients": 1}, "needs format 2"),
        ({"colluding_servers": "any"}, "all"),
    ],
)
def test_both_refuse_a_bad_setting(tmp_path, options, words):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    assert words in run("init", tmp_path / "x", *flags).stderr and not (tmp_path / "x").exists()
    with pytest.raises(veilsum.SetupError, match=words):
        veilsum.LocalFederation(**options)


def test_a_count_in_quotes_is_refused():
    with pytest.raises(veilsum.SetupError, match="whole numbers"):
        veilsum.LocalFederation(colluding_clients="1")
