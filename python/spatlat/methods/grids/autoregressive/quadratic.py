"""Likelihoods of autoregressions, whose data reduce to one small matrix or vector."""

import math
from functools import partial

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.engine.optimise import Jet, Minimum
from spatlat.engine.search import Parts
from spatlat.methods.grids.base import GridLikelihood, is_autoregression
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.quadrature import Rule
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law


class QuadraticLikelihood(GridLikelihood[RationalLaw]):
    """B is b'Gb for a SAR and b'c for a CAR, with b the coefficients of the filter.

    By default A is ⟨log S⟩, on the levels of the model's quadrature.
    """

    #: G or c.
    statistic: Array
    #: Whether a rule stands for the integral over frequency, and not for its own nodes.
    integral = True

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, cells: _core.Moments
    ) -> None:
        super().__init__(model, values, mean, cells)
        self.level, self.last_level = model.quadrature.first_level, model.quadrature.last_level
        self.peaks: list[float | None] = [0.0] * model.ndim

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model)

    def starts(self) -> list[Array]:
        """A few compiled Newton steps usually leave the general search nothing to do."""
        newton, rule = self.model.expansion.newton, self.rule(self.level)
        conditional, starts = self.model.conditional, super().starts()
        return [newton(conditional, self.statistic, rule, x, self.integral) for x in starts]

    def descend(self, phi: Array, free: Array, sigma2: float | None) -> Minimum:
        """The compiled searches, where they succeed, are far quicker."""
        model, (only, *others) = self.model, self.model.filters
        if sigma2 is None and free.all():
            given = self.statistic, self.rule(self.level), phi, self.integral
            if only.symmetric and not others:
                found, gain = only.descend(*given)
            else:
                found, gain = model.expansion.polished(model.conditional, *given)
            if gain < 1e-12 and (there := self._profile(found, None)):
                return Minimum(found, there.value, True)
        return super().descend(phi, free, sigma2)

    def rule(self, level: int) -> Rule:
        return self.model.quadrature.rule(level, self.peaks)

    def refine(self, phi: Array) -> bool:
        if self.level == self.last_level:
            return False
        before, self.peaks = self.peaks, self.model.quadrature.peaks(phi)
        if self.peaks != before:  # the search ran on another rule, so it cannot have ended
            self.forget()
            self.level += 1
        return super().refine(phi) or self.peaks != before

    def parts(self, phi: Array, level: int) -> Parts | None:
        if not self.model.regular(phi):
            return None
        given = self.model.filters, phi, self.rule(level)
        sums = _core.integrated_sums(*given) if self.integral else _core.spectral_sums(*given, None)
        return Parts(Jet(*sums[0]), Jet(*self.model.expansion.quadratic(self.statistic, phi)))

    def thinned_variance(self, theta: Array, by_pairs: bool) -> Array | None:
        """The score's covariance with gaps, if it averages over pairs or over whole stencils."""
        if self.coverage is None or self.coverage == 1:
            return None
        model, units = self.model, np.append(np.ones(len(theta) - 1), theta[-1])
        table = partial(model.lag_table, theta / units)
        share, added = model.expansion.thinning(
            theta, model.conditional, by_pairs, self.coverage, table
        )
        return share * (self.information(theta) + self.nobs * added / np.outer(units, units))


def coarse_shapes(model: GridLaw, shape: Shape) -> list[Shape]:
    """Ever finer grids of Fourier frequencies, ending with those of `shape`.

    An average over frequencies converges exponentially, so a small grid usually gives all the
    digits of the average over a large one.
    """
    first = np.array([(32 if model.ndim < 4 else 16) * r or 1 for r in model.reach])
    shapes = [tuple(np.minimum(first << level, shape).tolist()) for level in range(32)]
    return [*dict.fromkeys(s for s in shapes if 4 * math.prod(s) <= math.prod(shape)), shape]
