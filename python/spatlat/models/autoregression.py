"""Simultaneous and conditional autoregressions."""

import numpy as np
import pandas as pd

from spatlat._types import Params
from spatlat.errors import ModelError
from spatlat.models.rational import RationalModel
from spatlat.models.stencil import Stencil, StencilSpec, mirror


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
        super().__init__(self.stencil, None)

    def to_car(self, params: Params) -> tuple["CAR", pd.Series]:
        """The CAR with the same spectrum, and its parameters.

        For a field that is not Gaussian, it gives the best linear predictor from the other cells.
        """
        theta = self._valid_theta(params)
        lags, form = self._precision
        b = self._expansion.coefficients(theta[:-1])[0]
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
        super().__init__(self.stencil, None, conditional=True)
        for group in (group for f in self._filters for group in f.groups):
            if lonely := [k for k in group if mirror(k) not in group]:
                raise ModelError(
                    f"A CAR must be symmetric, but {lonely[0]} does not share its coefficient with "
                    f"{mirror(lonely[0])}; list both and tie them, or use a SAR."
                )

    def __repr__(self) -> str:
        return f"CAR({self.stencil._arguments})"
