"""A site's result, to tensors for a weighted mean and back."""

import math
from typing import Any

from nvflare.apis.dxo import DXO, DataKind, MetaKey, from_shareable
from nvflare.apis.shareable import Shareable
from nvflare.app_common.app_constant import AlgorithmConstants

from . import _tensors
from ._failures import Refusal
from ._metrics import Metrics
from ._rounds import Rounds
from ._task import Task

_KINDS = (DataKind.WEIGHTS, DataKind.WEIGHT_DIFF, DataKind.METRICS)

#: Metadata without which the server would misread the result or fail.
_NEEDED = {
    MetaKey.PROCESSED_ALGORITHM: "another filter has encoded it; put SecureMean before that one",
    AlgorithmConstants.SCAFFOLD_CTRL_DIFF: "it has SCAFFOLD's control terms; use FedAvg or FedOpt",
}


def average(result: Shareable, task: Task, rounds: Rounds) -> Shareable:
    """Builds a new result from the mean and the task alone."""
    own = _checked(result)
    kind, weight = DataKind(own.data_kind), _weight(own)
    # All sites return the same mean, so equal weights leave it as it is.
    meta: dict[str, Any] = {MetaKey.NUM_STEPS_CURRENT_ROUND: 1}
    if kind == DataKind.METRICS:
        if (metrics := Metrics(own.data)).is_empty():
            raise Refusal("it has no metric that is a number; return a flat dict of numbers")
        data = metrics.decode(rounds.mean(kind.value, metrics.encode(), weight=weight).value)
    else:
        data, figures = _mean_of_models(own, kind, weight, task, rounds)
        if figures is not None:
            meta[MetaKey.INITIAL_METRICS] = figures
    reply = DXO(kind, data, meta).to_shareable()
    for key, value in task.headers.items():
        reply.set_header(key, value)
    return reply


def _checked(result: Shareable) -> DXO:
    try:
        dxo = from_shareable(result)
    except ValueError:
        dxo = None
    if dxo is None or dxo.data_kind not in _KINDS:
        raise Refusal(
            "it is not a DXO of WEIGHTS, WEIGHT_DIFF or METRICS, so it has no mean; "
            "return one of those, or run this job without SecureMean"
        )
    for key, cause in _NEEDED.items():
        if dxo.get_meta_prop(key) is not None:
            raise Refusal(cause)
    return dxo


def _weight(dxo: DXO) -> float:
    steps = dxo.get_meta_prop(MetaKey.NUM_STEPS_CURRENT_ROUND)
    if steps is None:
        return 1.0
    if _tensors.is_tensor(steps) and _tensors.as_tensor(steps).shape == ():
        steps = _tensors.as_tensor(steps).item()
    if not (_tensors.is_real(steps) and 0 <= steps < math.inf):
        raise Refusal("its NUM_STEPS_CURRENT_ROUND is no weight; give a finite number from 0 up")
    return float(steps)


def _mean_of_models(
    own: DXO, kind: DataKind, weight: float, task: Task, rounds: Rounds
) -> tuple[dict[str, Any], Any]:
    """The mean of the weights or differences, and that of the metrics if there are any."""
    model, metrics = _model(own.data), Metrics(own.get_meta_prop(MetaKey.INITIAL_METRICS))
    limits = {"max_norm": task.options.max_norm, "clip": task.options.clip}
    # Metrics must not count in the update's norm.
    is_apart = task.options.max_norm is not None
    value = {"model": model} | (metrics.names() if is_apart else metrics.encode())
    since = None
    if kind == DataKind.WEIGHTS and (start := _start(model, task)) is not None:
        since = {"model": start} | ({} if is_apart else metrics.zeros())
    options = {"weight": weight, "since": since, "bits": task.options.bits} | limits
    first = rounds.mean(kind.value, value, **options)
    mean = {key: first.value["model"][key] for key in model}
    if metrics.is_empty():
        return mean, None
    if not is_apart:
        return mean, metrics.decode(first.value)
    if not first.contributed:
        return mean, None
    rounds.begin_metrics()
    second = rounds.mean(kind.value, metrics.encode(), weight=weight, cohort=first.contributors)
    return mean, metrics.decode(second.value)


def _model(data: dict[Any, Any]) -> dict[str, Any]:
    if not data:
        raise Refusal("it has no parameters; return the trained ones")
    model = {}
    for key, value in data.items():
        if not (isinstance(key, str) and _tensors.is_tensor(value)):
            raise Refusal(
                f"its parameters include a {type(value).__name__} under a {type(key).__name__}; "
                "return a flat dict from names to dense NumPy arrays or torch tensors of numbers"
            )
        model[key] = tensor = _tensors.as_tensor(value)
        # The server makes floats of BatchNorm's counters, whose differences would use up a norm.
        if key.endswith("num_batches_tracked") and _tensors.is_float(tensor):
            if not bool((abs(tensor) < 2**53).all()):
                raise Refusal("its num_batches_tracked is no count; give that tensor another name")
            model[key] = _tensors.rounded(tensor)
    return model


def _start(model: dict[str, Any], task: Task) -> dict[str, Any] | None:
    """What the server sent for each float tensor, if it sent them all."""
    floats = {key: tensor for key, tensor in model.items() if _tensors.is_float(tensor)}
    sent = {key: tuple(tensor.shape) for key, tensor in task.start.items()}
    if floats and all(sent.get(key) == tuple(tensor.shape) for key, tensor in floats.items()):
        return {key: _tensors.cast_like(task.start[key], like) for key, like in floats.items()}
    if task.options.max_norm is not None or task.options.bits is not None:
        raise Refusal(
            "max_norm and bits apply to an update, and these weights have no start to measure one "
            "from; leave since on, have the server send a model with the same names and shapes, "
            "and put any filter that decodes it before SecureMean"
        )
    return None
