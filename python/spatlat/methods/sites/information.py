"""The score and the inverse information of each block of parameters, for complete data.

Those of the lags and the precision are for one time, and those of the mean for all.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import sparse

from spatlat._types import Array
from spatlat.methods.sites.setting import Block
from spatlat.methods.sites.symmetric import Factored, Inverse, check_size
from spatlat.models.sites.dynamics import Dynamics, inverse, lagged, thin


def lag_score(block: Block, dynamics: Dynamics, gram: Array) -> Array:
    n = dynamics.sites
    return block.gather(dynamics.thin_precision @ (gram[:n, n:] - dynamics.thin_ar @ gram[n:, n:]))


def error_covariance(dynamics: Dynamics, gram: Array) -> Array:
    n, ar = dynamics.sites, dynamics.thin_ar
    half = gram[:n] - ar @ gram[n:]
    both = half[:, :n] - (ar @ half[:, n:].T).T
    return (both + both.T) / 2


def precision_score(block: Block, excess: Array) -> Array:
    """`excess` is the model's covariance of the errors less the data's."""
    return block.spread.T @ (excess[block.entries.rows, block.entries.cols] * halves(block))


def mean_score(block: Block, terms: list[Array], dynamics: Dynamics, series: Array) -> Array:
    n, p = dynamics.sites, dynamics.order
    if all(len(x) == 1 for x in terms):  # the sums over time can then come first
        sums = []
        for x in terms:
            y = np.vstack([part @ np.vstack(lagged(x, p)).T for part in lagged(series, p)])
            pulls = dynamics.filter.T @ (dynamics.thin_precision @ (dynamics.filter @ y))
            sums.append(np.einsum("iji->j", pulls.reshape(p + 1, n, p + 1)))
    else:
        gradient = dynamics.gradient(series)
        sums = [np.einsum("jt,jt->j", gradient, np.broadcast_to(x, series.shape)) for x in terms]
    return block.gather(np.reshape(sums, block.entries.shape))


def halves(block: Block) -> Array:
    """An entry off the diagonal stands twice in the matrix."""
    return np.where(block.entries.rows == block.entries.cols, 0.5, 1)


def lag_inverse(block: Block, dynamics: Dynamics, gram: Array) -> Inverse:
    n, rows, cols = dynamics.sites, block.entries.rows, block.entries.cols
    if block.is_plain and block.size == dynamics.ar.size > 0:
        return _Kronecker(block, inverse(dynamics.root), Factored(gram[n:, n:].copy()))
    if sparse.issparse(precision := dynamics.thin_precision):
        matrix = precision[rows][:, rows].tocoo()
        matrix.data *= gram[n + cols[matrix.row], n + cols[matrix.col]]
        return Factored(block.spread.T @ matrix @ block.spread)
    return _tied(
        block, lambda part: precision[rows[part]][:, rows] * gram[n + cols[part]][:, n + cols]
    )


def precision_inverse(block: Block, dynamics: Dynamics) -> Inverse:
    if block.is_plain and block.size == dynamics.sites * (dynamics.sites + 1) // 2:
        return Wishart(block, dynamics.precision)
    v, j, k, half = inverse(dynamics.root), block.entries.rows, block.entries.cols, halves(block)

    def strip(part: slice) -> Array:
        first, second = v[j[part]], v[k[part]]
        return (first[:, j] * second[:, k] + first[:, k] * second[:, j]) * half * half[part, None]

    return _tied(block, strip)


def mean_inverse(block: Block, terms: list[Array], dynamics: Dynamics) -> Inverse:
    n, p = dynamics.sites, dynamics.order
    weights = dynamics.weights.reshape(p + 1, n, p + 1, n)
    j, k = np.nonzero(weights.any(axis=(0, 2)))
    linked = weights[:, j, :, k]
    back = [lagged(x, p) for x in terms]
    parts = np.full((len(terms), len(terms)), None)
    for a, b in zip(*np.triu_indices(len(terms)), strict=True):
        total = sum(
            linked[:, i, m] * np.broadcast_to(back[a][i] @ back[b][m].T, (n, n))[j, k]
            for i, m in product(range(p + 1), repeat=2)
        )
        parts[a, b] = sparse.coo_array((total, (j, k)), shape=(n, n))
        parts[b, a] = parts[a, b].T
    matrix = sparse.block_array(parts) if terms else sparse.csr_array((0, 0))
    return Factored(block.spread.T @ matrix @ block.spread)


def _tied(block: Block, strip: Callable[[slice], Array]) -> Factored:
    """From strips of the information in the entries, to that in the free parameters."""
    check_size(block.size)
    matrix, count = np.zeros((block.size, block.size)), len(block.entries.rows)
    for first in range(0, count, 256):
        part = slice(first, first + 256)
        if block.is_plain:
            matrix[part] = strip(part)
        else:
            touched = np.unique(block.spread[part].indices)
            matrix[touched] += block.spread[part][:, touched].T @ (strip(part) @ block.spread)
    return Factored(matrix)


class _Kronecker:
    """With every lag coefficient free, their covariance is V ⊗ G⁻¹."""

    def __init__(self, block: Block, errors: Array, past: Factored) -> None:
        self._entries, self._errors = block.entries, errors
        self._past = past @ np.eye(block.entries.shape[1])

    def diagonal(self) -> Array:
        return (
            self._errors.diagonal()[self._entries.rows] * self._past.diagonal()[self._entries.cols]
        )

    def __matmul__(self, right: Array) -> Array:
        entries = self._entries
        return np.apply_along_axis(
            lambda x: (self._errors @ entries.matrix(x) @ self._past)[entries.rows, entries.cols],
            0,
            right,
        )


class Wishart:
    """The covariance of the precision if all of it is free; otherwise, a bound on it."""

    def __init__(self, block: Block, precision: Array) -> None:
        self._block, self._precision, self._thin = block, precision, thin(precision)
        self._shares = block.spread / abs(block.spread).sum(axis=0)

    def diagonal(self) -> Array:
        j, k, precision = self._block.entries.rows, self._block.entries.cols, self._precision
        return precision[j, j] * precision[k, k] + precision[j, k] ** 2

    def __matmul__(self, right: Array) -> Array:
        return np.apply_along_axis(self._times, 0, right)

    def _times(self, vector: Array) -> Array:
        where = self._block.entries.rows, self._block.entries.cols
        upper = sparse.csr_array((self._shares @ vector, where), shape=self._precision.shape)
        return self._shares.T @ (self._thin @ ((upper + upper.T) @ self._thin))[where]
