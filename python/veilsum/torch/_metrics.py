"""Metrics, which travel as integers beside the model.

Floats would count towards the update's norm, and a site that fetches the round would need their
names for its `since`.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch

from .. import _options
from .._errors import InputError, SetupError
from ._model import Tensors

_PREFIX = "metric:"
#: A metric is split at this value. A mean of integers is rounded, so both parts are scaled up.
_SPLIT = 2**20
_SCALES = (2**40, 2**20)
_LIMIT = 1e18


def encode(metrics: Mapping[str, Any] | None) -> Tensors:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise SetupError('metrics takes a dict of numbers, such as {"loss": 0.3}')
    tensors = {}
    for name, given in metrics.items():
        _options.text("the name of a metric", name)
        given = given.detach() if isinstance(given, torch.Tensor) else given
        if not abs(value := _options.number(f"the metric {name!r}", given)) < _LIMIT:
            raise InputError(
                f"the metric {name!r} is NaN, or not under {_LIMIT:g} in magnitude; correct it, "
                "and call step again"
            )
        low = math.fmod(value, _SPLIT)
        parts = [round(low * _SCALES[0]), round((value - low) / _SPLIT * _SCALES[1])]
        tensors[_PREFIX + name] = torch.tensor(parts, dtype=torch.int64, device="cpu")
    return tensors


def decode(values: Mapping[str, Any]) -> dict[str, float]:
    return {
        name.removeprefix(_PREFIX): int(parts[0]) / _SCALES[0] + int(parts[1]) / _SCALES[1] * _SPLIT
        for name, parts in values.items()
        if name.startswith(_PREFIX)
    }
