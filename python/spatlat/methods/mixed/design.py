"""A mean with many terms, kept sparse, and without the columns that earlier ones make up."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import cho_solve, lapack

from spatlat._types import Array
from spatlat.data.design import Design, check_finite, refuse_missing
from spatlat.data.parsing.formula import Term, Terms
from spatlat.errors import DataError, ModelError

#: Effects whose errors are wanted together, as a dense matrix.
MOST_COLUMNS = 12_000


class SparseDesign(Design):
    """`frame` has every variable at the observed cells. `matrix` and `labels` hold the columns that
    are kept. Rows that `rows_at` and `averaged` give have all the columns, the aliased too."""

    def __init__(
        self, frame: pd.DataFrame, exog: Mapping[str, Array], formula: str | None, mean: bool
    ) -> None:
        self.frame, self.exog, self.formula, self.mean = frame, dict(exog), formula, mean
        self._terms = self._parsed = Terms(formula or "1", mean, frame, sparse=True)
        self._plain = [name for name in exog if name not in self._parsed.variables]
        self.variables = self._parsed.variables + self._plain
        refuse_missing(frame[self.variables])
        self.terms = self._parsed.parts() + [
            Term(name, np.array([len(self._parsed.labels) + i]), {name}, [], [name])
            for i, name in enumerate(self._plain)
        ]
        self.every = np.array(self._named(self._parsed.labels), object)
        check_width(len(self.every))
        whole = self._joined(self._parsed.first, frame).tocsc()
        check_finite(np.isfinite(whole.sum(axis=0)), self.every)
        self._drop_aliased(whole)

    def _drop_aliased(self, whole: Any) -> None:
        """A small ridge lets the factor pass over an aliased column, with a pivot of its size."""
        sizes = np.sqrt(whole.multiply(whole).sum(axis=0))
        turn = centring(whole, list(self.every))
        gram = ((centred := whole @ turn).T @ centred).toarray()
        lengths = np.maximum(np.sqrt(gram.diagonal()), 1e-9 * sizes + 1e-150)
        gram /= np.outer(lengths, lengths)
        for ridge in (1e-12, 1e-10, 1e-8):
            root, failed = lapack.dpotrf((gram + ridge * np.eye(len(gram))).T, overwrite_a=True)
            if not failed:
                break
        self.kept = kept = root.diagonal() ** 2 > 1e5 * ridge
        #: [all columns, aliased ones]: combinations of the columns that are zero.
        self.null = -np.eye(len(gram), dtype=float)[:, ~kept] if not kept.all() else gram[:, :0] + 0
        if kept.any() and not kept.all():
            root = lapack.dpotrf(gram[np.ix_(kept, kept)])[0]
            self.null[kept] = cho_solve((root, False), gram[np.ix_(kept, ~kept)])
            self.null[np.abs(self.null) < 1e-7] = 0
        self.null = turn @ (self.null / lengths[:, None] * lengths[~kept])
        self.matrix, self.sizes = whole[:, kept].tocsr(), sizes[kept]
        self.labels, self.aliased = tuple(self.every[kept]), list(self.every[~kept])
        if len(self.frame) < len(self.labels) + 3:
            raise DataError(
                f"{len(self.frame)} values are too few for {len(self.labels)} terms in the mean; "
                "a factor whose levels are not replicated can only be random."
            )

    def knows(self, frame: pd.DataFrame) -> Array:
        """Which rows have all their covariates, at levels that the data have."""
        known = frame[self.variables].notna().all(axis=1).to_numpy()
        for name in {name for term in self.terms for name in term.factors}:
            known = known & frame[name].isin(self.frame[name]).to_numpy()
        return known

    def rows_at(self, frame: pd.DataFrame) -> Any:
        return self._joined(self._parsed.sparse_at(frame), frame).tocsr()

    def levels(self, name: str) -> pd.Index:
        return pd.Index(pd.factorize(self.frame[name], sort=True)[1], name=name)

    def averaged(self, table: pd.DataFrame) -> Any:
        """A row for each of the table's. The levels of the factors that it lacks weigh equally, and
        the covariates that it lacks are at their average."""
        blocks = []
        for number, term in enumerate(self.terms):
            own = [name for name in term.variables if name in table]
            others = product([self.levels(name) for name in term.factors if name not in own])
            which, cells = np.zeros(len(table), int), others
            if own:
                which = table.groupby(own, sort=False, observed=True).ngroup().to_numpy()
                cells = table[own].drop_duplicates().merge(others, how="cross")
            for name in set(term.variables) - set(cells):
                cells[name] = self.frame[name].astype(float).mean()
            if term.name in self._plain:
                rows = sparse.csr_array(cells[[term.name]].to_numpy(float))
            else:
                rows = self._parsed.sparse_at(cells, number)
            each = len(others)
            weights = sparse.kron(sparse.eye(len(cells) // each), np.full((1, each), 1 / each))
            blocks.append(sparse.csr_array(weights @ rows)[which])
        return sparse.hstack([sparse.csr_array((len(table), 0)), *blocks], format="csr")

    def _joined(self, terms: Any, frame: pd.DataFrame) -> Any:
        plain = self._plain_columns(frame)
        return sparse.hstack([terms, sparse.csr_array(plain)]) if self._plain else terms


def product(levels: Sequence[pd.Index]) -> pd.DataFrame:
    """A row for each combination; one row, if there are no factors."""
    if not levels:
        return pd.DataFrame(index=range(1))
    return pd.MultiIndex.from_product(levels).to_frame(index=False)


def centring(matrix: Any, labels: Sequence[str]) -> Any:
    """What takes the average out of each full column, so that an offset costs no digits."""
    count, size = matrix.shape
    full = np.flatnonzero(np.diff(matrix.tocsc().indptr) > 0.9 * count)
    if "const" not in labels:
        return sparse.eye_array(size, format="csr")
    full = full[full != (const := labels.index("const"))]
    means = matrix.sum(axis=0)[full] / count
    shift = sparse.csr_array((means, (np.full(len(full), const), full)), shape=(size, size))
    return sparse.eye_array(size, format="csr") - shift


def check_width(count: Any) -> None:
    if count > MOST_COLUMNS:
        raise ModelError(
            f"This needs the errors of {count:,} effects together, and at most {MOST_COLUMNS:,} "
            "can be had; take fewer sites or terms at a time."
        )
