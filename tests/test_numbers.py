"""Numbers with no setting, through the Python package and the command."""

import json
import warnings

import numpy as np
import pytest

import veilsum
from support.cluster import assert_problem, eventually, name_id, new_round, succeed


@pytest.fixture(scope="module")
def local():
    with veilsum.LocalFederation(clients=3, servers=4) as federation:
        yield federation


def mean(federation, name, values, weights=(None,) * 3, **options):
    def call(client, value, weight):
        return client.mean(value, round=name, weight=weight, **options)

    return federation.run(call, values, weights)[0]


def model(client):
    rng = np.random.default_rng(client)
    return {
        "gradient": (rng.normal(size=30_000) * 1e-8).astype("f4"),
        "moment": (rng.uniform(1, 2, 5000) * 1e-16).astype("f4"),
        "mask": np.array([0, -1e9, np.finfo("f4").min], "f4"),
        "bias": np.full(7, client * 1e-3, "f4"),
        "seed": np.array([10**9, 2**63 - 1, -(2**63)]),
        "packed": np.full(3, 2**31 - 5, "i4"),
        "rows": 2_500_000,
    }


@pytest.mark.filterwarnings("error", "ignore:.*total weight")
@pytest.mark.parametrize("weights", [[1 / 3] * 3, [200_000, 300_000, 0], [1e-9, 2e-9, 1e12]])
def test_every_kind_of_value_survives_beside_the_others(local, name, weights):
    models = [model(client) for client in (1, 2, 3)]
    result = mean(local, name, models, weights)
    for key in ("mask", "seed", "packed", "rows"):
        assert np.array_equal(result.value[key], models[0][key])
    for key in ("gradient", "moment", "bias"):
        plain = np.average([each[key].astype("f8") for each in models], 0, weights)
        assert np.abs(result.value[key] - plain).max() < 1e-7 * np.abs(plain).max()
    fetched = local.clients[1].fetch(name, like=models[0])
    assert all(np.array_equal(fetched.value[key], value) for key, value in result.value.items())
    assert (fetched.max_error, fetched.total_weight) == (
        result.max_error,
        pytest.approx(sum(weights)),
    )


@pytest.mark.parametrize(
    ("dtype", "options", "size"),
    [("f4", {}, 4), ("f8", {}, 8), ("f4", {"bound": 2}, 8), ("f4", {"clip": True}, 8)],
)
def test_a_value_takes_four_bytes_unless_it_needs_eight(local, name, dtype, options, size):
    result = mean(local, name, [np.ones(100_000, dtype)] * 3, **options)
    assert result.bytes_received / 100_000 == pytest.approx(size, rel=0.02)
    assert (result.value == 1).all() and (local.clients[0].fetch(name).value["arr_0"] == 1).all()


def test_a_sum_that_no_dtype_holds_is_an_error(local, name):
    with pytest.raises(veilsum.InputError, match="does not fit in 64 bits"):
        local.run(lambda client, x: client.sum(x, round=name), [np.array([2**62])] * 3)


def test_format_1_warns_of_what_its_step_does(name):
    with veilsum.LocalFederation(clients=3, colluding_servers=2) as federation:
        for value, words in [(np.float32(1e-8), "round to zero"), (np.int64(10**9), "can move")]:
            with pytest.warns(veilsum.RoundWarning, match=f"{words}.*bound.*format 2"):
                mean(federation, words, [value] * 3, [1 / 3] * 3)
        with warnings.catch_warnings(action="error"):
            mean(federation, name, [{"w": np.float32(0.1), "n": np.int64(7)}] * 3, [1 / 3] * 3)


def test_a_call_is_one_round_to_limits_status_and_logs(cluster_of):
    cluster = cluster_of(clients=2, servers=1).serve("--max-open-rounds", 1)
    data = np.full(20_000, 12345.678, "f4")
    first = cluster.start(1, "sum", "r", data)
    http, path = cluster.http(1), cluster.declared("r")
    eventually(lambda: http.get(f"{path}/notices").json().get("notices"))
    status = json.loads(succeed("status", *cluster.credentials(1), "--round", "r", "--json"))
    assert (status["joined"], status["uploaded"]) == (["client-1"], [])
    new_round(http, status=429)
    assert (cluster.start(2, "sum", "r", data).value() == first.value()).all()
    assert [line["message"] for line in cluster.log(1)].count("round created") == 1
    assert http.get(path).json()["details"].keys() == {
        *("protocol", "federation_file", "operation"),
        *("block_length", "range_block_length", "tensors"),
    }
    lengths = {"shard_length": 0, "part_length": 1}
    for protocol, words in [(1, "protocol 2"), (2, "shard_length")]:
        spec = {"field": "m31", "clients": ["client-1", "client-2"], "shard_length": 2}
        spec |= {"protocol": protocol, "range": lengths}
        assert_problem(http.put(f"/v1/rounds/{name_id('', words)}", json=spec), 400, words)


def test_a_client_that_alone_clips_is_told_so(cluster_of):
    cluster, data = cluster_of(clients=2, servers=1).serve(), np.ones(20_000, "f4")
    cluster.start(1, "sum", "r", data)
    message = cluster.start(2, "sum", "r", data, "--clip").failure()
    assert "details.clip is absent in theirs but true in yours" in message
    assert "range" not in message
