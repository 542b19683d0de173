"""Tied tensors: several names for the same memory, as when a decoder shares an embedding."""

import math
import sys
from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _arrays
from ._arrays import Flat
from ._errors import InputError
from ._leaves import Leaf
from ._libraries import is_torch, wraps_its_values

#: The most that rounding sets twins apart in a narrow dtype, relative to their largest value.
_TWINS_DIFFER_BY = {"bfloat16": 2.0**-5, "float16": 2.0**-8}


@dataclass
class Tolerance:
    """What may set the results of tied tensors apart."""

    #: The round's `max_error`.
    error: float
    #: The standard deviation of its noise, or zero.
    noise: float
    #: Whether it had sixteen bits a value, which rounds any dtype as bfloat16 does.
    is_coarse: bool


def address(value: Any) -> tuple[str, int] | None:
    """The device and the address of an array's first value, if it can be changed in place."""
    if isinstance(value, np.ndarray):
        return ("cpu", value.__array_interface__["data"][0]) if value.size else None
    if not is_torch(value) or wraps_its_values(value):
        return None
    torch = sys.modules["torch"]
    if torch.nn.parameter.is_lazy(value) or value.layout != torch.strided or value.is_nested:
        return None
    try:
        pointer = value.data_ptr() if value.numel() else 0
    except RuntimeError:  # It has no storage.
        return None
    # Tensors on the meta device, and those of some accelerators, all have the address 0.
    return (str(value.device), pointer) if pointer else None


class Ties:
    """The groups of leaves that hold the same values in memory, transposed or not."""

    def __init__(self, leaves: Iterable[Leaf]) -> None:
        groups: dict[Hashable, list[Leaf]] = defaultdict(list)
        # Sorted, so that all clients take a group's result from the same name.
        for leaf in sorted(leaves, key=lambda leaf: leaf.name):
            if (place := placement(leaf.value)) is not None:
                groups[place].append(leaf)
        self._groups = [group for group in groups.values() if len(group) > 1]

    def refuse_half_sent(self) -> None:
        for group in self._groups:
            sent = [leaf.name for leaf in group if leaf.is_sent()]
            kept = [leaf for leaf in group if not leaf.is_sent()]
            if sent and kept:
                option = "exclude" if kept[0].is_excluded else "same"
                raise InputError(
                    f"tensor {kept[0].name!r} is named in {option}, but it is tied to {sent}, so "
                    f"its values would be sent all the same; have every client add {sent} to "
                    f"{option}, or else take {kept[0].name!r} out of {option}"
                )

    def firsts(self, leaves: Container[Leaf]) -> dict[Leaf, Leaf]:
        """For each of `leaves` that is tied to an earlier one, the first of its group."""
        groups = [[leaf for leaf in group if leaf in leaves] for group in self._groups]
        return {twin: group[0] for group in groups for twin in group[1:]}

    def restore(
        self, results: dict[Leaf, Any], flats: Mapping[Leaf, Flat], tolerance: Tolerance
    ) -> tuple[float, list[tuple[str, str]]]:
        """Ties the results. Returns the most that this adds to the error, and the pairs left apart.

        Each name is rounded, dequantised and given noise by itself, so twins may differ a little.
        If they differ by more, then another client has two tensors there.
        """
        change, apart = 0.0, []
        for group in self._groups:
            sent = [leaf for leaf in group if leaf in flats]
            sent = [leaf for leaf in sent if results[leaf].shape == leaf.value.shape]
            for twin in sent[1:]:
                first = sent[0]
                gap = _gap(first, flats[first], twin, flats[twin], tolerance)
                if gap is not None:
                    results[twin] = _arranged(results[first], first.value, twin.value)
                    change = change if tolerance.noise else max(change, gap)
                else:
                    apart.append((first.name, twin.name))
        return change, apart


class Gaps:
    """The differences between the results of two tied tensors, which may come in blocks."""

    def __init__(self, dtype: str) -> None:
        self._dtype, self._has_pairs, self._are_equal = dtype, False, True
        self._count, self._squares, self._largest, self._magnitude = 0, 0.0, 0.0, 0.0

    def add(self, a: NDArray[Any], b: NDArray[Any]) -> None:
        self._are_equal &= np.array_equal(a, b)
        if "float" not in self._dtype:
            return
        with np.errstate(over="ignore"):
            gaps = np.abs(a - b).astype(np.float64)
            self._squares += float(np.sum(gaps**2))
        self._count, self._has_pairs = self._count + gaps.size, np.iscomplexobj(a)
        self._largest = max(self._largest, float(gaps.max()))
        self._magnitude = max(self._magnitude, float(np.abs(a).max()))

    def explained(self, tolerance: Tolerance) -> float | None:
        """The largest difference, if the results' rounding or noise explains it."""
        if self._are_equal or "float" not in self._dtype:
            return 0.0 if self._are_equal else None
        share = _TWINS_DIFFER_BY.get("bfloat16" if tolerance.is_coarse else self._dtype, 1e-4)
        # The round's error is that of its largest tensor, and may exceed all of this one.
        rounding, noise = min(2 * tolerance.error, self._magnitude * share), tolerance.noise
        # The root mean square of pure noise is above this less than once in a million times.
        spread = noise * math.sqrt(4 if self._has_pairs else 2) * (1 + 5 / math.sqrt(self._count))
        is_usual = math.sqrt(self._squares / self._count) <= rounding + spread
        return self._largest if is_usual and self._largest <= rounding + 12 * noise else None


def placement(value: Any) -> Hashable | None:
    """Equal for arrays that hold the same values in the same memory."""
    if (start := address(value)) is None:
        return None
    axes = sorted(pair for pair in zip(_strides(value), value.shape, strict=True) if pair[1] > 1)
    signs = (value.is_conj(), value.is_neg()) if is_torch(value) else None
    return start, str(value.dtype), tuple(axes), signs


def _strides(value: Any) -> tuple[int, ...]:
    return tuple(value.stride() if is_torch(value) else value.strides)


def _is_laid_out_alike(first: Any, twin: Any) -> bool:
    return bool(first.shape == twin.shape and _strides(first) == _strides(twin))


def _arranged(result: Any, first: Any, twin: Any) -> Any:
    """The view of `result` that `twin` is of `first`."""
    if _is_laid_out_alike(first, twin):
        return result

    def by_stride(value: Any) -> list[int]:
        return sorted(range(value.ndim), key=lambda at: (_strides(value)[at], value.shape[at]))

    def permuted(value: Any, axes: list[int]) -> Any:
        return value.permute(axes) if is_torch(value) else value.transpose(axes)

    axes = by_stride(twin)
    view = permuted(result, by_stride(first)).reshape([twin.shape[at] for at in axes])
    return permuted(view, [axes.index(at) for at in range(len(axes))])


def _gap(first: Leaf, ours: Flat, twin: Leaf, theirs: Flat, tolerance: Tolerance) -> float | None:
    """The largest difference between two results, if their rounding or noise explains it."""
    if ours[1] != theirs[1]:
        return None
    if _is_laid_out_alike(first.value, twin.value) and np.array_equal(ours[3], theirs[3]):
        return 0.0
    has_pairs = _arrays.is_complex(first.value)
    a = _arranged(_arrays.to_numpy(ours, None, has_pairs), first.value, twin.value)
    gaps = Gaps(ours[1])
    gaps.add(a, _arrays.to_numpy(theirs, None, has_pairs))
    return gaps.explained(tolerance)
