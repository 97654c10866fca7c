"""The marginal likelihood by Laplace's approximation, and its maximum."""

import copy
import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.chart import limits, scaled, search
from spatlat.engine.estimator import Estimate, Likelihood, Peak, Request
from spatlat.engine.linear import invert
from spatlat.engine.optimise import Jet
from spatlat.errors import ModelError
from spatlat.methods.counts.mixing import Mixture, mixture
from spatlat.methods.counts.setting import CountSetting
from spatlat.models.counts import CountLaw
from spatlat.models.law import Domain

_MOST_STEPS = 60
_SMALL = 1000  # nodes, up to which a step of the search is cheap


class _Found(NamedTuple):
    held: float  # the likelihood at the mode of β
    restricted: float  # with β integrated out


class Laplace(Likelihood[CountLaw]):
    """With `reml` the coefficients are integrated out under a flat prior."""

    name, cov_types, is_true = "laplace", ("gaussian",), True

    def __init__(self, problem: CountSetting) -> None:
        self.problem, self.model, self.nobs = problem, problem.model, problem.count
        self.latent, nodes, domains, self._starts = problem.placed
        self._domains = domains + [Domain(1e-6, 1e3, True, 0.1)] * self.model.dispersed
        counts, (design, offset) = problem.counts, problem.predictors
        given: Any = counts.code, counts.y, counts.size, offset, design, nodes, self.latent.groups
        self._core, self._lock = _core.Laplace(*self.latent.pattern, *given), threading.RLock()
        self._core.restart(problem.first_beta)
        self.reml = problem.spec.reml is not False and design.shape[1] > 0
        self.is_quick = self.latent.size <= _SMALL and self.latent.is_quick
        self.tolerance = 1e-6 if self.is_quick else 1e-3

    def domains(self) -> list[Domain]:
        return self._domains

    def coarse(self, tolerance: float) -> Self:
        other = copy.copy(self)
        other.tolerance = max(tolerance, self.tolerance)
        return other

    def loglike(self, theta: Array) -> float:
        found = self._climb(theta)
        return -math.inf if found is None else found[self.reml]

    def refusal(self, theta: Array) -> ModelError:
        return ModelError(f"{self.model} has no likelihood at these parameters.")

    def posterior(self, theta: Array) -> tuple[float, _core.Posterior] | None:
        """And the restricted likelihood."""
        with self._lock:
            found = self._climb(theta)
            return found and (found.restricted, self._core.posterior(True))

    def maximise(self, request: Request) -> Peak:
        free = request.free(len(self.model.labels))
        starts = [request.impose(np.r_[x, [0.1] * self.model.dispersed]) for x in self._starts]
        starts = list({x.tobytes(): x for x in starts}.values())
        theta = starts[0] if len(starts) == 1 else max(starts, key=self.loglike)
        if not free.any():
            if (height := self.loglike(theta)) == -math.inf:
                raise self.refusal(theta)
            return Peak(theta, height, True)
        own = [d for d, moves in zip(self._domains, free, strict=True) if moves]
        bends: list[Array] = []
        share = 2 / self.nobs

        def full(t: Array) -> Array:
            point = theta.copy()
            point[free] = [
                math.exp(x) if d.log else x * d.unit for d, x in zip(own, t, strict=True)
            ]
            return point

        def objective(t: Array) -> Jet | None:
            """In logarithms or units. Where steps are dear, most keep the last bend."""
            if len(bends) > _MOST_STEPS or (found := self._slope(point := full(t), free)) is None:
                return None
            sizes = self._sizes(point)[free]
            fresh = self.is_quick or len(bends) % 4 == 0
            bends.append(self._bend(point, free, found[1]) if fresh else bends[-1])
            return Jet(-share * found[0], -share * found[1] * sizes, share * bends[-1])

        # A search that starts on a bound could not leave it.
        box = np.array([limits(d) for d in own])
        margin = np.minimum(1e-3 * (box[:, 1] - box[:, 0]), 1)
        first = np.array([scaled(d, x) for d, x in zip(own, theta[free], strict=True)])
        first = np.clip(first, box[:, 0] + margin, box[:, 1] - margin)
        best = search(
            objective,
            [Domain(*ends) for ends in box],
            first,
            self.nobs,
            self.tolerance,
            not self.is_quick,
        )
        if best.value == math.inf:
            raise ModelError(
                f"There is no valid start; check any start= and fixed=. {self.refusal(theta)}"
            )
        return Peak(full(best.x), -best.value * self.nobs / 2, best.converged)

    def implied_cov(self, theta: Array, request: Request) -> Array:
        free, cov = request.free(len(theta)), np.zeros((len(theta),) * 2)
        sizes = self._sizes(theta)[free]
        values, vectors = np.linalg.eigh(self._information(theta, free))
        cov[np.ix_(free, free)] = invert(vectors * np.abs(values) @ vectors.T) * np.outer(
            sizes, sizes
        )
        return cov

    def widest_errors(self, theta: Array) -> Array:
        """A variance of zero leaves the field's shape unknown, which the mixture allows for."""
        return np.full(len(theta), np.inf)

    def estimate(self, request: Request) -> Estimate:
        theta, _, converged = self.maximise(request)
        if not converged:  # an edge that stopped the field's shape has stopped its variances too
            shape = {i: x for i, x in enumerate(theta) if not self._domains[i].log}
            theta = self.maximise(Request(dict(enumerate(theta)), shape | request.fixed)).theta
        cov, found = self.implied_cov(theta, request), self._climb(theta)
        assert found
        mean = self.problem.coefficients(*self.mixture(theta)[:2])
        return Estimate(theta, cov, found.held, converged, self.problem.doubts(theta), mean=mean)

    def mixture(self, theta: Array) -> Mixture:
        """Over the parameters that the data leave possible; the last one is kept."""
        if self._last.get("theta") != theta.tobytes():
            free = self.problem.request.free(len(theta))
            found = mixture(self, theta, free, self._information(theta, free), self._sizes(theta))
            self._last.update(theta=theta.tobytes(), mixture=found)
        return self._last["mixture"]

    def ridge(self) -> Iterator[tuple[Array, Array, Array]]:
        """A negative binomial's dispersion and a rough field explain the same scatter. These are
        the best θ for a few shares of it, each with its information and its units."""
        request, last = self.problem.request, len(self.model.labels) - 1
        free = request.free(last + 1)
        for share in (0.05, 0.25, 0.5, 0.8) if self.model.dispersed and free[-1] else ():
            held = replace(request, fixed=request.fixed | {last: share * self.problem.scatter[1]})
            theta = self.coarse(0.1).maximise(held).theta
            if found := self._slope(theta, free):
                yield theta, self._bend(theta, free, found[1]), self._sizes(theta)[free]

    @cached_property
    def _last(self) -> dict[str, Any]:
        return {}

    def _information(self, theta: Array, free: Array) -> Array:
        """In logarithms or units."""
        if self._last.get("bent") != (key := theta.tobytes() + free.tobytes()):
            found = self._slope(theta, free) if free.any() else None
            bend = self._bend(theta, free, found[1]) if found else np.eye(free.sum())
            self._last.update(bent=key, bend=bend)
        return self._last["bend"]

    def _sizes(self, theta: Array) -> Array:
        return np.array([x if d.log else d.unit for d, x in zip(self._domains, theta, strict=True)])

    def _climb(self, theta: Array) -> _Found | None:
        try:
            with np.errstate(all="ignore"):
                entries, log_det, nugget = self.latent.at(self.model.own(theta))
        except (ModelError, np.linalg.LinAlgError):
            return None
        nugget, spread = self.problem.noises(theta, nugget)
        if not (np.isfinite(entries).all() and nugget >= 0 and spread >= 0):
            return None
        with self._lock:
            for _ in range(2):
                found, height, inner, outer = self._core.climb(entries, nugget, spread, 1e-7)
                if found:
                    height += self.problem.counts.constant(spread) + (log_det - inner) / 2
                    turns = len(self.problem.first_beta) * math.log(2 * math.pi)
                    return _Found(height, height + (turns - outer) / 2)
                self._core.restart(self.problem.first_beta)
        return None

    def _slope(self, theta: Array, free: Array) -> tuple[float, Array] | None:
        """The likelihood, and its gradient. The field's own slopes are differences."""
        with self._lock:
            if (found := self._climb(theta)) is None:
                return None
            there = self._core.posterior(self.reml)
        pull, gradient = there.in_precision, []

        def linear(point: Array) -> float:
            entries, log_det, nugget = self.latent.at(self.model.own(point))
            nugget, spread = self.problem.noises(point, nugget)
            own = self.problem.counts.constant(spread) + spread * there.in_spread if spread else 0
            return float(entries @ pull + log_det / 2 + nugget * there.in_nugget + own)

        try:
            for step in self._steps(theta, 1e-5, 1e-3)[free]:
                gradient.append((linear(theta + step) - linear(theta - step)) / (2 * step.sum()))
        except ModelError:  # on the very edge of the valid region
            return None
        return found[self.reml], np.array(gradient)

    def _steps(self, theta: Array, size: float, least: float) -> Array:
        """They shrink towards a bound, where a precision may change without limit."""
        low, high, logged, _ = np.array(self._domains, float).T
        room = np.where(logged > 0, 1, np.minimum(theta - low, high - theta) / self._sizes(theta))
        return np.diag(size * self._sizes(theta) * np.clip(room, least, 1))

    def _bend(self, theta: Array, free: Array, gradient: Array) -> Array:
        """Minus the Hessian, in logarithms or units, by differences of the gradient."""
        sizes, rows = self._sizes(theta), []
        for i, step in zip(np.flatnonzero(free), self._steps(theta, 1e-2, 0.03)[free], strict=True):
            step = -step if theta[i] + step[i] > self._domains[i].high else step
            found = self._slope(moved := theta + step, free)
            after = gradient * sizes[free] if found is None else found[1] * self._sizes(moved)[free]
            rows.append((gradient * sizes[free] - after) * sizes[i] / step[i])
        return (np.array(rows) + np.transpose(rows)) / 2
