"""Likelihoods of the observed cells themselves, in which the mean is fitted by GLS."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.estimators.base import M, invert
from spatlat.estimators.likelihood import Likelihood, Parts, differenced
from spatlat.estimators.whittle import pilot_starts


class Forms(NamedTuple):
    log_det: float  # of Σ
    products: Array  # Z'Σ⁻¹Z, where Z is the data and then the design


class JointLikelihood(Likelihood[M]):
    """With `reml`, the parameters maximise the likelihood of the contrasts that the mean leaves."""

    tolerance = 1e-9

    def __init__(self, model: M, values: Array, mean: float | None, reml: bool = False) -> None:
        super().__init__(model, values, mean)
        self.reml, self.observed = bool(reml), ~np.isnan(values)
        self.regress(np.ones((int(self.cells.count), int(mean is None))))

    def regress(self, design: Array) -> None:
        """Let the mean vary with these columns, which have a row for each observed cell."""
        self.columns = np.column_stack([self.residuals()[self.observed], design])
        self._recent.clear()

    @abstractmethod
    def forms(self, phi: Array) -> Forms | None:
        """At unit scale, or None outside the valid region."""

    @property
    def weight(self) -> int:
        return self.nobs - self.reml * (self.columns.shape[1] - 1)

    def starts(self) -> list[Array]:
        return pilot_starts(self)

    def heights(self, phi: Array) -> tuple[float, float] | None:
        forms = self.forms(phi)
        return forms and self.profiled(forms)

    def profiled(self, forms: Forms) -> tuple[float, float]:
        cross, inner = forms.products[0, 1:], forms.products[1:, 1:]
        log_det = forms.log_det + (np.linalg.slogdet(inner)[1] if self.reml else 0)
        squares = forms.products[0, 0] - cross @ invert(inner) @ cross
        return log_det / self.weight, squares / self.weight

    def parts(self, phi: Array, level: int) -> Parts | None:
        return differenced(self.heights, phi)

    def information(self, theta: Array) -> Array:
        return self.curvature(theta)

    def regression(self, theta: Array) -> tuple[Array, Array, float]:
        """The coefficients of the design, their covariance, and the unrestricted llf."""
        phi, sigma2 = self.model.split(theta)
        forms = self.forms(phi)
        assert forms is not None
        inverse = invert(forms.products[1:, 1:])
        squares = self.profiled(forms)[1] * self.weight
        llf = -(forms.log_det + self.nobs * np.log(2 * np.pi * sigma2) + squares / sigma2) / 2
        return inverse @ forms.products[0, 1:], sigma2 * inverse, llf
