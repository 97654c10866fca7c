"""Filling a grid as one stationary field."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatlat.data.grid import Grid
from spatlat.data.transform import Transform
from spatlat.engine.fit import Fit
from spatlat.filling.filled import CONSTANT, UNSETTLED, Filled, constant
from spatlat.inference.comparison import ranking
from spatlat.methods.grids.choosing import candidates
from spatlat.methods.grids.conditioning import Cells
from spatlat.methods.grids.problem import GridProblem
from spatlat.prediction.base import Prediction, extended
from spatlat.prediction.folds import CrossValidation, under_gaps
from spatlat.prediction.grids import Out, grid_prediction, predict_grid
from spatlat.prediction.held_out import on_grid
from spatlat.results.grid import GridResults


def of_field(
    grid: Grid,
    transform: Transform,
    wanted: Any = True,
    exog: Any = None,
    progress: bool = False,
    out: Out = None,
) -> Filled:
    """Its warnings are left for the caller to emit."""
    # While these live, the fits and the prediction share one order of the cells and one tree.
    cells = Cells(grid.values) if isinstance(grid.values, np.ndarray) else None
    fits = candidates(grid, transform, exog, progress)
    best, table = fits[0], ranking(fits)
    del fits  # the losers' arrays would add to the peak of memory
    found = predict_grid(best, only=wanted, local=True, overwrite=True, progress=progress, out=out)
    del cells
    return as_filled(found, best, table, wanted, GridResults(best))


def as_filled(
    found: Prediction,
    best: Fit[GridProblem],
    table: pd.DataFrame,
    wanted: Any,
    results: GridResults,
) -> Filled:
    # A parameter on a bound casts doubt on its own standard error, but not on the map.
    doubts = found.warnings + [UNSETTLED] * (not best.solution.converged)
    more = {"results": results, "_validate": partial(validated, best, wanted)}
    return extended(found, Filled, warnings=doubts, candidates=table, **more)


def validated(fit: Fit[GridProblem], wanted: Any) -> CrossValidation | None:
    return under_gaps(fit, partial(on_grid, local=True), wanted)


def of_constant(grid: Grid, transform: Transform, wanted: Any, out: Out) -> Filled | None:
    values = np.asarray(grid.values)
    least = np.fmin.reduce(values, axis=None)
    if not np.isfinite(least) or least != np.fmax.reduce(values, axis=None):
        return None
    transform.check(grid)
    layers = np.array([np.full(grid.shape, float(least)), np.zeros(grid.shape)])
    layers[:, np.isnan(values) & np.logical_not(wanted)] = np.nan
    return constant(grid_prediction(grid, Transform(), layers[0], layers[1], [CONSTANT], out, True))
