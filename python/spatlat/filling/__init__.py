"""Filling a grid's gaps, or mapping points, in one call."""

from typing import Any

import numpy as np

from spatlat._progress import working
from spatlat.data.grid import Grid, in_memory
from spatlat.data.points import Points, as_named
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.data.transform import Transform, named_transform
from spatlat.errors import ModelError, warn
from spatlat.files.tile_store import checked_store
from spatlat.filling.cubes import of_cube
from spatlat.filling.fields import of_constant, of_field
from spatlat.filling.filled import Filled
from spatlat.filling.hiding import tried
from spatlat.filling.points import of_points
from spatlat.filling.rivals import Task
from spatlat.filling.tiles import of_tiles
from spatlat.methods.grids.choosing import spread_exog, wanted_cells
from spatlat.methods.stacks.layers import as_cube, layer_axis
from spatlat.prediction.grids import Out

__all__ = ["Filled", "fill"]

#: The most cells of a cube of dates or bands that are loaded to fill it whole.
_CUBE = 1 << 24


@working("filling")
def fill(
    grid: Any,
    *,
    at: Any = None,
    bounds: Any = None,
    where: Any = None,
    max_gap: float | None = None,
    exog: Any = None,
    layers: int | str | None = None,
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

    Dates or bands are filled as a `Stack`, as one field in space and time, each alone, or by a
    blend: whichever does best on observed cells that are hidden under the gaps' own shapes.

    A large Dask array or memory map is fitted on one window, and kriged tile by tile. `out`,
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
    layers
        The axis of dates or bands, by number or name. By default it is found from the labels, or
        else is the first of three.
    """
    whole = {"where": where, "max_gap": max_gap, "exog": exog, "layers": layers}
    given = [name for name, x in whole.items() if x is not None]
    if isinstance(grid, Points):
        if out is not None or overlap is not None:
            raise ModelError("out= and overlap= are for grids; write to_frame() of the result.")
        if given:
            raise ModelError(
                f"{given[0]}= is for grids; at points use at=, or sl.fit for covariates."
            )
        return of_points(as_named(grid), at, bounds, progress)
    if at is not None:
        raise ModelError("at= is for sl.Points(coords, values); a grid is filled at its own gaps.")
    grid, transform = as_cube(grid), named_transform(None, bounds)
    if out is not None:
        checked_store(out, overwrite)
    axis = layer_axis(grid, layers)
    if isinstance(grid.values, Tiled) and grid.values.size > (WHOLE if axis is None else _CUBE):
        filled = of_tiles(grid, transform, where, max_gap, exog, progress, out, overlap, axis)
    else:
        filled = _in_memory(grid, axis, transform, where, max_gap, exog, progress, out)
    warn(filled.warnings)
    return filled


def _in_memory(
    grid: Grid,
    axis: int | None,
    transform: Transform,
    where: Any,
    max_gap: float | None,
    exog: Any,
    progress: bool,
    out: Out,
) -> Filled:
    wanted = wanted_cells(grid := in_memory(grid), where, max_gap)
    if flat := of_constant(grid, transform, wanted, out):
        return flat
    if axis is not None:
        transform.check(grid)
        cells = np.broadcast_to(wanted, grid.shape)
        task = Task(grid, axis, cells, spread_exog(grid, exog), transform, progress)
        if verdict := tried(task):
            return of_cube(task, verdict, out)
    return of_field(grid, transform, wanted, exog, progress, out=out)
