"""Filling a grid's gaps, or mapping points, in one call."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat.data.grid import Grid, as_grid, in_memory, wrapped, wrapped_coords
from spatlat.data.points import Points, as_named
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.data.transform import Transform, named_transform
from spatlat.engine.fit import Fit
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError, quietly, warn
from spatlat.files.tile_store import checked_store, tile_store
from spatlat.inference.comparison import ranking
from spatlat.methods.grids.choosing import candidates, wanted_cells
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.points.choosing import chosen
from spatlat.methods.points.problem import PointProblem
from spatlat.models.covariances import Nugget
from spatlat.prediction.base import Prediction, brought_back, extended
from spatlat.prediction.folds import CrossValidation, under_gaps
from spatlat.prediction.grids import Out, predict_grid
from spatlat.prediction.held_out import on_grid
from spatlat.prediction.measured import with_data
from spatlat.prediction.targets import Targets
from spatlat.results.grid import GridResults
from spatlat.results.points import PointResults

_UNSETTLED = "The search for the model did not converge, so a better map may exist."
_CONSTANT = "Every value is the same, so that value is given everywhere, as if it could not vary."
#: How those doubts of a fit begin that bear on its standard errors, and not on its map.
_OF_ERRORS = ("The fit is on the boundary", "The information is", "The data are far from Gaussian")


@dataclass(frozen=True, repr=False)
class Filled(Prediction):
    #: The fit of the model that was chosen; None if the data are constant.
    results: Any
    #: Every model that was tried, best first.
    candidates: pd.DataFrame
    _validate: Any = field(default=None, kw_only=True)

    @cached_property
    @one_blas_thread()
    def validation(self) -> CrossValidation | None:
        """`mae`, `rmse`, `crps` and `coverage`, worked out when first asked for.

        On a grid they are of observed cells, hidden under the gaps' own shapes; at points, of ten
        folds. None if the data are constant, or a grid has no gaps.
        """
        return self._validate and self._validate()


def fill(
    grid: Any,
    *,
    at: Any = None,
    bounds: Any = None,
    where: Any = None,
    max_gap: float | None = None,
    exog: Any = None,
    out: Out = None,
    overwrite: bool = False,
    overlap: int | None = None,
    progress: bool = True,
) -> Filled:
    """Choose a model from what was observed, fit it, and krige from all the data.

    The candidates are Matérn fields with one scale or two, each with a nugget. On a grid AIC
    chooses, and the best is tried with a linear trend. At points BIC does, among anisotropic models
    too, and transforms of skewed amounts. Observed values come back unchanged, with a `std` of
    zero.

    A large Dask array or memory map is fitted and kriged tile by tile, with no trend. `out`,
    `overwrite` and `overlap` are as in `predict`.

    Parameters
    ----------
    grid
        A grid in any form that `fit` takes, or `Points`.
    at
        For points, where to predict: coordinates, polygons or a `Grid`. By default, their own rows.
    bounds
        `(low, high)`, within which predictions stay; either may be None.
    where, max_gap
        On a grid, missing cells stay missing outside this boolean mask, and further than this many
        cells from any observed one.
    exog
        On a grid, covariates by name, such as a height. They and the mask may lack leading axes.
    """
    whole = {"where": where, "max_gap": max_gap, "exog": exog}
    given = [name for name, x in whole.items() if x is not None]
    if isinstance(grid, Points):
        if out is not None or overlap is not None:
            raise ModelError("out= and overlap= are for grids; write to_frame() of the result.")
        if given:
            raise ModelError(
                f"{given[0]}= is for grids; at points use at=, or sl.fit for covariates."
            )
        return _of_points(as_named(grid), at, bounds, progress)
    if at is not None:
        raise ModelError("at= is for sl.Points(coords, values); a grid is filled at its own gaps.")
    grid, transform = as_grid(grid), named_transform(None, bounds)
    if out is not None:
        checked_store(out, overwrite)
    wanted: Any = True
    if not isinstance(grid.values, Tiled) or grid.values.size <= WHOLE:
        wanted = wanted_cells(loaded := in_memory(grid), where, max_gap)
        if flat := _of_constant(loaded, transform, wanted, out):
            return flat
    elif given:
        raise ModelError(f"{given[0]}= needs the array in memory; load it, or fill it in parts.")
    with one_blas_thread():
        fits = candidates(grid, transform, exog, progress)
        best, table = fits[0], ranking(fits)
        del fits  # the losers' arrays would add to the peak of memory
        found = predict_grid(
            best,
            only=wanted,
            local=True,
            out=out,
            overwrite=True,
            overlap=overlap,
            progress=progress,
        )
    # A parameter on a bound casts doubt on its own standard error, but not on the map.
    doubts = found.warnings
    if not best.solution.converged:
        doubts.append(_UNSETTLED)
    warn(doubts)
    more = {"results": GridResults(best), "_validate": partial(_validated, best, wanted)}
    return extended(found, Filled, warnings=doubts, candidates=table, **more)


def _validated(fit: Fit[GridProblem], wanted: Any) -> CrossValidation | None:
    if isinstance(values := fit.problem.data.values, Tiled) and values.size > WHOLE:
        raise ModelError("validation needs the array in memory; fill a part of it to find out.")
    return under_gaps(fit, partial(on_grid, local=True), wanted)


def _of_points(points: Points, at: Any, bounds: Any, progress: bool) -> Filled:
    least, most = np.nanmin(points.values, axis=0), np.nanmax(points.values, axis=0)
    if (least == most).all() and not np.any(points.below):
        named_transform(None, bounds).check(points)
        targets = Targets(PointProblem.posed(Nugget(), points, Spec()), at, None, None)
        level = np.tile(least, (math.prod(targets.shape), 1))
        with np.errstate(divide="ignore"):
            error = np.full(points.values.shape, 0.0) if points.error is None else points.error
            std = np.sum(np.where(np.isnan(points.values), 0, error**-2), axis=0) ** -0.5
        parts = level, std + 0 * level, targets.labelled_coords, [_CONSTANT], targets.wrap
        return _constant(brought_back(Transform(), *parts, geometry=targets.geometry))
    with one_blas_thread(), quietly():
        best, fits = chosen(points, bounds, progress)
        results = PointResults(best)
        found = results.predict(at, progress=progress)
    if at is None:
        found = with_data(found, best.problem)
    doubts = [x for x in results.warnings if not x.startswith((*_OF_ERRORS, "The search"))]
    doubts += found.warnings + [_UNSETTLED] * (not results.converged)
    warn(doubts)
    table = ranking(fits, True).sort_values("bic", kind="stable")
    more = {"results": results, "_validate": results.cross_validate}
    return extended(found, Filled, warnings=doubts, candidates=table, **more)


def _of_constant(grid: Grid, transform: Transform, wanted: Any, out: Out) -> Filled | None:
    values = np.asarray(grid.values)
    least = np.fmin.reduce(values, axis=None)
    if not np.isfinite(least) or least != np.fmax.reduce(values, axis=None):
        return None
    transform.check(grid)
    layers = np.array([np.full(grid.shape, float(least)), np.zeros(grid.shape)])
    layers[:, np.isnan(values) & np.logical_not(wanted)] = np.nan
    if out is not None:
        with tile_store(checked_store(out, True), grid, grid.shape, float) as store:
            store.write((slice(None),) * grid.ndim, layers)
    mean, std = wrapped(grid, layers[0]), wrapped(grid, layers[1], "std")
    return _constant(Prediction(mean, std, wrapped_coords(grid), [_CONSTANT]))


def _constant(found: Prediction) -> Filled:
    warn(found.warnings)
    return extended(found, Filled, results=None, candidates=pd.DataFrame())
