"""How a quantity that depends on the parameters moves with their sampling error."""

from collections.abc import Callable

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError


def slopes(function: Callable[[Array], Array], theta: Array, cov: Array) -> tuple[Array, Array]:
    """The value at θ; and its derivatives along uncorrelated directions of one standard error.

    So the sum of their squares is its variance by the delta method. `function` raises a
    `ModelError` outside the valid region. A direction that leaves it both ways counts for nothing.
    """
    free, sizes = np.diag(cov) > 0, np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh((cov / np.outer(*[sizes + ~free] * 2))[np.ix_(free, free)])
    directions = np.zeros((len(values), len(theta)))
    directions[:, free] = (vectors * np.sqrt(np.abs(values))).T * sizes[free]
    centre = function(theta)
    found = np.zeros((len(directions), *centre.shape))
    for slope, direction in zip(found, directions, strict=True):
        # A parameter that is hardly identified must still move by little of itself.
        reach = np.abs(direction) / (np.abs(theta) + 1e-100)
        first = 1e-3 / max(reach[reach < 1e4].max(initial=1), 1)
        for step in first * np.array([1, -1, 1e-2, -1e-2]):
            try:
                slope[...] = (function(theta + step * direction) - centre) / step
                break
            except ModelError:
                continue
    return centre, found


def satterthwaite(variance: Array, moves: Array) -> Array:
    """The degrees of freedom of variances, from their `slopes`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(variance > 0, 2 * variance**2 / np.sum(moves**2, axis=0), np.inf)
