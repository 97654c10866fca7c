"""The results of a fit of a stack."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat._types import Array, Seed
from spatlat.data.grid import wrapped
from spatlat.engine.fit import Fit
from spatlat.errors import ModelError, warn, whole_number
from spatlat.inference.intervals import Intervals
from spatlat.inference.summary import Summary, laid_out
from spatlat.methods.stacks.problem import StackProblem
from spatlat.prediction.base import Prediction
from spatlat.prediction.folds import Predictor
from spatlat.prediction.grids import Out, grid_prediction
from spatlat.prediction.stacks import StackKriging, in_stack
from spatlat.results.base import FitResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart

_MOST_ROWS = 60
_SURE = "With so many layers of so few cells, std is too small; sl.fill corrects it by validation."


class StackResults(FitResults[StackProblem]):
    """The parameters have no standard errors: `bse` and what rests on it are NaN."""

    def __init__(self, fit: Fit[StackProblem], intervals: Intervals | None = None) -> None:
        super().__init__(fit, Intervals(fit.solution, None))

    @cached_property
    def layers(self) -> pd.DataFrame:
        """A row for each layer that has values: the share `observed`, the `mean`, and the share of
        its finest detail that the other layers and the covariates foretell, `shared`."""
        images, parts = self._problem.images, self._problem.model.parts(self._fit.theta)
        precisions = (self._problem.model.root(parts, 0) ** 2).sum(axis=0)
        shared = 1 - 1 / (precisions * self._covariance(0).diagonal())
        table = pd.DataFrame({"observed": images.weights, "mean": parts.mean, "shared": shared})
        return table[images.first :].set_axis(pd.Index(images.order, name="layer")).sort_index()

    def correlations(self, band: int = 0) -> pd.DataFrame:
        """Between the layers and covariates, in a band of scales. Band 0 is the finest, and each
        next one's waves are 1.8 times as long."""
        law, images = self._problem.model, self._problem.images
        table = self._covariance(whole_number("band", band, 0, law.bands.count - 1))
        table /= np.sqrt(np.outer(table.diagonal(), table.diagonal()))
        names = [*law.names[: images.first], *images.order.tolist()]
        order = np.r_[: images.first, images.first + np.argsort(images.order)]
        return pd.DataFrame(table, names, names).iloc[order, order]

    @cached_property
    def resid(self) -> Any:
        """The data less each layer's mean."""
        images = self._problem.images
        means = self.layers["mean"].reindex(range(images.layers.count)).to_numpy()
        cube = images.layers.cube(images.values - means[:, None, None])
        return wrapped(self._problem.data, cube, "resid")

    @cached_property
    @working("finding residuals")
    def innovations(self) -> Any:
        """The error of predicting each observed cell from all the others, standardised."""
        found = self._problem.noise(self._fit.theta, self._fit.beta)
        return wrapped(self._problem.data, self._problem.images.layers.cube(found), "innovations")

    @working("predicting")
    def predict(
        self, *, out: Out = None, overwrite: bool = False, progress: bool = True
    ) -> Prediction:
        """Fill every gap. Observed cells come back unchanged, with a `std` of zero.

        `out` is a path that ends in `.zarr` to write the result to.
        """
        kriging, problem = StackKriging(self._fit), self._problem
        mean, std = kriging.predict(True, False, progress)
        slopes = np.count_nonzero(problem.model.parents >= 0, axis=1).mean()
        loose = slopes > 10 and problem.images.values[0].size < 100 * slopes
        parts = (
            problem.data,
            problem.spec.transform,
            mean,
            std,
            kriging.warnings + [_SURE] * int(loose),
        )
        warn((found := grid_prediction(*parts, out, overwrite)).warnings)
        return found

    @working("simulating")
    def simulate(
        self,
        seed: Seed = None,
        *,
        conditional: bool = False,
        draws: int | None = None,
        progress: bool = True,
    ) -> Any:
        """A cube from the fitted model; with `draws`, that many along a new first axis.

        With `conditional`, they agree with the data. Layers that had no value stay missing.
        """
        if not conditional:
            return wrapped(self._problem.data, self._simulated(seed, draws))
        count = 1 if draws is None else whole_number("draws", draws, 1, 10**6)
        fields = (kriging := StackKriging(self._fit)).simulate(count, seed, progress)
        warn(kriging.warnings)
        fields = self._problem.spec.transform.back(fields[0] if draws is None else fields)
        return wrapped(self._problem.data, fields)

    def summary(self) -> Summary:
        """The table of `layers`, with any warnings."""
        facts, table = self._facts() | {"Method": "whittle, by stochastic EM"}, self.layers
        if len(table) > _MOST_ROWS:
            facts["Shown"] = f"the first {_MOST_ROWS}; layers has all"
        styles = {"observed": "{:.0%}", "mean": "{:.5g}", "shared": "{:.0%}"}
        cells = pd.DataFrame({k: table[k][:_MOST_ROWS].map(x.format) for k, x in styles.items()})
        return laid_out(repr(self.model), facts, cells, self.warnings)

    def wald_test(self, *_: Any, **__: Any) -> Any:
        raise ModelError("The parameters of Stack() have no standard errors, and so no tests.")

    lr_test = _other_limits = wald_test

    def _covariance(self, band: int) -> Array:
        law = self._problem.model
        colour = np.linalg.inv(law.root(law.parts(self._fit.theta), band).toarray())
        return colour @ colour.T

    def _predictor(self) -> Predictor:
        return in_stack

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.stack import stack_charts

        coarse = min(3, self._problem.model.bands.count - 1)
        tables = {"fine detail": self.correlations(), "broad patterns": self.correlations(coarse)}
        return stack_charts(self._fit, tables)

    def _describe(self) -> dict[str, str]:
        images = self._problem.images
        facts = {"Stack": f"{images.layers}, {self.nobs:,} cells observed"}
        if empty := images.layers.count - len(images.order):
            facts["Empty"] = f"{empty:,} layers, which their neighbours in time fill"
        return facts
