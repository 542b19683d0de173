"""The calls of a pooled study."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .. import _options
from .._client import Client
from .._errors import SetupError
from . import (
    _arguments,
    _counts,
    _cox,
    _describe,
    _gated_survival,
    _glm,
    _record,
    _settings,
    _survival,
    _table_one,
)
from ._call import Call
from ._columns import read_for_describe, to_numbers
from ._curves import Curves
from ._design import Model
from ._fit import Fit
from ._formula import Formula
from ._groups import Groups
from ._guard import Guard
from ._results import Crosstab, TableOne
from ._variables import share


class Study:
    """Analyses of several sites' patients together. It needs all of its sites, and at least three.

    Every site makes the same calls on its own DataFrame, with one row for each patient, and all
    get the same result. A call that is made again gives its stored result without the other sites,
    or says that the data changed. Each takes a `label`, which tells it from the same call on other
    rows.

    Args:
        client: This site's client. The study's record is kept in its state folder.
        name: The study's name, the same at every site.
        min_cell: The fewest patients on whom a figure may rest.
        guard: With "sums", no member sees a small cell. With "results", members may, and small
            cells are withheld from what is returned.
        levels: Each categorical column's labels, with the reference first. Without them, the sites
            find their labels through sums.
        columns: Only the rows that have a value in all of these are used, in every call.
        cohort: The study's sites; the whole roster by default.
        timeout: Seconds that each round may take; None waits for ever.
    """

    def __init__(
        self,
        client: Client,
        name: str,
        *,
        min_cell: int = 5,
        guard: Literal["sums", "results"] = "sums",
        levels: Mapping[str, Sequence[Any]] | None = None,
        columns: Sequence[str] | None = None,
        cohort: Sequence[str] | None = None,
        timeout: float | None = 600,
    ) -> None:
        if not isinstance(client, Client):
            raise SetupError('Study takes a veilsum.Client and a name, as in Study(client, "lung")')
        native = client._native()
        if native.format < 2:
            raise SetupError("a study needs exact sums; move the federation to format 2")
        if not 0 < len(_options.text("name", name).encode()) <= 200:
            raise SetupError("a study's name has 1 to 200 bytes")
        folder = native.state_path("studies")
        self._client, self._path = client, _record.path_of(folder, name, client.name)
        self._settings = _settings.Settings(
            name,
            _settings.checked_min_cell(min_cell),
            _settings.checked_guard(guard),
            _settings.checked_sites(cohort, native.roster, client.name),
            _settings.checked_levels(levels),
            sorted(set(_settings.names("columns", () if columns is None else columns))),
            None if timeout is None else _options.number("timeout", timeout),
        )

    def describe(self, df: pd.DataFrame, *, label: str = "") -> pd.DataFrame:
        """pandas's table of the numeric columns, without the minimum and the maximum.

        A figure that is withheld is NaN. With `guard="sums"` the quartiles are estimates, and rows
        such as `25% ±` give the most that each can be off.
        """
        with self._call(df.to_frame() if isinstance(df, pd.Series) else df, None) as call:
            names = sorted(call.names)
            columns = [read_for_describe(name, call.frame[name]) for name in names]
            arguments = {"columns": names, "label": label}
            table = call.run("describe", "", arguments, lambda g: _describe.describe(g, columns))
        return table[[name for name in call.names if name in table]]

    def counts(self, series: pd.Series, *, label: str = "") -> pd.Series:
        """The number of patients with each value. One that is withheld is `<NA>`."""
        frame, [name] = _arguments.frame_of(series)
        with self._call(frame, None) as call:
            columns = [call.column(name, as_labels=True)]
            arguments = {"column": name, "label": label}
            return call.run(
                "counts", repr(name), arguments, lambda g: _counts.counts(g, *share(g, columns))
            )

    def crosstab(self, a: pd.Series, b: pd.Series, *, label: str = "") -> Crosstab:
        """The number of patients with each pair of values, and a chi-squared test."""
        frame, names = _arguments.frame_of(a, b)
        with self._call(frame, None, names) as call:
            columns = [call.column(name, as_labels=True) for name in names]
            arguments = {"a": names[0], "b": names[1], "label": label}
            shown = ", ".join(map(repr, names))
            return call.run(
                "crosstab", shown, arguments, lambda g: _counts.crosstab(g, *share(g, columns))
            )

    def histogram(self, series: pd.Series, *, bins: Sequence[float], label: str = "") -> pd.Series:
        """The number of patients between each two edges in `bins`, as NumPy counts them."""
        edges = _arguments.edges("bins", bins, least=2)
        frame, [name] = _arguments.frame_of(series)
        with self._call(frame, None) as call:
            values = to_numbers(name, call.frame[name])
            arguments = {"column": name, "bins": edges.tolist(), "label": label}
            return call.run(
                "histogram",
                repr(name),
                arguments,
                lambda g: _counts.histogram(g, name, values, edges),
            )

    def table_one(self, df: pd.DataFrame, *, by: str | None = None, label: str = "") -> TableOne:
        """Means, counts and missing values of every column, overall and for each group of `by`.

        Text, bools, columns with two values and those in `levels` are counted. Rows with no value
        of `by` are left out. With several groups, the standardised mean difference is the mean
        over their pairs.
        """
        grouping = _arguments.optional_name("by", by)
        with self._call(df, None, grouping) as call:
            if not (names := sorted(set(call.names) - set(grouping))):
                raise SetupError("table_one needs a column beside `by`")
            columns = [call.column(name) for name in names]
            columns += [call.column(name, as_labels=True) for name in grouping]

            def work(guard: Guard) -> TableOne:
                variables = share(guard, columns)
                groups = Groups(guard, variables.pop() if grouping else None, len(call.frame))
                return _table_one.table_one(guard, variables, groups, call.names)

            arguments = {"columns": names, "by": by, "label": label}
            return call.run("table_one", f"by={by!r}" if by else "", arguments, work)

    def glm(
        self,
        formula: str,
        df: pd.DataFrame,
        *,
        family: Literal["gaussian", "binomial", "poisson"] = "gaussian",
        offset: str | pd.Series | None = None,
        exposure: str | pd.Series | None = None,
        cov_type: Literal["nonrobust", "HC0", "HC1"] = "nonrobust",
        use_t: bool = False,
        label: str = "",
    ) -> Fit:
        """Linear, logistic or Poisson regression on the complete rows.

        Args:
            formula: Such as "died ~ age + C(stage)". A binomial outcome is 0 or 1, a proportion,
                or "successes + failures".
            offset: A column's name or a Series, which is added to the linear predictor.
            exposure: The same for a time at risk, whose logarithm is added.
            cov_type: "HC0" gives robust errors, and "HC1" adds a correction for small samples.
            use_t: Take p-values and intervals from Student's t, as least squares usually does.
        """
        _arguments.one_of("family", family, _glm.FAMILIES)
        _arguments.one_of("cov_type", cov_type, _glm.COVARIANCES)
        parsed = Formula(formula, has_response=True)
        df, extras = _arguments.with_columns(df, offset=offset, exposure=exposure)
        names = [*parsed.columns(), *extras.values()]
        with self._call(df, names, names) as call:
            model = Model(parsed, call.frame, self._settings.levels)
            total, offsets = _arguments.offsets(call.frame, extras)
            outcome = _glm.family_of(family, model, total)
            arguments = {"formula": parsed.text, "family": family, "label": label}
            arguments |= {"offset": extras, "cov_type": cov_type, "use_t": bool(use_t)}  # type: ignore[dict-item]
            return call.run(
                "glm",
                repr(formula),
                arguments,
                lambda g: _glm.fit(g, model, outcome, offsets, cov_type, use_t),
            )

    def cox(
        self, formula: str, df: pd.DataFrame, *, duration: str, event: str, label: str = ""
    ) -> Fit:
        """Cox regression on the complete rows, stratified by site and with Efron's ties.

        `formula` has no left side, as in "age + sex". `event` is 1 for an event and 0 if censored.
        """
        parsed = Formula(formula, has_response=False)
        names = [
            *parsed.columns(),
            _options.text("duration", duration),
            _options.text("event", event),
        ]
        with self._call(df, names, names) as call:
            follow_up = _arguments.follow_up(call.frame, duration, event)
            model = Model(parsed, call.frame, self._settings.levels)
            arguments = {
                "formula": parsed.text,
                "duration": duration,
                "event": event,
                "label": label,
            }
            return call.run(
                "cox", repr(formula), arguments, lambda g: _cox.fit(g, model, *follow_up)
            )

    def kaplan_meier(
        self,
        df: pd.DataFrame,
        *,
        duration: str,
        event: str,
        by: str | None = None,
        times: Sequence[float] | None = None,
        label: str = "",
    ) -> Curves:
        """A survival curve for each group of `by`, at `times` if they are given.

        With `guard="sums"` the curves come from intervals that pass the gate. Those of `times`
        that would end a smaller interval are left out.
        """
        grouping = _arguments.optional_name("by", by)
        names = [_options.text("duration", duration), _options.text("event", event), *grouping]
        asked = None if times is None else _arguments.times(times)
        with self._call(df, names, names) as call:
            durations, events, codings = _arguments.follow_up(call.frame, duration, event)
            columns = [call.column(name, as_labels=True) for name in grouping]

            def work(guard: Guard) -> Curves:
                variables = share(guard, columns, codings)
                groups = Groups(guard, variables[0] if grouping else None, len(call.frame))
                estimate = _gated_survival.estimate if guard.hides_sums else _survival.exact
                return estimate(guard, groups, durations, events, asked)

            arguments = {"duration": duration, "event": event, "by": by, "label": label}
            arguments["times"] = None if asked is None else asked.tolist()
            return call.run("kaplan_meier", f"by={by!r}" if by else "", arguments, work)

    def disclosed(self) -> pd.DataFrame:
        """Every sum that this site has decoded in the study, with the gate's bits, in order.

        Its columns are the `call`, the `round`, the call's `step`, and the sum's `name` and
        `value`.
        """
        with _record.opened(self._path) as record:
            rows = [
                (call, round, step, name, value)
                for call, round, step, arrays in record.sums()
                for name, value in arrays.items()
            ]
        table = pd.DataFrame([row[:-1] for row in rows], columns=["call", "round", "step", "name"])
        # pandas would unpack arrays of one shape.
        table["value"] = np.fromiter((row[-1] for row in rows), object, len(rows))
        return table

    def __repr__(self) -> str:
        return f"Study({self._client!r}, {self._settings.name!r})"

    @contextlib.contextmanager
    def _call(
        self, df: Any, names: Iterable[str] | None, required: Sequence[str] = ()
    ) -> Iterator[Call]:
        with _record.opened(self._path) as record:
            yield Call(self._client, self._settings, record, df, names, required)
