"""The mean of each variable: a linear function of the same terms, with its own coefficients."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from spatlat._types import Array
from spatlat.engine.estimator import Correction
from spatlat.errors import DataError


class Regression:
    """Least squares first, so that an offset costs no digits; a likelihood then adds a correction.

    The coefficients are `ordinary + basis @ shift`, for each variable in turn. `values` is
    [rows, variables], and `held` has each coefficient, with NaN where it is free.
    """

    def __init__(self, values: Array, terms: Array, held: Array, names: Sequence[object]) -> None:
        self.terms, self.shape = terms, (values.shape[1], terms.shape[1])
        held = held.reshape(self.shape)
        ordinary, bases = np.nan_to_num(held), []
        #: [rows, variables]
        self.residuals = np.empty(values.shape)
        #: log|X'X|, over the free terms.
        self.log_det = 0.0
        for q, (column, name) in enumerate(zip(values.T, names, strict=True)):
            seen, free = ~np.isnan(column), np.isnan(held[q])
            rows = terms if seen.all() else terms[seen]
            inverse = inverse_root(rows[:, free], name)
            for _ in range(2):  # the second pass mends the rounding of the first
                left = column[seen] - rows @ ordinary[q]
                ordinary[q, free] += inverse @ (inverse.T @ (left @ rows)[free])
            self.residuals[:, q] = column - terms @ ordinary[q]
            self.log_det -= 2 * np.log(np.abs(inverse.diagonal())).sum()
            bases.append(np.eye(len(free))[:, free] @ inverse)
        self.ordinary = ordinary.ravel()
        self.basis = block_diag(*bases).reshape(held.size, sum(b.shape[1] for b in bases))

    def columns(self, terms: Array, variables: Array) -> Array:
        """The rows of the correction's design, orthonormal over the data, for single values."""
        out, size = np.zeros((len(terms), self.basis.shape[1])), self.shape[1]
        for q in range(self.shape[0]):
            own = variables == q
            out[own] = terms[own] @ self.basis[q * size : (q + 1) * size]
        return out

    def stacked(self) -> Array:
        """For one variable with no gaps: its residuals, then the design of their correction."""
        return np.column_stack([self.residuals, self.terms @ self.basis])

    def trend(self, shift: Array, terms: Array | None = None) -> Array:
        """[rows, variables]: the mean for those terms; by default, at the data."""
        terms = self.terms if terms is None else terms
        return terms @ self.coefficients(shift).reshape(self.shape).T

    def coefficients(self, shift: Array) -> Array:
        return self.ordinary + self.basis @ shift

    def correction(self, beta: Array, cov: Array) -> Correction:
        """The one that gives these coefficients, with this covariance."""
        # The rows of the basis are in the units of the covariates, which may be far apart.
        sizes = np.linalg.norm(self.basis, axis=1, keepdims=True)
        inverse = np.linalg.pinv(self.basis / (sizes := np.where(sizes > 0, sizes, 1)), 0) / sizes.T
        return Correction(inverse @ (beta - self.ordinary), inverse @ cov @ inverse.T)


def inverse_root(rows: Array, name: object = "value") -> Array:
    """The triangular matrix that makes the columns orthonormal."""
    count, size = rows.shape
    if size == 0:
        return np.zeros((0, 0))
    root = np.linalg.qr(rows, mode="r") if size > 1 else np.sqrt(rows.T @ rows)
    if count < size or (np.abs(np.diag(root)) <= 1e-11 * np.linalg.norm(root, axis=0)).any():
        raise DataError(
            f"The covariates are collinear over the {count} points where {name!r} was measured; "
            "drop a term, or merge the levels that it lacks."
        )
    return solve_triangular(root, np.eye(size))
