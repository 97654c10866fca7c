"""Likelihoods of autoregressions, whose data reduce to one small matrix or vector."""

import math
from itertools import product

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.estimators.base import is_autoregression
from spatlat.estimators.likelihood import Likelihood, Parts
from spatlat.estimators.optimise import Jet
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.quadrature import Peaks, Rule
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law

_POINT = _core.fourier_axis(1, False)


class QuadraticLikelihood(Likelihood[RationalLaw]):
    """B is b'Gb for a SAR and b'c for a CAR, with b the coefficients of the filter.

    By default A is ⟨log S⟩, on the levels of the model's quadrature.
    """

    #: G or c.
    statistic: Array

    def __init__(
        self, model: RationalLaw, values: Array, mean: float | None, cells: _core.Moments
    ) -> None:
        super().__init__(model, values, mean, cells)
        self.level, self.last_level = model.quadrature.first_level, model.quadrature.last_level
        self.peaks: Peaks = (0.0,) * model.ndim

    @classmethod
    def suits(cls, model: Law) -> bool:
        return is_autoregression(model)

    def starts(self) -> list[Array]:
        """A few compiled Newton steps usually leave the general search nothing to do.

        The factors of a product take turns: with the others held, the statistic of one is small.
        """
        filters, rule, starts = self.model.filters, self.rule(self.level), super().starts()
        statistic = self.statistic.reshape(len(self.statistic), -1)
        for phi, turn, f in product(starts, range(1 if len(filters) == 1 else 4), filters):
            own = statistic
            if len(filters) > 1:
                b, slope, _ = self.model.expansion.coefficients(phi)
                basis = np.column_stack([b - slope[:, f.span] @ phi[f.span], -slope[:, f.span]])
                own = basis.T @ (statistic if self.model.conditional else statistic @ basis)
            if turn == 0:  # so that an untied start leans towards the canonical maximum
                phi[f.span] *= np.sign(own[1:, 0].sum()) or 1
            axes_used = [a if r else _POINT for a, r in zip(rule, f.reach, strict=True)]
            phi[f.span] = _core.newton(f.core, own, axes_used, phi[f.span])
        return starts

    def rule(self, level: int) -> Rule:
        return self.model.quadrature.rule(level, self.peaks)

    def refine(self, phi: Array) -> bool:
        if self.level == self.last_level:
            return False
        before, self.peaks = self.peaks, self.model.peaks(phi)
        if self.peaks != before:  # the search ran on another rule, so it cannot have ended
            self._recent.clear()
            self.level += 1
        return super().refine(phi) or self.peaks != before

    def parts(self, phi: Array, level: int) -> Parts | None:
        if not self.model.regular(phi):
            return None
        b, slope, curve = self.model.expansion.coefficients(phi)
        if self.statistic.ndim == 1:
            value = float(b @ self.statistic)
            quadratic = Jet(value, self.statistic @ slope, curve.T @ self.statistic)
        else:
            pull = self.statistic @ b
            bend = slope.T @ self.statistic @ slope + curve.T @ pull
            quadratic = Jet(b @ pull, 2 * pull @ slope, 2 * bend)
        log_det = _core.spectral_sums(self.model.spectrum, phi, self.rule(level), None)[0]
        return Parts(Jet(*log_det), quadratic)


def coarse_shapes(model: GridLaw, shape: Shape) -> list[Shape]:
    """Ever finer grids of Fourier frequencies, ending with those of `shape`.

    An average over frequencies converges exponentially, so a small grid usually gives all the
    digits of the average over a large one.
    """
    first = np.array([(32 if model.ndim < 4 else 16) * r or 1 for r in model.reach])
    shapes = [tuple(np.minimum(first << level, shape).tolist()) for level in range(32)]
    return [*dict.fromkeys(s for s in shapes if 4 * math.prod(s) <= math.prod(shape)), shape]
