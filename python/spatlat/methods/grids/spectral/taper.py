"""`taper`: Whittle's likelihood on data that fade towards the edges (Dahlhaus and Künsch 1987)."""

import math
from functools import cached_property
from numbers import Real

import numpy as np

from spatlat import _fft
from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.methods.grids.spectral.whittle import Whittle
from spatlat.models.grids.law import GridLaw


class Taper(Whittle):
    """`taper` is the share of each axis under the split cosine; by default 2/√n."""

    name = "taper"
    feels_edge = False

    def __init__(
        self, model: GridLaw, values: Array, mean: float | None, taper: float | None = None
    ) -> None:
        super().__init__(model, values, mean)
        if taper is not None and not (isinstance(taper, Real) and 0 <= taper <= 1):
            raise ModelError(
                f"taper is the tapered share of each axis, from 0 to 1, not {taper!r}."
            )
        shares = [min(1, 2 / math.sqrt(n)) if taper is None else taper for n in values.shape]
        self.tapers = [split_cosine(n, s) for n, s in zip(values.shape, shares, strict=True)]
        self.inflation = math.prod(np.mean(h**4) / np.mean(h**2) ** 2 for h in self.tapers)

    @cached_property
    def periodogram(self) -> Array:
        x = self.centred()
        for axis, h in enumerate(self.tapers):
            fading = np.flatnonzero(h < 1)
            np.moveaxis(x, axis, -1)[..., fading] *= h[fading]
        power = _fft.power(x)
        power /= math.prod(h @ h for h in self.tapers)
        return power


def split_cosine(n: int, share: float) -> Array:
    from_edge = np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(1, 2 * from_edge / max(share * n, 1e-9))) ** 2
