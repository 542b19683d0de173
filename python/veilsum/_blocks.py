"""Large arrays, a block at a time, so that none is copied whole."""

import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _ties
from ._libraries import is_torch

#: The most values in a block.
BLOCK_VALUES = 1 << 19

Index = tuple[int | slice, ...]
#: A tensor's name, dtype, shape and bytes, which are read where they are.
Borrowed = tuple[str, str, list[int], "NDArray[np.uint8] | Movable | Scattered"]


class Blocks:
    """Cuts an array into slices that follow each other in row-major order."""

    def __init__(self, shape: Sequence[int]) -> None:
        self._shape = tuple(shape)
        fitting = (at for at in range(len(shape)) if math.prod(shape[at + 1 :]) <= BLOCK_VALUES)
        #: The axis that is sliced. Each block has one index of those before it.
        self._axis = next(fitting, 0)
        self._row = math.prod(shape[self._axis + 1 :])
        self._rows = BLOCK_VALUES // max(self._row, 1)

    def __iter__(self) -> Iterator[tuple[int, Index]]:
        """Each block's first position, and its index."""
        if not self._shape:
            yield 0, ()
            return
        length = self._shape[self._axis]
        for count, outer in enumerate(itertools.product(*map(range, self._shape[: self._axis]))):
            for row in range(0, length, self._rows):
                yield (count * length + row) * self._row, (*outer, slice(row, row + self._rows))

    def at(self, position: int) -> tuple[int, Index]:
        """The same for the block that has the value at `position`."""
        count, row = divmod(position // self._row, self._shape[self._axis])
        row -= row % self._rows
        outer = map(int, np.unravel_index(count, self._shape[: self._axis]))
        first = (count * self._shape[self._axis] + row) * self._row
        return first, (*outer, slice(row, row + self._rows))


class Movable(NamedTuple):
    """A contiguous torch tensor. `share_memory_` may move its bytes, and free the old ones."""

    #: It is asked for their address each time.
    tensor: Any
    nbytes: int


class Scattered:
    """An array whose bytes are on another device or in another order than the round's."""

    def __init__(self, name: str, array: Any) -> None:
        self._name, self._array = name, view(array)
        self._blocks = Blocks(array.shape)
        _, self.dtype, shape, first = _arrays.flatten(name, self._array[(slice(1),) * array.ndim])
        self.shape = [*array.shape, *shape[array.ndim :]]
        self._value_bytes = first.nbytes
        self.nbytes = math.prod(array.shape) * self._value_bytes

    def block_at(self, offset: int) -> tuple[int, NDArray[np.uint8]]:
        """The bytes of the block that has the one at `offset`, and where they start."""
        first, index = self._blocks.at(offset // self._value_bytes)
        return first * self._value_bytes, _arrays.flatten(self._name, self._array[index])[3]


def borrow(flat: _arrays.Flat, value: Any) -> Borrowed:
    """`flat` as the native module may read it, given the `value` that it was made from."""
    if is_torch(value) and (address := _ties.address(value)) and address == _ties.address(flat[3]):
        return *flat[:3], Movable(view(value), flat[3].nbytes)
    return flat


def is_scattered(value: Any) -> bool:
    """Whether flattening `value` would copy its values."""
    if _ties.address(value) is None or not value.shape:
        return False
    if not is_torch(value):
        return not value.flags.c_contiguous or value.dtype != value.dtype.newbyteorder("<")
    is_plain = value.is_cpu and value.is_contiguous() and not (value.is_conj() or value.is_neg())
    return not (is_plain or value.is_quantized)


def view(array: Any) -> Any:
    """The same memory, with plain indexing and no gradient."""
    if is_torch(array):
        return array.detach().as_subclass(sys.modules["torch"].Tensor)
    return np.asarray(array)
