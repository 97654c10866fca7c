"""One term of a field's covariance: Σ_k B_k c_k(lag), with m x m matrices B_k."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.models.law import Domain

NO_METRIC = np.zeros((0, 0))


class Scales(NamedTuple):
    """The sizes of the data, which make a search independent of their units."""

    spacing: float  # a typical distance between neighbouring places
    diameter: float
    spread: Array  # each variable's standard deviation
    scatter: Array  # the covariance of the coordinates; on the globe, in km

    @property
    def extents(self) -> Array:
        return np.sqrt(12 * self.scatter.diagonal())

    def lengths(self) -> Domain:
        return Domain(1e-3 * self.spacing, 10 * self.diameter, True, self.diameter)


class Basis(NamedTuple):
    """c_k, or its derivative in shape parameter l − 1, is Σ_f mixing[l, k, f] functions[f].

    With a metric, `mixing` also covers the functions that the compiled table derives from the last.
    """

    functions: Array  # [f, distances]
    mixing: Array


class Component(ABC):
    """A term, for `nvars` variables in `ndim` dimensions. Its *shape* parameters fix the c_k.

    Labels make a poor chart for a search, so a term has *coordinates* of its own as well.
    """

    labels: tuple[str, ...]

    def __init__(self, nvars: int, ndim: int) -> None:
        self.nvars, self.ndim = nvars, ndim

    @abstractmethod
    def split(self, theta: Array) -> tuple[Array, Array]:
        """The shape, and B[k, m, m]."""

    @abstractmethod
    def check(self, theta: Array) -> None:
        """Raise a `ModelError` unless the parameters define a covariance."""

    @abstractmethod
    def basis(self, shape: Array, r: Array, gradient: bool) -> Basis:
        """`r` holds the lengths of lags, after the metric."""

    @abstractmethod
    def spectra(self, shape: Array, omega: Array) -> Array:
        """[k, n]: the spectral densities of the c_k at `omega[n, d]`."""

    def metric(self, shape: Array) -> Array:
        """The matrix that makes lags isotropic; empty if they already are."""
        return NO_METRIC

    @abstractmethod
    def start(self, length: float, covariance: Array) -> Array:
        """Parameters with that covariance at lag zero, which fades over about that length."""

    def shaped(self, theta: Array, scales: Scales) -> list[Array]:
        """Starts like that one; an anisotropic term takes the shape of the survey too."""
        return [theta]

    @abstractmethod
    def label_domains(self, scales: Scales) -> list[Domain]:
        """Where to search for each parameter times its sign, if coordinates cannot be used."""

    def signs(self) -> Array:
        return np.ones(len(self.labels))

    @abstractmethod
    def domains(self, scales: Scales) -> list[Domain]:
        """Where to search for each coordinate."""

    @abstractmethod
    def coordinates(self, theta: Array) -> Array: ...

    @abstractmethod
    def parameters(self, u: Array) -> Array: ...

    def canonical(self, theta: Array) -> Array:
        """The representative of the parameters that share this covariance."""
        return theta

    @abstractmethod
    def edges(self, theta: Array, scales: Scales) -> list[str]:
        """A description of each parameter that has run to a limit of its search."""


class MatrixComponent(Component):
    """A term with one c, whose parameters are its shape and then the lower triangle of B."""

    def __init__(self, nvars: int, ndim: int, shape: list[str], name: str, indexed: bool) -> None:
        super().__init__(nvars, ndim)
        self._name, self._count, self._lower = name, len(shape), np.tril_indices(nvars)
        self._pairs = list(zip(*self._lower, strict=True))
        entries = [f"{name}[{i + 1},{j + 1}]" for i, j in self._pairs]
        self.labels = (*shape, *(entries if indexed else [name]))

    @abstractmethod
    def _shape_domains(self, scales: Scales) -> list[Domain]: ...

    def _triangle(self, theta: Array) -> Array:
        matrix = np.zeros((self.nvars, self.nvars))
        matrix[self._lower] = theta[self._count :]
        return matrix

    def split(self, theta: Array) -> tuple[Array, Array]:
        matrix = self._triangle(theta)
        matrix[self._lower[::-1]] = theta[self._count :]
        return theta[: self._count], matrix[None]

    def check(self, theta: Array) -> None:
        matrix = self.split(theta)[1][0]
        if self.nvars == 1 and matrix[0, 0] >= 0:
            return
        size = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
        if np.linalg.eigvalsh(matrix / size / size[:, None])[0] < -1e-12:
            raise ModelError(
                f"{self._name} is a variance and cannot be negative."
                if self.nvars == 1
                else f"{self._name} is a covariance matrix and must be positive semi-definite."
            )

    def label_domains(self, scales: Scales) -> list[Domain]:
        units = np.outer(scales.spread, scales.spread)
        return self._shape_domains(scales) + [
            positive(units[i, j], 1e10) if i == j else Domain(unit=units[i, j])
            for i, j in self._pairs
        ]

    def domains(self, scales: Scales) -> list[Domain]:
        return self._shape_domains(scales) + [
            positive(scales.spread[i], 1e5) if i == j else Domain(unit=scales.spread[i])
            for i, j in self._pairs
        ]

    def coordinates(self, theta: Array) -> Array:
        """The shape, and B's Cholesky factor."""
        shape, (matrix,) = self.split(theta)
        root = np.linalg.cholesky(matrix + np.diag(1e-11 * np.diag(matrix) + 1e-300))
        return np.append(shape, root[self._lower])

    def parameters(self, u: Array) -> Array:
        root = self._triangle(u)
        return np.append(u[: self._count], (root @ root.T)[self._lower])

    def edges(self, theta: Array, scales: Scales) -> list[str]:
        shape, (matrix,) = self.split(theta)
        found = [
            f"{label} = {value:.3g}"
            for label, value, domain in zip(
                self.labels, shape, self._shape_domains(scales), strict=False
            )
            if near_limit(domain, value)
        ]
        least = np.linalg.eigvalsh(matrix / np.outer(scales.spread, scales.spread))[0]
        vanishing = "about 0" if self.nvars == 1 else "a singular matrix"
        return found + [f"{self._name} = {vanishing}"] * bool(least < 1e-6)


def positive(unit: float, reach: float) -> Domain:
    return Domain(unit / reach, unit * reach, True, unit)


def near_limit(domain: Domain, value: float) -> bool:
    return domain.log and not 1.1 * domain.low < value < domain.high / 1.1
