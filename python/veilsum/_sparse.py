"""Sparse torch, SciPy and JAX arrays. They are sent dense, since their pattern is a secret too."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ._errors import refusal
from ._libraries import is_a, is_torch, wraps_its_values

#: The most values, zeros included, that the sparse arrays of one call may have together.
MAX_VALUES = 2**28


def is_sparse(value: Any) -> bool:
    if is_torch(value):
        return "sparse" in str(value.layout) and not wraps_its_values(value)
    return _is_scipy(value) or is_a(value, "jax.experimental.sparse", "JAXSparse")


def check_size(arrays: Mapping[str, Any]) -> None:
    """A few stored values can stand for terabytes, so this comes before any is made dense."""
    sizes = {name: math.prod(map(int, array.shape)) for name, array in arrays.items()}
    if sum(sizes.values()) > MAX_VALUES:
        name = max(sizes, key=sizes.__getitem__)
        raise refusal(
            name,
            "is sparse and would be sent dense, to hide its pattern, but a call's sparse arrays "
            f"may have only {MAX_VALUES:,} values with their zeros",
            "send a part that all clients agree on, pass "
            f"`array.{_densifier(arrays[name])}()` if every client has the memory",
        )


def to_dense(array: Any) -> Any:
    if not is_torch(array):
        return getattr(array, _densifier(array))()
    torch, array = sys.modules["torch"], array.detach()
    if array.layout == torch.sparse_coo:
        # torch makes zeros of a single value whose strides are 0, as a gradient's can be.
        values = array._values().clone(memory_format=torch.contiguous_format)
        array = torch.sparse_coo_tensor(
            array._indices(), values, array.shape, check_invariants=False
        )
    return array.to_dense()


def from_dense(dense: Any, like: Any) -> Any:
    """In the format of `like`, or dense if that format cannot hold the result."""
    if is_torch(like):
        return _torch_from_dense(dense, like)
    if _is_scipy(like):
        blocks = {"blocksize": like.blocksize} if like.format == "bsr" else {}
        return type(like)(dense, **blocks)
    # JAX would cut a sum that was widened to 64 bits short.
    if sys.modules["jax"].dtypes.canonicalize_dtype(dense.dtype) != dense.dtype:
        return np.asarray(dense)
    layout = {key: getattr(like, key) for key in ("n_batch", "n_dense") if hasattr(like, key)}
    return type(like).fromdense(sys.modules["jax"].numpy.asarray(dense), **layout)


def _is_scipy(value: Any) -> bool:
    return is_a(value, "scipy.sparse", "sparray", "spmatrix")


def _densifier(array: Any) -> str:
    return "to_dense" if is_torch(array) else "toarray" if _is_scipy(array) else "todense"


def _torch_from_dense(dense: Any, like: Any) -> Any:
    torch, blocks = sys.modules["torch"], None
    if like.layout == torch.sparse_coo:
        return dense.to_sparse(like.sparse_dim())
    if like.layout in (torch.sparse_bsr, torch.sparse_bsc):
        start = like.dim() - like.dense_dim() - 1
        blocks = tuple(like.values().shape[start : start + 2])
    try:
        return dense.to_sparse(layout=like.layout, blocksize=blocks, dense_dim=like.dense_dim())
    except RuntimeError:  # The matrices of a batch must have equally many stored values.
        return dense
