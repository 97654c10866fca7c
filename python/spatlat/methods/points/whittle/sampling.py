"""Where the points lie: their bounding box, and how evenly they fill it."""

import math

import numpy as np

from spatlat._types import Array
from spatlat.data.places import EARTH_RADIUS, flattened
from spatlat.errors import DataError

_PER_CELL = 16


class Box:
    """The bounding box of `coords[n, d]`. Degrees are projected first."""

    def __init__(self, coords: Array, lonlat: bool) -> None:
        #: [d, n]: the coordinates, from 0 to 1.
        self.unit = np.array(flattened(coords, lonlat).T, order="C")
        if lonlat and np.hypot(*self.unit).max() > EARTH_RADIUS:
            raise DataError(
                "method='whittle' needs a flat map, but some points are over 60 degrees from the "
                "middle of the rest. Use method='vecchia'."
            )
        self.unit -= self.unit.min(axis=1, keepdims=True)
        self.sides = self.unit.max(axis=1)
        self.volume = math.prod(self.sides)
        self.unit /= np.where(self.sides > 0, self.sides, 1)[:, None]
        middle = self.unit.mean(axis=1)
        moments = self.unit @ self.unit.T / len(coords) - np.outer(middle, middle)
        spreads = np.linalg.eigvalsh(moments)
        if spreads[0] <= 1e-6 * spreads[-1]:
            raise DataError(
                f"method='whittle' needs points that fill {len(self.sides)} dimensions, but these "
                "lie on a line or a plane. Give fewer coordinates, or use method='vecchia'."
            )


def cell_shape(sides: Array, cells: float) -> tuple[int, ...]:
    """A grid of about that many cells, each as near to a cube as can be."""
    shape: dict[int, int] = {}
    for done, axis in enumerate(order := np.argsort(sides)):
        left = sides[order[done:]] / sides[axis]
        shape[axis] = max(1, int((cells / left.prod()) ** (1 / len(left)) + 0.4567))
        cells /= shape[axis]
    return tuple(shape[axis] for axis in range(len(sides)))


def cell_of(unit: Array, shape: tuple[int, ...]) -> Array:
    """The odd margins keep the points of a regular grid off the borders between cells."""
    cell = np.zeros(unit.shape[1], dtype=np.intp)
    for axis, size in zip(unit, shape, strict=True):
        cell *= size
        cell += (axis * (size - 2.345e-4) + 1.0123e-4).astype(np.intp)
    return cell


class Sampling:
    """Moments of the density g of the places and of the taper h, from counts in small cells.

    `weights[m, n]` and `values[m, n]` are as they enter the transform, with the taper's `heights`.
    """

    def __init__(
        self, sides: Array, unit: Array, heights: Array, weights: Array, values: Array, fewest: int
    ) -> None:
        #: Regions, about √n of them, are blocks of whole cells.
        self.regions = cell_shape(sides, math.sqrt(fewest))
        ratio = max(1, round((fewest / _PER_CELL / math.prod(self.regions)) ** (1 / len(sides))))
        self.shape = tuple(ratio * size for size in self.regions)
        cell, cells, m = cell_of(unit, self.shape), math.prod(self.shape), len(weights)
        sums = np.array([np.bincount(cell, own, cells) for own in weights])
        #: [m, m, cells]: what each cell adds to `overlap`, and to the periodogram's bias.
        self.pairs, self.squares = np.empty((2, m, m, cells))
        #: [m, m]: the bias that a covariance of one would give.
        self.shared = weights @ weights.T
        for p, q in zip(*np.tril_indices(m), strict=True):
            alone = np.bincount(cell, weights[p] * weights[q], cells)
            self.pairs[p, q] = self.pairs[q, p] = cells * (sums[p] * sums[q] - alone)
            self.squares[p, q] = self.squares[q, p] = np.bincount(
                cell, values[p] * values[q], cells
            )
        sizes, turns = np.linalg.eigh(self.pairs.sum(axis=-1))
        #: [m, m]: n ∫ g_p g_q h². It is one number if the variables share their places.
        self.overlap = (turns * np.maximum(sizes, 0)) @ turns.T
        moments = [_moments(cell[own > 0], heights[own > 0], cells) for own in weights]
        #: ∫ g²; and the factors, all 1 for even and untapered points, that multiply the variance
        #: due to the field (b_g and b_h in the paper), to field and bias, and to the bias.
        self.crowding, *self.inflation = map(float, np.max(moments, axis=0))


def _moments(cell: Array, heights: Array, cells: int) -> Array:
    """Falling factorials of the counts estimate the powers of g without bias."""
    count, squares = np.bincount(cell, minlength=cells).astype(float), heights**2
    h2, h4 = (np.bincount(cell, x, cells) / np.maximum(count, 1) for x in (squares, squares**2))
    g1, g2, g3, g4 = np.cumprod([np.maximum(count - k, 0) for k in range(4)], axis=0)
    field, bias = max(g2 @ h2, 1e-300) / cells, max(g1 @ h2, 1e-300) / cells
    factors = np.array([g4 @ h4 / field / field, g3 @ h4 / field / bias, g2 @ h4 / bias / bias])
    # Points that are more regular than chance make the estimates too small.
    least = g1 @ h4 / bias / bias * g1.mean()
    return np.append(
        max(1, g2.mean() / max(g1.mean(), 1e-9) ** 2), np.maximum(factors, least) / cells
    )
