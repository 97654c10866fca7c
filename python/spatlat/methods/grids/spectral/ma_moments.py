"""`moments` for a moving average: the data must be uncorrelated with their own inverse filtering.

Dimitriou-Fakalou (2006, chapter 3). With y the data filtered by 1/|T|², the equations are
Σ x_v y_{v+k} = 0 for each offset k, over the sites whose every correlated cell is observed.
"""

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array
from spatlat.data.neighbours import filtered
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.optimise import find_root
from spatlat.methods.grids.base import GridEstimator
from spatlat.methods.grids.whitening import padded
from spatlat.models.grids.expansion import differences, expanded
from spatlat.models.grids.quadrature import fft_rule, node_points, node_weights
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law

GAPS = (
    "The standard errors of method={!r} assume a complete grid; with gaps, prefer "
    "conf_int(method='bootstrap') or method='debiased'."
)


class MAMoments(GridEstimator[RationalLaw]):
    name = "moments"

    def __init__(self, model: RationalLaw, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        self.lags = differences(expanded(model.ma, model.ndim).offsets)
        used = np.isfinite(filtered(self.residuals(), self.lags))
        self.nobs, self.torus = int(used.sum()), padded(values.shape)
        self.rule, x = fft_rule(self.torus), self.centred()
        cross = _fft.rfftn(x * used, self.torus).conj() * _fft.rfftn(x, self.torus)
        cross /= max(self.nobs, 1)
        #: The mean of x_v x_{v+h} over the sites used, at each of `lags`.
        self.covariances = _fft.irfftn(cross, self.torus)[*self.lags.T]
        self.periodograms = [(cross * wave).real.copy() for wave in self._waves(self.rule)]

    @classmethod
    def suits(cls, model: Law) -> bool:
        if not isinstance(model, RationalLaw) or model.ar or len(model.filters) > 1:
            return False
        return model.filters[0].one_sided or model.filters[0].symmetric

    def estimate(self, request: Request) -> Estimate:
        model, count = self.model, len(self.periodograms)

        def equations(phi: Array) -> Array:
            if not model.regular(phi) or model.filters[0].winds(phi):
                return np.full(count, 1e6)
            inverse = node_weights(self.rule) / model.values(model.unit(phi), self.rule).ravel()
            return np.reshape(self.periodograms, (count, -1)) @ inverse / self.variance

        phi, converged = find_root(equations, request.impose(np.zeros(count)), request.free(count))
        theta = np.append(phi, request.fixed.get(count, self._inverse(phi) @ self.covariances))
        if theta[-1] <= 0:
            theta[-1], converged = self.variance, False
        cov = self._covariance(theta, request.free(count + 1))
        return Estimate(
            theta, cov, converged=converged, warnings=[GAPS.format(self.name)] * self.has_gaps
        )

    def _waves(self, rule: list[_core.FrequencyAxis]) -> Array:
        omega, groups = node_points(rule), self.model.filters[0].groups
        return np.array([np.exp(1j * omega @ np.transpose(g)).sum(axis=-1) for g in groups])

    def _inverse(self, phi: Array) -> Array:
        """The Fourier coefficients of 1/|T|² at each of `lags`."""
        spectrum = self.model.values(self.model.unit(phi), self.rule)[0]
        return _fft.irfftn(1 / spectrum, self.torus)[*self.lags.T]

    def _covariance(self, theta: Array, free: Array) -> Array:
        """Each estimate errs by about the mean of u (I/S − 1), so the covariance is 2⟨u u'⟩ / n."""
        rule = fft_rule(tuple(np.minimum(self.torus, 64 * np.maximum(self.model.reach, 1))))
        weights, shape = node_weights(rule), free[:-1]
        values = self.model.values(theta, rule, gradient=True).reshape(len(theta) + 1, -1)
        waves = self._waves(rule).real.reshape(len(shape), -1)[shape]
        slopes = (values[1:-1] / values[0])[shape]
        u = np.zeros((len(theta), len(weights)))
        u[:-1][shape] = np.linalg.solve((waves * weights) @ slopes.T, waves)
        if free[-1]:
            cut = np.cos(node_points(rule) @ self.lags.T) @ self._inverse(theta[:-1])
            u[-1] = cut.ravel() * values[0] - theta[-1] * (slopes @ weights) @ u[:-1][shape]
        return 2 * (u * weights) @ u.T / self.nobs
