"""The values that NVFlare's aggregators can average: NumPy arrays, torch tensors and numbers."""

import sys
from typing import Any

import numpy as np

from .._libraries import is_torch


def is_tensor(value: Any) -> bool:
    if is_torch(value):
        return bool(value.layout == sys.modules["torch"].strided)
    # A subclass can hold more than its values, as a masked array does.
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return value.dtype.kind in "biufc" or value.dtype.name == "bfloat16"
    return isinstance(value, int | float)


def is_real(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def is_float(tensor: Any) -> bool:
    return "float" in str(tensor.dtype) or "complex" in str(tensor.dtype)


def as_tensor(value: Any) -> Any:
    return value if is_torch(value) else np.asarray(value)


def copy(value: Any) -> Any:
    return value.detach().clone() if is_torch(value) else np.array(value)


def to_numpy(value: Any) -> Any:
    if not is_torch(value):
        return np.asarray(value)
    tensor = value.detach().cpu()
    return (tensor.float() if tensor.dtype == sys.modules["torch"].bfloat16 else tensor).numpy()


def cast_like(value: Any, like: Any) -> Any:
    """The server may keep its model in another dtype or library than a site trains in."""
    if is_torch(like):
        return sys.modules["torch"].as_tensor(value).to(like.dtype)
    return to_numpy(value).astype(like.dtype, copy=False)


def rounded(tensor: Any) -> Any:
    return tensor.round().long() if is_torch(tensor) else np.asarray(np.rint(tensor), np.int64)
