"""Columns as all sites have them: of one kind, and with one list of levels."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._columns import MAX_LABEL_BYTES, Column, encoded, rank, to_label
from ._errors import FitError
from ._guard import Cell, Guard
from ._types import Arrays, Floats, Ints, Label, Mask
from ._union import buckets_of, union

#: The row of a table that stands for the labels which too few patients have to be named.
OTHER = "(other)"


@dataclass
class Variable:
    name: str
    present: Mask
    #: None if it is categorical.
    numbers: Floats | None
    #: Those of a categorical column, or the values of one that has few at every site.
    levels: list[Label] | None
    #: Each row's position in `levels`. A label that is not in them has their length, and none -1.
    codes: Ints
    is_whole: bool = False
    is_bool: bool = False

    def is_binary(self) -> bool:
        return self.levels is not None and len(self.levels) <= 2

    def level_rows(self) -> list[Mask]:
        """The rows of each level, and then those whose labels are too rare to be named."""
        return [] if self.levels is None else [self.codes == n for n in range(len(self.levels) + 1)]

    def labels(self) -> list[Label]:
        return [bool(level) if self.is_bool else level for level in self.levels or ()]


def share(
    guard: Guard, columns: Sequence[Column], codings: dict[str, bool] | None = None
) -> list[Variable]:
    """One variable for each column. `codings` says which events this site has coded 1/2.

    A site with no events cannot tell, and would count each patient as one, so all are told.
    """
    codings = codings or {}
    if not columns and not codings:
        return []
    own = {at: c for at, c in enumerate(columns) if c.labels is not None and not c.is_declared}
    items = _offered_labels(guard, own)
    votes = guard.rounds.sum(
        "kinds of columns",
        is_text=[c.numbers is None and c.present.any() for c in columns],
        is_categorical=[c.numbers is None for c in columns],
        is_number=[c.numbers is not None and not c.is_bool and c.present.any() for c in columns],
        is_bool=[c.is_bool for c in columns],
        has_many=[c.labels is None for c in columns],
        has_fractions=[c.numbers is not None and bool((c.numbers % 1 > 0).any()) for c in columns],
        has_order=[c.order is not None for c in columns],
        has_twos=list(codings.values()),
        **buckets_of(items),
    )
    for name in itertools.compress(codings, votes["has_twos"]):
        raise FitError(
            f"{name!r} is coded 1/2 at some site, and must be 1 for an event and 0 for none. If 2 "
            f"is the event, have every site with that coding take `df[{name!r}] - 1`, also one "
            "that has only 1s"
        )
    for column, text, number in zip(
        columns, votes["is_text"], votes["is_number"] + votes["is_bool"], strict=True
    ):
        if text and number:
            raise FitError(
                f"{column.name!r} holds numbers at some sites and labels at others. Convert it "
                "with `pandas.to_numeric` at every site, or make it categorical at every site"
            )
    sought = [at for at in own if not votes["has_many"][at]]
    # The buckets are of no use if they have values of a column that has many at another site.
    are_usable = np.isin(votes["has_many"], (0, len(guard.rounds.settings.sites))).all()
    items = items[np.isin(items[:, 0], sought)]
    found = _find_labels(guard, sought, items, votes if are_usable else None)
    _order(guard, {at: (columns[at], found[at]) for at in found if votes["has_order"][at]})
    variables = []
    for at, column in enumerate(columns):
        levels, codes = column.labels if column.is_declared else found.get(at), column.codes
        if levels is not None:
            places = {label: place for place, label in enumerate(levels)}
            shared = [places.get(label, len(levels)) for label in column.labels or ()]
            codes = np.array([*shared, -1], np.int64)[codes]
        is_numeric = (
            votes["is_number"][at] or votes["is_bool"][at] or not votes["is_categorical"][at]
        )
        numbers = column.numbers if column.numbers is not None else np.full(len(codes), np.nan)
        variable = Variable(
            column.name, column.present, numbers if is_numeric else None, levels, codes
        )
        variable.is_whole = not votes["has_fractions"][at]
        variable.is_bool = bool(votes["is_bool"][at] and not votes["is_number"][at])
        variables.append(variable)
    return variables


def varying(guard: Guard, name: str, values: Floats, rows: Mask) -> Cell:
    """Those of `rows` whose value is not the commonest. A sum of a constant rests on them alone."""
    what, own = f"the values of {name!r} that differ from the commonest", values[rows]
    # A few patients with one value could be the only ones to differ from the other sites'.
    if len(own) < guard.min_cell and guard.hides_sums:
        return guard.part(what, own != 0)
    return guard.part(what, own != commonest(own, guard.min_cell))


def nonzero(guard: Guard, numbers: Floats, rows: Mask) -> Mask:
    """Those of `rows` on which a sum rests: not at a value that most have, or else not at zero."""
    own = numbers[rows]
    usual = commonest(own, guard.min_cell)
    is_dominated = len(own) >= guard.min_cell and 2 * np.count_nonzero(own == usual) > len(own)
    return np.asarray(rows & (numbers != (usual if is_dominated else 0)))


def commonest(values: Floats, min_cell: int) -> float:
    """Of many values it gives the median, which is the commonest if over half of them are equal."""
    if len(values) > 2 * min_cell:
        return float(np.partition(values, len(values) // 2)[len(values) // 2])
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]) if len(values) else 0.0


def _offered_labels(guard: Guard, columns: dict[int, Column]) -> Ints:
    """With the gate, a site offers only the labels that it has `min_cell` of."""
    least = guard.min_cell if guard.hides_sums else 1
    items = []
    for at, column in columns.items():
        counts = np.bincount(column.codes[column.present], minlength=len(column.labels or ()))
        for label, count in zip(column.labels or (), counts, strict=True):
            if count >= least:
                text = encoded(label).ljust(MAX_LABEL_BYTES, b"\0")
                items.append([at, *np.frombuffer(text, "<u4").tolist()])
    return np.array(items, np.int64).reshape(len(items), 1 + MAX_LABEL_BYTES // 4)


def _find_labels(
    guard: Guard, sought: list[int], items: Ints, buckets: Arrays | None
) -> dict[int, list[Label]]:
    if not sought:
        return {}
    found: dict[int, set[Label]] = {at: set() for at in sought}
    quorum = 2 if guard.hides_sums else 1
    for at, *words in union(guard.rounds, "labels", items, quorum, buckets).tolist():
        try:
            text = np.array(words, np.int64).astype("<u4").tobytes().rstrip(b"\0")
            found[at].add(to_label(json.loads(text)))
        except (KeyError, ValueError):
            raise FitError("a site has sent a false label; give the study `levels=`") from None
    return {at: sorted(labels, key=rank) for at, labels in found.items()}


def _order(guard: Guard, columns: dict[int, tuple[Column, list[Label]]]) -> None:
    """Sorts labels by their mean position in the sites' Categoricals, to keep the reference."""
    places = [
        (column.order or []).index(label) + 1 if label in (column.order or []) else 0
        for column, labels in columns.values()
        for label in labels
    ]
    own = np.array(places, np.int64)
    sums = guard.rounds.sum("order of labels", position=own, sites=own > 0)
    means = iter((sums["position"] / np.maximum(sums["sites"], 1)).tolist())
    for _, labels in columns.values():
        positions = {label: next(means) or np.inf for label in labels}
        labels.sort(key=positions.__getitem__)
