"""The dense Gaussian likelihood, for a few thousand values at most."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.gram import Forms
from spatlat.errors import ModelError
from spatlat.methods.points.setting import PointSetting
from spatlat.methods.points.vecchia import PointVecchia, Sums
from spatlat.models.points.field import Slopes

MAX_VALUES = 10_000


class PointExact(PointVecchia):
    """The search takes its curvature from Vecchia's information, which is close and cheap."""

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

        def gradient(matrix: Array) -> Array:
            solved = solve_triangular(root, white, lower=True, trans="T", check_finite=False)
            weights = lapack.dpotri(root, lower=1)[0] - solved @ matrix @ solved.T
            return _core.point_traces(kernel, sites.compiled, np.ascontiguousarray(weights))

        near = super().sums(theta, slopes) if slopes else None
        if slopes and near is None:
            return None
        information = near.information if near else np.zeros((0, 0))
        return Sums(Forms(2 * np.log(np.diag(root)).sum(), white.T @ white), gradient, information)

    def fisher(self, theta: Array, slopes: Slopes) -> Array:
        """Exact, while its whitened derivatives fit in a gigabyte."""
        sites = self.problem.sites
        kernel = self.problem.field.kernel(theta, sites.span, slopes)
        count = sum(len(rows) for rows, _ in slopes)
        if count * self.nobs**2 > 2**28 or (root := self._root(kernel)) is None:
            return super().fisher(theta, slopes)
        lower = np.tril_indices(self.nobs)
        weights = np.where(lower[0] == lower[1], np.sqrt(0.5), 1)
        rows = np.empty((count, len(weights)))
        for g, row in enumerate(rows, 1):
            slope = _core.point_covariances(kernel, sites.compiled, sites.compiled, g)
            row[:] = lapack.dsygst(slope.T, root, lower=1, overwrite_a=1)[0][lower] * weights
        return rows @ rows.T

    def _root(self, kernel: _core.PointKernel) -> Array | None:
        sites = self.problem.sites.compiled
        return cholesky(_core.point_covariances(kernel, sites, sites, 0))


def cholesky(covariance: Array) -> Array | None:
    """The lower factor, in place; None if some value has no variance left beside the others."""
    diagonal = np.diag(covariance).copy()
    root, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
    return root if not failed and (np.diag(root) ** 2 > 1e-14 * diagonal).all() else None
