"""A label's value, in a form that does not depend on its class. The native module hashes it."""

import dataclasses
import datetime
import decimal
import enum
import json
import math
import os
import uuid
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from . import _arrays, _sparse, _subclasses
from ._arrays import Flat
from ._errors import refusal
from ._libraries import is_a, is_jax, is_missing, is_torch


def is_array_of_labels(value: Any) -> bool:
    """Whether it is an array of text, or a pandas Index or Categorical of anything."""
    if is_a(value, "pandas", "Index", "Categorical"):
        return True
    if is_a(value, "pandas.api.extensions", "ExtensionArray"):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray):
        return False
    if value.dtype.kind == "O":
        return any(isinstance(item, str | bytes) for item in value.flat)
    return value.dtype.kind in "UST"


def encode(name: str, value: Any) -> Flat | str:
    """An array of numbers as a tensor, and the rest as JSON text. Equal values hash alike."""
    if _sparse.is_sparse(value):
        _sparse.check_size({name: value})
        value = _sparse.to_dense(value)
    is_numeric = type(value) is np.ndarray and value.dtype.kind in "biufc"
    if is_numeric or is_torch(value) or is_jax(value):
        _subclasses.check(name, value)
        return _arrays.flatten(name, value)
    text = to_json(name, value)
    # JSON has no infinity, and the edges of bins must be equal in a list and in an array.
    is_list_with_infinity = 'inf"' in text and _arrays.shape_of_numbers(value) is not None
    return _arrays.flatten(name, value) if is_list_with_infinity else text


def to_json(name: str, value: Any) -> str:
    return json.dumps(_plain(name, value), sort_keys=True)


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, enum.Enum) and not isinstance(value, str | int):
        return value.name
    if isinstance(value, str):
        return str.encode(value, errors="backslashreplace").decode()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, list | tuple | range):
        return [_plain(name, item) for item in value]
    if _sparse.is_sparse(value):
        _sparse.check_size({name: value})
        return _plain(name, _sparse.to_dense(value))
    if isinstance(value, Mapping):
        return {str(_plain(name, key)): _plain(name, item) for key, item in value.items()}
    if isinstance(value, Set):
        return sorted((_plain(name, item) for item in value), key=json.dumps)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: _plain(name, getattr(value, f.name)) for f in dataclasses.fields(value)}
    if is_missing(value):
        return None
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return _time(value)
    if is_a(value, "pandas", "Index") or is_a(value, "pandas.api.extensions", "ExtensionArray"):
        return _plain(name, value.tolist())
    if isinstance(value, np.ma.MaskedArray):
        return _plain(name, value.tolist())
    if isinstance(value, np.floating):  # `tolist` leaves a longdouble as it is.
        return _number(float(value)) if value == value else None
    if isinstance(value, int | float | complex):
        _subclasses.check(name, value)
        return _number(value)
    if isinstance(value, np.ndarray | np.generic) or is_torch(value) or is_jax(value):
        _subclasses.check(name, value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
            # `tolist` would give bare numbers of nanoseconds.
            return _plain(name, list(value) if value.ndim else value[()])
        return _plain(name, value.tolist())
    if (
        isinstance(value, os.PathLike | decimal.Decimal | uuid.UUID | np.dtype)
        or is_a(value, "pandas", "Interval", "Period")
        or is_a(value, "torch", "dtype", "device")
        or hasattr(type(value), "isoformat")
    ):
        return _plain(name, str(value))
    cause = f"holds a {type(value).__name__}, which cannot be compared"
    raise refusal(name, cause, "make it text or numbers")


def _number(number: int | float | complex) -> Any:
    if isinstance(number, bool):
        return number
    if isinstance(number, complex):
        return [_number(number.real), _number(number.imag)]
    if isinstance(number, float):
        if math.isinf(number):
            return {"float": str(float(number))}
        return int(number) if number.is_integer() and abs(number) < 2**63 else float(number)
    # A JSON parser would round an integer of more than 64 bits.
    return int(number) if -(2**63) <= number < 2**64 else {"int": hex(number)}


def _time(value: Any) -> str | None:
    """One text for one instant or duration, in whichever zone and unit it is given."""
    zone = ""
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value, zone = value.astimezone(datetime.timezone.utc).replace(tzinfo=None), "Z"
    if is_a(value, "pandas", "Timestamp", "Timedelta"):
        value = value.to_numpy()
    if isinstance(value, datetime.timedelta | np.timedelta64):
        duration = np.timedelta64(value).astype("m8[ns]")
        return None if np.isnat(duration) else str(duration)
    instant = np.datetime64(value)
    return None if np.isnat(instant) else f"{np.datetime_as_string(instant, unit='auto')}{zone}"
