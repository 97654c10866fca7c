"""`kent_mardia`: Whittle's likelihood with the covariances cut to one period.

Kent and Mardia (1996). Like `whittle`, it has an edge bias of order 1/n.
"""

from functools import cached_property, reduce

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array
from spatlat.engine.optimise import Jet
from spatlat.engine.search import Parts
from spatlat.methods.grids.base import GridLikelihood
from spatlat.methods.grids.spectral.whittle import pilot_starts
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.quadrature import fft_rule, node_weights


class KentMardia(GridLikelihood[GridLaw]):
    name = "kent_mardia"
    has_hessian = False
    feels_edge = True
    takes_gaps = False
    tolerance = 1e-8

    def __init__(self, model: GridLaw, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        self.shape = values.shape

    @cached_property
    def periodogram(self) -> Array:
        return _fft.power(self.centred()).ravel() / self.nobs

    @cached_property
    def weights(self) -> Array:
        return node_weights(fft_rule(self.shape))

    @cached_property
    def window(self) -> Array:
        """The weight of each lag, with lag zero in the middle. Lags ±n/2 share a place."""
        edges = [np.pad(np.ones(n - 1), 1, constant_values=0.5) for n in self.shape]
        axes = [np.ones(n) if n % 2 else e for n, e in zip(self.shape, edges, strict=True)]
        return reduce(np.multiply.outer, axes)

    def starts(self) -> list[Array]:
        return pilot_starts(self)

    def spectra(self, theta: Array) -> Array:
        """[1 + p, nodes]: the transform of the windowed covariances, then its derivatives."""
        if self._last is None or not np.array_equal(self._last[0], theta):
            longest = tuple(n // 2 for n in self.window.shape)
            reach = self.model.extent(theta, longest)
            window = self.window[
                *(slice(n - r, n + r + 1) for n, r in zip(longest, reach, strict=True))
            ]
            spectra = np.empty((len(theta) + 1, len(self.weights)))
            tables = self.model.lag_table(theta, reach, gradient=True)
            for spectrum, table in zip(spectra, tables, strict=True):
                table *= window
                spectrum[:] = _fft.rfftn(_fft.wrap(table, self.shape)).real.ravel()
            self._last = theta, spectra
        return self._last[1]

    _last: tuple[Array, Array] | None = None

    def parts(self, phi: Array, level: int) -> Parts | None:
        if not self.model.regular(phi):
            return None
        spectra = self.spectra(self.model.unit(phi))[: len(phi) + 1]
        if not spectra[0].min() > 0:
            return None
        sums = _core.whittle_sums(spectra.T, self.weights, self.periodogram)
        return Parts(Jet(*sums[0]), Jet(*sums[1]))
