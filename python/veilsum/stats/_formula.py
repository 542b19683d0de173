"""A model's formula: its terms, their values at this site, and the design matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from .._errors import InputError, SetupError
from ._columns import Column, read, to_numbers
from ._errors import FitError
from ._expressions import Categorical, Expression, Pooler, as_series
from ._settings import checked_levels
from ._types import Floats, Label
from ._variables import Variable

_MAX_COEFFICIENTS = 300


@dataclass
class Evaluated:
    """One factor at this site. A spline has several columns."""

    value: Any
    columns: list[Column]


class Formula:
    def __init__(self, text: Any, has_response: bool) -> None:
        example = '"y ~ age + sex"' if has_response else '"age + sex"'
        try:
            parsed: Any = formulaic.Formula(text) if isinstance(text, str) else None
        except Exception as error:  # The parser also passes on Python's own errors.
            cause = str(error).partition("\n")[0]
            raise SetupError(
                f"the formula cannot be read ({cause}); write it as {example}"
            ) from None
        left: Any = getattr(parsed, "lhs", None)
        right: Any = getattr(parsed, "rhs", parsed)
        sides = [left, right] if has_response else [right]
        is_simple = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not is_simple or has_response != (left is not None):
            raise SetupError(f"the formula must be text of the form {example}")
        # A Cox model has no intercept, but its levels are coded as if it had one.
        self.has_intercept = not has_response or any(term.degree == 0 for term in right)
        #: Each term's factors, by their text.
        self.terms = [[f.expr for f in term.factors] for term in right if term.degree > 0]
        self.responses = [factor.expr for term in left or () for factor in term.factors]
        factors = [f for side in sides for term in side if term.degree > 0 for f in term.factors]
        if len(self.responses) != len(left or ()) or any(
            f.eval_method.value == "literal" for f in factors
        ):
            raise SetupError("write a product or a number in the formula inside I(…)")
        self.factors = {
            f.expr: Expression(f.expr, f.eval_method.value == "lookup") for f in factors
        }
        if not self.factors.keys() >= set(self.responses) or not (
            self.terms or (has_response and self.has_intercept)
        ):
            raise SetupError(f"the formula needs a term, as in {example}")
        #: The same for formulas that differ only in their spaces.
        terms = [":".join(term) for term in self.terms] or ["1"]
        self.text = " + ".join(terms if self.has_intercept else ["0", *terms])
        self.text = f"{' + '.join(self.responses)} ~ {self.text}" if has_response else self.text

    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.factors.values() for name in each.columns))

    def evaluate(
        self, text: str, frame: pd.DataFrame, levels: dict[str, list[Label]], pool: Pooler | None
    ) -> Evaluated:
        expression = self.factors[text]
        value = expression.evaluate(frame, pool)
        codebook = levels.get(expression.column) if expression.column else None
        if text in self.responses:
            columns = [read(text, pd.Series(to_numbers(text, as_series(text, value, len(frame)))))]
        elif isinstance(value, Categorical):
            codebook = checked_levels({text: value.levels})[text] if value.levels else codebook
            columns = [read(text, as_series(text, value.data, len(frame)), codebook, True)]
        elif isinstance(value, dict):
            columns = [read(text, pd.Series(np.asarray(each))) for each in value.values()]
        else:
            columns = [read(text, as_series(text, value, len(frame)), codebook)]
        if not all(column.present.all() for column in columns):
            raise InputError(
                f"{text!r} is undefined for some rows, as the log of a negative number is; "
                "correct or drop those rows"
            )
        return Evaluated(value, columns)

    def matrix(
        self, factors: dict[str, Evaluated], variables: dict[str, list[Variable]], size: int
    ) -> tuple[Floats, list[str]]:
        """The design matrix, and its columns' names."""
        context = {text: _encodable(factors[text].value, variables[text]) for text in factors}
        terms = [Term([Factor("1", eval_method="literal")])] * self.has_intercept
        terms += [
            Term([Factor(text, eval_method="lookup") for text in term]) for term in self.terms
        ]
        if sum(_width(term, variables) for term in self.terms) > _MAX_COEFFICIENTS:
            raise FitError(f"the model has over {_MAX_COEFFICIENTS} coefficients; use fewer terms")
        try:
            matrix = formulaic.SimpleFormula(terms).get_model_matrix(
                pd.DataFrame(index=range(size)), context, output="numpy", na_action="ignore"
            )
        except (ValueError, TypeError, KeyError, IndexError):
            raise FitError(
                "a contrast in the formula does not fit the levels that the sites have; check its "
                "reference level"
            ) from None
        return np.asarray(matrix, np.float64), list(matrix.model_spec.column_names)


def _encodable(value: Any, variables: Sequence[Variable]) -> Any:
    if isinstance(value, dict):
        return value
    [variable] = variables
    if variable.numbers is not None:
        return variable.numbers
    categories = pd.Index(variable.labels(), dtype=object)
    contrasts = value.contrasts if isinstance(value, Categorical) else None
    return C(
        pd.Series(pd.Categorical.from_codes(variable.codes, categories)),
        contrasts,
        levels=list(categories),
    )


def _width(term: Sequence[str], variables: dict[str, list[Variable]]) -> float:
    """The fewest columns that a term can have."""
    widths = [
        len(each) if each[0].numbers is not None else len(each[0].labels()) - 1
        for each in map(variables.__getitem__, term)
    ]
    return float(np.prod(widths, dtype=float))
