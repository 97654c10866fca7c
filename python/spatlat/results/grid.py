"""The results of a fit to a grid."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spatlat._progress import working
from spatlat._types import Seed
from spatlat.data.grid import describe, wrapped
from spatlat.errors import ModelError, warn, whole_number
from spatlat.inference.goodness import goodness_of_fit
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.grids.whitening import innovations
from spatlat.models.rational import RationalModel
from spatlat.prediction.base import Prediction
from spatlat.prediction.folds import Predictor
from spatlat.prediction.grids import Out, predict_grid
from spatlat.prediction.grids.seamless import Seamless
from spatlat.prediction.held_out import on_grid
from spatlat.prediction.kriging import Pad
from spatlat.results.base import FitResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class GridResults(FitResults[GridProblem]):
    @cached_property
    def resid(self) -> Any:
        """The data less the fitted mean. They are still correlated in space."""
        return wrapped(self._problem.data, self._problem.residuals(self._fit.beta), "resid")

    @cached_property
    def innovations(self) -> Any:
        """What the model's filter leaves of `resid`; NaN where it would need a missing cell.

        They are white noise if the model is right, except for a CAR, whose innovations are the
        errors of predicting each cell from all the others.
        """
        residuals = self._problem.in_memory().residuals(self._fit.beta)
        noise = innovations(self._problem.model, self._fit.theta, residuals)
        return wrapped(self._problem.data, noise, "innovations")

    @working("testing")
    def goodness_of_fit(self, lags: int | None = None) -> HypothesisTest:
        """Test for correlation that the model leaves, up to `lags` cells along each axis.

        A small p-value means that the model does not fit.
        """
        return goodness_of_fit(self._fit, lags)

    @working("predicting")
    def predict(
        self,
        *,
        signal: bool = False,
        pad: Pad = 0,
        exog: Any = None,
        out: Out = None,
        overwrite: bool = False,
        overlap: int | None = None,
        progress: bool = True,
    ) -> Prediction:
        """Krige the gaps from all the data: `mean`, and the `std` of a new observation there.

        Observed cells come back unchanged, with a `std` of zero.

        Parameters
        ----------
        signal
            Predict the field without its nugget, at every cell.
        pad
            Cells to add beyond the edge: a number, one for each axis, or a (before, after) pair for
            each axis. Along an axis that wraps, they repeat the cells at its other end.
        exog
            The covariates on the whole of the grid that is predicted, where the fit's lack them.
        out, overwrite
            A path that ends in `.zarr` to write the result to, and whether to replace one there.
        overlap
            A large Dask array or memory map is kriged tile by tile, each with this many cells of
            its neighbours; by default an eighth of a tile.
        """
        choices = {"signal": signal, "pad": pad, "exog": exog, "overlap": overlap}
        choices |= {"out": out, "overwrite": overwrite}
        found = predict_grid(self._fit, **choices, progress=progress)
        warn(found.warnings)
        return found

    @working("simulating")
    def simulate(
        self,
        seed: Seed = None,
        *,
        conditional: bool = False,
        draws: int | None = None,
        signal: bool = False,
        pad: Pad = 0,
        exog: Any = None,
        progress: bool = True,
    ) -> Any:
        """A complete grid from the fitted model; with `draws`, that many along a new first axis.

        With `conditional`, the draws agree with the data and scatter about `predict()` as the truth
        does; the remaining arguments are then those of `predict`.
        """
        count = 1 if draws is None else whole_number("draws", draws, 1, 10**6)
        fit, grid = self._fit, self._problem.data
        problem, theta = fit.problem.in_memory(), fit.theta
        if conditional:
            kriging = Seamless(problem, theta, fit.beta, signal, pad, exog)
            grid = kriging.grid if np.any(pad) else grid
            fields = kriging.simulate(count, seed, progress)
            warn(kriging.warnings)
        elif signal or np.any(pad) or exog is not None:
            raise ModelError("signal=, pad= and exog= apply only with conditional=True.")
        else:
            problem.model.valid_theta(self.params)
            draw, rng = (
                problem.model.sampler(theta, problem.grid.shape),
                np.random.default_rng(seed),
            )
            trend = problem.trend(fit.beta)
            if design := problem.design:
                rows = design.at(problem.grid, design.exog, np.arange(trend.size))
                trend = (rows @ self._fit.beta).reshape(trend.shape)
                warn(
                    ["Cells with no value of some covariate are NaN."] * bool(np.isnan(trend).any())
                )
            fields = np.array([draw(rng) + trend for _ in range(count)])
        return wrapped(
            grid, self._problem.spec.transform.back(fields[0] if draws is None else fields)
        )

    def _predictor(self) -> Predictor:
        return on_grid

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.grid import grid_charts

        return grid_charts(self._fit)

    def _describe(self) -> dict[str, str]:
        grid, observed = self._fit.problem.grid, self._problem.count
        facts = {"Grid": f"{describe(grid.shape)}, {observed:,} cells observed, {self.nobs:,} used"}
        if plain := self._problem.unweighted(self._fit.theta):
            facts["By least squares"] = ", ".join(plain)
        if (
            isinstance(self.model, RationalModel)
            and self.model.is_stationary(self.params)
            and (others := len(self.model.equivalents(self.params)) - 1)
        ):
            facts["Equivalent maxima"] = f"{others} more; see model.equivalents(params)"
        return facts
