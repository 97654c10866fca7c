"""What a tile cannot see: the large scales of a grid, from the means of blocks of its cells."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from spatlat._types import Array, Shape
from spatlat.data.grid import Grid
from spatlat.data.tiled import Box, Tiled, Tiling
from spatlat.engine.spec import Spec
from spatlat.methods.grids.problem import GridProblem
from spatlat.models.base import law_of
from spatlat.models.grids.law import GridLaw
from spatlat.prediction.grids.seamless import Seamless

_NODES, _LEAST_SIDE = 1 << 17, 4


@dataclass(frozen=True)
class Coarse:
    """A node stands for a block of cells. Boxes are of cells, and may run round a closed axis."""

    #: Of the fine grid.
    shape: Shape
    wrap: Shape
    #: The model, bound to the nodes.
    model: GridLaw
    theta: Array
    #: At each node: the level about which the rest varies; the rest, or NaN if no cell was
    #: observed; and its mean and variance when kriged from all the nodes.
    level: Array
    values: Array
    mean: Array
    variance: Array

    @classmethod
    def of(
        cls, grid: Grid, residuals: Any, tiling: Tiling, model: GridLaw, theta: Array, span: Shape
    ) -> "Coarse":
        """From one pass, in which `residuals` is the work on each block. If the model was fitted to
        a window of only `span` cells, the level is a moving mean on that scale."""
        tiled: Tiled = grid.values
        side = _LEAST_SIDE
        while math.prod(nodes := tuple(-(-n // side) for n in grid.shape)) > _NODES:
            side += 1 + side // 16
        sums = np.zeros((2, *nodes))
        work = partial(_block_sums, residuals, grid.shape, nodes)
        for box, part in tiled.total(tiled.each(work, tiling)):
            sums[(slice(None), *box)] += part
        seen, sides = sums[1] > 0, np.divide(grid.shape, nodes)
        values = np.divide(sums[0], sums[1], out=np.full(nodes, np.nan), where=seen)
        level = np.zeros(nodes)
        if span != grid.shape:
            modes = ["wrap" if i in grid.wrap else "constant" for i in range(grid.ndim)]
            smooth = partial(gaussian_filter, sigma=span / sides / 3, mode=modes)
            faint = 1e-3 * sums[1].mean()  # far from any cell, it is the mean of all
            overall = sums[0].sum() / sums[1].sum()
            level = (smooth(sums[0]) + faint * overall) / (smooth(sums[1]) + faint)
        law: Any = law_of(model.model)
        law = law.on(nodes, tuple((sides * grid.spacing).tolist()))
        closed = [i for i in grid.wrap if nodes[i] > 2]
        kriged = _kriged(law, theta, values - level, closed)
        return cls(grid.shape, grid.wrap, law, theta, level, values - level, *kriged)

    def level_over(self, box: Box) -> Array:
        nodes, spots = self._around(box)
        return _interpolated(self.level[self._index(nodes)], spots)

    def beyond(self, box: Box) -> tuple[Array, Array, Array] | None:
        """What the nodes outside a box add to those inside, at each of its cells: a shift of the
        mean, and the variance without them and with them. None if it holds no wide gap."""
        nodes, spots = self._around(box)
        values = self.values[index := self._index(nodes)]
        if not np.isnan(values).any():
            return None
        for axis, (along, part) in enumerate(zip(nodes, box, strict=True)):
            centres = (along + 0.5) * self.shape[axis] / self.values.shape[axis]
            np.moveaxis(values, axis, 0)[(centres < part.start) | (centres > part.stop)] = np.nan
        mean, variance = _kriged(self.model, self.theta, values, [])
        layers = self.mean[index] - mean, variance, np.minimum(self.variance[index], variance)
        shift, without, including = (_interpolated(x, spots) for x in layers)
        return shift, without, including

    def _around(self, box: Box) -> tuple[list[Array], list[Array]]:
        """Along each axis: the nodes that enclose the box, and where its cells lie among them."""
        nodes, spots = [], []
        for axis, part in enumerate(box):
            count = self.values.shape[axis]
            at = (np.arange(part.start, part.stop) + 0.5) * count / self.shape[axis] - 0.5
            at = at if axis in self.wrap else at.clip(0, count - 1)
            nodes.append(np.arange(math.floor(at[0]), math.ceil(at[-1]) + 1))
            spots.append(at - nodes[-1][0])
        return nodes, spots

    def _index(self, nodes: list[Array]) -> tuple[Array, ...]:
        return np.ix_(*(along % n for along, n in zip(nodes, self.values.shape, strict=True)))


def _kriged(model: GridLaw, theta: Array, values: Array, wrap: list[int]) -> tuple[Array, Array]:
    """The mean and the variance at each node."""
    if not (gaps := np.isnan(values)).any():
        return values, np.zeros(values.shape)
    if gaps.all():
        variance = model.lag_table(theta, (0,) * values.ndim).item()
        return np.zeros(values.shape), np.full(values.shape, variance)
    grid = Grid(values, wrap=wrap)
    problem = GridProblem(model, grid, Spec(mean=False), grid=grid)
    found = Seamless(problem, theta, np.zeros(0), False).predict(progress=False)
    return found.mean, found.std**2


def _interpolated(values: Array, spots: list[Array]) -> Array:
    for axis, at in enumerate(spots):
        low = np.floor(at).astype(int)
        share = (at - low).reshape(-1, *[1] * (values.ndim - 1 - axis))
        below, above = (values.take(i, axis, mode="clip") for i in (low, low + 1))
        values = below + share * (above - below)
    return values


def _block_sums(
    residuals: Any, shape: Shape, nodes: Shape, block: Array, window: Box, _: Box, **beside: Array
) -> list[tuple[Box, Array]]:
    """The nodes that the block touches; and for each, the sum and the count of its cells."""
    values, box = residuals(block, window, **beside), []
    sums = np.array([np.nan_to_num(values), ~np.isnan(values)], float)
    for axis, (part, n, count) in enumerate(zip(window, shape, nodes, strict=True)):
        node = (2 * np.arange(part.start, part.stop) + 1) * count // (2 * n)
        sums = np.add.reduceat(sums, np.flatnonzero(np.diff(node, prepend=-1)), axis + 1)
        box.append(slice(node[0], node[-1] + 1))
    return [(tuple(box), sums)]
