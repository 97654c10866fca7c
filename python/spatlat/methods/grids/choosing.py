"""What `fill` chooses on a grid: the model, and the cells to predict."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array, Shape
from spatlat.data.design import Design, as_covariate
from spatlat.data.grid import Grid, aligned, describe, gap_depths, in_memory, trimmed
from spatlat.data.transform import Transform
from spatlat.engine.fit import Fit, solve
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.problem import GridProblem
from spatlat.models.base import law_of
from spatlat.models.covariances import Matern, Nugget


def candidates(
    data: Grid, transform: Transform, exog: Any, progress: bool
) -> list[Fit[GridProblem]]:
    """Their fits, the best by AIC first."""
    grid = in_memory(data)
    grid = grid if transform.is_identity else transform.of(grid)
    values = trimmed(grid.values)
    count = int(np.count_nonzero(~np.isnan(values)))
    skewed = grid.ndim > 1 and min(values.shape) > 1 and count >= 100
    models = [Matern(None, skewed), Matern(1.5, skewed) + Matern(0.5, skewed)][: 1 + (count >= 200)]
    options, left = _options(count), _left_by_plane(values)
    if left < 1e-20:  # then a free smoothness or direction has no best value
        models = [Matern(2.5)]
    exog = spread_exog(grid, exog) or None
    design, fits = Design(grid, exog, None, mean=True) if exog else None, []
    with progress_bar("choosing a model", len(models) + 1, progress) as bar:
        for model in models:
            bound = law_of(model + Nugget()).on(grid.shape, grid.spacing)
            spec = Spec("vecchia", exog=exog, transform=transform, reml=False, options=options)
            fits.append(solve(GridProblem(bound, data, spec, design, grid=grid)))
            bar.update()
        best = min(fits, key=lambda fit: fit.aic)
        sizes = enumerate(zip(grid.coords, values.shape, strict=True))
        axes = [f"`{k}`" for i, (k, n) in sizes if n > 1 and i not in grid.wrap]
        # Cells on one line, or on an exact plane, leave no trend to try.
        with suppress(DataError):
            # On a large grid a trend is dear to try, and a faint one changes nothing.
            if axes and (count < 500_000 or left < 0.95):
                sloped = Design(grid, exog, " + ".join(axes), mean=True)
                problem = best.problem.changed(start=best.start)
                fits.append(solve(replace(problem, design=sloped, smooth_mean=not exog)))
    return sorted(fits, key=lambda fit: fit.aic)


def wanted_cells(grid: Grid, where: Any, max_gap: Any) -> Array | bool:
    """Those that are to be predicted, if they are missing."""
    wanted: Any = True
    if where is not None:
        wanted = as_mask(_spread(grid, "where", where))
    if max_gap is not None:
        if not (isinstance(max_gap, Real) and float(max_gap) >= 0):
            raise ModelError(f"max_gap must be a number of cells, 0 or more, not {max_gap!r}.")
        wanted = wanted & (gap_depths(grid, float(max_gap)) <= max_gap)
    return wanted


def as_mask(where: Array) -> Array:
    if not np.isin(np.nan_to_num(where) if where.dtype.kind == "f" else where, (0, 1)).all():
        raise DataError("where= must be True or False in each cell, as `land > 0` is.")
    return where == 1


def named_covariates(exog: Any) -> Mapping[str, Any]:
    if not isinstance(exog, Mapping | None):
        raise DataError('exog must map names to arrays shaped like the data: {"height": array}.')
    return exog or {}


def spread_exog(grid: Grid, exog: Any) -> dict[str, Array]:
    return {name: _spread(grid, name, x) for name, x in named_covariates(exog).items()}


def check_fits(grid: Grid, name: str, shape: Shape) -> None:
    sides = zip(shape[::-1], grid.shape[::-1], strict=False)
    if len(shape) > grid.ndim or any(n not in (1, ours) for n, ours in sides):
        raise DataError(
            f"{name!r} has shape {describe(shape)}, which does not fit the data's "
            f"{describe(grid.shape)}."
        )


def _spread(grid: Grid, name: str, given: Any) -> Array:
    """Over the axes that it lacks, as one map is over the dates of a cube."""
    array = as_covariate(name, aligned(grid, {name: given})[name])
    check_fits(grid, name, array.shape)
    return np.broadcast_to(array, grid.shape)


def _options(count: int) -> dict[str, float]:
    """The terms are spread evenly over the scales. More gain nothing, and with a third as many the
    errors on patchy data, such as rain, grow by a tenth."""
    return {"terms": 8000, "neighbors": 20, "tolerance": 0.05 if count < 100_000 else 0.3}


def _left_by_plane(values: Array) -> float:
    """The share of the variance that a plane leaves, in a sample of the observed cells."""
    flat = np.flatnonzero(~np.isnan(values))
    some = flat if len(flat) <= 10_000 else np.random.default_rng(0).choice(flat, 10_000)
    y = values.take(some).astype(float)
    if len(y) < 20 or not np.isfinite(y).all() or y.min() == y.max():
        return 1.0
    y = (y - y[0]) / np.ptp(y)
    x = np.column_stack([np.ones(len(y)), *np.unravel_index(some, values.shape)])
    return float(np.var(y - x @ np.linalg.lstsq(x, y, None)[0]) / np.var(y))
