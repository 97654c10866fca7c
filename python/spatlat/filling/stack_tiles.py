"""Filling a stack that stays outside memory: each tile has all the layers, and its own model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Shape
from spatlat.data.grid import Grid
from spatlat.data.tiled import Box, Tiling
from spatlat.errors import DataError, whole_number
from spatlat.filling.cubes import blended
from spatlat.filling.rivals import Task
from spatlat.methods.stacks.layers import Layers
from spatlat.prediction.grids.tile_work import TileWork

_TILE = 1 << 23
_BARE = "Some tiles have too few values to fit a stack to, and their gaps stay missing."


def stack_tiling(grid: Grid, axis: int, overlap: int | None, max_gap: float) -> Tiling:
    layers = Layers(grid, axis)
    side, plane = max(math.isqrt(_TILE // layers.count), 64), layers.axes[1:][-2:]
    depth = side // 8 if overlap is None else whole_number("overlap", overlap, 0, 1 << 16)
    depth = max(depth, math.ceil(max_gap)) if max_gap < math.inf else depth
    tile: Shape = tuple(
        min(max(side, 2 * depth), n) if i in plane else n for i, n in enumerate(grid.shape)
    )
    halo = tuple(depth * (i in plane) for i in range(grid.ndim))
    return Tiling.regular(grid.shape, tile, halo, tuple(i for i in grid.wrap if i in plane))


@dataclass(frozen=True, kw_only=True)
class TileStack(TileWork):
    axis: int
    spacing: tuple[float, ...]
    covariates: tuple[str, ...]
    weights: dict[str, float]
    widening: Array

    @one_blas_thread()
    def gaussian(
        self, block: Array, wanted: Array, window: Box, beside: Mapping[str, Array]
    ) -> tuple[Array, Array, list[str]]:
        values = self.transform.forward(block)
        if np.isinf(values).any():
            raise DataError(
                "The grid has infinite values; set them to NaN to treat them as missing."
            )
        if not wanted.any():
            return values, 0 * values, []
        exog = {name: beside[f"exog{i}"] for i, name in enumerate(self.covariates)}
        try:
            task = Task(Grid(values, self.spacing), self.axis, wanted, exog)
            return blended(task, self.weights, self.widening)[:3]
        except DataError:
            return values, 0 * values, [_BARE]
