"""The examples, and the Flower mod."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from flwr.app import (
    Array,
    ArrayRecord,
    ConfigRecord,
    Context,
    Error,
    Message,
    MetricRecord,
    RecordDict,
)
from flwr.supercore.task_identity import TaskIdentity

import digits
import train_numpy
import train_torch
import veilsum
from support.cluster import ROOT
from test_docs import blocks
from veilsum.flower import SecureMean


@pytest.mark.parametrize(
    ("example", "start"),
    [(train_numpy, train_numpy.START), (train_torch, train_torch.network().state_dict())],
)
def test_secure_training_matches_plain_fedavg(example, start, tmp_path, capsys):
    secure, plain = digits.compare(start, example.train, example.accuracy, rounds=9)
    assert secure[-1] > 0.85 and abs(secure[-1] - plain[-1]) <= 0.005
    assert "dropped ['client-6']" in capsys.readouterr().out
    digits.plot(secure, plain, tmp_path / "plot.svg")
    assert (tmp_path / "plot.svg").read_text().startswith("<?xml")


def test_the_manuals_call_matches_plain_fedavg_when_it_is_dequantised(cluster_of):
    cluster = cluster_of(servers=1).serve()
    example = blocks("docs/reference/training.md", "python", "Without an averager")[0]
    splits, test = digits.load(clients=3)
    secure = plain = train_torch.network().state_dict()

    def take_part(client, state, data, epoch):
        scope = {"client": cluster.client(client), "data": data[1], "epoch": epoch}
        scope |= {"model": models[client], "train": lambda model: model.load_state_dict(state)}
        exec(example, scope)
        return scope["model"].state_dict()

    for epoch in range(6):
        updates = [train_torch.train(secure, data) for data in splits]
        models = {client: train_torch.network(secure) for client in (1, 2, 3)}
        with ThreadPoolExecutor(3) as pool:
            secure, *_ = pool.map(take_part, (1, 2, 3), updates, splits, [epoch] * 3)
        trained = [train_torch.train(plain, data) for data in splits]
        plain = digits.fedavg(trained, [len(labels) for _, labels in splits])
    assert cluster.http(1).get(cluster.declared("run-7/5")).json()["details"]["dequantise"]
    for key, value in secure.items():
        if value.is_floating_point():
            torch.testing.assert_close(value, plain[key], rtol=1e-3, atol=1e-4)
    assert train_torch.accuracy(secure, test) == train_torch.accuracy(plain, test) > 0.85


def test_the_flower_example_learns_under_the_real_runtime():
    done = subprocess.run(
        [sys.executable, ROOT / "examples/flower/run.py", "--rounds", "2"],
        capture_output=True,
        text=True,
    )
    output = done.stdout + done.stderr
    assert output.count("Received 3 results and 0 failures") == 2, output
    assert float(re.search(r"round 2: test accuracy ([\d.]+)%", output)[1]) > 80


def replies(kind, apps, **options):
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    with veilsum.LocalFederation(len(apps)) as federation:

        def node(client, app):
            mod = SecureMean(
                federation.folder / "federation.toml",
                federation.folder / f"keys/{client.name}.key",
                **{"timeout": 60} | options,
            )
            message = Message(RecordDict({"config": ConfigRecord({"server-round": 1})}), 1, kind)
            return mod(
                message,
                Context(1, 1, {}, RecordDict(), {}),
                lambda m, _: Message(app(), reply_to=m),
            )

        return federation.run(node, apps)


def update(value, count):
    return RecordDict(
        {
            "arrays": ArrayRecord({"w": Array(np.float32([value]))}),
            "metrics": MetricRecord({"num-examples": count, "loss": value, "parts": [value, 0.0]}),
            "notes": ConfigRecord({"site": str(value)}),
        }
    )


@pytest.mark.parametrize("kind", ["train", "evaluate.custom"])
def test_flower_sees_only_the_mean(kind):
    for reply in replies(kind, [lambda: update(1.0, 300), lambda: update(5.0, 100)]):
        assert reply.content["arrays"]["w"].numpy().tolist() == [2.0]
        assert dict(reply.content["metrics"]) == {
            "num-examples": 1,
            "loss": 2.0,
            "parts": [2.0, 0.0],
        }
        assert set(reply.content) == {"arrays", "metrics"}


def test_no_error_lets_an_update_through():
    def crash():
        raise RuntimeError("patient 4711")

    def unweighted():
        return RecordDict({"arrays": update(4711.0, 1)["arrays"]})

    apps = [
        crash,
        lambda: Error(2, "patient 4711"),
        unweighted,
        lambda: update(np.nan, 4711),
        lambda: update(4711.0, 1),
    ]
    for reply in replies("train", apps, timeout=1):
        assert reply.has_error() and not reply.has_content() and "4711" not in reply.error.reason
