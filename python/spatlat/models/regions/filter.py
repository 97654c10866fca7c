"""The filter I − ρW: the ρ for which it is valid, its determinant and its inverse."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from spatlat._types import Array
from spatlat.errors import ModelError

#: The most sites for which every eigenvalue of W is computed.
DENSE_SITES = 1000


class Factor(NamedTuple):
    log_det: float
    slope: float  # ∂ log det / ∂ρ, if it was asked for
    lu: Any  # SciPy's SuperLU object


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
        #: No eigenvalue is larger than this.
        self.norm = float(min(abs(W).sum(axis=axis).max() for axis in (0, 1)))

    @cached_property
    def spectrum(self) -> Spectrum:
        symmetric = _symmetrised(self.W)
        if not self.small:
            return _quadrature(self.W if symmetric is None else symmetric)
        if symmetric is None:
            return Spectrum(np.linalg.eigvals(self.W.toarray()), np.ones(self.n))
        return Spectrum(np.linalg.eigvalsh(symmetric.toarray()), np.ones(self.n))

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The ρ about zero for which the filter is invertible.

        For a large W the ends are estimates, and `factor` has the last word inside them.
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

    def factor(self, rho: float, slope: bool = False) -> Factor | None:
        """None if ρ is not valid. The slope is exact: it comes from a complex step in ρ."""
        if abs(rho) * self.norm > 1 - 1e-12:
            low, high = self.interval
            if not low < rho * (1 + 1e-12) < high:
                return None
        step = 1e-12 / self.norm
        matrix = (sparse.eye_array(self.n) - (rho + 1j * step if slope else rho) * self.W).tocsc()
        try:
            lu = splu(
                matrix,
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=float(self.small),
                relax=8,
                panel_size=2,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # exactly singular
            return None
        pivots = lu.U.diagonal()
        # Positive pivots characterise validity if W is similar to a symmetric matrix, or ρW ≥ 0.
        if not self.small and (pivots.real.min() <= 0 or (lu.perm_r != lu.perm_c).any()):
            return None
        log_det = np.log(np.abs(pivots.real)).sum()
        return Factor(float(log_det), float((pivots.imag / pivots.real).sum() / step), lu)

    def valid_factor(self, rho: float) -> Factor:
        if (factor := self.factor(rho)) is None:
            low, high = self.interval
            raise ModelError(
                f"rho={rho:g} is not valid for these weights: it must lie strictly between "
                f"{'' if self.small else 'about '}{low:.4g} and {high:.4g}, where I - rho W is "
                "invertible."
            )
        return factor


def _symmetrised(W: Any) -> Any:
    """The symmetric D W D⁻¹ with D diagonal, or None. Row-standardised weights usually have one."""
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
    return sparse.csr_array((W.data / np.sqrt(ratio), W.indices, W.indptr), W.shape)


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
