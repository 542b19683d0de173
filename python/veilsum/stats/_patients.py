"""Telling a site's patients apart from one call to the next, by the index of its DataFrame."""

import hashlib
import json

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._errors import InputError, as_input_error
from ._columns import has_numbers
from ._record import Record
from ._types import Arrays, Ints, Mask

Hashes = NDArray[np.uint64]
_KEEP_THE_INDEX = (
    "so the guard cannot tell which patients the calls share. Give each patient the row label that "
    "it had then, and use no `reset_index` or `ignore_index`. In a new study, make the patient's "
    "identifier the index from the start"
)


class Patients:
    """The rows of one call."""

    def __init__(self, record: Record, frame: pd.DataFrame, identities: Hashes) -> None:
        self._record, self._identities = record, identities
        self._values = {str(name): _hash_values(str(name), frame[name]) for name in frame}
        self._index = np.array(ascii(list(frame.index.names)))
        # Two comparisons of one column have its name, and differ in many rows.
        self._bools = {str(name) for name in frame if pd.api.types.is_bool_dtype(frame[name])}

    def fingerprint(self) -> str:
        """It stays the same if rows or columns are put in another order."""
        rows = np.zeros(len(self._identities), np.uint64)
        for name in sorted(self._values):
            rows = pd.util.hash_array(rows) + self._values[name]
        return hashlib.sha256(np.sort(rows).tobytes()).hexdigest()

    def changes(self) -> dict[str, Arrays]:
        """What the record lacks of these columns. It refuses rows that have been numbered anew."""
        found: dict[str, Arrays] = {}
        if (index := self._record.patients("index")) is None:
            found["index"] = {"names": self._index}
        elif index["names"] != self._index:
            raise InputError(f"the index has another name than in earlier calls, {_KEEP_THE_INDEX}")
        for name, values in self._values.items():
            known = self._record.patients(f"column {name}") or {
                "rows": values[:0],
                "values": values[:0],
            }
            rows, places = _merged(known["rows"], self._identities)
            is_old = places < len(known["rows"])
            before, now = known["values"][places[is_old]], values[is_old]
            has_changed = (before != now).any()
            if (
                has_changed
                and name not in self._bools
                and _have_moved(before, now, known["values"])
            ):
                raise InputError(
                    f"{name!r} has the values of an earlier call under other row labels, "
                    f"{_KEEP_THE_INDEX}. If the column has really changed, give it another name"
                )
            if has_changed or not is_old.all():
                merged = np.resize(known["values"], len(rows))
                merged[places] = values
                found[f"column {name}"] = {"rows": rows, "values": merged}
        return found

    def places(self) -> Ints:
        """Each row's number among all the patients that the study has seen at this site."""
        known = (self._record.patients("all") or {"rows": self._identities[:0]})["rows"]
        rows, places = _merged(known, self._identities)
        if len(rows) > len(known):
            self._record.set_patients({"all": {"rows": rows}})
        return places


def identities(index: pd.Index) -> Hashes:
    with as_input_error("the index cannot be read", "give the rows labels of text or numbers"):
        hashes: Hashes = pd.util.hash_pandas_object(index, index=False).to_numpy()
    if index.is_unique:
        return hashes
    repeats: Hashes = pd.Series(hashes).groupby(hashes).cumcount().to_numpy(np.uint64)
    return hashes + repeats


def complete_rows(record: Record, frame: pd.DataFrame, rows: Hashes, columns: list[str]) -> Mask:
    """Which rows have all of `columns`. A Series lacks them, so an earlier call has to tell."""
    name = f"complete {json.dumps(columns)}"
    known = record.patients(name)
    if set(columns) <= set(frame.columns):
        is_complete: Mask = frame[columns].notna().all(axis=1).to_numpy()
        before = rows[:0] if known is None else known["rows"]
        after, _ = _merged(before, rows[is_complete])
        if known is None or len(after) > len(before):
            record.set_patients({name: {"rows": after}})
        return is_complete
    if known is None:
        lacking = [column for column in columns if column not in frame.columns]
        raise InputError(
            f"the study keeps the rows that have all of its columns, and this call lacks "
            f"{lacking}; first make a call with the whole DataFrame, such as `study.describe(df)`"
        )
    return np.isin(rows, known["rows"])


def _merged(known: Hashes, rows: Hashes) -> tuple[Hashes, Ints]:
    """`known` with the new ones of `rows` at its end, and the place of each of `rows` in that."""
    if not len(known) or np.array_equal(known, rows):
        return rows, np.arange(len(rows))
    places = pd.Index(known).get_indexer(rows).astype(np.int64)
    is_new = places < 0
    places[is_new] = len(known) + np.arange(np.count_nonzero(is_new))
    return np.concatenate([known, rows[is_new]]), places


def _have_moved(before: Hashes, now: Hashes, known: Hashes) -> bool:
    """Whether many rows now have other rows' values, and not because levels were recoded."""
    pairs = pd.DataFrame({"before": before, "now": now})[before != 0]
    changed = pairs[pairs.before != pairs.now].now
    if 10 * len(changed) <= len(pairs) or 2 * changed.isin(known).sum() <= len(changed):
        return False
    if changed.nunique() == 1:
        return False
    values = pairs.before.nunique()
    is_function = len(pairs.drop_duplicates()) == values
    return not (is_function and (2 * values <= len(pairs) or changed.nunique() == 2))


def _hash_values(name: str, series: pd.Series) -> Hashes:
    with as_input_error(f"{name!r} cannot be read", "make it text or numbers"):
        # A cast between integers and floats does not change the data.
        if has_numbers(series) and series.notna().any():
            series = pd.Series(series.to_numpy(np.float64, na_value=np.nan))
        hashes = pd.util.hash_pandas_object(series, index=False).to_numpy()
        return np.where(series.isna(), np.uint64(0), hashes)
