"""Scales on which skewed data are nearer to Gaussian, and the way back from them."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from spatlat._types import Array
from spatlat.data.grid import Grid
from spatlat.data.origin import like
from spatlat.data.tiled import Box, Tiled
from spatlat.errors import DataError, ModelError


class Transform:
    """The identity; its subclasses are the others."""

    name: str | None = None

    def forward(self, values: Array) -> Array:
        return values

    def back(self, latent: Array) -> Array:
        return latent

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of `back` of a Gaussian."""
        return mean, std

    def log_slopes(self, values: Array) -> Array:
        """What each value adds to a log-density when it is carried back to the data's scale."""
        return np.zeros_like(values)

    def of(self, grid: Grid) -> Grid:
        if self.name and isinstance(grid.values, Tiled):
            return like(grid, grid.values.then(self._forward_block))
        return like(grid, self.forward(grid.values))

    def mean_log_slope(self, values: Any) -> float:
        if not self.name:
            return 0.0
        tiled = values if isinstance(values, Tiled) else Tiled(values)
        blocks = np.array(tiled.total(tiled.each(self._slope_sums, tiled.tiling())))
        (total, count, zeros), least = blocks[:, :3].sum(axis=0), blocks[:, 3].min()
        return float(total + (zeros and zeros * self.log_slopes(np.r_[0, least])[0])) / count

    def _forward_block(self, block: Array, _: Box) -> Array:
        return self.forward(block)

    def _slope_sums(self, block: Array, *_: Box) -> list[list[Any]]:
        positive, zeros = block[block > 0], np.count_nonzero(block == 0)
        total, least = self.log_slopes(positive).sum(), positive.min(initial=np.inf)
        return [[total, len(positive) + zeros, zeros, least]]

    def _refuse(self, bad: Array, what: str, cure: str) -> None:
        if bad.any():
            raise DataError(
                f"transform={self.name!r} cannot take {what} values, and there are "
                f"{np.count_nonzero(bad):,}; {cure}."
            )


class Log(Transform):
    name = "log"

    def forward(self, values: Array) -> Array:
        self._refuse(values <= 0, "zero or negative", "try 'sqrt', or add a constant")
        return np.log(values, dtype=float)

    def back(self, latent: Array) -> Array:
        return np.exp(latent)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        level = np.exp(mean + std**2 / 2)
        return level, level * np.sqrt(np.expm1(std**2))

    def log_slopes(self, values: Array) -> Array:
        return -np.log(values, dtype=float)


class Sqrt(Transform):
    """A negative root stands for zero, as on a day without rain."""

    name = "sqrt"

    def forward(self, values: Array) -> Array:
        self._refuse(values < 0, "negative", "add a constant, or use no transform")
        return np.sqrt(values, dtype=float)

    def back(self, latent: Array) -> Array:
        return np.maximum(latent, 0) ** 2

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        m2, s2 = mean**2, std**2
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            z = np.where(std > 0, mean / std, np.copysign(np.inf, mean))
            above, edge = ndtr(z), mean * std * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        second = (m2 + s2) * above + edge
        fourth = (m2**2 + 6 * m2 * s2 + 3 * s2**2) * above + (m2 + 5 * s2) * edge
        variance = np.where(z > 8, 4 * m2 * s2 + 2 * s2**2, fourth - second**2)
        return np.maximum(second, 0), np.sqrt(np.maximum(variance, 0))

    def log_slopes(self, values: Array) -> Array:
        """The slope is infinite at zero, so a zero counts as half the least positive value."""
        least = np.min(values, where=values > 0, initial=np.inf)
        return -np.log(4 * np.maximum(values, least / 2), dtype=float) / 2


def named_transform(name: str | None) -> Transform:
    for kind in (Transform, Log, Sqrt):
        if isinstance(name, str | None) and name == kind.name:
            return kind()
    raise ModelError(f"transform must be 'sqrt', 'log' or None, not {name!r}.")
