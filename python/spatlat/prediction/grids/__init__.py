"""Predicting a grid: as a whole, or tile by tile where it is too large for that."""

import os
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array, Shape
from spatlat.data.grid import Grid, observed_box, wrapped, wrapped_coords
from spatlat.data.neighbours import minus
from spatlat.data.parsing.decoding import float_type
from spatlat.data.tiled import WHOLE, Box, Tiled, Tiling, balanced, within
from spatlat.data.transform import Transform
from spatlat.data.trend import Trend
from spatlat.engine.fit import Fit
from spatlat.engine.spec import Spec
from spatlat.errors import warn, whole_number
from spatlat.files.tile_store import Store, checked_store, tile_store
from spatlat.methods.grids.problem import GridProblem
from spatlat.models.grids.law import GridLaw
from spatlat.prediction.base import Gaussian, Prediction, brought_back, far_above
from spatlat.prediction.grids.seamless import Seamless
from spatlat.prediction.kriging import Kriging, Pad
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
        return _by_tiles(fit, signal, path, overlap, progress)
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


def _by_tiles(
    fit: Fit[GridProblem],
    signal: bool,
    path: Any,
    overlap: int | None,
    progress: bool,
) -> Prediction:
    data, transform = fit.problem.data, fit.problem.spec.transform
    values, model, theta = data.values, fit.problem.model, fit.theta
    assert isinstance(values, Tiled)
    model.valid_theta(dict(zip(model.labels, theta, strict=True)))
    tile = balanced(data.shape, WHOLE)
    depth = max(*tile, 8) // 8 if overlap is None else whole_number("overlap", overlap, 0, 1 << 16)
    tile = tuple(np.minimum(np.maximum(tile, 2 * depth), data.shape).tolist())
    tiling = Tiling.regular(data.shape, tile, (depth,) * data.ndim)
    design, dtype = fit.problem.design, float_type(values.dtype)
    level = design.surface(fit.beta) if isinstance(design, Trend) else float(fit.beta.sum())
    largest = np.inf
    if transform.name == "log":
        largest = max(values.total(values.each(_largest, values.tiling())))
    work = _TileKriging(model, theta, level, transform, signal, tiling.halo, dtype, largest)
    doubts: list[str] = []
    if path is None:
        mean, std = values.mapped(work.layers, tiling, 2, dtype)
    else:
        count = int(np.prod([len(sizes) for sizes in tiling.chunks]))
        with tile_store(path, data, tile, dtype) as store:
            written = values.each(partial(work.write, store), tiling)
            shown = progress_bar("kriging tiles", count, progress, written)
            doubts = sorted(values.total(shown, frozenset.union))
        mean, std = store.read(path)
    law = None if transform.is_identity else _ByTiles(data, work, tiling)
    mean, std = wrapped(data, mean), wrapped(data, std, "std")
    return Prediction(mean, std, wrapped_coords(data), doubts, _distribution=law)


def _largest(block: Array, *_: Box) -> list[float]:
    return [float(np.fmax.reduce(block, axis=None, initial=-np.inf))]


@dataclass(frozen=True)
class _ByTiles:
    """A `Distribution` that kriges each tile again."""

    data: Grid
    work: "_TileKriging"
    tiling: Tiling

    def quantile(self, score: float) -> Any:
        return self._layer(replace(self.work, score=score))

    def exceedance(self, threshold: Any) -> Any:
        return self._layer(replace(self.work, threshold=threshold))

    def _layer(self, work: "_TileKriging") -> Any:
        layers = self.data.values.mapped(work.layers, self.tiling, 1, work.dtype)
        return wrapped(self.data, layers[0])


@dataclass(frozen=True)
class _TileKriging:
    """Simple kriging: with so many cells, the mean is taken as known."""

    model: GridLaw
    theta: Array
    level: Any  # a number, or a function of a box
    transform: Transform
    signal: bool
    halo: Shape
    dtype: Any
    largest: float  # of the data
    #: If either is given, the one layer is the quantile with that Gaussian score, or the chance of
    #: exceeding that threshold.
    score: float | None = None
    threshold: float | None = None

    def layers(self, block: Array, window: Box, core: Box) -> Array:
        layers, doubts = self._layers(block, window, core)
        warn(doubts)
        return layers

    def write(self, store: Store, block: Array, window: Box, core: Box) -> frozenset[str]:
        layers, doubts = self._layers(block, window, core)
        store.write(core, layers)
        return frozenset(doubts)

    def _layers(self, block: Array, window: Box, core: Box) -> tuple[Array, list[str]]:
        inner, level = (
            within(core, window),
            self.level(window) if callable(self.level) else self.level,
        )
        noise = self.model.noise(self.theta) if self.signal else 0.0
        wanted = np.zeros(block.shape, bool)
        wanted[inner] = np.isnan(block[inner]) | (noise > 0)
        mean, std, doubts = self._kriged(minus(self.transform.forward(block), level), wanted, noise)
        law, known = Gaussian(self.transform, (mean + level)[inner], std[inner]), block[inner]
        if self.threshold is not None:
            found, known = [law.exceedance(self.threshold)], known.astype(float) > self.threshold
        elif self.score is not None:
            found = [law.quantile(self.score)]
        else:
            found = list(self.transform.moments(law.mean, law.std))
            doubts = doubts + far_above(self.transform, found[0], self.largest)
        layers = np.array(found, self.dtype)
        np.copyto(layers[0], known, where=~wanted[inner])
        return layers, doubts

    def _kriged(self, mean: Array, wanted: Array, noise: float) -> tuple[Array, Array, list[str]]:
        """Only the cells within a halo of those that are wanted take part."""
        std = np.zeros(mean.shape)
        if not wanted.any():
            return mean, std, []
        spans = zip(observed_box(np.where(wanted, 0, np.nan)), self.halo, mean.shape, strict=True)
        box = tuple(
            slice(max(x.start - depth, 0), x.stop + depth) if depth else slice(n)
            for x, depth, n in spans
        )
        if np.isnan(mean[box]).all():
            variance = self.model.lag_table(self.theta, (0,) * mean.ndim).item()
            mean[box], std[box] = 0, np.sqrt(variance - noise)
            return mean, std, []
        grid = Grid(mean[box].copy())
        problem = GridProblem(self.model, grid, Spec(mean=False), grid=grid)
        kriging = Kriging(problem, self.theta, np.zeros(0), self.signal, only=wanted[box])
        found = kriging.predict(progress=False)
        mean[box], std[box] = found.mean, found.std
        return mean, std, found.warnings
