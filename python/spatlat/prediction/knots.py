"""Random sub-regions, and random knots that stand for a Lévy sheet around some places."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from spatlat._types import Array
from spatlat.models.points.poisson import Kernel, ball


def sub_regions(at: Array, size: int, rng: np.random.Generator) -> Iterator[Array]:
    """The rows of `at`, parted by random planes into sets of at most `size`."""
    waiting = [np.arange(len(at))]
    while waiting:
        rows = waiting.pop()
        if len(rows) <= size:
            yield rows
            continue
        # Directions drawn with the places' own covariance tend to cut the long way across.
        centred = at[rows] - at[rows].mean(axis=0)
        heights = centred @ (centred.T @ centred @ rng.standard_normal(at.shape[1]))
        pieces = -(-len(rows) // size)
        cut = len(rows) * rng.integers((pieces + 2) // 3, 2 * pieces // 3 + 1) // pieces
        waiting += np.split(rows[np.argsort(heights)], [cut])


def knot_design(
    kernels: Sequence[Kernel], at: Array, each: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The kernels' functions at fresh knots, [functions, places, knots]; and each knot's nearest.

    A place scatters `each` knots, with a density that falls as 1 / (core^d + r^d) as far as the
    kernels reach; the core is no wider than the gap to the next place, so that knots tell them
    apart. A knot stands for a volume of 1 / intensity, and its column is scaled by the root
    of that. So, averaged over the knots, the covariance is the model's, with no edge.
    """
    (count, d), at = at.shape, at - at.mean(axis=0)
    gaps = cdist(at, at)
    length, reach = min(k.length for k in kernels), max(k.reach for k in kernels)
    cores = gaps.min(axis=1, where=gaps > 1e-9 * length, initial=length)[:, None]
    spans = np.log1p((reach / cores) ** d)
    levels = (np.arange(each) + rng.random((count, each))) / each
    steps = rng.standard_normal((count, each, d))
    radii = cores * np.expm1(levels * spans) ** (1 / d)
    steps *= (radii / np.linalg.norm(steps, axis=2))[..., None]
    r = cdist(at, (at[:, None] + steps).reshape(-1, d))
    densities = (r <= reach * (1 + 1e-9)) / (cores**d + r**d)
    intensity = (each / (ball(1, d) * spans[:, 0])) @ densities
    functions = np.concatenate([kernel.functions(r.ravel()) for kernel in kernels])
    return functions.reshape(-1, *r.shape) / np.sqrt(intensity), r.argmin(axis=0)
