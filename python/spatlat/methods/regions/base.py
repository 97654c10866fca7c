"""What the likelihoods of regions share: the valid coefficients, the scan of them, and doubts."""

import copy
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from spatlat._types import Array
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.gram import GramLikelihood
from spatlat.errors import DataError, ModelError
from spatlat.methods.regions.precision import domains_of
from spatlat.models.law import Domain
from spatlat.models.regions.law import WeightsLaw

_FARTHEST = 1e6  # where the scan of |ρ| ‖W‖ ends, if no eigenvalue bounds it


class FilterLikelihood(GramLikelihood[WeightsLaw]):
    """Each parameter but the last is the ρ of a filter I − ρW."""

    name = "exact"
    cov_types = ("gaussian",)
    prefers_reml = False  # as in spatialreg

    def __init__(self, model: WeightsLaw, y: Array, columns: Array) -> None:
        self.model, self.weights, self.columns, self.nobs = model, model.filter, columns, len(y)
        self.y, self.variance = y, float(np.mean(columns[:, 0] ** 2)) or 1.0
        #: Whether the determinant comes from the spectrum, which is exact if W is small.
        self.by_spectrum = self.weights.small
        self.tolerance = 0 if self.weights.small else 1e-8

    def domains(self) -> list[Domain]:
        """The restricted likelihood can be finite at the edge, where rounding would spoil it."""
        return domains_of(self.model, self.variance, 1e-4 if self.reml else 1e-6)

    def valid_starts(self, request: Request) -> list[Array]:
        """Scan every valid ρ with the spectrum, so that a start is only checked."""
        given = request.impose(np.zeros(len(self.model.labels) - 1))
        if not all(map(self.weights.allows, given)):
            raise self.refusal(given)
        if not (free := request.free(len(given))).any():
            return super().valid_starts(request)
        rough, sigma2, norm = copy.copy(self), self.known_scale(request), self.weights.norm
        rough.by_spectrum = True
        rough.forget()
        ends = np.arctan(np.clip(np.multiply(self.domains()[0][:2], norm), -_FARTHEST, _FARTHEST))
        line = np.tan(np.linspace(ends[0], ends[1], 14 if free.sum() > 1 else 34)[1:-1]) / norm
        axes = [line if moves else [x] for x, moves in zip(given, free, strict=True)]
        scan = np.array(list(product(*axes)))
        heights = np.array([rough.height(phi, sigma2) for phi in scan])
        # Two coefficients can all but trade places, which makes a second peak.
        tops = heights == maximum_filter(heights.reshape(list(map(len, axes))), 3).ravel()
        peaks = scan[tops][np.argsort(-heights[tops], kind="stable")[: 2 * len(given) - 1]]
        if not self.by_spectrum:
            peaks = np.array([rough.descend(phi, free, sigma2).x for phi in peaks])
            heights = np.array([rough.height(phi, sigma2) for phi in peaks])
            distinct = np.unique(np.round(peaks * norm, 3), axis=0, return_index=True)[1]
            # The spectrum's error grows as the root of the number of sites.
            peaks = peaks[[i for i in distinct if heights[i] >= heights.max() - self.nobs**0.5]]
        shrunk = np.where(free, np.array([[1], [0.999], [0.99], [0.9], [0]]), 1)
        starts = [next((x for x in shrunk * phi if self._profile(x, 1)), None) for phi in peaks]
        return [x for x in starts if x is not None] or super().valid_starts(request)

    def height(self, phi: Array, sigma2: float | None) -> float:
        return self.quick_loglike(self.with_scale(phi, sigma2)) if self.heights(phi) else -np.inf

    def estimate(self, request: Request) -> Estimate:
        scaled, rounding = self.known_scale(request) is None, 1e-26 * np.mean(self.y**2)
        if scaled and np.mean(self.columns[:, 0] ** 2) < rounding:
            raise DataError("The covariates fit the data exactly, so there is no noise to model.")
        found = super().estimate(request)
        # For a large W, only a factorisation knows the edge, and the search can end against it.
        found.converged = found.converged or not self.forms(found.theta[:-1] * (1 + 1e-5))
        if scaled and found.theta[-1] < 1e-12 * self.variance and not self.on_edge(found):
            raise DataError(
                f"{self.model} fits the data exactly at rho={found.theta[0]:g}: there is no noise."
            )
        return found

    def refusal(self, theta: Array) -> ModelError:
        phi: Any = theta[: len(self.model.labels) - 1]
        if not len(phi):
            return super().refusal(theta)
        worst = max(range(len(phi)), key=lambda i: (not self.weights.allows(phi[i]), abs(phi[i])))
        return self.weights.refusal(phi[worst], self.model.labels[worst])

    def on_edge(self, estimate: Estimate) -> list[str]:
        """The coefficients that are within a standard error of a limit."""
        phi, found = estimate.theta[:-1], []
        for i, error in enumerate(np.sqrt(estimate.cov.diagonal()[:-1])):
            beyond = phi.copy()
            beyond[i] += np.sign(phi[i]) * max(error, 1e-5 * abs(phi[i]))
            size = abs(beyond[i]) * self.weights.norm
            if not (error == 0 or size < 1 or (size < _FARTHEST and self.forms(beyond))):
                found.append(self.model.labels[i])
        return found

    def doubts(self, estimate: Estimate) -> list[str]:
        return [
            f"{label} is within a standard error of the boundary of its valid interval, so the "
            "standard errors are unreliable. Look for a trend that the mean lacks."
            for label in self.on_edge(estimate)
        ]
