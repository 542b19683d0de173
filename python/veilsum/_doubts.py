"""Warnings of inputs that may mean other things at other clients.

Released versions take these inputs, so a check by default would change their spec.
"""

import glob
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._leaves import Branch, Leaf
from ._libraries import is_a, is_torch
from ._pandas import PandasTable
from ._structure import Structure
from ._tables import Column, Table, has_two_named_axes

#: The most leaves that one warning names.
_SHOWN = 12

#: The names that scikit-learn, torchvision, transformers and their users give to labels.
_LABELS = re.compile(
    r"(?!(n|nb|num)_)(\w+_)?(classes|labels|categories)_?"
    r"|\w+(_to_|2)(idx|ids?|index|int|label|class)_?"
    r"|(class|label|category|feature)_(ids|idx|index|indices|codes|map|mapping)_?"
    r"|vocab(ulary)?_?|stoi"
)
_LABEL_COLUMNS = re.compile(r"(\w+_)?(id|code)|year|month|label|class|category|index")
_COUNTS = re.compile(r"counts?|len|proportion|count_all")
_SHARES = re.compile(r"proportion|fraction|share|percent(age)?")


def about(structure: Structure) -> list[str]:
    doubts = [*_text(structure), *_numbered_labels(structure), *numbers_as_text(structure)]
    for table in structure.tables:
        doubts += _shares(table)
        if structure.format == 1:
            doubts += _swappable_axes(table)
    return doubts


def numbers_as_text(structure: Structure) -> list[str]:
    columns = [leaf for leaf in structure.leaves if isinstance(leaf, Column)]
    columns = [c for c in columns if _is_bare(c) or c in structure.unnamed_labels]
    findings = [(c.name, c.numbers_as_text()) for c in columns if c.is_text()]
    or_same = " or same" if structure.format > 1 else ""
    return [
        f"the column {name!r} {finding[0]}. It is not added; {finding[1]}. If it holds labels, "
        f"name it in exclude{or_same}"
        for name, finding in findings
        if finding
    ]


def _text(structure: Structure) -> list[str]:
    checked = {column for check in structure.checks.values() for column in check.columns}
    leaves = [leaf for leaf in structure.leaves if _is_bare(leaf) and leaf.name not in checked]
    texts = {leaf for leaf in leaves if leaf.is_text()}
    if not texts:
        return []
    # A None among the names must not keep their list from being named as one.
    blanks = [leaf for leaf in leaves if leaf.value is None]
    groups = structure.tree.group([*texts, *blanks])
    groups = [each for each in groups if not texts.isdisjoint(_leaves_of(each))]
    return [
        f"the text in {_names(groups)} is not compared, so nobody is told if another client has "
        f"other labels or another order. {_options(groups, structure.format)}"
    ]


def _numbered_labels(structure: Structure) -> list[str]:
    everything: list[Branch | Leaf] = [*structure.tree.branches, *structure.leaves]
    suspects = [each for each in everything if _looks_like_labels(each)]
    if not suspects:
        return []
    leaves = [leaf for each in suspects for leaf in _leaves_of(each) if leaf.is_sent()]
    groups = structure.tree.group(leaves, lambda branch: branch in suspects)
    return [
        f"the numbers in {_names(groups)} look like labels, but are added up like the rest. "
        f"{_options(groups, structure.format)}. If they are counts, give them another name"
    ]


def _looks_like_labels(each: Branch | Leaf) -> bool:
    sent = [leaf for leaf in _leaves_of(each) if leaf.is_sent()]
    if not sent or isinstance(each.value, Counter):
        return False
    name = each.name.rpartition(".")[2].lower()
    if isinstance(each, Column) and _LABEL_COLUMNS.fullmatch(name):
        # A gap at one client makes pandas read a column of years as floats.
        cells = each.to_numpy()
        return cells.dtype.kind in "iu" or (
            cells.dtype.kind == "f" and (cells == cells.round()).all()
        )
    if isinstance(each, Column) and _is_counted_by(each):
        return True
    if _LABELS.fullmatch(name) and not isinstance(each.value, int | float | np.generic):
        # scikit-learn's `classes_` has the dtype of the targets, which may be floats.
        return name.endswith("_") or all(map(_has_integers, sent))
    return isinstance(each.value, Mapping) and _is_numbering(list(each.value.values()))


def _is_counted_by(column: Column) -> bool:
    """Whether it is the key in a table from `value_counts` or `group_by`, ahead of its counts."""
    table = column.table
    if isinstance(table, PandasTable) and not is_a(table.data.index, "pandas", "RangeIndex"):
        return False
    names = [each.name.rpartition(".")[2].lower() for each in table.columns]
    counts = [at for at, name in enumerate(names) if _COUNTS.fullmatch(name)]
    is_key = bool(counts) and column in table.columns[: counts[0]]
    return is_key and column.to_numpy().dtype.kind in "biu"


def _is_numbering(values: list[Any]) -> bool:
    """Whether they number their keys from 0. Fewer than four counts could do that by chance."""
    are_ints = all(isinstance(value, int | np.integer) for value in values)
    return len(values) >= 4 and are_ints and sorted(values) == list(range(len(values)))


def _has_integers(leaf: Leaf) -> bool:
    if is_torch(leaf.value):
        return not (leaf.value.is_floating_point() or leaf.value.is_complex())
    if isinstance(leaf, Column):
        return leaf.to_numpy().dtype.kind in "iu"
    array = leaf.value if hasattr(leaf.value, "dtype") else np.asarray(leaf.value)
    return array.dtype.kind in "iu"


def _shares(table: Table) -> list[str]:
    if not (is_a(table.data, "pandas", "Series") or is_a(table.data, "polars", "Series")):
        return []
    if not isinstance(name := table.data.name, str) or not _SHARES.fullmatch(name.lower()):
        return []
    return [
        f"{table.columns[0].name!r} is a Series named {name!r}, and a Series's name is not "
        "compared, so it would also be added to another client's counts. Have every client pass "
        "`table.to_frame()`, whose column's name is compared"
    ]


def _swappable_axes(table: Table) -> list[str]:
    if not isinstance(table, PandasTable):
        return []
    axes = table.data.axes
    if not has_two_named_axes([axis.names for axis in axes]) or table.axis_names():
        return []
    # With other labels on each axis, a transposed table has another spec already.
    if set(axes[0]) != set(axes[1]):
        return []
    return [
        f"the table with the column {table.columns[0].name!r} has the same labels on both axes, "
        "and only format 2 compares their names, so a transposed table would be added by "
        "position. Have every client pass `table.stack()`"
    ]


def _is_bare(leaf: Leaf) -> bool:
    """Whether no option names it."""
    return not (leaf.is_excluded or leaf.is_compared)


def _leaves_of(each: Branch | Leaf) -> list[Leaf]:
    return each.leaves if isinstance(each, Branch) else [each]


def _names(groups: Sequence[Branch | Leaf]) -> str:
    more = f" and {len(groups) - _SHOWN} more" if len(groups) > _SHOWN else ""
    return ", ".join(repr(each.name) for each in groups[:_SHOWN]) + more


def _options(groups: Sequence[Branch | Leaf], format: int) -> str:
    shown = groups[:_SHOWN]
    same = [each.name for each in shown]
    exclude = [f"{glob.escape(e.name)}.*" if isinstance(e, Branch) else e.name for e in shown]
    keep = f"`exclude={exclude}` to keep its own"
    if format == 1:
        return f"Have every client pass {keep}; comparing with `same={same}` needs format 2"
    return f"Have every client pass `same={same}` to compare, or {keep}"


def of_second_moments(structure: Structure) -> list[str]:
    """Rounding to the steps of `since` or `bits` can take the smallest of them to zero or below."""
    names = [
        leaf.name
        for leaf in structure.sent.values()
        if leaf.name.endswith(("exp_avg_sq", "square_avg")) or ".nu." in leaf.name
    ]
    if not names:
        return []
    return [
        f"{names[:3]} look like an optimiser's second moments. With since or bits, small ones can "
        "come back as zero or negative, and training then diverges. Have every client exclude "
        "them, or average them in a call that has neither option"
    ]
