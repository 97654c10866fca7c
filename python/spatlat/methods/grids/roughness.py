"""How much rougher each part of a grid is than the whole."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d

from spatlat import _core
from spatlat._types import Array
from spatlat.data.neighbours import shifted

_WIDTHS = 81, 41, 21, 11, 5  # of the windows, in cells


def roughness(residuals: Array, copies: float | None = None) -> Array | None:
    """The local mean of squared second differences, over the whole grid's; None if it is no more
    uneven than a stationary Gaussian field's.

    From wide windows to narrow, each local mean is shrunk towards the last by as much as sampling
    explains its scatter. So within a gap it comes from further and further off. `copies`
    is how often neighbouring differences say the same, if that is known.
    """
    squares, counts = np.zeros((2, *residuals.shape), np.float32)
    steps = np.eye(residuals.ndim, dtype=int)
    bends = [
        shifted(residuals, tuple(x)) + shifted(residuals, tuple(-x)) - 2 * residuals for x in steps
    ]
    bends = [
        x / np.sqrt(np.mean(x**2, where=~np.isnan(x)))
        for x in bends
        if np.sum(np.abs(x) > 0) >= 200
    ]
    if not bends:
        return None
    for bend in bends:
        squares += np.fmax(bend**2, 0)
        counts += ~np.isnan(bend)
    copies = copies or sum(_copies(bend, bends) for bend in bends) / len(bends)
    level, uneven = np.ones_like(squares), False
    for width in _WIDTHS:
        sizes = np.minimum(width, residuals.shape)
        # Two passes give a tent, whose effective number of cells is 1.5 times the width.
        cells = np.prod(np.where(sizes > 1, 1.5 * sizes, 1))
        with ThreadPoolExecutor(min(_core.thread_count(), 2)) as pool:
            total, weight = pool.map(_tent, (squares / level, counts), (sizes, sizes))
        total *= cells / copies
        weight *= cells / copies
        if not (seen := (counts > 0) & (weight > 1)).any():
            break
        inverse = 1 / weight[seen]
        scatter, chance = np.mean((total[seen] * inverse - 1) ** 2), 2 * np.mean(inverse)
        if scatter > chance * (1.5 + 4 * np.sqrt(2 * cells / residuals.size)):
            prior, uneven = 2 / (scatter - chance), True
            prior = max(prior, 8)  # so that no window rests on a few values
            level *= (np.maximum(total, 0) + prior) / (np.maximum(weight, 0) + prior)
    return level.astype(float) if uneven else None


def _tent(x: Array, sizes: Array) -> Array:
    """Two moving averages along each axis. That is quickest on the last, so the axes take turns."""
    for size in sizes[::-1]:
        for _ in range(2):
            x = uniform_filter1d(x, size, mode="constant")
        x = np.ascontiguousarray(np.moveaxis(x, -1, 0))
    return x


def _copies(bend: Array, bends: list[Array]) -> float:
    """The sum of its squared correlations with those near it: how often each says the same."""
    # Signs are not misled by a few rough places; their correlation is 2 asin(ρ) / π.
    part = tuple(slice(0, max(int(1e5 ** (1 / bend.ndim)), 8)) for _ in range(bend.ndim))
    part = part if np.sum(np.abs(bend[part]) > 0) >= 200 else (slice(None),) * bend.ndim
    own, total = np.sign(bend[part]), 0.0
    reach = 2 if bend.ndim < 3 else 1
    signs = [np.sign(other[part]) for other in bends]
    for other, lag in product(signs, product(range(-reach, reach + 1), repeat=bend.ndim)):
        both = own * shifted(other, lag)
        if (pairs := np.count_nonzero(np.abs(both) > 0)) > 20:
            total += np.sin(np.pi / 2 * np.nansum(both) / pairs) ** 2
    return max(total, 1.0)
