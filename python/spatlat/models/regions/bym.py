"""The law of Besag, York and Mollié's (1991) model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatlat import _core
from spatlat._types import Array, Sampler, Seed
from spatlat.errors import ModelError
from spatlat.models.regions.law import WeightsLaw


class ScaledCAR:
    """An intrinsic CAR on symmetric links. Each connected part sums to zero, and its variances have
    a geometric mean of 1 (Sørbye and Rue 2014). An island is independent, with a variance of 1."""

    def __init__(self, links: Any) -> None:
        n, part = links.shape[0], connected_components(links, directed=False)[1]
        degrees, sizes = links.sum(axis=1), np.bincount(part)
        #: The precision.
        self.matrix = sparse.csr_array(sparse.diags_array(degrees + (degrees == 0)) - links)
        self.matrix.sort_indices()
        rows, columns = self.matrix.tocoo().coords
        linked, diagonal = sizes > 1, np.flatnonzero(rows == columns)
        #: The number of each region's part, from 1; and 0 for an island.
        self.groups = (np.cumsum(linked) * linked)[part]
        # Tied down at one region, a part's field differs from the centred one by a constant.
        first = np.unique(part, return_index=True)[1][linked]
        self._ties = diagonal[first]
        factor = _core.SparseCholesky(self.matrix.indptr, self.matrix.indices)
        factor.factorise(self._tied())
        with_mean = factor.solve(np.ones((n, 1))).ravel() / sizes[part]
        variances = factor.selected_inverse()[diagonal] - 2 * with_mean
        variances += (np.bincount(part, with_mean) / sizes)[part]
        logs = np.bincount(part, np.log(np.where(linked[part], variances, 1))) / sizes
        self.matrix.data *= np.exp(logs)[part[rows]]
        #: The number of eigenvalues that are not zero, and the sum of their logarithms.
        self.rank = n - len(first)
        self.log_det = factor.log_det + np.log(sizes[linked] / degrees[first]).sum()
        self.log_det += logs @ (sizes - linked)

    def sampler(self) -> Sampler:
        plan, groups = _core.Elimination(self.matrix.indptr, self.matrix.indices), self.groups
        noise, sizes = _core.Noise.sparse(plan, self._tied()), np.bincount(groups)[groups]

        def draw(rng: np.random.Generator) -> Array:
            x = noise.coloured(rng.standard_normal(len(groups)))
            return x - np.bincount(groups, x)[groups] / sizes * (groups > 0)

        return draw

    def _tied(self) -> Array:
        entries = self.matrix.data.copy()
        entries[self._ties] *= 2
        return entries


class BYMLaw(WeightsLaw):
    labels = ("phi", "sigma2")

    def scaled_car(self) -> ScaledCAR:
        return ScaledCAR(((self.filter.W != 0) + (self.filter.W.T != 0)).astype(float))

    def sampler(self, theta: Array, trend: Array, root: Array) -> Callable[[Seed], Array]:
        field, (spatial, own) = (
            self.scaled_car().sampler(),
            np.sqrt(theta[1] * np.r_[theta[0], 1 - theta[0]]),
        )

        def draw(seed: Seed) -> Array:
            rng = np.random.default_rng(seed)
            return trend + spatial * field(rng) + own * rng.standard_normal(len(trend)) / root

        return draw

    def check_value(self, label: str, value: float) -> None:
        if label == "phi" and not 0 <= value <= 1:
            raise ModelError(f"phi is a share and must lie between 0 and 1, not {value:g}.")
        super().check_value(label, value)
