"""Filling a grid that stays outside memory: the model is chosen on a window, and kriges all."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spatlat._types import Array, Shape
from spatlat.data.design import Design, as_covariate
from spatlat.data.grid import Grid, all_missing, in_memory, part_of
from spatlat.data.origin import origin
from spatlat.data.parsing.decoding import floats, is_labelled, labelled_values, on_reading
from spatlat.data.tiled import Box, Tiled, Tiling, balanced, read_box, stays_outside
from spatlat.data.transform import Transform
from spatlat.engine.fit import Fit
from spatlat.errors import DataError
from spatlat.files.tile_store import checked_store
from spatlat.filling.cubes import judged
from spatlat.filling.fields import as_filled
from spatlat.filling.filled import Filled
from spatlat.filling.hiding import tried
from spatlat.filling.rivals import Task
from spatlat.filling.stack_tiles import TileStack, stack_tiling
from spatlat.inference.comparison import ranking
from spatlat.inference.intervals import Intervals
from spatlat.methods.grids.choosing import candidates, check_fits, named_covariates, wanted_cells
from spatlat.methods.grids.problem import GridProblem
from spatlat.prediction.grids import Out
from spatlat.prediction.grids.tile_work import with_companions
from spatlat.prediction.grids.tiles import Filling, bending, by_tiles
from spatlat.results.grid import GridResults
from spatlat.results.stack import StackResults

#: About how many cells are loaded to choose and fit the model.
_WINDOW = 1 << 20


def of_tiles(
    grid: Grid,
    transform: Transform,
    where: Any,
    max_gap: float | None,
    exog: Any,
    progress: bool,
    out: Out,
    overlap: int | None,
    axis: int | None,
) -> Filled:
    """Its warnings are left for the caller to emit."""
    exog = {str(k): _outside(grid, k, x) for k, x in named_covariates(exog).items()}
    where = None if where is None else _outside(grid, "where", where)
    shape = balanced(grid.shape, _WINDOW) if axis is None else _stack_window(grid, axis)
    part = _loaded(grid, box := _typical_window(grid.values, shape))
    cut = partial(read_box, box=box, shape=grid.shape)
    wanted = wanted_cells(part, None if where is None else cut(where), max_gap)
    own = {k: floats(cut(x)) for k, x in exog.items()}
    path = None if out is None else checked_store(out, True)
    reach = float(max_gap) if max_gap is not None and max_gap < sum(grid.shape) else math.inf
    if axis is not None:
        task = Task(part, axis, np.broadcast_to(wanted, part.shape), own, transform, progress)
        if verdict := tried(task):
            weights = verdict.table["weight"].to_dict()
            work = TileStack(
                transform=transform,
                max_gap=reach,
                axis=axis,
                spacing=grid.spacing,
                covariates=tuple(exog),
                weights=weights,
                widening=verdict.widening(grid, axis),
            )
            tiling = stack_tiling(grid, axis, overlap, reach)
            found = work.over(
                grid, with_companions(grid.values, where, exog), tiling, path, progress
            )
            return judged(found, verdict, StackResults(task.stack_fit()))
    fits = candidates(part, transform, own, progress)
    if part.shape != grid.shape:  # the slope of one window says nothing of the others
        fits = [x for x in fits if not (x.problem.design and x.problem.design.formula)]
    best, table = fits[0], ranking(fits)
    del fits
    level = partial(_level, _bare(best.problem.design), best.beta, grid.coords, grid.spacing)
    rough = bending(best.problem.residuals(best.beta))[0]
    asked = Filling(grid, level, where, exog, reach, rough)
    found = by_tiles(best, False, path, overlap, progress, asked)
    return as_filled(found, best, table, wanted, _results(best, grid))


def _outside(grid: Grid, name: str, given: Any) -> Any:
    """A mask or a covariate that broadcasts against the grid. If it is large, it is not loaded."""
    array = given.values if isinstance(given, Grid) else given
    array = array.source if isinstance(array, Tiled) else array
    if labels := origin(grid).labels:
        array = labels.aligned({name: array}, lazy=True)[name]
    array = labelled_values(array) if is_labelled(array) else on_reading(array)
    array = array if stays_outside(array) else as_covariate(name, array)
    if array.dtype.kind not in "fiub":
        raise DataError(f"{name!r} holds {array.dtype} values; it must hold real numbers.")
    check_fits(grid, name, array.shape)
    return array


def _stack_window(grid: Grid, axis: int) -> Shape:
    """Many layers, since they help each other."""
    length = min(grid.shape[axis], 48)
    rest = balanced(grid.shape[:axis] + grid.shape[axis + 1 :], _WINDOW // length)
    return (*rest[:axis], length, *rest[axis:])


def _typical_window(values: Tiled, shape: Shape) -> Box:
    """Of those that say the most, and have gaps if any does, the one of middling roughness."""
    tiling = Tiling.regular(values.shape, shape)
    boxes = [tiling.core(index) for index in tiling.indices()]
    if len(boxes) == 1:
        return boxes[0]
    rough, told, gaps = np.transpose(values.total(values.each(_summary, tiling)))
    if not told.any() and gaps.min() == 1:
        raise all_missing()
    good = told >= told.max() / 2 if told.any() else gaps == gaps.min()
    good = np.flatnonzero(good & (gaps > 0) if gaps[good].any() else good)
    return boxes[good[np.argsort(rough[good], kind="stable")[len(good) // 2]]]


def _summary(block: Array, *_: Box) -> list[tuple[float, int, float]]:
    """Its roughness, how many observed cells differ from the one before, and its share of gaps."""
    with np.errstate(invalid="ignore"):
        changes = int(np.count_nonzero(np.diff(block[~np.isnan(block)])))
        return [(bending(block)[0], changes, float(np.isnan(block).mean()))]


def _loaded(grid: Grid, box: Box) -> Grid:
    values = grid.values[box]
    return in_memory(grid) if values.shape == grid.shape else part_of(grid, box, np.asarray(values))


def _bare(design: Design | None) -> Design | None:
    """Without the window's own values, since it is sent to every worker."""
    if design := copy.copy(design):
        design.matrix, design.exog = np.zeros(0), dict.fromkeys(design.exog, np.zeros(0))
    return design


def _level(
    design: Design | None,
    beta: Array,
    coords: Mapping[str, Array],
    spacing: tuple[float, ...],
    cells: tuple[Array, ...],
    exog: list[Array],
) -> Any:
    if design is None:
        return float(beta.sum())
    coords = {name: x[index] for (name, x), index in zip(coords.items(), cells, strict=True)}
    grid = Grid(np.broadcast_to(np.nan, tuple(map(len, cells))), spacing, coords, False)
    rows = design.at(grid, dict(zip(design.exog, exog, strict=True)), np.arange(grid.values.size))
    return (rows @ beta).reshape(grid.shape)


def _results(fit: Fit[GridProblem], grid: Grid) -> GridResults:
    """The window's estimates, for the whole grid; but with covariates, for the window alone."""
    design, spec = fit.problem.design, fit.problem.spec
    if design and design.exog:
        return GridResults(fit)
    spec = replace(spec, formula=design.formula if design else None)
    whole = GridProblem.posed(fit.problem.model.model, grid, spec, trend=True)
    solution = replace(fit.solution, model=whole.model)
    return GridResults(Fit(whole, solution), Intervals(fit.solution, fit))
