"""A fitted model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from ._results import Summarised, Summary
from ._types import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """A regression's result, with the names that statsmodels gives its parts."""

    #: The coefficients, by the names of the design matrix's columns.
    params: pd.Series
    #: The number of complete rows at all sites.
    nobs: int
    #: The log-likelihood, or for a Cox model the partial one.
    llf: float
    #: Whether the estimates have converged. If not, there was a warning.
    converged: bool
    _covariance: Floats
    _title: str
    _ratio: str | None
    #: Those of Student's t, or None for the normal distribution.
    _degrees: int | None

    @property
    def bse(self) -> pd.Series:
        """The coefficients' standard errors."""
        return pd.Series(np.sqrt(self._covariance.diagonal()), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """The coefficients over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of Wald tests."""
        return pd.Series(2 * self._distribution().sf(self.tvalues.abs()), self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals, with the lower limit in column 0 and the upper in column 1."""
        margin = self._distribution().isf(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The coefficients and their tests. If there are ratios, the intervals are theirs."""
        limits, letter = self.conf_int(alpha), "z" if self._degrees is None else "t"
        table = {"coef": self.params, "std err": self.bse, letter: self.tvalues, "p": self.pvalues}
        if self._ratio:
            table[self._ratio], limits = np.exp(self.params), np.exp(limits)
        level = f"{100 * (1 - alpha):g}%"
        table |= {f"lower {level}": limits[0], f"upper {level}": limits[1]}
        facts = f"{self.nobs} patients, log-likelihood {self.llf:.6g}"
        facts += "" if self.converged else ". The fit has not converged"
        return Summary([self._title, facts], pd.DataFrame(table))

    def _distribution(self) -> Any:
        return scipy.stats.norm if self._degrees is None else scipy.stats.t(self._degrees)
