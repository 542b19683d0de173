"""What the tables of all libraries share: the order of rows, and the hashes of their labels."""

import abc
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _cells
from ._arrays import Flat, WholeNumbers
from ._errors import InputError, refusal
from ._leaves import Leaf, Path
from ._libraries import is_missing

#: Ends the name of a `LabelCheck`. The protocol knows it by this, and does not dequantise it.
LABEL_CHECK = " (check of labels)"


class Table(abc.ABC):
    """Columns whose rows are matched by an index."""

    #: How the user makes text columns equal at all clients, or does without that.
    REMEDY: ClassVar[str] = (
        "Move such columns into the index if they label the rows, or else name them in exclude"
    )

    def __init__(self, data: Any) -> None:
        self.data = data
        self.columns: list[Column] = []

    @abc.abstractmethod
    def index(self) -> list[Any]:
        """The rows' labels, in the order in which they are sent."""

    @abc.abstractmethod
    def axis_names(self) -> list[tuple[Any, ...]]:
        """The names of those axes' levels that clients must agree on."""

    @abc.abstractmethod
    def find_order(self) -> list[int]:
        """The rows' positions, in the order in which they are sent."""

    @abc.abstractmethod
    def rebuild(self, columns: list[Any]) -> Any:
        """A table of the same type with these columns."""

    @cached_property
    def order(self) -> list[int]:
        return self.find_order()

    @cached_property
    def digest(self) -> str:
        """Of the index, which is as public as the keys of a dict."""
        return _digest([*self.axis_names(), tuple(self.index())])[:16].hex()

    def is_sent(self) -> bool:
        return any(column.is_sent() for column in self.columns)

    def check(self, bound: float | None) -> "LabelCheck | None":
        """Columns of text may be labels too, but may as well be secret, so no server sees them."""
        texts = {
            column.name: column
            for column in self.columns
            if column.is_text() and not (column.is_excluded or column.is_compared)
        }
        if not texts:
            return None
        digest = _digest([(n, tuple(self.in_order(texts[n].cells))) for n in sorted(texts)])
        signs = 2.0 * np.unpackbits(np.frombuffer(digest[:16], np.uint8)) - 1
        return LabelCheck(sorted(texts), signs * min(bound or 1, 1), self.REMEDY)

    def in_order(self, cells: Sequence[Any]) -> list[Any]:
        return [cells[row] for row in self.order]


class Column(Leaf, abc.ABC):
    #: Code that makes floats of a `column` of other numbers, or of text with 0 for the rest.
    TO_FLOATS: ClassVar[str]
    TEXT_TO_FLOATS: ClassVar[str]

    def __init__(self, path: Path, value: Any, table: Table) -> None:
        super().__init__(path, value)
        self.table = table
        table.columns.append(self)

    @abc.abstractmethod
    def to_list(self) -> list[Any]:
        """Its cells as Python objects."""

    @abc.abstractmethod
    def to_numpy(self) -> NDArray[Any]:
        """Its cells as numbers. Raises InputError if they are not, or if some are missing."""

    @abc.abstractmethod
    def from_numpy(self, rows: NDArray[Any]) -> Any:
        """A column like this one with other numbers."""

    @cached_property
    def cells(self) -> list[Any]:
        return self.to_list()

    def tensor_name(self) -> str:
        return f"{super().tensor_name()} (row labels {self.table.digest})"

    def numbers(self) -> Any:
        return self.to_numpy()[self.table.order]

    def label(self) -> Any:
        if self.table.is_sent():
            return self.table.in_order(self.cells)
        # No tensor's name has this table's index, and its order may be that of another tensor.
        index = self.table.index()
        own = [index[row] for row in np.argsort(self.table.order)]
        return self.cells if own == list(range(len(own))) else {"index": own, "cells": self.cells}

    def rebuild(self, flat: Flat, whole: WholeNumbers) -> Any:
        rows = _arrays.to_numpy(flat, None, _arrays.is_complex(self.value))
        return self.from_numpy(rows[np.argsort(self.table.order)])

    def numbers_as_text(self) -> tuple[str, str] | None:
        """The cause and the remedy, if a few cells keep this column from being numbers."""
        if not _cells.are_mostly_numbers(self.cells):
            return None
        return (
            "looks like numbers but is text, because some cell is not a number, such as the mark "
            "of a suppressed count",
            "put the true numbers in those cells, or count them as 0 with "
            f"`{self.TEXT_TO_FLOATS}` at every client",
        )

    def missing_values(self, filled: str) -> InputError:
        return refusal(self.name, "has NaN or missing values", f"count them as 0 with `{filled}`")


@dataclass
class LabelCheck:
    """A hash of a table's text, as signs summed with the rest. Equal ones keep one size."""

    columns: list[str]
    signs: NDArray[np.float64]
    remedy: str = Table.REMEDY

    def flatten(self) -> Flat:
        return _arrays.flatten(self.tensor_name(), self.signs)

    def tensor_name(self) -> str:
        return self.columns[0] + LABEL_CHECK

    def verify(self, flat: Flat) -> None:
        sizes = _arrays.to_numpy(flat, None, has_pairs=False) * np.sign(self.signs)
        if not (sizes[0] > 0 and (sizes == sizes[0]).all()):
            raise InputError(
                f"the clients' tables differ in {self.columns}, so rows with other labels may have "
                f"been added. {self.remedy}, and use a new round name"
            )


def order_by_label(labels: Sequence[Any]) -> list[int]:
    """Sorted by label, unless a label comes twice and only the position tells rows apart."""
    ranks = [_rank(label) for label in labels]
    rows = range(len(ranks))
    return sorted(rows, key=ranks.__getitem__) if len(set(ranks)) == len(rows) else list(rows)


def compared_names(axes: Sequence[Sequence[Any]], has_axis_names: bool) -> list[tuple[Any, ...]]:
    """Those of an axis with several levels, and those of two named axes, which may be swapped."""
    are_both = has_axis_names and has_two_named_axes(axes)
    return [tuple(names) for names in axes if are_both or len(names) > 1]


def has_two_named_axes(axes: Sequence[Sequence[Any]]) -> bool:
    return len(axes) == 2 and all(any(name is not None for name in names) for names in axes)


def _rank(label: Any) -> tuple[Any, ...]:
    """Numbers sort by value, so that a table with no index of its own keeps its order."""
    if isinstance(label, tuple):
        return 2, tuple(map(_rank, label))
    return (0, label) if isinstance(label, int | float) and label == label else (1, _spelled(label))


def _digest(labels: list[Any]) -> bytes:
    return hashlib.sha256(_spelled(tuple(labels)).encode(errors="backslashreplace")).digest()


def _spelled(label: Any) -> str:
    """A label's text, whichever versions of NumPy and pandas made it.

    Released specs hold its hash, so 1 and 1.0 stay apart, and so does one instant in two zones.
    """
    if isinstance(label, tuple):
        return f"({', '.join(map(_spelled, label))})"
    if is_missing(label):
        return "missing"
    return ascii(str(label)) if isinstance(label, str) else str(label)
