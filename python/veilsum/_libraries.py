"""Recognising other libraries' types. Whoever holds one has imported it; nobody else has to."""

import sys
from typing import Any


def is_a(value: Any, module: str, *classes: str) -> bool:
    # Another thread may be in the middle of importing the module, so a class may be missing.
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in classes)


def is_torch(value: Any) -> bool:
    return is_a(value, "torch", "Tensor")


def is_jax(value: Any) -> bool:
    return is_a(value, "jax", "Array")


def wraps_its_values(tensor: Any) -> bool:
    """Such a torch subclass keeps its values elsewhere. Its own bytes are a part or nothing."""
    return type(tensor).__torch_dispatch__ is not sys.modules["torch"].Tensor.__torch_dispatch__


def is_missing(value: Any) -> bool:
    """Whether it is None, NaN, or one of pandas's markers for a missing value."""
    if (isna := getattr(sys.modules.get("pandas"), "isna", None)) is not None:
        return isna(value) is True
    return value is None or (isinstance(value, float) and value != value)
