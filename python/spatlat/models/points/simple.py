"""The Matérn covariance and the nugget, at points."""

import math

import numpy as np
from scipy import special

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.models.grids.matern import MaternLaw
from spatlat.models.grids.matern_correlation import correlation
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

    def __init__(self, model: MaternLaw, nvars: int, ndim: int, lonlat: bool) -> None:
        self._model = (model.on_globe(ndim) if lonlat else model).on((1,) * ndim, (1.0,) * ndim)
        super().__init__(nvars, ndim, list(self._model.labels[:-1]), "sigma2", nvars > 1)
        groups = self._model.groups
        self._stretched = groups[-1] > 0 if groups else bool(model.anisotropic) and ndim > 1
        #: Whether no length is shared by all the axes.
        self.by_axis = bool(groups) and self._stretched
        #: The coordinate that each column of a position stands for.
        self._columns = [0, 1, 1, 2] if lonlat else list(range(ndim))

    def _shape_domains(self, scales: Scales) -> list[Domain]:
        known = {"range": scales.lengths(), "nu": Domain(0.05, 10, True), "angle": Domain()}
        sides, thinness = self._sides(scales), 1.0
        if self._model.groups:
            for group, side in zip(self._model.groups, sides, strict=True):
                known[f"range[{group}]"] = Domain(1e-7 * side, 100 * side, True, side)
        elif self._stretched:
            thinness = sides.max() / sides.min()
            known["range"] = known["range"]._replace(low=known["range"].low / thinness)
        return [known.get(x, positive(1, 1e3 * thinness)) for x in self.labels[: self._count]]

    def _sides(self, scales: Scales) -> Array:
        """Of the survey: along each axis, or if the model turns, along its own from the longest."""
        sides = scales.extents
        if "angle" in self.labels:
            if not scales.scatter[0, 1] ** 2 < (1 - 1e-9) * scales.scatter.diagonal().prod():
                return np.full(2, scales.diameter)  # a line has no shape
            longest = math.sqrt(12 * np.linalg.eigvalsh(scales.scatter)[-1])
            return np.array([longest, 12 * math.sqrt(np.linalg.det(scales.scatter)) / longest])
        return np.where(sides > 0, sides, scales.diameter)

    def shaped(self, theta: Array, scales: Scales) -> list[Array]:
        sides, groups, other = self._sides(scales), self._model.groups, theta.copy()
        if "angle" in self.labels:  # so that the search turns with the survey
            along = np.linalg.eigh(scales.scatter)[1][:, -1]
            theta = theta.copy()
            theta[self._count - 1] += (angle := math.atan2(*along[::-1]))
        if not groups and not (self._stretched and sides.max() > 3 * sides.min()):
            return [theta]
        ranges = theta[0] / scales.diameter * sides * self.ndim**0.5
        other[list(groups) or 0] = ranges if groups else ranges[0]
        if "angle" in self.labels:
            other[self._count - 2 : self._count] = sides[0] / sides[1], angle
        elif not groups:
            other[self._count - self.ndim + 1 : self._count] = sides[0] / sides[1:]
        return [other] if groups else [theta, other]

    def check(self, theta: Array) -> None:
        for label, value in zip(self.labels[: self._count], theta, strict=False):
            self._model.check_value(label, value)
        super().check(theta)
        if not np.diag(self._triangle(theta)).any():
            raise ModelError("sigma2 is a variance and must be positive.")

    def _smoothness(self, shape: Array) -> tuple[float, float]:
        """nu, and the factor that turns a distance into the correlation's argument."""
        nu = float(self._model.nu or shape[self.labels.index("nu")])
        return nu, math.sqrt(2 * nu) / shape[0]

    def metric(self, shape: Array) -> Array:
        if not self._stretched:
            return NO_METRIC
        matrix = self._model.geometry(np.append(shape, 1))[1] / self._smoothness(shape)[1]
        return np.diag(matrix.diagonal()[self._columns]) if self._model.groups else matrix

    def basis(self, shape: Array, r: Array, gradient: bool) -> Basis:
        (nu, rate), free = self._smoothness(shape), self._model.nu is None
        rho, *slopes = correlation(nu, rate * r, gradient, gradient and free, 8000)
        functions = np.array([rho, *slopes[::-1]])  # the last is −dρ / d log r
        pairs = [
            (a, b)
            for a in range(len(self._columns) * self._stretched * gradient)
            for b in range(a + 1)
        ]
        mixing = np.zeros((1 + gradient * len(shape), len(functions) + len(pairs)))
        mixing[0, 0] = 1
        groups = self._model.groups
        for i, label in enumerate(self.labels[: self._count] if gradient else ()):
            plain, paired = mixing[1 + i, : len(functions)], mixing[1 + i, len(functions) :]
            if label == "nu":
                plain[1:3] = 1, -0.5 / nu
            elif label == "angle":
                paired[pairs.index((1, 0))] = shape[i - 1] - 1 / shape[i - 1]
            elif label.startswith("ratio"):
                paired[pairs.index((i - free, i - free))] = -1 / shape[i]
            elif groups and pairs:
                paired[:] = [
                    (a == b and groups[self._columns[a]] == i) / shape[i] for a, b in pairs
                ]
            else:
                plain[-1] = 1 / shape[0]
        return Basis(functions, mixing[:, None])

    def spectra(self, shape: Array, omega: Array) -> Array:
        (nu, matrix), d = self._model.geometry(np.append(shape, 1)), self.ndim
        peak = np.pi ** (-d / 2) * special.poch(nu, d / 2) / abs(np.linalg.det(matrix))
        squared = np.sum((omega @ np.linalg.inv(matrix)) ** 2, axis=1)
        return peak * (1 + squared[None]) ** (-nu - d / 2)

    def start(self, length: float, covariance: Array) -> Array:
        known = {"range": length, "nu": 0.8, "angle": 0.4}
        shape = [known.get(label.partition("[")[0], 1.2) for label in self.labels[: self._count]]
        return np.append(shape, covariance[self._lower])

    def canonical(self, theta: Array) -> Array:
        shape = self._model.canonical(np.append(theta[: self._count], 1))[:-1]
        return np.append(shape, theta[self._count :])
