"""The Matérn covariance and the nugget, at points."""

import math

import numpy as np
from scipy import special

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.models.grids.bessel import correlation
from spatlat.models.grids.matern import MaternLaw
from spatlat.models.law import Domain
from spatlat.models.points.component import NO_METRIC, Basis, MatrixComponent, Scales, positive


class Noise(MatrixComponent):
    """Its c is 1 within a visit and 0 otherwise, which no function of the lag can say."""

    def __init__(self, nvars: int, ndim: int, indexed: bool) -> None:
        super().__init__(nvars, ndim, [], "nugget", indexed)

    def _shape_domains(self, scales: Scales) -> list[Domain]:
        return []

    def basis(self, shape: Array, r: Array, gradient: bool) -> Basis:
        return Basis(1.0 * (r == 0)[None], np.ones((1, 1, 1)))

    def spectra(self, shape: Array, omega: Array) -> Array:
        return np.zeros((1, len(omega)))

    def start(self, length: float, covariance: Array) -> Array:
        return covariance[self._lower]


class MaternTerm(MatrixComponent):
    """With several variables, they share the correlation and `sigma2` is a matrix."""

    def __init__(self, model: MaternLaw, nvars: int, ndim: int) -> None:
        self._model = model.on((1,) * ndim, (1.0,) * ndim)
        super().__init__(nvars, ndim, list(self._model.labels[:-1]), "sigma2", nvars > 1)
        self._stretched = model.anisotropic and ndim > 1

    def _shape_domains(self, scales: Scales) -> list[Domain]:
        known = {"range": scales.lengths(), "nu": Domain(0.05, 10, True), "angle": Domain()}
        return [known.get(label, positive(1, 1e3)) for label in self.labels[: self._count]]

    def check(self, theta: Array) -> None:
        for label, value in zip(self.labels[: self._count], theta, strict=False):
            self._model.check_value(label, value)
        super().check(theta)
        if not np.diag(self._triangle(theta)).any():
            raise ModelError("sigma2 is a variance and must be positive.")

    def _smoothness(self, shape: Array) -> tuple[float, float]:
        """nu, and the factor that turns a distance into the correlation's argument."""
        nu = float(self._model.nu or shape[1])
        return nu, math.sqrt(2 * nu) / shape[0]

    def metric(self, shape: Array) -> Array:
        if not self._stretched:
            return NO_METRIC
        return self._model.geometry(np.append(shape, 1))[1] / self._smoothness(shape)[1]

    def basis(self, shape: Array, r: Array, gradient: bool) -> Basis:
        (nu, rate), free = self._smoothness(shape), self._model.nu is None
        rho, *slopes = correlation(nu, rate * r, gradient, gradient and free)
        functions = np.array([rho, *slopes[::-1]])  # the last is −dρ / d log r
        pairs = [(a, b) for a in range(self.ndim * self._stretched) for b in range(a + 1)]
        mixing = np.zeros((1 + gradient * len(shape), len(functions) + len(pairs)))
        mixing[0, 0] = 1
        if gradient:
            mixing[1, len(functions) - 1] = 1 / shape[0]
            if free:
                mixing[2, 1:3] = 1, -0.5 / nu
            for i in range(1 + free, len(shape)):
                if self.labels[i] == "angle":
                    pair, factor = (1, 0), shape[i - 1] - 1 / shape[i - 1]
                else:
                    pair, factor = (i - free, i - free), -1 / shape[i]
                mixing[1 + i, len(functions) + pairs.index(pair)] = factor
        return Basis(functions, mixing[:, None])

    def spectra(self, shape: Array, omega: Array) -> Array:
        (nu, matrix), d = self._model.geometry(np.append(shape, 1)), self.ndim
        peak = np.pi ** (-d / 2) * special.poch(nu, d / 2) / abs(np.linalg.det(matrix))
        squared = np.sum((omega @ np.linalg.inv(matrix)) ** 2, axis=1)
        return peak * (1 + squared[None]) ** (-nu - d / 2)

    def start(self, length: float, covariance: Array) -> Array:
        known = {"range": length, "nu": 0.8, "angle": 0.4}
        shape = [known.get(label, 1.2) for label in self.labels[: self._count]]
        return np.append(shape, covariance[self._lower])

    def canonical(self, theta: Array) -> Array:
        shape = self._model.canonical(np.append(theta[: self._count], 1))[:-1]
        return np.append(shape, theta[self._count :])
