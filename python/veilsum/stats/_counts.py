"""Counts of one column's levels, of two columns' levels together, and of bins."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from ._guard import Guard, Obstacle
from ._results import Crosstab
from ._suppression import Selection, pooled_counts, select
from ._types import Floats, Label, Mask
from ._variables import OTHER, Variable


def counts(guard: Guard, variable: Variable) -> pd.Series:
    selection = select_levels(guard, variable, np.ones(len(variable.present), bool))
    [table] = pooled_counts(guard, [selection])
    labels, kept = shown_levels(variable, selection)
    _warn(guard, table[kept], selection.obstacle, "merge rare levels")
    return pd.Series(table[kept, 0], pd.Index(labels, name=variable.name), "Int64", "count")


def histogram(guard: Guard, name: str, values: Floats, edges: Floats) -> pd.Series:
    """As in NumPy, a bin has its left edge, and the last has its right edge too."""
    bins = np.searchsorted(edges, values, side="right") - 1 - (values == edges[-1])
    rows = [bins == at for at in range(len(edges) - 1)]
    # The patients beyond the edges and those with no value are what the total leaves.
    rows += [(values < edges[0]) | (values > edges[-1]), np.isnan(values)]
    what = f"a bin of {name!r}, or among those outside the bins or with no value"
    selection = select(guard, what, rows, [np.ones(len(values), bool)])
    [table] = pooled_counts(guard, [selection])
    _warn(guard, table[:-2], selection.obstacle, "use wider bins")
    index = pd.IntervalIndex.from_breaks(edges, closed="left", name=name)
    return pd.Series(table[:-2, 0], index, "Int64", "count")


def crosstab(guard: Guard, down: Variable, across: Variable) -> Crosstab:
    both = down.present & across.present
    margins = [select_levels(guard, variable, both) for variable in (down, across)]
    is_whole = [margin.is_released.all() for margin in margins]
    # Whole lines are withheld, so they should run along the variable that has the rare level.
    is_turned = is_whole[0] and (
        not is_whole[1] or (~margins[1].is_empty).sum() > (~margins[0].is_empty).sum()
    )
    first, second = (across, down) if is_turned else (down, across)
    selection = select(
        guard,
        f"a cell of {down.name!r} by {across.name!r}",
        first.level_rows(),
        second.level_rows(),
        ~margins[int(is_turned)].is_released[:-1],
    )
    [table] = pooled_counts(guard, [selection])
    (index, rows), (columns, kept) = map(shown_levels, (down, across), margins)
    table = (table.T if is_turned else table)[np.ix_(rows, kept)]
    obstacle = selection.obstacle or margins[0].obstacle or margins[1].obstacle
    _warn(guard, table, obstacle, "merge rare levels")
    axes = pd.Index(index, name=down.name), pd.Index(columns, name=across.name)
    return Crosstab(pd.DataFrame(table, *axes).astype("Int64"), *_chi_squared(table))


def select_levels(guard: Guard, variable: Variable, rows: Mask) -> Selection:
    """The table's rows are the levels, the labels that cannot be named, and the missing values."""
    what = f"a level of {variable.name!r}, or among its missing values"
    return select(guard, what, [*variable.level_rows(), ~variable.present], [rows])


def shown_levels(variable: Variable, selection: Selection) -> tuple[list[Label], list[int]]:
    """The labels that a table shows, and their rows."""
    labels = variable.labels()
    labels += [] if selection.is_empty[len(labels)] else [OTHER]
    return labels, list(range(len(labels)))


def _chi_squared(table: Floats) -> Sequence[float]:
    """With the margins, the statistic would restore a withheld cell."""
    table = table[table.sum(axis=1) != 0][:, table.sum(axis=0) != 0]
    if not (table >= 0).all() or min(table.shape) < 2:
        return np.nan, np.nan, np.nan
    test = scipy.stats.chi2_contingency(table)
    return float(test.statistic), float(test.pvalue), int(test.dof)


def _warn(guard: Guard, table: Floats, obstacle: Obstacle | None, remedy: str) -> None:
    if np.isnan(table).any() and obstacle is not None:
        remedy = obstacle.remedy(
            f"To get more, {remedy}. `Study(columns=…)` drops incomplete rows, if given from a "
            "study's first call"
        )
        guard.warnings.append(
            f"some counts are withheld, because {guard.reason(obstacle)}. More may be withheld so "
            f"that the totals do not restore those. {remedy}"
        )
