"""The results of a Gaussian model of regions."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from spatlat._progress import working
from spatlat._types import Array, Seed
from spatlat.data.geography.geometry import region_shapes
from spatlat.errors import listing, warn
from spatlat.inference.goodness import on_regions
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.regions.impacts import impacts
from spatlat.methods.regions.problem import RegionProblem
from spatlat.models.regions.law import standardised
from spatlat.prediction.base import Prediction, brought_back
from spatlat.prediction.folds import CrossValidation
from spatlat.prediction.regions import by_region, region_coords, responses, validated_regions
from spatlat.results.base import FitResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class WeightsResults(FitResults[RegionProblem]):
    """Arrays have the shape of the data, with NaN where the data have it."""

    @cached_property
    @working("finding residuals")
    def resid(self) -> Array:
        """The data less the fitted mean: (I − ρW)⁻¹Xβ for a lag or SAC model, and else Xβ."""
        problem = self._problem
        mean = problem.terms @ self._fit.beta
        if problem.model.spills:
            mean = problem.model.filter.at(self._fit.theta[0]).solve(mean)
        mean[problem.seen] -= problem.observed[:, 0]
        return problem.placed(-mean)

    @cached_property
    @working("finding residuals")
    def innovations(self) -> Array:
        """The estimate of ε, times the root of any case weight: white noise if the model is right.

        Next to a missing response they vary less, since its prediction stands in for it.
        """
        problem, estimates = self._problem, (self._fit.theta, self._fit.beta)
        return problem.placed(problem.innovations(*estimates, problem.completed(*estimates)))

    @working("finding impacts")
    def impacts(self) -> pd.DataFrame:
        """The average effects of a unit rise in each covariate (LeSage and Pace 2009).

        `direct` is the effect of a site's covariate on its own response, `total` that of a rise at
        every site, and `indirect` their difference, which spills over from neighbours. The
        columns that end in `_se` are standard errors by the delta method.
        """
        return impacts(self._fit)

    @working("predicting")
    def predict(self) -> Prediction:
        """Each missing response, from its covariates and its neighbours' values.

        Observed ones come back unchanged, with a `std` of zero; a row that W lacks is NaN. `mean`
        and `std` are Series if the data had labels, and else are shaped like the data.
        """
        problem, data = self._problem, self._problem.data
        law, wrap = responses(self._fit), partial(by_region, data)
        parts: Any = law.transform, law.mean, law.std, region_coords(data), [], wrap, law.widening
        found = brought_back(*parts, data=data, geometry=region_shapes(data))
        warn(found.warnings)
        if problem.spec.transform.name:  # the way there and back rounds
            values = np.where(np.isnan(data.values), found.mean, data.values)
            return replace(found, mean=wrap(values))
        return found

    @working("validating")
    def cross_validate(
        self, folds: int = 10, blocks: bool = False, seed: Seed = 0
    ) -> CrossValidation:
        """Hold out each of `folds` parts of the responses, and score their prediction by a fit to
        the rest. Every region stays in the graph. `blocks` needs data on a grid."""
        return validated_regions(self._fit, responses, folds, blocks, seed, self._problem.data)

    @working("simulating")
    def simulate(self, seed: Seed = None, *, draws: int | None = None) -> Array:
        """New responses at the same covariates; with `draws`, that many along a new first axis."""
        return self._simulated(seed, draws)

    @working("testing")
    def goodness_of_fit(self, lags: int | None = None) -> HypothesisTest:
        """Test for correlation left between sites up to `lags` links apart, by default 3.

        A small p-value means that the model does not fit.
        """
        return on_regions(self._fit, lags)

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.weights import weights_charts

        return weights_charts(self._problem, np.asarray(self.innovations))

    def _describe(self) -> dict[str, str]:
        problem = self._problem
        facts = graph_facts(problem.model.filter.W, problem.names)
        if len(gaps := problem.names[~problem.seen]):
            facts["No response"] = f"{len(gaps):,}, kept in the graph: {listing(gaps, 10)}"
        if problem.spec.weights is not None:
            facts["Case weights"] = problem.spec.columns.get("weights") or "given"
        return facts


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
