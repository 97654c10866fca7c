"""The covariance of the least-squares mean of very many correlated points."""

import math

import numpy as np
from scipy import fft

from spatlat._types import Array
from spatlat.methods.points.whittle.likelihood import PointWhittle
from spatlat.methods.points.whittle.sampling import cell_of, cell_shape

_NODES = 2**18


def least_squares_covariance(whittle: PointWhittle, theta: Array) -> Array:
    """X'ΣX for the orthonormal design X of the regression's correction.

    The columns of X are summed in cells, on a grid twice as wide as the points. What the field has
    above the grid's frequencies counts as noise.
    """
    problem, box, field = whittle.problem, whittle.periodogram.box, whittle.problem.field
    basis, size, ndim = problem.regression.basis, problem.terms.shape[1], field.ndim
    if basis.shape[1] == 0:
        return np.zeros((0, 0))
    shape = cell_shape(box.sides, _NODES / 2**ndim / field.nvars)
    padded = [fft.next_fast_len(2 * n, real=True) for n in shape]
    steps = box.sides / shape
    axes = [2 * np.pi * fft.fftfreq(n, step) for n, step in zip(padded, steps, strict=True)]
    omega = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, ndim)
    masses = field.spectrum(theta, omega) * (2 * np.pi) ** ndim / math.prod(steps * padded)
    # A range beyond the grid's width wraps around it, which puts too much at frequency zero.
    left = field.variance(theta * ~whittle.noise) - masses[1:].sum(axis=0)
    shrink = np.sqrt(np.clip(np.diag(left) / np.maximum(np.diag(masses[0]), 1e-300), 0, 1))
    masses[0] *= np.outer(shrink, shrink)
    spread = np.outer(problem.scales.spread, problem.scales.spread)
    sizes, turns = np.linalg.eigh((left - masses[0]) / spread)
    noise = field.noise(theta) + (turns * np.maximum(sizes, 0)) @ turns.T * spread

    cell, cells = cell_of(box.unit, shape), math.prod(shape)
    whole = len(whittle.rows) == len(problem.terms)
    terms = problem.terms if whole else problem.terms[whittle.rows]
    seen = ~np.isnan(problem.observed if whole else problem.observed[whittle.rows]).T
    waves = [
        np.array(
            [fft.fftn(np.bincount(cell, x * own, cells).reshape(shape), padded) for x in terms.T]
        )
        for own in seen
    ]
    out = np.zeros((field.nvars, size, field.nvars, size))
    for p, q in zip(*np.tril_indices(field.nvars), strict=True):
        both = terms * (seen[p] & seen[q])[:, None]
        smooth = (waves[p].reshape(size, -1) * masses[:, p, q]) @ waves[q].reshape(
            size, -1
        ).conj().T
        out[p, :, q] = smooth.real + noise[p, q] * both.T @ both
        out[q, :, p] = out[p, :, q].T
    return basis.T @ out.reshape(len(basis), -1) @ basis
