"""Generalised least squares with a stationary covariance, on all the observed cells.

Both solvers find a and β in Σa + Xβ = y, X'a = 0. Then β is the GLS estimate, and the covariances
of any other cell, times a, krige its residual.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.linalg.blas import daxpy

from spatlat import _fft
from spatlat._types import Array
from spatlat.engine.linear import invert
from spatlat.errors import ModelError
from spatlat.methods.grids.conditioning import Cells
from spatlat.models.grids.law import GridLaw

MAX_STEPS = 1000
# Where the neighbours leave less than this share of a cell's variance, rounding can make Σ
# indefinite, so that much noise is added.
_JITTER = 1e-8


class Solver(ABC):
    #: The design after whitening, and the covariance of β.
    white: Array
    beta_cov: Array

    def __init__(self, model: GridLaw, theta: Array, cells: Cells, design: Array) -> None:
        self.cells, self.design, self.table = cells, design, cells.table(model, theta)
        self.warnings: list[str] = []
        extent = model.extent(theta, cells.reach)
        inner = tuple(slice(r - e, r + e + 1) for r, e in zip(cells.reach, extent, strict=True))
        # In units of the variance, so that single precision cannot overflow.
        self._variance, self._jitter = float(self.table[cells.reach]), 0.0
        self._product = _fft.Convolution(self.table[inner], cells.shape, 1 / self._variance)

    @abstractmethod
    def solve(self, y: Array, step: Callable[[], object] = lambda: None) -> tuple[Array, Array]:
        """a and β. `step` is called after each iteration."""

    def spread(self, a: Array) -> Array:
        """At every cell of the grid, its covariances with the observed cells times a."""
        field = self._variance * self._product(self.cells.on_grid(a, fill=0))
        if self._jitter:
            field.ravel()[self.cells.flat] += self._jitter * a
        return field


class DenseSolver(Solver):
    def __init__(self, model: GridLaw, theta: Array, cells: Cells, design: Array) -> None:
        super().__init__(model, theta, cells, design)
        covariance = self.covariances(cells.places)
        for jitter in (0, 1e-13, 1e-11):
            lifted = covariance + jitter * covariance[0, 0] * np.eye(cells.count)
            self.root, failed = lapack.dpotrf(lifted.T, lower=True, overwrite_a=True)
            if not failed:
                break
        else:
            raise ModelError(f"The covariance of {model} is singular here; add a Nugget().")
        self.white = self.whiten(design)
        self.beta_cov = invert(self.white.T @ self.white)

    def covariances(self, places: Array) -> Array:
        """[observed cells, places]"""
        return self.table.take(self.cells.places[:, None] - places + self.table.size // 2)

    def whiten(self, x: Array) -> Array:
        return solve_triangular(self.root, x, lower=True, check_finite=False)

    def solve(self, y: Array, step: Callable[[], object] = lambda: None) -> tuple[Array, Array]:
        white = self.whiten(y)
        beta = self.beta_cov @ (white @ self.white)
        return solve_triangular(self.root, white - self.white @ beta, lower=True, trans="T"), beta


class IterativeSolver(Solver):
    """Conjugate gradients within X'a = 0, with FFT products and a Vecchia preconditioner.

    One solve serves for any number of covariates. `beta_cov` is the preconditioner's.
    """

    def __init__(self, model: GridLaw, theta: Array, cells: Cells, design: Array) -> None:
        super().__init__(model, theta, cells, design)
        neighbours = 30 if cells.count < 500_000 else 15
        #: Of the whitened residual, relative to the whitened data.
        self._tolerance = 1e-6 if cells.count < 500_000 else 1e-4
        cells.follow(self.table)
        self.root = cells.inverse_root(self.table, neighbours)
        if self.root.least_variance < _JITTER * self._variance:
            self._jitter = _JITTER * self._variance
            self.table[cells.reach] += self._jitter
            self.root = cells.inverse_root(self.table, neighbours)
        self.white = np.empty(design.shape, order="F")
        for k, column in enumerate(design.T):
            self.white[:, k] = self.root.times(column)
        self.beta_cov = invert(self.white.T @ self.white)

    def solve(self, y: Array, step: Callable[[], object] = lambda: None) -> tuple[Array, Array]:
        a, direction, beta = np.zeros(len(y)), np.zeros(len(y)), np.zeros(len(self.beta_cov))
        residual, first, previous = y.copy(), 0.0, np.inf
        best: tuple[float, Array, Array] = np.inf, a, beta
        # The error of a product in single precision, after whitening. It may grow as the residual
        # falls (Simoncini and Szyld 2003).
        rounding = 1e-6 * np.sqrt(self._variance / self.root.least_variance)
        for _ in range(MAX_STEPS):
            white = self.root.times(residual)
            move = self.beta_cov @ (white @ self.white)
            beta = beta + move
            residual -= np.dot(self.design, move)
            white -= np.dot(self.white, move)
            size = float(white @ white)
            first = first or size
            if size <= self._tolerance**2 * first:
                return a, beta
            if size < best[0]:
                best = size, a, beta
            direction *= size / previous
            direction += self.root.transposed_times(white)
            single = rounding < min(self._tolerance * np.sqrt(first / size), 1e-3)
            image = self._times(direction, single)
            if not (curvature := direction @ image) > 0:  # rounding has overwhelmed Σ
                break
            a = daxpy(direction, a.copy(), a=size / curvature)
            residual = daxpy(image, residual, a=-size / curvature)
            previous = size
            step()
        self.warnings.append(
            f"The kriging equations did not converge (the residual fell only to "
            f"{np.sqrt(best[0] / first):.1g} of its start), so the result is approximate. The "
            "covariance is nearly singular; add a Nugget(), or fix a larger one."
        )
        return best[1:]

    def _times(self, a: Array, single: bool) -> Array:
        """Σa"""
        if not single:
            return self.spread(a).take(self.cells.flat)
        size = np.sqrt(a @ a)
        grid = self.cells.on_grid(np.divide(a, size, out=np.empty(len(a), np.float32)), fill=0)
        image = self._product(grid).take(self.cells.flat)
        return np.multiply(image, size * self._variance, dtype=float)


def solver(model: GridLaw, theta: Array, cells: Cells, design: Array, targets: int = 0) -> Solver:
    """Dense algebra where that, and the variances at so many targets, cost only a second or two."""
    dense = cells.count <= 3000 and cells.count**2 * targets <= 3e10
    return (DenseSolver if dense else IterativeSolver)(model, theta, cells, design)
