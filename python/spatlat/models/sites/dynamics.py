"""A vector autoregression with numbers in it. Series are [sites, times]."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.sparse.linalg import ArpackError, eigs

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError


def thin(matrix: Array) -> Any:
    """The matrix, in whichever form multiplies faster."""
    rows, cols = np.divmod(np.flatnonzero(matrix != 0), max(matrix.shape[1], 1))
    if matrix.size <= 2500 or len(rows) > 0.04 * matrix.size:
        return matrix
    return sparse.csr_array((matrix[rows, cols], (rows, cols)), shape=matrix.shape)


def inverse(root: Array) -> Array:
    """Of the matrix with that lower Cholesky factor."""
    lower = lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T


def lagged(series: Array, order: int) -> list[Array]:
    """x_t, x_{t−1}, …, x_{t−p} at the times from p on."""
    return [series[:, order - i : series.shape[1] - i] for i in range(order + 1)]


def _filtered(matrix: Any, series: Array) -> Array:
    """A sparse matrix times (x_t, x_{t−1}, …), at each time that has all of those."""
    out = np.empty((len(series), max(series.shape[1] + 1 - matrix.shape[1] // len(series), 0)))
    if out.size:
        _core.filter_series(matrix, series, out)
    return out


class Dynamics:
    """x_t = Σ A_i x_{t−i} + ε_t, where `ar` is [A_1 … A_p] and ε has the inverse of `precision`."""

    def __init__(self, ar: Array, precision: Array) -> None:
        self.ar, self.precision = ar, precision
        self.sites, self.order = len(ar), ar.shape[1] // len(ar)

    @cached_property
    def root(self) -> Array:
        try:
            return cholesky(self.precision, lower=True)
        except (np.linalg.LinAlgError, ValueError):
            raise ModelError("The values of prec must make a positive definite matrix.") from None

    @property
    def log_det(self) -> float:
        return 2 * float(np.log(self.root.diagonal()).sum())

    @cached_property
    def weights(self) -> Array:
        """W, such that ε_t' K ε_t = y' W y for y = (x_t, …, x_{t−p})."""
        weights = self.filter.T @ (self.thin_precision @ self.filter)
        return np.ascontiguousarray(weights.toarray("C") if sparse.issparse(weights) else weights)

    @cached_property
    def filter(self) -> Any:
        """The matrix that turns y into ε_t."""
        if sparse.issparse(self.thin_ar):
            return sparse.hstack([sparse.eye_array(self.sites), -self.thin_ar], format="csr")
        return thin(np.hstack([np.eye(self.sites), -self.ar]))

    def errors(self, series: Array) -> Array:
        """ε at the times from p on."""
        if sparse.issparse(self.filter):
            return _filtered(self.filter, series)
        p, out = self.order, series[:, self.order :].copy()
        for i, lag in enumerate(self._lags, 1):
            out -= (lag @ series)[:, p - i : -i]
        return out

    def weighted(self, errors: Array) -> Array:
        """K ε"""
        precision = self.thin_precision
        return _filtered(precision, errors) if sparse.issparse(precision) else precision @ errors

    def squares(self, errors: Array) -> float:
        """Σ ε_t' K ε_t"""
        if not sparse.issparse(self.thin_precision):
            return float(np.vdot(errors, self.precision @ errors))
        upper = sparse.triu(self.thin_precision)
        sums = _core.paired_sums(errors, errors, upper.row, upper.col, [0, errors.shape[1]])[0]
        return float(sums @ (upper.data * (1 + (upper.row != upper.col))))

    def gradient(self, series: Array) -> Array:
        """Of Σ ε_t' K ε_t / 2, in every value."""
        weighted = self.weighted(self.errors(series))
        p, out = self.order, np.zeros(series.shape)
        out[:, p:] = weighted
        for i, lag in enumerate(self._lags, 1):
            out[:, p - i : -i] -= lag.T @ weighted
        return out

    def noise(self, normal: Array) -> Array:
        """Errors ε, from a column of standard normal values for each."""
        return solve_triangular(self.root, normal, trans="T", lower=True, check_finite=False)

    def advance(self, state: Array, errors: Array | float = 0.0) -> Array:
        """One step of the state (x_t, …, x_{t−p+1}), which may have further columns."""
        newest = self.thin_ar @ state[: self.ar.shape[1]] + errors
        return np.concatenate([newest, state[: max(self.ar.shape[1] - self.sites, 0)]])

    def run(self, state: Array, errors: Array) -> Array:
        """[times, sites], from a state and each time's errors, as [times, sites]."""
        out = np.empty(errors.shape)
        for t, error in enumerate(errors):
            state = self.advance(state, error)
            out[t] = state[: self.sites]
        return out

    def stationary(self, times: int, rng: np.random.Generator) -> Array:
        """[times, sites]. The start is forgotten to one part in a thousand million."""
        if self.radius > 1 - 1e-5:
            raise ModelError(
                f"The autoregression has a root of modulus {self.radius:.6g}, so it has no "
                "stationary state to simulate."
            )
        spare = self.order * 20 + int(np.log(1e-9) / np.log(max(self.radius, 0.1)))
        state = np.zeros(max(self.order, 1) * self.sites)
        for count in [*np.diff(np.r_[0:spare:2000, spare]), times]:
            errors = self.noise(rng.standard_normal((count, self.sites)).T).T
            series = np.vstack([state.reshape(-1, self.sites)[::-1], self.run(state, errors)])
            state = series[: -max(self.order, 1) - 1 : -1].ravel()
        return series[-times:]

    @cached_property
    def radius(self) -> float:
        """The largest modulus among the eigenvalues of the companion matrix."""
        size = self.ar.shape[1]
        if not self.ar.any():
            return 0.0
        shift = sparse.eye_array(size, format="csr")[: size - self.sites]
        companion = sparse.vstack([sparse.csr_array(self.ar), shift], format="csr")
        if size > 400:
            try:
                start = np.cos(np.arange(size) ** 2.0)
                found = eigs(companion, 6, v0=start, ncv=60, maxiter=200, tol=1e-6)[0]
                return float(np.abs(found).max())
            except ArpackError:
                pass
        return float(np.abs(np.linalg.eigvals(companion.toarray())).max())

    @cached_property
    def thin_ar(self) -> Any:
        return thin(self.ar)

    @cached_property
    def thin_precision(self) -> Any:
        return thin(self.precision)

    @cached_property
    def _lags(self) -> list[Any]:
        return [thin(lag) for lag in np.hsplit(self.ar, self.order)] if self.order else []
