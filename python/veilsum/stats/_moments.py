"""Pooled means and standard deviations, and the cells on which they rest."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._guard import Cell, Guard, Obstacle, Review
from ._types import Floats, Mask
from ._variables import Variable, nonzero, varying


@dataclass(frozen=True)
class Moments:
    count: int
    mean: float
    #: The sum of squares about the mean.
    squares: float

    def std(self, ddof: int = 1) -> float:
        return float(np.sqrt(self.squares / (self.count - ddof))) if self.count > ddof else np.nan


def moments(guard: Guard, samples: Sequence[Floats]) -> list[Moments]:
    """The second sum is about the first one's mean, so a large mean costs no digits."""
    first = guard.rounds.sum(
        "counts and totals",
        count=np.array([len(sample) for sample in samples], np.int64),
        total=np.array([sample.sum() for sample in samples], float),
    )
    counts = np.maximum(first["count"], 1)
    means = first["total"] / counts
    rests = [sample - mean for sample, mean in zip(samples, means, strict=True)]
    second = guard.rounds.sum(
        "deviations",
        total=np.array([rest.sum() for rest in rests], float),
        squares=np.array([(rest * rest).sum() for rest in rests], float),
    )
    means = np.where(first["count"] > 0, means + second["total"] / counts, np.nan)
    squares = np.maximum(second["squares"] - second["total"] ** 2 / counts, 0)
    return list(map(Moments, first["count"].tolist(), means.tolist(), squares.tolist()))


class Sample:
    """A numeric variable in some groups of patients, with the cells that its moments would show."""

    def __init__(self, guard: Guard, variable: Variable, groups: Sequence[Mask]) -> None:
        assert variable.numbers is not None
        name, present = variable.name, variable.present
        self.variable, self._guard = variable, guard
        self.values = [variable.numbers[group & present] for group in groups]
        self._missing = [
            guard.cell(f"the missing values of {name!r}", g & ~present) for g in groups
        ]
        self._summed = [guard.cell(f"the rows that have {name!r}", g & present) for g in groups]
        self._summed.append(guard.column(name, variable.numbers, self._summed.copy()))
        self._spread = [
            guard.cell(f"one value of {name!r}", group & level)
            for group in groups
            for level in variable.level_rows()
        ]
        if variable.levels is None:
            self._spread = [varying(guard, name, variable.numbers, g & present) for g in groups]
            rows, what = (
                nonzero(guard, variable.numbers, present),
                f"the nonzero values of {name!r}",
            )
            self._spread += [guard.cell(what, g & rows, f"nonzero {name!r}") for g in groups]
        self.cells: list[Cell] = [*self._missing, *self._summed, *self._spread]
        #: What keeps its moments from being returned, and what keeps its counts.
        self.obstacle: Obstacle | None = None
        self.count_obstacle: Obstacle | None = None

    def admit(self, review: Review) -> None:
        self.count_obstacle = review.obstacle([*self._missing, *self._summed])
        # A mean takes a count, which shows the missing values to whoever decodes it.
        shown = self.cells if self._guard.hides_sums else [*self._summed, *self._spread]
        self.obstacle = review.admit(shown)
        # The sites' few values may be many together, and then not all have been found.
        if (levels := self.variable.levels) and not review.is_empty(self._spread[len(levels)]):
            self.variable = dataclasses.replace(self.variable, levels=None)

    def warning(self) -> str | None:
        if (obstacle := self.obstacle or self.count_obstacle) is None:
            return None
        what = "figures" if self.obstacle else "counts"
        reason, remedy = self._guard.reason(obstacle), "Merge its rare values, or leave it out"
        if obstacle.cell in self._missing:
            remedy = "`Study(columns=…)` drops incomplete rows, if given from a study's first call"
        remedy = obstacle.remedy(remedy)
        return f"{what} of {self.variable.name!r} are withheld, because {reason}. {remedy}"
