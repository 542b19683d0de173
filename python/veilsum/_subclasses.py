"""Arrays and numbers that mean more than their values, so that adding the values is wrong."""

import sys
from typing import Any

import numpy as np

from ._errors import refusal
from ._libraries import is_torch

_PLAIN = (float, int, bool, complex, np.ndarray)


def check(name: str, value: Any) -> None:
    """Refuses units, masked values and other arithmetic. Other subclasses are harmless."""
    if type(value) in _PLAIN or isinstance(value, np.generic):
        return
    if isinstance(value, list | tuple):
        for item in value:
            check(name, item)
        return
    kind = type(value).__name__
    # astropy has `unit`, but so have pandas's times.
    keys = ("units", "unit") if isinstance(value, _PLAIN) or is_torch(value) else ("units",)
    if any(getattr(value, key, None) is not None for key in keys):
        raise refusal(
            name,
            f"is a {kind}, whose units may differ between clients",
            "convert it to the unit that all clients use and pass `numpy.asarray(array)`",
        )
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names is None and np.ma.is_masked(value):
            raise refusal(
                name,
                f"is a {kind} with masked values",
                'have every client sum `{"total": array.filled(0), "count": 1 - '
                'numpy.ma.getmaskarray(array).astype("int64")}` and divide the two',
            )
        check(name, value.data)
    elif _changes_addition(value):
        raise refusal(
            name,
            f"is a {kind}, which has arithmetic of its own",
            "pass `numpy.asarray(array)` if ordinary addition is right for it",
        )


def _changes_addition(value: Any) -> bool:
    bases = [sys.modules["torch"].Tensor] if is_torch(value) else _PLAIN
    return any(
        getattr(type(value), method, None) is not getattr(base, method, None)
        for base in bases
        if isinstance(value, base)
        for method in ("__add__", "__array_ufunc__")
    )
