"""Positive definite systems, which may be large and sparse."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, lapack

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError

_MAX_BLOCK = 25_000
_MAX_DENSITY = 0.05  # beyond it the factor is all but full, and dense algebra is faster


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
    """A Cholesky factor: the core's for a large sparse matrix, and otherwise LAPACK's.

    A dense matrix is overwritten. One that is singular to working precision raises `LinAlgError`.
    """

    def __init__(self, matrix: Any) -> None:
        size = matrix.shape[0]
        thin = sparse.issparse(matrix) and size > 600 and matrix.nnz < _MAX_DENSITY * size**2
        self._inverse: Inverse = _Sparse(matrix) if thin else _Dense(matrix)

    def __matmul__(self, right: Array) -> Array:
        return self._inverse @ right if right.size else right

    def diagonal(self) -> Array:
        return self._inverse.diagonal()


class _Sparse:
    def __init__(self, matrix: Any) -> None:
        if not (matrix.diagonal() > 0).all():
            raise np.linalg.LinAlgError
        self._matrix = matrix = sparse.csr_array(matrix + matrix.T).sorted_indices() / 2
        self._factor = _core.SparseCholesky(matrix.indptr, matrix.indices)
        if not self._factor.factorise(matrix.data):
            raise np.linalg.LinAlgError

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sparse, (self._matrix,)

    def __matmul__(self, right: Array) -> Array:
        return self._factor.solve(right.reshape(len(right), -1)).reshape(right.shape)

    def diagonal(self) -> Array:
        rows, cols = self._matrix.tocoo().coords
        return self._factor.selected_inverse()[rows == cols]


class _Dense:
    def __init__(self, matrix: Any) -> None:
        check_size(matrix.shape[0])
        root = matrix.toarray() if sparse.issparse(matrix) else matrix
        sizes = np.array(root.diagonal())
        if root.size:
            root = cholesky(root.T, lower=True, overwrite_a=True, check_finite=False)
        if not (root.diagonal() ** 2 > 1e-13 * sizes).all():
            raise np.linalg.LinAlgError
        self._root = root

    def __matmul__(self, right: Array) -> Array:
        return cho_solve((self._root, True), right, check_finite=False)

    def diagonal(self) -> Array:
        half = lapack.dtrtri(self._root, lower=True)[0] if self._root.size else self._root
        return np.einsum("ij,ij->j", half, half)
