"""Generalised linear models with canonical links."""

import abc
import math

import numpy as np
import pandas as pd
from scipy.special import expit, gammaln

from .._errors import InputError, SetupError
from ._arguments import is_one_and_two
from ._design import Model, Outcome
from ._errors import FitError
from ._fit import Fit
from ._guard import Guard
from ._newton import maximise, product, sum_symmetric
from ._types import Floats

COVARIANCES = ("nonrobust", "HC0", "HC1")


class Family(abc.ABC):
    title: str
    #: What the exponential of a coefficient is called.
    ratio: str | None = None

    def __init__(self, names: list[str], responses: list[Floats], offset: Floats) -> None:
        self.outcome, self.offset = responses[0], offset
        #: For a binary outcome, whether it is coded 1/2.
        self.codings: dict[str, bool] = {}

    @abc.abstractmethod
    def terms(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, and each row's residual and weight."""

    @abc.abstractmethod
    def totals(self) -> list[float]:
        """Sums from which `start` finds an intercept near the right one."""

    @abc.abstractmethod
    def start(self, totals: Floats, rows: int) -> float: ...

    def likelihood(self, design: Floats, predictor: Floats) -> tuple[float, Floats, Floats]:
        value, residuals, weights = self.terms(predictor + self.offset)
        return value, residuals @ design, design.T @ (design * weights[:, None])


class Gaussian(Family):
    title = "Linear regression"

    def terms(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        residuals = self.outcome - predictor
        return -float(residuals @ residuals) / 2, residuals, np.ones(len(residuals))

    def totals(self) -> list[float]:
        return [(self.outcome - self.offset).sum()]

    def start(self, totals: Floats, rows: int) -> float:
        return float(totals[0] / rows)


class Binomial(Family):
    title, ratio = "Logistic regression", "odds ratio"

    def __init__(self, names: list[str], responses: list[Floats], offset: Floats) -> None:
        super().__init__(names, responses, offset)
        self.failures = responses[1] if len(responses) > 1 else 1 - self.outcome
        if len(responses) == 1:
            self.codings = {names[0]: is_one_and_two(self.outcome)}
        is_negative = (self.outcome < 0).any() or (self.failures < 0).any()
        if is_negative and not any(self.codings.values()):
            raise InputError(
                f"the outcome {names[0]!r} must lie between 0 and 1. For counts, which cannot be "
                'negative, write "successes + failures ~ …"'
            )
        self._trials = self.outcome + self.failures
        orders = gammaln(self._trials + 1) - gammaln(self.outcome + 1) - gammaln(self.failures + 1)
        self._constant = orders.sum()

    def terms(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        chance, rest = expit(predictor), expit(-predictor)
        losses = self.outcome @ np.logaddexp(0, -predictor) + self.failures @ np.logaddexp(
            0, predictor
        )
        residuals = self.outcome * rest - self.failures * chance
        return float(self._constant - losses), residuals, self._trials * chance * rest

    def totals(self) -> list[float]:
        return [self.outcome.sum(), self.failures.sum(), self.offset.sum()]

    def start(self, totals: Floats, rows: int) -> float:
        return _log_ratio(totals[0], totals[1]) - float(totals[2]) / rows


class Poisson(Family):
    title, ratio = "Poisson regression", "rate ratio"

    def __init__(self, names: list[str], responses: list[Floats], offset: Floats) -> None:
        super().__init__(names, responses, offset)
        if (self.outcome < 0).any():
            raise InputError(f"the counts in {names[0]!r} cannot be negative; correct them")
        if (offset > 60).any():
            raise InputError("the offset is too large to be a logarithm; pass it as `exposure=`")
        self._constant = -gammaln(self.outcome + 1).sum()

    def terms(self, predictor: Floats) -> tuple[float, Floats, Floats]:
        means = np.exp(predictor)
        value = self.outcome @ predictor - means.sum() + self._constant
        return float(value), self.outcome - means, means

    def totals(self) -> list[float]:
        return [self.outcome.sum(), np.exp(self.offset).sum()]

    def start(self, totals: Floats, rows: int) -> float:
        return _log_ratio(totals[0], totals[1])


FAMILIES: dict[str, type[Family]] = {"gaussian": Gaussian, "binomial": Binomial, "poisson": Poisson}


def family_of(name: str, model: Model, offset: Floats) -> Family:
    names = model.formula.responses
    if len(names) != 1 and (name, len(names)) != ("binomial", 2):
        raise SetupError(
            'the formula takes one outcome, or "successes + failures" if it is binomial'
        )
    return FAMILIES[name](names, model.responses(), offset)


def fit(
    guard: Guard,
    model: Model,
    family: Family,
    offsets: dict[str, Floats],
    cov_type: str,
    use_t: bool,
) -> Fit:
    design, names = model.design(guard, Outcome(family.codings, offsets))
    has_intercept = model.formula.has_intercept
    sums = guard.rounds.sum(
        "counts and totals",
        count=model.size,
        design=design.sum(axis=0)[: len(names) * has_intercept],
        outcome=np.array(family.totals() * has_intercept, float),
    )
    rows, shift, start = int(sums["count"]), np.eye(len(names)), np.zeros(len(names))
    if rows <= len(names):
        raise FitError("the model has as many coefficients as patients; use fewer terms")
    if has_intercept:
        means = np.concatenate([[0], sums["design"][1:] / rows])
        design, shift[0], start[0] = (
            design - means,
            shift[0] - means,
            family.start(sums["outcome"], rows),
        )
        family.offset = family.offset + start[0]

    is_linear = isinstance(family, Gaussian)
    # Above this, every patient of a binary outcome is on the right side of one boundary.
    is_binary = isinstance(family, Binomial) and model.has_binary_response
    optimum = maximise(
        guard,
        family.likelihood,
        design,
        names,
        linear_rows=rows if is_linear else None,
        separated_above=-math.log(2) if is_binary else math.inf,
    )
    spare, llf, covariance = rows - len(names), optimum.value, optimum.covariance
    if is_linear:
        squares = max(-2 * optimum.value, 0.0)
        llf = -rows / 2 * (math.log(2 * math.pi * squares / rows) + 1) if squares else math.inf
        covariance = covariance * (squares / spare)
    if cov_type != "nonrobust":
        residuals = family.terms(optimum.design @ optimum.point + family.offset)[1]
        scores = optimum.design * residuals[:, None]
        meat = sum_symmetric(guard, "products of scores", scores.T @ scores)
        covariance = product(product(optimum.covariance, meat), optimum.covariance)
        covariance *= rows / spare if cov_type == "HC1" else 1
    basis = product(shift, optimum.basis)
    errors = "" if cov_type == "nonrobust" else f", {cov_type} errors"
    return Fit(
        pd.Series(start + product(basis, optimum.point), names),
        rows,
        llf,
        optimum.converged,
        product(product(basis, covariance), basis.T),
        f"{family.title} of {model.formula.text}{errors}",
        family.ratio,
        spare if use_t else None,
    )


def _log_ratio(above: float, below: float) -> float:
    if not (above > 0 and below > 0):
        raise FitError("there is complete separation: all patients have the same outcome")
    return math.log(above / below)
