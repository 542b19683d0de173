"""Whole rounds between real processes."""

import json
import os
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from safetensors.numpy import load_file, save_file

from support.cluster import FORMAT_1, succeed
from support.proxy import Proxy

VALUES = int(os.environ.get("VEILSUM_TEST_VALUES", "1100000"))


@pytest.mark.parametrize(
    "flags", [(), ("--group-size", 3), FORMAT_1, ("--group-size", 3, "--colluding-servers", 1)]
)
def test_five_models_with_links_cut_give_five_identical_means(cluster_of, flags):
    cluster = cluster_of(clients=5, flags=flags).serve()
    rng, jobs, models = np.random.default_rng(0), [], []
    for client in range(1, 6):
        model = {
            "fc.weight": rng.normal(0, 0.05, (VALUES // 1000, 1000)).astype(np.float32),
            "bn.running_var": rng.uniform(1e-3, 1e4, 7).astype(np.float32),
            "bn.num_batches_tracked": np.array(100 * client),
        }
        models.append(model)
        save_file(model, path := cluster.folder / f"{client}.safetensors")
        view = cluster.view(dead=[client])
        jobs.append(cluster.start(client, "mean", "big", path, file=view, suffix=".safetensors"))
    summaries = [job.summary() for job in jobs]

    assert len({job.out.read_bytes() for job in jobs}) == 1
    for key, value in load_file(jobs[0].out).items():
        plain = sum(model[key].astype(np.float64) for model in models) / 5
        assert (value.dtype, value.shape) == (models[0][key].dtype, models[0][key].shape)
        assert np.abs(value - plain).max() <= summaries[0]["max_error"] < 1e-3
        # Format 2 rounds each value to a step that follows from its run's largest.
        rounding = 1e-10 if summaries[0]["traffic"]["vector"] > 8 * VALUES else 5 * 2**-29 * 0.3
        assert np.all(np.abs(value - plain) <= np.abs(plain) * 2**-24 + rounding)


def test_a_hundred_clients_move_one_and_a_half_vectors_up_and_five_down_at_most(cluster_of):
    cluster = cluster_of(clients=100).serve()
    up, down = {}, {}

    def counting(server):
        async def count(request, forward):
            # On a busy machine a request stalls and gets a second copy, which counts once here.
            key = request.client, (server, request.path, request.body)
            answer = await forward(request)
            if "/shards/" in request.path:
                up[key] = len(request.body)
            if request.path.endswith("/aggregates"):
                down[key] = len(answer.body)
            return answer

        return count

    via = {
        server: cluster.enter_context(Proxy(port, counting(server)))
        for server, port in cluster.ports.items()
    }
    rng = random.Random(0)
    # With a dead link each, no client has a spare one to plan again on when this machine is slow.
    # The simulation holds clients with spare links to the same load, in virtual time.
    views = [cluster.view(dead=[rng.randint(1, 6)], via=via) for _ in range(100)]
    clients = [cluster.client(number, view) for number, view in enumerate(views, 1)]
    with ThreadPoolExecutor(100) as pool:
        results = list(pool.map(lambda c: c.sum(np.arange(4000), round="wide"), clients))

    # A vector on the wire is three digits for each value, and two tags for each of eight blocks.
    vector = (3 * 4000 + 2 * 8) * 4
    for client, result in zip(clients, results, strict=True):
        assert np.array_equal(result.value, 100 * np.arange(4000))
        sent, received = (
            sum(n for (who, _), n in way.items() if who == client.name) for way in (up, down)
        )
        assert sent == 1.25 * vector and vector <= received <= 5 * vector
        assert received == result.bytes_received


@pytest.mark.parametrize(("downlink", "load"), [("merged", 5), ("paper", 6)])
def test_the_papers_second_table_has_its_load_over_http(cluster_of, downlink, load):
    cluster = cluster_of(clients=4, flags=FORMAT_1).serve()
    jobs = [
        cluster.start(
            client,
            "sum",
            "0",
            np.arange(99) * client,
            "--downlink",
            downlink,
            file=cluster.view([dead]),
        )
        for client, dead in enumerate([3, 1, 2, 4], 1)
    ]
    assert all(np.array_equal(job.value(), np.arange(99) * 10) for job in jobs)
    assert jobs[0].result["traffic"]["received"] == load * jobs[0].result["traffic"]["vector"]

    grid = succeed("status", *cluster.credentials(2), "--round", "0")
    row = next(line for line in grid.splitlines() if line.startswith("client-1 "))
    assert row.split()[1:7] == list("●●·●●●") and "(5.0)" in row and row.endswith("(6.0)")
    status = json.loads(succeed("status", *cluster.credentials(2), "--round", "0", "--json"))
    assert status["servers"][0]["received"] == ["client-1", "client-3", "client-4"]


def test_a_spare_server_takes_no_part(cluster_of):
    cluster = cluster_of(servers=7, flags=["--group-size", 2]).serve(only=range(1, 7))
    jobs = [
        cluster.start(c, "sum", "spare", np.arange(7), file=cluster.view([2 * c]))
        for c in (1, 2, 3)
    ]
    assert all(np.array_equal(job.value(), 3 * np.arange(7)) for job in jobs)


@pytest.mark.parametrize(
    ("weights", "values", "flags"),
    [
        ([1, 10, 1000], [1.0, -2.0, 0.003], []),
        ([1, 10, 1000], [1.0, -2.0, 0.003], ["--field", "m31", "--bound", 2, "--max-weight", 1000]),
        ([5_000_000, 1, 0], [1e4, -1e4, 3.0], []),
        ([0.25, 0.05, 0.7], [1.0, 2.0, 3.0], []),
    ],
)
def test_weighted_means(cluster, name, weights, values, flags):
    jobs = [
        cluster.start(client, "mean", name, np.array([value]), "--weight", weight, *flags)
        for client, (weight, value) in enumerate(zip(weights, values, strict=True), 1)
    ]
    for job in jobs:
        assert (
            abs(job.value()[0] - np.average(values, weights=weights))
            <= job.result["max_error"]
            < 1e-5
        )
        assert job.result["total_weight"] == pytest.approx(sum(weights))


@pytest.mark.parametrize("name", ["0", "run/7 ../é\n'; DROP TABLE rounds; --"])
def test_any_text_names_a_round_and_any_member_can_fetch_it(cluster, name):
    jobs = [cluster.start(client, "sum", name, np.int8([100, -100])) for client in (1, 2, 3)]
    for job in jobs:
        assert job.value().tolist() == [300, -300]
    fetched = succeed("fetch", *cluster.credentials(2, cluster.view([1])), "--round", name)
    assert fetched == "[300, -300]\n"


def test_clipping_is_counted(cluster, name):
    inputs = [[5.0, -5.0, 0.5], [0.0, 0.0, 0.5], [0.0, 0.0, 9.0]]
    jobs = [
        cluster.start(c, "sum", name, np.array(x), "--bound", 1, "--clip")
        for c, x in enumerate(inputs, 1)
    ]
    assert [job.value().tolist() for job in jobs] == [[1, -1, 2]] * 3
    assert [job.result["clipped"] for job in jobs] == [2, 0, 1]


def test_the_same_input_uploads_other_bytes_and_an_outsider_reads_nothing(cluster, name):
    member, outsider, shards = cluster.http(1), cluster.http(3), []
    for suffix in "ab":
        flags = ("--cohort", "client-2,client-1")
        for job in [cluster.start(c, "sum", name + suffix, np.zeros(50), *flags) for c in (1, 2)]:
            job.summary()
        status = json.loads(
            succeed("status", *cluster.credentials(1), "--round", name + suffix, "--json")
        )
        path, query = (
            f"/v1/rounds/{status['id']}",
            {"part": 0, "terms": [{"clients": ["client-1"], "weight": 1}]},
        )
        shards.append(np.frombuffer(member.post(f"{path}/aggregates", json=query).content, "<u4"))
    assert len(shards[0]) == 127 and len({0, *shards[0], *shards[1]}) == 255

    for answer in [
        *(outsider.get(path + route) for route in ("", "/report", "/notices")),
        outsider.post(f"{path}/aggregates", json=query),
        outsider.post(f"{path}/records/lookup", json={"kind": "join", "senders": ["client-1"]}),
        outsider.post(f"{path}/decisions/joined/prepare", json={"counter": 1}),
        outsider.put(
            path, json={"field": "m31", "clients": ["client-1", "client-3"], "shard_length": 1}
        ),
    ]:
        assert answer.status_code == 403 and "tensors" not in answer.text
    assert "not in this round's cohort" in cluster.start(3, "fetch", name + "a").failure()
