"""Methods that maximise llf = −(cells / 2)(Q + log 2π), Q = A(φ) + log σ² + B(φ)/σ²."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.estimators.base import Estimate, Estimator, M, Request
from spatlat.estimators.optimise import Jet, Minimum, minimise


class Parts(NamedTuple):
    log_det: Jet  # A
    quadratic: Jet  # B


class Likelihood(Estimator[M]):
    """Q may come in levels of rising accuracy and cost. A search ends on the first level that
    agrees with the next, and each level starts from the minimum of the one before."""

    level = last_level = 0

    @abstractmethod
    def parts(self, phi: Array, level: int) -> Parts | None:
        """A and B at unit scale, or None outside the valid region."""

    @abstractmethod
    def starts(self) -> list[Array]:
        """Valid values of φ to search from."""

    def score_variance(self, theta: Array) -> Array | None:
        """The covariance of the gradient of llf, where that is not the information."""
        return None

    def information(self, theta: Array) -> Array:
        return self.nobs * self.model._information(theta)

    def loglike(self, theta: Array) -> float:
        """−inf outside the valid region."""
        phi, sigma2 = self.model._split(theta)
        if sigma2 <= 0 or self._cached(phi, self.level) is None:
            return -math.inf
        self.refine(phi)
        parts = self._cached(phi, self.level)
        assert parts is not None
        return self._llf(parts, sigma2)

    def estimate(self, request: Request) -> Estimate:
        theta, llf, converged = self.maximise(request)
        cov = self.covariance(theta, request.free(len(theta)))
        return Estimate(theta, cov, llf, converged)

    def maximise(self, request: Request) -> tuple[Array, float, bool]:
        count = len(self.model.labels)
        sigma2 = request.fixed.get(count - 1) if self.model._scaled else 1.0
        starts = self._valid_starts(request, sigma2)
        free = request.free(len(starts[0]))
        found = min((self._descend(phi, free, sigma2) for phi in starts), key=lambda m: m.value)
        while self.refine(found.x):
            valid = self._profile(found.x, sigma2) is not None
            found = self._descend(found.x if valid else starts[0], free, sigma2)
        parts = self._cached(found.x, self.level)
        assert parts is not None
        sigma2 = parts.quadratic.value if sigma2 is None else sigma2
        theta = np.append(found.x, sigma2) if self.model._scaled else found.x
        return theta, self._llf(parts, sigma2), found.converged

    def refine(self, phi: Array) -> bool:
        """Rise to the first level that is accurate at φ, and say whether that changed anything."""
        before = self.level
        if before == self.last_level:
            return False
        coarse = self._cached(phi, before)
        while self.level < self.last_level:
            fine = self._cached(phi, self.level + 1)
            if coarse and fine and _agree(coarse, fine):
                break
            self.level, coarse = self.level + 1, fine
        return self.level > before

    def covariance(self, theta: Array, free: Array) -> Array:
        block = np.ix_(free, free)
        inverse = invert(self.information(theta)[block])
        variance = self.score_variance(theta)
        cov = np.zeros((len(theta),) * 2)
        cov[block] = inverse if variance is None else inverse @ variance[block] @ inverse
        return cov

    @cached_property
    def _recent(self) -> dict[tuple[bytes, int], Parts | None]:
        return {}

    def _cached(self, phi: Array, level: int) -> Parts | None:
        if (key := (phi.tobytes(), level)) not in self._recent:
            if len(self._recent) > 64:
                self._recent.clear()
            self._recent[key] = self.parts(phi, level)
        return self._recent[key]

    def _llf(self, parts: Parts, sigma2: float) -> float:
        q = parts.log_det.value + math.log(2 * math.pi * sigma2) + parts.quadratic.value / sigma2
        return -self.nobs * q / 2

    def _profile(self, phi: Array, sigma2: float | None) -> Jet | None:
        """Q, less a constant; with the best scale if none is given."""
        parts = self._cached(phi, self.level)
        if parts is None:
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

    def _valid_starts(self, request: Request, sigma2: float | None) -> list[Array]:
        starts = []
        for phi in self.starts()[: 1 if request.start else None]:
            given = {i: v for i, v in (request.start | request.fixed).items() if i < len(phi)}
            for shrink in (1, 0.3, 0):
                trial = phi * shrink
                trial[list(given)] = list(given.values())
                if self._profile(trial, sigma2) is not None:
                    starts.append(trial)
                    break
        if not starts:
            raise ModelError(
                f"No valid start for {self.model} has the values in start= and fixed=: the field "
                "must be stationary."
            )
        return starts

    def _descend(self, phi: Array, free: Array, sigma2: float | None) -> Minimum:
        block = np.ix_(free, free)

        def complete(x: Array) -> Array:
            full = phi.copy()
            full[free] = x
            return full

        def objective(x: Array) -> Jet | None:
            jet = self._profile(complete(x), sigma2)
            return jet and Jet(jet.value, jet.gradient[free], jet.hessian[block])

        found = minimise(objective, phi[free], self.nobs)
        return found._replace(x=complete(found.x))


def invert(information: Array) -> Array:
    """The inverse, whatever the units of the parameters. A singular direction comes out huge."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    vectors /= scale[:, None]
    return (vectors / np.maximum(values, 1e-14)) @ vectors.T


def _agree(coarse: Parts, fine: Parts) -> bool:
    for a, b, unit in zip(coarse, fine, (1, abs(fine.quadratic.value)), strict=True):
        steepest = unit + np.abs(b.gradient).max(initial=0)
        if abs(a.value - b.value) > 1e-10 * unit or (
            np.abs(a.gradient - b.gradient).max(initial=0) > 1e-8 * steepest
        ):
            return False
    return True
