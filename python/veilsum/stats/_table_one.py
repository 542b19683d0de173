"""The table of patients' characteristics, overall and by group."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ._counts import select_levels, shown_levels
from ._groups import Groups
from ._guard import Guard
from ._moments import Moments, Sample, moments
from ._results import TableOne
from ._suppression import pooled_counts, select
from ._types import Floats, Label, Mask
from ._variables import Variable

#: A table's rows by level and statistic. Each has the overall figure, the groups', and the SMD.
_Rows = dict[tuple[Label, str], list[float]]


def table_one(
    guard: Guard, variables: Sequence[Variable], by: Groups, order: list[str]
) -> TableOne:
    """`order` is that of this site's columns, which the table follows."""
    everyone, groups = np.ones(len(variables[0].present), bool), by.rows if by.name else []
    own = [np.count_nonzero(rows) for rows in [everyone, *groups]]
    sizes = guard.rounds.sum("counts", patients=own)["patients"].astype(float)

    categorical = [v for v in variables if v.numbers is None or v.is_binary()]
    numeric = [v for v in variables if not any(v is other for other in categorical)]
    rows = _categorical(guard, categorical, groups) | _numeric(guard, numeric, groups, sizes)
    entries: dict[tuple[str, Label, str], list[float]] = {("n", "", "count"): [*sizes, np.nan]}
    for name in filter(rows.__contains__, order):
        entries |= {(name, *key): row for key, row in rows[name].items()}
    index = pd.MultiIndex.from_tuples(list(entries), names=["variable", "level", "statistic"])
    labels = by.labels if by.name else []
    columns = pd.Index(["overall", *labels, "smd"], dtype=object, name=by.name)
    table = pd.DataFrame(list(entries.values()), index, columns)
    return TableOne(table if by.name else table.iloc[:, :1])


def _categorical(
    guard: Guard, variables: Sequence[Variable], groups: list[Mask]
) -> dict[str, _Rows]:
    selections = []
    for variable in variables:
        selections.append(overall := select_levels(guard, variable, np.ones_like(variable.present)))
        if groups:
            what = f"a level of {variable.name!r} in a group, or among its missing values there"
            rows = [*variable.level_rows(), ~variable.present]
            selections.append(select(guard, what, rows, groups, ~overall.is_released))
    tables, each = pooled_counts(guard, selections), 2 if groups else 1
    found: dict[str, _Rows] = {}
    for at, variable in enumerate(variables):
        own, counts = selections[at * each :][:each], np.hstack(tables[at * each :][:each])
        labels, kept = shown_levels(variable, own[0])
        with np.errstate(invalid="ignore"):
            shares = counts[kept] / counts[kept].sum(axis=0)
        smd = _mean_of_pairs(_categorical_smd, list(shares.T[1:]))
        found[variable.name] = rows_of = {}
        for label, count, share in zip(labels, counts[kept], shares, strict=True):
            rows_of[label, "count"], smd = [*count, smd], np.nan
            rows_of[label, "percent"] = [*100 * share, np.nan]
        rows_of["", "missing"] = [*counts[-1], np.nan]
        if np.isnan(counts).any() and (obstacle := own[0].obstacle or own[-1].obstacle):
            guard.warnings.append(
                f"counts of {variable.name!r} are withheld, because {guard.reason(obstacle)}. "
                "Merge rare levels, or drop incomplete rows from a study's start with "
                "`Study(columns=…)`"
            )
    return found


def _numeric(
    guard: Guard, variables: Sequence[Variable], groups: list[Mask], sizes: Floats
) -> dict[str, _Rows]:
    pairs = [
        [Sample(guard, v, rows) for rows in ([np.ones_like(v.present)], groups) if rows]
        for v in variables
    ]
    samples = [sample for pair in pairs for sample in pair]
    review = guard.review([cell for sample in samples for cell in sample.cells])
    for sample in samples:
        sample.admit(review)
    guard.release(review)
    pooled = iter(moments(guard, [own for s in samples if not s.obstacle for own in s.values]))
    found: dict[str, _Rows] = {}
    for variable, pair in zip(variables, pairs, strict=True):
        figures, counts = [], []
        for sample in pair:
            for _ in sample.values:
                figures.append(Moments(0, np.nan, np.nan) if sample.obstacle else next(pooled))
                is_withheld = sample.obstacle or sample.count_obstacle
                counts.append(np.nan if is_withheld else figures[-1].count)
        spreads = [np.array([each.mean, each.std()]) for each in figures]
        found[variable.name] = {
            ("", "mean"): [*(mean for mean, _ in spreads), _mean_of_pairs(_smd, spreads[1:])],
            ("", "sd"): [*(std for _, std in spreads), np.nan],
            ("", "missing"): [*(sizes - counts), np.nan],
        }
        guard.warnings += list(filter(None, (sample.warning() for sample in pair)))[:1]
    return found


def _mean_of_pairs(difference: Callable[[Floats, Floats], float], groups: list[Floats]) -> float:
    if len(groups) < 2 or np.isnan(groups).any():
        return np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.mean([difference(*pair) for pair in itertools.combinations(groups, 2)]))


def _smd(one: Floats, other: Floats) -> float:
    """From two groups' means and standard deviations."""
    return float(abs(one[0] - other[0]) / np.sqrt((one[1] ** 2 + other[1] ** 2) / 2))


def _categorical_smd(one: Floats, other: Floats) -> float:
    """From two groups' shares of each level, by the method of Yang and Dalton."""
    if not (one * other).any():
        return np.inf
    covariance = sum(np.diag(shares) - np.outer(shares, shares) for shares in (one, other)) / 2
    inverse = np.linalg.pinv(covariance, 1e-12, hermitian=True)
    return float(np.sqrt((one - other) @ inverse @ (one - other)))
