"""The laws of y = ρWy + Xβ + WXγ + u, whose noise u is white, simultaneous or conditional."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spatlat import _core
from spatlat._types import Array, Seed
from spatlat.data.matching import is_counter, labelled_matrix, rows_of
from spatlat.errors import DataError, ModelError, listing, warn
from spatlat.models.law import Law
from spatlat.models.regions.filter import WeightsFilter

_ONLY_NUMBERED = (
    "The weights' ids are 0, 1, 2, …, and the data have those labels in another order, so they "
    "were matched by label. If W was built from the rows in this order, reset their index."
)

_MADE_MUTUAL = (
    "A CAR needs symmetric links, so each was made mutual: there were {:,} and there are {:,}. "
    "Standardised weights were made equal within each row."
)


class WeightsLaw(Law):
    """A lag or an error model. In the methods of all these laws `root` holds the square roots of
    the case weights, and λ is the coefficient of the noise, whatever its label."""

    labels: tuple[str, ...] = ("rho", "sigma2")
    #: The covariates that are lagged too: all, none, or those named.
    durbin: bool | tuple[str, ...] = False
    #: The multiple of log|I − λW| in the log-determinant of the noise's precision.
    power = 2

    def __init__(self, model: Any, W: Any, spills: bool) -> None:
        matrix, self.ids = labelled_matrix(W)
        self.model, self.filter = model, WeightsFilter(_checked_weights(matrix))
        #: Whether the mean passes through (I − ρW)⁻¹, as the noise does.
        self.spills = spills

    def kept(self, labels: pd.Index | None, observed: Array) -> Array:
        """The mask of the data that W has rows for: those observed, and any gaps that it keeps."""
        if observed.sum() >= self.filter.n:
            return observed
        if observed.size == self.filter.n:
            return np.ones_like(observed)
        if self.ids is None or labels is None:
            return observed
        return observed | labels.map(str).isin(self.ids.map(str))

    def on(self, labels: pd.Index | None, observed: Array) -> Self:
        """This law, with its sites in the order of the data that are `kept`."""
        if self.ids is None or labels is None:
            return self
        unlabelled, labels = is_counter(labels), labels[self.kept(labels, observed)]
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
                "weights have; add those rows with NaN, or build the weights without them."
            )
        if (rows == np.arange(len(rows))).all():
            return self
        if is_counter(self.ids):
            warn([_ONLY_NUMBERED])
        law = self._copy()
        law.filter, law.ids = WeightsFilter(_checked_weights(self.filter.W[rows][:, rows])), labels
        return law

    @property
    def structure(self) -> dict[str, int]:
        """Each kind of dependence, with the position of its coefficient."""
        return {"lag" if self.spills else "error": 0}

    def coefficients(self, theta: Array) -> tuple[float, float]:
        """ρ and λ, with zero for one that the model lacks."""
        found = {kind == "lag": theta[i] for kind, i in self.structure.items()}
        return found.get(True, 0.0), found.get(False, 0.0)

    def noise_parts(self, root: Array | None = None) -> list[Any]:
        """The noise's precision, times sigma2, is the sum of these times 1, λ, λ², …"""
        W = self.filter.W
        V = sparse.diags_array(np.ones(self.filter.n) if root is None else root**2, format="csr")
        if "error" not in self.structure:
            return [V]
        return [V, -(V @ W + W.T @ V), W.T @ V @ W]

    def whitened(self, lam: float, noise: Array, root: Array) -> Array:
        return root * (noise - lam * (self.filter.W @ noise))

    def colouring(self, lam: float, root: Array) -> Callable[[Array], Array]:
        """Makes the model's noise from white noise."""
        if "error" not in self.structure:
            return lambda white: white / root
        factor = self.filter.at(lam)
        return lambda white: factor.solve(white / root)

    def sampler(self, theta: Array, trend: Array, root: Array) -> Callable[[Seed], Array]:
        rho, lam = self.coefficients(theta)
        coloured, factor = self.colouring(lam, root), self.filter.at(rho) if self.spills else None

        def draw(seed: Seed) -> Array:
            white = np.random.default_rng(seed).normal(0, np.sqrt(theta[-1]), len(trend))
            return factor.solve(trend + coloured(white)) if factor else trend + coloured(white)

        return draw


class SLXLaw(WeightsLaw):
    labels = ("sigma2",)

    @property
    def structure(self) -> dict[str, int]:
        return {}


class SACLaw(WeightsLaw):
    labels = ("rho", "lambda", "sigma2")

    @property
    def structure(self) -> dict[str, int]:
        return {"lag": 0, "error": 1}


class CARLaw(WeightsLaw):
    """The precision is D (I − λW) / sigma2, where the diagonal D makes it symmetric."""

    power = 1

    def __init__(self, model: Any, W: Any, spills: bool) -> None:
        super().__init__(model, W, spills)
        if self.filter.similar is None:
            given = self.filter.W
            if standardised(given):
                links = ((given != 0) + (given.T != 0)).astype(float)
                links = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
            else:
                links = given.maximum(given.T) if given.data.min() > 0 else (given + given.T) / 2
            self.filter = WeightsFilter(_checked_weights(links))
            warn([_MADE_MUTUAL.format(given.nnz, self.filter.W.nnz)])

    @property
    def structure(self) -> dict[str, int]:
        return {"conditional": 0}

    @property
    def diagonal(self) -> Array:
        """D: 1 for symmetric weights that are not standardised, and for an island. Otherwise it
        makes the links of each connected part average 1, and so counts the neighbours."""
        W, similar = self.filter.W, self.filter.similar
        assert similar is not None
        if not similar[1].any() and not standardised(W):
            return np.ones(self.filter.n)
        part, sizes = connected_components(W, directed=False)[1], np.exp(similar[1])
        links = np.bincount(part, np.diff(W.indptr))
        sums = np.bincount(part, sizes * abs(W).sum(axis=1))
        return sizes * np.divide(links, sums, out=np.ones(len(sums)), where=links > 0)[part]

    def noise_parts(self, root: Array | None = None) -> list[Any]:
        scale = np.sqrt(self.diagonal) * (1 if root is None else root)
        D = sparse.diags_array(scale, format="csr")
        return [D @ D, -(D @ self._symmetric @ D)]

    def whitened(self, lam: float, noise: Array, root: Array) -> Array:
        """By the symmetric root of I − λW, as a Chebyshev series, which keeps it local."""
        if not (reach := abs(lam) * self.filter.norm):
            return noise * root * np.sqrt(self.diagonal)
        series = Chebyshev.interpolate(lambda t: np.sqrt(1 - t), 100, [-reach, min(reach, 1)])
        shift, stretch = series.mapparms()
        M = shift * sparse.eye_array(self.filter.n) + stretch * lam * self._symmetric
        before = noise * root * np.sqrt(self.diagonal)
        now, total = M @ before, series.coef[0] * before
        for coefficient in series.coef[1:]:
            total += coefficient * now
            before, now = now, 2 * (M @ now) - before
        return total

    def colouring(self, lam: float, root: Array) -> Callable[[Array], Array]:
        self.filter.at(lam)  # refuses what is not valid
        own, links = self.noise_parts(root)
        Q = (own + lam * links).sorted_indices()
        noise = _core.Noise.sparse(_core.Elimination(Q.indptr, Q.indices), Q.data)
        return noise.coloured

    @property
    def _symmetric(self) -> Any:
        assert self.filter.similar is not None
        return (self.filter.similar[0] + self.filter.similar[0].T) / 2


def standardised(W: Any) -> bool:
    """Whether each row sums to 1, unless it is an island's."""
    return np.allclose(W.sum(axis=1)[np.diff(W.indptr) > 0], 1, rtol=0, atol=1e-6)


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
