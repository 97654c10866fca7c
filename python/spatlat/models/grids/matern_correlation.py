"""The Matérn correlation ρ(x) = 2^(1−ν) x^ν K_ν(x) / Γ(ν), with its derivatives."""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from spatlat import _core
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
        return list(_forms(nu, x, slope, in_nu))
    logs = np.log(np.clip(x, 1e-300, 700))
    low = math.floor(max(logs.min(where=x > 0, initial=0), -40))
    values = np.moveaxis(_spline(nu, low, slope, in_nu)(np.maximum(logs, low)), -1, 0)
    values[:, x == 0] = np.eye(len(values), 1)
    return list(values)


@lru_cache(maxsize=8)
def _spline(nu: float, low: int, slope: bool, in_nu: bool) -> CubicSpline:
    """Each value is a long sum, so many values are interpolated, to about 1e-11."""
    logs = np.arange(low - 0.05, 6.6, 0.005)
    return CubicSpline(logs, _forms(nu, np.exp(logs), slope, in_nu).T)


def _forms(nu: float, x: Array, slope: bool, in_nu: bool) -> Array:
    forms = _core.matern_correlation(nu, x.ravel()) / [1, 1, nu]
    return forms.T[[True, slope, in_nu]].reshape(1 + slope + in_nu, *x.shape)
