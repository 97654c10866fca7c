"""Unbounded coordinates for parameters that have bounds."""

import math
from collections.abc import Sequence

import numpy as np

from spatlat._types import Array
from spatlat.engine.optimise import Jet, Minimum, Objective, minimise
from spatlat.errors import ModelError
from spatlat.models.law import Domain


class Chart:
    """Each parameter is scaled or logged, and then squashed or bent into its interval."""

    def __init__(self, domains: Sequence[Domain]) -> None:
        self.domains = domains

    def coordinates(self, theta: Array) -> Array:
        return np.array([_coordinate(d, x) for d, x in zip(self.domains, theta, strict=True)])

    def parameters(self, u: Array) -> Array:
        """[3, p]: θ, dθ/du and the bend, which is d²θ/du² for θ on its own scale."""
        return np.array([_parameter(d, x) for d, x in zip(self.domains, u, strict=True)]).T

    def pull_back(self, jet: Jet, u: Array) -> Jet:
        _, slope, bend = self.parameters(u)
        # Counting the bend as convex keeps steps finite as a parameter runs into its bound.
        hessian = jet.hessian * np.outer(slope, slope) + np.diag(np.abs(jet.gradient * bend))
        return Jet(jet.value, jet.gradient * slope, hessian)


def search(
    function: Objective,
    domains: Sequence[Domain] | None,
    start: Array,
    count: float,
    tolerance: float,
    secant: bool = True,
) -> Minimum:
    """`minimise`, within the domains if there are any. An invalid start has an infinite value."""
    chart = Chart(domains) if domains else None

    def objective(x: Array) -> Jet | None:
        try:
            with np.errstate(all="ignore"):
                theta = chart.parameters(x)[0] if chart else x
                # The function may have kept its value at the start, which rounding would hide.
                jet = function(
                    start if x is first and np.allclose(theta, start, 1e-13, 0) else theta
                )
                if jet is None or not math.isfinite(jet.value + jet.hessian.sum()):
                    return None
                return chart.pull_back(jet, x) if chart else jet
        except (ModelError, np.linalg.LinAlgError):
            return None

    first = chart.coordinates(start) if chart else start
    if (jet := objective(first)) is None:
        return Minimum(start, math.inf, False)
    best = minimise(objective, first, jet, count, tolerance, secant)
    return best._replace(x=chart.parameters(best.x)[0]) if chart else best


def limits(domain: Domain) -> tuple[float, float]:
    """The bounds, on the parameter's own scale."""
    return scaled(domain, domain.low), scaled(domain, domain.high)


def scaled(domain: Domain, value: float) -> float:
    if domain.log:
        return math.log(value) if value > 0 else -math.inf
    return value / domain.unit


def _coordinate(domain: Domain, value: float) -> float:
    (low, high), t = limits(domain), scaled(domain, value)
    if math.isfinite(high - low):
        half = (high - low) / 2
        return half * math.atanh(np.clip((t - low) / half - 1, -1 + 1e-9, 1 - 1e-9))
    if math.isfinite(low) or math.isfinite(high):
        return math.log(max(min(t - low, high - t), 1e-9))
    return t


def _parameter(domain: Domain, u: float) -> tuple[float, float, float]:
    low, high = limits(domain)
    t, slope, bend = u, 1.0, 0.0
    if math.isfinite(high - low):
        half = (high - low) / 2
        squashed = math.tanh(u / half)
        t, slope = low + half * (1 + squashed), 1 - squashed**2
        bend = -2 * squashed * slope / half
    elif math.isfinite(low) or math.isfinite(high):
        slope = bend = math.exp(min(u, 300)) * (1 if math.isfinite(low) else -1)
        t = (low if math.isfinite(low) else high) + slope
    if not domain.log:
        return t * domain.unit, slope * domain.unit, bend * domain.unit
    value = math.exp(min(t, 700))
    return value, slope * value, bend * value
