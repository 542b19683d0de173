"""Flower nodes in one process, which run the mod with real rounds."""

import copy
import itertools

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from flwr.supercore.task_identity import TaskIdentity

from veilsum import RoundError
from veilsum.flower import SecureMean, start

NODES = (1, 2, 3)
START = np.float32([0.5, -1])
RUNS = itertools.count(1)


def usual_metrics(node):
    return {"train_loss": node / 2}


class Nodes:
    """The part of a Grid that strategies use. Each node steps towards a target of its own."""

    def __init__(self, federation, is_secure=True, metrics=usual_metrics, inner=None, **options):
        TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
        self.federation, self.is_secure, self.metrics = federation, is_secure, metrics
        self.inner, self.errors, self.trained = inner, [], 0
        # With differential privacy, nothing else ends the wait for a node that has failed.
        self.options = {"timeout": 60} | options
        run = next(RUNS)
        self.contexts = {node: Context(run, node, {}, RecordDict(), {}) for node in NODES}
        self.absent = set()

    def get_node_ids(self):
        return [node for node in NODES if node not in self.absent]

    def send_and_receive(self, messages, timeout):
        inbox = {message.metadata.dst_node_id: copy.deepcopy(message) for message in messages}
        replies = self.federation.run(self.answer, [inbox.get(node) for node in NODES])
        replies = [reply for reply in replies if reply is not None]
        self.errors += [reply.error.reason for reply in replies if reply.has_error()]
        return replies

    def answer(self, client, message):
        if message is None:
            return None
        context, folder = self.contexts[message.metadata.dst_node_id], self.federation.folder
        app = (lambda m, c: self.inner(m, c, self.app)) if self.inner else self.app
        mod = SecureMean(
            folder / "federation.toml", folder / f"keys/{client.name}.key", **self.options
        )
        return mod(message, context, app) if self.is_secure else app(message, context)

    def app(self, message, context):
        node, self.trained = context.node_id, self.trained + 1
        reply = RecordDict(
            {"metrics": MetricRecord({"num-examples": node**2} | self.metrics(node))}
        )
        if message.metadata.message_type == "train":
            reply["arrays"] = model((message.content["arrays"]["w"].numpy() + node) / 2)
        return Message(reply, reply_to=message)


def error_of(nodes, arrays=None, **options):
    """The error of a run whose only round fails."""
    with pytest.raises(RoundError, match="no train round succeeded") as caught:
        start(FedAvg(fraction_evaluate=0), nodes, arrays or model(), num_rounds=1, **options)
    return str(caught.value)


def model(weights=START):
    return ArrayRecord({"w": Array(weights)})


def weights(result):
    return result.arrays["w"].numpy()
