"""Regressions on any graph of sites, given by a sparse matrix of weights."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Params, Seed
from spatlat.data.grid import Grid
from spatlat.data.matching import is_counter, labelled_matrix, rows_of
from spatlat.errors import DataError, ModelError, listing, warn, whole_number
from spatlat.models.base import MAX_CELLS, Model
from spatlat.models.weights_filter import Factor, WeightsFilter

_ONLY_NUMBERED = (
    "The weights' ids are 0, 1, 2, …, and the data have those labels in another order, so they "
    "were matched by label. If W was built from the rows in this order, reset their index."
)


class WeightsModel(Model):
    """A model in which `W[i, j]` is the weight of site j among the neighbours of site i.

    `W` is a SciPy sparse matrix, a dense array, a DataFrame, or a libpysal `W` or `Graph`. It is
    copied and used as given: its rows are not standardised. If both it and the data have labels,
    they are matched by them.
    """

    labels = ("rho", "sigma2")
    #: Whether the mean passes through (I − ρW)⁻¹, as the noise does.
    _spills: ClassVar[bool]

    def __init__(self, W: Any) -> None:
        matrix, self._ids = labelled_matrix(W)
        self._filter = WeightsFilter(_checked_weights(matrix))

    @property
    def W(self) -> Any:
        """A copy of the weights, as a CSR array."""
        return self._filter.W.copy()

    @one_blas_thread()
    def simulate(self, params: Params, seed: Seed = None) -> Array:
        """A value for each site, with Xβ equal to `const`, or zero."""
        rho, sigma2 = self._theta(params)
        trend = np.full(self._filter.n, float(params.get("const", 0.0)))
        return self._draw(self._filter.valid_factor(rho), sigma2, trend, seed)

    def _for(self, grid: Grid) -> Self:
        """This model, with its sites in the order of the observed values."""
        if self._ids is None or grid._index is None:
            return self
        labels = grid._index[~np.isnan(grid.values)]
        if is_counter(grid._index) and not labels.isin(self._ids).all():
            return self
        if labels.has_duplicates and not is_counter(self._ids):
            twice = listing(labels[labels.duplicated()], 5)
            raise DataError(f"The data have several rows for {twice}; W needs one for each site.")
        if is_counter(self._ids) and set(labels) != set(self._ids):
            return self
        rows = rows_of(labels, self._ids, "weights", "data")
        if len(rows) < len(self._ids):
            raise DataError(
                f"The data have no value for {listing(self._ids.delete(rows), 5)}, which the "
                "weights have; build the weights from the rows that have values."
            )
        if (rows == np.arange(len(rows))).all():
            return self
        if is_counter(self._ids):
            warn([_ONLY_NUMBERED])
        model = type(self)(self._filter.W[rows][:, rows])
        model._ids = labels
        return model

    def _draw(self, factor: Factor, sigma2: float, trend: Array, seed: Seed) -> Array:
        noise = np.random.default_rng(seed).normal(0, np.sqrt(sigma2), len(trend))
        return self._mean(factor, trend) + factor.lu.solve(noise)

    def _mean(self, factor: Factor, trend: Array) -> Array:
        return factor.lu.solve(trend) if self._spills else trend

    def _innovations(self, rho: float, y: Array, trend: Array) -> Array:
        return y - trend - rho * (self._filter.W @ (y if self._spills else y - trend))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._filter.n:,} sites)"


class SpatialLag(WeightsModel):
    """y = ρWy + Xβ + ε, for sparse, dense or libpysal weights `W`, which are used as given."""

    _spills = True


class SpatialError(WeightsModel):
    """y = Xβ + u, u = ρWu + ε, for sparse, dense or libpysal weights `W`, used as given."""

    _spills = False


def lattice_weights(
    shape: int | Sequence[int] | ArrayLike,
    stencil: str = "rook",
    order: int = 1,
    standardize: bool = False,
) -> Any:
    """Weights of 1 between the neighbours of a lattice, as a CSR array in row-major order.

    Parameters
    ----------
    shape
        The lattice's shape, or a boolean array that marks the cells to keep.
    stencil, order
        Neighbours are at most `order` steps apart: along the axes for `"rook"`, and along the
        diagonals too for `"queen"`. There is no wrap-around.
    standardize
        Divide each row by its sum. The row of a cell with no neighbours stays zero.
    """
    keep = _kept_cells(shape)
    if not isinstance(stencil, str) or stencil not in ("rook", "queen"):
        raise ModelError(f"stencil must be 'rook' or 'queen', not {stencil!r}.")
    order, n = whole_number("order", order, 1, 1000), int(keep.sum())
    site = np.full(keep.shape, -1)
    site[keep] = np.arange(n)
    pairs = [np.empty((2, 0), dtype=int)]
    reach = [min(order, size - 1) for size in keep.shape]
    for offset in itertools.product(*(range(-r, r + 1) for r in reach)):
        if any(offset) and (stencil == "queen" or sum(map(abs, offset)) <= order):
            here = tuple(slice(-k, None) if k <= 0 else slice(-k) for k in offset)
            there = tuple(slice(k, None) if k >= 0 else slice(k) for k in offset)
            pair = np.array([site[here].ravel(), site[there].ravel()])
            pairs.append(pair[:, pair.min(axis=0) >= 0])
    rows, columns = np.hstack(pairs)
    weights = 1 / np.bincount(rows)[rows] if standardize else np.ones(len(rows))
    return sparse.csr_array((weights, (rows, columns)), (n, n))


def _kept_cells(shape: Any) -> Array:
    try:
        given = np.atleast_1d(shape)
        if given.dtype == bool:
            return given
        sizes = tuple(map(operator.index, given))
    except (TypeError, ValueError):
        sizes = ()
    if not sizes or min(sizes) < 1 or np.prod(sizes, dtype=float) > MAX_CELLS:
        raise ModelError(
            f"shape must be a boolean mask, or positive whole numbers that make at most "
            f"{MAX_CELLS:,} cells."
        )
    return np.ones(sizes, dtype=bool)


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
