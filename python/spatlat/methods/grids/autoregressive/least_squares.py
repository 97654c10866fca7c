"""What the methods that regress a cell on its neighbours share."""

from collections.abc import Sequence

import numpy as np

from spatlat import _core
from spatlat._types import Array, Offset
from spatlat.data import passes
from spatlat.data.neighbours import filtered
from spatlat.engine.estimator import Request
from spatlat.errors import DataError
from spatlat.methods.grids.autoregressive.interior import stencil_groups
from spatlat.methods.grids.base import GridEstimator
from spatlat.models.grids.rational import RationalLaw


class LeastSquares(GridEstimator[RationalLaw]):
    """The regression of x_v on z_v, the sums of each group, where the whole stencil is observed."""

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, within: Sequence[Offset] = ()
    ) -> None:
        groups = stencil_groups(model, within)
        gram = passes.gram(values, groups)
        super().__init__(model, values, mean, gram.cells)
        self.nobs, self.within = int(gram.sites), within
        #: The sums of products of (x, z).
        self.gram = gram.about(self.mean)[: len(model.labels), : len(model.labels)]
        if self.has_gaps:
            shape, cells = self.values.shape, self.cells.count
            self.coverage = _core.stencil_coverage(groups, shape, self.nobs, cells)

    def regress(self, request: Request) -> Array:
        """θ, with the mean square of the residuals as sigma2."""
        count = len(self.gram) - 1
        free, phi = request.free(count), Request(fixed=request.fixed).impose(np.zeros(count))
        inner = self.gram[1:, 1:]
        if np.linalg.matrix_rank(self.gram, rtol=1e-13, hermitian=True) <= count:
            raise DataError(
                "A cell, or one of its neighbours, is an exact linear function of the others, so "
                f"{self.model} has no noise to fit; remove the trend that causes this."
            )
        phi[free] = np.linalg.solve(
            inner[np.ix_(free, free)], (self.gram[0, 1:] - inner @ phi)[free]
        )
        b = np.append(1, -phi)
        return np.append(phi, request.fixed.get(count, b @ self.gram @ b / self.nobs))

    def columns(self) -> Array:
        """[1 + groups, *grid]: x and z; NaN at the sites that are not used."""
        x = self.residuals()
        columns = np.array([filtered(x, column) for column in self.model.expansion.columns])
        return columns + 0 * (columns.sum(axis=0) + filtered(x, self.within))
