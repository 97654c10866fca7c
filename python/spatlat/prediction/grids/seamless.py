"""Kriging on a grid whose axes may close on themselves."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from spatlat._types import Array, Seed
from spatlat.data.design import checked_exog
from spatlat.data.grid import aligned, padded, unrolled
from spatlat.data.origin import origin
from spatlat.methods.grids.problem import GridProblem
from spatlat.prediction.base import Prediction
from spatlat.prediction.kriging import Kriging, Pad, _widths


class Seamless:
    """`Kriging`, of a grid that is carried on for a margin past both ends of each closed axis.

    Cells near a seam are then predicted at both ends, and the one fades into the other. Padding
    along a closed axis goes on round it.
    """

    def __init__(
        self,
        problem: GridProblem,
        theta: Array,
        beta: Array,
        signal: bool,
        pad: Pad = 0,
        exog: Any = None,
        only: Array | bool = True,
    ) -> None:
        self._turns = turns = origin(grid := problem.grid).turns
        if not turns:
            self._kriging = Kriging(problem, theta, beta, signal, pad, exog, only)
            self.grid, self.noise = self._kriging.grid, self._kriging.noise
            return
        self._widths, self._only = _widths(pad, grid), only
        self.grid = padded(grid, self._widths)
        self._margins = {i: min(n // 2, max(32, n // 8)) for i, n in turns.items()}
        wide, cells = unrolled(grid, self._margins)
        exog = checked_exog(aligned(self.grid, exog), self.grid.shape)
        wanted = np.broadcast_to(only, grid.shape) if only is not True else None
        for axis, margin in self._margins.items():
            turn = turns[axis]
            along = np.arange(-margin, turn + margin)
            exog = {k: x.take(self._widths[axis, 0] + along % turn, axis) for k, x in exog.items()}
            if wanted is not None:
                needed = np.abs(along + 0.5 - turn / 2) < turn / 2 + margin // 4
                last = np.where(along % turn, along % turn, turn % grid.shape[axis])
                wanted = wanted.take(along % turn, axis) | wanted.take(last, axis)
                wanted &= _along(needed, axis, grid.ndim)
        if design := copy.copy(problem.design):
            rows = np.cumsum(~np.isnan(grid.values)) - 1
            design.matrix = design.matrix[rows[cells[~np.isnan(wide.values)]]]
            design.exog = {name: x.flat[cells] for name, x in design.exog.items()}
        widths = np.where(np.isin(range(grid.ndim), grid.wrap)[:, None], 0, self._widths)
        wider, only = replace(problem, grid=wide, design=design), True if wanted is None else wanted
        self._kriging = Kriging(wider, theta, beta, signal, widths.tolist(), exog, only)
        self.noise = self._kriging.noise

    @property
    def warnings(self) -> list[str]:
        return self._kriging.warnings

    def predict(self, progress: bool, local: bool = False) -> Prediction:
        """With `local`, the `std` follows the roughness of the ground."""
        found = self._kriging.predict(progress)
        if local:
            found = replace(found, std=self._kriging.follow_roughness(found.std))
        if not self._turns:
            return found
        mean, std = self._kept(self._joined(found.mean), self.grid.values), self._joined(found.std)
        return replace(found, mean=mean, std=std, coords=self.grid.coords)

    def simulate(self, draws: int, seed: Seed, progress: bool) -> Array:
        fields = self._kriging.simulate(draws, seed, progress)
        if not self._turns:
            return fields
        mean = self._kriging.predict(progress=False).mean
        # The two ends err independently, so it is the squares of their weights that add to one.
        fields = self._joined(mean) + self._joined(fields - mean, power=1)
        return self._kept(fields, self.grid.values)

    def _joined(self, values: Array, power: int = 2) -> Array:
        """From the last axes of the wide grid to those of the predicted one."""
        for axis, margin in self._margins.items():
            turn, half, before = self._turns[axis], margin // 4, self._widths[axis, 0]
            values = np.moveaxis(values, at := axis - self.grid.ndim, -1)
            near = np.arange(-half, half)
            angle = np.pi / 2 * (near + half + 0.5) / max(2 * half, 1)
            ends = values[..., margin + near], values[..., margin + turn + near]
            values = values[..., margin : margin + turn].copy()
            values[..., near] = ends[0] * np.sin(angle) ** power + ends[1] * np.cos(angle) ** power
            around = (np.arange(self.grid.shape[axis]) - before) % turn
            values = np.moveaxis(values, -1, at).take(around, at)
        return values

    def _kept(self, values: Array, given: Array) -> Array:
        """Observed cells to the last bit, and no others that were not asked for."""
        if self._only is not True:
            values = np.where(self._only, values, given)
        return values if self.noise else np.where(np.isnan(given), values, given)


def _along(vector: Array, axis: int, ndim: int) -> Array:
    return vector.reshape(-1, *[1] * (ndim - 1 - axis))
