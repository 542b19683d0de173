"""The optimiser steps after which a run averages."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """It counts from the latest average, since a resumed run may have another length or `every`."""

    every: int
    max_steps: int
    #: The number of averages so far, and the optimiser step of the latest.
    averages: int = 0
    at: int = 0

    def step_of(self, averages: int) -> int:
        """The optimiser step at which the run has had this many averages."""
        if averages == self.averages:
            return self.at
        return min((self.at // self.every + averages - self.averages) * self.every, self.max_steps)

    def total(self) -> int:
        """The number of averages at the run's end."""
        if self.at >= self.max_steps:
            return self.averages
        return self.averages + (self.max_steps - 1) // self.every + 1 - self.at // self.every
