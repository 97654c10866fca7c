"""`finite`: the autoregression of the grid alone, with no cells beyond it (Cressie 1993).

This is what R's `spautolm` fits with binary weights. Missing cells are dropped from the graph. For
a window of a stationary field it has an edge bias of order 1/n.
"""

from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse

from spatlat import _core
from spatlat._types import Array
from spatlat.data.neighbours import filtered, shifted
from spatlat.engine.gram import Forms
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law
from spatlat.models.regions.filter import factorised


class Finite(JointLikelihood[RationalLaw]):
    name = "finite"
    prefers_reml = False  # as in spautolm

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model)

    def regress(self, columns: Array) -> None:
        super().regress(columns)
        grids = np.zeros((*self.values.shape, self.columns.shape[1]))
        grids[self.observed] = self.columns
        sums = [filtered(grids, c, fill=0)[self.observed] for c in self.model.expansion.columns]
        #: [columns of the filter, the same or 1, columns of Z, columns of Z]
        self.products = np.array(
            [[a.T @ b for b in sums[: 1 if self.model.conditional else None]] for a in sums]
        )

    def forms(self, phi: Array) -> Forms | None:
        b = self.model.expansion.coefficients(phi)
        log_det = self._sine_log_det(phi) if self._sine_rule else self._sparse_log_det(b)
        if log_det is None:
            return None
        right = b[:1] if self.model.conditional else b
        return Forms(log_det, np.einsum("a,b,abij->ij", b, right, self.products))

    @cached_property
    def _sine_rule(self) -> list[_core.FrequencyAxis] | None:
        """Sines are the eigenvectors, if the filter reaches one cell and is even on each axis."""
        if self.has_gaps or abs(self.model.expansion.offsets).max() > 1:
            return None
        if not all(self.model.quadrature.even):
            return None
        return [
            _core.FrequencyAxis(np.pi * np.arange(1, n + 1) / (n + 1), np.full(n, 1 / n))
            for n in self.values.shape
        ]

    def _sine_log_det(self, phi: Array) -> float | None:
        assert self._sine_rule is not None
        # The filter is linear in each cosine, so it is least at a corner.
        corners = np.array(list(product(*(axis.nodes[[0, -1]] for axis in self._sine_rule))))
        if min(f.at(phi, corners).real.min() for f in self.model.filters) <= 0:
            return None
        return np.log(self.model.values(self.model.unit(phi), self._sine_rule)).sum()

    def _sparse_log_det(self, b: Array) -> float | None:
        lu = factorised(sum(x * w for x, w in zip(b, self._adjacency, strict=True)))
        return lu and -np.log(lu.U.diagonal()).sum() * (1 if self.model.conditional else 2)

    @cached_property
    def _adjacency(self) -> list[scipy.sparse.csc_array]:
        return adjacency(self.model, self.observed)


def adjacency(model: RationalLaw, sites: Array) -> list[scipy.sparse.csc_array]:
    """For each column of the filter, which of the marked sites it joins."""
    rank, count = np.full(sites.shape, -1), int(sites.sum())
    rank[sites] = np.arange(count)
    matrices = []
    for column in model.expansion.columns:
        others = np.array([shifted(rank, k, fill=-1)[sites] for k in column])
        pairs = np.nonzero(others >= 0)[1], others[others >= 0]
        matrices.append(scipy.sparse.csc_array((np.ones(len(pairs[0])), pairs), (count, count)))
    return matrices
