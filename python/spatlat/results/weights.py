"""The results of a spatial lag or error fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Seed
from spatlat.errors import listing
from spatlat.inference.goodness import on_regions
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.regions.problem import RegionProblem
from spatlat.models.regions.law import standardised
from spatlat.results.base import FitResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class WeightsResults(FitResults[RegionProblem]):
    """Arrays have the shape of the data, with NaN where the data have it."""

    @cached_property
    @one_blas_thread()
    def resid(self) -> Array:
        """The data less the fitted mean: (I − ρW)⁻¹Xβ for a lag model, Xβ for an error model."""
        problem = self._problem
        mean = problem.regression.terms @ self._fit.beta
        if problem.model.spills:
            mean = problem.model.filter.at(self._fit.theta[0]).solve(mean)
        return problem.placed(problem.observed[:, 0] - mean)

    @cached_property
    def innovations(self) -> Array:
        """(I − ρW) `resid`, which is white noise if the model is right."""
        return self._problem.placed(self._problem.innovations(self._fit.theta[0], self._fit.beta))

    @one_blas_thread()
    def impacts(self) -> pd.DataFrame:
        """The average effects of a unit rise in each covariate (LeSage and Pace 2009).

        `direct` is the effect of a site's covariate on its own response, `total` that of a rise at
        every site, and `indirect` their difference, which is zero in an error model. The columns
        that end in `_se` are standard errors by the delta method.
        """
        direct = total = np.array([1.0, 0.0])  # a multiplier of β, and its derivative in ρ
        if self._problem.model.spills:
            weights, rho = self._problem.model.filter, self._fit.theta[0]
            reach = (factor := weights.at(rho)).solve(np.ones(self.nobs))
            total = np.array([reach.mean(), factor.solve(weights.W @ reach).mean()])
            trace, square = factor.traces(rho, weights.small)
            direct = direct + np.array([rho * trace, trace + rho * square]) / self.nobs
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
    def simulate(self, seed: Seed = None, *, draws: int | None = None) -> Array:
        """New responses at the same covariates; with `draws`, that many along a new first axis."""
        return self._simulated(seed, draws)

    @one_blas_thread()
    def goodness_of_fit(self, lags: int | None = None) -> HypothesisTest:
        """Test for correlation left between sites up to `lags` links apart, by default 3.

        A small p-value means that the model does not fit.
        """
        return on_regions(self._fit, lags)

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.weights import weights_charts

        return weights_charts(self._problem, np.asarray(self.innovations))

    def _describe(self) -> dict[str, str]:
        return graph_facts(self._problem.model.filter.W, self._problem.model.ids)


def graph_facts(W: Any, ids: pd.Index | None) -> dict[str, str]:
    """The lines of a summary about a CSR array of weights. Without ids, rows count from 0."""
    names = pd.RangeIndex(W.shape[0]) if ids is None else ids
    facts = {"Weights": f"{W.nnz:,} links; rows {'sum' if standardised(W) else 'do not sum'} to 1"}
    if len(islands := names[np.diff(W.indptr) == 0]):
        facts["Islands"] = (
            f"{len(islands):,} with no neighbours, and a row of zeros: {listing(islands, 20)}"
        )
    part = connected_components(W, directed=False)[1]
    sizes = np.bincount(part)
    if len(parts := np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]) > 1:
        shown = [f"{sizes[k]:,} regions ({listing(names[part == k], 3)})" for k in parts[:6]]
        shown += [f"and {len(parts) - 6:,} more"] * (len(parts) > 6)
        facts["Parts"] = f"{len(parts):,} that no link joins: {'; '.join(shown)}"
    return facts
