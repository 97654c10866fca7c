"""What `fit` returns."""

from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from spatlat._types import Array, Seed
from spatlat.data.grid import describe
from spatlat.errors import ModelError
from spatlat.estimators.problem import Fit
from spatlat.inference.summary import Summary, summarise
from spatlat.models.base import Model

_index = lru_cache(maxsize=16)(pd.Index)  # building one is a tenth of the cost of a small fit


class Results:
    """A fitted model. Names follow statsmodels. It refers to the data and does not copy them."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        #: The model that was fitted.
        self.model: Model = fit.problem.model
        #: The method that was used; for `method="auto"`, the one that was picked.
        self.method: str = fit.problem.method
        #: The log-likelihood that the method maximised, or NaN if it has none.
        self.llf: float = fit.estimate.llf
        #: The number of cells that the method used.
        self.nobs: int = fit.estimator.nobs
        self.converged: bool = bool(fit.estimate.converged)
        #: Reasons to doubt the fit, in plain words.
        self.warnings: list[str] = list(fit.estimate.warnings)

    @cached_property
    def params(self) -> pd.Series:
        return pd.Series(self._fit.values, self._labels)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; zero for a fixed parameter."""
        return pd.Series(np.sqrt(np.diag(self._fit.cov)), self._labels)

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided tests that each parameter is zero."""
        return 2 * ndtr(-self.tvalues.abs())

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._estimated

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * self._estimated

    @cached_property
    def resid(self) -> Array:
        """The data less the fitted mean. They are still correlated in space."""
        return self._fit.residuals()

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.cov, self._labels, self._labels)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 − alpha: lower limits in column 0, upper in column 1."""
        if not 0 < alpha < 1:
            raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        half = ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - half, 1: self.params + half})

    def simulate(self, seed: Seed = None) -> Array:
        """A new, complete grid from the fitted model."""
        problem = self._fit.problem
        return problem.model.simulate(self.params, problem.grid.shape, seed)

    def summary(self) -> Summary:
        """The table of estimates, with any warnings: text that a notebook shows as HTML."""
        grid, observed = self._fit.problem.grid, int(self._fit.estimator.cells.count)
        facts = {
            "Grid": f"{describe(grid.shape)}, {observed:,} cells observed, {self.nobs:,} used",
            "Method": self.method + ("" if self.converged else " (did not converge)"),
        }
        if np.isfinite(self.llf):
            facts["Log-likelihood"] = f"{self.llf:.2f}  (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int()]
        return summarise(repr(self.model), facts, pd.concat(columns, axis=1), self.warnings)

    def __repr__(self) -> str:
        values = ", ".join(f"{label}={value:.4g}" for label, value in self.params.items())
        return f"<Results of {self.model} by {self.method}: {values}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _labels(self) -> pd.Index:
        return _index(self._fit.problem.labels).view()

    @property
    def _estimated(self) -> int:
        return len(self._labels) - len(self._fit.problem.fixed)
