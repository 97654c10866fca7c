"""`debiased`: Whittle's likelihood against the expected periodogram of the observed cells.

Guillaumin, Sykulski, Olhede and Simons (2022). It is free of edge bias for any model and any mask,
but is not a true likelihood, so its standard errors come from a sandwich.
"""

import math
from functools import cached_property

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array
from spatlat.data.neighbours import all_lags, pair_counts
from spatlat.engine.linear import invert
from spatlat.methods.grids.spectral.kent_mardia import KentMardia
from spatlat.models.grids.embedding import embed, filtered_window
from spatlat.models.grids.quadrature import fft_rule, node_weights

# Probing stops at this precision of each variance (so half that of a standard error), or when it
# has transformed this many cells.
_PRECISION, _WORK = 0.03, 5e6
_PROBES = (12, 200)  # the limits on the count that the work allows


class Debiased(KentMardia):
    name = "debiased"
    feels_edge = False
    takes_gaps = True

    @cached_property
    def window(self) -> Array:
        return pair_counts(~np.isnan(self.values), all_lags(self.shape)) / self.nobs

    def probed(self) -> list[tuple[Array, float]]:
        """The weights of the cells in each probe, by turns, and the factor on its result."""
        return [(~np.isnan(self.values), 1.0)]

    def information(self, theta: Array) -> Array:
        scatter = _core.whittle_sums(self.spectra(theta).T, self.weights, self.periodogram)[2]
        return self.nobs / 2 * scatter

    def score_variance(self, theta: Array) -> Array:
        """½ tr(C_i Σ C_j Σ), where the score is x'C x / 2, by Hutchinson's estimator.

        With x drawn from the model, (C_i x)' Σ (C_j x) has that trace as its mean, and varies far
        less than the score does. The seed is fixed, so a fit can be repeated.
        """
        shape, spectra = self.shape, self.spectra(theta)
        most = max(1 << 15, 16 * math.prod(shape))
        torus, eigenvalues, _ = embed(self.model, theta, shape, most, rough=True)
        # Single precision is ample and twice as quick, once the units are taken out.
        unit, sizes = eigenvalues.mean(), self.model.sizes(theta)
        kernels = spectra[1:] * sizes[:, None] / spectra[0] * (unit / spectra[0])
        kernels = kernels.reshape(-1, *_fft.half_shape(shape)).astype(np.float32)
        root = np.sqrt(eigenvalues / unit).astype(np.float32)
        metric = root * np.sqrt(node_weights(fft_rule(torus)), dtype=np.float32).reshape(root.shape)
        bread, rng = invert(self.information(theta)), np.random.default_rng(0)

        probes: list[Array] = []
        masks = [(mask.astype(np.float32), factor) for mask, factor in self.probed()]
        for count in range(1, int(np.clip(_WORK / np.prod(torus), *_PROBES)) + 1):
            mask, factor = masks[count % len(masks)]
            signs = rng.integers(2, size=torus, dtype=np.int8) * np.float32(2) - 1
            image = _fft.rfftn(filtered_window(signs, root, shape) * mask)
            scores = [_fft.irfftn(image * kernel, shape) * mask for kernel in kernels]
            flat = np.array([(_fft.rfftn(y, torus) * metric).ravel() for y in scores])
            flat = flat.view(np.float32).astype(float)
            probes.append(factor * flat @ flat.T / np.outer(2 * sizes, sizes))
            if count % 4 == 0:
                variances = np.einsum("ij,njk,ki->ni", bread, probes, bread)
                doubt = variances.std(axis=0, ddof=1) * (1 + 6 / count) / np.sqrt(count)
                if (doubt <= _PRECISION * np.abs(variances.mean(axis=0))).all():
                    break
        return np.mean(probes, axis=0)
