"""What a method may ask of any model of a grid."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from spatlat import _core
from spatlat._types import Array, Params, Sampler, Shape
from spatlat.errors import ModelError
from spatlat.models.grids.embedding import gaussian_sampler
from spatlat.models.grids.quadrature import Rule, fft_rule, node_points, node_weights
from spatlat.models.law import MAX_CELLS, Domain, Law


class GridLaw(Law, ABC):
    """A stationary field on a lattice. Here S = (2π)^d f, so white noise has S = sigma2."""

    ndim: int
    #: How far the model's own terms reach along each axis.
    reach: Shape
    #: Whether the covariance is a function of distance, and its spectrum therefore dear.
    continuous = False

    def in_ndim(self, ndim: int) -> Self:
        """This law, for a grid of that dimension."""
        if ndim != self.ndim:
            raise ModelError(
                f"{self} is for grids of {self.ndim} dimensions, but this one has {ndim}; give the "
                f"model ndim={ndim}, or offsets of that length."
            )
        return self

    def on(self, shape: Shape, spacing: tuple[float, ...]) -> Self:
        """This law, for that very grid."""
        return self.in_ndim(len(shape))

    def valid_theta(self, params: Params) -> Array:
        theta = self.theta(params)
        if not self.stationary(theta):
            raise ModelError(
                f"These parameters do not make {self} stationary: its spectrum is infinite or "
                "negative at some frequency."
            )
        return theta

    def covariance(self, theta: Array, lags: Array) -> Array:
        if (lags != np.round(lags)).any():
            raise ModelError(f"{self} lives on a lattice, so lags must be whole numbers.")
        return self.at_lags(theta, lags)[0]

    def sampler(self, theta: Array, shape: Shape) -> Sampler:
        return gaussian_sampler(self, theta, shape)

    def at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        """As `lag_table`, but at `lags[..., d]`, which are whole numbers of cells."""
        longest = np.abs(lags).reshape(-1, self.ndim).max(axis=0, initial=0)
        reach = np.array(self.extent(theta, tuple(map(int, longest))))
        if np.prod(2.0 * reach + 1) > MAX_CELLS:
            raise ModelError(f"Lags that reach {reach} span too many cells to tabulate.")
        table = self.lag_table(theta, tuple(reach.tolist()), gradient)
        index = np.moveaxis(np.clip(lags, -reach, reach) + reach, -1, 0).astype(int)
        return table[:, *index] * (np.abs(lags) <= reach).all(axis=-1)

    def values(self, theta: Array, rule: Rule, gradient: bool = False) -> Array:
        """S on the rule's nodes in `[0]`; then its derivatives, if asked for."""
        omega = node_points(rule)
        values = [self.density(theta, omega)]
        for step in np.diag(1e-6 * self.sizes(theta)) if gradient else ():
            ahead, behind = (self.density(theta + side * step, omega) for side in (1, -1))
            values.append((ahead - behind) / (2 * step.sum()))
        return np.array(values)

    def noise(self, theta: Array) -> float:
        """The variance of the nugget."""
        return 0.0

    def without_noise(self, theta: Array) -> Array:
        return theta * [label != "nugget" for label in self.labels]

    def information(self, theta: Array) -> Array:
        return self.score_moments(theta)[1] / 2

    def score_moments(self, theta: Array) -> tuple[Array, Array]:
        """⟨∂⟩ and ⟨∂∂'⟩, where ∂ = ∂ log S / ∂θ."""
        rule = fft_rule((2 * round(2 ** (16 / self.ndim) / 2),) * self.ndim)
        values = self.values(theta, rule, gradient=True).reshape(len(theta) + 1, -1)
        weights = node_weights(rule)
        (_, slope, _), _, scatter = _core.whittle_sums(values.T, weights, weights)
        return slope, scatter

    def regular(self, phi: Array) -> bool:
        """Whether the spectrum is both finite and positive, as a likelihood needs."""
        return self.stationary(phi)

    def extent(self, theta: Array, reach: Shape) -> Shape:
        """`reach`, cut back to the lags at which the covariance is not negligible."""
        return reach

    def unit(self, phi: Array) -> Array:
        """The parameters at unit scale."""
        return np.append(phi, 1.0) if self.scaled else phi

    def domains(self, variance: float) -> list[Domain] | None:
        """Where to search for each parameter, given the data's variance; None for anywhere."""
        return None

    def sizes(self, theta: Array) -> Array:
        """The scale on which each parameter varies."""
        domains = self.domains(1.0) or [Domain()] * len(theta)
        pairs = zip(np.abs(theta), domains, strict=True)
        return np.array([x if d.log and x else max(x, d.unit) for x, d in pairs])

    def canonical(self, phi: Array) -> Array:
        """The representative of the parameters that share φ's spectrum."""
        return phi

    @abstractmethod
    def starts(self, values: Array, variance: float) -> list[Array]:
        """Values of φ to search from."""

    @abstractmethod
    def stationary(self, theta: Array) -> bool: ...

    @abstractmethod
    def density(self, theta: Array, omega: Array) -> Array:
        """S at `omega[..., d]`."""

    @abstractmethod
    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        """Covariances at lags −reach … reach in `[0]`; then their derivatives, if asked for."""
