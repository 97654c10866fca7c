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


def rational(sigma2, *factors):
    """S = sigma2 Π |F|^power, from pairs of a filter's weights and its power."""
    return lambda omega: (
        sigma2 * np.prod([np.abs(transfer(w, omega)) ** power for w, power in factors], axis=0)
    )


def gls(x, covariance):
    """The generalised least-squares mean, and its variance."""
    pull = np.linalg.solve(covariance, np.ones(len(x)))
    return pull @ x / pull.sum(), 1 / pull.sum()


def shift(x, offset):
    """The grid of x_{v+k}, with NaN where that lies outside."""
    reach = max(map(abs, offset))
    padded = np.pad(x, reach, constant_values=np.nan)
    return padded[*(slice(reach + k, reach + k + n) for k, n in zip(offset, x.shape, strict=True))]


def least_squares(x, groups, keep=True):
    """Regress each cell on the sums over groups of offsets: φ, residuals, design, sites used."""
    z = np.stack([sum(shift(x, k) for k in group) for group in groups], axis=-1)
    used = np.isfinite(x + z.sum(axis=-1)) & keep
    phi = np.linalg.lstsq(z[used], x[used], rcond=None)[0]
    return phi, x[used] - z[used] @ phi, z[used], used


def hessian(f, x, steps):
    """By central differences."""
    moves = np.diag(steps)
    sums = [
        [f(x + a + b) - f(x + a - b) - f(x - a + b) + f(x - a - b) for a in moves] for b in moves
    ]
    return np.array(sums) / (4 * np.outer(steps, steps))
