"""The dense Gaussian likelihood, for a few thousand values at most."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spatlat import _core
from spatlat._types import Array
from spatlat.data.sites import Sites
from spatlat.engine.gram import Forms
from spatlat.engine.linear import invert
from spatlat.errors import ModelError
from spatlat.methods.points.setting import PointSetting
from spatlat.methods.points.vecchia import PointVecchia, Sums
from spatlat.models.points.field import Slopes

MAX_VALUES = 10_000
#: Up to this many, dense algebra is quicker than Vecchia's.
FEW_VALUES = 200


class PointExact(PointVecchia):
    """The search takes its curvature from Vecchia's information, which is close and cheap,
    unless the values are few."""

    name = "exact"

    def __init__(self, problem: PointSetting) -> None:
        if len(problem.sites) > MAX_VALUES:
            raise ModelError(
                f"method='exact' takes at most {MAX_VALUES:,} values, not {len(problem.sites):,}; "
                "use method='vecchia'."
            )
        super().__init__(problem)

    def sums(self, theta: Array, slopes: Slopes | None) -> Sums | None:
        sites = self.problem.sites
        kernel = self.problem.field.kernel(theta, sites.span, slopes)
        if (root := self._root(kernel)) is None:
            return None
        white = solve_triangular(root, self.columns, lower=True, check_finite=False)

        forms = Forms(2 * np.log(np.diag(root)).sum(), white.T @ white)
        if not slopes:
            return Sums(forms, lambda _: np.zeros(0), np.zeros((0, 0)))
        precision, pulls = _precision(root, white)
        if self.nobs <= FEW_VALUES:
            layers = self._layers(kernel)
            information = self._information(layers, precision, pulls, forms)
        elif near := super().sums(theta, slopes):
            information = near.information
        else:
            return None

        def gradient(matrix: Array) -> Array:
            weights = precision - pulls @ matrix @ pulls.T
            if self.nobs <= FEW_VALUES:
                return layers.reshape(len(layers), -1) @ weights.ravel()
            return _core.point_traces(kernel, sites.compiled, np.ascontiguousarray(weights))

        return Sums(forms, gradient, information)

    def fisher(self, theta: Array) -> Array:
        """Exact, while its whitened derivatives fit in a gigabyte."""
        chart = self.problem.coordinates
        slopes = chart.slopes(chart.of(theta))
        kernel = self.problem.field.kernel(theta, self.problem.sites.span, slopes)
        if kernel.parameters * self.nobs**2 > 2**26 or (root := self._root(kernel)) is None:
            return super().fisher(theta)
        white = solve_triangular(root, self.columns, lower=True, check_finite=False)
        parts = *_precision(root, white), Forms(0, white.T @ white)
        return self._information(self._layers(kernel), *parts)

    def _layers(self, kernel: _core.PointKernel) -> Array:
        """The derivatives of the covariance."""
        sites, layers = (
            self.problem.sites.compiled,
            np.empty((kernel.parameters, self.nobs, self.nobs)),
        )
        for g, layer in enumerate(layers, 1):
            layer[:] = _core.point_covariances(kernel, sites, sites, g)
        return layers

    def _information(self, layers: Array, precision: Array, pulls: Array, forms: Forms) -> Array:
        """For REML, the design is projected out."""
        if self.reml:
            precision = precision - pulls[:, 1:] @ invert(forms.products[1:, 1:]) @ pulls[:, 1:].T
        turned = layers @ precision
        size = len(layers), self.nobs**2
        return turned.reshape(size) @ turned.swapaxes(1, 2).reshape(size).T / 2

    def precision(self, theta: Array, residuals: Array) -> tuple[Array, Array]:
        root = self._root(self.problem.field.kernel(theta, self.problem.sites.span))
        return lapack.dpotrs(root, residuals, lower=1)[0], lapack.dpotri(root, lower=1)[
            0
        ].diagonal()

    def _root(self, kernel: _core.PointKernel) -> Array | None:
        return cholesky(kernel, self.problem.sites)


def _precision(root: Array, white: Array) -> tuple[Array, Array]:
    """Σ⁻¹, and its product with the columns."""
    lower = lapack.dpotri(root, lower=1)[0]
    pulls = solve_triangular(root, white, lower=True, trans="T", check_finite=False)
    return lower.T + np.tril(lower, -1), pulls


def cholesky(kernel: _core.PointKernel, sites: Sites) -> Array | None:
    """The lower factor of their covariance; None if some value has no variance left."""
    covariance = _core.point_covariances(kernel, sites.compiled, sites.compiled, 0)
    np.fill_diagonal(covariance, diagonal := covariance.diagonal() + sites.errors)
    root, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
    return root if not failed and (np.diag(root) ** 2 > 1e-14 * diagonal).all() else None
