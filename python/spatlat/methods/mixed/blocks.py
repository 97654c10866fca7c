"""The covariance of a field, a nugget or a random term, in the forms that the core takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError


class Block(ABC):
    size: int

    @abstractmethod
    def noise(self, theta: Array) -> _core.Noise:
        """Raises a `ModelError` or `_core.Singular` outside the valid region."""

    @abstractmethod
    def slopes(self, theta: Array) -> Array:
        """[parameters, numbers]: the derivatives of the numbers that give the noise."""


class Scaled(Block):
    """A variance times a given matrix, or times the identity."""

    def __init__(self, size: int, matrix: Array | None = None) -> None:
        self.size = size
        if matrix is None:
            plan = _core.Elimination(np.arange(size + 1), np.arange(size))
            self._unit = _core.Noise.sparse(plan, np.ones(size))
        else:
            self._unit = _core.Noise.dense(_core.Pattern(size), matrix)

    def noise(self, theta: Array) -> _core.Noise:
        return self._unit.scaled(theta[0])

    def slopes(self, theta: Array) -> Array:
        return np.ones((1, 1))


class Dense(Block):
    """Any covariance. Its derivatives are differences."""

    def __init__(self, size: int, covariance: Callable[[Array], Array], units: Array) -> None:
        self.size, self._covariance, self._units = size, covariance, units
        self._pattern = _core.Pattern(size)

    def noise(self, theta: Array) -> _core.Noise:
        try:
            return _core.Noise.dense(self._pattern, self._covariance(theta))
        except _core.Singular:
            raise ModelError(
                "The covariance is singular at these parameters; add sl.Nugget()."
            ) from None

    def slopes(self, theta: Array) -> Array:
        centre, slopes = self._covariance(theta), np.zeros((len(theta), self.size**2))
        for i, step in enumerate(np.diag(1e-6 * np.maximum(np.abs(theta), self._units))):
            for side in (1, -1):
                with suppress(ModelError):
                    moved = self._covariance(theta + side * step)
                    slopes[i] = (moved - centre).ravel() / (side * step[i])
                    break
        return slopes


class Combination(Block):
    """A precision that is a weighted sum of sparse matrices. `weights` gives the weights at θ, and
    below them their derivatives."""

    def __init__(self, parts: Sequence[Any], weights: Callable[[Array], Array]) -> None:
        self.size, self._weights = parts[0].shape[0], weights
        listed = [sparse.coo_array(part) for part in parts]
        places = [x.row.astype(np.int64) * self.size + x.col for x in listed]
        #: Of the entries, in the flattened matrix.
        self.places, columns = np.unique(np.concatenate(places), return_inverse=True)
        starts = np.cumsum([0, *map(len, places)])
        self._entries = sparse.csr_array(
            (np.concatenate([x.data for x in listed]), columns, starts)
        )
        first = np.searchsorted(self.places, np.arange(self.size + 1) * self.size)
        self._plan = _core.Elimination(first, self.places % self.size)

    def entries(self, theta: Array, gradient: bool) -> Array:
        return self._weights(theta)[: None if gradient else 1] @ self._entries

    def noise(self, theta: Array) -> _core.Noise:
        return _core.Noise.sparse(self._plan, self.entries(theta, False)[0])

    def slopes(self, theta: Array) -> Array:
        return np.ascontiguousarray(self.entries(theta, True)[1:])


def filtered(W: Any) -> Block:
    """Regions, whose precision is (I − ρW)′(I − ρW) / sigma2."""

    def weights(theta: Array) -> Array:
        rho, variance = theta
        own = rho ** np.arange(3)
        return np.array([own, [0, 1, 2 * rho], -own / variance]) / variance

    return Combination([sparse.eye_array(W.shape[0]), -(W + W.T), W.T @ W], weights)
