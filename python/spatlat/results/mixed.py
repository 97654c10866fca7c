"""The results of a mixed model."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np

from spatlat._blas import one_blas_thread
from spatlat._progress import working
from spatlat._types import Array, Params, Seed
from spatlat.data.design import variables_at
from spatlat.data.grid import Grid, describe, wrapped, wrapped_coords
from spatlat.data.points import frame as as_rows
from spatlat.engine.fit import Fit
from spatlat.errors import ModelError, listing, warn
from spatlat.inference.comparison import likelihood_ratio
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.mixed import leftover_correlation
from spatlat.methods.mixed.equations import Equations
from spatlat.methods.mixed.likelihood import MixedLikelihood
from spatlat.methods.mixed.problem import MixedProblem
from spatlat.models.regions.law import WeightsLaw
from spatlat.prediction.base import Gaussian, Prediction, brought_back
from spatlat.prediction.folds import Predictor
from spatlat.results.base import FitResults, Results

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class MixedResults(FitResults[MixedProblem]):
    """Of `AR1xAR1`, or of any fit with `random=` or `by=`.

    Arrays have the shape of the data, with NaN where the data have it; with `by=`, their first axis
    runs over the sites. They, and the means, are on the scale of any transform.
    """

    @cached_property
    def resid(self) -> Array:
        """The data less the mean and the random terms: the field and the nugget."""
        return self._placed(self._equations.residuals)

    @cached_property
    def trend(self) -> Array:
        """The prediction of the field: `resid` without the nugget."""
        equations, law = self._equations, self._problem.model
        noise, system = np.zeros(len(equations.residuals)), equations.system
        for rows, own in zip(system.spans, system.parameters, strict=True):
            noise[rows] = equations.theta[own] @ ["nugget" in x for x in law.field.labels]
        return self._placed(equations.residuals - noise * equations.weights)

    @cached_property
    @working("finding residuals")
    def innovations(self) -> Array:
        """The error in predicting each value from all the others, in its standard errors."""
        return self._placed(self._equations.studentised())

    @working("predicting")
    def predict(self) -> Prediction:
        """The value that each missing plot or row would have had, where its covariates are known.

        Observed ones come back unchanged, with a `std` of zero.
        """
        problem, design, data = self._problem, self._problem.design, self._problem.data
        if isinstance(problem.model.field, WeightsLaw):
            raise ModelError(
                "A mixed model of regions does not predict; means() gives its effects."
            )
        gaps = np.flatnonzero(np.isnan(data.values))
        frame = variables_at(data, design.exog, gaps)
        known = np.all([design.knows(frame), *(x.knows(frame) for x in problem.effects)], axis=0)
        if by := problem.spec.by:
            known &= frame[by].isin(design.frame[by]).to_numpy()
        if known.any() and design.aliased:
            rows = design.rows_at(frame[known].reset_index(drop=True))
            known[known] = (np.abs(rows @ design.null) < 1e-7).all(axis=1)
        mean, std = problem.placed(problem.observed[:, 0]), problem.placed(np.zeros(1))
        if len(cells := gaps[known]):
            system = problem.arranged(cells)
            equations = Equations(system, self._equations.theta, self.reml)
            own = np.searchsorted(system.gaps, system.rows[system.count :])
            rows = design.rows_at(frame[known].reset_index(drop=True))[:, design.kept]
            mean.flat[cells] = rows @ self._likelihood.offset - equations.solution[own]
            std.flat[cells] = np.sqrt(equations.variances()[own])
        doubts = [f"{np.sum(~known):,} cells stay NaN, since their covariates are not known."]
        doubts *= not known.all()
        if isinstance(data, Grid):
            coords, wrap = wrapped_coords(data), partial(wrapped, data)
        else:
            coords, wrap = dict(zip(data.axes, data.coords.T, strict=True)), partial(as_rows, data)
        found = brought_back(problem.spec.transform, mean, std, coords, doubts, wrap, data=data)
        warn(found.warnings)
        return found

    @working("simulating")
    def simulate(self, seed: Seed = None, *, draws: int | None = None) -> Array:
        """New values, with new random effects; with `draws`, that many along a new first axis."""
        return self._simulated(seed, draws)

    @working("testing")
    def goodness_of_fit(self) -> HypothesisTest:
        """Test for correlation left among near values. A small p-value means a poor fit."""
        return leftover_correlation(self._problem, self._equations)

    @working("testing")
    def lr_test(self, restricted: "Results | Params") -> HypothesisTest:
        """As for any fit. A variance that is tested at zero has a mixture of χ² as its null."""
        if not isinstance(restricted, FitResults) or isinstance(restricted, MixedResults):
            return super().lr_test(restricted)
        return likelihood_ratio(self._fit, MixedProblem.of(restricted._problem))

    @property
    def _likelihood(self) -> MixedLikelihood:
        return cast(MixedLikelihood, self._fit.estimator)

    @property
    @one_blas_thread()
    def _equations(self) -> Equations:
        return self._likelihood.equations(self._fit.theta)

    def _placed(self, values: Array) -> Array:
        array = self._problem.placed(values[self._equations.system.rows])
        return array if isinstance(self._problem.data, Grid) else array[:, 0]

    def _predictor(self) -> Predictor:
        problem = self._problem
        if not isinstance(problem.data, Grid) or isinstance(problem.model.field, WeightsLaw):
            return super()._predictor()
        return _held_out

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.trial import trial_charts

        return trial_charts(self._problem, self.resid, self.trend, self.innovations)

    def _describe(self) -> dict[str, str]:
        problem, facts = self._problem, {"Values": f"{self.nobs:,}"}
        if "shape" in problem.setting and len(shape := problem.setting["shape"]) > 1:
            facts["Values"] += f", on a grid of {describe(shape)}"
        if problem.sites:
            facts["Sites"] = listing(problem.sites, 8)
        if problem.effects:
            sizes = (f"{x.name} ({len(x.levels):,} levels)" for x in problem.effects)
            facts["Random terms"] = ", ".join(sizes)
        return facts


def _held_out(fit: Fit[MixedProblem], hidden: Array) -> Gaussian:
    law = cast(Gaussian, MixedResults(fit).predict()._distribution)
    return Gaussian(law.transform, law.mean[hidden], law.std[hidden])
