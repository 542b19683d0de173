"""Flower's stock strategies over the mod, with real rounds and Flower's own messages."""

import gc
import re
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp.mod import LocalDpMod, adaptiveclipping_mod, fixedclipping_mod
from flwr.serverapp import strategy as stock

import veilsum
import veilsum.flower
from support.cluster import ROOT
from support.flower import NODES, START, Nodes, error_of, model, weights
from veilsum.flower import SecureMean


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(len(NODES), servers=1) as federation:
        yield federation


RIGHT = {
    "FedAvg": {},
    "FedProx": {"proximal_mu": 0.1},
    "FedAvgM": {"server_momentum": 0.9},
    "FedAdam": {},
    "FedAdagrad": {},
    "FedYogi": {},
}
REFUSED = sorted(set(stock.__all__) - RIGHT.keys() - {"Result", "Strategy"})


@pytest.mark.parametrize("strategy", RIGHT)
def test_a_strategy_that_uses_the_mean_gives_what_it_gives_in_plain(federation, strategy):
    def make():
        return getattr(stock, strategy)(**RIGHT[strategy])

    plain = make().start(Nodes(federation, is_secure=False), model(), num_rounds=3)
    secure = veilsum.flower.start(make(), Nodes(federation), model(), num_rounds=3)
    assert np.abs(weights(plain) - START).min() > 0.01
    assert weights(secure) == pytest.approx(weights(plain), rel=1e-5)
    for kind in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
        assert dict(getattr(secure, kind)[3]) == pytest.approx(dict(getattr(plain, kind)[3]))


@pytest.mark.parametrize("strategy", REFUSED)
def test_every_other_is_refused_and_so_are_its_heirs(federation, strategy):
    nodes, kind = Nodes(federation), getattr(stock, strategy)
    for make in (kind, type("Own", (kind,), {})):
        if "Privacy" in strategy:
            instance = make(stock.FedAvg(), 0.1, **privacy_settings(strategy))
        else:
            instance = make(0.1) if strategy == "QFedAvg" else make()
        with pytest.raises(veilsum.SetupError, match=f"{strategy} cannot be used") as caught:
            veilsum.flower.start(instance, nodes, model())
        assert "not known" not in str(caught.value) and not nodes.trained


def privacy_settings(strategy):
    limit = {"clipping_norm": 0.1} if "Fixed" in strategy else {"clipped_count_stddev": 1}
    return limit | {"num_sampled_clients": 3}


def test_the_docs_have_a_row_for_every_strategy():
    page = (ROOT / "docs/reference/flower.md").read_text()
    rows = [line.split("|")[1:3] for line in page.splitlines() if line.startswith("| `")]
    listed = {name: verdict for names, verdict in rows for name in re.findall(r"`(\w+)`", names)}
    assert {name: "Right" in verdict for name, verdict in listed.items()} == (
        dict.fromkeys(RIGHT, True) | dict.fromkeys(REFUSED, False)
    )


@pytest.mark.parametrize(
    ("strategy", "inner", "words"),
    [
        ("DifferentialPrivacyClientSideFixedClipping", fixedclipping_mod, "DP wrapper"),
        ("DifferentialPrivacyClientSideAdaptiveClipping", adaptiveclipping_mod, "DP wrapper"),
        ("FedXgbBagging", None, "XGBoost"),
        ("FedXgbCyclic", None, "XGBoost"),
    ],
)
def test_the_mod_refuses_before_training_where_the_message_shows_it(
    federation, strategy, inner, words
):
    nodes, kind = Nodes(federation, inner=inner), getattr(stock, strategy)
    if inner:
        instance = kind(stock.FedAvg(fraction_evaluate=0), 0.1, **privacy_settings(strategy))
        result = instance.start(nodes, model(), num_rounds=1)
    else:
        trees = ArrayRecord([np.frombuffer(b"", np.uint8)])
        result = kind(fraction_evaluate=0).start(nodes, trees, num_rounds=1)
    assert nodes.errors and all(words in error for error in nodes.errors)
    assert not nodes.trained and not result.arrays


def test_noise_that_the_nodes_add_is_in_the_mean(federation):
    nodes = Nodes(federation, inner=LocalDpMod(0.01, sensitivity=1e-4, epsilon=1, delta=0.1))
    result = veilsum.flower.start(stock.FedAvg(fraction_evaluate=0), nodes, model(), num_rounds=1)
    assert not nodes.errors and 0.005 < np.linalg.norm(weights(result) - START) < 0.012


@pytest.mark.parametrize("reuses_message", [False, True])
def test_with_privacy_updates_are_clipped_and_nothing_else_leaves(federation, reuses_message):
    start = np.full(40_000, 7, np.float32)

    def train(message, context, _):
        node, arrays = context.node_id, message.content["arrays"]
        trained = arrays if reuses_message else ArrayRecord()
        trained["w"] = Array(arrays["w"].numpy() + np.float32([0.001, 0.002, 9][node - 1]))
        trained["batches"] = Array(np.array(100 * node))
        figures = MetricRecord({"num-examples": node**2, "train_loss": node})
        return Message(RecordDict({"arrays": trained, "metrics": figures}), reply_to=message)

    nodes = Nodes(federation, inner=train, dp_clip=1.2, dp_noise=0.001)
    arrays = ArrayRecord({"w": Array(start), "batches": Array(np.array(5))})
    result = veilsum.flower.start(stock.FedAvg(fraction_evaluate=0), nodes, arrays, num_rounds=1)
    # The third update is cut to a norm of 1.2, which is 0.006 a value, and all count alike.
    step = weights(result) - start
    assert not nodes.errors and step.mean() == pytest.approx(0.003, rel=0.01)
    assert step.std() == pytest.approx(0.0012 * np.sqrt(3 / 2) / 3, rel=0.03)
    assert result.arrays["batches"].numpy() == pytest.approx(5)
    assert dict(result.train_metrics_clientapp[1]) == {"dp-rho": pytest.approx(500_000)}


@pytest.mark.parametrize("app", ["torch, bare start", "torch", "numpy"])
def test_with_privacy_a_counter_stays_out_of_the_norm_in_every_round(federation, app):
    def train_with_torch(arrays):
        layer = torch.nn.BatchNorm1d(1)
        layer.load_state_dict(arrays.to_torch_state_dict())
        layer.num_batches_tracked += 100
        layer.bias.data += 0.5
        return ArrayRecord(layer.state_dict())

    def train_with_numpy(arrays):
        gains = {"bias": 0.5, "num_batches_tracked": 100}
        trained = {key: array.numpy() + gains.get(key, 0) for key, array in arrays.items()}
        return ArrayRecord({key: Array(np.asarray(value)) for key, value in trained.items()})

    def train(message, context, _):
        step = train_with_numpy if app == "numpy" else train_with_torch
        return Message(RecordDict({"arrays": step(message.content["arrays"])}), reply_to=message)

    nodes = Nodes(federation, inner=train, dp_clip=1, dp_noise=0.001)
    start = stock.FedAvg.start if "bare" in app else veilsum.flower.start
    arrays = ArrayRecord(torch.nn.BatchNorm1d(1).state_dict())
    result = start(stock.FedAvg(fraction_evaluate=0), nodes, arrays, num_rounds=3)
    assert not nodes.errors and result.arrays["bias"].numpy() == pytest.approx(1.5, abs=0.01)
    assert result.arrays["num_batches_tracked"].numpy() == 0


@pytest.mark.parametrize("broken", [np.nan, np.inf])
def test_with_privacy_the_server_is_not_told_whose_update_diverged(federation, caplog, broken):
    def train(message, context, _):
        step = np.float32([3, broken if context.node_id == 3 else 3])
        arrays = ArrayRecord({"w": Array(step), "scale": Array(np.array(step[0]))})
        return Message(RecordDict({"arrays": arrays}), reply_to=message)

    nodes = Nodes(federation, inner=train, dp_clip=10, dp_noise=0.001)
    arrays = ArrayRecord({"w": Array(np.zeros(2, np.float32)), "scale": Array(np.array(0.0))})
    result = veilsum.flower.start(stock.FedAvg(fraction_evaluate=0), nodes, arrays, num_rounds=1)
    assert not nodes.errors and weights(result) == pytest.approx([2, 2], abs=0.05)
    assert caplog.text.count("counts as zeros") == 1


def test_with_privacy_an_evaluation_reports_nothing(federation):
    nodes = Nodes(federation, dp_clip=1, dp_noise=1)
    result = veilsum.flower.start(stock.FedAvg(), nodes, model(), num_rounds=1)
    assert not nodes.errors and not any(result.evaluate_metrics_clientapp.values())


def test_with_privacy_an_array_that_was_not_sent_is_refused(federation, caplog):
    def add_one(message, context, app):
        reply = app(message, context)
        reply.content["arrays"]["own"] = Array(START)
        return reply

    nodes = Nodes(federation, inner=add_one, dp_clip=1, dp_noise=1)
    error_of(nodes)
    assert len(nodes.errors) == 3 and "'own' matches none that the server sent" in caplog.text


def test_nodes_in_threads_read_arrays_while_garbage_collections_switch_them(federation):
    def switch_threads(*_):
        time.sleep(1e-6)

    def read(_, node):
        array, seen = Array(node * START), set()
        for _ in range(200):
            switch_threads()
            seen.add(array.numpy()[0])
        return seen

    usual = gc.get_threshold()
    gc.callbacks.append(switch_threads)
    gc.set_threshold(5, 10**6)
    try:
        assert federation.run(read, NODES) == [{0.5}, {1}, {1.5}]
    finally:
        gc.set_threshold(*usual)
        gc.callbacks.remove(switch_threads)


@pytest.mark.parametrize(
    ("flags", "options", "is_large_right"),
    [({}, {}, True), ({}, {"bound": 8}, False), ({"colluding_servers": 1}, {}, False)],
)
def test_one_nodes_metric_costs_neither_the_model_nor_the_other_metrics(
    flags, options, is_large_right
):
    def metrics(node):
        odd = {"loss": np.nan, "peaks": [1.0, np.inf], "flops": 3e18, "huge": 1e300}
        usual = {"loss": 1.0, "peaks": [1.0, 2.0], "flops": 1.0, "huge": 1.0}
        return (odd if node == 1 else usual) | {"accuracy": node / 4}

    with veilsum.LocalFederation(len(NODES), servers=2, **flags) as federation:
        plain, secure = (
            stock.FedAvg().start(Nodes(federation, is_secure, metrics, **options), model(), 1)
            for is_secure in (False, True)
        )
    assert weights(secure) == pytest.approx(weights(plain))
    got, wanted = secure.train_metrics_clientapp[1], plain.train_metrics_clientapp[1]
    assert got["accuracy"] == pytest.approx(wanted["accuracy"])
    assert np.isnan([got["loss"], got["huge"], *got["peaks"]]).all()
    assert got["flops"] == pytest.approx(wanted["flops"] if is_large_right else np.nan, nan_ok=True)


def test_a_second_start_in_one_run_has_rounds_of_its_own(federation):
    nodes, plain = Nodes(federation), Nodes(federation, is_secure=False)
    for first, rounds in [(START, 2), (START, 1), (3 * START, 2)]:
        secure, expected = (stock.FedAvg().start(n, model(first), rounds) for n in (nodes, plain))
        assert weights(secure) == pytest.approx(weights(expected)) and not nodes.errors


def test_so_it_has_for_a_node_that_missed_the_first_and_no_old_mean_comes_back(federation):
    def second_start(start):
        nodes = Nodes(federation, min_clients=2, grace=1)
        for nodes.absent, first in [({3}, START), (set(), 100 * START)]:
            result = start(stock.FedAvg(fraction_evaluate=0), nodes, model(first), num_rounds=1)
        return weights(result), len(nodes.errors)

    mean, errors = second_start(veilsum.flower.start)
    assert mean == pytest.approx((100 * START + 36 / 14) / 2) and errors == 0
    mean, errors = second_start(stock.FedAvg.start)
    assert mean == pytest.approx((100 * START + 9 / 5) / 2) and errors == 1


def test_excluded_arrays_cannot_reach_the_flower_server():
    with pytest.raises(veilsum.SetupError, match="unmasked"):
        SecureMean(exclude=["bn.*"])


# Flower's own actor, with nothing of Ray but its names: Ray would open ports beyond loopback.
IN_THE_SIMULATION = """
import sys, unittest.mock
sys.modules |= dict.fromkeys(["ray", "ray.util", "ray.util.actor_pool"], unittest.mock.MagicMock())
sys.modules["ray"].ActorPool = sys.modules["ray"].ObjectRef = list
from flwr.simulation.ray_transport.ray_actor import VirtualClientEngineActor
from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.supercore.task_identity import TaskIdentity
from veilsum.flower import SecureMean

TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
app = ClientApp(mods=[SecureMean("federation.toml", "node.key")])
app.train()(lambda message, context: sys.exit("it trained"))
message, context = Message(RecordDict(), 1, "train"), Context(1, 1, {}, RecordDict(), {})
print(VirtualClientEngineActor().run(lambda: app, message, "0", context)[1].error.reason)
"""


def test_the_simulation_is_refused_at_once_with_the_reason():
    reason = subprocess.check_output([sys.executable, "-c", IN_THE_SIMULATION], text=True)
    assert "simulation runs a few nodes at a time" in reason
