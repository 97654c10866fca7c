"""Methods that maximise llf = −(cells / 2)(Q + log 2π), Q = A(φ) + log σ² + B(φ)/σ².

A model with no single scale has σ² = 1, and all its parameters in φ.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import ClassVar, NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.estimators.base import Estimate, Estimator, M, Request, sandwich
from spatlat.estimators.chart import Chart
from spatlat.estimators.optimise import Jet, Minimum, minimise


class Parts(NamedTuple):
    log_det: Jet  # A
    quadratic: Jet  # B


class Likelihood(Estimator[M]):
    """Q may come in levels of rising accuracy and cost. A search ends on the first level that
    agrees with the next, and each level starts from the minimum of the one before."""

    cov_types: ClassVar[tuple[str, ...]] = ("gaussian", "robust", "hessian")
    level = last_level = 0
    #: The gain in llf that is too small to search for, where a step is dear.
    tolerance = 0.0
    #: False where `parts` gives a stand-in for the Hessian that is right only on average.
    has_hessian = True

    @abstractmethod
    def parts(self, phi: Array, level: int) -> Parts | None:
        """A and B at unit scale, or None outside the valid region."""

    def heights(self, phi: Array) -> tuple[float, float] | None:
        """A and B without their derivatives."""
        parts = self._cached(phi, self.level)
        return parts and (parts.log_det.value, parts.quadratic.value)

    def starts(self) -> list[Array]:
        return self.model.starts(self.values, self.cells.variance)

    @property
    def weight(self) -> int:
        """The cells that Q is an average over."""
        return self.nobs

    def information(self, theta: Array) -> Array:
        """The expected curvature of −llf."""
        return self.weight * self.model.information(theta)

    def score_variance(self, theta: Array) -> Array | None:
        """The covariance of the gradient of llf, where that is not the information."""
        return None if self.inflation == 1 else self.inflation * self.information(theta)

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

    def loglike(self, theta: Array, refine: bool = True) -> float:
        """−inf outside the valid region."""
        phi, sigma2 = self.model.split(theta)
        if refine and self.heights(phi):
            self.refine(phi)
        heights = self.heights(phi)
        if heights is None or not (sigma2 > 0 and np.isfinite(heights).all()):
            return -math.inf
        return (
            -self.weight / 2 * (heights[0] + math.log(2 * math.pi * sigma2) + heights[1] / sigma2)
        )

    def estimate(self, request: Request) -> Estimate:
        theta, converged = self.maximise(request)
        free = request.free(len(theta))
        bread = self.curvature if request.cov_type == "hessian" else self.information
        cov = sandwich(bread(theta), self.score_variance(theta), free)
        return Estimate(theta, cov, self.loglike(theta, refine=False), converged)

    def maximise(self, request: Request) -> tuple[Array, bool]:
        sigma2 = self.known_scale(request)
        starts = self.valid_starts(request)
        free = request.free(len(starts[0]))
        found = min((self._descend(phi, free, sigma2) for phi in starts), key=lambda m: m.value)
        for _ in range(2):
            while self.refine(found.x):
                phi = found.x if self._profile(found.x, sigma2) else self.valid_starts(request)[0]
                found = self._descend(phi, free, sigma2)
            image = found.x if request.fixed else self.model.canonical(found.x)
            if np.array_equal(image, found.x) or not self._profile(image, sigma2):
                break
            found = self._descend(image, free, sigma2)
        return self.with_scale(found.x, sigma2), found.converged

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
            raise ModelError(
                f"method={self.name!r} finds no valid start for {self.model}. Any values in start= "
                "and fixed= must give a stationary field with a positive spectrum."
            )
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

    def _bend(self, phi: Array, sigma2: float) -> Array:
        """The Hessian of Q in φ, by differences of its gradient."""
        steps = 1e-5 * self.model.sizes(phi)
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

    def _cached(self, phi: Array, level: int) -> Parts | None:
        if (key := (phi.tobytes(), level)) not in self._recent:
            if len(self._recent) > 64:
                self._recent.clear()
            self._recent[key] = self.parts(phi, level)
        return self._recent[key]

    def _profile(self, phi: Array, sigma2: float | None) -> Jet | None:
        """Q, less a constant; with the best scale if none is given."""
        parts = self._cached(phi, self.level)
        if parts is None or not math.isfinite(parts.log_det.value + parts.quadratic.value):
            return None
        a, b = parts
        if sigma2 is not None:
            value = a.value + b.value / sigma2
            return Jet(value, a.gradient + b.gradient / sigma2, a.hessian + b.hessian / sigma2)
        if not b.value > 1e-14 * self.cells.variance:
            return None
        slope = b.gradient / b.value
        return Jet(
            a.value + math.log(b.value / self.cells.variance),
            a.gradient + slope,
            a.hessian + b.hessian / b.value - np.outer(slope, slope),
        )

    def _descend(self, phi: Array, free: Array, sigma2: float | None) -> Minimum:
        block, domains = np.ix_(free, free), self.model.domains(self.cells.variance)
        chart = Chart([domains[i] for i in np.flatnonzero(free)]) if domains and any(free) else None

        def complete(u: Array) -> Array:
            full = phi.copy()
            full[free] = chart.parameters(u)[0] if chart else u
            return full

        def objective(u: Array) -> Jet | None:
            jet = self._profile(complete(u), sigma2)
            jet = jet and Jet(jet.value, jet.gradient[free], jet.hessian[block])
            return chart.pull_back(jet, u) if chart and jet else jet

        start = chart.coordinates(phi[free]) if chart else phi[free]
        found = minimise(objective, start, self.weight, self.tolerance, not self.has_hessian)
        return found._replace(x=complete(found.x))


def differenced(heights: Callable[[Array], tuple[float, float] | None], phi: Array) -> Parts | None:
    """Derivatives by central differences, for coefficients of order 1 and no closed form."""
    step = 1e-5
    if (centre := heights(phi)) is None:
        return None
    moves = np.eye(len(phi))
    pairs = list(combinations(range(len(phi)), 2))
    lines = [*moves, *(moves[i] + moves[j] for i, j in pairs)]
    around = [heights(phi + side * step * line) for line in lines for side in (1, -1)]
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
        steepest = unit + np.abs(b.gradient).max(initial=0)
        if abs(a.value - b.value) > 1e-10 * unit or (
            np.abs(a.gradient - b.gradient).max(initial=0) > 1e-8 * steepest
        ):
            return False
    return True
