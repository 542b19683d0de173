"""The sums of one call. Each is kept, so a call that is run again finds them and sends nothing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._client import Client
from .._errors import AlreadyJoinedError, RoundError
from ._record import Record
from ._settings import Settings
from ._types import Arrays

#: Float tensors of under 1,024 values are summed exactly.
_EXACT_LENGTH = 1000


class Rounds:
    def __init__(
        self, client: Client, settings: Settings, record: Record, call: str, prefix: str
    ) -> None:
        self.client, self.settings, self.record = client, settings, record
        #: The call as it is shown to the user.
        self.call = call
        #: The name of the latest round.
        self.round = ""
        self._prefix, self._count = prefix, 0

    def sum(self, step: str, **parts: Any) -> Arrays:
        """Sums bools and integers to int64, and floats to float64."""
        try:
            return self.first_sum(step, **parts)
        except AlreadyJoinedError:
            return self.fetch(step, **parts)

    def first_sum(self, step: str, **parts: Any) -> Arrays:
        """As `sum`, but raises AlreadyJoinedError if the round has had an upload from this site."""
        self.round = f"{self._prefix}/{self._count}"
        self._count += 1
        arrays = {name: np.asarray(part) for name, part in parts.items()}
        if (stored := self.record.sum(self.round)) is not None:
            return stored
        if not (tensors := _tensors(arrays)):
            return _arrays({}, arrays)
        sites, timeout = self.settings.sites, self.settings.timeout
        options: dict[str, Any] = {"cohort": sites, "min_clients": len(sites), "timeout": timeout}
        return self._keep(step, self.client.sum(tensors, round=self.round, **options).value, arrays)

    def fetch(self, step: str, **parts: Any) -> Arrays:
        """The latest round's sum, after an interruption that came before it was kept."""
        arrays = {name: np.asarray(part) for name, part in parts.items()}
        tensors = self.client.fetch(self.round, timeout=self.settings.timeout).value
        if _sizes(tensors) != _sizes(_tensors(arrays)):
            raise overtaken(self.call)
        return self._keep(step, tensors, arrays)

    def _keep(self, step: str, tensors: Arrays, like: Arrays) -> Arrays:
        sums = _arrays(tensors, like)
        self.record.add_sum(self.round, self.call, step, sums)
        return sums


def overtaken(call: str) -> RoundError:
    return RoundError(
        f"{call} was interrupted, and the study has moved on since; have every site run it with a "
        "new `label=`"
    )


def _tensors(arrays: Arrays) -> Arrays:
    """One vector for each kind of number. Servers see tensors' names, so these say nothing."""
    tensors: Arrays = {}
    for kind, dtype in (("b", np.uint8), ("i", np.int64), ("f", np.float64)):
        pieces = [array.ravel() for array in arrays.values() if _kind(array) == kind]
        vector = np.concatenate([np.zeros(0, dtype), *pieces], dtype=dtype, casting="unsafe")
        length = _EXACT_LENGTH if kind == "f" else max(len(vector), 1)
        for start in range(0, len(vector), length):
            tensors[f"{kind}{start:09}"] = vector[start : start + length]
    return tensors


def _arrays(tensors: Arrays, like: Arrays) -> Arrays:
    rests = {}
    for kind, dtype in (("b", np.int64), ("i", np.int64), ("f", np.float64)):
        pieces = [tensors[name] for name in sorted(tensors) if name[0] == kind]
        rests[kind] = np.concatenate([np.zeros(0, dtype), *pieces], dtype=dtype, casting="unsafe")
    arrays = {}
    for name, array in like.items():
        own, rests[_kind(array)] = np.split(rests[_kind(array)], [array.size])
        arrays[name] = own.reshape(array.shape)
    return arrays


def _kind(array: NDArray[Any]) -> str:
    return "i" if array.dtype.kind == "u" else array.dtype.kind


def _sizes(tensors: Arrays) -> dict[str, int]:
    return {name: tensor.size for name, tensor in tensors.items()}
