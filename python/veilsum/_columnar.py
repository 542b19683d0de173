"""The tables of polars and Arrow. They have no index, so their columns of labels order the rows."""

import abc
import datetime
import re
import sys
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ._errors import refusal
from ._leaves import Path
from ._libraries import is_a, is_missing
from ._tables import Column, Table, compared_names, order_by_label


def is_table(value: Any) -> bool:
    return is_a(value, "polars", "DataFrame") or is_a(value, "pyarrow", "Table", "RecordBatch")


def is_column(value: Any) -> bool:
    return is_a(value, "polars", "Series") or is_a(value, "pyarrow", "Array", "ChunkedArray")


def take_apart(value: Any, path: Path, has_axis_names: bool) -> Table:
    """A table, or a lone column as a table of one."""
    if is_a(value, "polars", "DataFrame"):
        table: Table = PolarsTable(value)
        for series in value.get_columns():
            PolarsColumn((*path, series.name), series, table)
    elif is_table(value):
        table = arrow = ArrowTable(value, has_axis_names)
        for at in arrow.positions:
            ArrowColumn((*path, value.schema.names[at]), value.column(at), table)
    else:
        table = ColumnarTable(value)
        (PolarsColumn if is_a(value, "polars", "Series") else ArrowColumn)(path, value, table)
    return table


class ColumnarTable(Table):
    """It is sent as a pandas table with the default index would be, once its rows are sorted."""

    REMEDY = (
        "Give every client the same rows, with zeros where it has no data, or name in exclude the "
        "columns that do not label the rows"
    )

    def index(self) -> list[Any]:
        return list(range(len(self.data)))

    def axis_names(self) -> list[tuple[Any, ...]]:
        return []

    def find_order(self) -> list[int]:
        rows = list(range(len(self.data)))
        labels = [c for c in self.columns if not (c.is_sent() or c.is_excluded)]
        if not labels or not self.is_sent():
            return rows
        # As pandas's `sort_values` has it: by value, with missing ones last.
        columns = [
            [(True, 0) if is_missing(cell) else (False, cell) for cell in column.cells]
            for column in sorted(labels, key=lambda column: column.name)
        ]
        keys = list(zip(*columns, strict=True))
        try:
            return sorted(rows, key=keys.__getitem__) if len(set(keys)) == len(rows) else rows
        except TypeError:  # Cells such as lists have no hash, so the position decides.
            return rows

    def rebuild(self, columns: list[Any]) -> Any:
        return columns[0]


class PolarsTable(ColumnarTable):
    def rebuild(self, columns: list[Any]) -> Any:
        return self.data.with_columns(columns)


class ArrowTable(ColumnarTable):
    """One that was made from pandas keeps its index as columns, which its metadata names."""

    def __init__(self, data: Any, has_axis_names: bool) -> None:
        super().__init__(data)
        names, pandas = data.schema.names, data.schema.pandas_metadata or {}
        self._levels = [name for name in pandas.get("index_columns", ()) if name in names]
        #: Where its other columns are.
        self.positions = [at for at, name in enumerate(names) if name not in self._levels]
        rows = [None if name.startswith("__index_level_") else name for name in self._levels]
        across = [level.get("name") for level in pandas.get("column_indexes", ())]
        self._axis_names = compared_names([rows, across], has_axis_names)

    def index(self) -> list[Any]:
        return self.in_order(self._labels()) if self._levels else super().index()

    def axis_names(self) -> list[tuple[Any, ...]]:
        return self._axis_names

    def find_order(self) -> list[int]:
        return order_by_label(self._labels()) if self._levels else super().find_order()

    def rebuild(self, columns: list[Any]) -> Any:
        schema, arrays = self.data.schema, list(self.data.columns)
        for at, column in zip(self.positions, columns, strict=True):
            schema, arrays[at] = schema.set(at, schema.field(at).with_type(column.type)), column
        return type(self.data).from_arrays(arrays, schema=schema)

    def _labels(self) -> list[Any]:
        levels = [_in_utc(self.data.column(name).to_pylist()) for name in self._levels]
        return levels[0] if len(levels) == 1 else list(zip(*levels, strict=True))


class ColumnarColumn(Column):
    #: Code that puts 0 for each NaN of a `column`.
    WITHOUT_NAN: ClassVar[str]

    def is_compared_by_default(self) -> bool:
        # Beside columns that are sent, text goes into the table's own check.
        return self.is_text() and not self.table.is_sent()

    def to_numpy(self) -> NDArray[Any]:
        kind = self.kind()
        if re.fullmatch(r"(?i)decimal.*|u?int128", kind):
            cause = f"is a column of type {kind}"
            raise refusal(self.name, cause, f"make it floats with `{self.TO_FLOATS}`")
        if not re.fullmatch(r"(?i)u?int\d+|(half)?float\d*|double|bool(ean)?", kind):
            raise refusal(self.name, f"is a column of type {kind}", "make it numbers or text")
        if self.has_nulls():
            raise self.missing_values("column.fill_null(0)")
        rows = np.asarray(self.value)
        if np.isnan(rows).any():
            raise self.missing_values(self.WITHOUT_NAN)
        return rows

    @abc.abstractmethod
    def kind(self) -> str:
        """The type without its parameters, which may be labels."""

    @abc.abstractmethod
    def has_nulls(self) -> bool: ...


class PolarsColumn(ColumnarColumn):
    WITHOUT_NAN = "column.fill_nan(0)"
    TO_FLOATS = "column.cast(float)"
    TEXT_TO_FLOATS = "column.cast(str).cast(float, strict=False).fill_null(0)"

    def is_text(self) -> bool:
        texts = ("String", "Binary", "Categorical", "Enum", "Date", "Datetime", "Time", "Null")
        return self.kind() in texts

    def to_list(self) -> list[Any]:
        return _in_utc(self.value.to_list())

    def has_nulls(self) -> bool:
        return bool(self.value.null_count())

    def from_numpy(self, rows: NDArray[Any]) -> Any:
        return sys.modules["polars"].Series(self.value.name, rows)

    def kind(self) -> str:
        return str(self.value.dtype.base_type().__name__)


class ArrowColumn(ColumnarColumn):
    WITHOUT_NAN = "pyarrow.array(column.to_numpy(), from_pandas=True).fill_null(0)"
    TO_FLOATS = 'column.cast("float64")'
    TEXT_TO_FLOATS = (
        'pyarrow.array([float(cell) if cell.replace(".", "", 1).lstrip("-").isdecimal() '
        "else 0.0 for cell in map(str, column.to_pylist())])"
    )

    def is_text(self) -> bool:
        kind = self.kind().removeprefix("large_").removeprefix("fixed_size_")
        return kind.startswith(("string", "binary", "dictionary", "date", "time", "null"))

    def to_list(self) -> list[Any]:
        return _in_utc(self.value.to_pylist())

    def has_nulls(self) -> bool:
        return bool(self.value.null_count)

    def from_numpy(self, rows: NDArray[Any]) -> Any:
        arrow = sys.modules["pyarrow"]
        is_chunked = isinstance(self.value, arrow.ChunkedArray)
        return arrow.chunked_array([arrow.array(rows)]) if is_chunked else arrow.array(rows)

    def kind(self) -> str:
        return str(self.value.type).partition("<")[0]


def _in_utc(cells: list[Any]) -> list[Any]:
    """So that one instant is one label, whatever each client's time zone."""
    return [
        cell.astimezone(datetime.timezone.utc)
        if isinstance(cell, datetime.datetime) and cell.tzinfo is not None
        else cell
        for cell in cells
    ]
