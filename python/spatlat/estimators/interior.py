"""`interior`: the likelihood of a SAR over the sites whose whole stencil is observed.

The Gram matrix of those sites is unbiased and never indefinite, so the estimate has no edge bias.
"""

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.estimators.rational import AutoregressionLikelihood
from spatlat.estimators.thinning import thinning_variance
from spatlat.models.autoregression import Autoregression
from spatlat.models.base import Model


class Interior(AutoregressionLikelihood):
    name = "interior"

    def __init__(self, model: Autoregression, values: Array, mean: float | None) -> None:
        gram = _core.gram(values, model._expansion.columns[1:])
        super().__init__(model, values, mean, gram.cells)
        self.nobs = int(gram.sites)
        self.statistic = gram.about(self.mean) / max(gram.sites, 1)
        if self.has_gaps:
            self.coverage = stencil_coverage(gram, model._expansion.offsets, values)

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, Autoregression) and not model._conditional

    def score_variance(self, theta: Array) -> Array | None:
        if self.coverage == 1:
            return None
        expansion, sigma2 = self.model._expansion, theta[-1]
        b, slope, _ = expansion.coefficients(theta[:-1])
        left = np.vstack([2 * slope.T, -b / sigma2]) @ expansion.counts / sigma2
        right = b @ expansion.counts
        added = thinning_variance(
            self.model, theta, self.coverage, expansion.offsets[None], left[:, None], right[None]
        )
        return self.coverage ** len(right) * (self.information(theta) + self.nobs * added / 4)


def stencil_coverage(gram: _core.Gram, offsets: Array, values: Array) -> float:
    """The chance that a neighbour is observed, judged by how many stencils are complete."""
    inside = np.prod(1 - np.ptp(offsets, axis=0) / values.shape)
    return min(1.0, float(gram.sites / (gram.cells.count * inside)) ** (1 / (len(offsets) - 1)))
