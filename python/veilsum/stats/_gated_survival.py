"""Survival curves from the events and the time at risk in intervals that pass the gate.

Numbers at risk are not summed, since they would show how few patients are censored in between.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._curves import Curves
from ._errors import GuardError
from ._groups import Groups
from ._guard import Guard, Obstacle
from ._intervals import large_blocks, multiples, round_step
from ._survival import chi_squared, curve_of, log_rank, risk_table
from ._types import Floats, Mask
from ._variables import varying

#: The grid has this many equal steps, and the mean duration spans at most 16.
_STEPS = 128
#: Where the first interval begins, so that it has the events at time 0.
_START = -1.0


class _Group:
    def __init__(self, name: str, rows: Mask, times: Floats, events: Mask) -> None:
        #: Words for a message.
        self.name = name
        self.rows, self.times, self.events = rows, times, events
        self.sorted_times, self.sorted_events = np.sort(times[rows]), np.sort(times[rows & events])


def estimate(guard: Guard, by: Groups, times: Floats, events: Mask, asked: Floats | None) -> Curves:
    grid, is_whole = _grid(guard, times, by.rows)
    is_whole &= asked is None or not (asked % 1).any()
    names = [
        f"the curve for {by.name} = {label!r}" if by.name else "the curve" for label in by.labels
    ]
    groups = [_Group(name, rows, times, events) for name, rows in zip(names, by.rows, strict=True)]
    first = grid if asked is None else asked[asked > 0].tolist()
    found = _large_intervals(guard, [(group, [_START, *first]) for group in groups])
    if asked is not None:
        found = _divided(guard, groups, found, grid)
    curves, medians = [], []
    for group, edges in zip(groups, found, strict=True):
        admitted = _admitted(guard, group, edges, set(first), is_whole)
        curve = _from_intervals(guard, group, admitted, is_whole)
        with np.errstate(divide="ignore"):
            medians.append(np.interp(np.log(2), -np.log(curve.survival), curve.index, right=np.nan))
        curves.append(curve)
        if np.isnan(medians[-1]) and asked is None:
            guard.warnings.append(
                f"{group.name} ends at {curve.index[-1]:g}, where too few events or patients "
                "remain for the gate. It has no median, though the patients may reach one later"
            )
    width = max(np.diff(curve.index).max(initial=0) for curve in curves)
    fall = max(-np.diff(curve.survival).min(initial=0) for curve in curves)
    if asked is not None:
        if not all(np.isin(asked, curve.index).all() for curve in curves):
            guard.warnings.append(
                "some of the times are left out, because too few events or patients lie before or "
                "after them. Ask for fewer or earlier ones"
            )
        curves = [curve[curve.index.isin([0, *asked])] for curve in curves]

    test = np.nan, np.nan
    if len(groups) > 1:
        excess, variance = log_rank(*risk_table(by.rows, times, events, np.unique(times[events])))
        sums = guard.rounds.sum("log-rank test", excess=excess, variance=variance)
        test = chi_squared(sums["excess"], sums["variance"])
    return Curves(by.table(curves), by.series(medians), *test, (width, fall))


def _grid(guard: Guard, times: Floats, groups: Sequence[Mask]) -> tuple[list[float], bool]:
    """Round times to choose edges from, and whether all durations are whole numbers."""
    everyone = np.ones(len(times), bool)
    within = [guard.cell("a group", rows) for rows in groups]
    cells = [guard.column("duration", times, within), varying(guard, "duration", times, everyone)]
    review = guard.review(cells)
    if obstacle := review.admit(cells):
        raise guard.refusal(obstacle, "Use more patients")
    guard.release(review)
    sums = guard.rounds.sum(
        "time at risk", count=len(times), total=times.sum(), has_fractions=(times % 1 > 0).any()
    )
    is_whole = not sums["has_fractions"]
    step = round_step(max(float(sums["total"] / sums["count"]) / 16, 1e-15, is_whole))
    # The hazard often changes fastest at the start.
    early = {round_step(max(step / 2**halvings, is_whole)) for halvings in range(1, 7)}
    return sorted({0.0, *early, *multiples(step, 1, _STEPS)}), is_whole


def _large_intervals(
    guard: Guard, grids: Sequence[tuple[_Group, list[float]]]
) -> list[list[float]]:
    """For each grid, the ends of intervals that have enough events and end with enough at risk."""
    counts, may_end = [], []
    for group, grid in grids:
        counts.append(np.diff(group.sorted_events.searchsorted(grid, "right")))
        at_risk = len(group.sorted_times) - group.sorted_times.searchsorted(grid[1:])
        may_end.append(at_risk >= guard.min_cell)
    ends = large_blocks(guard, counts, may_end)
    return [[grid[end + 1] for end in own] for (_, grid), own in zip(grids, ends, strict=True)]


def _divided(
    guard: Guard, groups: Sequence[_Group], edges: Sequence[list[float]], grid: list[float]
) -> list[list[float]]:
    """`edges` with more between them, since the hazard is far from constant in a wide interval."""
    grids = [
        (group, [low, *(time for time in grid if low < time < high), high])
        for group, own in zip(groups, edges, strict=True)
        for low, high in itertools.pairwise([_START, *own])
    ]
    inner = iter(_large_intervals(guard, grids))
    found: list[list[float]] = []
    for own in edges:
        found.append([])
        for high in own:
            # What follows the last large block joins it, unless that is the step at time 0.
            ends = next(inner)
            found[-1] += [*(ends if ends == [0] else ends[:-1]), high]
    return found


def _admitted(
    guard: Guard, group: _Group, edges: list[float], wanted: set[float], is_whole: bool
) -> list[float]:
    """Merges each interval that fails the gate with a neighbour. The last has no end."""
    remedy = 'merge groups, or use guard="results" in a study whose members may see small cells'
    cause = f"{group.name} has too few events (two sites need {guard.min_cell} each); {remedy}"
    while wanted.intersection(edges):
        lines, is_unit = [], (np.diff([0, *edges, np.inf]) <= 1) & is_whole
        before = np.zeros_like(group.rows)
        for at, (low, high) in enumerate(itertools.pairwise([_START, *edges, np.inf])):
            later = group.rows & (group.times > low)
            within, kind = later & (group.times <= high), f"at risk from {low} to {high}"
            span = f"after {max(low, 0):g}" if high == np.inf else f"up to {high:g}"
            line = [guard.cell(f"the events {span} in {group.name}", within & group.events)]
            line.append(guard.cell(f"those at risk {span} in {group.name}", later, kind))
            # The time at risk in one unit of time is a number at risk, and two of those differ
            # by the patients who have left.
            if at and is_unit[at - 1] and is_unit[at]:
                line.append(guard.cell("an interval's censored rows", before & ~group.events))
            if not at and is_unit[at] and high > 0:
                line.append(guard.cell("the rows with no duration", later & (group.times == 0)))
            before = within
            lines.append(line)
        censored = guard.cell("the censored rows", group.rows & ~group.events)
        review = guard.review([censored, *itertools.chain(*lines)])
        # With no event left for the last interval, the counts show how many are censored.
        lines[-1] += [censored] if review.is_empty(lines[-1][0]) else []
        failed = {at: found for at, line in enumerate(lines) if (found := review.admit(line))}
        # With no events to hide it, the time at risk would show when one patient was censored.
        bare = [at for at in range(len(edges)) if review.is_empty(lines[at][0])]
        failed |= {at: Obstacle(lines[at][0]) for at in bare}
        if not failed:
            guard.release(review)
            return edges
        obstacle = next(iter(failed.values()))
        advice = "Use the earlier curve's times" if obstacle.is_earlier else "Ask for earlier times"
        cause = f"{guard.reason(obstacle)}. {advice}, {remedy}"
        dropped = {
            at - 1 if at == len(edges) or (at and edges[at - 1] not in {0, *wanted}) else at
            for at in failed
        }
        # Two failed neighbours may pass together, so every other edge of a run is kept.
        for at in sorted(dropped):
            dropped -= {at + 1} if at in dropped else set()
        edges = [edge for at, edge in enumerate(edges) if at not in dropped]
    raise GuardError(f"{guard.rounds.call} is refused, because {cause}")


def _from_intervals(
    guard: Guard, group: _Group, edges: list[float], is_whole: bool
) -> pd.DataFrame:
    """The hazard is taken to be constant within an interval."""
    times, starts, size = group.sorted_times, np.array([0, *edges]), len(edges)
    widths, places = np.diff(starts), np.searchsorted(edges, times)
    beyond = len(times) - times.searchsorted(edges, "right")
    own = beyond * widths + np.bincount(places, times - starts[places], size + 1)[:size]
    # The events at time 0 are one step, at which everyone is at risk.
    is_instant = widths == 0
    own[is_instant], widths[is_instant] = len(times), 1
    events = np.diff(group.sorted_events.searchsorted([_START, *edges], "right"))
    sums = guard.rounds.sum("events and time at risk", events=events, time_at_risk=own)
    deaths, exposure = sums["events"], sums["time_at_risk"]
    # In whole units of time, a patient is at risk for the unit in which it dies.
    survivors = np.maximum(exposure - deaths, 1e-9 * exposure)
    is_discrete = is_instant | is_whole
    logs = np.where(is_discrete, np.log(survivors / exposure), -deaths / exposure)
    variances = deaths / (exposure * np.where(is_discrete, survivors, exposure))
    return curve_of(np.array(edges), widths * logs, widths**2 * variances)
