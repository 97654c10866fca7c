"""The Matérn correlation ρ(x) = 2^(1−ν) x^ν K_ν(x) / Γ(ν), with its derivatives."""

import math
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from spatlat._types import Array


def correlation(
    nu: float, x: Array, slope: bool = False, in_nu: bool = False, many: int = 3000
) -> list[Array]:
    """ρ(x); then, if asked for, −dρ/d log x and ∂ρ/∂nu. So `many` values are interpolated."""
    if nu in (0.5, 1.5, 2.5) and not in_nu:
        decay = np.exp(-x)
        if nu == 0.5:
            return [decay, x * decay] if slope else [decay]
        rho = (1 + x if nu == 1.5 else 1 + x + x * x / 3) * decay
        return [rho, x * x * decay * (1 if nu == 1.5 else (1 + x) / 3)] if slope else [rho]
    if x.size < many:
        return list(_bessel_forms(nu, x, slope, in_nu))
    logs = np.log(np.clip(x, 1e-300, 700))
    low = math.floor(max(logs.min(where=x > 0, initial=0), -40))
    values = np.moveaxis(_spline(nu, low, slope, in_nu)(np.maximum(logs, low)), -1, 0)
    values[:, x == 0] = np.eye(len(values), 1)
    return list(values)


@lru_cache(maxsize=8)
def _spline(nu: float, low: int, slope: bool, in_nu: bool) -> CubicSpline:
    """Bessel functions are dear, so many values are interpolated, to about 1e-11."""
    logs = np.arange(low - 0.05, 6.6, 0.005)
    return CubicSpline(logs, _bessel_forms(nu, np.exp(logs), slope, in_nu).T)


def _bessel_forms(nu: float, x: Array, slope: bool, in_nu: bool) -> Array:
    def form(order: float, lower: int = 0) -> Array:
        with np.errstate(all="ignore"):
            scale = (order + lower) * np.log(x) - x + (1 - order) * math.log(2) - math.lgamma(order)
            value = np.exp(scale) * special.kve(order - lower, x)
        return np.where(np.isfinite(value) & (x > 0), value, (1 - lower) * (x < 1))

    forms = [form(nu), *([form(nu, 1)] if slope else [])]
    if in_nu:
        forms.append((form(nu * (1 + 1e-4)) - form(nu * (1 - 1e-4))) / (2e-4 * nu))
    return np.array(forms)
