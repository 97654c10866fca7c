"""Simultaneous and conditional autoregressions."""

from functools import cached_property
from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np

from spatlat._types import Array, Offset
from spatlat.errors import ModelError
from spatlat.models.rational import RationalModel
from spatlat.models.stencil import Stencil, StencilSpec, mirror


class Expansion:
    """A stencil's filter multiplied out: P = Σ_c b_c(φ) Σ_{k in column c} exp(i k·ω).

    Column 0 is the cell itself. With one factor the other columns are its groups and b = (1, −φ).
    """

    def __init__(self, stencil: Stencil, sign: int = -1) -> None:
        origin = (0,) * stencil.ndim
        ends = list(accumulate(map(len, stencil._factors), initial=0))
        self._sign = sign
        # Each factor's parameters, and the derivative of its own (1, ±φ).
        self._factors = [
            (slice(a, z), np.vstack([np.zeros(ends[-1]), sign * np.eye(z - a, ends[-1], k=a)]))
            for a, z in pairwise(ends)
        ]
        self.columns: list[list[Offset]] = [
            [tuple(map(sum, zip(*parts, strict=True))) for parts in product(*groups)]
            for groups in product(*([(origin,), *f.values()] for f in stencil._factors))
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
        b, curve = np.concatenate([[1], self._sign * phi[span]]), np.zeros((len(slope), p, p))
        for span, own_slope in others:
            own = np.concatenate([[1], self._sign * phi[span]])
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
        return self.coefficients(phi)[0] @ self.counts


class Precision(NamedTuple):
    """1/S at unit scale is Σ_h a_h cos h·ω, with `a` linear (CAR) or quadratic (SAR) in b."""

    lags: Array  # [lags, d]: zero first, then one of each ±h
    form: Array  # [columns, lags] or [columns, columns, lags]


class Autoregression(RationalModel):
    """A model whose inverse spectrum is a finite filter."""

    def __init__(self, stencil: Stencil, power: int) -> None:
        super().__init__(("ar", stencil, power))
        self.stencil = stencil
        self._conditional = power == -1

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.stencil._arguments})"

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self.stencil)

    @cached_property
    def _precision(self) -> Precision:
        offsets, counts = self._expansion.offsets, self._expansion.counts
        lags = offsets if self._conditional else offsets[:, None] - offsets
        halves = [max(h, mirror(h)) for h in map(tuple, lags.reshape(-1, self.ndim).tolist())]
        unique, which = np.unique(halves, axis=0, return_inverse=True)
        match = np.eye(len(unique))[which.reshape(lags.shape[:-1])]
        if self._conditional:
            return Precision(unique, counts @ match)
        return Precision(unique, np.einsum("ak,bl,klh->abh", counts, counts, match, optimize=True))


class SAR(Autoregression):
    """The simultaneous autoregression x_v = Σ φ_k x_{v+k} + ε_v, with white noise ε.

    The arguments are those of `Stencil`. `sigma2` is the variance of the noise.
    """

    def __init__(
        self,
        stencil: StencilSpec = "rook",
        *,
        ndim: int | None = None,
        order: int = 1,
        tie: str | None = None,
    ) -> None:
        super().__init__(Stencil(stencil, ndim=ndim, order=order, tie=tie), power=-2)


class CAR(Autoregression):
    """The conditional autoregression E[x_v | the rest] = Σ φ_k x_{v+k}.

    The arguments are those of `Stencil`, but `k` and `-k` must both be there, and always share a
    coefficient. `sigma2` is the conditional variance.
    """

    def __init__(
        self,
        stencil: StencilSpec = "rook",
        *,
        ndim: int | None = None,
        order: int = 1,
        tie: str | None = None,
    ) -> None:
        if tie is None and isinstance(stencil, list | tuple | np.ndarray):
            tie = "pairs"
        super().__init__(Stencil(stencil, ndim=ndim, order=order, tie=tie), power=-1)
        for group in (group for f in self._filters for group in f.groups):
            if lonely := [k for k in group if mirror(k) not in group]:
                raise ModelError(
                    f"A CAR must be symmetric, but {lonely[0]} does not share its coefficient with "
                    f"{mirror(lonely[0])}; list both and tie them, or use a SAR."
                )
