"""The standard deviations of a filled stack, from a few draws of its errors."""

import numpy as np
from scipy import sparse

from spatlat._types import Array
from spatlat.methods.stacks.images import Images
from spatlat.models.stacks.law import Parts

_HELPERS = 8  # the layers that say most about each one
_HELP = np.array([0, 0.02, 0.1, 0.25, 0.5, 0.75, 1])  # the share of those that see a cell
_DEPTHS = np.log([1, 1.5, 2.3, 4, 7, 12, 21, 40, 80, 160, 320, 1000])


def pooled(images: Images, parts: Parts, squares: Array) -> None:
    """Replace the mean squares of the drawn errors, [images, cells], by variances.

    A few draws say little of one cell, so they are pooled. A variance is the layer's, at that depth
    in its gaps, times a factor for how many of the layers that resemble it see the cell.
    """
    gaps, root = images.gaps, images.law.root(parts, min(1, images.law.bands.count - 1))
    precision = sparse.csr_array(root.T @ root)
    sizes, shape = np.sqrt(precision.diagonal()), (len(_DEPTHS), len(_HELP))
    inside = ~np.isnan(images.layers.widened(np.zeros(images.layers.plane)))

    def places(t: int) -> tuple[Array, Array, Array]:
        """Its missing cells, and where each lies among the depths and the shares of help."""
        cells, row = np.flatnonzero(gaps.missing[t] & inside), slice(*precision.indptr[t : t + 2])
        others = precision.indices[row]
        weights = (precision.data[row] / sizes[others]) ** 2 * (others != t)
        best = np.argsort(-weights, kind="stable")[:_HELPERS]
        seen = sum(np.float32(weights[k]) * ~gaps.missing[others[k], cells] for k in best)
        depth = np.interp(np.log(gaps.depth[t, cells], dtype=float), _DEPTHS, range(shape[0]))
        return cells, depth, np.interp(seen / (weights[best].sum() + 1e-30), _HELP, range(shape[1]))

    layers = range(images.first, len(squares))
    sums, counts = np.zeros((2, len(squares), *shape))
    for t in layers:
        cells, depth, help_ = places(t)
        key = np.round(depth).astype(int) * shape[1] + np.round(help_).astype(int)
        for table, values in (sums, squares[t, cells]), (counts, None):
            table[t] = np.bincount(key, values, np.prod(shape)).reshape(shape)
    own, factor = _tables(sums, counts)
    for t in layers:
        cells, depth, help_ = places(t)
        level = np.interp(depth, range(shape[0]), own[t])
        squares[t, cells] = level * factor[np.round(depth).astype(int), np.round(help_).astype(int)]


def _tables(sums: Array, counts: Array) -> tuple[Array, Array]:
    """[layers, depths] and [depths, shares], whose product is near sums / counts."""
    factor, present = np.ones(sums.shape[1:]), counts.sum(axis=2)
    for _ in range(10):
        own = (sums / factor).sum(axis=2) / np.maximum(present, 1) + 1e-30
        ratios, cells = (sums / own[..., None]).sum(axis=0), counts.sum(axis=0)
        at_any_depth = (ratios.sum(axis=0) + 0.1) / (cells.sum(axis=0) + 0.1)
        factor = (ratios + 2 * at_any_depth) / (cells + 2)
    # A depth with few cells leans on the one before; and no variance falls much with depth.
    for k in range(1, own.shape[1]):
        weight = present[:, k] / (present[:, k] + 5)
        own[:, k] = weight * own[:, k] + (1 - weight) * np.maximum(own[:, k], own[:, k - 1])
    return own, factor
