"""With differential privacy: a node's update to one noisy mean, and that back to a model."""

import logging
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from .._client import Client
from ._received import Received
from ._replies import Arrays, require_contribution, tensor_name

_log = logging.getLogger("veilsum.flower")

#: The metric that gives what a round has cost.
RHO_KEY = "dp-rho"


def average_updates(
    client: Client,
    name: str,
    received: Received,
    content: RecordDict,
    weight_key: str,
    options: dict[str, Any],
) -> RecordDict:
    """Builds a reply whose values come only from what the server sent and the noisy mean."""
    models: dict[str, Arrays] = {title: {} for title in content.array_records}
    starts, trained = Arrays(), Arrays()
    for title, record in content.array_records.items():
        for key, array in record.items():
            sent = received.start_of(content, title, key)
            models[title][key] = start = sent.numpy()
            if not received.is_counter(key, sent, array):
                wide = np.promote_types(start.dtype, np.float32)
                starts[tensor_name(title, key)] = start.astype(wide, copy=False)
                trained[tensor_name(title, key)] = array.numpy().astype(wide, copy=False)
    updates = {name: np.asarray(trained[name] - start) for name, start in starts.items()}

    # The server picks the model, so an error here would answer a question of its own on the data.
    if not all(np.isfinite(update).all() for update in updates.values()):
        _log.warning("veilsum: this node's update has NaN or infinity, so it counts as zeros")
        for diverged in updates.values():
            diverged.fill(0)
        trained = {name: start.copy() for name, start in starts.items()}

    figures: dict[str, Any] = {weight_key: 1}
    if updates:
        value, since = (trained, starts) if received.is_start else (updates, None)
        result = client.mean(value, round=name, since=since, **options)
        require_contribution(result)
        figures[RHO_KEY] = result.rho
        trained = result.value
        if since is None:
            trained = {name: starts[name] + update for name, update in result.value.items()}
    reply = RecordDict({next(iter(content.metric_records), "metrics"): MetricRecord(figures)})
    for title, model in models.items():
        for key, start in model.items():
            model[key] = np.asarray(trained.get(tensor_name(title, key), start), start.dtype)
        reply[title] = ArrayRecord({key: Array(array) for key, array in model.items()})
    return reply
