"""Autoregressions and moving averages on a lattice."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat._types import Array, Params, Seed
from spatlat.errors import ModelError
from spatlat.models.base import GridModel
from spatlat.models.grids.noise import Noise
from spatlat.models.grids.quadrature import fft_rule
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.reflection import reflections
from spatlat.models.grids.stencil import Stencil, StencilSpec, mirror
from spatlat.models.law import checked_shape


class RationalModel(GridModel):
    """S = sigma2 Π |F|^power. φ stands for the parameters without sigma2."""

    _law: RationalLaw

    @working("simulating")
    def simulate(
        self,
        params: Params,
        shape: int | Sequence[int],
        seed: Seed = None,
        noise: Noise = "gaussian",
    ) -> Array:
        """A window of the stationary field, with no wrap-around. Its mean is `const`, or zero.

        `noise` is `"gaussian"`, `"exponential"`, `"laplace"`, `"uniform"`, or a function of a NumPy
        generator and a shape that draws values of mean 0 and variance 1. A CAR filters the noise by
        the square root of its spectrum.
        """
        if noise == "gaussian":
            return super().simulate(params, shape, seed)
        shape = checked_shape(shape)
        draw = self._law.in_ndim(len(shape)).filtered_noise(
            self._law.valid_theta(params), shape, noise
        )
        if draw is None:
            raise ModelError("This near the edge of stationarity, only Gaussian noise is possible.")
        return draw(np.random.default_rng(seed)) + float(params.get("const", 0.0))

    def is_causal(self, params: Params) -> bool:
        """Whether the field is causal and invertible: a cell depends only on noise at or before it
        in row-major order, and the noise can be recovered from the cells in the same way."""
        theta = self._law.theta(params)
        return all(f.is_causal(theta) for f in self._law.filters)

    def is_invertible(self, params: Params) -> bool:
        """Whether the noise can be recovered from the field; from earlier cells alone, if the
        moving average is one-sided."""
        theta = self._law.theta(params)
        averages = (f for f in self._law.filters if f.power > 0)
        return all(f.is_causal(theta) if f.one_sided else not f.has_zero(theta) for f in averages)

    def equivalents(self, params: Params) -> list[pd.Series]:
        """Every parameter set with the same spectrum, `params` among them; the canonical is first.

        Reflecting a prime factor of a filter leaves the spectrum as it is (Rikimaru 2017).
        """
        theta = self._law.valid_theta(params)
        sets = []
        for images in product(*(reflections(f, theta) for f in self._law.filters)):
            scale = theta[-1] * math.prod(image.scale for image in images)
            values = np.concatenate([*(image.coefficients for image in images), [scale]])
            sets.append(
                pd.Series(dict(params.items()) | dict(zip(self.labels, values, strict=True)))
            )
        return sets

    def is_identified(self, params: Params) -> bool:
        """The rank test: whether the Fisher information is non-singular (Rikimaru 2017, Thm 3.3).

        The slopes of log S share a polynomial denominator, so they are linearly independent exactly
        if they are on a grid of frequencies fine enough for the degree of their numerators.
        """
        theta = self._law.valid_theta(params)
        degree = 2 * np.sum([f.reach for f in self._law.filters], axis=0)
        values = self._law.values(theta, fft_rule(tuple(2 * degree + 1)), gradient=True)
        slopes = (values[1:] / np.maximum(values[0], 1e-300)).reshape(len(theta), -1)
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        return bool(np.linalg.matrix_rank(slopes, tol=1e-9) == len(theta))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RationalModel) and self._law == other._law

    def __hash__(self) -> int:
        return hash(self._law)


class SAR(RationalModel):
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
        self.stencil = Stencil(stencil, ndim=ndim, order=order, tie=tie)
        self._law = RationalLaw(self, self.stencil, None)

    def to_car(self, params: Params) -> tuple["CAR", pd.Series]:
        """The CAR with the same spectrum, and its parameters.

        For a field that is not Gaussian, it gives the best linear predictor from the other cells.
        """
        theta = self._law.valid_theta(params)
        lags, form = self._law.precision
        b = self._law.expansion.coefficients(theta)
        inverse = b @ (b @ form)  # each entry but the first covers both h and −h
        car = CAR([k for h in map(tuple, lags[1:].tolist()) for k in (h, mirror(h))])
        values = pd.Series(np.append(-inverse[1:] / 2, theta[-1]) / inverse[0], list(car.labels))
        if "const" in params:
            values["const"] = params["const"]
        return car, values

    def __repr__(self) -> str:
        return f"SAR({self.stencil._arguments})"


class CAR(RationalModel):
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
        self.stencil = Stencil(stencil, ndim=ndim, order=order, tie=tie)
        self._law = RationalLaw(self, self.stencil, None, conditional=True)
        for group in (group for f in self._law.filters for group in f.groups):
            if lonely := [k for k in group if mirror(k) not in group]:
                raise ModelError(
                    f"A CAR must be symmetric, but {lonely[0]} does not share its coefficient with "
                    f"{mirror(lonely[0])}; list both and tie them, or use a SAR."
                )

    def __repr__(self) -> str:
        return f"CAR({self.stencil._arguments})"


class ARMA(RationalModel):
    """x_v = Σ φ_k x_{v+k} + ε_v + Σ θ_k ε_{v+k}, causal or multilateral.

    `ar` and `ma` are stencils, and either may be left out. `ndim`, `order` and `tie` apply to each
    of them that is not already a `Stencil`. `sigma2` is the variance of the noise.
    """

    def __init__(
        self,
        ar: "StencilSpec | None" = None,
        ma: "StencilSpec | None" = None,
        *,
        ndim: int | None = None,
        order: int = 1,
        tie: str | None = None,
    ) -> None:
        def stencil(spec: "StencilSpec | None") -> Stencil | None:
            if spec is None or (isinstance(spec, list | tuple) and not spec):
                return None
            if isinstance(spec, Stencil):
                return Stencil(spec, ndim=ndim)
            return Stencil(spec, ndim=ndim, order=order, tie=tie)

        self.ar, self.ma = stencil(ar), stencil(ma)
        if self.ar is None and self.ma is None:
            raise ModelError('ARMA needs a stencil for ar=, ma= or both, as in ARMA(ma="rook").')
        if self.ar and self.ma and self.ar.ndim != self.ma.ndim:
            raise ModelError(f"ar has {self.ar.ndim} dimensions but ma has {self.ma.ndim}.")
        self._law = RationalLaw(self, self.ar, self.ma)

    def __repr__(self) -> str:
        def text(stencil: Stencil) -> str:
            return repr(stencil) if "=" in stencil._arguments else stencil._arguments

        parts = (("ar", self.ar), ("ma", self.ma))
        return f"ARMA({', '.join(f'{name}={text(stencil)}' for name, stencil in parts if stencil)})"
