"""Whole-grid arithmetic on shifted copies."""

from collections.abc import Iterable, Sequence

import numpy as np

from spatlat import _fft
from spatlat._types import Array, Shape


def minus(x: Array, other: Array | float, out: Array | None = None) -> Array:
    """x − other in double precision. The signalling NaNs of some files come out quiet."""
    with np.errstate(invalid="ignore"):
        return np.subtract(x, other, out, dtype=float, order="C")


def shifted(x: Array, offset: Sequence[int], fill: float = np.nan) -> Array:
    """At each site v, x[v + offset]; `fill` where that is outside. Trailing axes are carried."""
    out = np.full_like(x, fill)
    lengths = [max(n - abs(k), 0) for k, n in zip(offset, x.shape, strict=False)]
    to = tuple(slice(max(-k, 0), max(-k, 0) + n) for k, n in zip(offset, lengths, strict=True))
    source = tuple(slice(max(k, 0), max(k, 0) + n) for k, n in zip(offset, lengths, strict=True))
    out[to] = x[source]
    return out


def filtered(
    x: Array, offsets: Iterable[Sequence[int]], weights: Array | None = None, fill: float = np.nan
) -> Array:
    """Σ_k w_k x[v + k], with weights of 1 by default."""
    total = np.zeros(x.shape)
    for i, offset in enumerate(offsets):
        total += shifted(x, offset, fill) * (1 if weights is None else weights[i])
    return total


def lag_sums(x: Array, reach: Shape) -> Array:
    """Σ_v x[v] x[v + h] for every lag −reach … reach, by FFT. `x` has zeros in its gaps."""
    torus = _fft.fast_shape(np.add(x.shape, reach))
    return _fft.near_lags(_fft.power(x, torus), torus, reach)


def pair_counts(observed: Array, reach: Shape) -> Array:
    """How many pairs of observed cells lie at each lag −reach … reach."""
    if not observed.all():
        return np.round(lag_sums(observed.astype(float), reach))
    counts = np.ones(())
    for n, r in zip(observed.shape, reach, strict=True):
        counts = np.multiply.outer(counts, np.maximum(n - np.abs(np.arange(-r, r + 1)), 0))
    return counts


def all_lags(shape: Shape) -> Shape:
    return tuple(n - 1 for n in shape)


def semivariance(x: Array, lag: Sequence[int] | Array) -> float:
    """Half the mean squared difference of the observed pairs at a lag; NaN if there are none."""
    squares = minus(x, shifted(x, list(lag))) ** 2
    count = squares.size - np.count_nonzero(np.isnan(squares))
    return float(np.nansum(squares) / (2 * count)) if count else np.nan
