"""`exact` for a moving average, whose covariance is a band matrix in row-major order."""

import numpy as np
from scipy.linalg import lapack

from spatlat._types import Array, Shape
from spatlat.data.neighbours import shifted
from spatlat.engine.gram import Forms
from spatlat.engine.search import Parts
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.models.grids.expansion import expanded
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law

_MAX_WORK = 5e9  # cells × bandwidth²


class BandedExact(JointLikelihood[RationalLaw]):
    name = "exact"

    def __init__(self, model: RationalLaw, values: Array, mean: float | None) -> None:
        super().__init__(model, values, mean)
        self.expansion = expanded(model.ma, model.ndim)
        lags, self.form = self.expansion.precision(False)
        rank = np.full(values.shape, -1)
        rank[self.observed] = np.arange(self.nobs)
        #: For each lag, the diagonals and columns of the band in which it stands.
        self.places = []
        for lag in lags:
            later = shifted(rank, lag, fill=-1)
            both = self.observed & (later >= 0)
            self.places.append((later[both] - rank[both], rank[both]))
        self.width = 1 + max(below.max(initial=0) for below, _ in self.places)

    @classmethod
    def suits(cls, model: Law) -> bool:
        return isinstance(model, RationalLaw) and model.ar is None

    @classmethod
    def affords(cls, model: RationalLaw, values: Array) -> bool:
        width = bandwidth(model, values.shape)
        return 4 * width < values.size and values.size * width**2 <= _MAX_WORK

    def forms(self, phi: Array) -> Forms | None:
        b = self.expansion.coefficients(-phi)
        covariances = b @ (b @ self.form)
        covariances[1:] /= 2  # each covered both h and −h
        band = np.zeros((self.width, self.nobs), order="F")
        for place, covariance in zip(self.places, covariances, strict=True):
            band[place] = covariance
        root, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            return None
        white = lapack.dtbtrs(root, self.columns, uplo="L")[0]
        return Forms(2 * np.log(root[0]).sum(), white.T @ white)

    def parts(self, phi: Array, level: int) -> Parts | None:
        return super().parts(phi, level) if self.model.regular(phi) else None


def bandwidth(model: RationalLaw, shape: Shape) -> int:
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    return int(np.ptp(expanded(model.ma, model.ndim).offsets @ strides))
