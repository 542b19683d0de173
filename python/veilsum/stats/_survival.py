"""Survival curves and the log-rank test: exact, or from intervals that pass the gate."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from ._curves import Curves
from ._errors import GuardError
from ._groups import Groups
from ._guard import Guard
from ._intervals import large_blocks, multiples, round_step
from ._types import Floats, Ints, Mask
from ._union import union
from ._variables import varying

#: Without `times`, the grid has this many steps, and the mean duration spans at most 16.
_STEPS = 128


def exact(
    guard: Guard, groups: Groups, times: Floats, events: Mask, asked: Floats | None
) -> Curves:
    own = np.unique(times[events]).view(np.uint32).reshape(-1, 2).astype(np.int64)
    found = union(guard.rounds, "event times", own, 1).astype(np.uint32)
    grid = np.sort(np.ascontiguousarray(found).view(np.float64).ravel())
    dying, at_risk = _risk_table(groups.rows, times, events, grid)
    sums = guard.rounds.sum("events and patients at risk", events=dying, at_risk=at_risk)
    curves, medians = [], []
    for deaths, risks in zip(sums["events"].astype(float), sums["at_risk"], strict=True):
        steps, deaths, risks = grid[deaths > 0], deaths[deaths > 0], risks[deaths > 0]
        with np.errstate(divide="ignore"):
            curve = _curve(steps, np.log1p(-deaths / risks), deaths / (risks * (risks - deaths)))
        medians.append(next(iter(curve.index[curve["survival"] <= 0.5 + 1e-12]), np.inf))
        curves.append(
            curve if asked is None else curve.reindex(pd.Index(asked, name="time"), method="ffill")
        )
    test = _test(*_log_rank(sums["events"], sums["at_risk"]))
    return Curves(groups.table(curves), groups.series(medians), *test, True)


def gated(
    guard: Guard, groups: Groups, times: Floats, events: Mask, asked: Floats | None
) -> Curves:
    """From events and time at risk. Numbers at risk would show how few are censored in between."""
    everyone = np.ones(len(times), bool)
    cells = [
        guard.column("the durations", times, everyone),
        varying(guard, "duration", times, everyone),
    ]
    review = guard.review(cells)
    if obstacle := review.admit(cells):
        raise guard.refusal(obstacle, "Use more patients")
    guard.release(review)
    sums = guard.rounds.sum(
        "time at risk", count=len(times), total=times.sum(), has_fractions=(times % 1 > 0).any()
    )
    is_whole = not sums["has_fractions"] and (asked is None or not (asked % 1).any())
    if asked is None:
        step = round_step(max(float(sums["total"] / sums["count"]) / 16, 1e-15))
        asked = np.array(multiples(max(step, float(is_whole)), 1, _STEPS))
    grid = asked[asked > 0]

    counts = [
        np.bincount(grid.searchsorted(times[rows & events]), minlength=len(grid) + 1)[:-1]
        for rows in groups.rows
    ]
    may_end = _risk_table(groups.rows, times, events, grid)[1] >= guard.min_cell
    curves, medians = [], []
    for rows, ends in zip(groups.rows, large_blocks(guard, counts, list(may_end)), strict=True):
        edges = _admitted_edges(guard, grid[ends].tolist(), rows, times, events, is_whole)
        curves.append(curve := _from_intervals(guard, edges, times[rows], events[rows], is_whole))
        with np.errstate(divide="ignore"):
            hazards = -np.log(curve["survival"])
        medians.append(np.interp(np.log(2), hazards, curve.index, right=np.nan))

    test = np.nan, np.nan
    if len(groups.rows) > 1:
        excess, variance = _log_rank(
            *_risk_table(groups.rows, times, events, np.unique(times[events]))
        )
        sums = guard.rounds.sum("log-rank test", excess=excess, variance=variance)
        test = _test(sums["excess"], sums["variance"])
    return Curves(groups.table(curves), groups.series(medians), *test, False)


def _admitted_edges(
    guard: Guard, edges: list[float], rows: Mask, times: Floats, events: Mask, is_whole: bool
) -> list[float]:
    """Merges each interval that fails the gate into the next. The last is open and not summed."""
    while edges:
        lines = []
        for low, high in itertools.pairwise([-1.0, *edges, np.inf]):
            within = rows & (times > low) & (times <= high)
            lines.append([guard.cell("the events of an interval", within & events)])
            # The time at risk in one unit of time is the number at risk.
            if is_whole and high - max(low, 0) == 1:
                lines[-1].append(guard.cell("the censored rows of an interval", within & ~events))
        censored = guard.cell("the censored rows", rows & ~events)
        review = guard.review([censored, *itertools.chain(*lines)])
        # With no event left for the last interval, the counts show how many are censored.
        lines[-1] += [censored] if review.is_empty(lines[-1][0]) else []
        failed = [at for at, line in enumerate(lines) if review.admit(line)]
        if not failed:
            guard.release(review)
            return edges
        dropped = {min(at, len(edges) - 1) for at in failed}
        # Two failed neighbours may pass together, so every other edge of a run is kept.
        for at in sorted(dropped):
            dropped -= {at + 1} if at in dropped else set()
        edges = [edge for at, edge in enumerate(edges) if at not in dropped]
    raise GuardError(
        f"{guard.rounds.call} is refused, because a curve has no interval with {guard.min_cell} "
        "events at each of two sites that differs enough from the earlier analyses. Merge groups, "
        'give other `times=`, or begin a study with guard="results" if the members may see small '
        "cells"
    )


def _from_intervals(
    guard: Guard, edges: list[float], times: Floats, events: Mask, is_whole: bool
) -> pd.DataFrame:
    """The hazard is taken to be constant within an interval."""
    starts, size = np.array([0, *edges[:-1]]), len(edges)
    widths, places = np.array(edges) - starts, np.searchsorted(edges, times)
    beyond = len(times) - np.cumsum(np.bincount(places, minlength=size + 1))[:size]
    partial = np.bincount(places, times - np.append(starts, 0)[places], size + 1)[:size]
    sums = guard.rounds.sum(
        "events and time at risk",
        events=np.bincount(places[events], minlength=size + 1)[:size],
        time_at_risk=beyond * widths + partial,
    )
    deaths, exposure = sums["events"], sums["time_at_risk"]
    if is_whole:
        # Someone who dies at time 0 has been at risk for no time, so the ratio could pass 1.
        survivors = np.maximum(exposure - deaths, 1)
        logs, variances = np.log(survivors / exposure), deaths / (exposure * survivors)
    else:
        logs, variances = -deaths / exposure, deaths / exposure**2
    return _curve(np.array(edges), widths * logs, widths**2 * variances)


def _curve(times: Floats, logs: Floats, variances: Floats) -> pd.DataFrame:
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


def _risk_table(
    groups: Sequence[Mask], times: Floats, events: Mask, grid: Floats
) -> tuple[Ints, Ints]:
    """For each group and time, the events at that time and the patients at risk."""
    dying, at_risk = [], []
    for rows in groups:
        deaths, everyone = np.sort(times[rows & events]), np.sort(times[rows])
        dying.append(deaths.searchsorted(grid, "right") - deaths.searchsorted(grid))
        at_risk.append(len(everyone) - everyone.searchsorted(grid))
    return np.array(dying, np.int64), np.array(at_risk, np.int64)


def _log_rank(dying: Ints, at_risk: Ints) -> tuple[Floats, Floats]:
    """Each group's observed less its expected events, and the covariance of those."""
    deaths, everyone = dying.sum(axis=0), at_risk.sum(axis=0).astype(float)
    shares = at_risk / everyone
    weighted = shares * (deaths * (everyone - deaths) / np.maximum(everyone - 1, 1))
    return dying.sum(axis=1) - shares @ deaths, np.diag(weighted.sum(axis=1)) - weighted @ shares.T


def _test(excess: Floats, variance: Floats) -> tuple[float, float]:
    sizes, axes = np.linalg.eigh(variance)
    is_used = sizes > 1e-10 * max(sizes.max(), 1e-3)
    if not is_used.any():
        return np.nan, np.nan
    statistic = float(((excess @ axes[:, is_used]) ** 2 / sizes[is_used]).sum())
    return statistic, float(scipy.stats.chi2.sf(statistic, is_used.sum()))
