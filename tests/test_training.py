"""The examples, and the Flower mod."""

import re
import subprocess
import sys

import numpy as np
import pytest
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
