"""`tiles`: the debiased likelihood of the average periodogram of tapered tiles.

The tiles are fixed by the grid's shape, so no result depends on how the array is chunked. Standard
errors take the tiles to be independent.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product
from typing import Any

import numpy as np

from spatlat import _fft
from spatlat._types import Array, Shape
from spatlat.data import passes
from spatlat.data.neighbours import all_lags, minus
from spatlat.data.tiled import Box, Tiled, balanced
from spatlat.engine.estimator import Estimate, Request
from spatlat.errors import DataError, ModelError, whole_number
from spatlat.methods.grids.base import GridEstimator
from spatlat.methods.grids.spectral.debiased import Debiased
from spatlat.methods.grids.spectral.taper import split_cosine
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw

_CELLS, _SAMPLES = 1 << 16, 12


@dataclass(frozen=True)
class _Spectra:
    power: Array  # of the tapered data
    gappy: Array | float  # the same of the weights of tiles with gaps, on a torus twice as large
    complete: int  # how many tiles have none
    #: Some tiles, drawn with chances in proportion to their weight: the least keys win.
    samples: list[tuple[float, Array]]

    def __add__(self, other: "_Spectra") -> "_Spectra":
        samples = sorted(self.samples + other.samples, key=lambda pair: pair[0])[:_SAMPLES]
        sums = self.power + other.power, self.gappy + other.gappy, self.complete + other.complete
        return _Spectra(*sums, samples)


class TileAverage(Debiased):
    """`tile` is the number of cells along a tile's side, or along each of its axes."""

    name = "tiles"
    takes_tiles = True

    def __init__(self, model: GridLaw, values: Any, mean: float | None, tile: Any = None) -> None:
        tiled = Tiled.of(values)
        steps = np.eye(tiled.ndim, dtype=int)[np.greater(tiled.shape, 1)]
        sums = passes.lag_products(tiled, steps.tolist())
        GridEstimator.__init__(self, model, values, mean, sums.cells)
        tiled = tiled[tiled.observed]
        if self.has_gaps:
            self.coverage = min(1.0, float(sums.pairs.max()) / self.nobs)
        self.shape = _tile_shape(tile, tiled.shape, model)
        work = partial(_block_spectra, self.shape, self.mean)
        self._sums: _Spectra = tiled.total(tiled.each(work, tiled.tiling(multiple=self.shape)))
        torus = _torus(self.shape)
        pairs = self._sums.gappy + self._sums.complete * _fft.power(_taper(self.shape), torus)
        self._pairs = _fft.unwrap(_fft.irfftn(pairs, torus), all_lags(self.shape))
        self._norm = float(self._pairs[all_lags(self.shape)])

    @cached_property
    def periodogram(self) -> Array:
        return self._sums.power.ravel() / self._norm

    @cached_property
    def window(self) -> Array:
        return self._pairs / self._norm

    def probed(self) -> list[tuple[Array, float]]:
        masks = [_taper(self.shape) * ~np.isnan(tile) for _, tile in self._sums.samples]
        return [(mask, self.nobs**2 / self._norm / np.sum(mask**2)) for mask in masks]

    def starts(self) -> list[Array]:
        sample = min((tile for _, tile in self._sums.samples), key=lambda x: np.isnan(x).sum())
        with suppress(DataError):  # that one tile may be constant
            if isinstance(self.model, RationalLaw):
                return Debiased(self.model, sample, 0.0).starts()
        return self.model.starts(sample, self.variance)

    def estimate(self, request: Request) -> Estimate:
        found = super().estimate(request)
        lags = np.diag(self.shape)[np.less(self.shape, self.values.shape)]
        if len(lags) and self.model.regular(found.theta):
            variance, *far = self.model.at_lags(found.theta, np.vstack([0 * lags[0], lags]))[0]
            if max(far) > 0.2 * variance:
                found.warnings.append(
                    "Correlation reaches beyond a tile, so the standard errors are too small. "
                    "Remove a trend, or raise tile=."
                )
        return found

    def mean_variance(self, theta: Array) -> float:
        """From lags that thin out with distance, for cells that are a random share of a box."""
        model, shape, share = self.model, self.values.shape, self.coverage or 0
        if isinstance(model, RationalLaw):
            return super().mean_variance(theta)
        reach = model.extent(theta, all_lags(shape if model.continuous else self.shape))
        count = min(200, max(4, int(2e5 ** (1 / model.ndim) / 2)))
        halves = [np.unique(np.geomspace(1, r or 1, count).round())[:r] for r in reach]
        axes = [np.r_[-half[::-1], 0, half] for half in halves]
        table = model.at_lags(theta, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))[0]
        cell = table.flat[table.size // 2]
        for lags, n in zip(axes, shape, strict=True):
            widths = np.gradient(lags) if len(lags) > 1 else 1
            table = np.tensordot(widths * (1 - np.abs(lags) / n), table, 1)
        return float(share * table + (1 - share) * cell) / self.cells.count


def _tile_shape(tile: Any, shape: Shape, model: GridLaw) -> Shape:
    if tile is None:
        return balanced(shape, _CELLS)
    sides = list(tile) if isinstance(tile, Sequence | np.ndarray) else [tile] * len(shape)
    if len(sides) != len(shape):
        raise ModelError(f"tile must be one number or {len(shape)}, not {tile!r}.")
    wanted = zip(sides, model.reach, strict=True)
    sizes = np.minimum([whole_number("tile", n, 4 * r + 4, 1 << 22) for n, r in wanted], shape)
    if sizes.prod(dtype=float) > 1 << 22:
        raise ModelError(f"A tile has at most {1 << 22:,} cells; lower tile=.")
    return tuple(sizes.tolist())


def _taper(shape: Shape) -> Array:
    return reduce(np.multiply.outer, [split_cosine(n, min(1, 2 / math.sqrt(n))) for n in shape])


def _torus(shape: Shape) -> Shape:
    return _fft.fast_shape(2 * n - 1 for n in shape)


def _block_spectra(shape: Shape, mean: float, block: Array, box: Box, _: Box) -> _Spectra:
    # Buffers serve every tile: Dask's workers pay a page fault for all fresh memory.
    taper, tile, power = _taper(shape), np.empty(shape), np.empty(_fft.half_shape(shape))
    total, energy, complete = np.zeros(power.shape), np.vdot(taper, taper), 0
    gappy: Array | float = 0.0
    keys = []

    def load(corner: Shape, out: Array) -> Array:
        part = block[tuple(slice(i, i + t) for i, t in zip(corner, shape, strict=True))]
        if part.shape != shape:
            out.fill(np.nan)
        minus(part, mean, out=out[tuple(map(slice, part.shape))])
        return out

    for corner in product(*(range(0, n, t) for n, t in zip(block.shape, shape, strict=True))):
        np.multiply(load(corner, tile), taper, out=tile)
        if (gaps := np.isnan(tile)).all():
            continue
        if gaps.any():
            tile[gaps], weights = 0, taper * ~gaps
            gappy, weight = gappy + _fft.power(weights, _torus(shape)), np.vdot(weights, weights)
        else:
            complete, weight = complete + 1, energy
        total += _fft.power(tile, shape, power)
        rng = np.random.default_rng([i + along.start for i, along in zip(corner, box, strict=True)])
        keys.append((rng.exponential() / weight, corner))
    samples = [(key, load(corner, np.empty(shape))) for key, corner in sorted(keys)[:_SAMPLES]]
    return _Spectra(total, gappy, complete, samples)
