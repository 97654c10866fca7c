"""For each kind of data, the prediction of values that a fit has not seen.

`hidden` is a mask shaped like the data, and each prediction is a vector over its true entries.
"""

import numpy as np

from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.sites.problem import PanelProblem
from spatlat.prediction.base import Gaussian
from spatlat.prediction.cokriging import Cokriging
from spatlat.prediction.forecast import Forecaster
from spatlat.prediction.grids.seamless import Seamless
from spatlat.prediction.widening import Widening


def on_grid(fit: Fit[GridProblem], hidden: Array, local: bool = False) -> Gaussian:
    def predict(theta: Array) -> tuple[Array, Array]:
        found = Seamless(fit.problem, theta, fit.beta, False, only=hidden).predict(False, local)
        return found.mean[hidden], found.std[hidden]

    widening = Widening.of(fit, predict)
    return Gaussian(fit.problem.spec.transform, *predict(fit.theta), widening=widening)


def at_points(whole: PointProblem, fit: Fit[PointProblem], hidden: Array) -> Gaussian:
    """Of the measurements, with the errors that they are known to have in the `whole` data."""
    rows, errors = hidden.any(axis=1), whole.known_errors[hidden]

    def predict(source: Fit[PointProblem]) -> tuple[Array, Array]:
        places = fit.problem.data.coords[rows], fit.problem.terms[rows]
        mean, std = (x[hidden[rows]] for x in Cokriging(source, None).predict(*places))
        return mean, np.sqrt(std**2 + errors)

    plain = fit.solution.method == "whittle"
    widening = None if plain else Widening.of(fit, lambda theta: predict(fit.moved(theta)))
    return Gaussian(fit.problem.spec.transform, *predict(fit), widening=widening)


def in_panel(fit: Fit[PanelProblem], hidden: Array) -> Gaussian:
    def predict(source: Fit[PanelProblem]) -> tuple[Array, Array]:
        mean, std = Forecaster(source).filled()
        return mean[hidden], std[hidden]

    widening = Widening.of_series(fit, lambda values: predict(fit.moved(values)))
    return Gaussian(fit.problem.spec.transform, *predict(fit), widening=widening)
