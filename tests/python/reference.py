"""Slow, plain computations that share no code with the package."""

import numpy as np


def params(model, *values):
    return dict(zip((*model.labels, "const"), values, strict=False))


def frequencies(shape):
    axes = [2 * np.pi * np.arange(n) / n for n in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def transfer(weights, omega):
    """Σ w_k exp(i k·ω), for a mapping from offsets to weights."""
    return sum(w * np.exp(1j * omega @ np.array(k)) for k, w in weights.items())


def rook(a, b):
    return {(0, 0): 1, (1, 0): -a, (-1, 0): -a, (0, 1): -b, (0, -1): -b}


def filter_matrix(weights, shape, wrap):
    """The filter as a matrix on the row-major cells of a torus, or of a grid with zeros outside."""
    total = 0
    for offset, weight in weights.items():
        term = np.ones((1, 1))
        for k, n in zip(offset, shape, strict=True):
            term = np.kron(term, np.roll(np.eye(n), k, axis=1) if wrap else np.eye(n, k=k))
        total = total + weight * term
    return total


def covariance_matrix(spectrum, sites, torus=128):
    """From S, a function of ω, by an inverse FFT on a large torus."""
    gamma = np.fft.ifftn(spectrum(frequencies((torus,) * sites.shape[1]))).real
    return gamma[tuple(np.moveaxis(sites[:, None] - sites, -1, 0))]


def gaussian(x, covariance):
    quadratic = x @ np.linalg.solve(covariance, x)
    return -(np.linalg.slogdet(covariance)[1] + quadratic + len(x) * np.log(2 * np.pi)) / 2


def punch(x, share, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)
