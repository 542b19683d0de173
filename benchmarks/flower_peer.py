"""Times one round of Flower's own SecAgg+ workflow and client mod.

Everything runs in this process, so Flower pays for no network and no disk.
"""

import argparse
import json
import logging
import os
import time
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, cast

os.environ |= {"FLWR_TELEMETRY_ENABLED": "0", "FLWR_DISABLE_UPDATE_CHECK": "1"}

import numpy as np
from flwr import common
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.compat.common import recorddict_compat
from flwr.server import LegacyContext
from flwr.server.workflow import SecAggPlusWorkflow, constant
from flwr.supercore.task_identity import TaskIdentity

MASKING = "collect_masked_vectors"


class Node:
    def __init__(self, node_id: int, length: int, vanishes: bool) -> None:
        self.node_id, self.vanishes = node_id, vanishes
        self.update = np.random.default_rng(node_id).standard_normal(length, np.float32) / 10
        self.context = Context(1, node_id, {}, RecordDict(), {})
        self.masking_seconds, self.sent = 0.0, 0

    def receive(self, message: Message) -> Message | None:
        # The mod consumes the config it is sent, and over a network each node has its own copy.
        content = RecordDict(dict(message.content))
        for name, record in message.content.config_records.items():
            content[name] = ConfigRecord(dict(record))
        message.content = content
        is_masking = content.config_records["secaggplus_configs"]["stage"] == MASKING
        if is_masking and self.vanishes:
            return None
        started = time.process_time()
        reply = secaggplus_mod(message, self.context, self.fit)
        self.masking_seconds += is_masking * (time.process_time() - started)
        if is_masking:
            sent = reply.content.config_records["secaggplus_configs"]["masked_params"]
            self.sent = sum(map(len, cast(list[bytes], sent)))
        return reply

    def fit(self, message: Message, _: Context) -> Message:
        parameters = common.ndarrays_to_parameters([self.update])
        result = common.FitRes(common.Status(common.Code.OK, ""), parameters, 1000, {})
        return Message(recorddict_compat.fitres_to_recorddict(result, False), reply_to=message)


def run(nodes: dict[int, Node], shares: float) -> dict[str, float]:
    empty, means = common.ndarrays_to_parameters([np.zeros(1)]), []

    def deliver(messages: Iterable[Message], timeout: float | None = None) -> list[Message]:
        replies = (nodes[message.metadata.dst_node_id].receive(message) for message in messages)
        return [reply for reply in replies if reply is not None]

    def select_all(*_: Any) -> list[tuple[Node, common.FitIns]]:
        return [(node, common.FitIns(empty, {})) for node in nodes.values()]

    def keep_mean(_: int, results: Any, failures: Any) -> tuple[None, dict[str, float]]:
        means.extend(common.parameters_to_ndarrays(results[0][1].parameters))
        return None, {}

    strategy = cast(Any, SimpleNamespace(configure_fit=select_all, aggregate_fit=keep_mean))
    server = LegacyContext(Context(1, 1, {}, RecordDict(), {}), strategy=strategy)
    server.state[constant.MAIN_CONFIGS_RECORD] = ConfigRecord({constant.Key.CURRENT_ROUND: 1})
    server.state[constant.MAIN_PARAMS_RECORD] = recorddict_compat.parameters_to_arrayrecord(
        empty, True
    )
    workflow = SecAggPlusWorkflow(num_shares=shares, reconstruction_threshold=0.6)

    started = time.perf_counter()
    workflow(cast(Any, SimpleNamespace(send_and_receive=deliver)), server)
    seconds = time.perf_counter() - started

    survivors = [node for node in nodes.values() if not node.vanishes]
    plain = sum(node.update.astype(np.float64) for node in survivors) / len(survivors)
    error = float(np.abs(means[0] - plain).max())
    assert error < 1e-3
    return {
        "round": seconds,
        "error": error,
        "bytes_a_value_up": survivors[0].sent / means[0].size,
        "bytes_a_value_down": means[0].itemsize,
        "encode": float(np.median([node.masking_seconds for node in survivors])),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, required=True)
    parser.add_argument("--length", type=int, required=True)
    parser.add_argument(
        "--dropped", type=int, default=0, help="clients that vanish after key sharing"
    )
    parser.add_argument(
        "--shares", type=int, help="a sparse graph's neighbourhood; default: all pairs"
    )
    arguments = parser.parse_args()
    logging.getLogger("flwr").setLevel(logging.ERROR)
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    nodes = [
        Node(100 + n, arguments.length, n < arguments.dropped) for n in range(arguments.clients)
    ]
    print(json.dumps(run({node.node_id: node for node in nodes}, arguments.shares or 1.0)))


if __name__ == "__main__":
    main()
