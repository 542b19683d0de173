"""Cox regression with a baseline hazard for each site, and Efron's method for ties.

Each site's risk sets hold only its own patients, so no sum is for one time.
"""

import numpy as np
import pandas as pd

from ._design import Model, Outcome
from ._fit import Fit
from ._guard import Guard
from ._newton import maximise, product
from ._types import Floats, Mask


class _PartialLikelihood:
    """For rows in descending order of time, so that a risk set is the rows up to some point."""

    def __init__(self, times: Floats, events: Mask) -> None:
        self._events = np.flatnonzero(events)
        is_first = np.diff(times[self._events], prepend=np.inf) != 0
        #: Where each time's events begin among the events, and each event's time by its number.
        self._firsts, self._ties = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        sizes = np.diff(self._firsts, append=len(self._events))
        #: The share of its tied events that Efron's method takes out of each event's risk set.
        self._shares = (np.arange(len(self._events)) - self._firsts[self._ties]) / sizes[self._ties]
        #: The last row of each event's risk set.
        self._ends = np.searchsorted(-times, -times[self._events], side="right") - 1

    def __call__(self, design: Floats, predictor: Floats) -> tuple[float, Floats, Floats]:
        size = design.shape[1]
        if not len(self._events):
            return 0.0, np.zeros(size), np.zeros((size, size))
        predictor = predictor - predictor.max()
        risks = np.exp(predictor)
        totals = self._over_risk_sets(risks)
        means = np.array([self._over_risk_sets(risks * column) / totals for column in design.T])
        # A row's expected number of events weights it in the gradient and in the information.
        hazards = np.cumsum(np.bincount(self._ends, 1 / totals, len(risks))[::-1])[::-1]
        hazards[self._events] -= np.add.reduceat(self._shares / totals, self._firsts)[self._ties]
        expected = risks * hazards
        residuals = -expected
        residuals[self._events] += 1
        information = design.T @ (design * expected[:, None]) - means @ means.T
        return (
            float((predictor[self._events] - np.log(totals)).sum()),
            residuals @ design,
            information,
        )

    def _over_risk_sets(self, values: Floats) -> Floats:
        tied = np.add.reduceat(values[self._events], self._firsts)[self._ties]
        return np.asarray(np.cumsum(values)[self._ends] - self._shares * tied)


def fit(guard: Guard, model: Model, times: Floats, events: Mask, codings: dict[str, bool]) -> Fit:
    design, names = model.design(guard, Outcome(codings, events=events))
    order = np.argsort(-times)
    design, names = design[order, 1:], names[1:]
    # A site's own centre changes nothing in its stratum, and makes a constant exactly zero.
    design -= design[:1].copy()
    design -= design.sum(axis=0) / max(len(design), 1)
    counts = {"patients": model.size, "events": int(events.sum())}
    likelihood = _PartialLikelihood(times[order], events[order])
    optimum = maximise(
        guard, likelihood, design, names, counts=counts, note=" within any site that has events"
    )
    patients, count = optimum.counts["patients"], optimum.counts["events"]
    title = f"Cox regression on {model.formula.text}, stratified by site"
    if not any(0 < each < guard.min_cell for each in (count, patients - count)):
        title += f", with {count} events"
    return Fit(
        pd.Series(product(optimum.basis, optimum.point), names),
        patients,
        optimum.value,
        optimum.converged,
        product(product(optimum.basis, optimum.covariance), optimum.basis.T),
        title,
        "hazard ratio",
        None,
    )
