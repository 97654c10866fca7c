"""`SiteAR`: an autoregression in time, with a conditional structure among sites."""

import copy
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Params, Seed
from spatlat.data.matching import is_counter, labelled_matrix, rows_of
from spatlat.data.panel import site_coords
from spatlat.data.places import positions
from spatlat.errors import DataError, ModelError, listing, whole_number
from spatlat.models.base import Model, as_numbers, checked_shape
from spatlat.models.sites.dynamics import Dynamics
from spatlat.models.sites.entries import Entries

TIES = ("ar[own]", "ar[neighbors]", "prec[own]", "prec[neighbors]")
_MAX_STATE, _MAX_PARAMETERS = 20_000, 5_000_000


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

    _scaled = False

    def __init__(
        self, p: int = 1, neighbors: Any = None, lag_neighbors: Any = None, tie: Any = None
    ) -> None:
        self.p = whole_number("p", p, 0, 1000)
        matrices, self._ids = zip(*map(labelled_matrix, (neighbors, lag_neighbors)), strict=True)
        self.neighbors = _pattern(matrices[0], "neighbors")
        self.lag_neighbors = _pattern(matrices[1], "lag_neighbors")
        if sparse.issparse(self.neighbors) and (self.neighbors != self.neighbors.T).nnz:
            raise ModelError("The matrix of neighbors must be symmetric.")
        self._shared, self._groups = _ties(tie)
        self.labels = ()

    @property
    def tie(self) -> list[Any]:
        return [*self._shared, *([self._groups] if self._groups else [])]

    def __repr__(self) -> str:
        shown = [
            f"<{x.nnz:,} links>" if sparse.issparse(x) else repr(x)
            for x in (self.neighbors, self.lag_neighbors)
        ]
        ties = [*self._shared, *self._groups]
        return f"SiteAR({self.p}, {', '.join(shown)}{f', tie={ties}' * bool(ties)})"

    @one_blas_thread()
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
        model = self._on(names, site_coords(coords, names, lonlat), lonlat)
        means, given = model._mean(["const"]), as_numbers(params, "params")
        dynamics = model._dynamics(model._theta(params, means.labels))
        level = means.matrix(np.array([given.get(label, 0.0) for label in means.labels]))
        return dynamics.stationary(shape[0], np.random.default_rng(seed)) + level

    def _on(self, sites: Sequence[Hashable], coords: Array | None, lonlat: bool) -> Self:
        """This model, for those sites."""
        model, count = copy.copy(self), len(sites)
        if count * (self.p + 1) > _MAX_STATE:
            raise ModelError(
                f"{count:,} sites at {self.p + 1} times exceed the limit of {_MAX_STATE:,} values; "
                "a panel has a row for each time and a column for each site."
            )
        model._names = names = [str(site) for site in sites]
        for name, ids in zip(("neighbors", "lag_neighbors"), self._ids, strict=True):
            if ids is not None and not is_counter(ids):
                rows = rows_of(pd.Index(sites), ids, f"rows of {name}", "sites")
                setattr(model, name, getattr(self, name)[rows][:, rows])
        model._ids = None, None
        model._links = _links(model.neighbors, "neighbors", count, coords, lonlat)
        lagged = _links(
            model.lag_neighbors if self.p else 0, "lag_neighbors", count, coords, lonlat
        )
        if self.p * lagged.sum() + model._links.sum() / 2 > _MAX_PARAMETERS:
            raise ModelError(f"{self} has millions of parameters here; give it few neighbours.")

        def label(family: str, lag: int | str, j: int, k: int) -> str:
            kind = "own" if j == k else "neighbors"
            shared = f"{family}[{kind}]" in self._shared
            return f"{family}{lag}[{kind if shared else f'{names[j]},{names[k]}'}]"

        i, j, k = (x.tolist() for x in np.nonzero(np.broadcast_to(lagged, (self.p, count, count))))
        labels = [label("ar", lag + 1, a, b) for lag, a, b in zip(i, j, k, strict=True)]
        where = np.array(j, int), np.array(i, int) * count + np.array(k, int)
        model._ar = Entries((count, self.p * count), where, labels, "ar", self._groups)
        upper = np.nonzero(np.triu(model._links))
        labels = [label("prec", "", a, b) for a, b in zip(*upper, strict=True)]
        model._prec = Entries((count, count), upper, labels, "prec", self._groups)
        model.labels = model._ar.labels + model._prec.labels
        return model

    _names: list[str]
    _links: Array
    _ar: Entries
    _prec: Entries

    def _mean(self, terms: Sequence[str]) -> Entries:
        """[terms, sites]: the coefficients of the mean."""
        labels = [t if t in self._shared else f"{t}[{site}]" for t in terms for site in self._names]
        shape = len(terms), len(self._names)
        means = Entries(shape, np.nonzero(np.ones(shape)), labels, "mean", self._groups)
        known = [*TIES, *terms, *self._ar.groups, *self._prec.groups, *means.groups]
        if unknown := [name for name in (*self._shared, *self._groups) if name not in known]:
            raise ModelError(
                f"The tie {unknown[0]!r} matches nothing; name any of {listing([*TIES, *terms])}, "
                f"or make a group of labels such as {self.labels[0]!r}."
            )
        return means

    def _dynamics(self, theta: Array) -> Dynamics:
        split = len(self._ar.labels)
        upper = self._prec.matrix(theta[split : len(self.labels)])
        return Dynamics(self._ar.matrix(theta[:split]), upper + np.triu(upper, 1).T)


def _pattern(given: Any, name: str) -> Any:
    if given is None or (np.ndim(given) == 0 and not sparse.issparse(given)):
        return None if given is None else whole_number(name, given, 0, 10**6)
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.asarray(given, float))
    except (TypeError, ValueError):
        matrix = None
    if matrix is None or matrix.shape != matrix.shape[:1] * 2 or np.isnan(matrix.data).any():
        raise ModelError(f"{name} must be None, a count, or a square matrix without NaN.")
    return matrix != 0


def _ties(tie: Any) -> tuple[list[str], dict[str, list[str]]]:
    shared: list[str] = []
    groups: dict[str, list[str]] = {}
    for item in tie if isinstance(tie, list | tuple) else [] if tie is None else [tie]:
        if isinstance(item, str):
            shared += {"all": TIES, "none": ()}.get(item, (item,))
        elif isinstance(item, Mapping) and all(_are_labels(x) for x in item.values()):
            groups |= {str(name): list(members) for name, members in item.items()}
        else:
            raise ModelError(
                f"tie takes names such as 'ar[own]', or lists of labels by name: {item!r}."
            )
    return list(dict.fromkeys(shared)), groups


def _are_labels(members: Iterable[Any]) -> bool:
    listed = isinstance(members, list | tuple) and len(members) > 0
    return listed and all(isinstance(member, str) and member for member in members)


def _links(pattern: Any, name: str, count: int, coords: Array | None, lonlat: bool) -> Array:
    """[sites, sites], true on the diagonal."""
    links = np.eye(count, dtype=bool)
    if sparse.issparse(pattern):
        if pattern.shape[0] != count:
            raise ModelError(f"{name} is a matrix of {pattern.shape[0]} sites, not of {count}.")
        return links | pattern.toarray()
    if pattern is None or pattern >= count - 1:
        return np.ones_like(links)
    if pattern == 0:
        return links
    if coords is None:
        raise DataError(f"{name}={pattern} needs the places of the sites; give coords=.")
    distances = cdist(*[positions(coords, lonlat)] * 2)
    # Rounded, so that the order of the sites settles ties whatever the units.
    distances = np.where(links, -1, np.round(distances / (distances.max() or 1), 9))
    np.put_along_axis(links, distances.argsort(kind="stable")[:, : pattern + 1], True, axis=1)
    return links | links.T
