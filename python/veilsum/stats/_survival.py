"""Exact Kaplan-Meier curves and the log-rank test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from ._curves import Curves
from ._groups import Groups
from ._guard import Guard
from ._types import Floats, Ints, Mask
from ._union import union


def exact(
    guard: Guard, groups: Groups, times: Floats, events: Mask, asked: Floats | None
) -> Curves:
    own = np.unique(times[events]).view(np.uint32).reshape(-1, 2).astype(np.int64)
    found = union(guard.rounds, "event times", own, 1).astype(np.uint32)
    grid = np.sort(np.ascontiguousarray(found).view(np.float64).ravel())
    dying, at_risk = risk_table(groups.rows, times, events, grid)
    sums = guard.rounds.sum("events and patients at risk", events=dying, at_risk=at_risk)
    curves, medians = [], []
    for deaths, risks in zip(sums["events"].astype(float), sums["at_risk"], strict=True):
        steps, deaths, risks = grid[deaths > 0], deaths[deaths > 0], risks[deaths > 0]
        with np.errstate(divide="ignore"):
            curve = curve_of(steps, np.log1p(-deaths / risks), deaths / (risks * (risks - deaths)))
        medians.append(next(iter(curve.index[curve["survival"] <= 0.5 + 1e-12]), np.inf))
        curves.append(
            curve if asked is None else curve.reindex(pd.Index(asked, name="time"), method="ffill")
        )
    test = chi_squared(*log_rank(sums["events"], sums["at_risk"]))
    return Curves(groups.table(curves), groups.series(medians), *test, None)


def curve_of(times: Floats, logs: Floats, variances: Floats) -> pd.DataFrame:
    """From each step's log of survival and its variance. The 95% intervals are log-log ones."""
    log, z = np.cumsum(logs), scipy.stats.norm.isf(0.025)
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(np.exp(z * np.sqrt(np.cumsum(variances)) / -log), nan=1.0)
    columns = {"survival": log, "lower": log * spread, "upper": log / spread}
    curve = np.exp(pd.DataFrame(columns, pd.Index(times, name="time")))
    if not len(times) or times[0] > 0:
        start = pd.DataFrame(1.0, pd.Index([0.0], name="time"), curve.columns)
        curve = pd.concat([start, curve]) if len(times) else start
    return curve


def risk_table(
    groups: Sequence[Mask], times: Floats, events: Mask, grid: Floats
) -> tuple[Ints, Ints]:
    """For each group and time, the events at that time and the patients at risk."""
    dying, at_risk = [], []
    for rows in groups:
        deaths, everyone = np.sort(times[rows & events]), np.sort(times[rows])
        dying.append(deaths.searchsorted(grid, "right") - deaths.searchsorted(grid))
        at_risk.append(len(everyone) - everyone.searchsorted(grid))
    return np.array(dying, np.int64), np.array(at_risk, np.int64)


def log_rank(dying: Ints, at_risk: Ints) -> tuple[Floats, Floats]:
    """Each group's observed less its expected events, and the covariance of those."""
    deaths, everyone = dying.sum(axis=0), at_risk.sum(axis=0).astype(float)
    shares = at_risk / everyone
    weighted = shares * (deaths * (everyone - deaths) / np.maximum(everyone - 1, 1))
    return dying.sum(axis=1) - shares @ deaths, np.diag(weighted.sum(axis=1)) - weighted @ shares.T


def chi_squared(excess: Floats, variance: Floats) -> tuple[float, float]:
    sizes, axes = np.linalg.eigh(variance)
    is_used = sizes > 1e-10 * max(sizes.max(), 1e-3)
    if not is_used.any():
        return np.nan, np.nan
    statistic = float(((excess @ axes[:, is_used]) ** 2 / sizes[is_used]).sum())
    return statistic, float(scipy.stats.chi2.sf(statistic, is_used.sum()))
