"""Kriging a grid tile by tile, each with a halo of its neighbours and a coarse view of the rest."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from spatlat._types import Array, Shape
from spatlat.data.grid import Grid, observed_box
from spatlat.data.neighbours import minus
from spatlat.data.origin import like
from spatlat.data.tiled import WHOLE, Box, Tiling, balanced, moved
from spatlat.data.transform import Transform
from spatlat.data.trend import Trend
from spatlat.engine.fit import Fit
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, whole_number
from spatlat.methods.grids.choosing import as_mask
from spatlat.methods.grids.problem import GridProblem
from spatlat.models.grids.law import GridLaw
from spatlat.prediction.base import Prediction
from spatlat.prediction.grids.coarse import Coarse
from spatlat.prediction.grids.tile_work import TileWork, with_companions
from spatlat.prediction.kriging import Kriging

#: The mean, from the indices of some cells along each axis and the covariates there.
Level = Callable[[tuple[Array, ...], list[Array]], Any]

_TILE = WHOLE


@dataclass(frozen=True)
class Filling:
    """What `fill` asks beyond `predict`. Its fit may be to a part of the `data`."""

    data: Grid
    level: Level
    #: Arrays that broadcast against the data, and may stay outside memory too.
    where: Any = None
    exog: Mapping[str, Any] = field(default_factory=dict)
    max_gap: float = math.inf
    #: The `bending` of the residuals that were fitted; without it, the `std` is stationary.
    bending: float | None = None


def by_tiles(
    fit: Fit[GridProblem],
    signal: bool,
    path: Any,
    overlap: int | None,
    progress: bool,
    filling: Filling | None = None,
) -> Prediction:
    model, theta, transform = fit.problem.model, fit.theta, fit.problem.spec.transform
    model.valid_theta(dict(zip(model.labels, theta, strict=True)))
    asked = filling or Filling(fit.problem.data, _level_of(fit))
    values = with_companions((data := asked.data).values, asked.where, asked.exog)
    tile = balanced(data.shape, _TILE)
    depth = max(*tile, 8) // 8 if overlap is None else whole_number("overlap", overlap, 0, 1 << 16)
    depth = max(depth, math.ceil(asked.max_gap)) if asked.max_gap < math.inf else depth
    tile = tuple(np.minimum(np.maximum(tile, 2 * depth), data.shape).tolist())
    tiling = Tiling.regular(data.shape, tile, (depth,) * data.ndim, data.wrap)
    largest = np.inf
    if transform.name == "log":
        largest = max(values.total(values.each(_largest, values.tiling())))
    ground = _Ground(data.shape, transform, asked.level, tuple(asked.exog))
    coarse = None
    if model.continuous:
        bare, span = Tiling.regular(data.shape, tile), fit.problem.data.shape
        coarse = Coarse.of(like(data, values), ground.checked, bare, model, theta, span)
    work = _TileKriging(
        model,
        theta,
        ground,
        coarse,
        tiling.halo,
        asked.bending,
        transform=transform,
        max_gap=asked.max_gap,
        smooths=signal and model.noise(theta) > 0,
        largest=largest,
    )
    return work.over(data, values, tiling, path, progress)


def bending(values: Array) -> tuple[float, int]:
    """The mean square of the second differences along the axes, and how many there are."""
    squares = [np.diff(values, 2, axis) ** 2 for axis in range(values.ndim)]
    count = sum(int(np.count_nonzero(~np.isnan(x))) for x in squares)
    return float(sum(np.nansum(x, dtype=float) for x in squares)) / max(count, 1), count


def _level_of(fit: Fit[GridProblem]) -> Level:
    design = fit.problem.design
    known = design.surface(fit.beta) if isinstance(design, Trend) else float(fit.beta.sum())
    return partial(_plain_level, known)


def _plain_level(known: Any, cells: tuple[Array, ...], _: list[Array]) -> Any:
    return known(cells) if callable(known) else known


def _largest(block: Array, *_: Box, **__: Array) -> list[float]:
    return [float(np.fmax.reduce(block, axis=None, initial=-np.inf))]


@dataclass(frozen=True)
class _Ground:
    """The fitted mean, on the model's scale."""

    shape: Shape
    transform: Transform
    level: Level
    covariates: tuple[str, ...]

    def mean(self, window: Box, beside: Mapping[str, Array]) -> Any:
        cells = (np.arange(x.start, x.stop) % n for x, n in zip(window, self.shape, strict=True))
        return self.level(tuple(cells), [beside[f"exog{i}"] for i in range(len(self.covariates))])

    def checked(self, block: Array, window: Box, **beside: Array) -> Array:
        """The residuals of a block, or an error if it or what lies beside it is at fault."""
        if np.isinf(block).any():
            raise DataError(
                "The grid has infinite values; set them to NaN to treat them as missing."
            )
        if "where" in beside:
            as_mask(beside["where"])
        for i, name in enumerate(self.covariates):
            if np.isnan(beside[f"exog{i}"][~np.isnan(block)]).any():
                raise DataError(
                    f"The covariate {name!r} is missing at observed cells; fill it in, or set "
                    "those cells of the data to NaN."
                )
        return minus(self.transform.forward(block), self.mean(window, beside))


@dataclass(frozen=True)
class _TileKriging(TileWork):
    """Simple kriging: with so many cells, the mean is taken as known."""

    model: GridLaw
    theta: Array
    ground: _Ground
    coarse: Coarse | None
    halo: Shape
    bending: float | None

    def gaussian(
        self, block: Array, wanted: Array, window: Box, beside: Mapping[str, Array]
    ) -> tuple[Array, Array, list[str]]:
        level = self.ground.mean(window, beside)
        level = level + self.coarse.level_over(window) if self.coarse else level
        noise = self.model.noise(self.theta) if self.smooths else 0.0
        residuals = minus(self.transform.forward(block), level)
        mean, std, doubts = self._kriged(residuals, wanted, noise, window)
        return mean + level, std, doubts

    def _kriged(
        self, mean: Array, wanted: Array, noise: float, window: Box
    ) -> tuple[Array, Array, list[str]]:
        """Only the cells within a halo of those that are wanted take part one by one."""
        std = np.zeros(mean.shape)
        if not wanted.any():
            return mean, std, []
        spans = zip(observed_box(np.where(wanted, 0, np.nan)), self.halo, mean.shape, strict=True)
        box = tuple(
            slice(max(x.start - depth, 0), min(x.stop + depth, n)) if depth else slice(0, n)
            for x, depth, n in spans
        )
        place, near = moved(box, [x.start for x in window]), mean[box].copy()
        far = self.coarse.beyond(place) if self.coarse else None
        # Kriging the data less the shift undoes it wherever near cells screen off the far ones.
        shift, whole = far[0] if far else 0.0, self.model.lag_table(self.theta, (0,) * mean.ndim)
        kriging, doubts = None, []
        if np.isnan(near).all():
            mean[box], spread = shift, np.full(near.shape, np.sqrt(whole.item() - noise))
        else:
            grid = Grid(near - shift)
            problem = GridProblem(self.model, grid, Spec(mean=False), grid=grid)
            kriging = Kriging(problem, self.theta, np.zeros(0), self.smooths, only=wanted[box])
            found = kriging.predict(progress=False)
            mean[box], spread, doubts = found.mean + shift, found.std, found.warnings
        if far:
            without, gain = np.maximum(far[1], 1e-12 * whole.item()), far[1] - far[2]
            spread = spread * np.sqrt(1 - gain / without * np.minimum(spread**2 / without, 1))
        if kriging and self.bending:
            own, count = bending(near)
            ratio = max(own / self.bending, 1e-4) ** (count / (count + 20))  # few cells say little
            power = np.clip(1 - spread**2 / whole.item(), 0, 0.5)
            spread = kriging.follow_roughness(spread) * ratio**power
        std[box] = spread
        return mean, std, doubts
