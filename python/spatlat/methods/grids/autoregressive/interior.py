"""`interior`: the likelihood of a SAR over the sites whose whole stencil is observed.

The Gram matrix of those sites is unbiased and never indefinite, so the estimate has no edge bias.
"""

from collections.abc import Sequence

from spatlat import _core
from spatlat._types import Array, Offset
from spatlat.data import passes
from spatlat.methods.grids.autoregressive.quadratic import QuadraticLikelihood
from spatlat.methods.grids.base import is_autoregression
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law


class Interior(QuadraticLikelihood):
    name = "interior"
    takes_tiles = True

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, within: Sequence[Offset] = ()
    ) -> None:
        groups = stencil_groups(model, within)
        gram = passes.gram(values, groups)
        super().__init__(model, values, mean, gram.cells)
        self.nobs, size = int(gram.sites), len(model.expansion.columns)
        self.statistic = gram.about(self.mean)[:size, :size] / max(gram.sites, 1)
        if self.has_gaps:
            shape, cells = self.values.shape, self.cells.count
            self.coverage = _core.stencil_coverage(groups, shape, self.nobs, cells)

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model) and not model.conditional

    def score_variance(self, theta: Array) -> Array | None:
        return self.thinned_variance(theta, by_pairs=False)


def stencil_groups(model: RationalLaw, within: Sequence[Offset]) -> list[Sequence[Offset]]:
    """Sites count only if the offsets `within` are observed too: so models share their sites."""
    return [*model.expansion.columns[1:], *([within] if within else [])]
