"""Sums of independent components, and the simplest component of all."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from spatlat._types import Array, Shape
from spatlat.data.neighbours import semivariance
from spatlat.errors import ModelError
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Domain, Law, numbered_labels, spans


class NuggetLaw(GridLaw):
    labels = ("nugget",)
    scaled = False
    continuous = True

    def __init__(self, model: Any) -> None:
        self.model, self.ndim, self.reach = model, 2, (0, 0)

    def in_ndim(self, ndim: int) -> Self:
        law = self._copy()
        law.ndim, law.reach = ndim, (0,) * ndim
        return law

    def check_value(self, label: str, value: float) -> None:
        if label == "nugget" and value < 0:
            raise ModelError(f"nugget is a variance and cannot be negative, as {value:g} is.")

    def stationary(self, theta: Array) -> bool:
        return theta[0] >= 0

    def noise(self, theta: Array) -> float:
        return theta[0]

    def domains(self, variance: float) -> list[Domain]:
        return [Domain(1e-10 * variance, 1e10 * variance, True, variance)]

    def starts(self, values: Array, variance: float) -> list[Array]:
        rough = [semivariance(values, step) for step in np.eye(self.ndim, dtype=int)]
        return [np.array([0.2 * min([variance, *(g for g in rough if g > 0)])])]

    def density(self, theta: Array, omega: Array) -> Array:
        return np.full(omega.shape[:-1], theta[0])

    def extent(self, theta: Array, reach: Shape) -> Shape:
        return self.reach

    def covariance(self, theta: Array, lags: Array) -> Array:
        return self.at_lags(theta, lags)[0]

    def at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        return np.multiply.outer([theta[0], 1][: 1 + gradient], ~lags.any(axis=-1))

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        table = np.zeros((1 + gradient, *(2 * r + 1 for r in reach)))
        table.reshape(len(table), -1)[:, table[0].size // 2] = [theta[0], 1][: 1 + gradient]
        return table


class SumLaw(GridLaw):
    components: tuple[GridLaw, ...]
    scaled = False

    def __init__(self, model: Any, terms: Sequence[GridLaw]) -> None:
        self.model = model
        self._bind([p for t in terms for p in (t.components if isinstance(t, SumLaw) else [t])])

    def _bind(self, parts: Sequence[GridLaw]) -> Self:
        refuse_two_nuggets(parts)
        self.ndim = next((part.ndim for part in parts if part.ndim != 2), 2)
        self.components = tuple(part.in_ndim(self.ndim) for part in parts)
        labels = [part.labels for part in self.components]
        self.labels, self._spans = numbered_labels(labels), spans(labels)
        owners = [(part, label) for part in self.components for label in part.labels]
        self._owners = dict(zip(self.labels, owners, strict=True))
        self.reach = tuple(np.max([part.reach for part in self.components], axis=0).tolist())
        self.continuous = all(part.continuous for part in self.components)
        return self

    def each(self, theta: Array) -> Iterator[tuple[GridLaw, Array]]:
        return zip(self.components, (theta[span] for span in self._spans), strict=True)

    def in_ndim(self, ndim: int) -> Self:
        return self._copy()._bind([part.in_ndim(ndim) for part in self.components])

    def on(self, shape: Shape, spacing: tuple[float, ...]) -> Self:
        return self._copy()._bind([part.on(shape, spacing) for part in self.components])

    def check_value(self, label: str, value: float) -> None:
        if label in self._owners:
            part, own = self._owners[label]
            part.check_value(own, value)

    def stationary(self, theta: Array) -> bool:
        return all(part.stationary(own) for part, own in self.each(theta))

    def regular(self, phi: Array) -> bool:
        return all(part.regular(own) for part, own in self.each(phi))

    def noise(self, theta: Array) -> float:
        return sum(part.noise(own) for part, own in self.each(theta))

    def domains(self, variance: float) -> list[Domain]:
        scale = Domain(1e-9 * variance, 1e9 * variance, True, variance)
        return [
            domain
            for part in self.components
            for domain in part.domains(variance) or [*[Domain()] * (len(part.labels) - 1), scale]
        ]

    def starts(self, values: Array, variance: float) -> list[Array]:
        """Earlier components start with a smaller variance, and so with a shorter range."""
        fields = [part for part in self.components if not isinstance(part, NuggetLaw)]
        starts = []
        for i, part in enumerate(self.components):
            later = sum(not isinstance(other, NuggetLaw) for other in self.components[i + 1 :])
            share = variance / 8**later
            start = part.starts(values, share)[0]
            # White noise is a ridge beside a nugget, so lean away from it.
            if isinstance(part, RationalLaw):
                widths = np.concatenate([[f.widths.sum()] * len(f.widths) for f in part.filters])
                start = np.append(start / 4 + 0.7 / widths, share / 2)
            if "sigma2" in part.labels:
                start[part.labels.index("sigma2")] /= len(fields)
            starts.append(start)
        return [np.concatenate(starts)]

    def canonical(self, phi: Array) -> Array:
        return np.concatenate([own if p.scaled else p.canonical(own) for p, own in self.each(phi)])

    def density(self, theta: Array, omega: Array) -> Array:
        return np.sum([part.density(own, omega) for part, own in self.each(theta)], axis=0)

    def extent(self, theta: Array, reach: Shape) -> Shape:
        extents = [part.extent(own, reach) for part, own in self.each(theta)]
        return tuple(np.max(extents, axis=0).tolist())

    def covariance(self, theta: Array, lags: Array) -> Array:
        return np.sum([part.covariance(own, lags) for part, own in self.each(theta)], axis=0)

    def at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        tables = [part.at_lags(own, lags, gradient) for part, own in self.each(theta)]
        return np.concatenate([[sum(table[0] for table in tables)], *(t[1:] for t in tables)])

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        table = np.zeros((1 + gradient * len(theta), *(2 * r + 1 for r in reach)))
        for (part, own), span in zip(self.each(theta), self._spans, strict=True):
            extent = part.extent(own, reach)
            inner = table[:, *(slice(r - e, r + e + 1) for r, e in zip(reach, extent, strict=True))]
            piece = part.lag_table(own, extent, gradient)
            inner[0] += piece[0]
            inner[1:][span] = piece[1:]
        return table


def refuse_two_nuggets(parts: Sequence[Law]) -> None:
    if sum(isinstance(part, NuggetLaw) for part in parts) > 1:
        raise ModelError("Two nuggets cannot be told apart; use one.")
