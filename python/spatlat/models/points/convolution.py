"""exp(−a r) convolved with exp(−b r), in d dimensions, for any a and b in the right half-plane.

The Fourier transform of exp(−a r) is proportional to a / (a² + ω²)^α, with α = (d + 1) / 2.
Feynman's identity writes a product of two such terms as the mean of (κ² + ω²)^(−2α) over
κ² = t a² + (1 − t) b², with t ~ Beta(α, α). So the convolution is a mixture of Matérn covariances
of smoothness d / 2 + 1. The mean is taken along κ = sqrt(ab) exp(δx), −1 < x < 1, which suits wide
ratios a / b and keeps a complex κ in the right half-plane.
"""

import math
from functools import cache

import numpy as np
from scipy import special

from spatlat._types import Array


def transform_constant(ndim: int) -> float:
    """The integral of exp(−r) over all space."""
    return 2**ndim * math.pi ** ((ndim - 1) / 2) * math.gamma((ndim + 1) / 2)


def convolution(a: complex, b: complex, r: Array, ndim: int) -> Array:
    """[3, n]: the values at distances `r`, and their derivatives in a and in b."""
    delta, alpha = np.log(a / b) / 2, (ndim + 1) / 2
    count = 1 if a == b else 16 + 8 * math.ceil(abs(delta.real)) + 80 * bool(delta.imag)
    x, weights = _rule(count, alpha)
    rise, fall, whole = _sinhc(delta * (1 + x)), _sinhc(delta * (1 - x)), _sinhc(2 * delta)
    kappa = b * np.exp(delta * (1 + x))
    t = np.exp(delta * (x - 1)) * (1 + x) / 2 * rise / whole
    weights = weights * (np.exp(2 * delta * x) / whole) ** alpha
    weights = weights * (rise * fall / whole) ** (alpha - 1) / kappa ** (ndim + 2)
    scale = transform_constant(ndim) ** 2 * (4 * math.pi) ** (-ndim / 2) * a * b
    weights = weights * scale * math.gamma(ndim / 2 + 1) / math.gamma(ndim + 1)
    rho, slope = _matern(np.outer(kappa, r), ndim)
    value, pull = weights @ rho, (ndim + 2) * rho + slope
    in_a, in_b = np.array([t * a, (1 - t) * b]) * weights / kappa**2 @ pull
    return np.array([value, value / a - in_a, value / b - in_b])


@cache
def _rule(count: int, alpha: float) -> tuple[Array, Array]:
    x, weights = special.roots_jacobi(count, alpha - 1, alpha - 1)
    return x, weights / weights.sum()


def _sinhc(z: Array) -> Array:
    return np.sinh(z) / z if np.all(z) else np.ones_like(z)


def _matern(x: Array, ndim: int) -> tuple[Array, Array]:
    """The correlation of smoothness d / 2 + 1, and −x times its derivative."""
    x = np.where(x.real > 600, 600, np.where(np.abs(x) < 1e-100, 1e-100, x))
    if ndim == 1:
        return (1 + x) * np.exp(-x), x * x * np.exp(-x)
    if ndim == 3:
        return (1 + x + x * x / 3) * np.exp(-x), x * x * (1 + x) / 3 * np.exp(-x)
    real = not np.iscomplexobj(x)
    k0, k1 = (special.k0(x), special.k1(x)) if real else (special.kv(0, x), special.kv(1, x))
    return x * (x * k0 / 2 + k1), x * x * x * k1 / 2
