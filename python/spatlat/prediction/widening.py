"""Prediction intervals that allow for the parameters having been estimated."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from spatlat._progress import working
from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.engine.sensitivity import satterthwaite, slopes
from spatlat.errors import quietly

_MOST_VALUES, _MOST_PARAMETERS = 2000, 200


class Widening:
    """Twice the variance that the estimates' errors give to the predictor is added to its own
    (Harville and Jeske 1992), and the scatter of its variance gives degrees of freedom.

    `predict` gives the mean and the standard deviation at other values of the parameters, on the
    model's scale. It is called once for each parameter, when the first quantile is wanted.
    """

    def __init__(self, predict: Callable[[Array], Any], values: Array, cov: Any) -> None:
        self._predict, self._values, self._cov = predict, values, cov

    @classmethod
    def of(cls, fit: Fit[Any], predict: Callable[[Array], Any]) -> "Widening | None":
        """For kriging, which itself allows for the mean. None where the change is negligible."""
        small = fit.solution.nobs <= _MOST_VALUES and len(fit.theta) <= _MOST_PARAMETERS
        return cls(predict, fit.theta, fit.theta_cov) if small else None

    @classmethod
    def of_series(cls, fit: Fit[Any], predict: Callable[[Array], Any]) -> "Widening | None":
        """For forecasts, which take the mean as known too."""
        values, times = fit.solution.values, fit.solution.nobs / fit.problem.series
        small = times <= _MOST_VALUES / 4 and len(values) <= _MOST_PARAMETERS
        return cls(predict, values, fit.solution.cov) if small else None

    def factor(self, score: float) -> Array:
        """What takes the place of a Gaussian score."""
        stretch, df = self._terms
        return stretch * stdtrit(df, ndtr(score))

    def chance(self, factor: Array) -> Array:
        """The level of the quantile with that factor."""
        stretch, df = self._terms
        return stdtr(df, factor / stretch)

    @cached_property
    @working("finding intervals")
    def _terms(self) -> tuple[Array, Array]:
        cov = self._cov @ np.eye(len(self._values))
        with quietly():
            (_, std), moves = slopes(lambda x: np.array(self._predict(x)), self._values, cov)
        # Where a parameter is hardly identified, these first-order terms would overshoot.
        added = 2 * np.sum(moves[:, 0] ** 2, axis=0) / np.where(std > 0, std, np.inf) ** 2
        df = np.maximum(satterthwaite(std, 2 * moves[:, 1]), 4)
        return np.sqrt(1 + np.minimum(added, 1)), df
