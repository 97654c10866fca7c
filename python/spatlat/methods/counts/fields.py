"""A latent field as the core takes it: a sparse precision, and a nugget."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatlat import _core
from spatlat._types import Array, Sampler
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Combination
from spatlat.methods.mixed.markov import Window
from spatlat.models.regions.bym import ScaledCAR


class Precision(NamedTuple):
    entries: Array
    log_det: float
    nugget: float


class Latent(ABC):
    #: Of the precision's entries, in the flattened matrix, rising.
    places: Array
    #: Whether the precision at another θ costs little more than its entries.
    is_quick = True

    def __init__(self, size: int, places: Array) -> None:
        self.size, self.places = size, places
        self.pattern = np.searchsorted(places, np.arange(size + 1) * size), places % size
        #: Nodes with the same positive number sum to zero.
        self.groups = np.zeros(size, int)

    @abstractmethod
    def at(self, theta: Array) -> Precision:
        """Raises a `ModelError` outside the valid region."""

    def sampler(self, theta: Array) -> Sampler:
        noise = _core.Noise.sparse(_core.Elimination(*self.pattern), self.at(theta).entries)
        return lambda rng: noise.coloured(rng.standard_normal(self.size))


class Markov(Latent):
    """A field whose precision is sparse as it stands. `own` are its parameters' positions, and a
    parameter that is left over is the nugget."""

    def __init__(
        self, block: Combination, own: Array, check: Callable[[Array], None] | None = None
    ) -> None:
        super().__init__(block.size, block.places)
        self._check, self.is_quick = check, not isinstance(block, Window)
        self._block, self._own, self._factor = block, own, _core.SparseCholesky(*self.pattern)

    def at(self, theta: Array) -> Precision:
        if self._check:
            self._check(theta[self._own])
        if not self._factor.factorise(entries := self._block.entries(theta[self._own], False)[0]):
            raise ModelError("These parameters give the field no valid covariance.")
        return Precision(entries, self._factor.log_det, float(np.delete(theta, self._own).sum()))


class Independent(Latent):
    def __init__(self, size: int) -> None:
        super().__init__(size, np.arange(size) * (size + 1))

    def at(self, theta: Array) -> Precision:
        return Precision(np.full(self.size, 1 / theta[0]), -self.size * np.log(theta[0]), 0.0)


class Intrinsic(Latent):
    """BYM's field: θ is the spatial share and the variance."""

    def __init__(self, unit: ScaledCAR, seen: Array) -> None:
        """`seen` marks the regions that have values."""
        rows, columns = unit.matrix.tocoo().coords
        super().__init__(len(seen), rows.astype(np.int64) * len(seen) + columns)
        self.groups, self._scaled = unit.groups, unit
        # A part with no values has nothing to fix its level while it is factorised.
        bare = (np.bincount(unit.groups, seen) == 0)[unit.groups]
        self._unit = unit.matrix.data * (1 + 1e-8 * ((rows == columns) & bare[rows]))
        # The core's determinant has a factor of each part's size.
        self._log_det = unit.log_det + np.log(np.bincount(unit.groups)[1:]).sum()

    def sampler(self, theta: Array) -> Sampler:
        draw = self._scaled.sampler()
        return lambda rng: np.sqrt(theta.prod()) * draw(rng)

    def at(self, theta: Array) -> Precision:
        share, variance = theta
        own = max(share, 1e-9) * variance
        log_det = self._log_det - self._scaled.rank * np.log(own)
        return Precision(self._unit / own, log_det, (1 - share) * variance)


class Conditioned(Latent):
    """Vecchia's (1988) precision. Each row of `terms` holds a node and the few that it is
    conditioned on, with −1 for none. `factor` gives, from θ, the weights that make a standard
    normal error of each row, the node's own weights, and the nugget."""

    is_quick = False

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
