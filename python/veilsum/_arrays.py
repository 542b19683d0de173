"""One array, tensor or number, to flat bytes and back into its own type."""

import sys
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import refusal
from ._libraries import is_a, is_jax, is_torch, wraps_its_values
from ._sparse import is_sparse

#: A tensor's name, dtype, shape and little-endian bytes in row-major order.
Flat = tuple[str, str, list[int], NDArray[np.uint8]]

#: Ends the name of a tensor whose last dimension is a real and an imaginary part.
COMPLEX = " (complex)"


@dataclass
class WholeNumbers:
    """Tells which results are whole, as far as the round's error lets anyone tell."""

    tolerance: float
    largest_change: float = 0.0

    def nearest(self, number: float) -> int | None:
        change = abs(number - round(number))
        if change > self.tolerance or abs(number) >= 2**53:
            return None
        self.largest_change = max(self.largest_change, change)
        return round(number)


def flatten(name: str, leaf: Any) -> Flat:
    if is_torch(leaf):
        return _flatten_torch(name, leaf)
    array = _as_array(name, leaf)
    packed = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
    data = packed.reshape(-1).view(np.uint8)
    if array.dtype.kind == "c":
        return name, array.real.dtype.name, [*array.shape, 2], data
    return name, array.dtype.name, list(array.shape), data


def rebuild(flat: Flat, like: Any, whole: WholeNumbers | None = None) -> Any:
    """Gives `flat` the type of `like`. With `whole`, Python's ints and bools come back too."""
    if is_torch(like):
        return _rebuild_torch(flat, like)
    array = to_numpy(flat, getattr(like, "dtype", None), is_complex(like))
    if isinstance(like, np.ndarray) or is_sparse(like):
        return array
    if isinstance(like, np.generic):
        return array[()]
    if is_jax(like):
        return _rebuild_jax(array, like)
    return _like_numbers(array.tolist(), like, whole)


def to_numpy(flat: Flat, like: np.dtype[Any] | None, has_pairs: bool) -> NDArray[Any]:
    _, dtype, shape, data = flat
    if dtype != "bfloat16":
        array = data.view(dtype).reshape(shape)
    elif like is not None and like.name == dtype:
        array = data.view(like).reshape(shape)
    else:
        # NumPy itself has no bfloat16; it is the top half of a float32.
        array = (data.view(np.uint16).astype(np.uint32) << 16).view(np.float32).reshape(shape)
    if not has_pairs:
        return array
    parts = array.astype(np.promote_types(array.dtype, np.float32), copy=False).reshape(-1)
    return parts.view(np.promote_types(parts.dtype, np.complex64)).reshape(shape[:-1])


def is_complex(leaf: Any) -> bool:
    if isinstance(leaf, list | tuple):
        return np.iscomplexobj(leaf)
    if is_torch(leaf):
        return bool(leaf.is_complex())
    return isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", "") == "c"


def shape_of_numbers(value: Any) -> tuple[int, ...] | None:
    """The shape of a number or of even lists of them, which make one tensor; otherwise None."""
    if not isinstance(value, list | tuple):
        is_number = isinstance(value, int | float | complex | np.generic)
        return () if is_number and not isinstance(value, str | bytes) else None
    shapes = set()
    for item in value:
        shapes.add(shape_of_numbers(item))
        if None in shapes or len(shapes) > 1:
            return None
    return (len(value), *(shapes.pop() or ())) if shapes else (0,)


def sequence_like(like: Any, items: list[Any]) -> Any:
    try:
        return getattr(like, "_make", type(like))(items)
    except TypeError:  # A subclass with a constructor of its own, or torch.Size for fractions.
        return tuple(items) if isinstance(like, tuple) else items


def _flatten_torch(name: str, leaf: Any) -> Flat:
    torch, kind = sys.modules["torch"], type(leaf).__name__
    if wraps_its_values(leaf):
        remedy = "its full_tensor()" if hasattr(type(leaf), "full_tensor") else "a plain tensor"
        raise refusal(name, f"is a {kind}, which wraps its values", f"pass {remedy}")
    if torch.nn.parameter.is_lazy(leaf) or leaf.is_meta:
        raise refusal(name, "has no values yet", "initialise it")
    if leaf.is_quantized:
        raise refusal(name, "is quantised", "pass `tensor.dequantize()`")
    if leaf.is_nested:
        raise refusal(name, "is nested", "pass `list(tensor.unbind())`")
    if leaf.layout != torch.strided:
        raise refusal(name, f"has the layout {leaf.layout}", "pass `tensor.to_dense()`")
    dense = leaf.detach().as_subclass(torch.Tensor).cpu().resolve_conj().resolve_neg()
    dense = (torch.view_as_real(dense) if dense.is_complex() else dense).contiguous()
    data = dense.as_strided((dense.numel(),), (1,)).view(torch.uint8).numpy()
    return name, str(dense.dtype).removeprefix("torch."), list(dense.shape), data


def _rebuild_torch(flat: Flat, like: Any) -> Any:
    torch, (_, dtype, shape, data) = sys.modules["torch"], flat
    if data.size == 0:
        tensor = torch.empty(shape, dtype=getattr(torch, dtype))
    else:
        tensor = torch.from_numpy(data).view(getattr(torch, dtype)).reshape(shape)
    return (torch.view_as_complex(tensor) if like.is_complex() else tensor).to(like.device)


def _rebuild_jax(array: NDArray[Any], like: Any) -> Any:
    jax = sys.modules["jax"]
    # Unless JAX has 64-bit types, it would cut a widened sum short and say nothing.
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        return array
    return jax.device_put(array, like.sharding if like.committed else None)


def _as_array(name: str, leaf: Any) -> NDArray[Any]:
    if is_a(leaf, "polars", "LazyFrame"):
        raise refusal(name, "is a LazyFrame, which has no values yet", "pass `table.collect()`")
    if is_a(leaf, "torch.nn", "Module"):
        raise refusal(name, "is a torch module", "pass `model.state_dict()`")
    if isinstance(leaf, Generator):
        raise refusal(
            name, "is a generator", "pass a list or a dict, as in `dict(model.named_parameters())`"
        )
    kind = type(leaf).__name__ + (f" of {leaf.dtype}" if hasattr(leaf, "dtype") else "")
    unusable = refusal(
        name,
        f"is a {kind} that cannot be summed",
        "pass a plain NumPy, torch or JAX array of floats, integers or bools, name it in same if "
        "it is a label (that needs format 2)",
    )
    is_array = isinstance(leaf, np.ndarray | np.generic) or is_jax(leaf)
    is_plain = isinstance(leaf, int | float | complex | list | tuple)
    if not (is_array or is_plain):
        raise unusable
    try:
        array = np.asarray(leaf)
    except (ValueError, TypeError, RuntimeError):
        raise unusable from None
    # The floats that NumPy lacks are let through, to be taken or refused by their names.
    if array.dtype.kind not in "biufc" and "float" not in array.dtype.name:
        raise unusable
    if is_array:
        return array
    # Plain numbers have no dtype, and one client's 2 must match another's 2.5.
    if array.dtype.kind in "iu" and (np.abs(array.astype(np.float64)) >= 2**53).any():
        raise refusal(name, "has an integer too large for float64", "use numpy.int64")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def _like_numbers(result: Any, like: Any, whole: WholeNumbers | None) -> Any:
    if isinstance(result, list):
        if not isinstance(like, list | tuple):
            return result
        if len(like) == len(result):
            result = [_like_numbers(*pair, whole) for pair in zip(result, like, strict=True)]
        return sequence_like(like, result)
    if isinstance(result, complex) and not is_complex(like) and result.imag == 0:
        result = result.real
    if whole and isinstance(result, float) and isinstance(like, int | np.integer | np.bool_):
        integer = whole.nearest(result)
        return result if integer is None else _like_integer(integer, like)
    if isinstance(like, np.floating) and isinstance(result, float):
        return type(like)(result) if abs(result) <= float(np.finfo(like.dtype).max) else result
    return result


def _like_integer(result: int, like: Any) -> Any:
    if isinstance(like, np.integer):
        fits = np.iinfo(like.dtype).min <= result <= np.iinfo(like.dtype).max
    else:
        fits = isinstance(like, bool | np.bool_) and result in (0, 1)
    return type(like)(result) if fits else result
