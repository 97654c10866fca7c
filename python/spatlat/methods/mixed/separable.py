"""Blocks for a rectangle whose correlation is a product of AR(1) correlations."""

import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import sparse

from spatlat._types import Array, Shape
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Block, Grams, Inverse
from spatlat.models.grids.separable import powers


class Separable(Block):
    """A whole rectangle, with Σ = variance · R₁ ⊗ R₂ + nugget · I, which the eigenvectors of each
    axis make diagonal. `natural` gives the correlations, the variance and the nugget from θ, and
    their derivatives [natural, θ]."""

    def __init__(self, shape: Shape, natural: Callable[[Array], tuple[Array, Array]]) -> None:
        self.shape, self.size, self._natural = shape, math.prod(shape), natural

    def move(self, theta: Array) -> None:
        (*self.rho, self.variance, nugget), self.chain = self._natural(theta)
        self.axes, self.vectors, self.turns = [], [], []
        for rho, n in zip(self.rho, self.shape, strict=True):
            matrix, slope = powers(rho, np.abs(np.subtract.outer(range(n), range(n))))
            values, vectors = np.linalg.eigh(matrix)
            self.axes.append(values)
            self.vectors.append(vectors)
            self.turns.append(vectors.T @ slope @ vectors)
        self.shares = _outer(self.axes)
        self.values = self.variance * self.shares + nugget
        if not self.values.min() > 0:
            raise ModelError("The correlations are too near to 1.")
        self.log_det = np.log(self.values).sum()

    def solve(self, right: Array) -> Array:
        return self._back(self._turned(right) / self.values[:, None])

    def moved(self, direction: Array, right: Array) -> Array:
        (*rho, variance, nugget), turned = self.chain @ direction, self._turned(right)
        total = (variance * self.shares + nugget)[:, None] * turned
        for axis in np.flatnonzero(rho).tolist():
            along = self._along(axis, rho[axis] * self.turns[axis], turned)
            total += self._beside(axis)[:, None] * along
        return self._back(total)

    def traces(self, inverse: Inverse) -> Array:
        diagonal, traces = 1 / self.values, np.zeros(len(self.shape))
        for axis, turn in enumerate(self.turns):
            own = _outer([turn.diagonal() if i == axis else x for i, x in enumerate(self.axes)])
            traces[axis] = self.variance * own @ diagonal
        for columns in self.spread(inverse):
            columns = self._turned(columns) / self.values[:, None]
            diagonal = diagonal - np.einsum("ij,ij->i", columns, columns)
            for axis, turn in enumerate(self.turns):
                products = np.einsum("ij,ij->i", self._along(axis, turn, columns), columns)
                traces[axis] -= self._beside(axis) @ products
        return np.append(traces, [self.shares @ diagonal, diagonal.sum()]) @ self.chain

    def precisions(self) -> Array:
        return self._each([x**2 for x in self.vectors], 1 / self.values[:, None])[:, 0]

    def draw(self, rng: np.random.Generator) -> Array:
        return self._back((np.sqrt(self.values) * rng.standard_normal(self.size))[:, None])[:, 0]

    def _beside(self, axis: int) -> Array:
        """The variance, times the eigenvalues of the other axes."""
        return self.variance * _outer([x ** (i != axis) for i, x in enumerate(self.axes)])

    def _along(self, axis: int, matrix: Array, columns: Array) -> Array:
        layers = columns.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)
        if layers.shape[2] < 16:  # many thin products would be slow
            return np.tensordot(layers, matrix, (1, 1)).transpose(0, 2, 1).reshape(columns.shape)
        return (matrix @ layers).reshape(columns.shape)

    def _each(self, matrices: list[Array], columns: Array) -> Array:
        for axis, matrix in enumerate(matrices):
            columns = self._along(axis, matrix, columns)
        return columns

    def _turned(self, columns: Array) -> Array:
        return self._each([x.T for x in self.vectors], columns)

    def _back(self, columns: Array) -> Array:
        return self._each(self.vectors, columns)


class Markov(Separable):
    """With no nugget, Σ⁻¹ is a sum of a few sparse matrices Q, so each W′QW is formed once."""

    grams: Grams

    def with_design(self, design: Any) -> Self:
        block, parts = super().with_design(design), product(*map(_tridiagonal, self.shape))
        block.grams = Grams(design, (reduce(sparse.kron, axes).tocsr() for axes in parts))
        return block

    def add_gram(self, total: Array) -> None:
        self.grams.add(total, self._weights(None))

    def traces(self, inverse: Inverse) -> Array:
        taken = self.grams.traces(inverse)
        traces = [
            self._weights(axis) @ taken - 2 * rho / (1 - rho**2) * (self.size - self.size / n)
            for axis, (rho, n) in enumerate(zip(self.rho, self.shape, strict=True))
        ]
        scale = (self.size - self._weights(None) @ taken) / self.variance
        return np.append(traces, [scale, 0]) @ self.chain

    def _weights(self, moving: int | None) -> Array:
        """Of the matrices Q; or their derivatives in the correlation along one axis."""
        axes = [
            np.array([2 * r, 2 * r, -1 - r * r]) / (1 - r * r) ** 2
            if axis == moving
            else np.array([1, r * r, -r]) / (1 - r * r)
            for axis, r in enumerate(self.rho)
        ]
        return _outer(axes) / self.variance


def _tridiagonal(n: int) -> list[Any]:
    """The inverse of an AR(1) correlation is (I + ρ² inner − ρ links) / (1 − ρ²)."""
    links = (
        sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) if n > 1 else sparse.csr_array((1, 1))
    )
    return [sparse.eye_array(n), sparse.diags_array(links @ np.ones(n) - 1), links]


def _outer(vectors: list[Array]) -> Array:
    return reduce(np.multiply.outer, vectors).ravel()
