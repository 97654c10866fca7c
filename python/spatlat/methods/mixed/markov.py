"""The sparse precisions of autoregressions on a whole rectangle."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from spatlat._types import Array, Shape
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Block, Combination
from spatlat.models.grids.rational import RationalLaw


def separable(shape: Shape, axes: Sequence[int], innovation: bool) -> Block:
    """An AR(1) correlation along each of those axes. θ has them, and then the variance of a cell,
    or else that of an innovation."""

    def weights(theta: Array) -> Array:
        *rho, variance = theta
        if not (np.abs(rho) < 1).all():
            raise ModelError("A correlation must lie within ±1.")
        factors = [np.ones((len(theta) + 1, 1))] * len(shape)
        for i, (axis, r) in enumerate(zip(axes, rho, strict=True)):
            own, slope = np.array([1, r * r, -r]), np.array([0, 2 * r, -1])
            if not innovation:
                own, slope = own / (1 - r * r), (slope + own * 2 * r / (1 - r * r)) / (1 - r * r)
            factors[axis] = np.where(np.arange(len(theta) + 1)[:, None] == i + 1, slope, own)
        rows = np.array([reduce(np.kron, row) for row in zip(*factors, strict=True)]) / variance
        rows[-1] /= -variance
        return rows

    lines = [_tridiagonal(n)[: 3 if axis in axes else 1] for axis, n in enumerate(shape)]
    return Combination(
        [reduce(partial(sparse.kron, format="coo"), x) for x in product(*lines)], weights
    )


def _tridiagonal(n: int) -> list[Any]:
    """The inverse of an AR(1) correlation is (I + ρ² inner − ρ links) / (1 − ρ²)."""
    links = (
        sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) if n > 1 else sparse.csr_array((1, 1))
    )
    return [sparse.eye_array(n), sparse.diags_array(links @ np.ones(n) - 1), links]


class Window(Combination):
    """Of any stationary SAR or CAR. Its precision is K, that of the endless lattice, but on the rim
    of cells that K joins to some outside. There it gains K(rim, out) Σ(out, rim) Σ(rim, rim)⁻¹,
    because KΣ = I."""

    def __init__(self, law: RationalLaw, shape: Shape) -> None:
        self._law, lags = law, law.precision[0]
        self._reach = tuple((np.array(shape) - 1 + np.abs(lags).max(axis=0)).tolist())
        cells, size = np.argwhere(np.ones(shape, bool)), math.prod(shape)
        strides = np.cumprod([1, *(2 * r + 1 for r in self._reach[:0:-1])])[::-1]
        parts, leaving = [], []
        for k, lag in enumerate(lags):
            both = np.concatenate([cells + lag, cells - lag])
            own, inside = np.tile(np.arange(size), 2), ((both >= 0) & (both < shape)).all(axis=1)
            pairs = own[inside], np.ravel_multi_index(tuple(both[inside].T), shape)
            parts.append(sparse.csr_array((np.full(inside.sum(), 0.5), pairs), (size, size)))
            leaving.append((own[~inside], both[~inside] @ strides, 0 * own[~inside] + k))
        own, beyond, self._lags = map(np.concatenate, zip(*leaving, strict=True))
        (rim, rows), (out, columns) = (np.unique(x, return_inverse=True) for x in (own, beyond))
        self._links, flat = (rows, columns), cells[rim] @ strides
        #: In the table of lags, of Σ(rim, rim) and of Σ(out, rim).
        self._index = [np.subtract.outer(x, flat) + strides @ self._reach for x in (flat, out)]
        block = np.add.outer(rim * size, rim).ravel()
        full = sparse.coo_array((np.zeros(len(block)), np.divmod(block, size)), (size, size))
        super().__init__([*parts, full], self._stencil)
        self._rim = np.searchsorted(self.places, block)

    def _stencil(self, theta: Array) -> Array:
        def at(point: Array) -> Array:
            law = self._law
            b, form = law.expansion.coefficients(point[:-1]), law.precision[1]
            return np.append((b @ form if law.conditional else b @ (b @ form)) / point[-1], 0)

        steps = [(at(theta + x) - at(theta - x)) / 2e-5 for x in 1e-5 * np.eye(len(theta))[:-1]]
        return np.array([at(theta), *steps, -at(theta) / theta[-1]])

    def entries(self, theta: Array, gradient: bool) -> Array:
        if not self._law.regular(theta):
            raise ModelError(f"These parameters do not make {self._law} stationary.")
        entries = super().entries(theta, gradient)
        tables = self._law.lag_table(theta, self._reach, gradient).reshape(len(entries), -1)
        links = [sparse.csr_array((x[self._lags] / 2, self._links)) for x in self._stencil(theta)]
        inner, outer = (tables[0, x] for x in self._index)
        try:
            factor = cho_factor(inner, check_finite=False)
        except LinAlgError:
            raise ModelError(f"{self._law} is too near the edge of stationarity.") from None
        gain = cho_solve(factor, (links[0] @ outer).T)
        for i, table in enumerate(tables):
            own = gain
            if i:
                moved = links[i] @ outer + links[0] @ table[self._index[1]]
                own = cho_solve(factor, moved.T - table[self._index[0]] @ gain)
            entries[i, self._rim] += (own + own.T).ravel() / 2
        return entries


def rim_size(law: RationalLaw, shape: Shape) -> int:
    inner = np.maximum(np.array(shape) - 2 * np.abs(law.precision[0]).max(axis=0), 0)
    return math.prod(shape) - math.prod(inner.tolist())
