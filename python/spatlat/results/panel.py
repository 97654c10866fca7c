"""The results of a fit to a panel."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat._types import Array, Seed
from spatlat.data.panel import Panel, frame
from spatlat.engine.fit import Fit
from spatlat.errors import ModelError, warn, whole_number
from spatlat.inference import sites as inference
from spatlat.inference.comparison import likelihood_ratio
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.sites.problem import PanelProblem
from spatlat.prediction.base import Prediction, brought_back
from spatlat.prediction.folds import Predictor
from spatlat.prediction.forecast import Forecaster
from spatlat.prediction.held_out import in_panel
from spatlat.prediction.widening import Widening
from spatlat.results.base import FitResults

if TYPE_CHECKING:
    from spatlat.plots.charts import Chart


class PanelResults(FitResults[PanelProblem]):
    """Tables come back as the panel is laid out: a row for each time, a column for each site."""

    @property
    def coefs(self) -> Array:
        """[p, sites, sites]: the matrices A_i."""
        sites = len(self._problem.data.sites)
        return (
            self._problem.model.dynamics(self._fit.theta)
            .ar.reshape(sites, -1, sites)
            .swapaxes(0, 1)
            .copy()
        )

    @property
    def precision(self) -> pd.DataFrame:
        """K, the inverse of the covariance of the errors."""
        sites = list(self._problem.data.sites)
        return pd.DataFrame(
            self._problem.model.dynamics(self._fit.theta).precision.copy(), sites, sites
        )

    @cached_property
    def resid(self) -> pd.DataFrame:
        """The data, after any transform, less the fitted mean. They are still correlated."""
        trend = Forecaster(self._fit).trend()
        return frame(self._problem.data, self._problem.whole.values.T - trend)

    @cached_property
    def innovations(self) -> pd.DataFrame:
        """The errors ε; NaN at the first p times, and where a value that enters is missing."""
        return frame(self._problem.data, Forecaster(self._fit).errors())

    @working("predicting")
    def predict(
        self, steps: int | None = None, *, data: Any = None, exog: Any = None
    ) -> Prediction:
        """Forecast `steps` times; or, without it, fill the gaps from all the other values.

        `data` is another panel of the same sites, to use in place of the fitted one. `exog` gives
        the covariates at the new times. `std` takes the parameters as known; `conf_int` does not.
        """
        source = self._forecaster(data, exog, steps is not None)
        steps = steps if steps is None else self._steps(steps, 1)
        other = None if data is None else source.panel
        widening = Widening.of_series(self._fit, partial(_at, self._fit, other, exog, steps))
        return self._prediction(*source.predicted(steps, exog), widening)

    @working("predicting")
    def backtest(self, data: Any = None, *, others: bool = False, exog: Any = None) -> Prediction:
        """Predict each value from the p times before; with `others`, from the other sites too.

        It is NaN where the value, or one that enters, is missing. Pass later `data` for a fair
        test: by default the fit is tried on its own.
        """
        source = self._forecaster(data, exog, False)
        return self._prediction(source.panel, *source.one_step(others), gaps_expected=True)

    @working("simulating")
    def simulate(
        self,
        seed: Seed = None,
        *,
        steps: int | None = None,
        conditional: bool = False,
        draws: int | None = None,
        exog: Any = None,
    ) -> Any:
        """A new panel from the fitted model; with `draws`, an array `[draws, times, sites]`.

        With `steps`, the data's future; with `conditional`, the data with their gaps drawn.
        """
        count = 1 if draws is None else whole_number("draws", draws, 1, 10**6)
        source, rng = self._forecaster(None, exog, steps is not None), np.random.default_rng(seed)
        panel = source.panel
        if steps is not None:
            panel, trend = source.future(self._steps(steps, count), exog)
            values = source.paths(steps, count, rng) + trend
        elif conditional:
            whole = source.completed()
            values = np.array([source.with_data(whole.draw(rng)) for _ in range(count)])
        else:
            series = [source.dynamics.stationary(len(panel.times), rng) for _ in range(count)]
            values = series + source.trend()
        warn(_unknown(values))
        values = self._problem.spec.transform.back(values)
        return frame(panel, values[0]) if draws is None else values

    @working("testing")
    def goodness_of_fit(self, lags: int | None = None) -> HypothesisTest:
        """The portmanteau test for correlation left in the errors, by default at up to 10 lags."""
        return inference.portmanteau(self._fit, lags)

    @working("testing")
    def common_ar_test(self) -> HypothesisTest:
        """Test that every site follows one autoregression on its own past: A_i = b_i I."""
        return likelihood_ratio(self._fit, inference.common_ar(self._problem))

    @working("testing")
    def isolation_test(self, site: Hashable) -> HypothesisTest:
        """Test that a site has no neighbours: its errors are independent of the others'."""
        return likelihood_ratio(self._fit, inference.isolated(self._problem, site))

    @working("testing")
    def equal_variance_test(self) -> HypothesisTest:
        """Test that every site has the same variance, given the past and the other sites."""
        return likelihood_ratio(self._fit, inference.equal_variances(self._problem))

    def _forecaster(self, data: Any, exog: Any, ahead: bool) -> Forecaster:
        if data is None and exog is not None and not ahead:
            raise ModelError("exog= gives the covariates at new times: with steps=, or with data=.")
        panel = data if data is None or isinstance(data, Panel) else Panel(data)
        return Forecaster(self._fit, panel, exog)

    def _steps(self, steps: int, draws: int) -> int:
        return whole_number("steps", steps, 1, min(10**5, 10**9 // draws // len(self.precision)))

    def _prediction(
        self,
        panel: Panel,
        mean: Array,
        std: Array,
        widening: Widening | None = None,
        gaps_expected: bool = False,
    ) -> Prediction:
        warnings = [] if gaps_expected else _unknown(mean)
        coords = {"time": panel.times.to_numpy(), "site": np.array(panel.sites, dtype=object)}
        found = brought_back(
            self._problem.spec.transform,
            mean,
            std,
            coords,
            warnings,
            partial(frame, panel),
            widening,
            data=self._problem.data,
        )
        warn(found.warnings)
        # A transform and its inverse would change the last bits of what was observed.
        return replace(found, mean=found.mean.mask(std == 0, panel.values))

    def _predictor(self) -> Predictor:
        return in_panel

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.panel import panel_charts

        return panel_charts(self._fit, self.resid.to_numpy(), self.innovations.to_numpy())

    def _describe(self) -> dict[str, str]:
        problem, panel = self._problem, self._problem.data
        first, last = panel.times[[0, -1]].astype(str)
        return {
            "Sites": f"{len(panel.sites):,}",
            "Times": f"{len(panel.times):,}, from {first} to {last}",
            "Values": f"{self.nobs:,} explained, {len(problem.whole.cells):,} missing",
        }


def _at(
    fit: Fit[PanelProblem], panel: Panel | None, exog: Any, steps: int | None, values: Array
) -> tuple[Array, Array]:
    return Forecaster(fit.moved(values), panel, exog).predicted(steps, exog)[1:]


def _unknown(values: Array) -> list[str]:
    count = np.count_nonzero(np.isnan(values))
    return [f"{count:,} values stay NaN, since their covariates are not known."] * bool(count)
