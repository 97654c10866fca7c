"""The results of a spatial lag or error fit."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Seed
from spatlat.estimators.weights import WeightsFit
from spatlat.models.regions.filter import Factor
from spatlat.results.base import Results

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class WeightsResults(Results):
    """Arrays have the shape of the data, with NaN where the data have it."""

    def __init__(self, fit: WeightsFit) -> None:
        super().__init__(fit.solution)
        self._fit = fit
        self._rho, self._sigma2 = fit.solution.values[:2]
        self._observed = ~np.isnan(fit.grid.values)
        self._trend = fit.design.matrix @ fit.solution.values[2:]

    @cached_property
    def resid(self) -> Array:
        """The data less the fitted mean: (I − ρW)⁻¹Xβ for a lag model, Xβ for an error model."""
        model, mean = self._fit.model, self._trend
        if model.spills:
            with one_blas_thread():
                mean = self._factor().lu.solve(mean)
        return self._fit.grid.values - self._placed(mean)

    @cached_property
    def innovations(self) -> Array:
        """(I − ρW) `resid`, which is white noise if the model is right."""
        y = self._fit.grid.values[self._observed].astype(float)
        return self._placed(self._fit.model.innovations(self._rho, y, self._trend))

    @one_blas_thread()
    def impacts(self) -> pd.DataFrame:
        """The average effects of a unit rise in each covariate (LeSage and Pace 2009).

        `direct` is the effect of a site's covariate on its own response, `total` that of a rise at
        every site, and `indirect` their difference, which is zero in an error model. The columns
        that end in `_se` are standard errors by the delta method.
        """
        direct = total = np.array([1.0, 0.0])  # a multiplier of β, and its derivative in ρ
        if self._fit.model.spills:
            (trace, square), n, lu = self._fit.traces, self.nobs, self._factor().lu
            direct = direct + np.array([self._rho * trace, trace + self._rho * square]) / n
            reach = lu.solve(np.ones(n))
            total = np.array([reach.mean(), lu.solve(self._fit.model.filter.W @ reach).mean()])
        labels, cov = self._solution.labels, self._solution.cov
        rows = [i for i in range(2, len(labels)) if labels[i] != "const"]
        beta, effects, errors = self._solution.values[rows], {}, {}
        for name, (a, b) in {"direct": direct, "indirect": total - direct, "total": total}.items():
            variance = a * a * cov[rows, rows] + b * beta * (
                2 * a * cov[0, rows] + b * beta * cov[0, 0]
            )
            effects[name], errors[f"{name}_se"] = a * beta, np.sqrt(np.maximum(variance, 0))
        return pd.DataFrame(effects | errors, [labels[i] for i in rows])

    @one_blas_thread()
    def simulate(self, seed: Seed = None) -> Array:
        """New responses from the fitted model, at the same covariates."""
        return self._placed(self._fit.model.draw(self._factor(), self._sigma2, self._trend, seed))

    def _factor(self) -> Factor:
        """Not kept: it is large, and cannot be pickled."""
        return self._fit.model.filter.valid_factor(self._rho)

    def _placed(self, values: Array) -> Array:
        array = np.full(self._observed.shape, np.nan)
        array[self._observed] = values
        return array

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.weights import weights_charts

        return weights_charts(self._fit, np.asarray(self.innovations))

    def _facts(self) -> dict[str, str]:
        W = self._fit.model.filter.W
        linked = np.diff(W.indptr) > 0
        unit = np.allclose(W.sum(axis=1)[linked], 1, rtol=0, atol=1e-6)
        facts = {"Weights": f"{W.nnz:,} links; rows {'sum' if unit else 'do not sum'} to 1"}
        if islands := np.count_nonzero(~linked):
            facts["Islands"] = f"{islands:,} with no neighbours, and a row of zeros"
        return facts
