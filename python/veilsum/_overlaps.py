"""Arrays that share some of their memory."""

from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _ties
from ._leaves import Leaf
from ._libraries import is_torch

#: Past this effort, two arrays whose ranges of addresses meet are taken to overlap.
_MOST_WORK: Any = 100_000


def overlapping(leaves: Iterable[Leaf]) -> Iterator[tuple[Leaf, Leaf]]:
    """The pairs that have a value at the same address. Tied tensors are among them."""
    placed = [(address, leaf) for leaf in leaves if (address := _ties.address(leaf.value))]
    extents = [(device, *_extent(start, leaf.value), leaf) for (device, start), leaf in placed]
    earlier: list[tuple[str, int, Leaf]] = []
    for device, low, high, leaf in sorted(extents, key=lambda extent: extent[:2]):
        earlier = [each for each in earlier if each[0] == device and each[1] > low]
        yield from ((other, leaf) for *_, other in earlier if _do_meet(other.value, leaf.value))
        earlier.append((device, high, leaf))


def _layout(array: Any) -> tuple[int, tuple[int, ...]]:
    """The size of a value and the strides, in bytes."""
    if is_torch(array):
        return array.element_size(), tuple(n * array.element_size() for n in array.stride())
    return array.itemsize, array.strides


def _extent(start: int, array: Any) -> tuple[int, int]:
    size, strides = _layout(array)
    reaches = [(length - 1) * stride for length, stride in zip(array.shape, strides, strict=True)]
    return start + sum(n for n in reaches if n < 0), start + size + sum(n for n in reaches if n > 0)


def _do_meet(a: Any, b: Any) -> bool:
    try:
        return bool(np.shares_memory(_outline(a), _outline(b), _MOST_WORK))
    except RuntimeError:
        return True


def _outline(array: Any) -> NDArray[Any]:
    """An array at the same addresses, which may be another device's and so must never be read."""
    (size, strides), (_, start) = _layout(array), _ties.address(array) or ("", 0)
    layout = {"shape": tuple(array.shape), "strides": strides, "typestr": f"|V{size}"}
    return np.asarray(SimpleNamespace(__array_interface__=layout | {"data": (start, True)}))
