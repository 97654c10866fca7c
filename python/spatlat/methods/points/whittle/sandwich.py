"""The covariance of Whittle's estimate: Theorems 3 and 4 of Matsuda and Yuan (2020).

The estimate solves Σ_ω tr(W_k (I − F)) = 0, with W_k = F⁻¹ ∂_k F F⁻¹. The scale and eta are among
the unknowns, so the inverse of the bread holds the theorem's (Ω₁ − Ω₂)⁻¹.
"""

import math

import numpy as np
from scipy import fft, special

from spatlat._types import Array
from spatlat.engine.linear import invert
from spatlat.methods.points.whittle.likelihood import Peak, PointWhittle, whitener
from spatlat.methods.points.whittle.periodogram import Periodogram

_LAGS, _REACH = 160, 40  # how many lags, and the longest in radians at the cutoff


def whittle_covariance(whittle: PointWhittle, peak: Peak, theta: Array, robust: bool) -> Array:
    """In `whittle.coordinates`. `theta` is the peak's with its nugget, and the scale that tau has.

    The variance along the scale means nothing, unless that is pinned.
    """
    gram, u = whittle.periodogram, whittle.coordinates.of(peak.theta)
    signal = peak.tau * whittle.signal(peak.theta)
    bias = np.broadcast_to(peak.eta * gram.bias, signal.shape)
    slopes = np.array(
        [*(peak.tau * x for x in whittle.slopes(u)), bias] + [signal] * whittle.pinned
    )
    root = whitener(signal + bias)
    white = root @ slopes @ root.swapaxes(1, 2)
    weights = root.swapaxes(1, 2) @ white @ root
    meat = _gaussian_meat(gram, weights, signal, bias) + _pair_meat(whittle, weights, theta)
    if robust:
        meat = meat + _excess(_regional_meat(gram, root, white, weights, signal, peak.eta), meat)
    # The ridge gives a direction that the data cannot see a huge variance, rather than 0 / 0.
    bread = _traces(gram, white, white)
    ridge = 1e-12 * np.diag(np.where(np.diag(bread) > 0, np.diag(bread), 1))
    inverse = invert(bread + ridge)[: len(u)]
    return inverse @ (meat + ridge) @ inverse.T


def _excess(whole: Array, gaussian: Array) -> Array:
    """b Π: the positive part of the difference, since no Lévy sheet has a negative Π."""
    scale = np.sqrt(np.abs(np.diag(gaussian))) + 1e-300
    sizes, turns = np.linalg.eigh(gaussian / scale / scale[:, None])
    roots = np.sqrt(np.maximum(sizes, 1e-12))
    whiten, colour = (turns / roots).T / scale, scale[:, None] * turns * roots
    ratios, directions = np.linalg.eigh(whiten @ whole @ whiten.T)
    directions = colour @ directions
    return (directions * np.maximum(ratios - 1, 0)) @ directions.T


def _traces(gram: Periodogram, left: Array, right: Array) -> Array:
    """[k, l]: Σ_ω tr(left_k right_l)"""
    weighted = (left * gram.sizes[:, None, None]).reshape(len(left), -1)
    return weighted @ right.swapaxes(2, 3).reshape(len(right), -1).T


def _gaussian_meat(gram: Periodogram, weights: Array, signal: Array, bias: Array) -> Array:
    """The theorem's 2 b Ω₁, with the bias kept; a Gaussian sheet has Π = 0.

    The last term is that of three values, two of them at one place. It vanishes as points crowd.
    """
    field, both, flat = gram.sampling.inflation
    first, second = weights @ signal, weights @ bias
    cross = _traces(gram, first, second)
    meat = field * _traces(gram, first, first) + flat * _traces(gram, second, second)
    totals, shared = np.einsum("r,krpq->kpq", gram.sizes, first), gram.sampling.shared
    triples = np.einsum("kpq,lqp,pq->kl", totals, totals, shared)
    return 2 * (meat + both * (cross + cross.T)) + 4 * field / gram.count * triples


def _pair_meat(whittle: PointWhittle, weights: Array, theta: Array) -> Array:
    """What the chance of a pair of places being sampled adds, through their covariance.

    The theorem drops this in the limit of dense points. At the default cutoff it can be twice the
    variance that comes from the bias.
    """
    gram, ndim = whittle.periodogram, whittle.problem.field.ndim
    step = min(_REACH / gram.cutoff, gram.box.sides.max() / 2) / _LAGS
    radii = step * (np.arange(_LAGS) + 0.5)
    shells = 2 * np.pi ** (ndim / 2) / math.gamma(ndim / 2) * radii ** (ndim - 1) * step
    lags = np.random.default_rng(0).standard_normal((_LAGS, ndim))
    lags *= (radii / np.linalg.norm(lags, axis=1))[:, None]
    flat = weights.swapaxes(0, 1).reshape(len(gram.sizes), -1)
    filters = np.array([(gram.sizes * _waves(gram, lag)) @ flat for lag in lags])
    filters = filters.reshape(_LAGS, len(weights), *weights.shape[2:])
    covariance, shared = whittle.problem.field.covariance(theta, lags), gram.sampling.shared
    products = filters * covariance[:, None]
    straight = np.einsum("u,ukpq,ulpq->kl", shells, products, shared @ products @ shared)
    paired = np.einsum("pa,qb,upb,uaq->upqab", shared, shared, covariance, covariance)
    crossed = np.einsum("u,ukpq,upqab,ulab->kl", shells, filters, paired, filters, optimize=True)
    return 2 * gram.sampling.inflation[2] / gram.box.volume * (straight + crossed)


def _waves(gram: Periodogram, lag: Array) -> Array:
    """The mean of cos(ω · lag) over each ring."""
    if not gram.isotropic or len(lag) == 1:
        return np.cos(gram.omega @ lag)
    phases = gram.omega[:, 0] * np.linalg.norm(lag)
    return special.j0(phases) if len(lag) == 2 else np.sinc(phases / np.pi)


def _regional_meat(
    gram: Periodogram, root: Array, white: Array, weights: Array, signal: Array, eta: float
) -> Array:
    """The whole of b (2 Ω₁ + Π), from the spread of the scores of regions.

    By Parseval's identity a score is the integral of the whitened data times a filtered copy.
    """
    sampling, m = gram.sampling, len(gram.bias)
    regions, modes = sampling.regions, gram.inside.shape
    shape = [k * fft.next_fast_len(-(-n // k)) for k, n in zip(regions, modes, strict=True)]
    index = zip(np.nonzero(gram.inside), modes, shape, strict=True)
    offsets = [(i - n // 2, size) for i, n, size in index]
    where = np.ravel_multi_index([j % size for j, size in offsets], shape)
    # Half a step along each axis puts the samples in the middle of their cells.
    centred = gram.transform[:, gram.inside] * np.exp(1j * np.pi * sum(j / n for j, n in offsets))

    def filtered(matrices: Array, x: Array) -> Array:
        return np.array([sum(matrices[gram.ring, p, q] * x[q] for q in range(m)) for p in range(m)])

    def in_space(x: Array) -> Array:
        grid = np.zeros(math.prod(shape), dtype=complex)
        grid[where] = x
        return fft.ifftn(grid.reshape(shape), norm="ortho", overwrite_x=True).real

    whitened = filtered(root, centred)
    fields = [in_space(x) for x in whitened]
    scores = np.zeros((len(white), math.prod(regions)))
    for score, matrices in zip(scores, white, strict=True):
        for field, x in zip(fields, filtered(matrices, whitened), strict=True):
            score += _by_region(field * in_space(x), regions)
    due_to_field = np.einsum("r,krpq,rpq->kpq", gram.sizes, weights, signal)
    due_to_bias = eta * np.einsum("r,krpq->kpq", gram.sizes, weights)
    for p, q in np.ndindex(m, m):
        pairs = _by_region(sampling.pairs[p, q].reshape(sampling.shape), regions)
        squares = _by_region(sampling.squares[p, q].reshape(sampling.shape), regions)
        scores -= np.outer(due_to_field[:, p, q], pairs / (pairs.sum() or 1))
        scores -= np.outer(due_to_bias[:, p, q], squares)
    worth = max(scores.shape[1] / sampling.inflation[0], 2)
    return scores @ scores.T * worth / (worth - 1)


def _by_region(grid: Array, regions: tuple[int, ...]) -> Array:
    blocks = [n for k, size in zip(regions, grid.shape, strict=True) for n in (k, size // k)]
    return grid.reshape(blocks).sum(axis=tuple(range(1, len(blocks), 2))).ravel()
