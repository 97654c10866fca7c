"""The roots λ of a CARMA kernel, and the real functions of distance that they give.

The shape is the real roots, then the real and the imaginary part of each complex pair. A real root
gives the function exp(λ r), and a pair gives exp(λ r) cos(w r) and exp(λ r) sin(w r).
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.models.law import Domain
from spatlat.models.points.component import Scales, near_limit
from spatlat.models.points.convolution import convolution, transform_constant

_GAPS = Domain(1.02, 1e4, True)  # the ratio of a real root to the next
_WAVES = Domain(0.02, 10, True)  # the ratio of a pair's imaginary part to its real part


class Roots:
    def __init__(self, p: int, waves: int, ndim: int) -> None:
        self.p, self.real, self.ndim = p, p - 2 * waves, ndim
        numbers = range(1, p - waves + 1)
        self.labels = [
            f"{name}[{k}]" for k in numbers for name in ["lambda", "wave"][: 1 + (k > self.real)]
        ]
        self.signs = np.array([-1.0 if "lambda" in label else 1.0 for label in self.labels])
        #: The rates a = −λ are this times the shape.
        self._rates = block_diag(-np.eye(self.real), *[np.array([[-1, -1j], [-1, 1j]])] * waves)
        #: The real functions are this times exp(−a r).
        self._mix = block_diag(np.eye(self.real), *[np.array([[1, 1], [-1j, 1j]]) / 2] * waves)

    def check(self, shape: Array, distinct: bool) -> None:
        for label, value, sign in zip(self.labels, shape, self.signs, strict=True):
            if not 1e-40 < sign * value < 1e40:
                side = "negative" if sign < 0 else "positive"
                raise ModelError(f"{label} must be {side} and of a usable size, not {value:g}.")
        rates = self._rates @ shape
        if distinct and np.count_nonzero(np.abs(rates / rates[:, None] - 1) < 1e-4) > self.p:
            raise ModelError("The roots lambda must differ from one another.")

    def functions(self, shape: Array, r: Array) -> Array:
        """[p, n]"""
        return (self._mix @ np.exp(-np.outer(self._rates @ shape, r))).real

    def transforms(self, shape: Array, omega: Array) -> Array:
        """[p, n]: (2π)^(−d/2) times the functions' Fourier transforms."""
        a, d = (self._rates @ shape)[:, None], self.ndim
        plain = a / np.sqrt(a**2 + np.sum(omega**2, axis=1)) ** (d + 1)
        return transform_constant(d) * (2 * np.pi) ** (-d / 2) * (self._mix @ plain).real

    def gram(self, shape: Array) -> Array:
        """The integrals of the functions' products."""
        a = self._rates @ shape
        plain = transform_constant(self.ndim) / (a + a[:, None]) ** self.ndim
        return (self._mix @ plain @ self._mix.T).real

    def convolutions(self, shape: Array, r: Array) -> Array:
        """[1 + p, p, p, n]: the functions convolved in pairs, then the derivatives in the shape."""
        rates = [a if a.imag else a.real for a in self._rates @ shape]
        out = np.zeros((1 + self.p, self.p, self.p, len(r)), dtype=self._mix.dtype)
        for i, j in combinations_with_replacement(range(self.p), 2):
            value, *slopes = convolution(rates[i], rates[j], r, self.ndim)
            out[0, i, j] = out[0, j, i] = value
            out[1:, i, j] = out[1:, j, i] = self._rates[[i, j]].T @ slopes
        if self.real == self.p:
            return out
        return np.einsum("ai,lijn,bj->labn", self._mix, out, self._mix, optimize=True).real

    def powers(self, shape: Array, q: int) -> Array:
        """[q + 1, p]: Σ_i λ_i^(2q − 2j) exp(λ_i r) / a'(λ_i), in terms of the functions."""
        roots = -(self._rates @ shape)
        slopes = 2 * roots * np.prod(roots[:, None] ** 2 - roots**2, axis=1, where=~_eye(self.p))
        weights = roots ** (2 * np.arange(q, -1, -1))[:, None] / slopes
        return (weights @ np.linalg.inv(self._mix)).real

    def start(self, length: float) -> Array:
        real = 1.5 / length * 5.0 ** np.arange(self.real)[::-1]
        pairs = 2 / length * 2.0 ** np.arange((self.p - self.real) // 2)
        return self.signs * np.append(real, np.repeat(pairs, 2))

    def label_domains(self, scales: Scales) -> list[Domain]:
        lengths = scales.lengths()
        return [Domain(1 / lengths.high, 1 / lengths.low, True, 1 / lengths.unit)] * self.p

    def domains(self, scales: Scales) -> list[Domain]:
        rate, pairs = self.label_domains(scales)[0], (self.p - self.real) // 2
        return [_GAPS] * (self.real - 1) + [rate] * bool(self.real) + [rate, _WAVES] * pairs

    def coordinates(self, shape: Array) -> Array:
        """Ratios, so that the real roots stay in order and apart."""
        u = self.signs * shape
        real = u[: self.real]
        real[:-1] = real[:-1] / real[1:]
        u[self.real + 1 :: 2] /= u[self.real :: 2]
        return u

    def shape(self, u: Array) -> Array:
        sizes = u.copy()
        sizes[: self.real] = np.cumprod(u[: self.real][::-1])[::-1]
        sizes[self.real + 1 :: 2] *= u[self.real :: 2]
        return self.signs * sizes

    def edges(self, shape: Array, scales: Scales) -> list[str]:
        parts = zip(self.labels, shape, self.domains(scales), self.coordinates(shape), strict=True)
        return [
            f"{label} = {value:.3g}"
            + (", next to the following root" if d is _GAPS and u < 2 else "")
            for label, value, d, u in parts
            if near_limit(d, u)
        ]


def _eye(size: int) -> Array:
    return np.eye(size, dtype=bool)
