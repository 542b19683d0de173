"""Evaluating the expressions in a formula, as far as each row's value depends on that row alone.

Anything else, such as `age - age.mean()`, would mean another thing at each site. So expressions
are interpreted from a short list of what is allowed, and are never passed to `eval`.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from .._errors import InputError, SetupError, as_input_error
from ._columns import has_numbers, to_numbers

#: Takes a transform's name and its argument, and applies the pooled mean and standard deviation.
Pooler = Callable[[str, Any], Any]

_POOLED = ("center", "scale", "standardize")
_SPLINES = ("bs", "cc", "cr", "cs")
_PLAIN = ("I", "log", "log2", "log10", "exp", "exp2", "exp10")
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
_NUMPY = ("where", "clip", "round", "isin", "digitize")
_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Categorical:
    """What `C(…)` gives. It is encoded once the sites have found their levels."""

    data: Any
    contrasts: Any = None
    levels: Any = None


class Expression:
    def __init__(self, text: str, is_name: bool) -> None:
        self.text = text
        #: The columns that it reads.
        self.columns: list[str] = []
        #: The column that it is, bare or in `C(…)`.
        self.column: str | None = None
        #: How many transforms it has that need pooled figures.
        self.pooled = 0
        self._aliases: dict[str, str] = {}
        node: ast.expr = ast.Name(text)
        if not is_name:
            try:
                node = ast.parse(sanitize_variable_names(text, {}, self._aliases), mode="eval").body
            except (SyntaxError, ValueError, IndexError):
                raise SetupError(f"{text!r} is neither a column nor an expression") from None
        self._evaluate = self._compile(node, is_outermost=True)
        is_marked = isinstance(node, ast.Call) and ast.unparse(node.func) == "C"
        bare = node.args[0] if isinstance(node, ast.Call) and is_marked else node
        if isinstance(bare, ast.Name) or ast.unparse(bare).startswith("Q("):
            self.column = self.columns[0]

    def evaluate(self, frame: pd.DataFrame, pool: Pooler | None) -> Any:
        remedy = "check its columns' types and its arguments"
        with (
            as_input_error(f"{self.text!r} cannot be evaluated", remedy),
            np.errstate(all="ignore"),
        ):
            return self._evaluate(frame, pool)

    def _compile(self, node: ast.expr, is_outermost: bool = False) -> Callable[..., Any]:
        match node:
            case ast.Constant(value):
                return lambda *_: value
            case ast.Name(name):
                return self._column(self._aliases.get(name, name))
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.Attribute(ast.Name("np"), "pi" | "e" as name):
                return lambda *_: getattr(np, name)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [left, right])
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
                return self._apply(_OPERATORS[type(comparison)], [left, right])
            case ast.Call(ast.Name(name), [argument], []) if name in _POOLED:
                before, inner = self.pooled, self._compile(argument)
                if self.pooled == before:
                    self.pooled += 1
                    return lambda frame, pool: pool(name, inner(frame, pool))
            case ast.Call(_, [_, *_]):
                return self._call(node, is_outermost)
        raise self._refusal()

    def _call(self, node: ast.Call, is_outermost: bool) -> Callable[..., Any]:
        name, given = ast.unparse(node.func), {keyword.arg for keyword in node.keywords}
        ufunc = getattr(np, name.removeprefix("np."), None) if name.startswith("np.") else None
        is_ufunc = isinstance(ufunc, np.ufunc) and ufunc.signature is None
        if (is_ufunc or name in ("np.where", "np.clip") or name in _PLAIN) and not given:
            return self._apply(ufunc or TRANSFORMS[name], node.args)
        if name == "abs" and not given:
            return self._apply(np.abs, node.args)
        if name.startswith("np.") and name[3:] in _NUMPY:
            function: Any = ufunc
        elif name == "C" and is_outermost:
            function = Categorical
        elif name in _SPLINES and is_outermost:
            if not given >= {"knots", "lower_bound", "upper_bound"} or given & {
                "df",
                "constraints",
            }:
                raise SetupError(
                    f"{self.text!r} would take its knots from each site's own data; give them, as "
                    f"in `{name}(age, knots=[50, 70], lower_bound=0, upper_bound=120)`"
                )
            function = TRANSFORMS[name]
        else:
            raise self._refusal()
        # Only the first argument may read the data.
        first, rest = self._compile(node.args[0]), [self._constant(each) for each in node.args[1:]]
        options = {str(keyword.arg): self._constant(keyword.value) for keyword in node.keywords}
        return lambda frame, pool: function(first(frame, pool), *rest, **options)

    def _constant(self, node: ast.expr) -> Any:
        """A literal, or a kind of contrast such as `Treatment("a")`."""
        head = node.func if isinstance(node, ast.Call) else node
        name = ast.unparse(head)
        try:
            if name not in _CONTRASTS and not (name.startswith("contr.") and name[6:].isalpha()):
                return ast.literal_eval(node)
            kind = TRANSFORMS.get(name) or getattr(TRANSFORMS["contr"], name[6:])
            if not isinstance(node, ast.Call):
                return kind()
            options = {str(each.arg): ast.literal_eval(each.value) for each in node.keywords}
            return kind(*map(ast.literal_eval, node.args), **options)
        except (ValueError, TypeError, AttributeError):
            raise self._refusal() from None

    def _apply(self, function: Any, arguments: list[ast.expr]) -> Callable[..., Any]:
        parts = [self._compile(argument) for argument in arguments]
        return lambda frame, pool: function(*(part(frame, pool) for part in parts))

    def _column(self, name: str) -> Callable[..., Any]:
        self.columns.append(name)

        def read(frame: pd.DataFrame, _: Pooler) -> pd.Series:
            series = frame[name]
            if pd.api.types.infer_dtype(series) == "boolean":
                return series.astype(bool)
            # Integers could overflow, and are floats at a site that has a missing value.
            is_numeric = has_numbers(series) and self.column is None
            return pd.Series(to_numbers(name, series), series.index) if is_numeric else series

        return read

    def _refusal(self) -> SetupError:
        if self.text.startswith("strata("):
            return SetupError("the sites are the only strata; make that column a term instead")
        return SetupError(
            f"{self.text!r} cannot be pooled. A formula takes arithmetic, comparisons, NumPy's "
            "elementwise functions, C, center, scale, standardize and splines with given knots. "
            "Write a power as I(x**2), a name with a dot in backticks and an offset as `offset=`, "
            "or make a column that does not depend on the site's other rows"
        )


def as_series(text: str, value: Any, size: int) -> pd.Series:
    if np.shape(value) != (size,):
        raise InputError(f"{text!r} must give one value for each row; use a column in it")
    return value if isinstance(value, pd.Series) else pd.Series(value)
