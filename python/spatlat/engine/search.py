"""Likelihoods that the engine searches: llf = −(weight / 2)(Q + log 2π), Q = A + log σ² + B/σ².

A and B are functions of φ, the parameters other than the scale σ². A model with no single scale
has σ² = 1, and all its parameters in φ.
"""

import copy
import math
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from spatlat._types import Array
from spatlat.engine.chart import search
from spatlat.engine.estimator import Estimate, L, Likelihood, Peak, Request
from spatlat.engine.linear import sandwich
from spatlat.engine.optimise import Jet, Minimum
from spatlat.errors import ModelError
from spatlat.models.law import Domain


class Parts(NamedTuple):
    log_det: Jet  # A
    quadratic: Jet  # B


class SmoothLikelihood(Likelihood[L]):
    """Q may come in levels of rising accuracy and cost. A search ends on the first level that
    agrees with the next, and each level starts from the minimum of the one before."""

    cov_types: ClassVar[tuple[str, ...]] = ("gaussian", "robust", "hessian")
    level = last_level = 0
    #: The gain in llf that is too small to search for, where a step is dear.
    tolerance = 0.0
    #: False where `parts` gives a stand-in for the Hessian that is right only on average.
    has_hessian = True
    #: That of the data, which makes Q free of their units.
    variance: float

    @abstractmethod
    def parts(self, phi: Array, level: int) -> Parts | None:
        """A and B at unit scale, or None outside the valid region."""

    def starts(self) -> list[Array]:
        """Values of φ to search from."""
        return [np.zeros(len(self.model.labels) - self.model.scaled)]

    def limits(self) -> list[Domain] | None:
        """The domains that the search must keep to; None if `parts` refuses what is invalid."""
        return self.domains()

    def canonical(self, phi: Array) -> Array:
        """The representative of the parameters that share φ's covariance."""
        return phi

    def heights(self, phi: Array) -> tuple[float, float] | None:
        """A and B without their derivatives."""
        parts = self._cached(phi, self.level)
        return parts and (parts.log_det.value, parts.quadratic.value)

    @property
    def weight(self) -> int:
        """The values that Q is an average over."""
        return self.nobs

    def information(self, theta: Array) -> Array:
        """The expected curvature of −llf."""
        return self.curvature(theta)

    def score_variance(self, theta: Array) -> Array | None:
        """The covariance of the gradient of llf, where that is not the information."""
        return None

    def curvature(self, theta: Array) -> Array:
        """The observed curvature of −llf."""
        phi, sigma2 = self.model.split(theta)
        parts = self._cached(phi, self.level)
        assert parts is not None
        a, b = parts
        hessian = a.hessian + b.hessian / sigma2 if self.has_hessian else self._bend(phi, sigma2)
        if self.model.scaled:
            cross, corner = -b.gradient / sigma2**2, (2 * b.value / sigma2 - 1) / sigma2**2
            hessian = np.block([[hessian, cross[:, None]], [cross, corner]])
        return self.weight / 2 * hessian

    def implied_cov(self, theta: Array, request: Request, meat: Array | None = None) -> Array:
        bread = self.curvature if request.cov_type == "hessian" else self.information
        return sandwich(bread(theta), meat, request.free(len(theta)))

    def loglike(self, theta: Array) -> float:
        if self.last_level and self.heights(phi := self.model.split(theta)[0]):
            self.refine(phi)
        return self.quick_loglike(theta)

    def quick_loglike(self, theta: Array) -> float:
        phi, sigma2 = self.model.split(theta)
        heights = self.heights(phi)
        if heights is None or not (sigma2 > 0 and np.isfinite(heights).all()):
            return -math.inf
        return (
            -self.weight / 2 * (heights[0] + math.log(2 * math.pi * sigma2) + heights[1] / sigma2)
        )

    def estimate(self, request: Request) -> Estimate:
        theta, height, converged = self.maximise(request)
        cov = self.implied_cov(theta, request, self.score_variance(theta))
        return Estimate(theta, cov, height, converged)

    def maximise(self, request: Request) -> Peak:
        sigma2, starts = self.known_scale(request), self.valid_starts(request)
        free = request.free(len(starts[0]))
        found = min((self.descend(phi, free, sigma2) for phi in starts), key=lambda m: m.value)
        for _ in range(2):
            while self.refine(found.x):
                phi = found.x if self._profile(found.x, sigma2) else self.valid_starts(request)[0]
                found = self.descend(phi, free, sigma2)
            image = found.x if request.fixed else self.canonical(found.x)
            if np.array_equal(image, found.x) or not (there := self._profile(image, sigma2)):
                break
            if not self.last_level and abs(there.value - found.value) < 1e-9:
                found = found._replace(x=image)
                break
            found = self.descend(image, free, sigma2)
        theta = self.with_scale(found.x, sigma2)
        return Peak(theta, self.quick_loglike(theta), found.converged)

    def known_scale(self, request: Request) -> float | None:
        return request.fixed.get(len(self.model.labels) - 1) if self.model.scaled else 1.0

    def with_scale(self, phi: Array, sigma2: float | None) -> Array:
        """θ from φ; with the best scale if none is given."""
        heights = self.heights(phi)
        assert heights is not None
        return np.append(phi, sigma2 or heights[1]) if self.model.scaled else phi

    def valid_starts(self, request: Request) -> list[Array]:
        count, sigma2 = len(self.model.labels) - self.model.scaled, self.known_scale(request)
        given = all(i in request.start or i in request.fixed for i in range(count))
        starts = []
        for phi in [np.zeros(count)] if given else self.starts()[: 1 if request.start else None]:
            trials = (request.impose(phi * shrink) for shrink in (1, 0.9, 0.3, 0))
            if (valid := next((x for x in trials if self._profile(x, sigma2)), None)) is not None:
                starts.append(valid)
        if not starts:
            reason = self.refusal(request.impose(np.zeros(len(self.model.labels))))
            raise ModelError(f"There is no valid start; check any start= and fixed=. {reason}")
        return starts

    def refine(self, phi: Array) -> bool:
        """Rise to the first level that is accurate at φ, and say whether that changed anything."""
        before = self.level
        while self.level < self.last_level:
            coarse, fine = self._cached(phi, self.level), self._cached(phi, self.level + 1)
            if coarse and fine and _agree(coarse, fine):
                break
            self.level += 1
        return self.level > before

    def descend(self, phi: Array, free: Array, sigma2: float | None) -> Minimum:
        """The least Q over the free entries of φ."""
        block, limits = np.ix_(free, free), self.limits()

        def complete(u: Array) -> Array:
            full = phi.copy()
            full[free] = u
            return full

        def objective(u: Array) -> Jet | None:
            jet = self._profile(complete(u), sigma2)
            return jet and Jet(jet.value, jet.gradient[free], jet.hessian[block])

        domains = limits and [limits[i] for i in np.flatnonzero(free)]
        effort = self.weight, self.tolerance, not self.has_hessian
        found = search(objective, domains, phi[free], *effort)
        return found._replace(x=complete(found.x))

    def combined(self, parts: Parts | None, sigma2: float | None) -> Jet | None:
        """Q, less a constant; with the best scale if none is given."""
        if parts is None or not math.isfinite(parts.log_det.value + parts.quadratic.value):
            return None
        a, b = parts
        if sigma2 is not None:
            value = a.value + b.value / sigma2
            return Jet(value, a.gradient + b.gradient / sigma2, a.hessian + b.hessian / sigma2)
        if not b.value > 1e-14 * self.variance:
            return None
        slope = b.gradient / b.value
        return Jet(
            a.value + math.log(b.value / self.variance),
            a.gradient + slope,
            a.hessian + b.hessian / b.value - slope[:, None] * slope,
        )

    def _bend(self, phi: Array, sigma2: float) -> Array:
        """The Hessian of Q in φ, by differences of its gradient."""
        sizes = zip(np.abs(phi), self.domains(), strict=False)
        steps = 1e-5 * np.array([x if d.log and x else max(x, d.unit) for x, d in sizes])
        jets = [[self._profile(phi + s * move, sigma2) for s in (1, -1)] for move in np.diag(steps)]
        slopes = [a.gradient - b.gradient for a, b in jets if a and b]
        if len(slopes) < len(phi):
            raise ModelError(
                "The estimate is on a boundary, where cov_type='hessian' is undefined."
            )
        bend = np.array(slopes) / (2 * steps[:, None])
        return (bend + bend.T) / 2

    @cached_property
    def _recent(self) -> dict[tuple[bytes, int], Parts | None]:
        return {}

    def coarse(self, tolerance: float) -> Self:
        other = copy.copy(self)
        other.tolerance = max(tolerance, self.tolerance)
        other.forget()
        return other

    def forget(self) -> None:
        """Drop the values that were kept, once they no longer hold."""
        self._recent = {}

    def _cached(self, phi: Array, level: int) -> Parts | None:
        if (key := (phi.tobytes(), level)) not in self._recent:
            if len(self._recent) > 64:
                self._recent.clear()
            self._recent[key] = self.parts(phi, level)
        return self._recent[key]

    def _profile(self, phi: Array, sigma2: float | None) -> Jet | None:
        return self.combined(self._cached(phi, self.level), sigma2)


def differenced(likelihood: SmoothLikelihood[L], phi: Array) -> Parts | None:
    """Derivatives of `heights` by central differences, for coefficients of order 1."""
    step = 1e-5
    if (centre := likelihood.heights(phi)) is None:
        return None
    moves, pairs = np.eye(len(phi)), list(zip(*np.triu_indices(len(phi), 1), strict=True))
    lines = [*moves, *(moves[i] + moves[j] for i, j in pairs)]
    around = [likelihood.heights(phi + side * step * line) for line in lines for side in (1, -1)]
    if None in around:
        return None
    ahead, behind = np.reshape(np.array(around), (-1, 2, 2)).swapaxes(0, 1)
    gradient = (ahead - behind)[: len(phi)] / (2 * step)
    bends = (ahead + behind - 2 * np.array(centre)) / step**2
    hessian = moves[..., None] * bends[: len(phi)]
    for (i, j), both in zip(pairs, bends[len(phi) :], strict=True):
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return Parts(*(Jet(centre[k], gradient[:, k], hessian[..., k]) for k in (0, 1)))


def _agree(coarse: Parts, fine: Parts) -> bool:
    for a, b, unit in zip(coarse, fine, (1, abs(fine.quadratic.value)), strict=True):
        if abs(a.value - b.value) > 1e-10 * unit:
            return False
        change = np.abs(a.gradient - b.gradient).max(initial=0)
        if change > 1e-8 * unit and change > 1e-8 * (unit + np.abs(b.gradient).max()):
            return False
    return True
