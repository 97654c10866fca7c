"""Sums of independent components, and the simplest component of all."""

import copy
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from spatlat._types import Array, Shape
from spatlat.data.neighbours import semivariance
from spatlat.errors import ModelError
from spatlat.models.base import Domain, GridModel, numbered_labels
from spatlat.models.rational import RationalModel


class Nugget(GridModel):
    """Noise that is independent from cell to cell, as in `Matern() + Nugget()`.

    Its one parameter, `nugget`, is a variance.
    """

    labels = ("nugget",)
    _scaled = False
    _continuous = True

    def __init__(self) -> None:
        self.ndim, self._reach = 2, (0, 0)

    def __repr__(self) -> str:
        return "Nugget()"

    def _in(self, ndim: int) -> Self:
        model = copy.copy(self)
        model.ndim, model._reach = ndim, (0,) * ndim
        return model

    def _check_value(self, label: str, value: float) -> None:
        if label == "nugget" and value < 0:
            raise ModelError(f"nugget is a variance and cannot be negative, as {value:g} is.")

    def _stationary(self, theta: Array) -> bool:
        return theta[0] >= 0

    def _noise(self, theta: Array) -> float:
        return theta[0]

    def _domains(self, variance: float) -> list[Domain]:
        return [Domain(1e-10 * variance, 1e10 * variance, True, variance)]

    def _starts(self, values: Array, variance: float) -> list[Array]:
        rough = [semivariance(values, step) for step in np.eye(self.ndim, dtype=int)]
        return [np.array([0.2 * min([variance, *(g for g in rough if g > 0)])])]

    def _density(self, theta: Array, omega: Array) -> Array:
        return np.full(omega.shape[:-1], theta[0])

    def _extent(self, theta: Array, reach: Shape) -> Shape:
        return self._reach

    def _covariance(self, theta: Array, lags: Array) -> Array:
        return self._at_lags(theta, lags)[0]

    def _at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        return np.multiply.outer([theta[0], 1][: 1 + gradient], ~lags.any(axis=-1))

    def _lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        table = np.zeros((1 + gradient, *(2 * r + 1 for r in reach)))
        table.reshape(len(table), -1)[:, table[0].size // 2] = [theta[0], 1][: 1 + gradient]
        return table


class Sum(GridModel):
    """What `a + b` makes. Labels that would clash get the number of their component: `2.range`."""

    components: tuple[GridModel, ...]
    _scaled = False

    def __init__(self, *terms: GridModel) -> None:
        parts = [
            p for term in terms for p in (term.components if isinstance(term, Sum) else [term])
        ]
        if sum(isinstance(part, Nugget) for part in parts) > 1:
            raise ModelError("Two nuggets cannot be told apart; use one.")
        self.ndim = next((part.ndim for part in parts if part.ndim != 2), 2)
        self.components = tuple(part._in(self.ndim) for part in parts)
        self.labels = numbered_labels([part.labels for part in self.components])
        owners = [(part, label) for part in self.components for label in part.labels]
        self._owners = dict(zip(self.labels, owners, strict=True))
        ends = accumulate((len(part.labels) for part in self.components), initial=0)
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        self._reach = tuple(np.max([part._reach for part in self.components], axis=0).tolist())
        self._continuous = all(part._continuous for part in self.components)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))

    def _each(self, theta: Array) -> Iterator[tuple[GridModel, Array]]:
        return zip(self.components, (theta[span] for span in self._spans), strict=True)

    def _in(self, ndim: int) -> Self:
        return type(self)(*(part._in(ndim) for part in self.components))

    def _on(self, shape: Shape, spacing: tuple[float, ...]) -> Self:
        return type(self)(*(part._on(shape, spacing) for part in self.components))

    def _check_value(self, label: str, value: float) -> None:
        if label in self._owners:
            part, own = self._owners[label]
            part._check_value(own, value)

    def _stationary(self, theta: Array) -> bool:
        return all(part._stationary(own) for part, own in self._each(theta))

    def _regular(self, phi: Array) -> bool:
        return all(part._regular(own) for part, own in self._each(phi))

    def _noise(self, theta: Array) -> float:
        return sum(part._noise(own) for part, own in self._each(theta))

    def _domains(self, variance: float) -> list[Domain]:
        scale = Domain(1e-9 * variance, 1e9 * variance, True, variance)
        return [
            domain
            for part in self.components
            for domain in part._domains(variance) or [*[Domain()] * (len(part.labels) - 1), scale]
        ]

    def _starts(self, values: Array, variance: float) -> list[Array]:
        """Earlier components start with a smaller variance, and so with a shorter range."""
        fields = [part for part in self.components if not isinstance(part, Nugget)]
        starts = []
        for i, part in enumerate(self.components):
            later = sum(not isinstance(other, Nugget) for other in self.components[i + 1 :])
            share = variance / 8**later
            start = part._starts(values, share)[0]
            if isinstance(
                part, RationalModel
            ):  # white noise is a ridge beside a nugget, so lean away from it
                widths = np.concatenate([[f.widths.sum()] * len(f.widths) for f in part._filters])
                start = np.append(start / 4 + 0.7 / widths, share / 2)
            if "sigma2" in part.labels:
                start[part.labels.index("sigma2")] /= len(fields)
            starts.append(start)
        return [np.concatenate(starts)]

    def _canonical(self, phi: Array) -> Array:
        return np.concatenate(
            [own if p._scaled else p._canonical(own) for p, own in self._each(phi)]
        )

    def _density(self, theta: Array, omega: Array) -> Array:
        return np.sum([part._density(own, omega) for part, own in self._each(theta)], axis=0)

    def _extent(self, theta: Array, reach: Shape) -> Shape:
        extents = [part._extent(own, reach) for part, own in self._each(theta)]
        return tuple(np.max(extents, axis=0).tolist())

    def _covariance(self, theta: Array, lags: Array) -> Array:
        return np.sum([part._covariance(own, lags) for part, own in self._each(theta)], axis=0)

    def _at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        tables = [part._at_lags(own, lags, gradient) for part, own in self._each(theta)]
        return np.concatenate([[sum(table[0] for table in tables)], *(t[1:] for t in tables)])

    def _lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        table = np.zeros((1 + gradient * len(theta), *(2 * r + 1 for r in reach)))
        for (part, own), span in zip(self._each(theta), self._spans, strict=True):
            extent = part._extent(own, reach)
            inner = table[:, *(slice(r - e, r + e + 1) for r, e in zip(reach, extent, strict=True))]
            piece = part._lag_table(own, extent, gradient)
            inner[0] += piece[0]
            inner[1:][span] = piece[1:]
        return table
