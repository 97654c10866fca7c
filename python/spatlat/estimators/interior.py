"""`interior`: the likelihood of a SAR over the sites whose whole stencil is observed.

The Gram matrix of those sites is unbiased and never indefinite, so the estimate has no edge bias.
"""

from collections.abc import Sequence

import numpy as np

from spatlat import _core
from spatlat._types import Array, Offset
from spatlat.data import passes
from spatlat.estimators.base import is_autoregression
from spatlat.estimators.quadratic import QuadraticLikelihood
from spatlat.estimators.thinning import thinning_variance
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law


class Interior(QuadraticLikelihood):
    name = "interior"
    takes_tiles = True

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, within: Sequence[Offset] = ()
    ) -> None:
        gram = stencil_gram(model, values, within)
        super().__init__(model, values, mean, gram.cells)
        self.nobs, size = int(gram.sites), len(model.expansion.columns)
        self.statistic = gram.about(self.mean)[:size, :size] / max(gram.sites, 1)
        if self.has_gaps:
            self.coverage = stencil_coverage(gram, model, self.values, within)

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model) and not model.conditional

    def score_variance(self, theta: Array) -> Array | None:
        if self.coverage is None or self.coverage == 1:
            return None
        expansion, sigma2 = self.model.expansion, theta[-1]
        b, slope, _ = expansion.coefficients(theta[:-1])
        left = np.vstack([2 * slope.T, -b / sigma2]) @ expansion.counts / sigma2
        right = b @ expansion.counts
        added = thinning_variance(
            self.model, theta, self.coverage, expansion.offsets[None], left[:, None], right[None]
        )
        return self.coverage ** len(right) * (self.information(theta) + self.nobs * added / 4)


def stencil_gram(model: RationalLaw, values: Array, within: Sequence[Offset]) -> _core.Gram:
    """Sites count only if the offsets `within` are observed too: so models share their sites."""
    return passes.gram(values, [*model.expansion.columns[1:], *([within] if within else [])])


def stencil_coverage(
    gram: _core.Gram, model: RationalLaw, values: Array, within: Sequence[Offset]
) -> float:
    """The chance that a neighbour is observed, judged by how many stencils are complete."""
    offsets = np.unique([*model.expansion.offsets, *within], axis=0)
    inside = max(np.prod(1 - np.ptp(offsets, axis=0) / values.shape), 1e-9)
    return min(1.0, float(gram.sites / (gram.cells.count * inside)) ** (1 / (len(offsets) - 1)))
