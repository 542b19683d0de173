"""A site's metrics, to tensors that no round refuses and back."""

import random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _tensors
from ._failures import tell_site

#: Beyond this a metric counts as infinite. A round takes it with any weight up to 1e22.
_LIMIT = 1e30


class Metrics:
    """A dict of metrics, or one bare metric. What is not a number or an array stays at the site."""

    def __init__(self, metrics: Any) -> None:
        self._is_bare = not isinstance(metrics, dict)
        named = {} if metrics is None else {"metric": metrics} if self._is_bare else metrics
        arrays = {
            name: _tensors.to_numpy(value)
            for name, value in named.items()
            if isinstance(name, str) and _tensors.is_tensor(value)
        }
        self._values = {n: a.astype(np.float64) for n, a in arrays.items() if a.dtype.kind != "c"}
        if dropped := [name for name in named if name not in self._values]:
            tell_site(f"the metrics {dropped} are not named real numbers, so they are not sent")

    def is_empty(self) -> bool:
        return not self._values

    def encode(self) -> dict[str, dict[str, NDArray[Any]]]:
        """Each value that is not finite is sent as 0, beside a flag that makes its mean NaN."""
        values, flags = {}, {}
        for name, value in self._values.items():
            is_usable = np.abs(value) <= _LIMIT
            values[name] = np.where(is_usable, value, 0.0)
            # Random, or the others could read this site's share of the weight from it.
            flags[name] = np.where(is_usable, 0.0, random.SystemRandom().uniform(2**-6, 1))
        return {"metrics": values, "not finite": flags} if values else {}

    def names(self) -> dict[str, dict[str, NDArray[Any]]]:
        """Integer zeros, which count in no norm and show at once if a site has other metrics."""
        zeros = {name: np.zeros((), np.int64) for name in self._values}
        return {"metrics": zeros} if zeros else {}

    def zeros(self) -> dict[str, dict[str, NDArray[Any]]]:
        """What stands for the metrics in a starting model."""
        zeros = {name: np.zeros_like(value) for name, value in self._values.items()}
        return {"metrics": zeros, "not finite": zeros} if zeros else {}

    def decode(self, mean: dict[str, Any]) -> Any:
        metrics = {}
        for name in self._values:
            value = np.where(mean["not finite"][name] == 0, mean["metrics"][name], np.nan)
            metrics[name] = value if value.ndim else float(value)
        return metrics["metric"] if self._is_bare else metrics
