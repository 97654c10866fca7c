"""`whittle`: the discrete likelihood of Whittle (1954). Its edge bias is of order 1/n."""

from functools import cached_property

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array, Shape
from spatlat.engine.estimator import Request
from spatlat.engine.optimise import Jet
from spatlat.engine.search import Parts
from spatlat.methods.grids.autoregressive.quadratic import coarse_shapes
from spatlat.methods.grids.base import GridLikelihood, M
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.quadrature import fft_rule, node_weights
from spatlat.models.grids.rational import RationalLaw


class Whittle(GridLikelihood[GridLaw]):
    name = "whittle"
    feels_edge = True
    takes_gaps = False

    def __init__(self, model: GridLaw, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        self.shapes = coarse_shapes(model, values.shape)
        self.last_level = len(self.shapes) - 1
        self.has_hessian = isinstance(model, RationalLaw)
        self._coarse: dict[int, Array] = {}
        self._table = np.zeros((0,) * values.ndim)

    @cached_property
    def periodogram(self) -> Array:
        power = _fft.power(self.centred())
        power /= self.values.size
        return power

    def covariances(self, reach: Shape) -> Array:
        """A table of the sample covariances, on the torus, whose transform is the periodogram."""
        return _fft.near_lags(self.periodogram, self.values.shape, reach)

    def parts(self, phi: Array, level: int) -> Parts | None:
        if not self.model.regular(phi):
            return None
        rule, periodogram = fft_rule(self.shapes[level]), self._at_level(level)
        if isinstance(self.model, RationalLaw):
            sums = _core.spectral_sums(self.model.filters, phi, rule, periodogram)
        else:
            values = self.model.values(phi, rule, gradient=True).reshape(len(phi) + 1, -1)
            sums = _core.whittle_sums(values.T, node_weights(rule), periodogram.ravel())
        return Parts(Jet(*sums[0]), Jet(*sums[1]))

    def _at_level(self, level: int) -> Array:
        """On a coarser level, the transform of the sample covariances at the lags that fit it."""
        if level == self.last_level:
            return self.periodogram
        if level not in self._coarse:
            if np.greater(self.shapes[level], self._table.shape).any():
                # Two more levels cost little now, and a search usually needs them.
                ahead = self.shapes[min(level + 2, self.last_level - 1)]
                self._table = self.covariances(tuple(m // 2 for m in ahead))
            sides = zip(self.shapes[level], self._table.shape, strict=True)
            lags = [np.fft.fftfreq(m, 1 / m).round().astype(int) + n // 2 for m, n in sides]
            self._coarse[level] = _fft.rfftn(self._table[np.ix_(*lags)]).real.copy()
        return self._coarse[level]


def pilot_starts(likelihood: GridLikelihood[M]) -> list[Array]:
    """For a costlier likelihood of a rational spectrum: start where Whittle's ends."""
    model, values = likelihood.model, likelihood.values
    if not isinstance(model, RationalLaw) or likelihood.cells.count < 0.7 * values.size:
        return model.starts(values, likelihood.cells.variance)
    phi = Whittle(model, likelihood.centred(), 0.0).maximise(Request())[0][:-1]
    clear = all(f.margin(phi) > 0.02 for f in model.filters)
    return [phi if clear else 0.97 * phi]
