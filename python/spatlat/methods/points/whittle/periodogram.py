"""The periodogram matrix of scattered points (Matsuda and Yuan 2020), summed over rings."""

import math
from functools import reduce
from numbers import Real

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError, ModelError
from spatlat.methods.points.whittle.sampling import Box, Sampling

TOLERANCE = 1e-6  # of the non-uniform FFT
_RING = 0.01  # the relative width of a ring
_TILE = 0.05  # and of a tile, which takes its place if the model has directions
_MOST_MODES = 100_000_000


class Periodogram:
    """Of `residuals[n, m]`, which are NaN where unseen, at the frequencies 2πj / sides in a ball.

    It is scaled so that white noise has its own variance. Its mean is then about
    `gain * f(ω) + bias`, entry by entry. The frequency zero is left out.
    """

    def __init__(
        self,
        box: Box,
        residuals: Array,
        isotropic: bool,
        taper: float | None,
        cutoff: float | None,
    ) -> None:
        seen = ~np.isnan(residuals)
        counts, ndim = np.count_nonzero(seen, axis=0), len(box.sides)
        self.box, self.isotropic, self.count = box, isotropic, float(counts.mean())
        share = _checked_taper(taper, self.count ** (1 / ndim))
        # [m, places]: the weight of each value in the transform, and its product with the value.
        heights, factors = _taper(box.unit, share), math.sqrt(self.count) / counts[:, None]
        weights = np.ascontiguousarray(seen.T) * heights * factors
        values = np.nan_to_num(residuals.T) * weights
        places = box.unit
        if len(counts) > 1:
            places, heights, weights, values = _by_place(places, heights, weights, values)
        self.sampling = Sampling(box.sides, places, heights, weights, values, int(counts.min()))
        self.gain = (2 * np.pi) ** ndim / box.volume * self.sampling.overlap
        #: The paper's K.
        self.bias = values @ values.T
        density = self.count / box.volume * min(self.sampling.crowding, 4)
        self.cutoff = _checked_cutoff(cutoff, np.pi * density ** (1 / ndim))
        axes = self._axes(len(counts))
        #: [m, *modes], with frequency zero in the middle.
        self.transform = _transform(places, values, tuple(map(len, axes)))
        self._gather(axes)

    def _axes(self, nvars: int) -> list[Array]:
        reach = np.floor(self.cutoff * (1 - 1e-7) * self.box.sides / (2 * np.pi))
        if math.prod(2 * float(k) + 1 for k in reach) * nvars > _MOST_MODES:
            raise ModelError(
                f"cutoff={self.cutoff:.3g} takes in too many frequencies; lower it. It is in "
                "radians per unit of distance."
            )
        if reach.min() < 2:
            raise DataError(
                f"method='whittle' has too few frequencies below cutoff={self.cutoff:.3g}: the "
                "points are too few, or their region is too narrow. Use method='vecchia', or a "
                f"cutoff above {4 * np.pi / self.box.sides.min():.3g}."
            )
        sides = zip(reach, self.box.sides, strict=True)
        return [2 * np.pi / side * np.arange(-k, k + 1) for k, side in sides]

    def _gather(self, axes: list[Array]) -> None:
        squares = reduce(np.add.outer, [axis**2 for axis in axes])
        #: The modes that are used, and the ring of each.
        self.inside = (squares > 0) & (squares < (self.cutoff * (1 - 1e-7)) ** 2)
        if self.isotropic:
            parts = [np.sqrt(squares[self.inside])]
            keys = (np.log(parts[0] / parts[0].min()) / _RING + 0.5).astype(np.intp)
        else:
            index = np.nonzero(self.inside)
            parts = [axis[i] for axis, i in zip(axes, index, strict=True)]
            tiles = [_tiles(len(axis) // 2)[i] for axis, i in zip(axes, index, strict=True)]
            keys = np.ravel_multi_index(tiles, [tile.max() + 1 for tile in tiles])
            keys = np.minimum(keys, keys[::-1])  # ω and −ω share a tile
            parts = [np.where(np.arange(len(keys)) < len(keys) // 2, x, -x) for x in parts]
        self.ring = (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
        #: The number of modes in each ring, and [rings, d] their mean frequency.
        self.sizes = np.bincount(self.ring).astype(float)
        self.omega = np.zeros((len(self.sizes), len(axes)))
        for i, part in enumerate(parts):
            self.omega[:, i] = np.bincount(self.ring, part) / self.sizes
        modes = [own[self.inside] for own in self.transform]
        #: [rings, m, m]: the mean of the real part of the periodogram.
        self.power = np.empty((len(self.sizes), len(modes), len(modes)))
        for p, q in zip(*np.tril_indices(len(modes)), strict=True):
            products = modes[p].real * modes[q].real + modes[p].imag * modes[q].imag
            self.power[:, p, q] = self.power[:, q, p] = (
                np.bincount(self.ring, products) / self.sizes
            )


def _tiles(reach: int) -> Array:
    """For −reach … reach: numbers from 0 up, which change ever more slowly away from the middle."""
    half = np.unique(np.round(np.log(np.arange(1, reach + 1)) / _TILE), return_inverse=True)[1] + 1
    return np.concatenate([-half[::-1], [0], half]) + half[-1]


def _transform(places: Array, values: Array, shape: tuple[int, ...]) -> Array:
    import finufft  # slow to import, and only this method needs it

    # More threads would add up the points in an order that changes from run to run.
    plan = finufft.Plan(1, shape, eps=TOLERANCE, isign=-1, nthreads=1)
    plan.setpts(*(2 * np.pi * places))
    out = np.empty((len(values), *shape), dtype=complex)
    for own, result in zip(values, out, strict=True):
        plan.execute(own.astype(complex), result)
    return out


def _by_place(places: Array, heights: Array, weights: Array, values: Array) -> tuple[Array, ...]:
    """Add up the rows at each place: variables can share a place without sharing a row."""
    keys = sum(factor * axis for factor, axis in zip((1, math.e, math.pi), places, strict=False))
    place, distinct = pd.factorize(keys)
    if len(distinct) == len(place):
        return places, heights, weights, values
    one = np.empty(len(distinct), dtype=np.intp)
    one[place] = np.arange(len(place))
    sums = (np.array([np.bincount(place, row) for row in table]) for table in (weights, values))
    return np.ascontiguousarray(places[:, one]), heights[one], *sums


def _taper(unit: Array, share: float) -> Array:
    """The product of a split cosine along each axis."""
    heights = np.ones(unit.shape[1])
    for axis in unit:
        edge = np.flatnonzero((axis < share / 2) | (axis > 1 - share / 2))
        heights[edge] *= np.sin(np.pi * np.minimum(axis[edge], 1 - axis[edge]) / (share or 1)) ** 2
    return heights


def _checked_taper(taper: float | None, across: float) -> float:
    if taper is None:
        return min(1, 2 / math.sqrt(across))
    if isinstance(taper, bool) or not (isinstance(taper, Real) and 0 <= taper <= 1):
        raise ModelError(f"taper is the tapered share of each axis, from 0 to 1, not {taper!r}.")
    return float(taper)


def _checked_cutoff(cutoff: float | None, default: float) -> float:
    if cutoff is None:
        return default
    if isinstance(cutoff, bool) or not (isinstance(cutoff, Real) and 0 < cutoff < 1e100):
        raise ModelError(
            f"cutoff is the highest frequency, in radians per unit of distance, not {cutoff!r}."
        )
    return float(cutoff)
