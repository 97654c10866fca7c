"""Likelihoods of the observed cells themselves, in which the mean is fitted by GLS."""

import numpy as np

from spatlat._types import Array
from spatlat.engine.gram import GramLikelihood
from spatlat.methods.grids.base import GridLikelihood, M
from spatlat.methods.grids.spectral.whittle import pilot_starts


class JointLikelihood(GramLikelihood[M], GridLikelihood[M]):
    def __init__(self, model: M, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        self.observed = ~np.isnan(values)

    def regress(self, columns: Array) -> None:
        """Take the data and the design, with a row for each observed cell."""
        self.columns = columns

    def starts(self) -> list[Array]:
        return pilot_starts(self)

    def information(self, theta: Array) -> Array:
        return self.curvature(theta)
