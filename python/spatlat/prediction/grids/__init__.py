"""Predicting a grid: as a whole, or tile by tile where it is too large for that."""

import os
from functools import partial
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import Grid, wrapped, wrapped_coords
from spatlat.data.tiled import WHOLE, Tiled, balanced
from spatlat.data.transform import Transform
from spatlat.engine.fit import Fit
from spatlat.files.tile_store import checked_store, tile_store
from spatlat.methods.grids.problem import GridProblem
from spatlat.prediction.base import Gaussian, Prediction, brought_back
from spatlat.prediction.grids.seamless import Seamless
from spatlat.prediction.grids.tiles import by_tiles
from spatlat.prediction.kriging import Pad
from spatlat.prediction.widening import Widening

Out = str | os.PathLike[str] | None


def predict_grid(
    fit: Fit[GridProblem],
    *,
    signal: bool = False,
    pad: Pad = 0,
    exog: Any = None,
    only: Array | bool = True,
    local: bool = False,
    out: Out = None,
    overwrite: bool = False,
    overlap: int | None = None,
    progress: bool = True,
) -> Prediction:
    data, transform = fit.problem.data, fit.problem.spec.transform
    path, values = None if out is None else checked_store(out, overwrite), fit.problem.grid.values
    own = fit.problem.design and fit.problem.design.exog
    if (
        isinstance(values, Tiled)
        and values.size > WHOLE
        and not (exog is not None or own or np.any(pad))
    ):
        return by_tiles(fit, signal, path, overlap, progress)
    problem = fit.problem.in_memory()
    kriging = Seamless(problem, fit.theta, fit.beta, signal, pad, exog, only)
    found = kriging.predict(progress, local)
    if only is not True:
        found.std[np.isnan(found.mean)] = np.nan
    widening = Widening.of(fit, partial(_kriged_at, problem, fit.beta, signal, pad, exog, only))
    grid = kriging.grid if np.any(pad) else data
    seen = None if kriging.noise else ~np.isnan(kriging.grid.values)
    parts = grid, transform, found.mean, found.std, found.warnings, path, True
    return grid_prediction(*parts, widening=widening, data=data, seen=seen)


def grid_prediction(
    grid: Grid,
    transform: Transform,
    mean: Array,
    std: Array,
    doubts: list[str],
    out: Out,
    overwrite: bool,
    *,
    widening: Widening | None = None,
    data: Grid | None = None,
    seen: Array | None = None,
) -> Prediction:
    """From a Gaussian on the model's scale. If the grid is not the `data` themselves, `seen` marks
    where their values stand unchanged in it."""
    back = brought_back(transform, mean, std, {}, doubts, np.asarray, data=data or grid)
    if not transform.is_identity and (data is None or seen is not None):
        given = np.asarray((data or grid).values)  # the inverse would change their last bits
        back.mean[~np.isnan(given) if seen is None else seen] = given[~np.isnan(given)]
    if out is not None:
        tile = balanced(grid.shape, WHOLE)
        with tile_store(checked_store(out, overwrite), grid, tile, float) as store:
            store.write((slice(None),) * grid.ndim, np.array([back.mean, back.std]))
    law = Gaussian(transform, mean, std, partial(wrapped, grid), widening)
    layers = wrapped(grid, back.mean), wrapped(grid, back.std, "std")
    return Prediction(*layers, wrapped_coords(grid), back.warnings, _distribution=law)


def _kriged_at(
    problem: GridProblem, beta: Array, signal: bool, pad: Pad, exog: Any, only: Any, theta: Array
) -> tuple[Array, Array]:
    found = Seamless(problem, theta, beta, signal, pad, exog, only).predict(progress=False)
    return found.mean, found.std
