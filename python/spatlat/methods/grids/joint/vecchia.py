"""`vecchia`: the likelihood as a product of each cell's density given a few earlier ones.

Vecchia (1988), with the Fisher scoring of Guinness (2021). It is close to `exact` for any model and
any mask, at a cost that is linear in the cells.
"""

from numbers import Real

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.gram import Forms, Solved
from spatlat.engine.search import Parts
from spatlat.errors import ModelError, whole_number
from spatlat.methods.grids.conditioning import Cells
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.models.grids.law import GridLaw

_PILOT = 1 << 18  # cells


class Vecchia(JointLikelihood[GridLaw]):
    """Options:

    neighbors
        How many cells each is conditioned on.
    terms
        The most cells whose densities enter the product. The others still serve as neighbours. The
        coarse scales are kept whole and the fine ones, of which there is plenty, are thinned.
    tolerance
        The gain in llf that is too small to search for.
    """

    name = "vecchia"
    has_hessian = False

    sums: _core.VecchiaSums
    lags: Array
    needed: Array

    def __init__(
        self,
        model: GridLaw,
        values: Array,
        mean: float | None,
        neighbors: int = 30,
        terms: int = 50_000,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__(model, values, mean)
        if not (isinstance(tolerance, Real) and 0 <= tolerance <= 1):
            raise ModelError(f"tolerance must be a number from 0 to 1, not {tolerance!r}.")
        self.tolerance, cells = tolerance, Cells(values)
        chosen = _thinned(cells.ranks, whole_number("terms", terms, 100, 2**31))
        blocks = cells.terms(whole_number("neighbors", neighbors, 1, 1000), chosen)
        #: The observed cells that some term involves.
        self.needed = np.unique(blocks[blocks >= 0])
        blocks = np.where(blocks < 0, -1, np.searchsorted(self.needed, blocks)).astype(np.int32)
        self.sums = _core.VecchiaSums(blocks, cells.places[self.needed])
        self.lags, self.nobs = cells.lags(np.array(self.sums.lags)), len(chosen)

    def starts(self) -> list[Array]:
        """On a large grid, a few of its rows are enough to start from."""
        rows = max(2, _PILOT // self.values[0].size)
        if not self.model.continuous or rows >= len(self.values):
            return super().starts()
        counts = np.count_nonzero(self.observed.reshape(len(self.values), -1), axis=1)
        totals = np.append(0, np.cumsum(counts))
        first = int(np.argmax(totals[rows:] - totals[:-rows]))
        return self.model.starts(self.values[first : first + rows], self.variance)

    def regress(self, columns: Array) -> None:
        self.columns = columns[self.needed]

    def forms(self, phi: Array) -> Forms | None:
        found = self._evaluate(self.model.unit(phi), gradient=False)
        return found and Forms(found[0].sum(), found[1][:, 0].T @ found[1][:, 0])

    def parts(self, phi: Array, level: int) -> Parts | None:
        found = self._evaluate(self.model.unit(phi), gradient=True)
        if found is None:
            return None
        (log_det, errors, information), p = found, len(phi)
        white, slopes = errors[:, 0], errors[:, 1 : p + 1]

        def gradient(matrix: Array) -> Array:
            return log_det[1 : p + 1] + 2 * np.einsum("tk,tpk->p", white @ matrix, slopes)

        def quadratic(found: Solved) -> tuple[Array, Array]:
            slope = 2 * (white @ found.weights) @ (slopes @ found.weights)
            return slope, 2 * found.squares / self.weight * information[:p, :p]

        return self.jets(phi, Forms(log_det[0], white.T @ white), gradient, quadratic)

    def information(self, theta: Array) -> Array:
        found = self._evaluate(theta, gradient=True)
        assert found is not None
        return found[2] * self.weight / self.nobs

    def _evaluate(self, theta: Array, gradient: bool) -> tuple[Array, Array, Array] | None:
        """The log-determinant and the whitened columns, each followed by its derivatives."""
        if not self.model.stationary(theta):
            return None
        covariances = np.ascontiguousarray(self.model.at_lags(theta, self.lags, gradient).T)
        log_variances, errors, information = self.sums.evaluate(covariances, self.columns)
        log_det = log_variances.sum(axis=0)
        if np.isnan(log_det).any():
            return None
        return log_det, errors.reshape(self.nobs, len(log_det), -1), information


def _thinned(ranks: Array, most: int) -> Array:
    """A fixed sample with about as many cells at each scale: the chance falls as 1 / rank."""
    if len(ranks) <= most:
        return np.arange(len(ranks))
    priority = np.random.default_rng(0).random(len(ranks)) * np.arange(len(ranks))
    return np.sort(np.argpartition(priority[ranks], most)[:most])
