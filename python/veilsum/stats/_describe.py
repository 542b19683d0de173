"""The pooled counterpart of pandas's `describe`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import _quartiles
from ._columns import Column
from ._errors import FitError
from ._guard import Guard
from ._moments import Sample, moments
from ._variables import share

_QUARTILES = ["25%", "50%", "75%"]


def describe(guard: Guard, columns: Sequence[Column]) -> pd.DataFrame:
    variables = [v for v in share(guard, columns) if v.numbers is not None and not v.is_bool]
    if not variables:
        raise FitError("there is no column of numbers to describe; use `counts` for labels")
    everyone = np.ones(len(variables[0].present), bool)
    samples = [Sample(guard, variable, [everyone]) for variable in variables]
    review = guard.review([cell for sample in samples for cell in sample.cells])
    for sample in samples:
        sample.admit(review)
    guard.release(review)
    guard.warnings += filter(None, (sample.warning() for sample in samples))

    rows = ["count", "mean", "std", *_QUARTILES]
    rows += [f"{name} ±" for name in _QUARTILES] if guard.hides_sums else []
    table = pd.DataFrame(np.nan, rows, [variable.name for variable in variables])
    samples = [sample for sample in samples if sample.obstacle is None]
    pooled = moments(guard, [sample.values[0] for sample in samples])
    for sample, own in zip(samples, pooled, strict=True):
        count = np.nan if sample.count_obstacle else own.count
        table.loc[rows[:3], sample.variable.name] = count, own.mean, own.std()

    samples = [sample for sample, own in zip(samples, pooled, strict=True) if own.count > 0]
    pooled = [own for own in pooled if own.count > 0]
    if guard.hides_sums:
        found = _quartiles.estimated(guard, [sample.variable for sample in samples], pooled)
    else:
        values, counts = [s.values[0] for s in samples], [own.count for own in pooled]
        found = _quartiles.exact(guard, values, counts)
    table.loc[rows[3:], [sample.variable.name for sample in samples]] = found.T
    return table
