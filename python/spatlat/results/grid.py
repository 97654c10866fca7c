"""The results of a fit to a grid."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Params, Seed
from spatlat.data.grid import Grid, describe, wrapped
from spatlat.data.transform import Transform
from spatlat.errors import ModelError, warn, whole_number
from spatlat.estimators.problem import Fit
from spatlat.estimators.whitening import innovations
from spatlat.inference.comparison import likelihood_ratio
from spatlat.inference.goodness import goodness_of_fit
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.intervals import bootstrap_intervals, profile_interval, replicas
from spatlat.models.law import as_numbers
from spatlat.models.rational import RationalModel
from spatlat.prediction.base import Prediction
from spatlat.prediction.grids import Out, predict_grid
from spatlat.prediction.kriging import Kriging, Pad
from spatlat.results.base import Results

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class GridResults(Results):
    def __init__(
        self, fit: Fit, transform: Transform | None = None, data: Grid | None = None
    ) -> None:
        """With a transform, `fit` is to the transformed values of `data`."""
        self._fit, self._transform, self._data = (
            fit,
            transform or Transform(),
            data or fit.problem.grid,
        )
        solution = fit.solution()
        if self._transform.name:
            slope = self._transform.mean_log_slope(self._data.values)
            solution = replace(solution, llf=solution.llf + solution.nobs * slope)
        super().__init__(solution)

    @cached_property
    def resid(self) -> Any:
        """The data less the fitted mean. They are still correlated in space."""
        return wrapped(self._data, self._fit.residuals(), "resid")

    @cached_property
    def innovations(self) -> Any:
        """What the model's filter leaves of `resid`; NaN where it would need a missing cell.

        They are white noise if the model is right, except for a CAR, whose innovations are the
        errors of predicting each cell from all the others.
        """
        fit = self._fit.in_memory()
        noise = innovations(fit.problem.model, fit.estimate.theta, fit.residuals())
        return wrapped(self._data, noise, "innovations")

    @one_blas_thread()
    def lr_test(self, restricted: "GridResults | Params") -> HypothesisTest:
        """The likelihood-ratio test against a nested fit, or against fixed values by label.

        Both are fitted again by this fit's method, on the cells that both can use.
        """
        problem = self._fit.problem
        if isinstance(restricted, GridResults):
            return likelihood_ratio(self._fit, restricted._fit.problem)
        fixed = problem.fixed | as_numbers(restricted, "restricted")
        return likelihood_ratio(self._fit, replace(problem, fixed=fixed))

    @one_blas_thread()
    def goodness_of_fit(self, lags: int | None = None) -> HypothesisTest:
        """Test for correlation that the model leaves, up to `lags` cells along each axis.

        A small p-value means that the model does not fit.
        """
        return goodness_of_fit(self._fit.in_memory(), lags)

    @one_blas_thread()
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
            each axis.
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
        found = predict_grid(self._fit, self._data, self._transform, **choices, progress=progress)
        warn(found.warnings)
        return found

    @one_blas_thread()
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
        fit, grid = self._fit.in_memory(), self._data
        problem, theta = fit.problem, fit.estimate.theta
        if conditional:
            kriging = Kriging(problem, theta, fit.beta, signal, pad, exog)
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
            trend = fit.trend()
            if design := problem.design:
                rows = design.at(problem.grid, design.exog, np.arange(trend.size))
                trend = (rows @ self._fit.beta).reshape(trend.shape)
                warn(
                    ["Cells with no value of some covariate are NaN."] * bool(np.isnan(trend).any())
                )
            fields = np.array([draw(rng) + trend for _ in range(count)])
        return wrapped(grid, self._transform.back(fields[0] if draws is None else fields))

    @one_blas_thread()
    def _other_limits(
        self, wald: Array, alpha: float, method: str, draws: int, seed: Seed
    ) -> Array:
        if method == "bootstrap":
            refits = replicas(self._fit.in_memory(), seed)
            return bootstrap_intervals(self._solution, refits, alpha, draws)
        if method != "profile":
            raise ModelError(f"method must be 'wald', 'profile' or 'bootstrap', not {method!r}.")
        for i in range(len(self.model.labels)):
            wald[i] = profile_interval(self._fit, i, alpha)
        return wald

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.grid import grid_charts

        return grid_charts(self._fit, self._data, self._transform.name)

    def _facts(self) -> dict[str, str]:
        grid, observed = self._fit.problem.grid, int(self._fit.estimator.cells.count)
        facts = {"Grid": f"{describe(grid.shape)}, {observed:,} cells observed, {self.nobs:,} used"}
        if self._transform.name:
            facts["Transform"] = self._transform.name
        if self._fit.problem.cov_type != "gaussian":
            facts["Standard errors"] = self._fit.problem.cov_type
        if (
            isinstance(self.model, RationalModel)
            and self.model.is_stationary(self.params)
            and (others := len(self.model.equivalents(self.params)) - 1)
        ):
            facts["Equivalent maxima"] = f"{others} more; see model.equivalents(params)"
        return facts
