"""Correlation that is a product of AR(1) correlations, one along each axis."""

from typing import Any

import numpy as np

from spatlat._types import Array, Sampler, Shape
from spatlat.errors import ModelError
from spatlat.models.grids.law import GridLaw
from spatlat.models.law import Domain

#: Nearer to 1, a correlation cannot be told from the mean.
MOST_RHO = 0.995


class SeparableLaw(GridLaw):
    labels = ("rho_row", "rho_col", "sigma2")
    scaled = False

    def __init__(self, model: Any) -> None:
        self.model, self.ndim, self.reach = model, 2, (1, 1)

    def in_ndim(self, ndim: int) -> "SeparableLaw":
        if ndim != 2:
            raise ModelError(
                f"{self} is for rows and columns, but this grid has {ndim} dimensions; for several "
                "sites use by=."
            )
        return self

    def check_value(self, label: str, value: float) -> None:
        super().check_value(label, value)
        if label.startswith("rho") and not abs(value) < 1:
            raise ModelError(f"{label} is a correlation, so it lies within ±1; {value:g} does not.")

    def stationary(self, theta: Array) -> bool:
        return bool((np.abs(theta[:2]) < 1).all())

    def domains(self, variance: float) -> list[Domain]:
        scale = Domain(1e-9 * variance, 1e9 * variance, True, variance)
        return [*[Domain(-MOST_RHO, MOST_RHO)] * 2, scale]

    def starts(self, values: Array, variance: float) -> list[Array]:
        return [np.array([0.4, 0.4, variance])]

    def density(self, theta: Array, omega: Array) -> Array:
        rho = theta[:2]
        return theta[2] * np.prod((1 - rho**2) / (1 - 2 * rho * np.cos(omega) + rho**2), axis=-1)

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        lags = (np.abs(np.arange(-r, r + 1)) for r in reach)
        (a, da), (b, db) = (powers(*pair) for pair in zip(theta[:2], lags, strict=True))
        pairs = [(theta[2] * a, b), (theta[2] * da, b), (theta[2] * a, db), (a, b)]
        return np.array([np.outer(*pair) for pair in pairs[: 1 + 3 * gradient]])

    def sampler(self, theta: Array, shape: Shape) -> Sampler:
        def draw(rng: np.random.Generator) -> Array:
            values = np.sqrt(theta[2]) * rng.standard_normal(shape)
            for rho in theta[:2]:
                values[1:] *= np.sqrt(1 - rho**2)
                for i in range(1, len(values)):
                    values[i] += rho * values[i - 1]
                values = values.T
            return np.ascontiguousarray(values)

        return draw


def powers(rho: float, lags: Array) -> tuple[Array, Array]:
    """The correlations at those lags, and their derivatives."""
    table = rho ** np.arange(lags.max() + 1.0)
    return table[lags], lags * table[lags - 1]
