"""A site's own columns, read and checked before anything is sent."""

import json
import math
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._cells import are_mostly_numbers
from .._errors import InputError, as_input_error
from ._types import Floats, Ints, Label, Mask

MAX_LABELS = 200
MAX_LABEL_BYTES = 240
#: A count, a mean and a variance give the count of each value, if there are at most this many.
FEW_VALUES = 3
#: Sums of squares stay exact within these sizes.
_SMALLEST, _LARGEST = 1e-15, 1e15
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
_TIMES = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}


@dataclass
class Column:
    name: str
    present: Mask
    #: None if it is categorical. A missing value is NaN.
    numbers: Floats | None = None
    is_bool: bool = False
    #: This site's labels, if it is categorical or has few values.
    labels: list[Label] | None = None
    #: Each row's position in `labels`, or -1.
    codes: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    #: Whether `labels` is a codebook, which all sites have.
    is_declared: bool = False
    #: The order of a pandas Categorical, if that is not the usual one.
    order: list[Label] | None = None


def read(
    name: str, series: pd.Series, codebook: list[Label] | None = None, as_labels: bool = False
) -> Column:
    if not has_numbers(series) or as_labels or codebook:
        return _read_labels(name, series, codebook)
    numbers = to_numbers(name, series)
    column = Column(name, ~np.isnan(numbers), numbers, _kind(series) == "boolean")
    values = numbers[column.present]
    if len(np.unique(values[:1000])) <= FEW_VALUES and len(few := pd.unique(values)) <= FEW_VALUES:
        column.labels = [to_label(value) for value in few]
        column.codes = pd.Index(few).get_indexer(numbers).astype(np.int64)
    return column


def read_for_describe(name: str, series: pd.Series) -> Column:
    """Labels are not described, so the sites need not find them."""
    if has_numbers(series):
        return read(name, series)
    return Column(name, series.notna().to_numpy(), codes=np.full(len(series), -1))


def has_numbers(series: pd.Series) -> bool:
    """A column with no values at this site may be of any kind at the others."""
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    return _kind(series) in _NUMBERS or not (is_categorical or series.notna().any())


def to_numbers(name: str, series: pd.Series) -> Floats:
    if not has_numbers(series):
        raise InputError(
            f"{name!r} must hold numbers; convert it with `pandas.to_numeric`, a span of time "
            f"with `.dt.days`, or labels with a comparison such as `df[{name!r}] == 'yes'`"
        )
    with as_input_error(f"{name!r} cannot be read as floats", "convert it with astype"):
        if not series.notna().any():
            return np.full(len(series), np.nan)
        numbers: Floats = series.to_numpy(np.float64, na_value=np.nan) + 0.0
    sizes = np.abs(numbers)
    if (sizes >= _LARGEST).any():
        raise InputError(
            f"{name!r} has an infinite value, or one of 1e15 or more; correct it, or have every "
            "site use a larger unit"
        )
    if np.count_nonzero(sizes > 0) > 1 and not (sizes >= _SMALLEST).any():
        raise InputError(
            f"{name!r} has only values below 1e-15; have every site use a smaller unit"
        )
    return numbers


def to_label(value: Any) -> Label:
    """1 and 1.0 are one label, since a missing value turns a column of integers into floats."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return int(value) if float(value).is_integer() else float(value)
    text = unicodedata.normalize("NFC", str(value))
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def rank(label: Label) -> tuple[bool, Any]:
    return isinstance(label, str), label


def encoded(label: Label) -> bytes:
    return json.dumps(label, ensure_ascii=False).encode()


def _read_labels(name: str, series: pd.Series, codebook: list[Label] | None) -> Column:
    if _kind(series) in _TIMES:
        raise InputError(
            f"{name!r} holds dates or times; leave it out, or make it a number of days"
        )
    with as_input_error(f"{name!r} cannot be read as labels", "make it text or numbers"):
        codes, values = pd.factorize(series)
    present = codes >= 0
    looks_like_names = len(values) > 20 and 2 * len(values) > np.count_nonzero(present)
    if not codebook and (len(values) > MAX_LABELS or looks_like_names):
        advice = "leave it out if it holds identifiers, or else group its values"
        if are_mostly_numbers(list(values[:1000])):
            advice = "it looks like numbers with some text among them, so correct that text"
        raise InputError(f"{name!r} has too many different values to be categorical; {advice}")
    own = [to_label(value) for value in values]
    labels = codebook or list(dict.fromkeys(own))
    if not set(own) <= set(labels):
        raise InputError(
            f"{name!r} has a value that its levels do not list; correct the value, or have every "
            "site add it to the levels"
        )
    if any(len(encoded(label)) > MAX_LABEL_BYTES for label in labels):
        raise InputError(f"{name!r} has a label of over 200 bytes; shorten its labels")
    positions = np.array([*map(labels.index, own), -1], np.int64)
    column = Column(name, present, labels=labels, codes=positions[codes])
    column.is_declared = bool(codebook)
    if isinstance(series.dtype, pd.CategoricalDtype) and not codebook:
        order = [to_label(value) for value in series.dtype.categories]
        column.order = None if order == sorted(order, key=rank) else order
    return column


def _kind(series: pd.Series) -> str:
    return str(pd.api.types.infer_dtype(series, skipna=True))
