"""`vecchia`: the likelihood as a product of each cell's density given a few earlier ones.

Vecchia (1988), with the Fisher scoring of Guinness (2021). It is close to `exact` for any model and
any mask, at a cost that is linear in the cells.
"""

import copy
from numbers import Real

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.estimator import Request
from spatlat.engine.gram import Forms, Solved
from spatlat.engine.scoring import scored
from spatlat.engine.search import Parts
from spatlat.errors import ModelError, whole_number
from spatlat.methods.grids.conditioning import Cells
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.models.grids.law import GridLaw

_PILOT = 1 << 18  # cells
_MANY, _FEW = 20_000, 3000  # terms: a search over many starts from one over few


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
    _cells: Cells
    _few: Array
    _information: tuple[bytes, Array] = b"-", np.zeros(0)  # the last that was worked out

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
        used = np.zeros(cells.count + 1, bool)  # the last place stands for −1
        used[blocks] = True
        #: The observed cells that some term involves.
        self.needed = np.flatnonzero(used[:-1])
        blocks = np.append(np.cumsum(used[:-1]) - 1, -1).astype(np.int32)[blocks]
        self.sums = _core.VecchiaSums(blocks, cells.places[self.needed])
        self.lags, self.nobs = cells.lags(np.array(self.sums.lags)), len(chosen)
        self._cells, self._few = cells, blocks[:: max(1, self.nobs // _FEW)].copy()

    def valid_starts(self, request: Request) -> list[Array]:
        plain = self.model.continuous and not (self.model.scaled or request.start or request.fixed)
        if not plain or self.nobs < _MANY:
            return super().valid_starts(request)
        pilot = copy.copy(self)
        pilot.sums = _core.VecchiaSums(self._few, self._cells.places[self.needed])
        pilot.lags, pilot.nobs = self._cells.lags(np.array(pilot.sums.lags)), len(self._few)
        pilot.forget()
        rough = pilot._scored(self.starts()[0], 0.1)
        phi = None if rough is None else self._scored(rough, 0.005)
        return [phi] if phi is not None and self._profile(phi, 1) else super().valid_starts(request)

    def _scored(self, phi: Array, gain: float) -> Array | None:
        nugget, enough = np.array(self.model.labels) == "nugget", 2 * gain / self.weight
        return scored(lambda x: self._profile(x, 1), self.domains(), phi, nugget, enough)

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
        if self._information[0] != theta.tobytes():
            found = self._evaluate(theta, gradient=True)
            assert found is not None
        return self._information[1] * self.weight / self.nobs

    def _evaluate(self, theta: Array, gradient: bool) -> tuple[Array, Array, Array] | None:
        """The log-determinant and the whitened columns, each followed by its derivatives."""
        if not self.model.stationary(theta):
            return None
        covariances = np.ascontiguousarray(self.model.at_lags(theta, self.lags, gradient).T)
        log_variances, errors, information = self.sums.evaluate(covariances, self.columns)
        log_det = log_variances.sum(axis=0)
        if np.isnan(log_det).any():
            return None
        if gradient:
            self._information = theta.tobytes(), information
        return log_det, errors.reshape(self.nobs, len(log_det), -1), information


def _thinned(ranks: Array, most: int) -> Array:
    """A fixed sample with about as many cells at each scale: the chance falls as 1 / rank."""
    if len(ranks) <= most:
        return np.arange(len(ranks))
    priority = np.random.default_rng(0).random(len(ranks)) * np.arange(len(ranks))
    return np.sort(np.argpartition(priority[ranks], most)[:most])
