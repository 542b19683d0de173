"""Writing a result into the caller's own arrays."""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import _arrays, _blocks, _native, _overlaps, _ties
from ._arrays import Flat
from ._blocks import Blocks, Index
from ._errors import InputError
from ._leaves import Leaf
from ._libraries import is_jax, is_torch

#: One tensor of a result that has passed its checks, and whose bytes have yet to be read.
Waiting = tuple[str, str, list[int], _native.Stored]


def targets(leaves: list[Leaf], ties: _ties.Ties) -> list[Leaf]:
    """The leaves to write to. Plain numbers cannot change, and come back in the result alone."""
    found = [
        leaf for leaf in leaves if leaf.is_sent() and _arrays.shape_of_numbers(leaf.value) is None
    ]
    for leaf in found:
        if fault := _fault(leaf):
            raise InputError(
                f"inplace cannot write to {leaf.name!r}, which {fault}; leave inplace out, and "
                "take the result from its `value`"
            )
    if not found:
        raise InputError("inplace needs an array or a tensor to write to; leave it out")
    firsts = ties.firsts(set(found))
    for a, b in _overlaps.overlapping(leaves):
        if (a.is_sent() or b.is_sent()) and firsts.get(a, a) is not firsts.get(b, b):
            raise InputError(
                f"{a.name!r} and {b.name!r} share some of their memory, so inplace would write "
                "the one over the other; pass a copy of one, or leave inplace out"
            )
    return found


def load(tensor: Waiting) -> Flat:
    return *tensor[:3], tensor[3].read(0, tensor[3].nbytes)


def check_fit(leaf: Leaf, tensor: Waiting, sent_dtype: str) -> None:
    if tensor[1] != sent_dtype:
        raise InputError(
            f"the sum of {leaf.name!r} does not fit {sent_dtype}, so inplace has written nothing; "
            f"get the result with fetch, which gives that tensor as {tensor[1]}"
        )


def write(results: dict[Leaf, Waiting]) -> None:
    try:
        _write_all(results)
    except KeyboardInterrupt:
        # A model that is half the result is of no use. A second Ctrl-C stops this too.
        _write_all(results)
        raise


def gaps(twin: Leaf, tensor: Waiting) -> _ties.Gaps:
    """How far the result for `twin` is from the one that it holds under its first name."""
    found, has_pairs = _ties.Gaps(tensor[1]), _arrays.is_complex(twin.value)
    for index, block in _read(twin.value, tensor):
        held = _arrays.flatten(twin.name, _blocks.view(twin.value)[(*index, ...)])
        found.add(*(_arrays.to_numpy(flat, None, has_pairs) for flat in (held, block)))
    return found


def _fault(leaf: Leaf) -> str | None:
    value = leaf.value
    if type(leaf) is not Leaf:
        return "is part of a table or has labelled axes"
    if not (is_torch(value) or isinstance(value, np.ndarray)):
        return "is a JAX array" if is_jax(value) else f"has the type {type(value).__name__}"
    if not is_torch(value) and not value.flags.writeable:
        return "is read-only"
    if is_torch(value) and value.layout != sys.modules["torch"].strided:
        return "is sparse"
    strides = value.stride() if is_torch(value) else value.strides
    is_repeated = any(n > 1 and stride == 0 for n, stride in zip(value.shape, strides, strict=True))
    return "has one value in several places" if is_repeated and 0 not in value.shape else None


def _write_all(results: dict[Leaf, Waiting]) -> None:
    for leaf, tensor in results.items():
        target = _blocks.view(leaf.value)
        for index, block in _read(target, tensor):
            if is_torch(target):
                with sys.modules["torch"].inference_mode(target.is_inference()):
                    target[index].copy_(_arrays.rebuild(block, target))
            else:
                target[(*index, ...)] = _arrays.rebuild(block, target)


def _read(like: Any, tensor: Waiting) -> Iterator[tuple[Index, Flat]]:
    name, dtype, shape, data = tensor
    values, outline = math.prod(like.shape), np.broadcast_to(0, tuple(like.shape))
    for first, index in Blocks(like.shape) if values else ():
        block, size = outline[(*index, ...)], data.nbytes // values
        piece = data.read(first * size, block.size * size)
        yield index, (name, dtype, [*block.shape, *shape[like.ndim :]], piece)
