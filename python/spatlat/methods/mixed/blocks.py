"""The covariance Σ of one site's field and nugget, in the forms that the equations can use.

A block is made once, with its rows W of the design. `at` gives a copy that holds parameters.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError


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


class Grams:
    """W′QW for a few sparse matrices Q, of which Σ⁻¹ is a sum; the upper triangles alone."""

    def __init__(self, design: Any, matrices: Iterable[Any]) -> None:
        grams = [sparse.triu(design.T @ (x @ design), format="coo") for x in matrices]
        width = max(design.shape[1], 1)
        places = np.concatenate([x.row.astype(np.int64) * width + x.col for x in grams])
        self._places, columns = np.unique(places, return_inverse=True)
        parts = (
            np.concatenate([x.data for x in grams]),
            columns,
            np.cumsum([0, *(x.nnz for x in grams)]),
        )
        self._entries = sparse.csr_array(parts, shape=(len(grams), len(self._places)))
        self._twice = 1 + np.not_equal(*np.divmod(self._places, width))

    def add(self, total: Array, weights: Array) -> None:
        total.reshape(-1)[self._places] += weights @ self._entries

    def traces(self, inverse: Inverse) -> Array:
        """Of each, times C⁻¹."""
        return self._entries @ (inverse.upper.reshape(-1)[self._places] * self._twice)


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

    grams: Grams

    def __init__(self, size: int) -> None:
        self.size = size

    def with_design(self, design: Any) -> Self:
        block = super().with_design(design)
        block.grams = Grams(design, [sparse.eye_array(self.size)])
        return block

    def move(self, theta: Array) -> None:
        self.variance, self.log_det = theta[0], self.size * math.log(theta[0])

    def add_gram(self, total: Array) -> None:
        self.grams.add(total, np.array([1 / self.variance]))

    def solve(self, right: Array) -> Array:
        return right / self.variance

    def moved(self, direction: Array, right: Array) -> Array:
        return direction[0] * right

    def traces(self, inverse: Inverse) -> Array:
        return (self.size - self.grams.traces(inverse) / self.variance) / self.variance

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


class Filtered(Block):
    """Regions, with Σ⁻¹ = (I − ρW)′(I − ρW) / sigma2."""

    grams: Grams

    def __init__(self, W: Any) -> None:
        self.size, self._W = W.shape[0], W
        self._parts = [sparse.eye_array(self.size, format="csr"), -(W + W.T), W.T @ W]
        self._pattern = sparse.csr_array(sum(abs(part) for part in self._parts)).sorted_indices()
        cells = self._pattern.tocoo().coords
        self._entries = np.array([sparse.csr_array(part)[cells] for part in self._parts])

    def with_design(self, design: Any) -> Self:
        block = super().with_design(design)
        block.grams = Grams(design, self._parts)
        return block

    def move(self, theta: Array) -> None:
        self.rho, variance = theta
        #: Of the three parts of Σ⁻¹; and their derivatives in ρ and in sigma2.
        self.weights = self.rho ** np.arange(3) / variance
        self.slopes = np.array([[0, 1, 2 * self.rho], -self.weights]) / variance
        self.factor = _core.SparseCholesky(self._pattern.indptr, self._pattern.indices)
        if not self.factor.factorise(self.weights @ self._entries):
            raise ModelError(f"I − ρW is singular at rho = {self.rho:g}.")
        self.log_det = -self.factor.log_det

    def add_gram(self, total: Array) -> None:
        self.grams.add(total, self.weights)

    def solve(self, right: Array) -> Array:
        return self._times(self.weights, right)

    def moved(self, direction: Array, right: Array) -> Array:
        return -self.factor.solve(self._times(direction @ self.slopes, self.factor.solve(right)))

    def traces(self, inverse: Inverse) -> Array:
        whole = self._entries @ self.factor.selected_inverse()
        return self.slopes @ (self.grams.traces(inverse) - whole)

    def precisions(self) -> Array:
        return self.weights @ [part.diagonal() for part in self._parts]

    def draw(self, rng: np.random.Generator) -> Array:
        noise = math.sqrt(self.weights[0]) * rng.standard_normal((self.size, 1))
        return self.factor.solve(noise - self.rho * (self._W.T @ noise))[:, 0]

    def _times(self, weights: Array, right: Array) -> Array:
        return sum((x * (q @ right) for x, q in zip(weights, self._parts, strict=True)), 0 * right)


def pieces(columns: int, rows: int) -> list[slice]:
    """Few enough columns at a time to stay in the cache."""
    step = max((1 << 18) // rows, 64)
    return [slice(i, i + step) for i in range(0, columns, step)]
