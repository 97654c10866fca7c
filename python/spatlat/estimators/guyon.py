"""`guyon`: Whittle's likelihood on unbiased sample covariances (Guyon 1982)."""

import numpy as np

from spatlat._types import Array
from spatlat.data import passes
from spatlat.errors import DataError
from spatlat.estimators.quadratic import QuadraticLikelihood
from spatlat.estimators.thinning import thinning_variance
from spatlat.models.grids.rational import RationalLaw


class Guyon(QuadraticLikelihood):
    name = "guyon"
    takes_tiles = True
    feels_edge = True

    def __init__(self, model: RationalLaw, values: Array, mean: float | None) -> None:
        lags, form = model.precision
        sums = passes.lag_products(values, lags.tolist())
        super().__init__(model, values, mean, sums.cells)
        if sums.pairs.min() == 0:
            raise DataError(
                "The grid has too many gaps: no two observed cells lie "
                f"{tuple(lags[sums.pairs.argmin()].tolist())} apart, which {model} needs."
            )
        self.statistic = form @ (sums.about(self.mean) / sums.pairs)
        if self.has_gaps:
            inside = np.prod(1 - np.abs(lags[1:]) / self.values.shape, axis=1)
            self.coverage = min(1.0, float(np.mean(sums.pairs[1:] / inside)) / self.nobs)

    def score_variance(self, theta: Array) -> Array | None:
        if self.coverage is None or self.coverage == 1:
            return None
        lags, form = self.model.precision
        b, slope, _ = self.model.expansion.coefficients(theta[:-1])
        if form.ndim == 3:
            form, slope = b @ form, 2 * slope
        weights = np.vstack([slope.T, -b / theta[-1]]) @ form / theta[-1]
        cells = np.stack([0 * lags, lags], axis=1)
        left, right = weights[:, :, None] * [1, 0], np.tile([0.0, 1.0], (len(lags), 1))
        added = thinning_variance(self.model, theta, self.coverage, cells, left, right)
        return self.coverage * (self.information(theta) + self.nobs * added / 4)
