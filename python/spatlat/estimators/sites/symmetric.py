"""Positive definite systems, which may be large and sparse."""

from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spatlat._types import Array
from spatlat.errors import ModelError

_MAX_BLOCK = 25_000


class Inverse(Protocol):
    """The inverse of a matrix, which is never formed."""

    def diagonal(self) -> Array: ...
    def __matmul__(self, right: Array) -> Array: ...


def check_size(size: int) -> None:
    if size > _MAX_BLOCK:
        raise ModelError(
            f"This needs a dense matrix of {size:,} parameters; tie some, or use fewer neighbours."
        )


class Factored:
    """A sparse matrix is ordered into a chain of dense blocks, each linked only to the next.

    A dense matrix is overwritten. One that is singular to working precision raises `LinAlgError`.
    """

    def __init__(self, matrix: Any) -> None:
        size = matrix.shape[0]
        self._order, ends, sizes = np.arange(size), [0, size], np.array(matrix.diagonal())
        if sparse.issparse(matrix) and size > 600:
            self._order = reverse_cuthill_mckee(sparse.csr_array(matrix), True)
            matrix, ends = sparse.csr_array(matrix)[self._order][:, self._order], [0, 200]
            while ends[-1] < size:
                reach = matrix[ends[-2] : ends[-1]].indices.max(initial=0) + 1
                ends.append(min(size, max(reach, ends[-1] + 200)))
        check_size(np.diff(ends).max())
        self._spans = [slice(*pair) for pair in pairwise(ends)] if size else []
        self._roots: list[Array] = []
        self._links: list[Array] = []  # the factor's blocks below its diagonal, transposed
        for span, following in pairwise([*self._spans, slice(0, 0)]):
            block = _dense(matrix[span, span])
            if self._links:
                block -= self._links[-1].T @ self._links[-1]
            self._roots.append(cholesky(block.T, lower=True, overwrite_a=True, check_finite=False))
            if not (self._roots[-1].diagonal() ** 2 > 1e-13 * sizes[self._order[span]]).all():
                raise np.linalg.LinAlgError
            self._links.append(_solve(self._roots[-1], _dense(matrix[span, following])))

    def __matmul__(self, right: Array) -> Array:
        x, chain = right[self._order], list(zip(self._roots, self._links, self._spans, strict=True))
        for root, link, span in chain:
            x[span] = _solve(root, x[span])
            x[span.stop :][: link.shape[1]] -= link.T @ x[span]
        for root, link, span in reversed(chain):
            x[span] = _solve(root, x[span] - link @ x[span.stop :][: link.shape[1]], "T")
        return x[np.argsort(self._order)]

    def diagonal(self) -> Array:
        out, later = np.empty(len(self._order)), np.zeros((0, 0))
        for i in reversed(range(len(self._spans))):
            half = lapack.dtrtri(self._roots[i], lower=True)[0]
            if len(self._spans) == 1:
                out[:] = np.einsum("ij,ij->j", half, half)
            else:
                carried = half.T @ self._links[i]
                later = half.T @ half + carried @ later @ carried.T
                out[self._spans[i]] = later.diagonal()
        return out[np.argsort(self._order)]


def _dense(block: Any) -> Array:
    return block.toarray() if sparse.issparse(block) else block


def _solve(root: Array, right: Array, trans: str = "N") -> Array:
    if right.size == 0:
        return right
    return solve_triangular(root, right, trans=trans, lower=True, check_finite=False)
