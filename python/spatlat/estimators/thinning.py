"""The sampling variance that scattered gaps add to an average of local quadratic terms.

A term counts only where all its cells are observed. Take each cell as observed with probability q,
independently. Two terms that share o cells are then present together q^(−o) times more often than
two that share none, and their covariance weighs that much more.
"""

import numpy as np

from spatlat._types import Array
from spatlat.models.grids.law import GridLaw


def thinning_variance(
    model: GridLaw, theta: Array, coverage: float, cells: Array, left: Array, right: Array
) -> Array:
    """What gaps add to N Cov(g), for g_p = Σ_t mean_v (left[p, t] · x)(right[t] · x).

    Here x holds the values at v + cells[t], and N counts observed and missing sites alike.
    `cells` is [terms, size, d], `left` [p, terms, size] and `right` [terms, size].
    """
    span = np.ptp(cells.reshape(-1, model.ndim), axis=0)
    table = model.lag_table(theta, tuple((2 * span).tolist()))[0]
    flat = cells @ (np.array(table.strides) // table.itemsize)  # differences index the table
    table, centre = table.ravel(), table.size // 2
    repeats = (flat[:, :, None] == flat[:, None, :]).sum(axis=2)
    total = np.zeros((len(left),) * 2)
    for t, own in enumerate(flat):
        shifts = np.unique(own[:, None] - flat.ravel())
        lags = flat[:, None, None, :] + shifts[:, None, None] - own[:, None]  # [u, shift, a, b]
        shared = np.einsum("usab,a,ub->us", lags == 0, 1 / repeats[t], 1 / repeats)
        block = np.einsum("us,usab->usab", np.sqrt(coverage**-shared - 1), table[centre + lags])
        from_left = np.einsum("pa,usab->uspb", left[:, t], block)
        from_right = np.einsum("a,usab->usb", right[t], block)
        right_right = np.einsum("usb,ub->us", from_right, right)
        total += np.einsum("upb,qub->pq", np.einsum("uspb,us->upb", from_left, right_right), left)
        total += np.einsum(
            "usp,usq->pq",
            np.einsum("uspb,ub->usp", from_left, right),
            np.einsum("usb,qub->usq", from_right, left),
        )
    return (total + total.T) / 2
