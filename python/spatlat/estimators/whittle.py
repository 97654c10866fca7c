"""`whittle`: the discrete likelihood of Whittle (1954). Its edge bias is of order 1/n."""

from functools import cached_property

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array
from spatlat.estimators.likelihood import Parts
from spatlat.estimators.optimise import Jet
from spatlat.estimators.rational import RationalLikelihood, coarse_shapes
from spatlat.models.base import Model
from spatlat.models.quadrature import fft_rule
from spatlat.models.rational import RationalModel


class Whittle(RationalLikelihood[RationalModel]):
    name = "whittle"
    takes_gaps = False

    def __init__(self, model: RationalModel, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean, _core.lag_products(values, []).cells)
        self.shapes = coarse_shapes(model, values.shape)
        self.level, self.last_level = 0, len(self.shapes) - 1
        centred = _core.centred(values, self.mean).reshape(values.shape)
        self._periodograms = {self.last_level: _fft.power(centred) / values.size}

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, RationalModel)

    def parts(self, phi: Array, level: int) -> Parts | None:
        if not self.model._regular(phi):
            return None
        rule = fft_rule(self.shapes[level])
        sums = _core.spectral_sums(self.model._spectrum, phi, rule, self.periodogram(level))
        return Parts(Jet(*sums[0]), Jet(*sums[1]))

    def periodogram(self, level: int) -> Array:
        """On a coarser level, the transform of the sample covariances at the lags that fit it."""
        if level not in self._periodograms:
            shape = self.shapes[level]
            lags = [np.fft.fftfreq(m, 1 / m).round().astype(int) for m in shape]
            self._periodograms[level] = _fft.rfftn(self._covariances[np.ix_(*lags)]).real.copy()
        return self._periodograms[level]

    @cached_property
    def _covariances(self) -> Array:
        return _fft.irfftn(self._periodograms[self.last_level], self.values.shape)
