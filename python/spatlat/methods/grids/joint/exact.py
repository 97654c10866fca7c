"""`exact`: the Gaussian likelihood of the observed cells, by a dense Cholesky factor."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from spatlat._types import Array
from spatlat.data.neighbours import all_lags
from spatlat.engine.gram import Forms, Solved
from spatlat.engine.search import Parts
from spatlat.errors import DataError
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.models.grids.law import GridLaw

MAX_DENSE = 5000


class Exact(JointLikelihood[GridLaw]):
    name = "exact"
    has_hessian = False
    tolerance = 1e-7

    def __init__(self, model: GridLaw, values: Array, mean: float | None) -> None:
        if (count := values.size - np.count_nonzero(np.isnan(values))) > MAX_DENSE:
            raise DataError(
                f"method='exact' costs the cube of the observed cells, so it stops at "
                f"{MAX_DENSE:,}; this grid has {count:,}. Use method='auto' or 'debiased'."
            )
        super().__init__(model, values, mean)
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
        pulls = self._unwhitened(root, white)

        def gradient(matrix: Array) -> Array:
            weights = _inverse(root) - pulls @ matrix @ pulls.T
            return slopes @ np.bincount(self.index.ravel(), weights.ravel(), slopes.shape[1])

        def quadratic(found: Solved) -> tuple[Array, Array]:
            """The "average information", which needs no product of N x N matrices."""
            pull = pulls @ found.weights
            moved = np.array([slope.take(self.index) @ pull for slope in slopes])
            spread = solve_triangular(root, moved.T, lower=True, check_finite=False)
            return -moved @ pull, spread.T @ spread

        return self.jets(phi, forms, gradient, quadratic)

    def information(self, theta: Array) -> Array:
        factored = self._factor(theta, gradient=True)
        assert factored is not None
        (forms, white), precision = self._forms(factored[0]), _inverse(factored[0])
        if self.reml:
            pulls = self._unwhitened(factored[0], white[:, 1:])
            precision -= pulls @ Solved.of(forms).inverse @ pulls.T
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

    def _unwhitened(self, root: Array, white: Array) -> Array:
        return solve_triangular(root, white, lower=True, trans="T", check_finite=False)


def _inverse(root: Array) -> Array:
    lower = lapack.dpotri(root, lower=True)[0]
    return np.ascontiguousarray(lower.T + np.tril(lower, -1))
