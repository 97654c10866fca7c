"""A latent field as the core takes it: a sparse precision, and the variance of independent effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Combination


class Precision(NamedTuple):
    entries: Array
    log_det: float
    nugget: float


class Latent(ABC):
    #: Of the precision's entries, in the flattened matrix, rising.
    places: Array

    def __init__(self, size: int, places: Array) -> None:
        self.size, self.places = size, places
        self.pattern = np.searchsorted(places, np.arange(size + 1) * size), places % size
        #: Nodes with the same positive number sum to zero.
        self.groups = np.zeros(size, int)

    @abstractmethod
    def at(self, theta: Array) -> Precision:
        """Raises a `ModelError` outside the valid region."""

    def sampler(self, theta: Array) -> Callable[[np.random.Generator], Array]:
        """A group is tied down at one node, drawn, and then centred."""
        entries, groups = self.at(theta).entries.copy(), self.groups
        first = np.unique(groups, return_index=True)[1]
        entries[np.searchsorted(self.places, first[groups[first] > 0] * (self.size + 1))] *= 2
        noise = _core.Noise.sparse(_core.Elimination(*self.pattern), entries)

        def draw(rng: np.random.Generator) -> Array:
            x = noise.coloured(rng.standard_normal((self.size, 1))).ravel()
            return x - (np.bincount(groups, x)[groups] / np.bincount(groups)[groups]) * (groups > 0)

        return draw


class Markov(Latent):
    """A field whose precision is sparse as it stands. `own` are its parameters' positions, and a
    parameter that is left over is the nugget."""

    def __init__(self, block: Combination, own: Array) -> None:
        super().__init__(block.size, block.places)
        self._block, self._own, self._factor = block, own, _core.SparseCholesky(*self.pattern)

    def at(self, theta: Array) -> Precision:
        if not self._factor.factorise(entries := self._block.entries(theta[self._own], False)[0]):
            raise ModelError("These parameters give the field no valid covariance.")
        return Precision(entries, self._factor.log_det, float(np.delete(theta, self._own).sum()))


class Independent(Latent):
    def __init__(self, size: int) -> None:
        super().__init__(size, np.arange(size) * (size + 1))

    def at(self, theta: Array) -> Precision:
        return Precision(np.full(self.size, 1 / theta[0]), -self.size * np.log(theta[0]), 0.0)


class Intrinsic(Latent):
    """BYM's field, as Riebler and others (2016) scale it: θ is the spatial share and the variance.

    Each connected part sums to zero, and its variances have a geometric mean of 1 (Sørbye and Rue
    2014). An island is independent, with a variance of 1.
    """

    def __init__(self, links: Any, seen: Array) -> None:
        """`links` are symmetric, and `seen` marks the regions that have values."""
        n, part = links.shape[0], connected_components(links, directed=False)[1]
        degrees, sizes = links.sum(axis=1), np.bincount(part)
        matrix = sparse.csr_array(sparse.diags_array(degrees + (degrees == 0)) - links)
        matrix.sort_indices()
        rows, columns = matrix.tocoo().coords
        super().__init__(n, rows.astype(np.int64) * n + columns)
        linked, diagonal = sizes > 1, np.flatnonzero(rows == columns)
        self.groups = (np.cumsum(linked) * linked)[part]
        # Tied down at one node, a part's field differs from the centred one by a constant.
        first = np.unique(part, return_index=True)[1][linked]
        tied = matrix.data.copy()
        tied[diagonal[first]] *= 2
        (factor := _core.SparseCholesky(*self.pattern)).factorise(tied)
        own = factor.selected_inverse()[diagonal]
        with_mean = factor.solve(np.ones((n, 1))).ravel() / sizes[part]
        centred = own - 2 * with_mean + (np.bincount(part, with_mean) / sizes)[part]
        logs = np.bincount(part, np.log(np.where(linked[part], centred, 1))) / sizes
        self._unit, self._rank = matrix.data * np.exp(logs)[part[rows]], n - len(first)
        # The core's determinant has a factor of each part's size too, so Kirchhoff's is left in.
        self._log_det = factor.log_det - np.log(degrees[first]).sum() + logs @ (sizes - linked)
        self._log_det += 2 * np.log(sizes).sum()
        # A part with no values has nothing to fix its level while it is factorised.
        self._unit[diagonal[(np.bincount(part, seen) == 0)[part]]] *= 1 + 1e-8

    def at(self, theta: Array) -> Precision:
        share, variance = theta
        own = max(share, 1e-9) * variance
        log_det = self._log_det - self._rank * np.log(own)
        return Precision(self._unit / own, log_det, (1 - share) * variance)


class Conditioned(Latent):
    """Vecchia's (1988) precision. Each row of `terms` holds a node and the few that it is
    conditioned on, with −1 for none. `factor` gives, from θ, the weights that make a standard
    normal error of each row, the node's own weights, and the nugget."""

    def __init__(self, terms: Array, factor: Callable[[Array], tuple[Array, Array, float]]) -> None:
        size, self._factor = len(terms), factor
        terms = np.where(terms < 0, terms.max(axis=1, keepdims=True), terms).astype(np.int64)
        self._pairs = np.triu_indices(terms.shape[1])
        one, other = (terms[:, x] for x in self._pairs)
        upper = np.minimum(one, other) * size + np.maximum(one, other)
        upper, self._slots = np.unique(upper.ravel(), return_inverse=True)
        places, source = np.unique(np.r_[upper, upper % size * size + upper // size], True)
        self._source = source % len(upper)
        super().__init__(size, places)

    def at(self, theta: Array) -> Precision:
        weights, own, nugget = self._factor(theta)
        if not (np.isfinite(weights).all() and (own > 0).all()):
            raise ModelError("The field is singular at these parameters.")
        products = weights[:, self._pairs[0]] * weights[:, self._pairs[1]]
        entries = np.bincount(self._slots, products.ravel())[self._source]
        return Precision(entries, 2 * float(np.log(own).sum()), nugget)
