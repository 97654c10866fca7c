"""`moments` for a CAR: the residuals' correlation at lag k must be −φ_k.

Dimitriou-Fakalou (2006, chapter 4). The equations are cubic, and may have no stationary root near
the start. Then `pseudo` stands in: on small grids it errs less than the stationary point that comes
nearest to solving them.
"""

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.optimise import find_root
from spatlat.methods.grids.autoregressive.pseudo import Pseudo
from spatlat.models.grids.quadrature import fft_rule, node_points, node_weights
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.stencil import Group, is_earlier

#: The least value of the filter, for an estimate that is drawn back into the stationary region.
_MARGIN = 0.01


class CARMoments(Pseudo):
    name = "moments"
    cov_types = ("gaussian",)

    def __init__(self, model: RationalLaw, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        found = [self._lagged(group) for group in model.filters[0].groups]
        #: b' lagged[g] b is the mean of e_v e_{v+k} over group g.
        self.lagged = np.array([products for products, _ in found])
        #: The number of terms behind the standard errors.
        self.terms = max(min(pairs for _, pairs in found), 1) if self.has_gaps else self.nobs

    def estimate(self, request: Request) -> Estimate:
        count = len(self.lagged)
        free, square = request.free(count), self.gram / self.nobs

        def equations(phi: Array) -> Array:
            b = np.append(1, -phi)
            return self.lagged @ b @ b / request.fixed.get(count, b @ square @ b) + phi

        pseudo = self.regress(request)[:-1]
        phi, solved = find_root(equations, request.impose(pseudo), free)
        if free.any() and not (solved and self.model.regular(phi)):
            return self._without_root(pseudo, request)
        theta, free = self._with_scale(phi, request), request.free(count + 1)
        return Estimate(theta, self._bartlett(theta, free[-1]) * np.outer(free, free))

    def _with_scale(self, phi: Array, request: Request) -> Array:
        b = np.append(1, -phi)
        return np.append(phi, request.fixed.get(len(phi), b @ (self.gram / self.nobs) @ b))

    def _without_root(self, phi: Array, request: Request) -> Estimate:
        """`pseudo`'s φ. If it is not stationary, its free entries shrink by a common factor."""
        note = (
            "No stationary root of the moment equations was found, so these are the estimates "
            "and standard errors of method='pseudo'"
        )
        f, step = self.model.filters[0], phi * request.free(len(phi))
        if not self.model.regular(phi) and self.model.regular(origin := phi - step):
            margin, low, high = min(_MARGIN, f.margin(origin) / 2), 0.0, 1.0
            for _ in range(40):  # the stationary region is convex
                share = (low + high) / 2
                trial = origin + share * step
                outside = f.has_zero(trial) or f.margin(trial) < margin
                low, high = (low, share) if outside else (share, high)
            phi = origin + low * step
            note += f", with the coefficients times {low:.3g} to make them stationary"
        estimate = self.with_errors(self._with_scale(phi, request), request)
        estimate.warnings.append(f"{note}. For a likelihood, use method='auto'.")
        return estimate

    def _lagged(self, group: Group) -> tuple[Array, float]:
        columns = self.model.expansion.columns
        grams = [
            _core.gram(self.values, [*columns[1:], *(np.add(c, k).tolist() for c in columns)])
            for k in group
            if is_earlier(k)
        ]
        pairs = sum(gram.sites for gram in grams)
        products = sum(gram.about(self.mean)[: len(columns), len(columns) :] for gram in grams)
        return np.asarray(products) / max(pairs, 1), pairs / len(grams)

    def _bartlett(self, theta: Array, scale_is_free: bool) -> Array:
        """2⟨P² u u'⟩ / n. The integrand is a polynomial, so a small grid is exact."""
        f, rule = self.model.filters[0], fft_rule(tuple(4 * r + 1 for r in self.model.reach))
        omega = node_points(rule).reshape(-1, self.model.ndim)
        waves = np.array([np.cos(omega @ np.transpose(g)).mean(axis=1) for g in f.groups])
        u = np.vstack([-waves - scale_is_free * theta[:-1, None], np.full(len(omega), theta[-1])])
        u *= f.at(theta, omega).real
        return 2 * (u * node_weights(rule)) @ u.T / self.terms
