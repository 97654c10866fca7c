"""Filling a grid's gaps in one call."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat._progress import progress_bar
from spatlat.data.design import Design
from spatlat.data.grid import Grid, as_grid, in_memory, trimmed
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.engine.fit import Fit, solve
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, warn
from spatlat.files.tile_store import checked_store
from spatlat.inference.comparison import ranking
from spatlat.methods.grids.problem import GridProblem
from spatlat.models.base import law_of
from spatlat.models.covariances import Matern, Nugget
from spatlat.prediction.base import Prediction, extended
from spatlat.prediction.grids import Out, predict_grid
from spatlat.results.grid import GridResults

# Enough terms to pin down a covariance, spread evenly over the scales, at any size of grid.
_OPTIONS = {"terms": 8000, "neighbors": 20, "tolerance": 0.05}


@dataclass(frozen=True, repr=False)
class Filled(Prediction):
    #: The fit of the model that was chosen.
    results: GridResults
    #: Every model that was tried, best first.
    candidates: pd.DataFrame


def fill(
    grid: Any,
    *,
    out: Out = None,
    overwrite: bool = False,
    overlap: int | None = None,
    progress: bool = True,
) -> Filled:
    """Choose a model by AIC from the observed cells, fit it, and krige the gaps from all the data.

    The candidates are Matérn fields with one scale or two, each with a nugget; the best is then
    tried with a linear trend. Observed cells come back unchanged, with a `std` of zero.

    A large Dask array or memory map is fitted and kriged tile by tile, with no trend. `out`,
    `overwrite` and `overlap` are as in `predict`.
    """
    grid = as_grid(grid)
    if out is not None:
        checked_store(out, overwrite)
    with one_blas_thread():
        fits = _candidates(grid, progress)
        best, table = min(fits, key=_aic), ranking(fits)
        del fits  # the losers' arrays would add to the peak of memory
        found = predict_grid(best, out=out, overwrite=True, overlap=overlap, progress=progress)
    # A parameter on a bound casts doubt on its own standard error, but not on the map.
    doubts = found.warnings
    if not best.solution.converged:
        doubts.append("The search for the model did not converge, so a better map may exist.")
    warn(doubts)
    return extended(found, Filled, warnings=doubts, results=GridResults(best), candidates=table)


def _candidates(data: Grid, progress: bool) -> list[Fit[GridProblem]]:
    grid = data if data.values.size > WHOLE else in_memory(data)
    values, tiled = trimmed(grid.values), isinstance(grid.values, Tiled)
    count = values.size if tiled else int(np.count_nonzero(~np.isnan(values)))
    skewed = grid.ndim > 1 and min(values.shape) > 1 and count >= 100
    models = [Matern(None, skewed), Matern(1.5, skewed) + Matern(0.5, skewed)][: 1 + (count >= 200)]
    fits = []
    with progress_bar("choosing a model", len(models) + 1, progress) as bar:
        for model in models:
            bound = law_of(model + Nugget()).on(grid.shape, grid.spacing)
            method, options = ("tiles", {}) if tiled else ("vecchia", _OPTIONS)
            fits.append(
                solve(
                    GridProblem(bound, data, Spec(method, reml=False, options=options), grid=grid)
                )
            )
            bar.update()
        if tiled:
            return fits
        best = min(fits, key=_aic)
        axes = [f"`{name}`" for name, n in zip(grid.coords, values.shape, strict=True) if n > 1]
        # Cells on one line, or on an exact plane, leave no trend to try.
        with suppress(DataError):
            design = Design(grid, None, " + ".join(axes), mean=True)
            fits.append(
                solve(
                    replace(best.problem.changed(start=best.start), design=design, smooth_mean=True)
                )
            )
    return fits


def _aic(fit: Fit[GridProblem]) -> float:
    return 2 * (fit.solution.estimated - fit.solution.llf)
