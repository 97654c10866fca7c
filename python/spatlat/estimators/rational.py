"""What the likelihoods of rational spectra share."""

import math
from typing import TypeVar

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.data.grid import describe
from spatlat.errors import DataError
from spatlat.estimators.likelihood import Likelihood, Parts
from spatlat.estimators.optimise import Jet
from spatlat.models.autoregression import Autoregression
from spatlat.models.base import Model
from spatlat.models.quadrature import Peaks, Rule
from spatlat.models.rational import RationalModel

R = TypeVar("R", bound=RationalModel)


class RationalLikelihood(Likelihood[R]):
    """By default A is ⟨log S⟩, on the levels of the model's quadrature."""

    def __init__(self, model: R, values: Array, mean: float | None, cells: _core.Moments) -> None:
        super().__init__(model, values, mean, cells)
        check_extent(model, values.shape)
        self.level, self.last_level = model._quadrature.first_level, model._quadrature.last_level
        self.peaks: Peaks = (0.0,) * model.ndim

    def starts(self) -> list[Array]:
        return [np.zeros(len(self.model.labels) - 1)]

    def rule(self, level: int) -> Rule:
        return self.model._quadrature.rule(level, self.peaks)

    def refine(self, phi: Array) -> bool:
        if self.level == self.last_level:
            return False
        before, self.peaks = self.peaks, self.model._peaks(phi)
        if self.peaks != before:  # the search ran on another rule, so it cannot have ended
            self._recent.clear()
            self.level += 1
        return super().refine(phi) or self.peaks != before

    def log_det(self, phi: Array, level: int) -> Jet:
        return Jet(*_core.spectral_sums(self.model._spectrum, phi, self.rule(level), None)[0])

    def mean_variance(self, theta: Array) -> float:
        # The observed cells are taken as a random share `coverage` of a solid region.
        variance = self.coverage * self.model._window_variance(theta, self.values.shape)
        if self.coverage < 1:
            cell = self.model._lag_table(theta, (0,) * self.model.ndim).item()
            variance += (1 - self.coverage) * cell
        return variance / self.cells.count


class AutoregressionLikelihood(RationalLikelihood[Autoregression]):
    """B is b'Gb for a SAR and b'c for a CAR, with b the coefficients of the filter."""

    #: G or c.
    statistic: Array

    @classmethod
    def suits(cls, model: Model) -> bool:
        return isinstance(model, Autoregression)

    def starts(self) -> list[Array]:
        if len(self.model._filters) > 1:
            return super().starts()
        # A few compiled steps usually leave the general search nothing to do.
        statistic = self.statistic.reshape(len(self.statistic), -1)
        return [_core.newton(self.model._filters[0].core, statistic, self.rule(self.level))]

    def parts(self, phi: Array, level: int) -> Parts | None:
        if not self.model._regular(phi):
            return None
        b, slope, curve = self.model._expansion.coefficients(phi)
        if self.statistic.ndim == 1:
            quadratic = Jet(
                float(b @ self.statistic), self.statistic @ slope, curve.T @ self.statistic
            )
        else:
            pull = self.statistic @ b
            bend = slope.T @ self.statistic @ slope + curve.T @ pull
            quadratic = Jet(b @ pull, 2 * pull @ slope, 2 * bend)
        return Parts(self.log_det(phi, level), quadratic)


def check_extent(model: RationalModel, shape: Shape) -> None:
    span = sum(
        np.maximum(f.offsets.max(axis=0), 0) - np.minimum(f.offsets.min(axis=0), 0)
        for f in model._filters
        if f.power < 0
    )
    needed = np.maximum(span, model._reach) + 1
    if (needed > shape).any():
        raise DataError(
            f"The grid is too small: its observed cells span {describe(shape)}, and {model} "
            f"needs at least {describe(tuple(needed))}."
        )


def coarse_shapes(model: RationalModel, shape: Shape) -> list[Shape]:
    """Ever finer grids of Fourier frequencies, ending with those of `shape`.

    An average over frequencies converges exponentially, so a small grid usually gives all the
    digits of the average over a large one.
    """
    first = np.array([(32 if model.ndim < 4 else 16) * r or 1 for r in model._reach])
    shapes = [tuple(np.minimum(first << level, shape).tolist()) for level in range(32)]
    return [*dict.fromkeys(s for s in shapes if 4 * math.prod(s) <= math.prod(shape)), shape]
