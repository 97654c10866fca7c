"""Predicting a grid: as a whole, or tile by tile where it is too large for that."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import wrapped, wrapped_coords
from spatlat.data.tiled import WHOLE, Tiled, balanced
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
    if isinstance(values, Tiled) and values.size > WHOLE and exog is None and not np.any(pad):
        return by_tiles(fit, signal, path, overlap, progress)
    problem = fit.problem.in_memory()
    kriging = Seamless(problem, fit.theta, fit.beta, signal, pad, exog, only)
    found = kriging.predict(progress, local)
    if only is not True:
        found.std[np.isnan(found.mean)] = np.nan
    widening = Widening.of(fit, partial(_kriged_at, problem, fit.beta, signal, pad, exog, only))
    grid = kriging.grid if np.any(pad) else data
    back = brought_back(
        transform,
        found.mean,
        found.std,
        found.coords,
        found.warnings,
        np.asarray,
        widening,
        data=data,
    )
    if not transform.is_identity and not kriging.noise:  # its inverse would change the last bits
        given = np.asarray(data.values)
        back.mean[~np.isnan(kriging.grid.values)] = given[~np.isnan(given)]
    if path:
        with tile_store(path, grid, balanced(grid.shape, WHOLE), float) as store:
            store.write((slice(None),) * grid.ndim, np.array([back.mean, back.std]))
    mean, std = wrapped(grid, back.mean), wrapped(grid, back.std, "std")
    law = Gaussian(transform, found.mean, found.std, partial(wrapped, grid), widening)
    return replace(back, mean=mean, std=std, coords=wrapped_coords(grid), _distribution=law)


def _kriged_at(
    problem: GridProblem, beta: Array, signal: bool, pad: Pad, exog: Any, only: Any, theta: Array
) -> tuple[Array, Array]:
    found = Seamless(problem, theta, beta, signal, pad, exog, only).predict(progress=False)
    return found.mean, found.std
