"""`since`, `max_norm`, `same` and declining, through the Flower mod."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as stock

import veilsum
import veilsum.flower
from support.cluster import name_id
from support.flower import NODES, START, Nodes, error_of, model, weights
from veilsum.flower._replies import _mean


@pytest.fixture(scope="module")
def federation():
    with veilsum.LocalFederation(len(NODES), servers=1) as federation:
        yield federation


def train(nodes, arrays=None, rounds=1):
    strategy = stock.FedAvg(fraction_evaluate=0)
    return veilsum.flower.start(strategy, nodes, arrays or model(), num_rounds=rounds)


@pytest.mark.parametrize(
    "options", [{"since": True}, {"since": True, "max_norm": 3}, {"max_norm": 5}]
)
def test_the_result_is_that_of_plain_fedavg_and_metrics_count_in_no_norm(federation, options):
    def metrics(node):
        return {"loss": 1e6 * node, "auc": float("nan") if node == 2 else 0.5}

    plain = stock.FedAvg().start(Nodes(federation, False, metrics), model(), num_rounds=2)
    nodes = Nodes(federation, metrics=metrics, **options)
    secure = veilsum.flower.start(stock.FedAvg(), nodes, model(), num_rounds=2)
    assert not nodes.errors and weights(secure) == pytest.approx(weights(plain), rel=1e-5)
    for kind in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
        expected = pytest.approx(dict(getattr(plain, kind)[2]), nan_ok=True)
        assert dict(getattr(secure, kind)[2]) == expected


def test_a_counter_counts_in_no_norm_once_fedavg_has_made_it_a_float(federation):
    def count(message, context, app):
        reply = app(message, context)
        batches = message.content["arrays"]["batches"].numpy() + 100
        reply.content["arrays"]["batches"] = Array(np.asarray(batches))
        return reply

    nodes = Nodes(federation, inner=count, since=True, max_norm=3)
    result = train(nodes, ArrayRecord({"w": Array(START), "batches": Array(np.array(0))}), rounds=2)
    assert not nodes.errors and result.arrays["batches"].numpy() == pytest.approx(200)


@pytest.mark.parametrize("failure", ["over max_norm", "NaN", "an exception"])
def test_the_others_do_not_wait_for_a_node_that_has_failed(federation, caplog, failure):
    def fail(message, context, app):
        reply = app(message, context)
        if context.node_id == 3:
            reply.content["arrays"] = model(START * {"over max_norm": 1e3, "NaN": np.nan}[failure])
        return reply

    nodes = Nodes(federation, inner=fail, since=True, max_norm=3)
    error_of(nodes)
    assert sum("DeclinedError" in error for error in nodes.errors) == 2
    reason = "its update is over" if failure == "over max_norm" else "its Flower app"
    assert f'client-3 ("{reason}' in caplog.text


def test_nor_for_one_that_fails_in_the_round_of_the_metrics(federation):
    def count(message, context, app):
        reply = app(message, context)
        reply.content["arrays"]["batches"] = Array(np.array(10**context.node_id))
        return reply

    nodes = Nodes(federation, inner=count, since=True, bound=100)
    error_of(nodes)
    assert sum("DeclinedError" in e for e in nodes.errors) == 2


def test_the_mods_own_retry_tells_the_others_of_no_refusal(trio, name):
    def call(client):
        figures = {"loss": np.array(1e40 if client == 1 else 1.0)}
        settings = {"round": name, "weight": 1, "timeout": 60}
        return _mean(trio.client(client), {"w": START}, figures, ["flag"], settings)[1]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(call, (1, 2, 3))) == [{"loss"}, set(), set()]
    assert trio.http(1).get(f"/v1/names/{name_id(trio.id, name)}/absences").json()["notices"] == []


@pytest.mark.parametrize(
    "privacy", [{}, {"dp_clip": 100, "dp_noise": 1e-4}], ids=["plain", "private"]
)
def test_a_node_that_the_server_sent_another_model_is_named(federation, caplog, privacy):
    class Partial(Nodes):
        is_fair = True

        def answer(self, client, message):
            if message and message.metadata.dst_node_id == 3 and not self.is_fair:
                message.content["arrays"] = model(np.ones(300, np.float32))
            return super().answer(client, message)

    nodes, start = Partial(federation, since=True, **privacy), model(np.zeros(300, np.float32))
    assert weights(train(nodes, start)) == pytest.approx(1 if privacy else 18 / 14, abs=0.05)
    nodes.is_fair, nodes.options["timeout"] = False, 3
    error_of(nodes, start)
    assert "client-3 declared another spec: the starting model (since) is not the" in caplog.text


@pytest.mark.parametrize("options", [{}, {"since": True}])
def test_labels_are_compared_by_their_keys(federation, caplog, options):
    def reply_with(classes):
        def app(message, context, _):
            labels = Array(np.array(classes[context.node_id - 1]))
            arrays = ArrayRecord({"w": Array(START + 1), "classes_": labels})
            figures = MetricRecord({"num-examples": 1})
            return Message(RecordDict({"arrays": arrays, "m": figures}), reply_to=message)

        return Nodes(federation, inner=app, same="classes_", **options)

    assert train(reply_with([[0, 7]] * 3)).arrays["classes_"].numpy() == pytest.approx([0, 7])
    error_of(reply_with([[0, 7], [0, 8], [0, 9]]))
    assert 'what "*/:classes_" matches is not the same' in caplog.text


def test_options_that_cannot_work_are_refused_at_once():
    with pytest.raises(veilsum.SetupError, match="since=True"):
        veilsum.flower.SecureMean(since={"w": START})
    with pytest.raises(veilsum.SetupError, match="takes no same"):
        veilsum.flower.SecureMean(same="classes_", dp_clip=1, dp_noise=1)
