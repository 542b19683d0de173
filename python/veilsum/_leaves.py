"""The ends of a structure: arrays, numbers, text, and the columns of a table."""

import hashlib
import sys
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _arrays
from ._arrays import Flat, WholeNumbers
from ._errors import InputError

#: The keys and positions that lead to a leaf.
Path = tuple[Hashable, ...]

#: Ends the name of a `LabelCheck`. The protocol knows it by this, and does not dequantise it.
LABEL_CHECK = " (check of labels)"

#: The kinds of column that are not added.
_TEXT = {
    "string",
    "bytes",
    "empty",
    "categorical",
    "date",
    "datetime",
    "datetime64",
    "time",
    "period",
    "interval",
}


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
    """The rows of a pandas DataFrame or Series, which are matched by their index."""

    data: Any
    columns: list["Column"] = field(default_factory=list)

    @cached_property
    def order(self) -> list[int]:
        """Sorted by label, unless a label comes twice and only the position tells rows apart."""
        ranks = [_rank(label) for label in self.data.index.tolist()]
        rows = range(len(ranks))
        return sorted(rows, key=ranks.__getitem__) if len(set(ranks)) == len(rows) else list(rows)

    @cached_property
    def digest(self) -> str:
        """Of the index, which is as public as the keys of a dict."""
        levels = [tuple(axis.names) for axis in self.data.axes if axis.nlevels > 1]
        return _digest([*levels, self._in_order(self.data.index)])[:16].hex()

    def check(self, bound: float | None) -> "LabelCheck | None":
        """Columns of text may be labels too, but may as well be secret, so no server sees them."""
        texts = {c.name: c.value for c in self.columns if c.is_text and not c.is_excluded}
        if not texts:
            return None
        digest = _digest([(name, self._in_order(texts[name])) for name in sorted(texts)])
        signs = 2.0 * np.unpackbits(np.frombuffer(digest[:16], np.uint8)) - 1
        return LabelCheck(sorted(texts), signs * min(bound or 1, 1))

    def _in_order(self, values: Any) -> tuple[Any, ...]:
        return tuple(map(values.tolist().__getitem__, self.order))


@dataclass
class LabelCheck:
    """A hash of a table's text, as signs summed with the rest. Equal ones keep one size."""

    columns: list[str]
    signs: NDArray[np.float64]

    def flatten(self) -> Flat:
        return _arrays.flatten(self.tensor_name(), self.signs)

    def tensor_name(self) -> str:
        return self.columns[0] + LABEL_CHECK

    def verify(self, flat: Flat) -> None:
        sizes = _arrays.to_numpy(flat, None, has_pairs=False) * np.sign(self.signs)
        if not (sizes[0] > 0 and (sizes == sizes[0]).all()):
            raise InputError(
                f"the clients' tables differ in {self.columns}, so rows with other labels may have "
                "been added. Move such columns into the index if they label the rows, or else name "
                "them in exclude, and use a new round name"
            )


class Column(Leaf):
    def __init__(self, path: Path, series: Any, table: Table) -> None:
        super().__init__(path, series)
        self.table = table
        self.is_text = sys.modules["pandas"].api.types.infer_dtype(series) in _TEXT
        table.columns.append(self)

    def is_sent(self) -> bool:
        return not (self.is_excluded or self.is_text)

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


def _rank(label: Any) -> tuple[Any, ...]:
    """Numbers sort by value, so that a table with no index of its own keeps its order."""
    if isinstance(label, tuple):
        return 2, tuple(map(_rank, label))
    return (0, label) if isinstance(label, int | float) and label == label else (1, _spelled(label))


def _digest(labels: list[Any]) -> bytes:
    return hashlib.sha256(_spelled(tuple(labels)).encode(errors="backslashreplace")).digest()


def _spelled(label: Any) -> str:
    """The same text for equal labels, whichever versions of NumPy and pandas made them."""
    if isinstance(label, tuple):
        return f"({', '.join(map(_spelled, label))})"
    if sys.modules["pandas"].isna(label) is True:
        return "missing"
    return ascii(str(label)) if isinstance(label, str) else str(label)
