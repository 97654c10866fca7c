"""The missing responses of regions, and the labels of what is predicted or scored for them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array, Seed
from spatlat.data.grid import Grid, wrapped, wrapped_coords
from spatlat.data.origin import origin
from spatlat.engine.fit import Fit
from spatlat.errors import ModelError
from spatlat.methods.regions.problem import RegionProblem
from spatlat.prediction.base import Gaussian
from spatlat.prediction.folds import CrossValidation, Predictor, cross_validated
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


def validated_regions(
    fit: Fit[Any], predict: Predictor, folds: int, blocks: bool, seed: Seed, data: Grid
) -> CrossValidation:
    if blocks is True and data.ndim == 1:
        raise ModelError("Weights do not say where regions lie, so there are no blocks=.")
    found = cross_validated(fit, predict, folds, blocks, seed, data)
    if (index := origin(data).index) is None:
        return found
    return replace(found, table=found.table.iloc[:, 1:].set_axis(index[~np.isnan(data.values)]))
