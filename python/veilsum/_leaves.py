"""The ends of a structure: arrays, numbers, text, and the columns of a table."""

import hashlib
import sys
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import _arrays
from ._arrays import Flat, WholeNumbers

#: The keys and positions that lead to a leaf.
Path = tuple[Hashable, ...]

_TEXT = {"string", "bytes", "empty"}
_LABELS = _TEXT | {"categorical", "date", "datetime", "datetime64", "time", "period", "interval"}


@dataclass(eq=False)
class Leaf:
    path: Path
    value: Any
    name: str = ""
    is_excluded: bool = False

    def is_sent(self) -> bool:
        return not (self.is_excluded or self.value is None or isinstance(self.value, str | bytes))

    def tensor_name(self) -> str:
        """Beside the name, it has whatever else clients must agree on."""
        return self.name + (_arrays.COMPLEX if _arrays.is_complex(self.value) else "")

    def flatten(self) -> Flat:
        return self.tensor_name(), *_arrays.flatten(self.name, self.value)[1:]

    def rebuild(self, flat: Flat, whole: WholeNumbers) -> Any:
        # A lone number is an array of no dimensions, and stays a float.
        is_lone = not self.path and not isinstance(self.value, list | tuple)
        return _arrays.rebuild(flat, self.value, None if is_lone else whole)


@dataclass(eq=False)
class Table:
    """The rows of a pandas DataFrame or Series, which are matched by their labels."""

    index: Any
    columns: list["Column"] = field(default_factory=list)

    @cached_property
    def labels(self) -> list[str]:
        """Each row's index, and its entries in the columns of text, categories and dates."""
        marks = sorted((c for c in self.columns if c.is_label and not c.is_excluded), key=_named)
        entries = [self.index.tolist(), *(column.value.tolist() for column in marks)]
        return [_spelled(row) for row in zip(*entries, strict=True)]

    @cached_property
    def order(self) -> list[int]:
        """Sorted by label, unless a label comes twice and only the position tells rows apart."""
        rows = range(len(self.labels))
        is_unique = len(set(self.labels)) == len(rows)
        return sorted(rows, key=self.labels.__getitem__) if is_unique else list(rows)

    @cached_property
    def digest(self) -> str:
        levels = self.index.names if self.index.nlevels > 1 else ()
        marks = sorted(c.name for c in self.columns if c.is_label and not c.is_excluded)
        text = repr([_spelled(tuple(levels)), marks, [self.labels[row] for row in self.order]])
        return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


class Column(Leaf):
    def __init__(self, path: Path, series: Any, table: Table) -> None:
        super().__init__(path, series)
        self.table = table
        self.is_label = sys.modules["pandas"].api.types.infer_dtype(series) in _LABELS
        table.columns.append(self)

    def is_sent(self) -> bool:
        return not (self.is_excluded or self.is_label)

    def tensor_name(self) -> str:
        return f"{super().tensor_name()} (row labels {self.table.digest})"

    def flatten(self) -> Flat:
        dtype = getattr(self.value.dtype, "numpy_dtype", self.value.dtype)
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
            cause = f"is a column of dtype {self.value.dtype.name}"
            raise _arrays.refusal(self.name, cause, "make it numbers or text with astype")
        if self.value.hasnans:
            raise _arrays.refusal(self.name, "has NaN or missing values", "fill them in")
        rows = self.value.to_numpy(dtype)[self.table.order]
        return self.tensor_name(), *_arrays.flatten(self.name, rows)[1:]

    def rebuild(self, flat: Flat, whole: WholeNumbers) -> Any:
        pandas, like = sys.modules["pandas"], self.value
        rows = _arrays.to_numpy(flat, None, _arrays.is_complex(like))[np.argsort(self.table.order)]
        if not isinstance(like.dtype, np.dtype):
            is_same = like.dtype.numpy_dtype == rows.dtype
            rows = pandas.array(rows, like.dtype if is_same else None)
        return pandas.Series(rows, like.index, name=like.name)


def _named(column: Column) -> str:
    return column.name


def _spelled(label: Any) -> str:
    """The same text for equal labels, whichever versions of NumPy and pandas made them."""
    if isinstance(label, tuple):
        return f"({', '.join(map(_spelled, label))})"
    return ascii(str(label)) if isinstance(label, str) else str(label)
