"""`coding`: Besag's regression for a CAR, on a set of cells no two of which are neighbours."""

import math

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.methods.grids.autoregressive.pseudo import Pseudo
from spatlat.models.grids.rational import RationalLaw


class Coding(Pseudo):
    """`color` picks the set. The estimates of different colours are dependent: do not pool them."""

    name = "coding"

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, color: int = 0
    ) -> None:
        super().__init__(model, values, mean)
        sites = np.indices(values.shape, sparse=True)
        colors: Array | int
        if (model.filters[0].offsets.sum(axis=1) % 2).all():  # a chessboard will do
            colors, count = sum(sites) % 2, 2
        else:
            periods = tuple(r + 1 for r in model.reach)
            colors, count = (
                np.array(np.ravel_multi_index(sites, periods, mode="wrap")),
                math.prod(periods),
            )
        if color not in range(count):
            raise ModelError(f"color must be from 0 to {count - 1} for {model}, not {color!r}.")
        self._columns = np.where(colors == color, super().columns(), np.nan)
        used = self._columns[:, np.isfinite(self._columns[0])]
        self.gram, self.nobs = used @ used.T, used.shape[1]

    def columns(self) -> Array:
        return self._columns

    def adjacency(self) -> float:
        return 0.0
