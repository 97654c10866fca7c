"""Undoing a model's correlation."""

import numpy as np

from spatlat import _fft
from spatlat._types import Array, Shape
from spatlat.data.neighbours import filtered
from spatlat.methods.grids.conditioning import Cells
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.quadrature import fft_rule
from spatlat.models.grids.rational import RationalLaw


def innovations(model: GridLaw, theta: Array, residuals: Array) -> Array:
    """What the model's filter leaves of the residuals; NaN where it would need a missing cell."""
    if not isinstance(model, RationalLaw):
        return whitened(model, theta, residuals)
    if model.ma and np.isnan(residuals).any():
        return np.sqrt(theta[-1]) * _one_by_one(model, theta, residuals)
    noise = filtered(residuals, model.expansion.offsets, model.expansion.weights(theta))
    if model.ma is None:
        return noise
    averages = np.append(theta[:-1], 1)
    averages[: model.expansion.parameters] = 0
    return _deconvolved(noise, model.response(averages, padded(noise.shape)))


def whitened(model: GridLaw, theta: Array, residuals: Array) -> Array:
    """Values that the model takes to be uncorrelated, with variance 1."""
    if isinstance(model, RationalLaw) and not model.conditional:
        return innovations(model, theta, residuals) / np.sqrt(theta[-1])
    if model.continuous or np.isnan(residuals).any():
        return _one_by_one(model, theta, residuals)
    spectrum = model.values(theta, fft_rule(padded(residuals.shape)))[0]
    return _deconvolved(residuals, np.sqrt(spectrum))


def padded(shape: Shape) -> Shape:
    """A torus on which an inverse filter does not reach round to the far side of the grid."""
    return _fft.fast_shape([n + min(n + 16, 128) if n > 1 else 1 for n in shape])


def _one_by_one(model: GridLaw, theta: Array, residuals: Array) -> Array:
    """Each cell's standardised error of prediction from the cells before it, coarse to fine."""
    cells = Cells(residuals)
    return cells.on_grid(
        cells.inverse_root(cells.table(model, theta), 40).times(residuals.take(cells.flat))
    )


def _deconvolved(x: Array, response: Array) -> Array:
    """Cells beyond the edge, and missing ones, count as zero."""
    torus = padded(x.shape)
    out = _fft.irfftn(_fft.rfftn(np.nan_to_num(x), torus) / response, torus)
    return np.where(np.isnan(x), np.nan, out[tuple(slice(n) for n in x.shape)])
