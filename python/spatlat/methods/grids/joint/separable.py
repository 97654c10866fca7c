"""`exact` in O(N), for a product of one autoregression an axis on a complete grid.

The precision is then a Kronecker product, so each axis is whitened in turn
(Dimitriou-Fakalou 2006, chapter 6).
"""

import math

import numpy as np
from scipy.signal import lfilter

from spatlat._core import Filter
from spatlat._types import Array
from spatlat.engine.gram import Forms
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law


class SeparableExact(JointLikelihood[RationalLaw]):
    name = "exact"

    @classmethod
    def suits(cls, model: Law) -> bool:
        if not is_autoregression(model) or model.conditional:
            return False
        used = np.array([f.reach > 0 for f in model.filters])
        return bool(used.sum(axis=0).max() == used.sum(axis=1).max() == 1)

    @classmethod
    def affords(cls, model: RationalLaw, values: Array) -> bool:
        return not np.isnan(values).any()

    def forms(self, phi: Array) -> Forms | None:
        if not self.model.regular(phi):
            return None
        white, log_det = self.columns.T.reshape(-1, *self.values.shape), 0.0
        for f in self.model.filters:
            axis = int(f.reach.argmax())
            predictors = _predictors(f, phi, axis)
            x = np.moveaxis(white, axis + 1, -1)
            out = lfilter(predictors[-1], [1.0], x)
            for t, first in enumerate(predictors[:-1]):
                out[..., t] = x[..., t::-1] @ first
            leads = np.log([abs(predictor[0]) for predictor in predictors])
            log_det -= 2 * self.nobs * (leads[-1] + (leads - leads[-1]).sum() / x.shape[-1])
            white = np.moveaxis(out, -1, axis + 1)
        white = white.reshape(len(white), -1)
        return Forms(log_det, white @ white.T)


def _predictors(f: Filter, phi: Array, axis: int) -> list[Array]:
    """The filters, of order 0 up to the full one, that give prediction errors of unit variance."""
    steps = np.append(f.offsets[:, axis], 0)
    line = np.trim_zeros(np.bincount(steps.max() - steps, np.append(f.weights(phi), 1)))
    # A root outside the circle is reflected, which gives the causal filter with the same spectrum.
    roots = np.roots(line)
    outside = np.abs(roots) > 1
    gain = abs(line[0]) * np.abs(roots[outside]).prod()
    roots[outside] = 1 / roots[outside].conj()
    filters = [gain * np.atleast_1d(np.poly(roots)).real]
    while len(longer := filters[-1]) > 1:  # Levinson's recursion, run backwards
        kappa = longer[-1] / longer[0]
        filters.append((longer - kappa * longer[::-1])[:-1] / math.sqrt(1 - kappa**2))
    return filters[::-1]
