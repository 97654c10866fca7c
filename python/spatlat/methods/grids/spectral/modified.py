"""`modified`: the modified likelihood of an ARMA model (Dimitriou-Fakalou 2006, chapter 3).

Filtering by |P|² leaves a moving average m with spectrum σ²|PT|². The quadratic form pairs m with
its own inverse filtering, over the sites whose every correlated cell has a value of m. It is not a
sum of squares, and on small grids the search often runs to the edge of the valid region.
"""

import numpy as np

from spatlat import _fft
from spatlat._types import Array
from spatlat.data.neighbours import filtered
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.search import Parts, differenced
from spatlat.methods.grids.base import GridLikelihood
from spatlat.methods.grids.spectral.ma_moments import GAPS
from spatlat.methods.grids.spectral.whittle import pilot_starts
from spatlat.methods.grids.whitening import padded
from spatlat.models.grids.expansion import differences, expanded
from spatlat.models.grids.quadrature import fft_rule, node_weights
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law


class Modified(GridLikelihood[RationalLaw]):
    name = "modified"
    feels_edge = True
    tolerance = 1e-7

    def __init__(self, model: RationalLaw, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        ar, ma = model.expansion.offsets, expanded(model.ma, model.ndim).offsets
        x, (lags, self.form) = self.residuals(), model.precision
        # m is a linear combination of these, so their transforms are all that a step needs.
        halves = np.array([filtered(x, [h, -h]) / 2 for h in lags])
        halves += 0 * halves.sum(axis=0)
        both = (ar[:, None] + ma).reshape(-1, model.ndim)
        used = np.isfinite(filtered(halves[0], differences(both)))
        self.nobs, halves, torus = int(used.sum()), np.nan_to_num(halves), padded(values.shape)
        self.rule = fft_rule(torus)
        self.everywhere = np.array([_fft.rfftn(half, torus).ravel() for half in halves])
        self.inside = np.array([_fft.rfftn(half * used, torus).ravel() for half in halves]).conj()
        self.inside *= node_weights(self.rule) / max(self.nobs, 1)

    @classmethod
    def suits(cls, model: Law) -> bool:
        return isinstance(model, RationalLaw) and not model.conditional

    def starts(self) -> list[Array]:
        return pilot_starts(self)

    def heights(self, phi: Array) -> tuple[float, float] | None:
        model = self.model
        if not model.regular(phi):
            return None
        b = model.expansion.coefficients(phi)
        a = b @ (b @ self.form)
        ar_only = np.append(phi, 1)
        ar_only[model.expansion.parameters : -1] = 0
        # 1/|PT|² is the square of the autoregression's spectrum over the whole model's.
        inverse = model.values(ar_only, self.rule) ** 2 / model.values(np.append(phi, 1), self.rule)
        squares = float(((a @ self.inside) * (a @ self.everywhere)).real @ inverse.ravel())
        causal = all(f.one_sided and f.is_small(phi) for f in model.filters)
        return (0.0 if causal else model.averages(phi).log, squares) if squares > 0 else None

    def parts(self, phi: Array, level: int) -> Parts | None:
        return differenced(self, phi)

    def estimate(self, request: Request) -> Estimate:
        estimate = super().estimate(request)
        estimate.warnings += [GAPS.format(self.name)] * self.has_gaps
        return estimate
