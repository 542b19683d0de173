"""Batches for a fixed time, from a loader that goes on where it stopped."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .._errors import SetupError


class Cursor:
    """A slow site would otherwise see only its loader's first batches."""

    def __init__(self, loader: Iterable[Any]) -> None:
        self.loader = loader
        self._batches: Iterator[Any] = iter(())
        self._next: list[Any] = []
        self._passes = 0

    def has_more(self) -> bool:
        """False only for a loader that is empty, or that cannot begin again."""
        if not (self._next or self._advance()):
            # A distributed sampler repeats its order until it is given another epoch.
            if set_epoch := getattr(getattr(self.loader, "sampler", None), "set_epoch", None):
                set_epoch(self._passes)
            self._batches, self._passes = iter(self.loader), self._passes + 1
            return self._advance()
        return True

    def take(self) -> Any:
        return self._next.pop()

    def _advance(self) -> bool:
        for batch in self._batches:
            self._next = [batch]
            return True
        return False


def samples_in(batch: Any) -> int:
    """The length of the batch's first tensor."""
    if (length := _first_length(batch)) is None:
        raise SetupError("a batch has no tensor to count its samples by; pass size=len or the like")
    return length


def _first_length(value: Any) -> int | None:
    if shape := getattr(value, "shape", None):
        return int(shape[0])
    if not isinstance(value, Mapping | list | tuple):
        return None
    lengths = map(_first_length, value.values() if isinstance(value, Mapping) else value)
    return next((length for length in lengths if length is not None), None)
