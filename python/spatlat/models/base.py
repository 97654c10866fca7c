"""What every model, and every model of a grid, offers."""

import math
import operator
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatlat import _core
from spatlat._types import Array, Params, Sampler, Seed, Shape
from spatlat.errors import ModelError, listing
from spatlat.models.embedding import gaussian_sampler
from spatlat.models.quadrature import Rule, fft_rule, node_points, node_weights

#: The most cells of any array that a model makes on its own account.
MAX_CELLS = 1 << 29


class Domain(NamedTuple):
    """The interval in which a parameter is sought, on a linear or a logarithmic scale."""

    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    unit: float = 1.0  # a typical size, on a linear scale


class Model(ABC):
    """A family of distributions. Models hold no parameter values and never change.

    Members with a leading underscore are the interface between the layers of this package.
    """

    #: The names of the parameters, in the order that results list them.
    labels: tuple[str, ...]
    #: Whether the last parameter is a variance that scales the whole covariance.
    _scaled = True

    def _theta(self, params: Params, others: Sequence[str] = ()) -> Array:
        """The parameters as a vector. `const` and `others` may be present too."""
        given = as_numbers(params, "params")
        if missing := [label for label in self.labels if label not in given]:
            raise ModelError(f"{self} needs {listing(self.labels)}; {missing[0]} is missing.")
        if not isinstance(params, pd.Series):  # a fit's Series also holds its covariates
            self._refuse_unknown(given, ["const", *others])
        theta = np.array([given[label] for label in self.labels])
        for label, value in zip(self.labels, theta, strict=True):
            self._check_value(label, value)
        return theta

    def _refuse_unknown(self, labels: Iterable[str], also: Sequence[str]) -> None:
        known = {*self.labels, *also}
        if unknown := [label for label in labels if label not in known]:
            raise ModelError(
                f"{self} has no parameter {unknown[0]!r}; it has {listing(self.labels)}."
            )

    def _check_value(self, label: str, value: float) -> None:
        if label == "sigma2" and value <= 0:
            raise ModelError(f"sigma2 is a variance and must be positive, not {value:g}.")

    def _split(self, theta: Array) -> tuple[Array, float]:
        """The parameters that shape the covariance, and its scale."""
        return (theta[:-1], float(theta[-1])) if self._scaled else (theta, 1.0)


class GridModel(Model):
    """A stationary field on a lattice. Internally S = (2π)^d f, so white noise has S = sigma2."""

    ndim: int
    #: How far the model's own terms reach along each axis.
    _reach: Shape
    #: Whether the covariance is a function of distance, and its spectrum therefore dear.
    _continuous = False

    def __add__(self, other: "GridModel") -> "GridModel":
        """The sum of two independent fields."""
        from spatlat.models.sums import Sum  # it is a GridModel itself

        return Sum(self, other) if isinstance(other, GridModel) else NotImplemented

    def is_stationary(self, params: Params) -> bool:
        """Whether the parameters define a stationary field."""
        return self._stationary(self._theta(params))

    def spectral_density(self, params: Params, omega: ArrayLike) -> Array:
        """f at `omega[..., d]`, scaled so that its integral over [−π, π]^d is the variance."""
        model, points = self._with_points(omega, "omega")
        return model._density(model._valid_theta(params), points) / (2 * np.pi) ** model.ndim

    def autocovariance(self, params: Params, lags: ArrayLike) -> Array:
        """The covariance of two cells that lie `lags[..., d]` apart."""
        model, points = self._with_points(lags, "lags")
        return model._covariance(model._valid_theta(params), points)

    def fisher_information(self, params: Params) -> pd.DataFrame:
        """The Gaussian information about the parameters in one cell of a large grid."""
        information = self._information(self._valid_theta(params))
        return pd.DataFrame(information, index=list(self.labels), columns=list(self.labels))

    def simulate(self, params: Params, shape: int | Sequence[int], seed: Seed = None) -> Array:
        """A window of the stationary field, with no wrap-around. Its mean is `const`, or zero.

        Matérn models and their sums also take a table of coordinates in place of `shape`.
        """
        if len(getattr(shape, "shape", ())) == 2:
            from spatlat.models.points.model import PointModel  # it builds on these models

            values = PointModel(self).simulate(params, shape, seed)
            return values[:, 0] if values.shape[1] == 1 else values
        shape = checked_shape(shape)
        model = self._in(len(shape))
        draw = model._sampler(model._valid_theta(params), shape)
        return draw(np.random.default_rng(seed)) + float(params.get("const", 0.0))

    def _in(self, ndim: int) -> Self:
        """This model, for a grid of that dimension."""
        if ndim != self.ndim:
            raise ModelError(
                f"{self} is for grids of {self.ndim} dimensions, but this one has {ndim}; give the "
                f"model ndim={ndim}, or offsets of that length."
            )
        return self

    def _on(self, shape: Shape, spacing: tuple[float, ...]) -> Self:
        """This model, for that very grid."""
        return self._in(len(shape))

    def _with_points(self, points: ArrayLike, name: str) -> tuple[Self, Array]:
        try:
            array = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            raise ModelError(f"{name} must be an array of numbers.") from None
        if not np.isfinite(array).all():
            raise ModelError(f"{name} must be finite.")
        if array.ndim == 0 or (self.ndim == 1 and array.shape[-1] != 1):
            array = array[..., None]
        return self._in(array.shape[-1]), array

    def _valid_theta(self, params: Params) -> Array:
        theta = self._theta(params)
        if not self._stationary(theta):
            raise ModelError(
                f"These parameters do not make {self} stationary: its spectrum is infinite or "
                "negative at some frequency."
            )
        return theta

    def _covariance(self, theta: Array, lags: Array) -> Array:
        if (lags != np.round(lags)).any():
            raise ModelError(f"{self} lives on a lattice, so lags must be whole numbers.")
        return self._at_lags(theta, lags)[0]

    def _sampler(self, theta: Array, shape: Shape) -> Sampler:
        return gaussian_sampler(self, theta, shape)

    def _at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        """As `_lag_table`, but at `lags[..., d]`, which are whole numbers of cells."""
        longest = np.abs(lags).reshape(-1, self.ndim).max(axis=0, initial=0)
        reach = np.array(self._extent(theta, tuple(map(int, longest))))
        if np.prod(2.0 * reach + 1) > MAX_CELLS:
            raise ModelError(f"Lags that reach {reach} span too many cells to tabulate.")
        table = self._lag_table(theta, tuple(reach.tolist()), gradient)
        index = np.moveaxis(np.clip(lags, -reach, reach) + reach, -1, 0).astype(int)
        return table[:, *index] * (np.abs(lags) <= reach).all(axis=-1)

    def _values(self, theta: Array, rule: Rule, gradient: bool = False) -> Array:
        """S on the rule's nodes in `[0]`; then its derivatives, if asked for."""
        omega = node_points(rule)
        values = [self._density(theta, omega)]
        for step in np.diag(1e-6 * self._sizes(theta)) if gradient else ():
            ahead, behind = (self._density(theta + side * step, omega) for side in (1, -1))
            values.append((ahead - behind) / (2 * step.sum()))
        return np.array(values)

    def _noise(self, theta: Array) -> float:
        """The variance of the nugget."""
        return 0.0

    def _without_noise(self, theta: Array) -> Array:
        return theta * [label != "nugget" for label in self.labels]

    def _information(self, theta: Array) -> Array:
        return self._score_moments(theta)[1] / 2

    def _score_moments(self, theta: Array) -> tuple[Array, Array]:
        """⟨∂⟩ and ⟨∂∂'⟩, where ∂ = ∂ log S / ∂θ."""
        rule = fft_rule((2 * round(2 ** (16 / self.ndim) / 2),) * self.ndim)
        values = self._values(theta, rule, gradient=True).reshape(len(theta) + 1, -1)
        weights = node_weights(rule)
        (_, slope, _), _, scatter = _core.whittle_sums(values.T, weights, weights)
        return slope, scatter

    def _regular(self, phi: Array) -> bool:
        """Whether the spectrum is both finite and positive, as a likelihood needs."""
        return self._stationary(phi)

    def _extent(self, theta: Array, reach: Shape) -> Shape:
        """`reach`, cut back to the lags at which the covariance is not negligible."""
        return reach

    def _unit(self, phi: Array) -> Array:
        """The parameters at unit scale."""
        return np.append(phi, 1.0) if self._scaled else phi

    def _domains(self, variance: float) -> list[Domain] | None:
        """Where to search for each parameter, given the data's variance; None for anywhere."""
        return None

    def _sizes(self, theta: Array) -> Array:
        """The scale on which each parameter varies."""
        domains = self._domains(1.0) or [Domain()] * len(theta)
        pairs = zip(np.abs(theta), domains, strict=True)
        return np.array([x if d.log and x else max(x, d.unit) for x, d in pairs])

    def _canonical(self, phi: Array) -> Array:
        """The representative of the parameters that share φ's spectrum."""
        return phi

    @abstractmethod
    def _starts(self, values: Array, variance: float) -> list[Array]:
        """Values of φ to search from."""

    @abstractmethod
    def _stationary(self, theta: Array) -> bool: ...

    @abstractmethod
    def _density(self, theta: Array, omega: Array) -> Array:
        """S at `omega[..., d]`."""

    @abstractmethod
    def _lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        """Covariances at lags −reach … reach in `[0]`; then their derivatives, if asked for."""


def as_numbers(values: Any, name: str) -> dict[str, float]:
    if not hasattr(values, "items"):
        raise ModelError(f"{name} must be a mapping or Series from labels to numbers.")
    numbers = {}
    for label, value in values.items():
        try:
            numbers[label] = float(value)
        except (TypeError, ValueError):
            numbers[label] = np.nan
        if not np.isfinite(numbers[label]):
            raise ModelError(f"{name}[{label!r}] must be a finite number, not {value!r}.")
    return numbers


def numbered_labels(parts: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The labels of a sum. Those that would clash get the number of their part: `2.range`."""
    counts = Counter(label for labels in parts for label in labels)
    return tuple(
        label if counts[label] == 1 else f"{i}.{label}"
        for i, labels in enumerate(parts, 1)
        for label in labels
    )


def checked_shape(shape: int | Sequence[int]) -> Shape:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise ModelError(f"shape must hold positive whole numbers, not {shape!r}.")
    if np.prod(sizes, dtype=float) > MAX_CELLS:
        raise ModelError(f"A simulation has at most {MAX_CELLS:,} cells; {sizes} has more.")
    return sizes
