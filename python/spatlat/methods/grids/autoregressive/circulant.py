"""`circulant`: the space-domain approximation of Rikimaru and Shibata (2016).

The grid is wrapped into a torus, and each wrap-around lag product is inflated by
Π (1 + 1/n)^|h| to make up for the unrelated pairs that meet across the seam.
"""

from itertools import product

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.methods.grids.autoregressive.quadratic import QuadraticLikelihood, coarse_shapes
from spatlat.models.grids.quadrature import Rule
from spatlat.models.grids.rational import RationalLaw


class Circulant(QuadraticLikelihood):
    name = "circulant"
    feels_edge = True
    takes_gaps = False
    integral = False

    def __init__(self, model: RationalLaw, values: Array, mean: float | None) -> None:
        lags, form = model.precision
        shape = values.shape
        # On the torus, lag h along an axis also joins the cells that lie h − n apart on the grid.
        pieces = [
            list(product(*({i % n, i % n - n} - {-n} for i, n in zip(h, shape, strict=True))))
            for h in lags.tolist()
        ]
        sums = _core.lag_products(values, [lag for piece in pieces for lag in piece])
        super().__init__(model, values, mean, sums.cells)
        firsts = np.cumsum([0, *map(len, pieces[:-1])])
        wrapped = np.add.reduceat(sums.about(self.mean), firsts) / values.size
        self.statistic = form @ (wrapped * np.prod((1 + 1 / np.array(shape)) ** abs(lags), axis=1))
        self.shapes = coarse_shapes(model, shape)
        self.level, self.last_level = 0, len(self.shapes) - 1

    def rule(self, level: int) -> Rule:
        return self.model.quadrature.fourier_rule(self.shapes[level])
