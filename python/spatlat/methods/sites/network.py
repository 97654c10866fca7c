"""The products of values that matter when each site has few links."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spatlat import _core
from spatlat._types import Array
from spatlat.models.sites.law import SiteLaw

MAX_FACTOR = 1e9  # numbers
_FEWEST_SITES, _MAX_DENSITY = 100, 0.1


class Network:
    """Where W can be other than zero. The likelihood, its score and its information read the Gram
    matrix only there."""

    def __init__(self, pattern: Any, sites: int, times: int, cells: Array, envelope: float) -> None:
        self.where: tuple[Array, Array] = pattern.tocoo().coords
        self.width, self._order = pattern.shape[0], pattern.shape[0] // sites - 1
        self._given, self._envelope = (pattern, sites, times, cells), envelope

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "links"}

    @cached_property
    def links(self) -> _core.GapLinks | None:
        """None if the gaps' factor is smaller in order of time, or might not fit in memory."""
        if self._envelope > MAX_FACTOR:
            return None
        with suppress(ValueError):
            if (links := _core.GapLinks(*self._given)).stored <= self._envelope:
                return links
        return None

    def products(self, series: Array) -> Array:
        """Σ y y' on the pattern."""
        (rows, cols), upper, ends = self.where, self._upper, [0, series.shape[1] - self._order]
        sums = np.empty(len(rows))
        sums[upper] = _core.paired_sums(series, series, rows[upper], cols[upper], ends)[0]
        return np.where(rows <= cols, sums, sums[np.lexsort(self.where)])

    @cached_property
    def _upper(self) -> Array:
        """The entries of a triangle, in an order that keeps linked sites in the cache."""
        (rows, cols), sites = self.where, self._given[1]
        linked = sparse.csr_array((np.ones(len(rows)), (rows % sites, cols % sites)))
        ranks = np.argsort(reverse_cuthill_mckee(linked, symmetric_mode=True))
        upper = np.flatnonzero(rows <= cols)
        return upper[np.argsort(ranks[rows[upper] % sites], kind="stable")]


def thin_pattern(law: SiteLaw) -> Any:
    """That of W, or None if dense algebra is faster."""
    sites, ar = len(law.links), law.ar
    if (
        sites < _FEWEST_SITES
        or max(law.links.mean(), len(ar.rows) / sites**2 / max(law.p, 1)) > 0.2
    ):
        return None
    lags = sparse.coo_array((np.ones(len(ar.rows)), (ar.rows, ar.cols)), shape=ar.shape)
    whole = sparse.hstack([sparse.eye_array(sites), lags], format="csr")
    pattern = sparse.csr_array(whole.T @ sparse.csr_array(1.0 * law.links) @ whole).sorted_indices()
    return pattern if pattern.nnz <= _MAX_DENSITY * pattern.shape[0] ** 2 else None
