"""`guyon`: Whittle's likelihood on unbiased sample covariances (Guyon 1982)."""

from spatlat import _core
from spatlat._types import Array
from spatlat.data import passes
from spatlat.errors import DataError
from spatlat.methods.grids.autoregressive.quadratic import QuadraticLikelihood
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
            self.coverage = _core.pair_coverage(lags.tolist(), self.values.shape, sums.pairs)

    def score_variance(self, theta: Array) -> Array | None:
        return self.thinned_variance(theta, by_pairs=True)
