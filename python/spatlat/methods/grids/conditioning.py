"""The observed cells of a grid in coarse-to-fine order, ready to be conditioned on each other."""

from functools import cached_property

import numpy as np
import scipy.sparse

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.data.neighbours import all_lags, semivariance
from spatlat.models.grids.law import GridLaw


class Cells:
    """Cells are numbered in row-major order among those that are observed."""

    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, values.shape
        self.flat = np.flatnonzero(~np.isnan(values))
        self.count, self.reach = len(self.flat), all_lags(values.shape)
        self.places = self.place(self.flat)

    def place(self, flat: Array) -> Array:
        """Numbers whose differences index the flattened table of lags, from its centre."""
        return np.ravel_multi_index(np.unravel_index(flat, self.shape), self._table_shape)

    def position(self, flat: Array) -> Array:
        """[cells, d], stretched so that near cells are alike."""
        sites = zip(np.unravel_index(flat, self.shape), self._stretch, strict=True)
        return np.column_stack([(index * factor).astype(np.float32) for index, factor in sites])

    def lags(self, places: Array) -> Array:
        """[places, d]: the lags that differences of places stand for."""
        centre = np.prod(self._table_shape) // 2
        return np.transpose(np.unravel_index(places + centre, self._table_shape)) - self.reach

    @cached_property
    def ranks(self) -> Array:
        """An ordered dither: every leading part of the order is spread over the whole grid."""
        sites = np.unravel_index(self.flat, self.shape)
        key = np.zeros(self.count, dtype=np.int64)
        for bit in range(max(self.reach).bit_length()):
            first, *others = (
                (i >> bit) & 1 for i, r in zip(sites, self.reach, strict=True) if r >> bit
            )
            for digit in (*(other ^ first for other in others), first):
                key = 2 * key + digit
        ranks = np.empty(self.count, dtype=np.int32)
        ranks[np.argsort(key)] = np.arange(self.count)
        return ranks

    @cached_property
    def tree(self) -> _core.NeighbourTree:
        return _core.NeighbourTree(self.position(self.flat), self.ranks)

    def terms(self, neighbours: int, chosen: Array | None = None) -> Array:
        """[cells, 1 + neighbours]: each cell, then the nearest that come before it, then −1."""
        own = np.arange(self.count) if chosen is None else chosen
        at = self.position(self.flat[own])
        return _core.find_terms(self.tree, own.astype(np.int32), at, self.ranks[own], neighbours)

    def inverse_root(self, table: Array, neighbours: int) -> scipy.sparse.csr_array:
        """A sparse L with L'L close to Σ⁻¹ (Vecchia 1988), from the full table of lags."""
        terms = self.terms(neighbours)
        weights = _core.vecchia_factor(terms, self.places, half_table(table))
        index = np.int32 if terms.size < 2**31 else np.int64
        starts = np.arange(0, terms.size + 1, terms.shape[1]).astype(index)
        parts = weights.ravel(), np.maximum(terms, 0, out=terms).ravel(), starts
        return scipy.sparse.csr_array(parts, shape=(self.count, self.count))

    def table(self, model: GridLaw, theta: Array) -> Array:
        extent = model.extent(theta, self.reach)
        table = model.lag_table(theta, extent)[0]
        return (
            table
            if extent == self.reach
            else np.pad(table, np.subtract(self.reach, extent)[:, None])
        )

    def on_grid(self, vector: Array, fill: float = np.nan) -> Array:
        grid = np.full(self.shape, fill, dtype=float)
        grid.ravel()[self.flat] = vector
        return grid

    @property
    def _table_shape(self) -> Shape:
        return tuple(2 * r + 1 for r in self.reach)

    @cached_property
    def _stretch(self) -> Array:
        rough = np.array([semivariance(self.values, e) for e in np.eye(len(self.shape), dtype=int)])
        known = rough > 0
        if not known.any():
            return np.ones(len(rough))
        # Rounded, so that the neighbours do not change with the last bits of the data.
        return np.round(np.sqrt(np.clip(np.where(known, rough, 0) / rough[known].min(), 1, 64)), 1)


def half_table(table: Array) -> Array:
    return table.ravel()[table.size // 2 :]
