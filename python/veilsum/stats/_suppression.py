"""Choosing which counts of a table to release, so that its margins restore no withheld cell.

A row with a small cell is withheld whole. So is one more row if need be, until the withheld rows
together pass the guard in every column. What is released is then a coarser table that passes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ._guard import Cell, Guard, Obstacle, Review
from ._types import Floats, Mask

#: How many rows are tried as the one that is withheld beside the small ones.
_CANDIDATES = 4


@dataclass
class Selection:
    #: For each row, whether its counts may be summed. An empty row's may.
    is_released: Mask
    is_empty: Mask
    #: Why some row is withheld.
    obstacle: Obstacle | None
    #: This site's counts, with zeros for the withheld rows.
    counts: Floats


def select(
    guard: Guard,
    what: str,
    rows: Sequence[Mask],
    columns: Sequence[Mask],
    withheld: Mask | None = None,
) -> Selection:
    """`rows` and `columns` each divide the patients. Rows that are `withheld` stay so."""

    def line(patients: Mask) -> list[Cell]:
        """The cells of one row, and its total."""
        cells = [guard.cell(what, patients & column) for column in columns]
        return cells if len(columns) == 1 else [*cells, guard.cell(what, patients & everyone)]

    everyone = np.any(columns, axis=0)
    lines, totals = [line(row) for row in rows], line(np.any(rows, axis=0))
    cells = [cell for each in [*lines, totals] for cell in each]
    review = guard.review(cells)
    is_empty = np.array([review.is_empty(each[-1]) for each in lines])
    obstacles = [review.obstacle(each) for each in lines]
    is_bad = np.array([obstacle is not None for obstacle in obstacles])
    is_bad |= False if withheld is None else withheld & ~is_empty
    obstacle = review.obstacle(cells)

    is_released = is_empty
    if not is_bad.any():
        is_released = is_empty if review.admit(cells) else ~is_bad
    elif review.obstacle(totals) is None:
        options = _options(review, lines, is_bad, is_empty)
        rests = [line(np.any(list(compress(rows, o)), axis=0)) for o in options]
        review = (
            guard.review([*cells, *(cell for rest in rests for cell in rest)]) if rests else review
        )
        for option, rest in zip(options, rests, strict=True):
            kept = [cell for at in np.flatnonzero(~option) for cell in lines[at]]
            if review.admit([*kept, *rest, *totals]) is None:
                is_released = ~option
                break
    guard.release(review)
    counts = np.array([[cell.size for cell in each[: len(columns)]] for each in lines], float)
    return Selection(is_released, is_empty, obstacle, counts * is_released[:, None])


def pooled_counts(guard: Guard, selections: Sequence[Selection]) -> list[Floats]:
    """Each table's counts, with NaN for those that are withheld."""
    own = [each.counts[each.is_released].astype(np.int64).ravel() for each in selections]
    counts = guard.rounds.sum("counts", patients=np.concatenate([np.zeros(0, np.int64), *own]))
    tables, rest = [], counts["patients"]
    for selection, sent in zip(selections, own, strict=True):
        table = np.full(selection.counts.shape, np.nan)
        table[selection.is_released] = rest[: len(sent)].reshape(-1, len(table.T))
        tables.append(table)
        rest = rest[len(sent) :]
    return tables


def _options(
    review: Review, lines: Sequence[Sequence[Cell]], is_bad: Mask, is_empty: Mask
) -> list[Mask]:
    """Sets of rows to withhold, the smallest first. Each leaves some row to release."""
    is_large = np.array([[review.is_large(cell) for cell in line] for line in lines])
    is_used = np.array([[not review.is_empty(cell) for cell in line] for line in lines])
    # Members know which cells are empty. A row hides the others only where it has patients itself.
    hides = (is_large | ~is_used[is_bad].any(axis=0)).all(axis=1)
    options = [is_bad] if len(lines[0]) == 1 or hides[is_bad].any() else []
    candidates = np.flatnonzero(hides & ~is_bad & ~is_empty).tolist()
    # Among rows of one size, a neighbour is the least loss to a histogram.
    candidates.sort(
        key=lambda at: (review.support(lines[at][-1]), np.abs(np.flatnonzero(is_bad) - at).min())
    )
    options += [is_bad | (np.arange(len(lines)) == at) for at in candidates[:_CANDIDATES]]
    return [option for option in options if not (option | is_empty).all()]
