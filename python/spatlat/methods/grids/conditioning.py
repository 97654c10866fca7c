"""The observed cells of a grid in coarse-to-fine order, ready to be conditioned on each other."""

from functools import cached_property, reduce
from weakref import WeakValueDictionary

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.data.neighbours import all_lags
from spatlat.models.grids.law import GridLaw


class _Mask:
    """What depends only on which cells are observed."""

    def __init__(self, seen: Array) -> None:
        self.seen, self.flat = seen, np.flatnonzero(seen)
        self.trees: dict[bytes, _core.NeighbourTree] = {}
        strides = np.cumprod([1, *(2 * n - 1 for n in seen.shape[:0:-1])])[::-1]
        steps = (np.arange(n) * k for n, k in zip(seen.shape, strides, strict=True))
        self.places = reduce(np.add.outer, steps)[seen]

    @cached_property
    def ranks(self) -> Array:
        """An ordered dither: every leading part of the order is spread over the whole grid."""
        reach = all_lags(self.seen.shape)
        # A cell's key is the exclusive or of a key for each of its indices.
        keys = [np.zeros(r + 1, np.int64) for r in reach]
        for bit in range(max(reach).bit_length()):
            first, *others = (axis for axis, r in enumerate(reach) if r >> bit)
            for digit in (*({other, first} for other in others), {first}):
                for axis, key in enumerate(keys):
                    key[:] = 2 * key + (axis in digit) * ((np.arange(len(key)) >> bit) & 1)
        key = reduce(np.bitwise_xor.outer, keys)[self.seen]
        taken = np.zeros(key.max() + 1, bool)
        taken[key] = True
        return np.cumsum(taken, dtype=np.int32)[key] - 1


_IN_USE: WeakValueDictionary[tuple[Shape, bytes], _Mask] = WeakValueDictionary()


class Cells:
    """Cells are numbered in row-major order among those that are observed.

    While one is alive, others with the same gaps share its order and its tree.
    """

    def __init__(self, values: Array) -> None:
        self.values, self.shape, seen = values, values.shape, ~np.isnan(values)
        key = self.shape, np.packbits(seen).tobytes()
        self._mask = _IN_USE[key] = _IN_USE.get(key) or _Mask(seen)
        self.flat, self.places = self._mask.flat, self._mask.places
        self.count, self.reach = len(self.flat), all_lags(values.shape)

    def place(self, flat: Array) -> Array:
        """Numbers whose differences index the flattened table of lags, from its centre."""
        return np.ravel_multi_index(np.unravel_index(flat, self.shape), self._table_shape)

    def position(self, flat: Array) -> Array:
        """[cells, d], stretched so that near cells are alike."""
        sites = zip(np.unravel_index(flat, self.shape), self.stretch, strict=True)
        return np.column_stack([(index * factor).astype(np.float32) for index, factor in sites])

    def lags(self, places: Array) -> Array:
        """[places, d]: the lags that differences of places stand for."""
        centre = np.prod(self._table_shape) // 2
        return np.transpose(np.unravel_index(places + centre, self._table_shape)) - self.reach

    @property
    def ranks(self) -> Array:
        return self._mask.ranks

    @cached_property
    def tree(self) -> _core.NeighbourTree:
        trees, key = self._mask.trees, self.stretch.tobytes()
        tree = trees.get(key) or _core.NeighbourTree(self.position(self.flat), self.ranks)
        self._mask.trees = {key: tree}
        return tree

    def follow(self, table: Array) -> None:
        """Take the stretch from a table of lags, where that differs much from the data's.

        A step along an axis is as long as the lag, along the smoothest, that decorrelates as much.
        """
        onward = table[tuple(slice(r, None) for r in self.reach)]
        lines = {
            axis: np.minimum.accumulate(np.moveaxis(onward, axis, -1).flat[1 : r + 1])
            for axis, r in enumerate(self.reach)
            if r
        }
        stretch = np.ones(len(self.shape))
        smoothest = max(lines.values(), key=lambda line: line[0], default=stretch)[:32]
        for axis, line in lines.items():
            # The last twentieth of the correlation is too flat to tell lags apart.
            stretch[axis] += np.sum(smoothest[:-1] > max(line[0], smoothest[0] / 20))
        if (stretch > 2 * self.stretch).any():
            self.stretch = stretch
            vars(self).pop("tree", None)

    def terms(self, neighbours: int, chosen: Array | None = None) -> Array:
        """[cells, 1 + neighbours]: each cell, then the nearest that come before it, then −1."""
        own = np.arange(self.count) if chosen is None else chosen
        at = self.position(self.flat[own])
        return _core.find_terms(self.tree, own.astype(np.int32), at, self.ranks[own], neighbours)

    def inverse_root(self, table: Array, neighbours: int) -> _core.InverseRoot:
        """A sparse L with L'L close to Σ⁻¹ (Vecchia 1988), from the full table of lags."""
        shape, ranks = np.array(self.shape, np.int32), self.on_grid(self.ranks, -1).ravel()
        offsets = self._around(min(2 ** (len(shape) + 1), 32) * neighbours)
        lattice = self.tree, shape, ranks, self.stretch
        return _core.InverseRoot(*lattice, offsets, half_table(table), neighbours)

    def table(self, model: GridLaw, theta: Array) -> Array:
        extent = model.extent(theta, self.reach)
        table = model.lag_table(theta, extent)[0]
        return (
            table
            if extent == self.reach
            else np.pad(table, np.subtract(self.reach, extent)[:, None])
        )

    def on_grid(self, vector: Array, fill: float = np.nan) -> Array:
        grid = np.full(self.shape, fill, vector.dtype)
        grid.ravel()[self.flat] = vector
        return grid

    def _around(self, count: int) -> Array:
        """[count, d]: the shortest lags; fewer, if the grid has no more."""
        radius = 1.0
        while True:
            reach = np.minimum(radius // self.stretch, self.reach).astype(int)
            lags = np.indices(2 * reach + 1).reshape(len(reach), -1).T - reach
            lengths = np.sum((lags * self.stretch) ** 2, axis=1)
            if np.sum(lengths <= radius**2) > count or (reach == self.reach).all():
                return lags[np.argsort(lengths, kind="stable")[1 : count + 1]].astype(np.int32)
            radius *= 1.3

    @property
    def _table_shape(self) -> Shape:
        return tuple(2 * r + 1 for r in self.reach)

    @cached_property
    def stretch(self) -> Array:
        """The length of a step along each axis, such that near cells are alike."""
        rough = np.array([_roughness(self.values, axis) for axis in range(len(self.shape))])
        known = rough > 0
        if not known.any():
            return np.ones(len(rough))
        # Rounded, so that the neighbours do not change with the last bits of the data.
        return np.round(np.sqrt(np.clip(rough / rough[known].min(), 1, 64)), 1)


def _roughness(values: Array, axis: int) -> float:
    """The mean squared difference of adjacent cells; zero if there are none."""
    along = np.moveaxis(values, axis, 0)
    with np.errstate(invalid="ignore"):
        squares = np.subtract(along[1:], along[:-1], dtype=float)
    squares *= squares
    count = np.count_nonzero(squares >= 0)
    return float(np.fmax(squares, 0, out=squares).sum() / max(count, 1))


def half_table(table: Array) -> Array:
    return table.ravel()[table.size // 2 :]
