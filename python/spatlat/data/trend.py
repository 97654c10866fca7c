"""A mean that varies smoothly along the axes of a large grid, and needs no row for each cell."""

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from spatlat._types import Array
from spatlat.data.design import Design
from spatlat.data.grid import Grid, all_missing
from spatlat.data.neighbours import minus
from spatlat.data.tiled import Box, Tiled, Tiling, balanced
from spatlat.errors import DataError

# A direction is smooth if its change along a whole axis is within that of a quartic, or if it
# hardly changes from one cell to the next.
_ROUGHEST_AXIS, _ROUGHEST_STEP = 21, 0.02
_SLAB = 1 << 18  # cells whose copy as doubles stays in the cache


class Trend(Design):
    """Each term is a product of smooth functions of one axis, as those of a polynomial are.

    Terms such as `center(row)` take their constants from the whole grid, gaps included. The
    constructor raises a `DataError` for a formula that is not of this kind.
    """

    def __init__(self, grid: Grid, formula: str, mean: bool) -> None:
        lattice = _Lattice(grid)
        super().__init__(lattice, None, formula, mean)
        sample, self._grid = vars(self).pop("matrix"), grid
        pivots = np.abs(sample).argmax(axis=0)
        lines = [self._lines(lattice.sites[:, pivots], axis) for axis in range(grid.ndim)]
        peaks = sample[pivots, range(len(pivots))]
        lines = [line / peaks for line in lines]
        rebuilt = np.prod([line[i] for line, i in zip(lines, lattice.sites, strict=True)], axis=0)
        if not np.allclose(rebuilt, sample / peaks, 0, 1e-12):
            raise DataError("A term is not a product of functions of single axes.")
        #: For each axis, orthonormal functions of it. Their products span the terms.
        self._bases = tuple(map(_smooth_basis, lines))
        shares = [basis.T @ line for basis, line in zip(self._bases, lines, strict=True)]
        #: [products, terms]
        self._shares = peaks * reduce(lambda a, b: (a[:, None] * b).reshape(-1, len(peaks)), shares)

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        return self.at(self._grid, {}, self._grid._observed())

    def surface(self, beta: Array) -> "partial[Array]":
        """A function that gives the mean over any box."""
        return partial(_surface, self._bases, self._shares @ beta)

    def removed(self, values: Any, beta: Array) -> Any:
        step = partial(_less, self.surface(beta))
        return (
            values.then(step) if isinstance(values, Tiled) else step(values, Tiled(values).observed)
        )

    def least_squares(self, values: Any, beta: Array, free: Array) -> tuple[Array, Array]:
        """From one pass: `beta` with its free entries fitted, and (X'X)⁻¹ among those."""
        values = values if isinstance(values, Tiled) else Tiled(values)
        sums = values.total(values.each(partial(_normal_equations, self._bases), values.tiling()))
        if not sums[:, 1:].any():
            raise all_missing()
        if not np.isfinite(sums).all():
            raise DataError(
                "The grid has infinite values; set them to NaN to treat them as missing."
            )
        directions, triangle = np.linalg.qr(self._shares[:, free])
        gram = directions.T @ sums[:, 1:] @ directions
        if free.any() and np.linalg.cond(gram) > 1e11:
            raise DataError("The covariates are collinear over the observed cells; drop a term.")
        back, inverse = solve_triangular(triangle, np.eye(len(gram))), np.linalg.inv(gram)
        pull, beta = directions.T @ (sums[:, 0] - sums[:, 1:] @ self._shares @ beta), beta.copy()
        beta[free] = back @ (inverse @ pull)
        return beta, back @ inverse @ back.T

    def _lines(self, pivots: Array, axis: int) -> Array:
        """[cells along the axis, terms]: each term, on the line through its own pivot."""
        columns, shape = [], self._grid.shape
        for term, pivot in enumerate(pivots.T):
            sites = (*pivot[:axis], np.arange(shape[axis]), *pivot[axis + 1 :])
            columns.append(self.at(self._grid, {}, np.ravel_multi_index(sites, shape))[:, term])
        return np.transpose(columns)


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
        basis, sizes, _ = np.linalg.svd(lines, full_matrices=False)
        basis = basis[:, sizes > 1e-13 * sizes[0]]
        steps = np.diff(basis, axis=0, prepend=basis[:1])
        if np.linalg.norm(steps, 2) <= max(_ROUGHEST_AXIS / len(lines), _ROUGHEST_STEP):
            return basis
    raise DataError("A term does not vary smoothly.")


def _contracted(array: Array, matrices: Sequence[Array]) -> Array:
    """Each axis of the array, summed against the rows of its matrix."""
    return reduce(lambda left, matrix: np.tensordot(left, matrix, (0, 0)), matrices, array)


def _surface(bases: Sequence[Array], shares: Array, box: Box) -> Array:
    parts = [basis[part].T for basis, part in zip(bases, box, strict=True)]
    return _contracted(shares.reshape([len(part) for part in parts]), parts)


def _less(surface: Any, block: Array, box: Box) -> Array:
    mean = surface(box)
    return minus(block, mean, out=mean)


def _normal_equations(bases: Sequence[Array], block: Array, box: Box, _: Box) -> Array:
    """[products, 1 + products]: their sums with the data, then with each other."""
    bases = [basis[part] for basis, part in zip(bases, box, strict=True)]
    slabs = Tiling.regular(block.shape, balanced(block.shape, _SLAB))
    # One buffer serves them all: Dask's workers pay a page fault for all fresh memory.
    room = np.empty(math.prod(map(max, slabs.chunks)))
    cores = map(slabs.core, slabs.indices())
    return reduce(np.add, (_slab_equations(bases, block[core], core, room) for core in cores))


def _slab_equations(bases: Sequence[Array], slab: Array, box: Box, room: Array) -> Array:
    parts = [basis[part] for basis, part in zip(bases, box, strict=True)]
    with np.errstate(invalid="ignore"):
        values, gaps = room[: slab.size].reshape(slab.shape), np.isnan(slab)
        values[:] = slab
        values[gaps] = 0
        pull = _contracted(values, parts).ravel()
    if not gaps.any():
        return np.column_stack([pull, reduce(np.kron, [part.T @ part for part in parts])])
    pairs = _contracted((~gaps).astype(float), [p[:, :, None] * p[:, None, :] for p in parts])
    order = [*range(0, pairs.ndim, 2), *range(1, pairs.ndim, 2)]
    return np.column_stack([pull, pairs.transpose(order).reshape(len(pull), -1)])
