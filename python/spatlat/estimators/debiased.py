"""`debiased`: Whittle's likelihood against the expected periodogram of the observed cells.

Guillaumin, Sykulski, Olhede and Simons (2022). It is free of edge bias for any model and any mask,
but is not a true likelihood, so its standard errors come from a sandwich.
"""

from functools import cached_property

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array
from spatlat.data.neighbours import all_lags, pair_counts
from spatlat.estimators.base import invert
from spatlat.estimators.kent_mardia import KentMardia
from spatlat.models.base import GridModel
from spatlat.models.embedding import embed, filtered_window
from spatlat.models.quadrature import fft_rule, node_weights

_PROBES = range(3, 200)
_PRECISION = 0.03  # of each variance, so half that of a standard error


class Debiased(KentMardia):
    name = "debiased"
    feels_edge = False
    takes_gaps = True

    def __init__(self, model: GridModel, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        self.observed = ~np.isnan(values)

    @cached_property
    def window(self) -> Array:
        return pair_counts(self.observed, all_lags(self.values.shape)) / self.nobs

    def information(self, theta: Array) -> Array:
        scatter = _core.whittle_sums(self.spectra(theta).T, self.weights, self.periodogram)[2]
        return self.nobs / 2 * scatter

    def score_variance(self, theta: Array) -> Array:
        """½ tr(C_i Σ C_j Σ), where the score is x'C x / 2, by Hutchinson's estimator.

        With x drawn from the model, (C_i x)' Σ (C_j x) has that trace as its mean, and varies far
        less than the score does. The seed is fixed, so a fit can be repeated.
        """
        shape, spectra = self.values.shape, self.spectra(theta)
        kernels = spectra[1:] / spectra[0] / spectra[0]
        kernels = kernels.reshape(-1, *_fft.half_shape(shape))
        torus, eigenvalues, _ = embed(self.model, theta, shape, max(1 << 15, 16 * self.values.size))
        root = np.sqrt(eigenvalues)
        metric = root * np.sqrt(node_weights(fft_rule(torus))).reshape(root.shape)
        bread, rng = invert(self.information(theta)), np.random.default_rng(0)
        probes: list[Array] = []
        variances = []
        while len(probes) < _PROBES.stop:
            signs = rng.integers(2, size=torus, dtype=np.int8) * 2.0 - 1
            image = _fft.rfftn(filtered_window(signs, root, shape) * self.observed)
            scores = [_fft.irfftn(image * kernel, shape) * self.observed for kernel in kernels]
            flat = np.array([(_fft.rfftn(y, torus) * metric).ravel() for y in scores]).view(float)
            probes.append(flat @ flat.T / 2)
            variances.append(np.diag(bread @ probes[-1] @ bread))
            if len(probes) in _PROBES:
                ratios = variances / np.maximum(np.abs(np.mean(variances, axis=0)), 1e-300)
                if (
                    ratios.std(axis=0, ddof=1).max() * (1 + 6 / len(probes))
                    < _PRECISION * len(probes) ** 0.5
                ):
                    break
        return np.mean(probes, axis=0)
