"""With differential privacy: a node's update to one noisy mean, and that back to a model."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from .._client import Client
from .._errors import InputError
from ._replies import Arrays, require_contribution, tensor_name
from ._strategies import INTEGERS_KEY, is_float

_log = logging.getLogger("veilsum.flower")

#: The metric that gives what a round has cost.
RHO_KEY = "dp-rho"


@dataclass(frozen=True)
class Received:
    """What the server sent, safe from an app that reuses the message for its reply."""

    models: dict[str, dict[str, Array]]
    #: The arrays that began as integers, if the server says so.
    integers: frozenset[str]

    @classmethod
    def of(cls, content: RecordDict) -> "Received":
        models = {
            title: {key: Array(a.dtype, a.shape, a.stype, a.data) for key, a in record.items()}
            for title, record in content.array_records.items()
        }
        lists = (record.get(INTEGERS_KEY) for record in content.config_records.values())
        return cls(
            models, frozenset(str(k) for keys in lists if isinstance(keys, list) for k in keys)
        )


def average_updates(
    client: Client,
    name: str,
    received: Received,
    content: RecordDict,
    weight_key: str,
    options: dict[str, Any],
) -> RecordDict:
    """Builds a reply whose values come only from what the server sent and the noisy mean."""
    models, updates = {}, Arrays()
    for title, record in content.array_records.items():
        is_only = len(received.models) == len(content.array_records) == 1
        sent = next(iter(received.models.values())) if is_only else received.models.get(title, {})
        models[title] = {key: _start_of(sent, key, array).numpy() for key, array in record.items()}
        for key, start in models[title].items():
            # A counter would use up the norm, and after one round the server sends it as a float.
            if is_float(sent[key]) and is_float(record[key]) and key not in received.integers:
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
