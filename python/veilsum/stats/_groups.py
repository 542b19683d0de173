"""The groups of `by=`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._guard import Guard, Obstacle
from ._types import Label
from ._variables import Variable


class Groups:
    """Those that have patients. None may be small, since every figure is given for each."""

    def __init__(self, guard: Guard, by: Variable | None, size: int) -> None:
        self.name = by.name if by else None
        everyone = np.ones(size, bool)
        rows = by.level_rows() if by else []
        whole = guard.cell("these rows", everyone)
        cells = [guard.cell(f"a group of {self.name!r}", each) for each in rows]
        review = guard.review([whole, *cells])
        if not review.is_large(whole):
            raise guard.refusal(Obstacle(whole), "Use more patients")
        obstacle = review.admit([whole, *cells])
        if cells and not review.is_empty(cells[-1]):
            obstacle = Obstacle(cells[-1])
        if obstacle:
            raise guard.refusal(obstacle, "Merge rare groups, or leave out `by`")
        guard.release(review)
        kept = [at for at, cell in enumerate(cells) if not review.is_empty(cell)]
        #: Without `by`, there is one group.
        self.labels: list[Label] = [by.labels()[at] for at in kept] if by else ["all"]
        self.rows = [rows[at] for at in kept] if by else [everyone]

    def table(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(parts, keys=self.labels, names=[self.name]) if self.name else parts[0]

    def series(self, values: Sequence[float]) -> pd.Series:
        return pd.Series(values, pd.Index(self.labels, name=self.name), float)
