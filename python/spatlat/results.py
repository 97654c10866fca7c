"""What `fit` returns."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Params, Seed
from spatlat.data.grid import describe
from spatlat.errors import ModelError
from spatlat.estimators.problem import Fit
from spatlat.estimators.whitening import innovations
from spatlat.inference.comparison import likelihood_ratio
from spatlat.inference.goodness import goodness_of_fit
from spatlat.inference.hypotheses import HypothesisTest, wald
from spatlat.inference.intervals import bootstrap_intervals, profile_interval
from spatlat.inference.summary import Summary, summarise
from spatlat.models.base import Model, as_numbers
from spatlat.models.rational import RationalModel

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
        return 2 * stdtr(self._fit.estimate.df, -self.tvalues.abs())

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._fit.estimated

    @property
    def bic(self) -> float:
        return -2 * self.llf + float(np.log(self.nobs)) * self._fit.estimated

    @cached_property
    def resid(self) -> Array:
        """The data less the fitted mean. They are still correlated in space."""
        return self._fit.residuals()

    @cached_property
    def innovations(self) -> Array:
        """What the model's filter leaves of `resid`; NaN where it would need a missing cell.

        They are white noise if the model is right, except for a CAR, whose innovations are the
        errors of predicting each cell from all the others.
        """
        return innovations(self._fit.problem.model, self._fit.estimate.theta, self.resid)

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.cov, self._labels, self._labels)

    @one_blas_thread()
    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", draws: int = 199, seed: Seed = None
    ) -> pd.DataFrame:
        """Intervals of level 1 − alpha: lower limits in column 0, upper in column 1.

        `"wald"` uses the standard errors. `"profile"` follows the likelihood, for the model's own
        parameters. `"bootstrap"` refits `draws` simulations, and so also corrects a method's bias.
        """
        if not 0 < alpha < 1:
            raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
        half = stdtrit(self._fit.estimate.df, 1 - alpha / 2) * self.bse.to_numpy()
        limits = self._fit.values[:, None] + np.outer(half, [-1, 1])
        if method == "profile":
            for i in range(len(self.model.labels)):
                limits[i] = profile_interval(self._fit, i, alpha)
        elif method == "bootstrap":
            limits = bootstrap_intervals(self._fit, alpha, draws, seed)
        elif method != "wald":
            raise ModelError(f"method must be 'wald', 'profile' or 'bootstrap', not {method!r}.")
        return pd.DataFrame(limits, self._labels)

    def wald_test(self, hypothesis: str | Sequence[str], use_f: bool = False) -> HypothesisTest:
        """Test linear restrictions, such as `"ar[1,0] = ar[0,1]"` or `"ar[1,1] = ar[1,-1] = 0"`.

        The statistic is χ², or with `use_f` the regression's F. With clusters it is always F.
        """
        fit = self._fit
        test = wald(hypothesis, fit.problem.labels, fit.values, fit.cov)
        if np.isfinite(fit.estimate.df):
            return HypothesisTest(test.statistic / test.df, test.df, fit.estimate.df)
        if not use_f:
            return test
        spare = self.nobs - int(fit.problem.request.free(len(self.model.labels) - 1).sum())
        return HypothesisTest(test.statistic / test.df * spare / self.nobs, test.df, spare)

    @one_blas_thread()
    def lr_test(self, restricted: "Results | Params") -> HypothesisTest:
        """The likelihood-ratio test against a nested fit, or against fixed values by label.

        Both are fitted again by this fit's method, on the cells that both can use.
        """
        problem = self._fit.problem
        if isinstance(restricted, Results):
            return likelihood_ratio(self._fit, restricted._fit.problem)
        fixed = problem.fixed | as_numbers(restricted, "restricted")
        return likelihood_ratio(self._fit, replace(problem, fixed=fixed))

    @one_blas_thread()
    def goodness_of_fit(self, lags: int | None = None) -> HypothesisTest:
        """Test for correlation that the model leaves, up to `lags` cells along each axis.

        A small p-value means that the model does not fit.
        """
        return goodness_of_fit(self._fit, lags)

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
        if self._fit.problem.cov_type != "gaussian":
            facts["Standard errors"] = self._fit.problem.cov_type
        if (
            isinstance(self.model, RationalModel)
            and self.model.is_stationary(self.params)
            and (others := len(self.model.equivalents(self.params)) - 1)
        ):
            facts["Equivalent maxima"] = f"{others} more; see model.equivalents(params)"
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
