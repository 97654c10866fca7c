"""`pseudo`: Besag's pseudo-likelihood for a CAR, which is least squares on the neighbours.

Neighbouring residuals are correlated, so the least-squares standard errors would be too small.
"""

import numpy as np
from scipy.linalg import block_diag

from spatlat._types import Array
from spatlat.data.neighbours import filtered, shifted
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.linear import sandwich
from spatlat.methods.grids.autoregressive.least_squares import LeastSquares
from spatlat.methods.grids.base import is_autoregression
from spatlat.models.law import Law


class Pseudo(LeastSquares):
    name = "pseudo"
    corrects_kurtosis = True

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model) and model.conditional and len(model.filters) == 1

    def estimate(self, request: Request) -> Estimate:
        return self.with_errors(self.regress(request), request)

    def with_errors(self, theta: Array, request: Request) -> Estimate:
        # The estimating equations are Σ z e = 0 and Σ (e² − σ²) = 0.
        bread = block_diag(self.gram[1:, 1:], self.nobs)
        robust = request.cov_type == "robust"
        meat = self._empirical_meat(theta) if robust else self._gaussian_meat(theta)
        return Estimate(theta, sandwich(bread, meat, request.free(len(theta))))

    def adjacency(self) -> float:
        """The chance that the neighbour of a site that is used is used too."""
        if not self.has_gaps:
            return 1.0
        used, offsets = np.isfinite(self.columns()[0]), self.model.filters[0].offsets
        return min(1.0, filtered(used, offsets, fill=0)[used].mean() / len(offsets))

    def _gaussian_meat(self, theta: Array) -> Array:
        phi, sigma2, widths = theta[:-1], theta[-1], self.model.filters[0].widths
        apart = block_diag(sigma2 * self.gram[1:, 1:], 2 * self.nobs * sigma2**2)
        together = block_diag(np.diag(widths), 1 + widths @ phi**2)
        together[-1, :-1] = together[:-1, -1] = -widths * phi
        share = self.adjacency()
        return (1 - share) * apart + share * 2 * self.nobs * sigma2**2 * together

    def _empirical_meat(self, theta: Array) -> Array:
        columns = self.columns()
        e = columns[0] - np.tensordot(theta[:-1], columns[1:], 1)
        scores = np.nan_to_num(np.stack([*(columns[1:] * e), e**2 - theta[-1]], axis=-1))
        near = scores + sum(shifted(scores, k, fill=0) for k in self.model.filters[0].offsets)
        values, vectors = np.linalg.eigh(
            scores.reshape(-1, len(theta)).T @ near.reshape(-1, len(theta))
        )
        return (vectors * np.abs(values)) @ vectors.T
