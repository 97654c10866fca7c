"""The results of a fit to counts, or of a BYM model."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spatlat._progress import working
from spatlat._types import Array, Seed
from spatlat.data.grid import describe
from spatlat.data.origin import like
from spatlat.data.points import Points
from spatlat.errors import ModelError, warn
from spatlat.methods.counts.laplace import Laplace
from spatlat.methods.counts.problem import CountProblem
from spatlat.models.regions.law import WeightsLaw
from spatlat.prediction.base import Prediction
from spatlat.prediction.counts import labelled, new_rates, own_rates
from spatlat.prediction.counts.held_out import of_counts
from spatlat.prediction.folds import CrossValidation, cross_validated
from spatlat.prediction.regions import validated_regions
from spatlat.results.base import FitResults
from spatlat.results.weights import graph_facts

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart

_SCALES = {"poisson": "log rate", "negbin": "log rate", "binomial": "logit of the share"}
_SHARED = (
    "The data hardly tell the dispersion from the field, and the rates depend on which has the "
    "scatter, so their intervals may be too narrow. For a map, use family='poisson' with sl.BYM or "
    "a nugget."
)


class CountResults(FitResults[CountProblem]):
    """The coefficients are on the link's scale. Their errors, and the rates' intervals, allow for
    the field's parameters having been estimated."""

    @working("predicting")
    def predict(
        self, coords: Any = None, *, grid: Any = None, exog: Any = None, progress: bool = True
    ) -> Prediction:
        """The rate of every region, cell or point, with or without a count: per unit of exposure,
        or the chance of success. `exceedance(rate)` gives the chance that it is higher than that.

        A fit at points also takes new `coords` or a `grid`, with any `exog` there. For Gaussian
        values it predicts those that are missing, and the others come back unchanged.
        """
        if coords is None and grid is None and exog is None:
            found = own_rates(self._fit, self._laplace)
        elif isinstance(self._problem.data, Points):
            found = new_rates(self._fit, self._laplace, coords, grid, exog, progress)
        else:
            raise ModelError("New places are for points; add regions or cells to the data as NaN.")
        found.warnings.extend([_SHARED] * self._is_torn)
        warn(found.warnings)
        return found

    @cached_property
    def resid(self) -> Any:
        """Pearson's: each value less its fitted mean, over its standard deviation about that."""
        return labelled(self._problem.data, self._pearson)

    @working("simulating")
    def simulate(self, seed: Seed = None, *, draws: int | None = None) -> Array:
        """New values over a new field; with `draws`, that many along a new first axis."""
        return self._simulated(seed, draws)

    @working("validating")
    def cross_validate(
        self, folds: int = 10, blocks: bool = False, seed: Seed = 0
    ) -> CrossValidation:
        """Hold out each of `folds` parts of the counts, and score their prediction, at their own
        exposures, by a fit to the rest. An interval of whole numbers holds 95% or more."""
        problem = self._problem
        told = like(
            problem.data, problem.shaped(problem.counts.y).reshape(problem.data.values.shape)
        )
        run = validated_regions if isinstance(problem.model.field, WeightsLaw) else cross_validated
        return run(self._fit, partial(of_counts, problem), folds, blocks, seed, told)

    @property
    def _is_torn(self) -> bool:
        """Whether the scatter is plain to see, but not how it is shared."""
        problem, scatter = self._problem, self._problem.scatter[1]
        if not problem.model.dispersed or scatter < np.nanmean(problem.counts.empirical()[1]):
            return False
        thetas = self._laplace.mixture(self._fit.theta).thetas
        return bool(np.ptp([theta[-1] for _, theta in thetas]) > 0.1 * scatter)

    @cached_property
    def _laplace(self) -> Laplace:
        return vars(self._fit).get("estimator") or self._fit.settled.method()

    @cached_property
    @working("finding residuals")
    def _pearson(self) -> Array:
        problem, theta = self._problem, self._fit.theta
        eta = self._laplace.mixture(theta).eta
        counts = problem.counts.take(seen := problem.seen)
        mean, variance = counts.moments(eta[seen], problem.spread(theta))
        found = np.full(len(seen), np.nan)
        found[seen] = (counts.y - mean) / np.sqrt(variance)
        return problem.shaped(found)

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.counts import count_charts

        problem, counts = self._problem, self._problem.counts
        found = self._laplace.mixture(self._fit.theta)
        fitted, _ = counts.link.moments(found.eta, np.sqrt(found.variances))
        fitted = np.where(np.isnan(problem.terms).any(axis=1), np.nan, fitted)
        raw = (
            counts.y
            if counts.family == "gaussian"
            else counts.y / np.where(problem.seen, counts.size, 1)
        )
        noun = "value" if counts.family == "gaussian" else "rate"
        return count_charts(
            problem.data, problem.shaped(raw), problem.shaped(fitted), self._pearson, noun
        )

    def _describe(self) -> dict[str, str]:
        problem, facts = self._problem, {}
        if (family := problem.spec.family) != "gaussian":
            sizes = [f"; {k} {name or 'given'}" for k, name in problem.spec.columns.items()]
            facts["Family"] = f"{family}, for the {_SCALES[family]}" + "".join(sizes)
            facts["Counts"] = f"{np.nansum(problem.counts.y):,.0f} in all, at {self.nobs:,} places"
        if isinstance(law := problem.model.field, WeightsLaw):
            return facts | graph_facts(law.filter.W, law.ids)
        return facts | (
            {} if isinstance(problem.data, Points) else {"Grid": describe(problem.data.shape)}
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_laplace"}
