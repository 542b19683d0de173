"""Survival curves, and their plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import SetupError
from ._results import Summarised, Summary


@dataclass(frozen=True, eq=False, repr=False)
class Curves(Summarised):
    """Survival curves with 95% confidence intervals, and the log-rank test between them."""

    #: The columns `survival`, `lower` and `upper` by time, or with `by` by group and time.
    table: pd.DataFrame
    #: Each group's median survival. If the curve ends above one half it is infinite, or NaN
    #: where the gate has ended it.
    median: pd.Series
    #: The log-rank statistic, which is NaN for one group.
    statistic: float
    #: Its p-value.
    pvalue: float
    #: The widest interval and the largest fall in one, or None if the curves are exact.
    _coarseness: tuple[float, float] | None

    @property
    def is_exact(self) -> bool:
        """If false, the curves come from intervals, and the test is stratified by site."""
        return self._coarseness is None

    def summary(self) -> Summary:
        """The table, under the test and a line that says how coarse the curves are."""
        heading = ["Kaplan-Meier estimates"]
        if self._coarseness:
            width, fall = self._coarseness
            heading = [
                f"Estimates from intervals with a constant hazard. The widest spans {width:g}, "
                f"and survival falls by up to {fall:.2f} within one.",
                "A curve ends where too few events or patients remain for the gate.",
            ]
        if not np.isnan(self.statistic):
            heading.append(f"{self._test()} (chi-squared {self.statistic:.4g})")
        return Summary(heading, self.table)

    def plot(self, ax: Any = None) -> Any:
        """Draws the curves with their intervals, and returns the matplotlib axes."""
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ModuleNotFoundError:
                raise SetupError("a plot needs matplotlib; run `pip install matplotlib`") from None
            ax = plt.subplots()[1]
        style = {"drawstyle": "steps-post"} if self.is_exact else {"marker": "o", "markersize": 3}
        for label, curve in self._curves():
            # Between dollar signs, matplotlib would read a label as mathematics.
            [line] = ax.plot(
                curve.index, curve["survival"], label=label.replace("$", r"\$"), **style
            )
            band = {"step": "post" if self.is_exact else None, "color": line.get_color()}
            ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.15, lw=0, **band)
        ax.set(xlabel="Time", ylabel="Survival", xlim=(0, None), ylim=(0, 1.02))
        if self.median.index.name is not None:
            ax.legend(title=None if np.isnan(self.pvalue) else self._test())
        return ax

    def _curves(self) -> list[tuple[str, pd.DataFrame]]:
        if (name := self.median.index.name) is None:
            return [("all", self.table)]
        parts = self.table.groupby(level=0, sort=False)
        return [(f" {name} = {label}", curve.droplevel(0)) for label, curve in parts]

    def _test(self) -> str:
        return f"Log-rank p = {self.pvalue:.2g}{'' if self.is_exact else ', stratified by site'}"
