"""With differential privacy: a node's update to one noisy mean, and that back to a model."""

import logging
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from .._client import Client
from .._errors import InputError
from ._replies import Arrays, require_contribution, tensor_name

_log = logging.getLogger("veilsum.flower")

#: The metric that gives what a round has cost.
RHO_KEY = "dp-rho"


def models_in(content: RecordDict) -> dict[str, dict[str, Array]]:
    """The arrays that the server sent, safe from an app that reuses the message for its reply."""
    return {
        title: {key: Array(a.dtype, a.shape, a.stype, a.data) for key, a in record.items()}
        for title, record in content.array_records.items()
    }


def average_updates(
    client: Client,
    name: str,
    received: dict[str, dict[str, Array]],
    content: RecordDict,
    weight_key: str,
    options: dict[str, Any],
) -> RecordDict:
    """Builds a reply whose values come only from what the server sent and the noisy mean."""
    models, updates = {}, Arrays()
    for title, record in content.array_records.items():
        is_only = len(received) == len(content.array_records) == 1
        sent = next(iter(received.values())) if is_only else received.get(title, {})
        models[title] = {key: _start_of(sent, key, array).numpy() for key, array in record.items()}
        for key, start in models[title].items():
            if start.dtype.kind in "fc":
                wide = np.promote_types(start.dtype, np.float32)
                updates[tensor_name(title, key)] = np.asarray(
                    np.subtract(record[key].numpy(), start, dtype=wide)
                )

    # The server picks the model, so an error here would answer a question of its own on the data.
    if not all(np.isfinite(update).all() for update in updates.values()):
        _log.warning("veilsum: this node's update has NaN or infinity, so it counts as zeros")
        for diverged in updates.values():
            diverged.fill(0)

    figures: dict[str, Any] = {weight_key: 1}
    if updates:
        result = client.mean(updates, round=name, **options)
        require_contribution(result)
        updates, figures[RHO_KEY] = result.value, result.rho
    reply = RecordDict({next(iter(content.metric_records), "metrics"): MetricRecord(figures)})
    for title, model in models.items():
        for key, start in model.items():
            if (update := updates.get(tensor_name(title, key))) is not None:
                model[key] = np.asarray(start + update, start.dtype)
        reply[title] = ArrayRecord({key: Array(array) for key, array in model.items()})
    return reply


def _start_of(sent: dict[str, Array], key: str, trained: Array) -> Array:
    if key not in sent or tuple(sent[key].shape) != tuple(trained.shape):
        raise InputError(
            f"the reply's array {key!r} matches none that the server sent, so it has no update to "
            "clip; reply with the trained arrays under the names and shapes that they came with"
        )
    return sent[key]
