"""The filter I − ρW: the ρ for which it is valid, its determinant and its inverse."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError

#: The most sites for which every eigenvalue of W is computed.
DENSE_SITES = 1000
_STEP = 1e-12


class Spectrum(NamedTuple):
    """tr f(W) is Σ weights · f(nodes): exactly for a small W, and roughly for a large one."""

    nodes: Array
    weights: Array

    def log_det(self, rho: float) -> float:
        return float((self.weights @ np.log(1 - rho * self.nodes)).real)

    def trace(self, rho: float, power: int = 1) -> float:
        """tr Gᵖ, where G = W (I − ρW)⁻¹."""
        return float((self.weights @ (self.nodes / (1 - rho * self.nodes)) ** power).real)


class WeightsFilter:
    def __init__(self, W: Any) -> None:
        self.W, self.n = W, int(W.shape[0])
        self.small = self.n <= DENSE_SITES

    @cached_property
    def norm(self) -> float:
        """No eigenvalue is larger than this."""
        return float(min(abs(self.W).sum(axis=axis).max() for axis in (0, 1)))

    @cached_property
    def similar(self) -> tuple[Any, Array] | None:
        return _symmetrised(self.W)

    @cached_property
    def spectrum(self) -> Spectrum:
        symmetric = self.similar[0] if self.similar else None
        if not self.small:
            return _quadrature(self.W if symmetric is None else symmetric)
        if symmetric is None:
            return Spectrum(np.linalg.eigvals(self.W.toarray()), np.ones(self.n))
        return Spectrum(np.linalg.eigvalsh(symmetric.toarray()), np.ones(self.n))

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The ρ about zero for which the filter is invertible.

        For a large W the ends are estimates, and a `Factor` has the last word inside them.
        """
        nodes, tiny = self.spectrum.nodes / self.norm, 1e-6
        real = nodes.real[np.abs(nodes.imag) < tiny] if self.small else nodes.real
        least, most = max(real.min(initial=0), -1), min(real.max(initial=0), 1)
        sums = self.W.sum(axis=1) / self.norm
        if self.W.data.min() > 0 and np.allclose(sums[self.W.indices], 1, rtol=1e-12, atol=0):
            most = 1  # the sites that are anyone's neighbour have equal row sums
        return (
            float(1 / (least * self.norm)) if least < -tiny else -np.inf,
            float(1 / (most * self.norm)) if most > tiny else np.inf,
        )

    def allows(self, rho: float) -> bool:
        return abs(rho) * self.norm < 1 - 1e-12 or (
            self.interval[0] < rho * (1 + 1e-12) < self.interval[1]
        )

    def at(self, rho: float) -> "Factor":
        if not (factor := Factor(self)).move(rho):
            raise self.refusal(rho)
        return factor

    def refusal(self, rho: float, label: str = "rho") -> ModelError:
        low, high = self.interval
        return ModelError(
            f"{label}={rho:g} is not valid for these weights: it must lie strictly between "
            f"{'' if self.small else 'about '}{low:.4g} and {high:.4g}, where I - rho W is "
            "invertible."
        )


class Factor:
    """I − ρW at one ρ after another: by Cholesky where W is similar to a symmetric matrix."""

    log_det: float

    def __init__(self, weights: WeightsFilter) -> None:
        self.weights, self.rho, self._cholesky = weights, np.nan, None
        #: At each ρ so far, the exact tr G less that of the spectrum.
        self._errors: dict[float, float] = {}
        if weights.similar and np.ptp(weights.similar[1]) < 50:
            pattern = (weights.similar[0] + sparse.eye_array(weights.n)).sorted_indices()
            self._diagonal = pattern.indices == pattern.tocoo().row
            self._links, self._scale = (
                pattern.data * ~self._diagonal,
                np.exp(weights.similar[1] / 2),
            )
            self._cholesky = _core.SparseCholesky(pattern.indptr, pattern.indices)

    def move(self, rho: float) -> bool:
        """False if ρ is not valid. An LU takes a complex step, which gives the exact slope."""
        if rho == self.rho or not self.weights.allows(rho):
            return rho == self.rho
        self.rho, weights = np.nan, self.weights
        if self._cholesky:
            if not self._cholesky.factorise(self._diagonal - rho * self._links):
                return False
            self.log_det = self._cholesky.log_det
        else:
            matrix = sparse.eye_array(weights.n) - (rho + 1j * _STEP / weights.norm) * weights.W
            if (lu := factorised(matrix, pivoting=weights.small)) is None:
                return False
            self._lu, self.log_det = lu, float(np.log(np.abs(lu.U.diagonal().real)).sum())
        self.rho = rho
        return True

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if not self._cholesky:
            return self._lu.solve(right.astype(complex), "T" if transposed else "N").real
        scale = self._scale[:, None] ** (-1 if transposed else 1)
        return (self._cholesky.solve(right.reshape(len(scale), -1) * scale) / scale).reshape(
            right.shape
        )

    def traces(self, rho: float, by_spectrum: bool, exact: bool = True) -> tuple[float, float]:
        """tr G and tr G², where G = W (I − ρW)⁻¹.

        The second is the slope of the first. So the spectrum's is corrected by the slope of the
        first's error since a ρ close by; unless `exact`, only if there has been one.
        """
        weights, spectrum = self.weights, self.weights.spectrum
        if by_spectrum:
            return spectrum.trace(rho), spectrum.trace(rho, 2)
        room = min(1 / weights.norm, *np.abs(np.subtract(weights.interval, rho)))
        near = [x for x in self._errors if 1e-7 * room < abs(x - rho) < 0.05 * room]
        if exact and not near:
            near = [rho - np.copysign(1e-4 * room, rho)]
        other = min(near, key=lambda x: abs(x - rho), default=None)
        tilt = 0 if other is None else (-self._error(other) + self._error(rho)) / (rho - other)
        return spectrum.trace(rho) + self._error(rho), spectrum.trace(rho, 2) + tilt

    def asymmetry(self, rho: float) -> float:
        """tr G'G − tr G² = ½‖G − G'‖²: exact for a small W, and else by seeded probes."""
        W, n = self.weights.W, self.weights.n
        if not self.move(rho) or not (W != W.T).nnz:
            return 0.0
        if self.weights.small:
            probes, count = np.eye(n), 1
        else:
            signs = np.random.default_rng(1).choice([-1.0, 1.0], (2, n, max(4, 200_000 // n)))
            probes, count = np.hstack([*signs]), 2 * signs.shape[2]
        difference: Array = W @ self.solve(probes) - W.T @ self.solve(probes, transposed=True)
        return float(np.linalg.norm(difference)) ** 2 / (2 * count)

    def _error(self, rho: float) -> float:
        if rho not in self._errors:
            self.move(rho)
            if self._cholesky:
                trace = self._cholesky.selected_inverse() @ self._links
            else:
                pivots = self._lu.U.diagonal()
                trace = -(pivots.imag / pivots.real).sum() * self.weights.norm / _STEP
            self._errors[rho] = float(trace) - self.weights.spectrum.trace(rho)
        return self._errors[rho]


def factorised(matrix: Any, pivoting: bool = False) -> Any:
    """SciPy's sparse LU, or None. Without pivoting, every pivot must be positive, as it is between
    the identity and singularity if the matrix is similar to a symmetric one or ρW ≥ 0."""
    effort = {"relax": 8, "panel_size": 2, "options": {"SymmetricMode": True}}
    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=float(pivoting), **effort)
    except RuntimeError:  # exactly singular
        return None
    positive = pivoting or (lu.U.diagonal().real.min() > 0 and (lu.perm_r == lu.perm_c).all())
    return lu if positive else None


def _symmetrised(W: Any) -> tuple[Any, Array] | None:
    """A symmetric D W D⁻¹ with D diagonal, and 2 log D. Standardised weights usually have one."""
    n, mirror = W.shape[0], W.T.tocsr()
    same = np.array_equal(W.indptr, mirror.indptr) and np.array_equal(W.indices, mirror.indices)
    if not same or (ratio := W.data / mirror.data).min() <= 0:
        return None
    steps = sparse.csr_array((np.log(ratio), W.indices, W.indptr), W.shape)
    rows, columns = W.tocoo().coords
    # Add up the steps along a spanning forest, whose roots hang from an extra site n.
    roots = np.unique(connected_components(W, directed=False)[1], return_index=True)[1]
    links = np.append(rows, np.full(len(roots), n)), np.append(columns, roots)
    forest = sparse.csr_matrix((np.ones(len(links[0])), links), (n + 1, n + 1))
    parent = breadth_first_order(forest, n)[1][:n]
    parent[roots] = roots
    level = steps[parent, np.arange(n)]
    while (parent[parent] != parent).any():
        level, parent = level + level[parent], parent[parent]
    if np.abs(level[columns] - level[rows] - steps.data).max() > 1e-10:
        return None
    return sparse.csr_array((W.data / np.sqrt(ratio), W.indices, W.indptr), W.shape), level


def _quadrature(W: Any, probes: int = 2, steps: int = 40) -> Spectrum:
    """Ritz values and their weights, by Arnoldi's iteration from seeded random signs."""
    n, rng = W.shape[0], np.random.default_rng(0)
    basis, nodes, weights = np.empty((steps + 1, n)), [], []
    for _ in range(probes):
        basis[0] = rng.choice([-1.0, 1.0], n) / np.sqrt(n)
        H = np.zeros((steps + 1, steps))
        for k in range(1, steps + 1):
            vector = W @ basis[k - 1]
            H[:k, k - 1] = basis[:k] @ vector
            vector -= H[:k, k - 1] @ basis[:k]
            H[k, k - 1] = np.linalg.norm(vector)
            if H[k, k - 1] <= 1e-7 * np.abs(H).max():
                break
            basis[k] = vector / H[k, k - 1]
        values, vectors = np.linalg.eig(H[:k, :k])
        nodes.append(values)
        weights.append(vectors[0] * np.linalg.pinv(vectors)[:, 0] * n / probes)
    return Spectrum(np.concatenate(nodes), np.concatenate(weights))
