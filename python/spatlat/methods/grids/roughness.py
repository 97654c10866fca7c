"""How much rougher each part of a grid is than the whole."""

from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter

from spatlat._types import Array
from spatlat.data.neighbours import shifted

_WIDTHS = 81, 41, 21, 11, 5  # of the windows, in cells


def roughness(residuals: Array) -> Array | None:
    """The local mean of squared second differences, over the whole grid's; None if it is no more
    uneven than a stationary Gaussian field's.

    From wide windows to narrow, each local mean is shrunk towards the last by as much as sampling
    explains its scatter. So within a gap it comes from further and further off.
    """
    squares, counts, copies = np.zeros(residuals.shape), np.zeros(residuals.shape), 0.0
    steps = np.eye(residuals.ndim, dtype=int)
    bends = [
        shifted(residuals, tuple(x)) + shifted(residuals, tuple(-x)) - 2 * residuals for x in steps
    ]
    bends = [x / np.sqrt(np.nanmean(x**2)) for x in bends if np.sum(np.abs(x) > 0) >= 200]
    if not bends:
        return None
    for bend in bends:
        squares += np.nan_to_num(bend**2)
        counts += ~np.isnan(bend)
        copies += _copies(bend, bends) / len(bends)
    level, uneven = np.ones(residuals.shape), False
    for width in _WIDTHS:
        sizes = np.minimum(width, residuals.shape)
        # Two passes give a tent, whose effective number of cells is 1.5 times the width.
        cells = np.prod(np.where(sizes > 1, 1.5 * sizes, 1))
        total, weight = (
            cells
            / copies
            * uniform_filter(uniform_filter(x, sizes, mode="constant"), sizes, mode="constant")
            for x in (squares / level, counts)
        )
        if not (seen := (counts > 0) & (weight > 1)).any():
            break
        scatter, chance = np.mean((total[seen] / weight[seen] - 1) ** 2), np.mean(2 / weight[seen])
        if scatter > chance * (1.5 + 4 * np.sqrt(2 * cells / residuals.size)):
            prior, uneven = 2 / (scatter - chance), True
            prior = max(prior, 8)  # so that no window rests on a few values
            level *= (np.maximum(total, 0) + prior) / (np.maximum(weight, 0) + prior)
    return level if uneven else None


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
