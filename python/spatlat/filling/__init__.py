"""Filling a grid's gaps, or mapping points, in one call."""

from typing import Any

from spatlat._blas import one_blas_thread
from spatlat.data.grid import as_grid, in_memory
from spatlat.data.points import Points, as_named
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.data.transform import named_transform
from spatlat.errors import ModelError, warn
from spatlat.files.tile_store import checked_store
from spatlat.filling.fields import of_constant, of_field
from spatlat.filling.filled import Filled
from spatlat.filling.points import of_points
from spatlat.filling.tiles import of_tiles
from spatlat.methods.grids.choosing import wanted_cells
from spatlat.prediction.grids import Out

__all__ = ["Filled", "fill"]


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
        return of_points(as_named(grid), at, bounds, progress)
    if at is not None:
        raise ModelError("at= is for sl.Points(coords, values); a grid is filled at its own gaps.")
    grid, transform = as_grid(grid), named_transform(None, bounds)
    if out is not None:
        checked_store(out, overwrite)
    with one_blas_thread():
        if isinstance(grid.values, Tiled) and grid.values.size > WHOLE:
            filled = of_tiles(grid, transform, where, max_gap, exog, progress, out, overlap)
        else:
            wanted = wanted_cells(loaded := in_memory(grid), where, max_gap)
            if flat := of_constant(loaded, transform, wanted, out):
                return flat
            filled = of_field(grid, transform, wanted, exog, progress, out=out, overlap=overlap)
    warn(filled.warnings)
    return filled
