"""Newton's method on sums of the sites' log-likelihoods, gradients and information matrices.

Every site must take the same steps and stop at the same one. So the small matrices here get only
elementwise arithmetic, which rounds alike on every machine, where LAPACK and BLAS do not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ._errors import FitError
from ._guard import Guard
from ._types import Floats

#: From a design matrix and its linear predictor: log-likelihood, gradient and information.
Likelihood = Callable[[Floats, Floats], tuple[float, Floats, Floats]]

_MAX_ROUNDS = 60
#: A column is collinear if those before it leave less than this share of its variance.
_COLLINEAR = 1e-11
#: The estimates run off to infinity if the information along a step falls to this share.
_SEPARATED = 1e-8
#: The square of a step, in standard errors, at which a fit has converged.
_CONVERGED = 1e-18


@dataclass(frozen=True)
class Optimum:
    #: Has orthonormal columns at the start. It is the design matrix times `basis`.
    design: Floats
    basis: Floats
    #: The estimates and their inverse information, for `design`.
    point: Floats
    covariance: Floats
    value: float
    converged: bool
    counts: dict[str, int]


@dataclass(frozen=True)
class _Sums:
    value: float
    gradient: Floats
    information: Floats
    counts: dict[str, int]


def maximise(
    guard: Guard,
    likelihood: Likelihood,
    design: Floats,
    names: list[str],
    *,
    linear_rows: int | None = None,
    separated_above: float = math.inf,
    counts: dict[str, int] | None = None,
    note: str = "",
) -> Optimum:
    """Starts from zero, and sums `counts` with the first step.

    Least squares passes its number of `linear_rows`, and its value is minus half the residual sum
    of squares.
    """
    point = np.zeros(len(names))
    if (first := _evaluate(guard, likelihood, design, point, **counts or {})) is None:
        raise FitError("the model's terms or its offset are too large to sum; use larger units")
    basis, rank = _orthonormal(first.information)
    spreads = np.sqrt(np.abs(first.information.diagonal()))
    if rank < len(names):
        raise _collinear(names, np.abs(basis[:, rank]) * spreads, rank, note)
    # Sums of raw cross-products would lose twice as many digits as the data's condition costs.
    design, value, step = design @ basis, first.value, product(basis.T, first.gradient)
    gain, covariance, length = _squared(step), np.eye(len(names)), math.inf
    for count in range(_MAX_ROUNDS):
        sums = _evaluate(guard, likelihood, design, point + step)
        if sums is None or (linear_rows is None and gain > 1e-4 and sums.value < value):
            step = step / 2
            continue
        point, value, (root, rank) = point + step, sums.value, _orthonormal(sums.information)
        if rank < len(names) or value > separated_above:
            raise _separated(names, np.abs(product(basis, point)) * spreads)
        covariance = product(root, root.T)
        step, last_gain, last_length = product(covariance, sums.gradient), gain, length
        gain, length = _squared(product(root.T, sums.gradient)), _squared(step)
        if linear_rows is not None:
            is_done = count > 0 or gain <= _CONVERGED * -2 * value / linear_rows
        elif gain < min(_SEPARATED * length, 1e-4) and length > last_length / 4:
            raise _separated(names, np.abs(product(basis, step)) * spreads)
        else:
            # Rounding can keep the steps from getting any smaller.
            is_done = gain <= _CONVERGED or 0.9 * last_gain <= gain < 1e-12
        if is_done:
            return Optimum(
                design, basis, point + step, covariance, value + gain / 2, True, first.counts
            )
    guard.warnings.append(f"the fit has not converged in {_MAX_ROUNDS} steps; use fewer terms")
    return Optimum(design, basis, point, covariance, value, False, first.counts)


def product(left: Floats, right: Floats) -> Floats:
    """A matrix times a matrix or a vector."""
    total = np.zeros(left.shape[:1] + right.shape[1:])
    for column, row in zip(left.T, right, strict=True):
        total += np.multiply.outer(column, row)
    return total


def sum_symmetric(guard: Guard, step: str, matrix: Floats) -> Floats:
    upper = matrix[np.triu_indices(len(matrix))]
    return _symmetric(guard.rounds.sum(step, upper=upper)["upper"], len(matrix))


def _evaluate(
    guard: Guard, likelihood: Likelihood, design: Floats, point: Floats, **counts: int
) -> _Sums | None:
    """None if the step has gone so far that some site's sums overflow."""
    with np.errstate(all="ignore"):
        value, gradient, information = likelihood(design, design @ point)
    upper = information[np.triu_indices(len(point))]
    fits = bool((np.abs(np.concatenate([[value], gradient, upper])) < 1e37).all())
    own = {"likelihood": np.float64(value), "gradient": gradient, "information": upper}
    own = own if fits else {name: np.zeros_like(part) for name, part in own.items()}
    sums = guard.rounds.sum("likelihood", overflows=not fits, **own, **counts)
    if sums["overflows"]:
        return None
    information = _symmetric(sums["information"], len(point))
    pooled = {name: int(sums[name]) for name in counts}
    return _Sums(float(sums["likelihood"]), sums["gradient"], information, pooled)


def _symmetric(upper: Floats, size: int) -> Floats:
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = upper
    return matrix + np.triu(matrix, 1).T


def _orthonormal(gram: Floats) -> tuple[Floats, int]:
    """Gram-Schmidt: a triangular B with B.T @ gram @ B = I, up to a column that adds nothing."""
    rest, basis = gram.copy(), np.eye(len(gram))
    for at in range(len(gram)):
        pivot = rest[at, at]
        if not pivot > _COLLINEAR * abs(gram[at, at]):
            return basis, at
        shares = rest[at, at + 1 :] / pivot
        rest[at + 1 :, at + 1 :] -= np.multiply.outer(rest[at, at + 1 :], shares)
        basis[:, at + 1 :] -= np.multiply.outer(basis[:, at], shares)
        basis[:, at] /= math.sqrt(pivot)
    return basis, len(gram)


def _squared(vector: Floats) -> float:
    return math.fsum(vector * vector)


def _collinear(names: list[str], weights: Floats, at: int, note: str) -> FitError:
    others = [names[n] for n in range(at) if weights[n] > 1e-5 * weights[at]]
    cause = f"is a combination of {others}" if others else f"does not vary{note}"
    return FitError(
        f"the terms are collinear: {names[at]!r} {cause}. Leave it out of the formula, or if it "
        "is a power or a product of large numbers, put those in center(…)"
    )


def _separated(names: list[str], weights: Floats) -> FitError:
    sizes = {name: size for name, size in zip(names, weights, strict=True) if name != "Intercept"}
    most = max(sizes.values(), default=0.0)
    found = [name for name, size in sizes.items() if size > max(most / 5, 1e-4 * weights.max())]
    if not found:
        return FitError("there is complete separation: all patients have the same outcome")
    return FitError(
        f"there is separation: {found} predict the outcome perfectly for some patients, as in a "
        "level with no events, so the estimates are infinite. Merge levels, or leave that term out"
    )
