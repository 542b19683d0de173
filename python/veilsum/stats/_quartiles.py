"""Pooled quartiles: exact ones, and estimates from intervals that pass the gate."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._guard import Guard
from ._intervals import large_blocks, multiples, round_step
from ._moments import Moments
from ._types import Floats
from ._variables import Variable

SHARES = np.array([0.25, 0.5, 0.75])
#: How often an interval that holds a quartile is divided, and into how many steps at most.
_PASSES, _STEPS = 4, 12


def exact(guard: Guard, samples: Sequence[Floats], counts: Sequence[int]) -> Floats:
    """Finds the values beside each quartile, a byte at a time, by counting those below."""
    keys = [np.sort(_to_keys(sample)) for sample in samples]
    ranks = np.array([_ranks(count) for count in counts], np.int64).reshape(-1, 6)
    found = np.zeros(ranks.shape, np.uint64)
    for shift in range(56, -1, -8):
        cuts = found[..., None] + (np.arange(1, 256, dtype=np.uint64) << np.uint64(shift))
        below = np.array(
            [own.searchsorted(cut) for own, cut in zip(keys, cuts, strict=True)], np.int64
        )
        below = guard.rounds.sum("ranks", below=below.reshape(cuts.shape))["below"]
        found += (below <= ranks[..., None]).sum(axis=2).astype(np.uint64) << np.uint64(shift)
    values = np.where(found >> np.uint64(63), found ^ np.uint64(1 << 63), ~found).view(np.float64)
    return np.array(list(map(_between, values, counts))).reshape(-1, 3)


@dataclass(frozen=True)
class _Interval:
    """The values above `low`, up to and with `high`."""

    low: float
    high: float
    below: int
    count: int


class _Search:
    """One column's intervals. By Cantelli's inequality its quartiles lie near its mean."""

    def __init__(self, variable: Variable, moments: Moments) -> None:
        assert variable.numbers is not None
        self.variable, self.numbers, self.moments = variable, variable.numbers, moments
        self.ranks = _ranks(moments.count)
        self.intervals = [_Interval(-math.inf, math.inf, 0, moments.count)]
        #: The intervals that have been tried.
        self.tried: set[_Interval] = set()

    def holding(self, rank: int) -> _Interval:
        return next((i for i in self.intervals if rank < i.below + i.count), self.intervals[-1])

    def limits(self, rank: int) -> tuple[float, float]:
        """Between which the value of this rank lies."""
        count, interval, std = self.moments.count, self.holding(rank), self.moments.std(0)
        low = self.moments.mean - std * math.sqrt((count - rank - 1) / (rank + 1))
        high = self.moments.mean + std * math.sqrt(rank / (count - rank))
        if self.variable.is_whole:
            return max(interval.low + 1, math.floor(low)), min(interval.high, math.ceil(high))
        return max(interval.low, low), min(interval.high, high)

    def grid(self, interval: _Interval) -> list[float]:
        self.tried.add(interval)
        levels = self.variable.levels
        if levels is not None:
            edges = [float(level) for level in levels[:-1]]
        else:
            limits = [self.limits(r) for r in self.ranks if self.holding(r) == interval]
            low, high = limits[0][0] - self.variable.is_whole, limits[-1][1]
            if high - low <= 1e-9 * abs(high):
                return []
            step = max(round_step((high - low) / _STEPS), float(self.variable.is_whole))
            edges = multiples(step, math.floor(low / step), math.ceil(high / step))
            # People cut at "50 or more", and a cut beside this one would be refused later.
            edges = [edge - self.variable.is_whole for edge in edges]
        return [edge for edge in edges if interval.low < edge < interval.high]

    def estimates(self) -> Floats:
        """The quartiles, and the most that each can be from the exact one."""
        rows = []
        for rank in self.ranks:
            interval, (low, high) = self.holding(rank), self.limits(rank)
            inside = [
                v
                for v in map(float, self.variable.levels or ())
                if interval.low < v <= interval.high
            ]
            if inside:
                low, high = inside[0], inside[-1]
            share = (rank - interval.below + 0.5) / max(interval.count, 1)
            middle = low + share * (high - low)
            rows.append([low, round(middle) if self.variable.is_whole else middle, high])
        lows, middles, highs = (_between(each, self.moments.count) for each in np.array(rows).T)
        return np.concatenate([middles, np.maximum(middles - lows, highs - middles)])


def estimated(guard: Guard, variables: Sequence[Variable], moments: Sequence[Moments]) -> Floats:
    searches = list(map(_Search, variables, moments))
    for _ in range(_PASSES):
        tasks = []
        for search in searches:
            for interval in dict.fromkeys(map(search.holding, search.ranks)):
                is_open = interval not in search.tried and interval.count >= 4 * guard.min_cell
                if is_open and (grid := search.grid(interval)):
                    tasks.append((search, interval, [interval.low, *grid, interval.high]))
        if tasks:
            _divide(guard, tasks)
    return np.array([search.estimates() for search in searches]).reshape(-1, 6)


def _divide(guard: Guard, tasks: Sequence[tuple[_Search, _Interval, list[float]]]) -> None:
    counts = []
    for search, interval, grid in tasks:
        inside = search.numbers[(search.numbers > interval.low) & (search.numbers <= interval.high)]
        counts.append(np.bincount(np.searchsorted(grid, inside) - 1, minlength=len(grid) - 1))
    divisions = []
    for (search, interval, grid), ends in zip(tasks, large_blocks(guard, counts), strict=True):
        edges = [interval.low, *(grid[end + 1] for end in ends[:-1]), interval.high]
        if len(edges) > 2:
            what, numbers = f"an interval of {search.variable.name!r}", search.numbers
            pairs = list(itertools.pairwise(edges))
            cells = [guard.cell(what, (numbers > low) & (numbers <= high)) for low, high in pairs]
            divisions.append((search, interval, pairs, cells))
    review = guard.review([cell for *_, cells in divisions for cell in cells])
    divisions = [division for division in divisions if review.admit(division[-1]) is None]
    guard.release(review)
    sizes = np.array([cell.size for *_, cells in divisions for cell in cells], np.int64)
    pooled = iter(guard.rounds.sum("counts", patients=sizes)["patients"].tolist())
    for search, interval, pairs, _ in divisions:
        below, parts = interval.below, []
        for low, high in pairs:
            parts.append(_Interval(low, high, below, next(pooled)))
            below += parts[-1].count
        at = search.intervals.index(interval)
        search.intervals[at : at + 1] = parts


def _ranks(count: int) -> list[int]:
    """Those of the values on both sides of each quartile, from 0."""
    return [side(share * (count - 1)) for share in SHARES for side in (math.floor, math.ceil)]


def _between(values: Floats, count: int) -> Floats:
    """Interpolates between the values of `_ranks`, as pandas does."""
    lower, upper = values[0::2], values[1::2]
    return np.asarray(lower + (SHARES * (count - 1)) % 1 * (upper - lower))


def _to_keys(values: Floats) -> NDArray[np.uint64]:
    """Integers in the order of the floats."""
    bits = np.ascontiguousarray(values).view(np.uint64)
    return np.where(values < 0, ~bits, bits | np.uint64(1 << 63))
