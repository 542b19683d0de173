"""pandas's DataFrame and Series."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import refusal
from ._leaves import Path
from ._tables import Column, Table, compared_names, order_by_label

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


class PandasTable(Table):
    def __init__(self, data: Any, has_axis_names: bool) -> None:
        super().__init__(data)
        self._has_axis_names = has_axis_names

    def index(self) -> list[Any]:
        return self.in_order(self.data.index.tolist())

    def axis_names(self) -> list[tuple[Any, ...]]:
        return compared_names([axis.names for axis in self.data.axes], self._has_axis_names)

    def find_order(self) -> list[int]:
        return order_by_label(self.data.index.tolist())

    def rebuild(self, columns: list[Any]) -> Any:
        table = self.data.copy()
        for position, column in enumerate(columns):
            table.isetitem(position, column.array)
        return table


class PandasColumn(Column):
    TO_FLOATS = 'column.astype("float64")'
    TEXT_TO_FLOATS = 'pandas.to_numeric(column, errors="coerce").astype("float64").fillna(0)'

    def __init__(self, path: Path, series: Any, table: Table) -> None:
        super().__init__(path, series, table)
        self._is_text = sys.modules["pandas"].api.types.infer_dtype(series) in _TEXT

    def is_text(self) -> bool:
        return self._is_text

    def to_list(self) -> list[Any]:
        return list(self.value.tolist())

    def to_numpy(self) -> NDArray[Any]:
        own = self.value.dtype
        dtype = own.subtype if self._is_sparse() else getattr(own, "numpy_dtype", own)
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
            if own.name == "object" and (finding := self.numbers_as_text()):
                raise refusal(self.name, *finding)
            cause = f"is a column of dtype {own.name}"
            raise refusal(self.name, cause, "make it numbers or text with astype")
        if self.value.hasnans:
            raise self.missing_values("column.fillna(0)")
        return np.asarray(self.value.to_numpy(dtype))

    def from_numpy(self, rows: NDArray[Any]) -> Any:
        pandas, like, cells = sys.modules["pandas"], self.value, rows
        if self._is_sparse():
            is_same = like.dtype.subtype == rows.dtype
            cells = pandas.arrays.SparseArray(rows, dtype=like.dtype if is_same else None)
        elif not isinstance(like.dtype, np.dtype):
            is_same = like.dtype.numpy_dtype == rows.dtype
            cells = pandas.array(rows, like.dtype if is_same else None)
        return pandas.Series(cells, like.index, name=like.name)

    def _is_sparse(self) -> bool:
        return isinstance(self.value.dtype, sys.modules["pandas"].SparseDtype)
