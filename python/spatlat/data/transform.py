"""Scales on which skewed or bounded data are nearer to Gaussian, and the way back from them."""

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from spatlat._types import Array
from spatlat.data.grid import Grid
from spatlat.data.origin import Data, like, origin
from spatlat.data.panel import Panel
from spatlat.data.points import Points, named_rows
from spatlat.data.tiled import Box, Tiled
from spatlat.errors import DataError, ModelError, listing


class Transform:
    """The identity; its subclasses are the others."""

    name: str | None = None
    #: The user's, with None for an open end.
    bounds: tuple[float | None, float | None] | None = None
    #: The least value that `back` can give.
    floor = -math.inf

    @property
    def is_identity(self) -> bool:
        return self.name is None and self.bounds is None

    def check(self, data: Data) -> None:
        """Refuse data that `forward` would, where it helps to say which they are."""

    def forward(self, values: Array) -> Array:
        return values

    def back(self, latent: Array) -> Array:
        return latent

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of `back` of a Gaussian."""
        return mean, std

    def clipped_moments(self, mean: Array, std: Array, a: float, b: float) -> tuple[Array, Array]:
        """As `moments`, of a Gaussian that is clipped to [a, b]. `std` is positive."""
        centre, (first, second) = _clipped_powers(mean, std, a, b, 2)
        return centre + first, np.sqrt(np.maximum(second - first**2, 0))

    def cut(self, level: Any) -> Array:
        """The latent value above which `back` exceeds a level; it may be infinite."""
        return np.asarray(level, float)

    def log_slopes(self, values: Array) -> Array:
        """What each value adds to a log-density when it is carried back to the data's scale."""
        return np.zeros_like(values)

    def of(self, grid: Grid) -> Grid:
        self.check(grid)
        if not self.is_identity and isinstance(grid.values, Tiled):
            return like(grid, grid.values.then(self._forward_block))
        return like(grid, self.forward(grid.values))

    def mean_log_slope(self, values: Any) -> float:
        if not self.name:
            return 0.0
        tiled = Tiled.of(values)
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
    name, floor = "log", 0.0

    def forward(self, values: Array) -> Array:
        self._refuse(values <= 0, "zero or negative", "try 'sqrt', or add a constant")
        return np.log(values, dtype=float)

    def back(self, latent: Array) -> Array:
        return np.exp(latent)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):  # the prediction warns of that
            level = np.exp(mean + std**2 / 2)
            return level, level * np.sqrt(np.expm1(std**2))

    def clipped_moments(self, mean: Array, std: Array, a: float, b: float) -> tuple[Array, Array]:
        low, high, centre = (a - mean) / std, (b - mean) / std, np.clip(mean, a, b)

        def log_moment(k: int) -> Array:
            """Of exp(k (x − centre))."""
            left, right = low - k * std, high - k * std
            near, far = log_ndtr(np.where(left > 0, [-left, -right], [right, left]))
            parts = [
                k * (mean - centre) + (k * std) ** 2 / 2 + near + np.log1p(-np.exp(far - near))
            ]
            parts += [k * (a - centre) + log_ndtr(low)] if a > -math.inf else []
            parts += [k * (b - centre) + log_ndtr(-high)] if b < math.inf else []
            return np.logaddexp.reduce(parts)

        with np.errstate(divide="ignore", over="ignore"):
            first, second = log_moment(1), log_moment(2)
            level = np.exp(centre + first)
            return level, level * np.sqrt(np.maximum(np.expm1(second - 2 * first), 0))

    def cut(self, level: Any) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(level, 0.0))

    def log_slopes(self, values: Array) -> Array:
        return -np.log(values, dtype=float)


class Sqrt(Transform):
    """A negative root stands for zero, as on a day without rain."""

    name, floor = "sqrt", 0.0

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

    def clipped_moments(self, mean: Array, std: Array, a: float, b: float) -> tuple[Array, Array]:
        centre, (m1, m2, m3, m4) = _clipped_powers(mean, std, max(a, 0), b, 4)
        rise = 2 * centre * m1 + m2
        variance = 4 * centre**2 * m2 + 4 * centre * m3 + m4 - rise**2
        return centre**2 + rise, np.sqrt(np.maximum(variance, 0))

    def cut(self, level: Any) -> Array:
        return np.where(np.less(level, 0), -np.inf, np.sqrt(np.abs(level)))

    def log_slopes(self, values: Array) -> Array:
        """The slope is infinite at zero, so a zero counts as half the least positive value."""
        least = np.min(values, where=values > 0, initial=np.inf)
        return -np.log(4 * np.maximum(values, least / 2), dtype=float) / 2


class Bounded(Transform):
    """Another transform, whose values beyond a bound stand for the bound. The fit is unchanged."""

    def __init__(self, inner: Transform, low: float | None, high: float | None) -> None:
        self.inner, self.name, self.bounds = inner, inner.name, (low, high)
        self.low = -math.inf if low is None else low
        self.high = math.inf if high is None else high

    def check(self, data: Data) -> None:
        if not isinstance(data.values, Tiled) and (outside := self._outside(data.values)).any():
            raise self._refusal(data.values[outside], f", in {named_cells(data, outside)}")

    def forward(self, values: Array) -> Array:
        if (outside := self._outside(values)).any():
            raise self._refusal(values[outside], "")
        return self.inner.forward(values)

    def back(self, latent: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip(self.inner.back(latent), self.low, self.high)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        level, spread, unsure = self.back(mean), np.array(std, float), std > 0
        a, b = self.inner.cut([self.low, self.high])
        level[unsure], spread[unsure] = self.inner.clipped_moments(mean[unsure], std[unsure], a, b)
        return np.clip(level, self.low, self.high), spread

    def cut(self, level: Any) -> Array:
        beyond = [np.less(level, self.low), np.greater_equal(level, self.high)]
        return np.select(beyond, [-np.inf, np.inf], self.inner.cut(level))

    def log_slopes(self, values: Array) -> Array:
        return self.inner.log_slopes(values)

    def _outside(self, values: Array) -> Array:
        """A bound that was rounded to single precision is still the bound."""
        with np.errstate(over="ignore"):
            low, high = np.array([self.low, self.high], np.float32).tolist()
            return (values < min(low, self.low)) | (values > max(high, self.high))

    def _refusal(self, values: Array, where: str) -> DataError:
        return DataError(
            f"Some data lie outside bounds={self.bounds}: "
            f"{listing(np.char.mod('%.10g', values[:10]))}{' and others' * (len(values) > 10)}"
            f"{where}. Correct them, set them to NaN, or widen the bounds."
        )


def named_transform(name: str | None, bounds: Any = None) -> Transform:
    for kind in (Transform, Log, Sqrt):
        if isinstance(name, str | None) and name == kind.name:
            return kind() if bounds is None else _bounded(kind(), bounds)
    raise ModelError(f"transform must be 'sqrt', 'log' or None, not {name!r}.")


def _bounded(inner: Transform, bounds: Any) -> Transform:
    ends = list(bounds) if isinstance(bounds, list | tuple) or np.ndim(bounds) == 1 else []
    if len(ends) != 2 or not all(isinstance(end, Real | None) for end in ends):
        raise ModelError(
            f"bounds must be (low, high), with None for an open end, as in (0, None); "
            f"not {bounds!r}."
        )
    low = None if ends[0] in (None, -math.inf) else float(ends[0])
    high = None if ends[1] in (None, math.inf) else float(ends[1])
    found = Bounded(inner, low, high)
    if not found.low < found.high:
        raise ModelError(f"bounds must be (low, high), with low below high; not {bounds!r}.")
    if found.high <= inner.floor:
        raise ModelError(f"With transform={inner.name!r} the upper bound must be positive.")
    return inner if low is None and high is None else found


def _clipped_powers(
    mean: Array, std: Array, a: float, b: float, count: int
) -> tuple[Array, list[Array]]:
    """The median of a clipped Gaussian, and its first moments about that, which lose no digits."""
    centre = np.clip(mean, a, b)
    low, high, shift = (np.clip((x - mean) / std, -40, 40) for x in (a, b, centre))
    left, right = (np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) for z in (low, high))
    under, over, u, v = ndtr(low), ndtr(-high), low - shift, high - shift
    before, inside = 0.0, np.where(low > 0, ndtr(-low) - over, ndtr(high) - under)
    powers = []
    for k in range(count):  # by parts
        before, inside = inside, k * before - shift * inside + u**k * left - v**k * right
        powers.append(std ** (k + 1) * (inside + u ** (k + 1) * under + v ** (k + 1) * over))
    return centre, powers


def named_cells(data: Data, mask: Array) -> str:
    if isinstance(data, Points):
        return named_rows(data, mask.any(axis=1))
    cells = np.argwhere(mask)
    more = f" and {len(cells) - 10:,} more" * (len(cells) > 10)
    if isinstance(data, Panel):
        return listing(f"{data.sites[j]} at {data.times[i]}" for i, j in cells[:10]) + more
    if mask.ndim == 1 and (index := origin(data).index) is not None:
        return f"the rows {listing(index[mask], 10)}"
    return f"the cells {listing(cells[:10].tolist())}{more} (counting from 0)"
