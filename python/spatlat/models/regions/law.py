"""The law of the spatial lag and error models."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatlat._types import Array, Seed
from spatlat.data.matching import is_counter, labelled_matrix, rows_of
from spatlat.errors import DataError, ModelError, listing, warn
from spatlat.models.law import Law
from spatlat.models.regions.filter import Factor, WeightsFilter

_ONLY_NUMBERED = (
    "The weights' ids are 0, 1, 2, …, and the data have those labels in another order, so they "
    "were matched by label. If W was built from the rows in this order, reset their index."
)


class WeightsLaw(Law):
    labels = ("rho", "sigma2")

    def __init__(self, model: Any, W: Any, spills: bool) -> None:
        matrix, self.ids = labelled_matrix(W)
        self.model, self.filter = model, WeightsFilter(_checked_weights(matrix))
        #: Whether the mean passes through (I − ρW)⁻¹, as the noise does.
        self.spills = spills

    def on(self, labels: pd.Index | None, observed: Array) -> Self:
        """This law, with its sites in the order of the observed values."""
        if self.ids is None or labels is None:
            return self
        unlabelled, labels = is_counter(labels), labels[observed]
        if unlabelled and not labels.isin(self.ids).all():
            return self
        if labels.has_duplicates and not is_counter(self.ids):
            twice = listing(labels[labels.duplicated()], 5)
            raise DataError(f"The data have several rows for {twice}; W needs one for each site.")
        if is_counter(self.ids) and set(labels) != set(self.ids):
            return self
        rows = rows_of(labels, self.ids, "weights", "data")
        if len(rows) < len(self.ids):
            raise DataError(
                f"The data have no value for {listing(self.ids.delete(rows), 5)}, which the "
                "weights have; build the weights from the rows that have values."
            )
        if (rows == np.arange(len(rows))).all():
            return self
        if is_counter(self.ids):
            warn([_ONLY_NUMBERED])
        law = self._copy()
        law.filter, law.ids = WeightsFilter(_checked_weights(self.filter.W[rows][:, rows])), labels
        return law

    def draw(self, factor: Factor, sigma2: float, trend: Array, seed: Seed) -> Array:
        noise = np.random.default_rng(seed).normal(0, np.sqrt(sigma2), len(trend))
        return factor.solve(trend + noise) if self.spills else trend + factor.solve(noise)


def _checked_weights(matrix: Any) -> Any:
    try:
        matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    except ValueError:
        raise ModelError("W must be square, but its rows differ in length.") from None
    if matrix.dtype.kind not in "fiub":
        raise ModelError(
            "W must hold real numbers, as a sparse matrix, an array, or a libpysal W or Graph."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"W must be square, with a row for each site, not {matrix.shape}.")
    W = sparse.csr_array(matrix.astype(float))
    W.sum_duplicates()
    W.eliminate_zeros()
    if not np.isfinite(W.data).all():
        raise ModelError(
            "W must be finite. If standardising made NaN of a row with no neighbours, leave that "
            "row zero."
        )
    if loops := np.count_nonzero(W.diagonal()):
        raise ModelError(f"W makes {loops} sites their own neighbours; set its diagonal to zero.")
    if not W.nnz:
        raise ModelError("W is all zero: no site has a neighbour, so rho has no meaning.")
    if max(W.nnz, W.shape[0]) < 2**31:  # SuperLU takes no wider indices
        W.indices, W.indptr = W.indices.astype(np.int32), W.indptr.astype(np.int32)
    return W
