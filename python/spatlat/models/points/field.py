"""A sum of components: the form in which estimators and predictors see a model of points."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.models.law import numbered_labels, spans
from spatlat.models.points.component import NO_METRIC, Component
from spatlat.models.points.simple import Noise

#: For each component, the derivatives of its shape [g, l] and its matrices [g, k, m, m].
Slopes = Sequence[tuple[Array, Array]]

#: Of the field's variance, added at lag zero. Without it, a smooth field's covariance would be
#: singular to the accuracy of its table.
_ROUGHNESS = 1e-10
_distances = lru_cache(maxsize=8)(_core.RadialTable.distances)


class Field:
    def __init__(self, parts: Sequence[Component]) -> None:
        self.parts, self.nvars, self.ndim = tuple(parts), parts[0].nvars, parts[0].ndim
        labels = [part.labels for part in parts]
        self.labels, self.spans = numbered_labels(labels), spans(labels)
        self.has_noise = any(isinstance(part, Noise) for part in parts)

    def each(self, theta: Array) -> Iterator[tuple[Component, Array]]:
        return zip(self.parts, (theta[span] for span in self.spans), strict=True)

    def check(self, theta: Array) -> None:
        for part, own in self.each(theta):
            part.check(own)

    def canonical(self, theta: Array) -> Array:
        return np.concatenate([part.canonical(own) for part, own in self.each(theta)])

    def is_isotropic(self, theta: Array) -> bool:
        return not any(part.metric(part.split(own)[0]).size for part, own in self.each(theta))

    def metric(self, theta: Array, places: Array) -> Array:
        """One for the whole sum, in which to seek neighbours; empty if it is isotropic. A term
        weighs by how much its covariance falls over the distances between neighbours."""
        smooth = [
            (part, *part.split(own))
            for part, own in self.each(theta)
            if not isinstance(part, Noise)
        ]
        metrics = [part.metric(shape) for part, shape, _ in smooth]
        if len(smooth) < 2 or not (size := max(map(len, metrics))):
            return metrics[0] if metrics else NO_METRIC
        total, sills = np.zeros((size, size)), self.sills(theta)
        for (part, shape, matrices), metric in zip(smooth, metrics, strict=True):
            metric = metric if metric.size else np.eye(size)
            sides = np.sqrt(12 * np.abs(np.linalg.eigvalsh(np.cov(metric @ places[:, :size].T))))[
                ::-1
            ]
            spacing = np.max((sides.cumprod() / len(places)) ** (1 / np.arange(1, size + 1))) or 1.0
            functions, mixing = part.basis(shape, spacing * np.array([1, 4]), False)
            fall = (
                mixing[0] @ functions @ [1, -1] @ (matrices.diagonal(0, 1, 2) / sills).sum(axis=1)
            )
            total += (fall**2 + 1e-12) * metric.T @ metric / spacing**2
        return np.linalg.cholesky(total).T

    def sills(self, theta: Array) -> Array:
        """The variance of each variable, as `kernel` has it."""
        total = self.variance(theta).diagonal()
        return total + _ROUGHNESS * (total - self.noise(theta).diagonal())

    def noise(self, theta: Array) -> Array:
        """[m, m]: the nugget."""
        total = np.zeros((self.nvars, self.nvars))
        return sum(
            (p.split(own)[1][0] for p, own in self.each(theta) if isinstance(p, Noise)), total
        )

    def without_noise(self, theta: Array) -> Array:
        return np.concatenate([own * (not isinstance(p, Noise)) for p, own in self.each(theta)])

    def variance(self, theta: Array) -> Array:
        """[m, m]: the covariance at lag zero, with the nugget."""
        return self.covariance(theta, np.zeros((1, self.ndim)))[0]

    def covariance(self, theta: Array, lags: Array) -> Array:
        """[n, m, m] at `lags[n, d]`, with no table."""
        total = np.zeros((len(lags), self.nvars, self.nvars))
        for part, own in self.each(theta):
            shape, matrices = part.split(own)
            metric = part.metric(shape)
            lengths = np.linalg.norm(
                _widened(lags, len(metric)) @ metric.T if metric.size else lags, axis=1
            )
            for i in range(0, len(lags), 8192):
                functions, mixing = part.basis(shape, lengths[i : i + 8192], False)
                profiles = mixing[0, :, : len(functions)] @ functions
                total[i : i + 8192] += np.tensordot(profiles.T, matrices, 1)
        return total

    def spectrum(self, theta: Array, omega: Array) -> Array:
        """[n, m, m] at `omega[n, d]`. A nugget has no density."""
        total = np.zeros((len(omega), self.nvars, self.nvars))
        for part, own in self.each(theta):
            shape, matrices = part.split(own)
            total += np.tensordot(part.spectra(shape, omega).T, matrices, 1)
        return total

    def kernel(
        self,
        theta: Array,
        span: tuple[float, float],
        slopes: Slopes | None = None,
        roughness: float = _ROUGHNESS,
    ) -> _core.PointKernel:
        """The covariance, tabulated to about 1e-12 at zero and over that span of distances."""
        m, counts = self.nvars, [len(s[0]) for s in slopes] if slopes else [0] * len(self.parts)
        tables, blocks, noise = [], [], np.zeros((1 + sum(counts), m, m, 1))
        for i, (part, own) in enumerate(self.each(theta)):
            shape, matrices = part.split(own)
            metric = part.metric(shape)
            stretch = np.linalg.svd(metric, compute_uv=False) if metric.size else [1]
            first = math.floor(2 * math.log2(0.999 * span[0] * stretch[-1]))
            last = math.ceil(2 * math.log2(1.001 * span[1] * stretch[0]))
            functions, mixing = part.basis(shape, _distances(first, last), counts[i] > 0)
            block = np.zeros((1 + sum(counts), m, m, mixing.shape[-1]))
            layers = np.einsum("lkf,kpq->lpqf", mixing, matrices)
            block[0] = layers[0]
            if slopes and counts[i]:
                own_layers = block[1 + sum(counts[:i]) :][: counts[i]]
                own_layers += np.einsum("kf,gkpq->gpqf", mixing[0], slopes[i][1])
                own_layers += np.tensordot(slopes[i][0], layers[1:], 1)
            if isinstance(part, Noise):
                noise = block
                continue
            values = functions.T.copy()
            values[0] *= 1 + roughness
            tables.append(_core.RadialTable(values, first, metric))
            blocks.append(block)
        coefficients = np.concatenate([*blocks, noise], axis=-1)
        return _core.PointKernel(tables, coefficients.reshape(-1, coefficients.shape[-1]), m)


def _widened(lags: Array, size: int) -> Array:
    """Differences of positions have three columns or four, and lags one for each coordinate."""
    return np.insert(lags, 2, 0, axis=1) if lags.shape[1] < size else lags[:, :size]
