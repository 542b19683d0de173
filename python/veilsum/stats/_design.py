"""Taking a model through the gate, to a design matrix whose cross-products may be summed.

An entry of X'X is a sum over the patients whom two terms share. With the other entries it gives
the same sum for every combination of those terms' levels, so each combination is a cell.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SetupError
from ._columns import Column, has_numbers, read, to_numbers
from ._errors import FitError, GuardError
from ._expressions import Pooler, as_series
from ._formula import Evaluated, Formula
from ._guard import Cell, Guard, Obstacle, Review
from ._moments import Moments, moments
from ._types import Floats, Label, Mask
from ._variables import Variable, nonzero, share, varying

_MAX_CELLS = 50_000
_RARE_REMEDY = (
    "Merge its rare levels, leave it out of the formula, or begin a study with "
    'guard="results" if the members may see small cells'
)


@dataclass(frozen=True, eq=False)
class _Split:
    """The sets of patients that a variable's part in a product picks out."""

    name: str
    rows: list[Mask]
    #: Whether X'X gives the number of patients in each.
    is_counted: bool


@dataclass(frozen=True)
class Outcome:
    """What the gate must know of a model beside its formula."""

    #: For each event's column, whether this site has coded it 1/2.
    codings: dict[str, bool]
    #: The columns of the offset and the exposure.
    offsets: dict[str, Floats] = dataclasses.field(default_factory=dict)
    #: Those of a Cox model.
    events: Mask | None = None


class Model:
    """A formula on this site's complete rows. Making one sends nothing."""

    def __init__(
        self, formula: Formula, frame: pd.DataFrame, levels: dict[str, list[Label]]
    ) -> None:
        self.formula, self._frame, self._levels = formula, frame, levels
        self.size = len(frame)
        #: The arguments of the transforms that need pooled figures, in the order of evaluation.
        self._arguments: list[Column] = []
        for text, expression in formula.factors.items():
            if expression.pooled and text in formula.responses:
                raise SetupError(
                    f"the outcome {text!r} cannot be centred or scaled; pass it as it is"
                )
            if expression.pooled:
                expression.evaluate(frame, functools.partial(self._note, text))
        self._factors = self._evaluate(None)
        #: Known once the design is.
        self.has_binary_response = False

    def responses(self) -> list[Floats]:
        columns = [self._factors[text].columns[0] for text in self.formula.responses]
        return [column.numbers for column in columns if column.numbers is not None]

    def design(self, guard: Guard, outcome: Outcome) -> tuple[Floats, list[str]]:
        sources = self._sources() if guard.hides_sums else {}
        if self._arguments:
            arguments = share(guard, self._arguments, outcome.codings)
            _pass_gate(guard, self.size, arguments, [], outcome, sources)
            pooled = iter(moments(guard, [v.numbers for v in arguments if v.numbers is not None]))
            self._factors |= self._evaluate(lambda name, x: _transform(name, x, next(pooled)))
        factors = {text: self._factors[text] for text in self.formula.factors}
        shared = iter(
            share(guard, [c for each in factors.values() for c in each.columns], outcome.codings)
        )
        variables = {text: [next(shared) for _ in f.columns] for text, f in factors.items()}
        terms = [*self.formula.terms, *([response] for response in self.formula.responses)]
        products = [
            each for term in terms for each in itertools.product(*map(variables.__getitem__, term))
        ]
        flat = [variable for each in variables.values() for variable in each]
        used = iter(_pass_gate(guard, self.size, flat, products, outcome, sources))
        variables = {text: [next(used) for _ in each] for text, each in variables.items()}
        outcomes = [variables[text][0].levels for text in self.formula.responses]
        self.has_binary_response = outcomes == [[0, 1]]
        return self.formula.matrix(factors, variables, self.size)

    def _sources(self) -> dict[str, Floats]:
        """The columns behind transforms. A sum of `scale(dose)` gives the sum of the doses."""
        names = [
            n for each in self.formula.factors.values() if not each.column for n in each.columns
        ]
        return {
            name: to_numbers(name, series) if has_numbers(series) else np.zeros(self.size)
            for name, series in self._frame[list(dict.fromkeys(names))].items()
        }

    def _evaluate(self, pool: Pooler | None) -> dict[str, Evaluated]:
        """The factors that need pooled figures, or with None the others."""
        return {
            text: self.formula.evaluate(text, self._frame, self._levels, pool)
            for text, expression in self.formula.factors.items()
            if bool(expression.pooled) == (pool is not None)
        }

    def _note(self, text: str, _: str, value: Any) -> pd.Series:
        series = as_series(text, value, self.size)
        self._arguments.append(read(text, pd.Series(series, dtype=float)))
        return series


def _transform(name: str, value: Any, pooled: Moments) -> Any:
    if name != "center" and not pooled.squares > 0:
        raise FitError(f"{name}(…) is given a constant; leave that term out")
    return (value - pooled.mean) / {
        "center": 1,
        "scale": pooled.std(),
        "standardize": pooled.std(0),
    }[name]


def _pass_gate(
    guard: Guard,
    size: int,
    variables: Sequence[Variable],
    terms: Sequence[Sequence[Variable]],
    outcome: Outcome,
    sources: dict[str, Floats],
) -> list[Variable]:
    """Returns `variables` without the levels that no site has."""
    everyone, events = np.ones(size, bool), outcome.events
    cells = [rows := guard.cell("the model's complete rows", everyone)]
    level_rows = [variable.level_rows() for variable in variables]
    levels = [
        [guard.cell(f"a level of {variable.name!r}", each) for each in own]
        for variable, own in zip(variables, level_rows, strict=True)
    ]
    within = [rows, *itertools.chain(*levels)]
    cells += itertools.chain(*levels)
    numeric = [(v.name, v.numbers) for v in variables if v.numbers is not None and v.levels is None]
    for name, values in [*numeric, *outcome.offsets.items()]:
        cells += [guard.column(name, values, within), varying(guard, name, values, everyone)]
        if guard.hides_sums:
            cells += [varying(guard, name, values, each) for each in itertools.chain(*level_rows)]
    for name, values in sources.items():
        what = f"the nonzero values of {name!r}"
        cells.append(guard.cell(what, nonzero(guard, values, everyone), f"nonzero {name!r}"))
    if events is not None:
        outcomes = [guard.cell("the events", events), guard.cell("the censored rows", ~events)]
        cells += outcomes
        # A stratum's sums rest on the patients who differ within it, if it has events.
        for variable in variables if guard.hides_sums else ():
            values = variable.codes.astype(float) if variable.numbers is None else variable.numbers
            cells.append(varying(guard, variable.name, values, everyone & events.any()))
    cells += _products(guard, terms, events) if guard.hides_sums else []

    review = guard.review(cells)
    if review.is_empty(rows):
        raise FitError("no site has a row with all of the model's columns; leave out the empty one")
    if events is not None and review.is_empty(outcomes[0]):
        raise FitError("there are no events at any site; check how the event is coded")
    unnamed = [Obstacle(own[-1]) for own in levels if own and not review.is_empty(own[-1])]
    if obstacle := next(iter(unnamed), None) or review.obstacle(cells):
        if guard.hides_sums or unnamed:
            raise guard.refusal(obstacle, _RARE_REMEDY)
        guard.warnings.append(
            f"{guard.reason(obstacle)}, so the fit may show their values. Merge rare levels before "
            "you publish it"
        )
    used = [_without_empty_levels(v, own, review) for v, own in zip(variables, levels, strict=True)]
    review.admit(cells)
    guard.release(review)
    return used


def _products(guard: Guard, terms: Sequence[Sequence[Variable]], events: Mask | None) -> list[Cell]:
    splits = {id(v): _split(guard, v) for term in terms for v in term}
    sides = [[splits[id(variable)] for variable in term] for term in terms]
    sides += [] if events is None else [[_Split("the events", [events], False)]]
    combinations: dict[frozenset[_Split], list[_Split]] = {}
    for one, other in itertools.combinations_with_replacement(sides, 2):
        combinations.setdefault(frozenset([*one, *other]), list(dict.fromkeys([*one, *other])))
    if sum(math.prod(len(s.rows) for s in each) for each in combinations.values()) > _MAX_CELLS:
        raise GuardError(
            f"the model has over {_MAX_CELLS} cells to check; use fewer terms or levels"
        )
    cells = []
    for combination in combinations.values():
        numeric = [split.name for split in combination if not split.is_counted]
        what = " and ".join(split.name for split in combination)
        what = f"{'a combination' if len(combination) > 1 else 'the nonzero values'} of {what}"
        if len(combination) == 1 and (not numeric or numeric == ["the events"]):
            continue
        for each in itertools.product(*(split.rows for split in combination)):
            rows, kind = np.all(each, axis=0), f"nonzero {numeric[0]}" if numeric else ""
            cells.append(
                guard.part(what, rows) if len(numeric) > 1 else guard.cell(what, rows, kind)
            )
    return cells


def _split(guard: Guard, variable: Variable) -> _Split:
    if variable.numbers is None or variable.is_binary():
        return _Split(repr(variable.name), variable.level_rows()[:-1], True)
    return _Split(repr(variable.name), [nonzero(guard, variable.numbers, variable.present)], False)


def _without_empty_levels(variable: Variable, cells: Sequence[Cell], review: Review) -> Variable:
    if variable.numbers is not None or variable.levels is None:
        return variable
    is_used = np.array([not review.is_empty(cell) for cell in cells[:-1]], bool)
    if is_used.sum() < 2:
        raise FitError(f"all patients have one level of {variable.name!r}; leave it out")
    levels = list(itertools.compress(variable.levels, is_used))
    return dataclasses.replace(
        variable, levels=levels, codes=(np.cumsum(is_used) - 1)[variable.codes]
    )
