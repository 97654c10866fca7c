"""The missing responses of regions, and the labels of whatever is predicted for them."""

from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.grid import Grid, wrapped, wrapped_coords
from spatlat.data.origin import origin
from spatlat.engine.fit import Fit
from spatlat.methods.regions.problem import RegionProblem
from spatlat.prediction.base import Gaussian
from spatlat.prediction.widening import Widening


def by_region(data: Grid, values: Array) -> Any:
    """A Series if the regions have ids, and else shaped like the data."""
    index = origin(data).index
    return (
        wrapped(data, values) if index is None else pd.Series(values, index, name=origin(data).name)
    )


def region_coords(data: Grid) -> dict[str, Array]:
    index = origin(data).index
    return wrapped_coords(data) if index is None else {index.name or "region": index.to_numpy()}


def responses(fit: Fit[RegionProblem], where: Any = ...) -> Gaussian:
    """At those cells of the data; by default at all, in their shape."""
    problem = fit.problem
    known = np.array([np.where(np.isnan(problem.data.values), np.nan, 0)] * 2)
    known[0][~np.isnan(known[0])] = problem.observed[:, 0]
    if problem.seen.all():
        return Gaussian(problem.spec.transform, known[0][where], known[1][where])
    general, gaps = problem.general(), problem.kept & np.isnan(problem.data.values)

    def predict(theta: Array, shift: Array | None = None) -> tuple[Array, Array]:
        mean, std = known.copy()
        mean[gaps], own, added = general.conditional(theta, shift)
        std[gaps] = np.sqrt(own + added)
        return mean[where], std[where]

    found = predict(fit.theta, problem.shift(fit.beta))
    return Gaussian(problem.spec.transform, *found, widening=Widening.of(fit, predict))
