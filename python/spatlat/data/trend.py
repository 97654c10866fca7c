"""A mean that varies smoothly along the axes of a large grid, and needs no row for each cell."""

from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.design import Design
from spatlat.data.grid import Grid
from spatlat.data.neighbours import minus
from spatlat.data.passes import by_tiles, span_of
from spatlat.data.products import Layers, Products, Stencils, typical
from spatlat.data.products.lines import LineSums, beside_one, contracted
from spatlat.data.tiled import Box, Tiled, Windows, balanced
from spatlat.errors import DataError

# A direction is smooth if its change along a whole axis is within that of a quartic, or if it
# hardly changes from one cell to the next.
_ROUGHEST_AXIS, _ROUGHEST_STEP = 21, 0.02


class Trend(Design):
    """Each term is a product of smooth functions of one axis, as those of a polynomial are.

    Terms such as `center(row)` take their constants from the whole grid, gaps included. The
    constructor raises a `DataError` for a formula that is not of this kind.
    """

    def __init__(self, grid: Grid, formula: str, mean: bool) -> None:
        lattice = _Lattice(grid)
        super().__init__(lattice, None, formula, mean)
        sample, self._grid = vars(self).pop("matrix"), grid
        if not self.labels or "const" in self.variables:
            raise DataError("The formula has no terms, or an axis has the intercept's name.")
        pivots = np.abs(sample).argmax(axis=0)
        peaks = sample[pivots, range(len(pivots))]
        lines = [line / peaks for line in self._lines(lattice.sites[:, pivots])]
        rebuilt = np.prod([line[i] for line, i in zip(lines, lattice.sites, strict=True)], axis=0)
        if not np.allclose(rebuilt, sample / peaks, 0, 1e-12):
            raise DataError("A term is not a product of functions of single axes.")
        #: For each axis, 1 and then functions with mean 0 that are orthogonal, of mean square 1.
        self._bases = tuple(map(_smooth_basis, lines))
        shares = [b.T @ line / len(b) for b, line in zip(self._bases, lines, strict=True)]
        #: [products of those functions, terms]
        self._shares = peaks * reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(peaks)), shares)
        self._shares[1:, [label == "const" for label in self.labels]] = 0

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return self.at(self._grid, {}, self._grid._observed())

    def surface(self, beta: Array) -> "partial[Array]":
        """A function that gives the mean over any box."""
        return partial(_surface, self._bases, self._shares @ beta)

    def removed(self, values: Any, beta: Array) -> Tiled:
        return Tiled.of(values).then(partial(_less, self.surface(beta)))

    @cached_property
    def directions(self) -> tuple[Array, Array]:
        """Orthogonal surfaces that span the terms, the last being 1: [products, surfaces]; and the
        terms in them, [surfaces, terms]."""
        varying = self._shares[1:].any(axis=0)
        basis = np.linalg.qr(self._shares[1:, varying])[0]
        basis = np.block([[np.zeros(basis.shape[1]), 1], [basis, np.zeros((len(basis), 1))]])
        return basis, basis.T @ self._shares

    def layers(self, values: Any) -> Layers:
        """With those surfaces but the last, which are made only as they are read."""
        values = Tiled.of(values)
        surfaces = [partial(_surface, self._bases, x) for x in self.directions[0].T[:-1]]
        arrays = [Windows(x, values.shape, np.dtype(float)) for x in surfaces]
        return Layers(values, arrays, np.r_[typical(values), np.zeros(len(arrays))])

    def products(self, values: Any, shift: float, stencils: Stencils) -> Products:
        """As those of its `layers`, from one read of the values, and with no surface made."""
        values = Tiled.of(values)
        work = LineSums(self._bases, shift, stencils)
        surfaces = self.directions[0].reshape(*(basis.shape[1] for basis in self._bases), -1)
        return work.of_surfaces(by_tiles(values, work, span_of(stencils, values.ndim)), surfaces)

    def _lines(self, pivots: Array) -> list[Array]:
        """For each axis, [its cells, terms]: each term, on the line through its own pivot."""
        shape = self._grid.shape
        lines = [
            np.ravel_multi_index((*pivot[:axis], np.arange(n), *pivot[axis + 1 :]), shape)
            for pivot in pivots.T
            for axis, n in enumerate(shape)
        ]
        rows = self.at(self._grid, {}, np.concatenate(lines)).reshape(
            pivots.shape[1], sum(shape), -1
        )
        return np.split(rows.diagonal(0, 0, 2), np.cumsum(shape[:-1], dtype=int))


class _Lattice:
    """A few thousand cells that are spread evenly over the grid, and all count as observed."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._covariate_shape = grid, grid.shape
        counts = zip(grid.shape, balanced(grid.shape, 4096), strict=True)
        axes = [np.linspace(0, n - 1, count).round().astype(int) for n, count in counts]
        self.sites = np.reshape(np.meshgrid(*axes, indexing="ij"), (grid.ndim, -1))

    def _observed(self) -> Array:
        return np.array(np.ravel_multi_index(tuple(self.sites), self._grid.shape))

    def _variables(self, cells: Array, names: Sequence[str] | None) -> dict[str, Any]:
        return self._grid._variables(cells, names)


def _smooth_basis(lines: Array) -> Array:
    if np.isfinite(lines).all():
        basis = beside_one(lines)
        steps = np.diff(basis, axis=0, prepend=basis[:1]) / np.sqrt(len(basis))
        if np.linalg.norm(steps, 2) <= max(_ROUGHEST_AXIS / len(lines), _ROUGHEST_STEP):
            return basis
    raise DataError("A term does not vary smoothly.")


def _surface(bases: Sequence[Array], shares: Array, box: Box) -> Array:
    parts = [basis[part].T for basis, part in zip(bases, box, strict=True)]
    return contracted(shares.reshape([len(part) for part in parts]), parts)


def _less(surface: Any, block: Array, box: Box) -> Array:
    mean = surface(box)
    return minus(block, mean, out=mean)
