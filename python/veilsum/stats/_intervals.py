"""Merging the steps of a grid into intervals that have enough patients at two sites.

Sites say only which of some blocks of steps they have `min_cell` in. Bits for being empty, or for
every pair of edges, would show where single patients lie.
"""

from collections.abc import Sequence

import numpy as np

from ._guard import Guard
from ._types import Ints, Mask


def round_step(size: float) -> float:
    """The smallest of 1, 2, 5, 10, 20 and so on, or of their fractions, that is at least `size`."""
    exponent = int(f"{size:e}".partition("e")[2])
    return next(s for digit in (1, 2, 5, 10) if (s := float(f"{digit}e{exponent}")) >= size)


def multiples(step: float, first: int, last: int) -> list[float]:
    """Rounded as a person would write them, since data often lie on such numbers."""
    return [float(f"{step * each:.15g}") for each in range(first, last + 1)]


def large_blocks(
    guard: Guard, counts: Sequence[Ints], may_end: Sequence[Mask] | None = None
) -> list[list[int]]:
    """For each grid, the last steps of blocks that are large at two sites and do not overlap.

    `counts` has this site's patients in each step. A block counts only if it `may_end` there.
    """
    grids, bits = [_blocks(len(each)) for each in counts], []
    for at, blocks in enumerate(grids):
        running = np.concatenate([[0], np.cumsum(counts[at])])
        for start, stop in blocks:
            is_large = running[stop] - running[start] >= guard.min_cell
            bits.append(is_large and (may_end is None or may_end[at][stop - 1]))
    sites = iter(
        guard.rounds.sum("gate of intervals", has_enough=np.array(bits, bool))["has_enough"]
    )
    found = []
    for blocks in grids:
        stops = [0]
        for start, stop in blocks:
            if next(sites) >= 2 and start >= stops[-1]:
                stops.append(stop)
        found.append([stop - 1 for stop in stops[1:]])
    return found


def _blocks(steps: int) -> list[tuple[int, int]]:
    """In the order of their ends. Long ones start at least a third of their length apart."""
    blocks = {
        (start, min(start + length * stride, steps))
        for stride in (2**power for power in range(steps.bit_length()))
        for length in (1, 2, 3)
        for start in range(0, steps, stride)
    }
    return sorted(blocks, key=lambda block: block[::-1])
