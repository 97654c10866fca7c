"""An autoregression's filter and inverse spectrum as finite sums."""

from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np

from spatlat._types import Array, Offset
from spatlat.models.grids.stencil import Stencil, mirror


class Precision(NamedTuple):
    """1/S at unit scale is Σ_h a_h cos h·ω, with `a` linear (CAR) or quadratic (SAR) in b."""

    lags: Array  # [lags, d]: zero first, then one of each ±h
    form: Array  # [columns, lags] or [columns, columns, lags]


class Expansion:
    """A stencil's filter multiplied out: P = Σ_c b_c(φ) Σ_{k in column c} exp(i k·ω).

    Column 0 is the cell itself. With one factor the other columns are its groups and b = (1, −φ).
    """

    def __init__(self, stencil: Stencil | None, ndim: int) -> None:
        origin, factors = (0,) * ndim, stencil._factors if stencil else ({},)
        ends = list(accumulate(map(len, factors), initial=0))
        self.parameters = ends[-1]
        # Each factor's parameters, and the derivative of its own (1, −φ).
        self._factors = [
            (slice(a, z), np.vstack([np.zeros(ends[-1]), -np.eye(z - a, ends[-1], k=a)]))
            for a, z in pairwise(ends)
        ]
        self.columns: list[list[Offset]] = [
            [tuple(map(sum, zip(*parts, strict=True))) for parts in product(*groups)]
            for groups in product(*([(origin,), *f.values()] for f in factors))
        ]
        cells = sorted({k for column in self.columns for k in column})
        #: [cells, d]: every offset that the filter touches.
        self.offsets = np.array(cells)
        #: [columns, cells]: how often each column holds each of them.
        self.counts = np.array([[column.count(k) for k in cells] for column in self.columns], float)

    def coefficients(self, phi: Array) -> tuple[Array, Array, Array]:
        """b, with its first and second derivatives along the trailing axes."""
        p = len(phi)
        (span, slope), *others = self._factors
        b, curve = np.concatenate([[1], -phi[span]]), np.zeros((len(slope), p, p))
        for span, own_slope in others:
            own = np.concatenate([[1], -phi[span]])
            cross = np.einsum("ap,bq->abpq", slope, own_slope)
            curve = np.einsum("apq,b->abpq", curve, own) + cross + cross.swapaxes(2, 3)
            slope = slope[:, None] * own[:, None] + b[:, None, None] * own_slope
            b, slope, curve = (
                np.outer(b, own).ravel(),
                slope.reshape(-1, p),
                curve.reshape(-1, p, p),
            )
        return b, slope, curve

    def weights(self, phi: Array) -> Array:
        """The filter's coefficient at each of `offsets`."""
        return self.coefficients(phi[: self.parameters])[0] @ self.counts

    def precision(self, conditional: bool) -> Precision:
        offsets, counts = self.offsets, self.counts
        lags = offsets if conditional else offsets[:, None] - offsets
        halves = [
            max(h, mirror(h)) for h in map(tuple, lags.reshape(-1, offsets.shape[1]).tolist())
        ]
        unique, which = np.unique(halves, axis=0, return_inverse=True)
        match = np.eye(len(unique))[which.reshape(lags.shape[:-1])]
        if conditional:
            return Precision(unique, counts @ match)
        return Precision(unique, np.einsum("ak,bl,klh->abh", counts, counts, match, optimize=True))


def differences(offsets: Array) -> Array:
    """Every lag between two of the offsets."""
    return np.unique((offsets[:, None] - offsets).reshape(-1, offsets.shape[1]), axis=0)
