"""A CARMA field's covariance, from its labels or from coordinates that suit a search."""

import numpy as np
from scipy.linalg import solve_triangular

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.models.law import Domain
from spatlat.models.points.component import Basis, Component, Scales, positive
from spatlat.models.points.convolution import transform_constant
from spatlat.models.points.roots import Roots


class CarmaTerm(Component):
    """G(r) √Σ = Σ_j N_j h_j(r), with q + 1 lower-triangular matrices N_j.

    The labels scale each column so that G(0) has a unit diagonal, which fails where that diagonal
    passes through zero. The coordinates are the matrices that go with an orthonormal basis for the
    h_j. They are regular there, and also where two roots merge.
    """

    def __init__(self, p: int, q: int, waves: int, nvars: int, ndim: int) -> None:
        super().__init__(nvars, ndim)
        self.roots, self.p, self.q = Roots(p, waves, ndim), p, q
        self._paper = (p, q, waves) == (2, 1, 0)
        self._pairs = np.triu_indices(p)
        self._lower = np.broadcast_to(np.tri(nvars, dtype=bool), (q + 1, nvars, nvars))
        #: The entries of the matrices that have labels.
        self._named = self._lower.copy()
        self._named[int(self._paper)] &= ~np.eye(nvars, dtype=bool)
        names = ["phi", "psi"] if self._paper else [f"b{j}" for j in range(q + 1)]
        entries = [f"{names[j]}[{i + 1},{k + 1}]" for j, i, k in np.argwhere(self._named)]
        self.labels = (*self.roots.labels, *entries, *(f"sigma2[{i + 1}]" for i in range(nvars)))

    def check(self, theta: Array) -> None:
        self.roots.check(theta[: self.p], distinct=not self._paper)
        if (theta[-self.nvars :] <= 0).any():
            raise ModelError("Each sigma2 is a variance and must be positive.")
        with np.errstate(all="ignore"):
            if not np.isfinite(self.split(theta)[1]).all():
                raise ModelError("The kernel cannot be scaled to a unit diagonal at distance 0.")

    def kernel(self, theta: Array, r: Array) -> Array:
        """[n, m, m]: G(r) √Σ."""
        return np.tensordot(self.roots.functions(theta[: self.p], r).T, self._weights(theta), 1)

    def split(self, theta: Array) -> tuple[Array, Array]:
        weights, (i, j) = self._weights(theta), self._pairs
        products = weights[i] @ weights[j].swapaxes(1, 2)
        both = products + products.swapaxes(1, 2)
        return theta[: self.p], both / (1 + (i == j))[:, None, None]

    def basis(self, shape: Array, r: Array, gradient: bool) -> Basis:
        layers = self.roots.convolutions(shape, r)[: 1 + gradient * self.p, *self._pairs]
        used = layers.any(axis=-1)
        mixing = np.zeros((*used.shape, np.count_nonzero(used)))
        mixing[used] = np.eye(mixing.shape[-1])
        return Basis(layers[used], mixing)

    def spectra(self, shape: Array, omega: Array) -> Array:
        transforms = self.roots.transforms(shape, omega)
        return transforms[self._pairs[0]] * transforms[self._pairs[1]]

    def start(self, length: float, covariance: Array) -> Array:
        root = np.linalg.cholesky(covariance / (self.q + 1))
        shape = self.roots.start(length)
        # Both signs of each basis function are possible; take those that add up at the origin.
        origin = np.linalg.solve(self._root(shape), self._origin(shape))
        matrices = np.where(origin < 0, -1, 1)[:, None, None] * root
        return self.parameters(np.append(self.roots.coordinates(shape), matrices[self._lower]))

    def peaked_start(self, length: float, covariance: Array) -> Array:
        """A narrow peak on a broad base of the same sign, each with half of the variance.

        `start` gives the base the other sign. The likelihood often has a mode for each.
        """
        if not self._paper:
            return self.start(length, covariance)
        shape = self.roots.start(length)
        root = self._root(shape)
        weights = root.T @ (1 / np.linalg.norm(root, axis=1))
        matrices = np.multiply.outer(
            weights / np.linalg.norm(weights), np.linalg.cholesky(covariance)
        )
        return self.parameters(np.append(self.roots.coordinates(shape), matrices[self._lower]))

    def label_domains(self, scales: Scales) -> list[Domain]:
        length = np.sqrt(scales.spacing * scales.diameter)
        ratios = scales.spread[:, None] / scales.spread
        units = [
            ratios[i, k] / (1 if self._paper else length ** (2 * j))
            for j, i, k in np.argwhere(self._named)
        ]
        sheet = scales.spread**2 / (transform_constant(self.ndim) * length**self.ndim)
        return [
            *self.roots.label_domains(scales),
            *(Domain(unit=unit) for unit in units),
            *(positive(unit, 1e16) for unit in sheet),
        ]

    def signs(self) -> Array:
        return np.append(self.roots.signs, np.ones(len(self.labels) - self.p))

    def domains(self, scales: Scales) -> list[Domain]:
        rows = np.nonzero(self._lower)[1]
        return self.roots.domains(scales) + [Domain(unit=scales.spread[i]) for i in rows]

    def coordinates(self, theta: Array) -> Array:
        shape = theta[: self.p]
        matrices = np.tensordot(self._root(shape).T, self._matrices(theta), 1)
        return np.append(self.roots.coordinates(shape), matrices[self._lower])

    def parameters(self, u: Array) -> Array:
        shape, matrices = self.roots.shape(u[: self.p]), np.zeros(self._lower.shape)
        matrices[self._lower] = u[self.p :]
        flat = matrices.reshape(self.q + 1, -1)
        flat[:] = solve_triangular(self._root(shape).T, flat, check_finite=False)
        diagonal = self._origin(shape) @ matrices.diagonal(0, 1, 2)
        matrices /= diagonal if self._paper else matrices[0].diagonal().copy()
        return np.concatenate([shape, matrices[self._named], diagonal**2])

    def edges(self, theta: Array, scales: Scales) -> list[str]:
        return self.roots.edges(theta[: self.p], scales)

    def _shapes(self, shape: Array) -> Array:
        """[q + 1, p]: the h_j, in terms of the roots' functions."""
        return np.eye(2) if self._paper else self.roots.powers(shape, self.q)

    def _origin(self, shape: Array) -> Array:
        return self._shapes(shape) @ self.roots.functions(shape, np.zeros(1))[:, 0]

    def _root(self, shape: Array) -> Array:
        """R such that h = R g, for orthonormal functions g."""
        shapes = self._shapes(shape)
        return np.linalg.cholesky(shapes @ self.roots.gram(shape) @ shapes.T)

    def _matrices(self, theta: Array) -> Array:
        """The N_j."""
        matrices, eye = np.zeros(self._lower.shape), np.eye(self.nvars)
        matrices[self._named] = theta[self.p : -self.nvars]
        matrices[int(self._paper)] += eye * (1 - matrices[0].diagonal()) if self._paper else eye
        diagonal = self._origin(theta[: self.p]) @ matrices.diagonal(0, 1, 2)
        return matrices * (np.sqrt(theta[-self.nvars :]) / diagonal)

    def _weights(self, theta: Array) -> Array:
        """[p, m, m]: the matrix that multiplies each of the roots' functions."""
        return np.tensordot(self._shapes(theta[: self.p]).T, self._matrices(theta), 1)
