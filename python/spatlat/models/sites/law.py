"""The law of an autoregression in time, with a conditional structure among sites."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from spatlat._types import Array
from spatlat.data.matching import is_counter, labelled_matrix, rows_of
from spatlat.data.places import positions
from spatlat.errors import DataError, ModelError, listing, whole_number
from spatlat.models.law import Law
from spatlat.models.sites.dynamics import Dynamics
from spatlat.models.sites.entries import Entries

TIES = ("ar[own]", "ar[neighbors]", "prec[own]", "prec[neighbors]")
_MAX_STATE, _MAX_PARAMETERS = 20_000, 5_000_000


class SiteLaw(Law):
    """It has labels, and the members declared here, only once `on` has bound it to sites."""

    scaled = False
    names: list[str]
    links: Array
    ar: Entries
    prec: Entries

    def __init__(self, model: Any, p: int, neighbors: Any, lag_neighbors: Any, tie: Any) -> None:
        self.model, self.p = model, whole_number("p", p, 0, 1000)
        matrices, self._ids = zip(*map(labelled_matrix, (neighbors, lag_neighbors)), strict=True)
        self.neighbors = _pattern(matrices[0], "neighbors")
        self.lag_neighbors = _pattern(matrices[1], "lag_neighbors")
        if sparse.issparse(self.neighbors) and (self.neighbors != self.neighbors.T).nnz:
            raise ModelError("The matrix of neighbors must be symmetric.")
        self.shared, self.groups = _ties(tie)
        self.labels = ()

    def on(self, sites: Sequence[Hashable], coords: Array | None, lonlat: bool) -> Self:
        """This law, for those sites."""
        law, count = self._copy(), len(sites)
        if count * (self.p + 1) > _MAX_STATE:
            raise ModelError(
                f"{count:,} sites at {self.p + 1} times exceed the limit of {_MAX_STATE:,} values; "
                "a panel has a row for each time and a column for each site."
            )
        law.names = names = [str(site) for site in sites]
        for name, ids in zip(("neighbors", "lag_neighbors"), self._ids, strict=True):
            if ids is not None and not is_counter(ids):
                rows = rows_of(pd.Index(sites), ids, f"rows of {name}", "sites")
                setattr(law, name, getattr(self, name)[rows][:, rows])
        law._ids = None, None
        law.links = _links(law.neighbors, "neighbors", count, coords, lonlat)
        lagged = _links(law.lag_neighbors if self.p else 0, "lag_neighbors", count, coords, lonlat)
        if self.p * lagged.sum() + law.links.sum() / 2 > _MAX_PARAMETERS:
            raise ModelError(f"{self} has millions of parameters here; give it few neighbours.")

        def label(family: str, lag: int | str, j: int, k: int) -> str:
            kind = "own" if j == k else "neighbors"
            shared = f"{family}[{kind}]" in self.shared
            return f"{family}{lag}[{kind if shared else f'{names[j]},{names[k]}'}]"

        i, j, k = (x.tolist() for x in np.nonzero(np.broadcast_to(lagged, (self.p, count, count))))
        labels = [label("ar", lag + 1, a, b) for lag, a, b in zip(i, j, k, strict=True)]
        where = np.array(j, int), np.array(i, int) * count + np.array(k, int)
        law.ar = Entries((count, self.p * count), where, labels, "ar", self.groups)
        upper = np.nonzero(np.triu(law.links))
        labels = [label("prec", "", a, b) for a, b in zip(*upper, strict=True)]
        law.prec = Entries((count, count), upper, labels, "prec", self.groups)
        law.labels = law.ar.labels + law.prec.labels
        return law

    def mean(self, terms: Sequence[str]) -> Entries:
        """[terms, sites]: the coefficients of the mean."""
        labels = [t if t in self.shared else f"{t}[{site}]" for t in terms for site in self.names]
        shape = len(terms), len(self.names)
        means = Entries(shape, np.nonzero(np.ones(shape)), labels, "mean", self.groups)
        known = [*TIES, *terms, *self.ar.groups, *self.prec.groups, *means.groups]
        if unknown := [name for name in (*self.shared, *self.groups) if name not in known]:
            raise ModelError(
                f"The tie {unknown[0]!r} matches nothing; name any of {listing([*TIES, *terms])}, "
                f"or make a group of labels such as {self.labels[0]!r}."
            )
        return means

    def dynamics(self, theta: Array) -> Dynamics:
        split = len(self.ar.labels)
        upper = self.prec.matrix(theta[split : len(self.labels)])
        return Dynamics(self.ar.matrix(theta[:split]), upper + np.triu(upper, 1).T)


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
