"""How to make tables equal when a round fails on them.

The others' labels are only a hash, so this goes by the kinds of label that this client has.
"""

import re
from typing import Any

from . import _doubts
from ._columnar import ColumnarTable, PolarsTable
from ._libraries import is_a
from ._pandas import PandasColumn, PandasTable
from ._structure import Structure
from ._tables import Column, Table, has_two_named_axes
from ._xarray import LabelledArray


def advice(structure: Structure, message: str) -> list[str]:
    """Sentences to add to an error's message."""
    if "tables differ in" in message:
        found = [line for table in structure.tables for line in _text_columns(table)]
    elif "another spec" in message and re.search("row labels|check of labels|…", message):
        # A long tensor name is cut short before its labels.
        found = _other_spec(structure, message)
    elif "another spec" in message and "matches is not the same" in message:
        # Labels in `same` differ if their rows are in another order.
        found = []
    else:
        return []
    found += [
        line for table in structure.tables for line in _as_in_a_file(table, structure, message)
    ]
    return list(dict.fromkeys([*_doubts.numbers_as_text(structure), *found]))


def _other_spec(structure: Structure, message: str) -> list[str]:
    found = []
    has_other_dtype = "int" in message and "float" in message
    has_other_labels = "other row labels" in message or "absent" in message
    for table in structure.tables:
        if has_other_dtype:
            found.append(
                "If a column is of integers at one client and of floats at another, as when one "
                f"had a gap in it, have every client take `{table.columns[0].TO_FLOATS}`"
            )
        if is_a(table.data, "pandas", "Series") and table.data.name in ("count", "proportion"):
            found.append("Check first that all clients have counts, or all have proportions")
        if has_other_labels and isinstance(table, PandasTable):
            found += _axes(table, structure.format)
        if has_other_labels and isinstance(table, ColumnarTable):
            found.append(
                "A polars or Arrow table has no index, so give every client the same rows, with "
                "zeros where it has no data"
            )
    if any(isinstance(leaf, LabelledArray) for leaf in structure.sent.values()):
        found.append(
            "An xarray array's labels are the names of its dimensions, its coordinates and its "
            "units; `array.reset_coords(drop=True)` drops the coordinates that index nothing"
        )
    return found


def _as_in_a_file(table: Table, structure: Structure, message: str) -> list[str]:
    """The line that makes a lone table into what the command line sends for a CSV file of it."""
    columns = [column for column in table.columns if not column.is_excluded]
    is_series = is_a(table.data, "pandas", "Series")
    keys = [table.data.name] if is_series else [c.path[0] for c in columns if len(c.path) == 1]
    is_lone = structure.leaves == table.columns and len(keys) == len(columns)
    if not is_lone or not all(isinstance(key, str) for key in keys):
        return []
    named = dict(zip(map(str, keys), columns, strict=True))
    # Another client may match rows by a column of numbers, such as years.
    theirs = re.findall(r"details\.same\.(.+?) is given in theirs", message)
    same = [key for key, column in named.items() if column.is_compared or key in theirs]
    numbers = [key for key, column in named.items() if column.is_sent() and key not in same]
    texts = [key for key, column in named.items() if column.is_text()]
    if isinstance(table, PolarsTable):
        if not theirs and all(_has_type_of_file(column) for column in columns):
            return []
        types = [*(f"{key!r}: str" for key in texts), *(f"{key!r}: float" for key in numbers)]
        return [_to_meet_a_file(f"table.cast({{{', '.join(types)}}})", same)]
    if not isinstance(table, PandasTable):
        return []

    index = table.data.index
    levels = [name for name in index.names if isinstance(name, str)]
    if not levels and index.dtype.kind != "i":
        return ["If another client has a CSV file, make the index a column, named as in that file"]
    numbered = [name for name in levels if index.get_level_values(name).dtype.kind in "iuf"]
    same += [name for name in levels if name in numbered or name in theirs]
    texts += [name for name in levels if name not in numbered]
    labels = sorted({*levels, *named} - {*numbers})
    types = [*(f"{key!r}: 'string'" for key in texts), *(f"{key!r}: float" for key in numbers)]
    line = f"table.reset_index({'' if levels else 'drop=True'}).astype({{{', '.join(types)}}})"
    line += f".sort_values({labels}, ignore_index=True)" if labels else ""
    return [_to_meet_a_file(line, same)]


def _to_meet_a_file(line: str, same: list[str]) -> str:
    with_same = f" with `same={same}`" if same else ""
    return f"If another client has a CSV file, pass `{line}`{with_same}"


def _has_type_of_file(column: Column) -> bool:
    is_number_as_label = column.is_compared and not column.is_text()
    return is_number_as_label or str(column.value.dtype) in ("Float64", "String")


def _axes(table: PandasTable, format: int) -> list[str]:
    axes, found = table.data.axes, []
    if format > 1 and has_two_named_axes([axis.names for axis in axes]):
        found.append(
            "The names of a table's two axes are compared too. If a client has them the other way "
            "round, it passes `table.T`. If they only have other names, or a client has an older "
            "veilsum, all pass `table.rename_axis(columns=None)`"
        )
    for which, axis in zip(("index", "columns"), axes, strict=False):
        for at in range(axis.nlevels):
            level = f", level={at}" if axis.nlevels > 1 else ""
            found += _level(axis.get_level_values(at), which, level)
    return found


def _level(labels: Any, which: str, level: str) -> list[str]:
    if is_a(labels, "pandas", "CategoricalIndex"):
        labels = labels.categories
    if labels.dtype.kind in "iuf":
        return [
            f"If labels in the {which} are integers at one client and floats at another, have "
            f"every client pass `table.rename({which}=float{level})`"
        ]
    if is_a(labels, "pandas", "IntervalIndex") and labels.dtype.subtype.kind in "iuf":
        return [f"Intervals in the {which} need the same edges, all as integers or all as floats"]
    if not is_a(labels, "pandas", "DatetimeIndex"):
        return []
    if labels.tz is None:
        return [
            f"Times in the {which} have no time zone here. If they have one elsewhere, give them "
            "theirs with tz_localize, and have every client convert them to UTC with tz_convert"
        ]
    return [
        f"If times in the {which} differ only by time zone, have every client pass "
        f'`table.tz_convert("UTC", axis="{which}"{level})`'
    ]


def _text_columns(table: Table) -> list[str]:
    texts = [c for c in table.columns if c.is_text() and not (c.is_excluded or c.is_compared)]
    found = [
        f"If the times in {column.name!r} differ only by time zone, have every client take "
        '`column.dt.tz_convert("UTC")`'
        for column in texts
        if isinstance(column, PandasColumn) and getattr(column.value.dtype, "tz", None)
    ]
    if texts and isinstance(table, ColumnarTable):
        labels = [c for c in table.columns if not (c.is_sent() or c.is_excluded)]
        keys = [column.path[-1] for column in sorted(labels, key=lambda column: column.name)]
        found.append(
            "These rows are sent sorted by their labels, so a client with pandas passes "
            f"`table.sort_values({keys}, ignore_index=True)`"
        )
    return found
