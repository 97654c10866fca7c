"""`exact`: the Gaussian likelihood of the observed cells, by a dense Cholesky factor."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spatlat._types import Array
from spatlat.data.neighbours import all_lags
from spatlat.errors import DataError
from spatlat.estimators.base import invert
from spatlat.estimators.joint import Forms, JointLikelihood
from spatlat.estimators.likelihood import Parts
from spatlat.estimators.optimise import Jet
from spatlat.models.grids.law import GridLaw

MAX_DENSE = 5000


class Exact(JointLikelihood[GridLaw]):
    name = "exact"
    has_hessian = False
    tolerance = 1e-7

    def __init__(
        self, model: GridLaw, values: Array, mean: float | None, reml: bool = False
    ) -> None:
        if (count := values.size - np.count_nonzero(np.isnan(values))) > MAX_DENSE:
            raise DataError(
                f"method='exact' costs the cube of the observed cells, so it stops at "
                f"{MAX_DENSE:,}; this grid has {count:,}. Use method='auto' or 'debiased'."
            )
        super().__init__(model, values, mean, reml)
        self.reach = all_lags(values.shape)
        sites = np.ravel_multi_index(
            np.nonzero(self.observed), tuple(2 * r + 1 for r in self.reach)
        )
        #: Where each pair of cells stands in a flattened table of lags.
        self.index = sites[:, None] - sites + np.prod(2 * np.array(self.reach) + 1) // 2

    def forms(self, phi: Array) -> Forms | None:
        factored = self._factor(self.model.unit(phi), gradient=False)
        return factored and self._forms(factored[0])[0]

    def parts(self, phi: Array, level: int) -> Parts | None:
        factored = self._factor(self.model.unit(phi), gradient=True)
        if factored is None:
            return None
        root, slopes = factored[0], factored[1][: len(phi)]
        forms, white = self._forms(root)
        inner = invert(forms.products[1:, 1:])
        residual = white[:, 0] - white[:, 1:] @ (inner @ forms.products[0, 1:])
        pull = solve_triangular(root, residual, lower=True, trans="T", check_finite=False)
        moved = np.array([slope.take(self.index) @ pull for slope in slopes])
        spread = solve_triangular(root, moved.T, lower=True, check_finite=False)
        precision = self._precision(root, white, inner)
        traces = slopes @ np.bincount(self.index.ravel(), precision.ravel(), slopes.shape[1])
        # The Hessian is the "average information", which needs no product of N x N matrices.
        (a, b), n = self.profiled(forms), self.weight
        log_det = Jet(a, traces / n, np.zeros((len(phi),) * 2))
        return Parts(log_det, Jet(b, -moved @ pull / n, spread.T @ spread / n))

    def information(self, theta: Array) -> Array:
        factored = self._factor(theta, gradient=True)
        assert factored is not None
        forms, white = self._forms(factored[0])
        precision = self._precision(factored[0], white, invert(forms.products[1:, 1:]))
        turned = [precision @ slope.take(self.index) for slope in factored[1]]
        return np.array([[np.einsum("ij,ji->", a, b) for a in turned] for b in turned]) / 2

    def _factor(self, theta: Array, gradient: bool) -> tuple[Array, Array] | None:
        """The lower Cholesky factor of Σ, and the flattened tables of its derivatives."""
        if not self.model.stationary(theta):
            return None
        tables = self.model.lag_table(theta, self.reach, gradient)
        tables = tables.reshape(len(tables), -1)
        root, failed = lapack.dpotrf(tables[0].take(self.index).T, lower=True, overwrite_a=True)
        return None if failed else (root, tables[1:])

    def _forms(self, root: Array) -> tuple[Forms, Array]:
        white = solve_triangular(root, self.columns, lower=True, check_finite=False)
        return Forms(2 * np.log(np.diag(root)).sum(), white.T @ white), white

    def _precision(self, root: Array, white: Array, inner: Array) -> Array:
        """Σ⁻¹; for REML, with the design projected out."""
        lower = lapack.dpotri(root, lower=True)[0]
        precision = np.ascontiguousarray(lower.T + np.tril(lower, -1))
        if self.reml:
            pulls = solve_triangular(root, white[:, 1:], lower=True, trans="T", check_finite=False)
            precision -= pulls @ inner @ pulls.T
        return precision
