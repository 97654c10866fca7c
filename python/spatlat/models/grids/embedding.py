"""Gaussian simulation by embedding a window's covariance in a larger torus."""

from typing import NamedTuple, Protocol

import numpy as np

from spatlat import _fft
from spatlat._types import Array, Sampler, Shape
from spatlat.errors import warn

_GOOD_ENOUGH = 2e-3


class Covariance(Protocol):
    def extent(self, theta: Array, reach: Shape) -> Shape: ...
    def lag_table(self, theta: Array, reach: Shape) -> Array: ...


class Embedding(NamedTuple):
    torus: Shape
    eigenvalues: Array  # on the frequencies of rfftn; none is negative
    error: float  # the largest relative error of the window's variogram


def embed(
    model: Covariance, theta: Array, shape: Shape, most: int = 1 << 24, rough: bool = False
) -> Embedding:
    """A circulant covariance that agrees with the model at the lags of a window.

    A torus larger by the correlation length serves, if that is short. Otherwise the
    covariance beyond the window is bent smoothly to a constant, on ever larger tori, until the
    negative eigenvalues are too small to matter or the torus would pass `most` cells. With `rough`,
    correlations of about 1e-4 may wrap around.
    """
    inner = tuple(n - 1 for n in shape)
    longest = tuple(8 * n + 64 for n in shape)
    extent = model.extent(theta, longest)
    room = max(2 ** len(shape) * np.prod(shape), 1 << 16)
    needed = shape + np.minimum(extent, np.multiply(extent, 0.4 if rough else 1) + 4)
    if np.less(extent, longest).all() and needed.prod() <= room:
        torus = _fft.fast_shape(np.ceil(needed))
        eigenvalues = _fft.rfftn(_fft.wrap(model.lag_table(theta, extent)[0], torus)).real
        return Embedding(torus, np.maximum(eigenvalues, 0), 0.0)
    tries: list[Embedding] = []
    for factor in (2, 3, 4, 6, 8, 12, 16):
        torus = _fft.fast_shape(tuple(factor * n if n > 1 else 1 for n in shape))
        if tries and (tries[-1].error < _GOOD_ENOUGH or np.prod(torus) > most):
            break
        table = model.lag_table(theta, tuple((m - 1) // 2 for m in torus))[0]
        floor = max(table.min(), 0.0)
        table = table - floor
        for axis, r in enumerate(inner):
            half = table.shape[axis] // 2
            beyond = np.clip((np.abs(np.arange(-half, half + 1)) - r) / (half + 1 - r), 0, 1)
            fade = 1 - beyond**3 * (10 - 15 * beyond + 6 * beyond**2)
            np.moveaxis(table, axis, -1)[...] *= fade
        covariance = _fft.wrap(table, torus) + floor
        del table
        eigenvalues = _fft.rfftn(covariance).real
        error = 0.0
        if eigenvalues.min() < 0:
            added = _fft.unwrap(_fft.irfftn(np.maximum(-eigenvalues, 0), torus), inner)
            wanted = _fft.unwrap(covariance, inner)
            scale = np.maximum(wanted[inner] - wanted, 1e-12 * wanted[inner])
            error = max(((added[inner] - added) / scale).max(), added[inner] / wanted[inner])
        tries.append(Embedding(torus, np.maximum(eigenvalues, 0), float(error)))
    return min(tries, key=lambda embedding: embedding.error)


def gaussian_sampler(model: Covariance, theta: Array, shape: Shape) -> Sampler:
    torus, eigenvalues, error = embed(model, theta, shape)
    if error > 0.05:
        text = (
            "Correlation reaches so far beyond the grid that the simulation is approximate: its "
            f"variogram may be {error:.0%} too high at some lags."
        )
        warn([text])
    response = np.sqrt(eigenvalues)
    return lambda rng: filtered_window(rng.standard_normal(torus), response, shape)


def filtered_window(noise: Array, response: Array, shape: Shape) -> Array:
    """The corner of a torus of noise after a circular filter."""
    image = _fft.rfftn(noise)
    image *= response
    return _fft.irfftn(image, noise.shape)[tuple(slice(n) for n in shape)].copy()
