"""Arrays, lists and dicts of them, to flat bytes and back into the same structure."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError

#: A tensor's name, dtype, shape and little-endian bytes in row-major order.
Flat = tuple[str, str, list[int], NDArray[np.uint8]]


def flatten(value: Any) -> list[Flat]:
    return [_flatten_leaf(name, leaf) for name, leaf in _leaves(value).items()]


def rebuild(tensors: list[Flat], like: Any) -> Any:
    """Gives `tensors` the structure, order and types of `like`; with None, a dict of arrays."""
    if like is None:
        return {flat[0]: _to_numpy(flat, None) for flat in tensors}
    by_name = {flat[0]: flat for flat in tensors}
    leaves = _leaves(like)
    if leaves.keys() != by_name.keys():
        differing = sorted(leaves.keys() ^ by_name.keys())[:5]
        raise InputError(f"`like` and the round differ in the tensors {differing}; leave it out")
    values = {name: _rebuild_leaf(by_name[name], leaf) for name, leaf in leaves.items()}
    if isinstance(like, dict):
        # A copy keeps the class, and the `_metadata` that `load_state_dict` reads.
        result = copy.copy(like)
        for name, value in values.items():  # `Counter.update` would add.
            result[name] = value
        return result
    if isinstance(like, Mapping):
        return values
    if _is_list_of_arrays(like):
        return getattr(like, "_make", type(like))(values.values())
    return values["arr_0"]


def _leaves(value: Any) -> dict[str, Any]:
    """Names follow `numpy.savez`, so they match a command-line client's .npy or .npz file."""
    if isinstance(value, Mapping):
        if not all(isinstance(name, str) for name in value):
            raise InputError("the keys of a dict of tensors must be strings")
        return dict(value)
    arrays = value if _is_list_of_arrays(value) else [value]
    return {f"arr_{index}": array for index, array in enumerate(arrays)}


def _is_list_of_arrays(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return not value or any(isinstance(item, np.ndarray) or _is_torch(item) for item in value)


def _is_torch(value: Any) -> bool:
    # Whoever holds a tensor has imported torch; nobody else should have to.
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def _flatten_leaf(name: str, leaf: Any) -> Flat:
    if _is_torch(leaf):
        torch = sys.modules["torch"]
        if leaf.layout != torch.strided or leaf.is_quantized or leaf.is_meta or leaf.is_complex():
            raise InputError(f"tensor {name!r} must be dense and real; convert it first")
        dense = leaf.detach().cpu().resolve_neg().contiguous()
        data = dense.as_strided((dense.numel(),), (1,)).view(torch.uint8).numpy()
        return name, str(leaf.dtype).removeprefix("torch."), list(leaf.shape), data
    array = _as_array(name, leaf)
    packed = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
    return name, array.dtype.name, list(array.shape), packed.reshape(-1).view(np.uint8)


def _as_array(name: str, leaf: Any) -> NDArray[Any]:
    refusal = InputError(
        f"tensor {name!r} is a {type(leaf).__name__} that cannot be summed; pass a NumPy array or "
        "torch tensor of floats, integers or bools, or a flat list or dict of them"
    )
    if isinstance(leaf, np.ma.MaskedArray):
        raise refusal
    if not isinstance(leaf, np.ndarray | np.generic | int | float | list | tuple):
        raise refusal
    try:
        array = np.asarray(leaf)
    except (ValueError, TypeError, RuntimeError):
        raise refusal from None
    if array.dtype.kind not in "biuf" and array.dtype.name != "bfloat16":
        raise refusal
    if isinstance(leaf, np.ndarray | np.generic):
        return array
    # Plain numbers have no dtype, and one client's 2 must match another's 2.5.
    if array.dtype.kind in "iu" and (np.abs(array.astype(np.float64)) >= 2**53).any():
        raise InputError(f"tensor {name!r} has an integer too large for float64; use numpy.int64")
    return array.astype(np.float64)


def _rebuild_leaf(flat: Flat, like: Any) -> Any:
    if _is_torch(like):
        torch = sys.modules["torch"]
        _, dtype, shape, data = flat
        if data.size == 0:
            return torch.empty(shape, dtype=getattr(torch, dtype), device=like.device)
        return torch.from_numpy(data).view(getattr(torch, dtype)).reshape(shape).to(like.device)
    array = _to_numpy(flat, getattr(like, "dtype", None))
    if isinstance(like, np.ndarray):
        return array
    if isinstance(like, np.generic):
        return array[()]
    return tuple(array.tolist()) if isinstance(like, tuple) else array.tolist()


def _to_numpy(flat: Flat, like: np.dtype[Any] | None) -> NDArray[Any]:
    _, dtype, shape, data = flat
    if dtype != "bfloat16":
        return data.view(dtype).reshape(shape)
    if like is not None and like.name == dtype:
        return data.view(like).reshape(shape)
    # NumPy itself has no bfloat16; it is the top half of a float32.
    return (data.view(np.uint16).astype(np.uint32) << 16).view(np.float32).reshape(shape)
