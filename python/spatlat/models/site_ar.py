"""`SiteAR`: an autoregression in time, with a conditional structure among sites."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spatlat._progress import working
from spatlat._types import Array, Params, Seed
from spatlat.data.panel import site_coords
from spatlat.errors import ModelError
from spatlat.models.base import Model
from spatlat.models.law import as_numbers, checked_shape
from spatlat.models.sites.law import SiteLaw


class SiteAR(Model):
    """x_t − const = Σ A_i (x_{t−i} − const) + ε_t, where ε has the precision matrix K.

    `ar1[j,k]` is the effect of site k on site j one step later, and `prec[j,k]` is an entry of K:
    zero means that two sites' errors are independent given the others. `SiteAR(p)` is the full
    vector autoregression, and `lag_neighbors=0` the model of Dimitriou-Fakalou (2006, chapter 5).

    Parameters
    ----------
    p
        How many earlier times enter.
    neighbors, lag_neighbors
        Which pairs of sites have an entry in K, and in each A_i. `None` is all of them, and a
        number k those where either site is among the other's k nearest. A matrix, dense or sparse,
        marks the pairs; for lags, `[j, k]` lets the past of k enter the equation of j. A DataFrame
        or libpysal weights are matched to the sites by label.
    tie
        What the sites share: any of `"ar[own]"`, `"ar[neighbors]"`, `"prec[own]"`,
        `"prec[neighbors]"` and the terms of the mean, such as `"const"`; `"all"` is the first four.
        A mapping, such as `{"c": ["ar1[a,b]", "-ar1[b,a]"]}`, makes groups of labels, and may
        stand in the list too.
    """

    _law: SiteLaw

    def __init__(
        self, p: int = 1, neighbors: Any = None, lag_neighbors: Any = None, tie: Any = None
    ) -> None:
        self._law = SiteLaw(self, p, neighbors, lag_neighbors, tie)
        self.p = self._law.p

    @property
    def neighbors(self) -> Any:
        return self._law.neighbors

    @property
    def lag_neighbors(self) -> Any:
        return self._law.lag_neighbors

    @property
    def tie(self) -> list[Any]:
        return [*self._law.shared, *([self._law.groups] if self._law.groups else [])]

    def __repr__(self) -> str:
        shown = [
            f"<{x.nnz:,} links>" if sparse.issparse(x) else repr(x)
            for x in (self.neighbors, self.lag_neighbors)
        ]
        ties = [*self._law.shared, *self._law.groups]
        return f"SiteAR({self.p}, {', '.join(shown)}{f', tie={ties}' * bool(ties)})"

    @working("simulating")
    def simulate(
        self,
        params: Params,
        shape: Sequence[int],
        seed: Seed = None,
        *,
        coords: Any = None,
        lonlat: bool = False,
        sites: Sequence[Hashable] | None = None,
    ) -> Array:
        """The stationary process, as an array of that shape: times × sites.

        The labels name the sites 0, 1, … unless `sites` gives their names.
        """
        if len(shape := checked_shape(shape)) != 2 or (
            sites is not None and len(sites) != shape[1]
        ):
            raise ModelError("shape must be the number of times, then that of the sites.")
        names = list(range(shape[1]) if sites is None else sites)
        law = self._law.on(names, site_coords(coords, names, lonlat), lonlat)
        means, given = law.mean(["const"]), as_numbers(params, "params")
        dynamics = law.dynamics(law.theta(params, means.labels))
        level = means.matrix(np.array([given.get(label, 0.0) for label in means.labels]))
        return dynamics.stationary(shape[0], np.random.default_rng(seed)) + level
