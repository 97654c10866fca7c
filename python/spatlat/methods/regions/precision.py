"""The sparse precision of a field on regions, and where its parameters may lie."""

import numpy as np

from spatlat._types import Array
from spatlat.methods.mixed.blocks import Combination
from spatlat.models.law import Domain
from spatlat.models.regions.law import WeightsLaw


def precision_of(law: WeightsLaw) -> Combination:
    """Of a `SpatialCAR` or `SpatialError` field, at θ = (rho, sigma2)."""
    parts = law.noise_parts()
    powers = np.arange(len(parts))

    def weights(theta: Array) -> Array:
        rho, variance = theta
        own = rho**powers
        return (
            np.array([own, powers * rho ** np.maximum(powers - 1, 0), -own / variance]) / variance
        )

    return Combination(parts, weights)


def domains_of(law: WeightsLaw, variance: float = 1.0, margin: float = 1e-3) -> list[Domain]:
    """Each coefficient keeps that share away from its limits. `variance` is a typical sigma2."""
    scale = Domain(0, np.inf, True, variance)
    if len(law.labels) == 1:
        return [scale]
    low, high = np.multiply(law.filter.interval, 1 - margin)
    return [Domain(low, high, unit=1 / law.filter.norm)] * (len(law.labels) - 1) + [scale]
