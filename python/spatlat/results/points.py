"""The results of a fit to scattered points."""

import inspect
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat._types import Seed
from spatlat.data.places import positions
from spatlat.data.points import frame
from spatlat.errors import ModelError, warn, whole_number
from spatlat.inference import points as inference
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.points.problem import PointProblem
from spatlat.models.points.gaussian import gaussian_draws
from spatlat.prediction.base import Prediction, brought_back
from spatlat.prediction.cokriging import Cokriging, cokriged_at
from spatlat.prediction.folds import Predictor
from spatlat.prediction.gibbs import gibbs
from spatlat.prediction.held_out import at_points
from spatlat.prediction.polygons import averaged, block_kriged
from spatlat.prediction.targets import Targets
from spatlat.prediction.validation import LeaveOneOut, leave_one_out
from spatlat.prediction.widening import Widening
from spatlat.results.base import FitResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class PointResults(FitResults[PointProblem]):
    @cached_property
    def resid(self) -> pd.DataFrame:
        """The data, after any transform, less the fitted mean. They are still correlated.

        A value under a detection limit counts as what the fit expects it to be.
        """
        problem = self._problem
        values = problem.stand_ins.expected if problem.stand_ins else problem.observed
        return frame(problem.data, values - problem.regression.trend(self._fit.correction.shift))

    @cached_property
    @working("finding residuals")
    def innovations(self) -> pd.DataFrame:
        """Errors of predicting each value from earlier ones, with places taken from coarse to fine.

        If the model is right they are independent and standard normal.
        """
        sites, table = self._problem.sites, np.full(self._problem.observed.shape, np.nan)
        errors = inference.innovations(self._fit)[1]
        table[sites.row, sites.variable] = errors[sites.visit, sites.variable]
        return frame(self._problem.data, table)

    @working("predicting")
    def predict(
        self,
        coords: Any = None,
        *,
        grid: Any = None,
        exog: Any = None,
        method: str = "cokriging",
        signal: bool = False,
        neighbors: int | None = None,
        seed: Seed = None,
        progress: bool = True,
        **gibbs_options: Any,
    ) -> Prediction:
        """Every variable at new places: `mean`, and the `std` of a new measurement there.

        Parameters
        ----------
        coords
            A row for each place; by default, those of the data. A DataFrame may hold covariates
            too. `mean` and `std` are then DataFrames, with a column for each variable. Polygons
            give the mean over each, with its own `std`.
        grid
            In place of `coords`: a `Grid`, or a mapping from each axis to its positions. `mean` and
            `std` then map each variable to an array, with its axes in that order.
        exog
            The covariates at the new places.
        method
            `"cokriging"`, or `"gibbs"` for the sampler of Matsuda and Yuan (2020), which takes
            `seed` and options of its own.
        signal
            Predict the field without its nugget.
        neighbors
            Use only so many values of each variable at each place, those most correlated with it.
            By default all are used up to 2,000 values, and a hundred or so, near and far, beyond
            that or for a large map.
        """
        targets, widening = Targets(self._problem, coords, grid, exog), None
        if method == "gibbs":
            if targets.areas is not None:
                raise ModelError("Polygons need method='cokriging'.")
            if signal or neighbors is not None:
                raise ModelError("signal= and neighbors= apply only to method='cokriging'.")
            known = list(inspect.signature(gibbs).parameters)[5:]
            if unknown := set(gibbs_options) - set(known):
                raise ModelError(
                    f"gibbs has no option {min(unknown)!r}; it has {', '.join(known)}."
                )
            drawn = gibbs(self._fit, targets.coords, targets.terms, seed, progress, **gibbs_options)
            found, doubts = drawn[:2], targets.warnings + drawn[2]
        elif method != "cokriging":
            raise ModelError(f"method must be 'cokriging' or 'gibbs', not {method!r}.")
        elif gibbs_options:
            raise ModelError(f"Cokriging has no option {min(gibbs_options)!r}.")
        elif targets.areas is not None:
            back = block_kriged(self._fit, targets, neighbors, progress)
            warn(back.warnings)
            return back
        else:
            kriging = Cokriging(self._fit, neighbors, signal, progress, len(targets.coords))
            found = kriging.predict(targets.coords, targets.terms)
            doubts = targets.warnings + kriging.warnings
            if self.method != "whittle":
                again = partial(
                    cokriged_at, self._fit, targets.coords, targets.terms, neighbors, signal
                )
                widening = Widening.of(self._fit, again)
        transform, coords = self._problem.spec.transform, targets.labelled_coords
        parts = found[0], found[1], coords, doubts, targets.wrap, widening
        back = brought_back(transform, *parts, data=self._problem.data, geometry=targets.geometry)
        warn(back.warnings)
        return back

    @working("simulating")
    def simulate(
        self,
        coords: Any = None,
        seed: Seed = None,
        *,
        conditional: bool = False,
        draws: int | None = None,
        grid: Any = None,
        exog: Any = None,
        signal: bool = False,
        neighbors: int | None = None,
        progress: bool = True,
    ) -> Any:
        """A draw from the fitted model, laid out as `predict(...).mean` is.

        With `draws`, an array `[draws, places, variables]`, where a grid keeps its own axes.
        With `conditional`, the draws scatter about `predict()` as the truth does.
        """
        count = 1 if draws is None else whole_number("draws", draws, 1, 10**6)
        problem, rng = self._problem, np.random.default_rng(seed)
        targets = Targets(problem, coords, grid, exog)
        signal, doubts = signal or targets.areas is not None, targets.warnings
        if conditional:
            kriging = Cokriging(self._fit, neighbors, signal, progress, len(targets.coords))
            values = kriging.simulate(targets.coords, targets.terms, count, rng)
            doubts += kriging.warnings
        elif neighbors is not None:
            raise ModelError("neighbors= applies only with conditional=True.")
        else:
            theta = problem.field.without_noise(self._fit.theta) if signal else self._fit.theta
            at = positions(targets.coords, problem.data.lonlat)
            values = gaussian_draws(problem.field, theta, at, count, rng)
            values += self._fit.problem.regression.trend(self._fit.correction.shift, targets.terms)
        warn(doubts)
        if targets.areas is None:
            values = problem.spec.transform.back(values)
        else:
            values = averaged(self._fit, targets, values)
        if draws is None:
            return targets.wrap(values[0])
        return values.reshape(count, *targets.shape, problem.data.nvars)

    @working("validating")
    def leave_one_out(
        self, *, whole_place: bool = False, neighbors: int | None = None
    ) -> LeaveOneOut:
        """Predict each value from all the others: `mean`, `std`, and a table of `scores`.

        The other variables at its place stay in, unless `whole_place`. The mean is fitted again
        each time, and the covariance is not.
        """
        return leave_one_out(self._fit, whole_place, neighbors)

    @working("testing")
    def goodness_of_fit(self) -> HypothesisTest:
        """Test for correlation left among near `innovations`. A small p-value means a poor fit."""
        return inference.leftover_correlation(self._fit)

    def _predictor(self) -> Predictor:
        return partial(at_points, self._problem)

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.points import point_charts

        return point_charts(self._fit, self.resid.to_numpy(), self.innovations.to_numpy())

    def _describe(self) -> dict[str, str]:
        problem, points = self._problem, self._problem.data
        unit = "; distances in km" * points.lonlat
        facts = {"Points": f"{len(points):,} rows at {', '.join(points.axes)}{unit}"}
        for i, (name, count) in enumerate(zip(points.columns, problem.counts, strict=True), 1):
            facts[f"Variable {i}"] = f"{name}, {count:,} values"
        if self.method == "whittle":
            facts["Log-likelihood"] = f"{self.llf:.2f}, free of scale; not for comparing models"
        return facts
