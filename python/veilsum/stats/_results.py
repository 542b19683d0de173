"""The tables that a study returns."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A table with some lines above it. It prints as text, and a notebook shows it as a table."""

    #: What was computed, and from how many patients.
    heading: list[str]
    #: The figures.
    table: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join([*self.heading, self.table.to_string(float_format="{:.4g}".format)])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self.heading)
        return lines + str(self.table.to_html(float_format="{:.4g}".format))


class Summarised:
    """A result that is shown as its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class Crosstab(Summarised):
    """Counts by two columns, with Pearson's chi-squared test as SciPy's `chi2_contingency` does it.

    A table of two by two thus gets Yates's correction. There is no test if a count is withheld.
    """

    #: The counts. One that is withheld is `<NA>`.
    table: pd.DataFrame
    #: The test's statistic.
    statistic: float
    #: Its p-value.
    pvalue: float
    #: Its degrees of freedom.
    dof: float

    def summary(self) -> Summary:
        """The counts and the test."""
        test = f"Chi-squared {self.statistic:.4g}, df {self.dof}, p = {self.pvalue:.3g}"
        return Summary([] if np.isnan(self.statistic) else [test], self.table)


@dataclass(frozen=True, eq=False, repr=False)
class TableOne(Summarised):
    """Patients' characteristics, overall and in each group."""

    #: Numbers by variable, level and statistic, with NaN for those that are withheld.
    table: pd.DataFrame

    def summary(self) -> Summary:
        """The table as a paper prints it, with a mean and its SD, or a count and its percentage."""
        rows: dict[tuple[object, ...], list[str]] = {}
        has_smd = self.table.shape[1] > 1
        for (variable, level, statistic), row in self.table.iterrows():
            figures, smd = (row.iloc[:-1], row.iloc[-1]) if has_smd else (row, np.nan)
            if statistic in ("sd", "percent"):
                cells, form = rows[next(reversed(rows))], ".3g" if statistic == "sd" else ".1f"
                for at, figure in enumerate(figures):
                    unit = "%" if statistic == "percent" else ""
                    cells[at] += "" if np.isnan(figure) else f" ({_number(figure, form)}{unit})"
            elif statistic != "missing" or (figures != 0).any():
                name = {"mean": "mean (SD)", "missing": "(missing)"}.get(statistic, level)
                form = ".4g" if statistic == "mean" else ".0f"
                cells = ["withheld" if np.isnan(f) else _number(f, form) for f in figures]
                rows[variable, name] = cells + ["" if np.isnan(smd) else f"{smd:.3f}"] * has_smd
        index = pd.MultiIndex.from_tuples(list(rows))
        return Summary([], pd.DataFrame(list(rows.values()), index, self.table.columns))


def _number(figure: float, form: str) -> str:
    return format(figure, ".0f" if abs(figure) >= 1000 else form)
