"""The covariance Σ of one site's field and nugget, in the forms that the equations can use.

A block is made once, with its rows W of the design. `at` gives a copy that holds parameters.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, reduce
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spatlat._types import Array, Shape
from spatlat.errors import ModelError
from spatlat.models.grids.separable import powers


class Inverse:
    """Of a matrix with this lower Cholesky factor; zero beyond the first `size` rows."""

    def __init__(self, factor: Array, size: int) -> None:
        self._factor, self._size = factor, size

    @cached_property
    def root(self) -> Array:
        """Its product with its own transpose is the inverse."""
        return self._padded(lapack.dtrtri).T

    @cached_property
    def upper(self) -> Array:
        """The upper triangle."""
        return self._padded(lapack.dpotri).T

    def whole(self, chosen: slice) -> Array:
        part = self.upper[chosen, chosen]
        whole = part + part.T
        np.fill_diagonal(whole, part.diagonal())
        return whole

    def _padded(self, routine: Any) -> Array:
        size, beyond = self._size, len(self._factor) - self._size
        part = routine(self._factor[:size, :size], lower=True)[0] if size else np.zeros((0, 0))
        return np.pad(part, (0, beyond)) if beyond else part


class Block(ABC):
    size: int
    log_det: float
    design: Any

    def with_design(self, design: Any) -> Self:
        block = copy.copy(self)
        block.design = design
        return block

    def at(self, theta: Array) -> Self:
        """Raises a `ModelError` outside the valid region."""
        block = copy.copy(self)
        block.move(theta)
        return block

    def add_gram(self, total: Array) -> None:
        """Add W′Σ⁻¹W, at least to the upper triangle."""
        used = np.unique(self.design.indices)
        for some in pieces(len(used), self.size):
            total[:, used[some]] += self.design.T @ self.solve(self.design[:, used[some]].toarray())

    def spread(self, inverse: Inverse) -> Iterator[Array]:
        """Columns of F, where FF′ = WC⁻¹W′."""
        for some in pieces(self.design.shape[1], self.size):
            yield self.design @ inverse.root[:, some]

    @abstractmethod
    def move(self, theta: Array) -> None: ...

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Σ⁻¹ times columns."""

    @abstractmethod
    def moved(self, direction: Array, right: Array) -> Array:
        """The derivative of Σ in that direction, times columns."""

    @abstractmethod
    def traces(self, inverse: Inverse) -> Array:
        """tr(PΣ̇) for each parameter, where P = Σ⁻¹ − Σ⁻¹WC⁻¹W′Σ⁻¹."""

    @abstractmethod
    def precisions(self) -> Array:
        """The diagonal of Σ⁻¹."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...


class White(Block):
    """A nugget alone."""

    def __init__(self, size: int) -> None:
        self.size = size

    def with_design(self, design: Any) -> Self:
        block = super().with_design(design)
        block.gram = sparse.triu(design.T @ design, format="coo")
        return block

    gram: Any

    def move(self, theta: Array) -> None:
        self.variance, self.log_det = theta[0], self.size * math.log(theta[0])

    def add_gram(self, total: Array) -> None:
        total[self.gram.row, self.gram.col] += self.gram.data / self.variance

    def solve(self, right: Array) -> Array:
        return right / self.variance

    def moved(self, direction: Array, right: Array) -> Array:
        return direction[0] * right

    def traces(self, inverse: Inverse) -> Array:
        row, col = self.gram.row, self.gram.col
        taken = self.gram.data @ (inverse.upper[row, col] * (1 + (row != col)))
        return np.array([(self.size - taken / self.variance) / self.variance])

    def precisions(self) -> Array:
        return np.full(self.size, 1 / self.variance)

    def draw(self, rng: np.random.Generator) -> Array:
        return math.sqrt(self.variance) * rng.standard_normal(self.size)


class Dense(Block):
    """Any covariance. Its derivatives are differences."""

    def __init__(self, size: int, covariance: Callable[[Array], Array], units: Array) -> None:
        self.size, self._covariance, self._units = size, covariance, units

    def move(self, theta: Array) -> None:
        self.theta, self.matrix = theta, self._covariance(theta)
        self.factor, failed = lapack.dpotrf(self.matrix, lower=True)
        if failed or not np.isfinite(self.factor.diagonal()).all():
            raise ModelError("The covariance is singular at these parameters; add sl.Nugget().")
        self.log_det = 2 * np.log(self.factor.diagonal()).sum()

    @cached_property
    def slopes(self) -> list[Array]:
        def slope(step: Array) -> Array:
            for side in (1, -1):
                with suppress(ModelError):
                    moved = self._covariance(self.theta + side * step)
                    return (moved - self.matrix) / (side * step.sum())
            return 0 * self.matrix

        return [slope(x) for x in np.diag(1e-6 * np.maximum(np.abs(self.theta), self._units))]

    def solve(self, right: Array) -> Array:
        return lapack.dpotrs(self.factor, right, lower=True)[0]

    def moved(self, direction: Array, right: Array) -> Array:
        return sum((x * self.slopes[i] @ right for i, x in enumerate(direction) if x), 0 * right)

    def traces(self, inverse: Inverse) -> Array:
        projection = Inverse(self.factor, self.size).whole(slice(None))
        for columns in map(self.solve, self.spread(inverse)):
            projection -= columns @ columns.T
        return np.array([np.vdot(projection, slope) for slope in self.slopes])

    def precisions(self) -> Array:
        return Inverse(self.factor, self.size).upper.diagonal()

    def draw(self, rng: np.random.Generator) -> Array:
        return self.factor @ rng.standard_normal(self.size)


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

    def with_design(self, design: Any) -> Self:
        block = super().with_design(design)
        grams = [
            sparse.triu(design.T @ (reduce(sparse.kron, parts).tocsr() @ design), format="coo")
            for parts in product(*map(_tridiagonal, self.shape))
        ]
        width = design.shape[1]
        places = np.concatenate([x.row.astype(np.int64) * width + x.col for x in grams])
        block.places, columns = np.unique(places, return_inverse=True)
        starts = np.cumsum([0, *(x.nnz for x in grams)])
        parts = np.concatenate([x.data for x in grams]), columns, starts
        block.grams = sparse.csr_array(parts, shape=(len(grams), len(block.places)))
        block.twice = 1 + (block.places // max(width, 1) != block.places % max(width, 1))
        return block

    places: Array
    twice: Array
    grams: Any

    def add_gram(self, total: Array) -> None:
        total.reshape(-1)[self.places] += self._weights(None) @ self.grams

    def traces(self, inverse: Inverse) -> Array:
        taken = self.grams @ (inverse.upper.reshape(-1)[self.places] * self.twice)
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


def pieces(columns: int, rows: int) -> list[slice]:
    """Few enough columns at a time to stay in the cache."""
    step = max((1 << 18) // rows, 64)
    return [slice(i, i + step) for i in range(0, columns, step)]
