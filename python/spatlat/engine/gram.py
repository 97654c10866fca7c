"""Likelihoods of the values themselves. ML, REML and GLS all follow from one Gram matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Correction, Estimate, L, Request
from spatlat.engine.linear import invert
from spatlat.engine.optimise import Jet
from spatlat.engine.search import Parts, SmoothLikelihood, differenced


class Forms(NamedTuple):
    log_det: float  # of Σ
    products: Array  # Z'Σ⁻¹Z, where Z is the data and then the design


class Solved(NamedTuple):
    """Generalised least squares at one φ, at unit scale."""

    log_det: float
    products: Array
    inverse: Array  # (X'Σ⁻¹X)⁻¹
    weights: Array  # Z times these is the residual
    squares: float  # its quadratic form

    @classmethod
    def of(cls, forms: Forms) -> "Solved":
        inverse = invert(forms.products[1:, 1:])
        weights = np.append(1, -inverse @ forms.products[0, 1:])
        return cls(*forms, inverse, weights, float(forms.products[0] @ weights))


class GramLikelihood(SmoothLikelihood[L]):
    """With `reml`, the parameters maximise the likelihood of the contrasts that the mean leaves.

    A subclass gives `forms`. If it has their derivatives, it also gives `parts`, through `jets`.
    """

    is_true = True
    tolerance = 1e-9
    prefers_reml = True

    #: Z: the least-squares residuals, then the orthonormal design of their correction.
    columns: Array
    _last: tuple[bytes, Solved | None] = (b"-", None)

    @abstractmethod
    def forms(self, phi: Array) -> Forms | None:
        """At unit scale, or None outside the valid region."""

    @property
    def weight(self) -> int:
        return self.nobs - self.reml * (self.columns.shape[1] - 1)

    def solved(self, phi: Array, forms: Forms | None = None) -> Solved | None:
        """The last one is kept. `forms` are those at φ, if they are at hand."""
        if forms or self._last[0] != phi.tobytes():
            forms = forms or self.forms(phi)
            finite = forms and np.isfinite(forms.log_det + forms.products.sum())
            self._last = phi.tobytes(), Solved.of(forms) if forms and finite else None
        return self._last[1]

    def heights(self, phi: Array) -> tuple[float, float] | None:
        if (found := self.solved(phi)) is None:
            return None
        lost = np.linalg.slogdet(found.products[1:, 1:])[1] if self.reml else 0
        return (found.log_det + lost) / self.weight, found.squares / self.weight

    def parts(self, phi: Array, level: int) -> Parts | None:
        return differenced(self, phi)

    def jets(
        self,
        phi: Array,
        forms: Forms,
        gradient: Callable[[Array], Array],
        quadratic: Callable[[Solved], tuple[Array, Array]],
    ) -> Parts | None:
        """`gradient(M)` is that of log|Σ| + tr(M Z'Σ⁻¹Z). `quadratic` gives the gradient of the
        residual's form, which matters only if the model has a scale, and a stand-in for its
        Hessian."""
        found, heights, n = self.solved(phi, forms), self.heights(phi), self.weight
        if found is None or heights is None or not found.squares > 0:
            return None
        scale = heights[1] if self.model.scaled else 1
        matrix = np.outer(found.weights, found.weights) / scale
        matrix[1:, 1:] += self.reml * found.inverse
        slope, bend = quadratic(found)
        log_det = Jet(heights[0], (gradient(matrix) - slope / scale) / n, np.zeros(bend.shape))
        return Parts(log_det, Jet(heights[1], slope / n, bend / n))

    def correction(self, theta: Array) -> Correction:
        phi, sigma2 = self.model.split(theta)
        if not sigma2 > 0 or (found := self.solved(phi)) is None:
            raise self.refusal(theta)
        return Correction(-found.weights[1:], sigma2 * found.inverse)

    def mean_cov(self, theta: Array) -> Array:
        return GramLikelihood.correction(self, theta).cov

    def estimate(self, request: Request) -> Estimate:
        """Its llf is the plain likelihood, even where the restricted one was maximised."""
        theta, _, converged = self.maximise(request)
        correction, (phi, sigma2) = self.correction(theta), self.model.split(theta)
        found = self.solved(phi)
        assert found is not None
        llf = found.log_det + self.nobs * math.log(2 * math.pi * sigma2) + found.squares / sigma2
        cov = self.implied_cov(theta, request)
        return Estimate(theta, cov, -llf / 2, converged, correction=correction)
