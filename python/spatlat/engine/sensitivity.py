"""How a quantity that depends on the parameters moves with their sampling error."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError


def slopes(function: Callable[[Array], Array], theta: Array, cov: Array) -> tuple[Array, Array]:
    """The value at θ; and its derivatives along uncorrelated directions of one standard error.

    So the sum of their squares is its variance by the delta method. `function` raises a
    `ModelError` outside the valid region. A direction that leaves it both ways counts for nothing.
    """
    moved = [_moved(function, theta, direction) for direction in directions(cov)]
    centre = function(theta)  # last, so that no search's cache decides its last bits
    found = [0 * centre if step is None else (step[1] - centre) / step[0] for step in moved]
    return centre, np.reshape(found, (len(found), *centre.shape))


def directions(cov: Array) -> Array:
    """Rows whose outer products add up to the covariance."""
    free, sizes = np.diag(cov) > 0, np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh((cov / np.outer(*[sizes + ~free] * 2))[np.ix_(free, free)])
    rows = np.zeros((len(values), len(cov)))
    rows[:, free] = (vectors * np.sqrt(np.abs(values))).T * sizes[free]
    return rows


def _moved(
    function: Callable[[Array], Array], theta: Array, direction: Array
) -> tuple[float, Array] | None:
    # A parameter that is hardly identified must still move by little of itself.
    reach = np.abs(direction) / (np.abs(theta) + 1e-100)
    for step in np.array([1e-3, -1e-3, 1e-5, -1e-5]) / reach[reach < 1e4].max(initial=1):
        with suppress(ModelError):
            return step, function(theta + step * direction)
    return None


def satterthwaite(variance: Array, moves: Array) -> Array:
    """The degrees of freedom of variances, from their `slopes`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(variance > 0, 2 * variance**2 / np.sum(moves**2, axis=0), np.inf)
