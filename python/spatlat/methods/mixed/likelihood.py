"""The search for a mixed model's maximum, by Newton's method on the average information."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Estimate, Likelihood, Peak, Request
from spatlat.engine.linear import invert, sandwich
from spatlat.engine.sensitivity import directions, slopes
from spatlat.errors import ModelError, listing
from spatlat.methods.mixed.equations import Equations, System
from spatlat.methods.mixed.law import MixedLaw
from spatlat.methods.mixed.sites import variance_domain
from spatlat.models.law import Domain

_FEW = 1000  # degrees of freedom; with more, the error in θ adds little to a variance
_SMALL = 600  # plots, for the expected information; with more, the average is close to it
_CHEAP = 2e8  # values times squared terms of the mean


class MixedLikelihood(Likelihood[MixedLaw]):
    """The mean's coefficients are `offset + basis @ (those of the equations)`."""

    name = "exact"
    cov_types = ("gaussian",)
    is_true = True

    def __init__(
        self,
        model: MixedLaw,
        system: System,
        mean: tuple[Array, Any],
        reml: bool,
    ) -> None:
        self.model, self.system, self.nobs, self.reml = model, system, system.count, reml
        self.offset, self.basis = mean
        sites, self._tolerance = system.sites, 1e-6
        self._last: Equations | None = None
        self._mean_errors: tuple[Any, Array] = None, np.zeros(0)
        self._variance = float(
            np.mean([x.domains[-1].unit for x in sites if x.domains[-1].log] or 1)
        )
        self._domains = [domain for site in sites for domain in site.domains]
        self._domains += [variance_domain(self._variance / x.size) for x in system.effects]
        self._low, self._high, logged, self._units = np.array(self._domains, float).T
        self._logged = logged > 0
        self._vanishing = np.array([model.may_vanish(label) for label in model.labels])

    def domains(self) -> list[Domain]:
        return self._domains

    def equations(self, theta: Array) -> Equations:
        theta = np.where(self._vanishing, np.maximum(theta, self._low), theta)
        if self._last is None or not np.array_equal(self._last.theta, theta):
            self._last = Equations(self.system, theta, self.reml)
        return self._last

    def loglike(self, theta: Array) -> float:
        if (theta[self._logged] < 0).any():
            return -np.inf
        with suppress(ModelError):
            return self.equations(theta).height
        return -np.inf

    def coarse(self, tolerance: float) -> Self:
        other = copy.copy(self)
        other._tolerance = max(tolerance**2, self._tolerance)
        return other

    def maximise(self, request: Request) -> Peak:
        starts = [request.impose(start) for start in self._starts()]
        starts = list({start.tobytes(): start for start in starts}.values())
        spare = self.nobs - self.basis.shape[1]
        if self.system.sites[0].ladder:
            starts = [max(starts, key=self.loglike)]
        elif spare > 200 and (self.nobs > _FEW or len(starts) < 3):
            starts = starts[:1]
        peaks = [
            self._climb(self._nested(x, request), request)
            for x in starts
            if self.loglike(x) > -np.inf
        ]
        if not peaks:
            raise self.refusal(starts[0])
        top = max(peak.height for peak in peaks)
        return next(peak for peak in peaks if peak.height > top - 1e-3)

    def refusal(self, theta: Array) -> ModelError:
        try:
            self.equations(theta)
        except ModelError as error:
            return error
        return super().refusal(theta)

    def estimate(self, request: Request) -> Estimate:
        theta, _, converged = self.maximise(request)
        equations, lead = self.equations(theta), self.system.lead
        beta = self.offset + self.basis @ equations.solution[lead:]
        cov = self._in_terms(self.errors(theta, request))
        theta_cov = self.implied_cov(theta, request)
        estimate = Estimate(theta, theta_cov, equations.llf, converged, mean=(beta, cov))
        edge = request.free(len(theta)) & self._resting(theta) & ~self._vanishing
        if edge.any():
            names = listing(np.array(self.model.labels)[edge])
            advice = " A correlation near 1 stands for a trend, or for random rows or columns."
            estimate.warnings.append(
                f"The search reached its limit for {names}." + advice * ("rho_" in names)
            )
        return estimate

    def implied_cov(self, theta: Array, request: Request) -> Array:
        """The others' errors are those with a variance that rests at zero held there."""
        information, free = self.equations(theta).information, request.free(len(theta))
        resting = free & self._resting(theta) & self._vanishing
        own = sandwich(information, None, free).diagonal() * resting
        return sandwich(information, None, free & ~resting) + np.diag(own)

    def widest_errors(self, theta: Array) -> Array:
        return np.where(self._logged, 1e3, 10) * np.maximum(np.abs(theta), self._units)

    def errors(self, theta: Array, request: Request, random: Sequence[int] = ()) -> Array:
        """The covariance of the errors of those random terms and of the equations' mean, where the
        latter allows for the error in θ."""
        equations, size = self.equations(theta), self.basis.shape[1]
        if self._mean_errors[0] != (key := (theta.tobytes(), request.fixed)):
            cov, spare = equations.errors(), self.nobs - size
            if self.reml and size and (spare < _FEW or self.nobs * size**2 < _CHEAP):
                cov += equations.inflation(directions(self._steady_cov(theta, request)))
            self._mean_errors = key, cov
        if not random:
            return self._mean_errors[1]
        cov = equations.errors(random)
        cov[len(cov) - size :, len(cov) - size :] = self._mean_errors[1]
        return cov

    def error_slopes(self, theta: Array, request: Request, random: Sequence[int] = ()) -> Array:
        """The plain `errors`, then their `slopes`."""
        steady = self._steady_cov(theta, request)
        cov, moves = slopes(lambda x: self.equations(x).errors(random), theta, steady)
        return np.concatenate([cov[None], moves])

    def mean_slopes(self, theta: Array, cov: Array, request: Request) -> Array:
        return np.array([self._in_terms(x) for x in self.error_slopes(theta, request)])

    def _in_terms(self, errors: Array) -> Array:
        return self.basis @ (self.basis @ errors).T

    def _resting(self, theta: Array) -> Array:
        return (theta <= self._low) | (theta >= self._high)

    def _steady_cov(self, theta: Array, request: Request) -> Array:
        """Of the parameters that are free to move. One that is not identified can still err by
        little more than its own size."""
        sizes = 2 * np.maximum(np.abs(theta), self._units)
        equations = self.equations(theta)
        information = equations.expected if len(self.system.y) <= _SMALL else equations.information
        information = information + np.diag(sizes**-2)
        return sandwich(information, None, request.free(len(theta)) & ~self._resting(theta))

    def _starts(self) -> list[Array]:
        effects = self.system.effects
        random = [self._variance / (1 + len(effects)) / x.size for x in effects]
        rungs = zip(*(site.starts for site in self.system.sites), strict=False)
        return [np.concatenate([*parts, random]) for parts in rungs]

    def _nested(self, start: Array, request: Request) -> Array:
        """A start with no nugget first climbs without one, so as to do as well as that model."""
        zero = dict.fromkeys(np.flatnonzero(self._vanishing & (start == 0)).tolist(), 0.0)
        if request.start or not zero.keys() - request.fixed.keys():
            return start
        return self._climb(start, replace(request, fixed=zero | request.fixed)).theta

    def _climb(self, theta: Array, request: Request) -> Peak:
        free, here, damping = request.free(len(theta)), self.equations(theta), 0.0
        converged, reach = False, 1.0
        for _ in range(200):
            theta = here.theta
            step = self._step(here, free, reach, damping)
            if converged := float(here.score @ step) < self._tolerance * reach:
                break
            if (height := self.loglike(theta + step)) > here.height:
                gain, here = height - here.height, self.equations(theta + step)
                reach, damping = min(2 * reach, 1), damping / 4
                if converged := gain < self._tolerance / 10 and reach == 1:
                    break
            elif (reach := reach / 2) < 1e-6:
                converged = float(here.score @ self._step(here, free, 1, 1e-3)) < 1e-2
                break
            else:
                damping = max(3 * damping, 0.3)
        self._last, last = here, here.theta + step * (converged and here.theta is theta)
        theta = np.where(free & self._vanishing & (last <= 1.01 * self._low), 0, here.theta)
        return Peak(np.where(free, theta, request.impose(theta)), here.height, bool(converged))

    def _step(self, here: Equations, free: Array, reach: float, damping: float) -> Array:
        """The maximum of the quadratic model within a box, which lies within the bounds."""
        theta, score = here.theta, here.score
        information = here.information + (damping + 1e-10) * np.diag(here.information.diagonal())
        size = reach * np.where(self._vanishing, theta + 0.2 * self._units, theta)
        low = np.where(
            self._logged, -np.where(self._vanishing, 1, 0.9) * size, -0.3 * reach * self._units
        )
        high = np.where(self._logged, 5 * size, -low)
        low = np.minimum(np.maximum(low, self._low - theta), 0)
        high = np.maximum(np.minimum(high, self._high - theta), 0)
        free = free & (information.diagonal() > 0)
        step, held = np.zeros(len(theta)), ~free
        for _ in range(4 * len(theta) + 4):
            slope, more = score - information @ step, np.zeros(len(theta))
            more[~held] = invert(information[np.ix_(~held, ~held)]) @ slope[~held]
            with np.errstate(divide="ignore", invalid="ignore"):
                room = np.where(more == 0, np.inf, (np.where(more > 0, high, low) - step) / more)
            if room[first := room.argmin()] < 1:
                step += room[first] * more
                step[first], held[first] = (high if more[first] > 0 else low)[first], True
                continue
            step += more
            slope = score - information @ step
            inward = free & held & np.where(slope > 0, step < high, step > low)
            if not inward.any():
                break
            held[inward.argmax()] = False
        return step
