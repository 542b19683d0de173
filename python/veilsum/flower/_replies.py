"""A node's reply, to tensors for one weighted mean and back."""

import logging
import random
from collections.abc import Sequence
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict
from numpy.typing import NDArray

from .._client import Client, is_retried
from .._errors import InputError, RoundError, VeilsumError
from .._native import compared
from .._result import Result
from ._received import Received

_log = logging.getLogger("veilsum.flower")

#: Seconds for the small round that says which metrics are missing. The model is waiting.
_PATIENCE = 60

Arrays = dict[str, NDArray[Any]]


def average(
    client: Client,
    name: str,
    received: Received,
    content: RecordDict,
    weight_key: str,
    options: dict[str, Any],
) -> RecordDict:
    """Builds a new reply from the mean alone. Config records are not passed on."""
    arrays, metrics = content.array_records, content.metric_records
    weights = [record[weight_key] for record in metrics.values() if weight_key in record]
    if len(weights) != 1 or isinstance(weights[0], list):
        raise InputError(f"the reply needs exactly one number under {weight_key!r}")
    model = {
        tensor_name(title, key): array.numpy()
        for title, record in arrays.items()
        for key, array in record.items()
    }
    figures = {
        tensor_name(title, key): np.array(value, np.float64)
        for title, record in metrics.items()
        for key, value in record.items()
        if key != weight_key
    }
    # The weight's own mean would be Σw²/Σw, which says more than the total does. So its place is
    # free to say that some node has a metric that the round cannot take.
    flags = [tensor_name(title, weight_key) for title in metrics]
    settings = options | {"round": name, "weight": weights[0]}
    # An evaluation has no arrays, and so no labels among them.
    settings["same"] = _patterns(options.get("same")) if model else None
    mean: Arrays = {}
    if received.is_start or settings.get("max_norm") is not None:
        mean, settings = _mean_of_updates(client, model, received, content, settings)
        model = {name: array for name, array in model.items() if name not in mean}
    result, unfit = _mean(client, model, figures, flags, settings)
    require_contribution(result)
    mean |= result.value
    if any(mean[flag] != 0 for flag in flags):
        for metric in _unfit_anywhere(client, name, result.contributors, figures, unfit):
            mean[metric] = np.full_like(mean[metric], np.nan)

    reply = RecordDict()
    for title, record in arrays.items():
        reply[title] = ArrayRecord({key: Array(mean[tensor_name(title, key)]) for key in record})
    for title, values in metrics.items():
        averaged = {key: mean[tensor_name(title, key)].tolist() for key in values}
        # All nodes send the same mean, so equal weights leave it as it is.
        equal = {weight_key: 1} if weight_key in values else {}
        reply[title] = MetricRecord(averaged | equal)
    return reply


def require_contribution(result: Result[Arrays]) -> None:
    if not result.contributed:
        raise RoundError(
            "the round went on without this node. If it was not late, it has lost count of "
            "strategy.start calls; have the server app use veilsum.flower.start"
        )


def _patterns(same: str | Sequence[str] | None) -> list[str]:
    """Makes each pattern match an array's key in any record, unless it names the record too."""
    patterns = [same] if isinstance(same, str) else same or ()
    return [pattern if "/:" in pattern else f"*/:{pattern}" for pattern in patterns]


def _mean_of_updates(
    client: Client, model: Arrays, received: Received, content: RecordDict, settings: dict[str, Any]
) -> tuple[Arrays, dict[str, Any]]:
    """The mean of the model alone, since metrics must not count in its norm.

    Also returns the settings of the round that then takes the rest.
    """
    sent, starts = Arrays(), Arrays()
    for title, record in content.array_records.items():
        for key, array in record.items():
            name = tensor_name(title, key)
            if not received.is_counter(key, array):
                sent[name] = model[name]
                if received.is_start:
                    start = received.start_of(content, title, key).numpy()
                    starts[name] = start.astype(model[name].dtype, copy=False)
    rest = settings | {"max_norm": None, "dequantise": True}
    if settings.get("max_norm") is not None:
        rest["clip"] = False
    if not sent:
        return {}, rest
    labels = {name for pattern in settings["same"] for name in compared(list(model), pattern)}
    sent |= {name: model[name] for name in labels}
    result = client.mean(sent, since=starts if received.is_start else None, **settings)
    require_contribution(result)
    where = {"round": metrics_round(settings["round"]), "cohort": result.contributors}
    return result.value, rest | where | {"same": None, "same_file": None}


def _mean(
    client: Client, model: Arrays, figures: Arrays, flags: list[str], settings: dict[str, Any]
) -> tuple[Result[Arrays], set[str]]:
    """The mean, with zeros for the metrics of this node that do not fit, and their names."""
    sizes = {name: np.abs(value).max(initial=0) for name, value in figures.items()}
    bound = settings.get("bound") or np.finfo(np.float64).max
    unfit = {name for name, size in sizes.items() if not size <= bound}
    while True:
        # Random, or the others could read this node's share of the weight from it.
        flag = min(bound, 1) * random.SystemRandom().uniform(2**-6, 1) if unfit else 0.0
        zeros = {name: np.zeros_like(figures[name]) for name in unfit}
        tensors = model | figures | zeros | {name: np.array(flag) for name in flags}
        retrying = is_retried.set(True)
        try:
            return client.mean(tensors, **settings), unfit
        except InputError as error:
            # Nothing was sent. All metrics have one limit, so the largest is the first to break it.
            rest = sizes.keys() - unfit
            if not rest or "is out of range" not in str(error):
                raise
            unfit.add(max(rest, key=sizes.__getitem__))
        finally:
            is_retried.reset(retrying)


def _unfit_anywhere(
    client: Client, name: str, contributors: list[str], figures: Arrays, unfit: set[str]
) -> list[str]:
    if unfit:
        _log.warning("veilsum: the metrics %s are not finite or are out of range", sorted(unfit))
    names = sorted(figures)
    marks = np.array([metric in unfit for metric in names], np.int64)
    try:
        counts = client.sum(marks, round=f"{name}/unfit", cohort=contributors, timeout=_PATIENCE)
    except VeilsumError as error:
        _log.warning("veilsum: cannot tell which metrics are missing, so all are NaN: %s", error)
        return names
    return [metric for metric, count in zip(names, counts.value, strict=True) if count]


def metrics_round(name: str) -> str:
    return f"{name}/metrics"


def tensor_name(record: str, key: str) -> str:
    return f"{record.replace('/', '//')}/:{key}"
