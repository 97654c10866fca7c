"""Autoregressive moving averages."""

from spatlat.errors import ModelError
from spatlat.models.rational import RationalModel
from spatlat.models.stencil import Stencil, StencilSpec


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
        super().__init__(self.ar, self.ma)

    def __repr__(self) -> str:
        def text(stencil: Stencil) -> str:
            return repr(stencil) if "=" in stencil._arguments else stencil._arguments

        parts = (("ar", self.ar), ("ma", self.ma))
        return f"ARMA({', '.join(f'{name}={text(stencil)}' for name, stencil in parts if stencil)})"
