"""`conditional`: the likelihood of a CAR given the boundary (Dimitriou-Fakalou 2006, (4.5.10)).

The inner sites are those whose whole stencil is observed; the other cells, at edges and around
gaps, are given. With e = Px and Q the filter's matrix, both on the inner sites, those have the
precision Q/σ² and lie Q⁻¹e from their conditional mean. Q stays positive definite a little beyond
the edge of stationarity, and so an estimate may lie there.
"""

from collections.abc import Sequence

import numpy as np

from spatlat._types import Array, Offset
from spatlat.data.neighbours import filtered
from spatlat.engine.search import Parts, differenced
from spatlat.methods.grids.base import GridLikelihood, is_autoregression
from spatlat.methods.grids.joint.finite import adjacency
from spatlat.methods.grids.spectral.whittle import pilot_starts
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law
from spatlat.models.regions.filter import factorised


class Conditional(GridLikelihood[RationalLaw]):
    name = "conditional"

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, within: Sequence[Offset] = ()
    ) -> None:
        super().__init__(model, values, mean)
        x, columns = self.residuals(), model.expansion.columns
        sums = np.array([filtered(x, column) for column in columns])
        inner = np.isfinite(sums.sum(axis=0) + filtered(x, within))
        self.nobs = int(inner.sum())
        #: Weighted by the filter's coefficients, these add up to e and to Q.
        self.sums, self.matrices = sums[:, inner], adjacency(model, inner)

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model) and model.conditional

    def heights(self, phi: Array) -> tuple[float, float] | None:
        b = self.model.expansion.coefficients(phi)
        matrix = sum(x * w for x, w in zip(b, self.matrices, strict=True))
        if not self.nobs or (lu := factorised(matrix)) is None:
            return None
        e = b @ self.sums
        return -np.log(lu.U.diagonal()).mean(), e @ lu.solve(e) / self.nobs

    def parts(self, phi: Array, level: int) -> Parts | None:
        return differenced(self, phi)

    def starts(self) -> list[Array]:
        return pilot_starts(self)

    def information(self, theta: Array) -> Array:
        """Given the boundary this is an exponential family: at the peak, observed is expected."""
        return self.curvature(theta)
