"""The default intervals and p-values: for each parameter, the cheapest that holds its level."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from spatlat._progress import progress_bar, working
from spatlat._types import Array
from spatlat.engine.fit import Fit, Solution
from spatlat.errors import listing, warn
from spatlat.inference.calibration import Calibration, calibrate, unbiased
from spatlat.inference.hypotheses import HypothesisTest, small_sample_f
from spatlat.inference.profiles import Profile

USUAL = 0.05
_PRECISION = 0.05  # of the root of the ratio statistic; the last step is then interpolated
_MOST_SAVED = 100  # coefficients of the mean, for the slopes of their covariance


class Intervals:
    """Worked out when first wanted, since some take searches; or else restored from a file."""

    def __init__(self, solution: Solution, fit: Fit[Any] | None) -> None:
        self._solution, self._fit = solution, fit

    @cached_property
    @working("finding intervals")
    def calibration(self) -> Calibration:
        if self._fit is None:
            return Calibration.wald(self._solution)
        found = calibrate(self._fit, self._basis)
        warn(found.doubts)
        return found

    @cached_property
    def usual(self) -> Array:
        return self._limits(USUAL)

    def limits(self, alpha: float) -> Array:
        return self.usual.copy() if alpha == USUAL else self._limits(alpha)

    @cached_property
    @working("testing")
    def pvalues(self) -> Array:
        """A variance or a range cannot be negative, so its test is one-sided."""
        found = self.calibration
        pvalues = found.pvalues()
        for i in np.flatnonzero(found.profiled & ~(pvalues < 1e-8)):
            root = self._profile(int(i)).root_at_zero()
            pvalues[i] = (
                2 * stdtr(found.df[i], -root) if found.low[i] < 0 < found.high[i] else ndtr(-root)
            )
        return pvalues

    def of_mean(self, test: HypothesisTest, rows: Array) -> HypothesisTest:
        """Wald's test of these restrictions on the mean, with the intervals' allowances."""
        found, count = self.calibration, len(self._solution.model.labels)
        used = count + np.flatnonzero(rows.any(axis=0))
        shrink = np.mean(self._solution.cov.diagonal()[used] / found.spread[used] ** 2)
        if len(found.mean):
            return small_sample_f(test.statistic * shrink, rows, found.mean)
        if (df := float(found.df[used].mean())) == np.inf:
            return test
        return HypothesisTest(float(test.statistic * shrink / test.df), test.df, df)

    def describe(self) -> str:
        found, labels = self.calibration, np.array(self._solution.labels)
        parts = [f"profile for {listing(labels[found.profiled], 4)}"] * bool(found.profiled.any())
        if (heavy := found.heavy > 1).any():
            parts.append(f"widened for {listing(labels[heavy], 2)}")
        if (least := found.df[len(self._solution.model.labels) :].min(initial=np.inf)) < 100:
            parts.append(f"t for the mean, on {least:.1f} or more degrees of freedom")
        if not parts and np.isnan(found.spread).all():
            return "none, since there are no standard errors"
        return "; ".join(parts) or "from the standard errors"

    def record(self) -> dict[str, Any]:
        """JSON has no infinity, so a limit that is null is read as one."""
        found = self.calibration.record()
        if len(self._solution.labels) <= 10 * _MOST_SAVED or found["profiled"].any():
            found |= {"usual": self.usual, "pvalues": self.pvalues}
        # One value stands for an array that is the same throughout.
        found |= {
            k: x[0]
            for k, x in found.items()
            if np.ndim(x) == 1 and k != "doubts" and (x == x[0]).all()
        }
        return found | ({"mean": []} if found["mean"].shape[1] > _MOST_SAVED else {})

    def restore(self, saved: dict[str, Any]) -> None:
        count = len(self._solution.labels)

        def array(name: str, null: Any = np.nan, *shape: int) -> Array:
            values = np.broadcast_to(np.array(saved[name], float), (count, *shape))
            return np.where(np.isnan(values), null, values)

        size = count - len(self._solution.model.labels)
        mean = np.array(saved["mean"], float).reshape(len(saved["mean"]), size, size)
        self.calibration = Calibration(
            array("centre"),
            array("spread"),
            array("df", np.inf),
            array("logged") > 0,
            array("low", -np.inf),
            array("high", np.inf),
            array("profiled") > 0,
            array("heavy"),
            mean,
            [str(text) for text in saved["doubts"]],
        )
        if "usual" in saved:
            known = self.calibration.profiled | ~np.isnan(self.calibration.spread)
            self.usual = array("usual", np.where(known[:, None], [-np.inf, np.inf], np.nan), 2)
            self.pvalues = array("pvalues")

    @cached_property
    def _basis(self) -> Fit[Any]:
        assert self._fit is not None
        return unbiased(self._fit)

    def _profile(self, index: int) -> Profile:
        return Profile(self._basis, index, _PRECISION, self.calibration.heavy[index])

    @working("finding intervals")
    def _limits(self, alpha: float) -> Array:
        found = self.calibration
        limits, profiled = found.limits(alpha), np.flatnonzero(found.profiled)
        if self._fit is None:
            warn(
                ["Without the data, only 95% intervals follow the likelihood."]
                * bool(len(profiled))
            )
            return limits
        for i in progress_bar("intervals", len(profiled), True, profiled):
            limits[i] = self._profile(i).limits(stdtrit(found.df[i], 1 - alpha / 2))
        for i in range(len(self._fit.theta)):
            limits[i] = self._fit.problem.within_reach(self._fit.theta, i, limits[i])
        return limits
