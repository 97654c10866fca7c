"""`yule_walker`: least squares for a causal autoregression (Dimitriou-Fakalou 2006, chapter 3)."""

import numpy as np
from scipy.linalg import block_diag

from spatlat._types import Array
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.linear import sandwich
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.autoregressive.least_squares import LeastSquares
from spatlat.methods.grids.base import is_autoregression
from spatlat.models.law import Law


class YuleWalker(LeastSquares):
    """Its llf is that of the complete sites, given the cells before them."""

    name = "yule_walker"
    takes_tiles = True
    stand_in = "interior"
    cov_types = ("gaussian", "robust", "cluster")

    _clustered_mean: float | None = None

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model) and len(model.filters) == 1 and model.filters[0].one_sided

    def loglike(self, theta: Array) -> float:
        b = np.append(1, -theta[:-1])
        return -(self.nobs * np.log(2 * np.pi * theta[-1]) + b @ self.gram @ b / theta[-1]) / 2

    def akaike_bic(self, theta: Array, free: int) -> float:
        """Akaike's (1978) Bayesian criterion, as Dimitriou-Fakalou's (3.7.9) takes it from
        Brockwell and Davis (1991). NaN if fixed coefficients leave the rest nothing explained."""
        b, n = np.append(1, -theta[:-1]), self.nobs
        left = b @ self.gram @ b
        explained = self.gram[0, 0] - left
        if free and explained <= 0:
            return np.nan
        penalty = free * np.log(explained / free) if free else 0
        return (n - free) * np.log(left / (n - free)) + n * (1 + np.log(2 * np.pi) / 2) + penalty

    def estimate(self, request: Request) -> Estimate:
        theta = self.regress(request)
        sigma2, free = theta[-1], request.free(len(theta))
        information = block_diag(self.gram[1:, 1:] / sigma2, self.nobs / (2 * sigma2**2))
        if request.cov_type != "cluster":
            return Estimate(theta, sandwich(information, None, free), self.loglike(theta))

        if self.model.ndim < 2:
            raise ModelError("cov_type='cluster' needs time on axis 0 and space on the others.")
        columns = self.columns().reshape(len(theta), len(self.values), -1)
        e = columns[0] - np.tensordot(theta[:-1], columns[1:], 1)
        steps = int(np.isfinite(e).any(axis=1).sum())
        if steps <= free.sum():
            raise DataError(
                f"cov_type='cluster' needs more time steps than parameters, and {steps} are usable."
            )
        terms = [*(columns[1:] * e / sigma2), (e**2 / sigma2 - 1) / (2 * sigma2), e]
        sums = np.nansum(terms, axis=2)
        meat = steps / (steps - 1) * sums @ sums.T
        gain = self.model.filters[0].at(theta, np.zeros(self.model.ndim)).real
        self._clustered_mean = meat[-1, -1] / (gain * self.nobs) ** 2
        cov = sandwich(information, meat[:-1, :-1], free)
        return Estimate(theta, cov, self.loglike(theta), df=steps - 1)

    def mean_variance(self, theta: Array) -> float:
        return self._clustered_mean or super().mean_variance(theta)
