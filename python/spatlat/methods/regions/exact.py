"""The likelihood of the spatial lag and error models (Ord 1975; Anselin 1988)."""

import copy

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Correction, Estimate, Request
from spatlat.engine.gram import Forms, GramLikelihood, Solved
from spatlat.engine.search import Parts
from spatlat.errors import DataError, ModelError
from spatlat.models.law import Domain
from spatlat.models.regions.filter import Factor
from spatlat.models.regions.law import WeightsLaw

_FARTHEST = 1e6  # where the scan of |ρ| ‖W‖ ends, if no eigenvalue bounds it


class RegionLikelihood(GramLikelihood[WeightsLaw]):
    """The whitened columns are Z − ρ·lagged, which one QR factorisation reduces to a few rows."""

    name = "exact"
    cov_types = ("gaussian",)
    prefers_reml = False  # as in spatialreg

    def __init__(self, model: WeightsLaw, y: Array, columns: Array) -> None:
        self.model, self.weights, self.columns, self.nobs = model, model.filter, columns, len(y)
        self.y, self.factor = y, Factor(self.weights)
        self.variance = float(np.mean(columns[:, 0] ** 2)) or 1.0
        #: Whether the determinant comes from the spectrum, which is exact if W is small.
        self.by_spectrum = self.weights.small
        self.tolerance = 0 if self.weights.small else 1e-8
        lagged = self.weights.W @ columns
        if model.spills:  # the mean absorbs a part of Wy, which may be huge
            lagged[:, 0], lagged[:, 1:] = self.weights.W @ y, 0
        self.absorbed = model.spills * lagged[:, 0] @ columns[:, 1:]
        lagged[:, 0] -= columns[:, 1:] @ self.absorbed
        self.plain, self.lagged = np.hsplit(np.linalg.qr(np.hstack([columns, lagged]), "r"), 2)

    def domains(self) -> list[Domain]:
        """The restricted likelihood can be finite at the edge, where rounding would spoil it."""
        low, high = np.multiply(self.weights.interval, 1 - (1e-4 if self.reml else 1e-6))
        return [
            Domain(low, high, unit=1 / self.weights.norm),
            Domain(0, np.inf, True, self.variance),
        ]

    def forms(self, phi: Array) -> Forms | None:
        rho, white = phi[0], self.plain - phi[0] * self.lagged
        if not (self.weights.allows(rho) if self.by_spectrum else self.factor.move(rho)):
            return None
        log_det = self.weights.spectrum.log_det(rho) if self.by_spectrum else self.factor.log_det
        return Forms(-2 * log_det, white.T @ white)

    def parts(self, phi: Array, level: int) -> Parts | None:
        if (forms := self.forms(phi)) is None:
            return None
        trace, square = self.factor.traces(phi[0], self.by_spectrum, exact=False)
        cross = (self.plain - phi[0] * self.lagged).T @ self.lagged
        slope, bend = -cross - cross.T, 2 * self.lagged.T @ self.lagged  # of the Gram matrix

        def quadratic(found: Solved) -> tuple[Array, Array]:
            pull = slope @ found.weights
            curve = found.weights @ bend @ found.weights - 2 * pull[1:] @ found.inverse @ pull[1:]
            return np.array([pull @ found.weights]), np.array([[curve]])

        parts = self.jets(
            phi, forms, lambda m: np.array([2 * trace + np.vdot(m, slope)]), quadratic
        )
        if parts and (found := self.solved(phi)):
            turn = found.inverse @ slope[1:, 1:]
            lost = np.vdot(found.inverse, bend[1:, 1:]) - np.vdot(turn, turn.T)
            parts.log_det.hessian[:] = (2 * square + self.reml * lost) / self.weight
        return parts

    def valid_starts(self, request: Request) -> list[Array]:
        """Scan every valid ρ with the spectrum, so that a start is only checked."""
        if (given := (request.start | request.fixed).get(0)) is not None:
            if not self.weights.allows(given):
                raise self.refusal(np.array([given]))
            if 0 in request.fixed:
                return super().valid_starts(request)
        rough, sigma2, norm = copy.copy(self), self.known_scale(request), self.weights.norm
        rough.by_spectrum = True
        rough.forget()
        ends = np.arctan(np.clip(np.multiply(self.domains()[0][:2], norm), -_FARTHEST, _FARTHEST))
        scan = np.tan(np.linspace(ends[0], ends[1], 34)[1:-1, None]) / norm
        best = max(scan, key=lambda phi: rough.quick_loglike(rough.with_scale(phi, sigma2)))
        if not self.by_spectrum:
            best = rough.descend(best, np.array([True]), sigma2).x
        return [next(x for x in np.outer([1, 0.999, 0.99, 0.9, 0], best) if self._profile(x, 1))]

    def estimate(self, request: Request) -> Estimate:
        free, rounding = request.free(2), 1e-26 * np.mean(self.y**2)
        if free[1] and np.mean(self.columns[:, 0] ** 2) < rounding:
            raise DataError("The covariates fit the data exactly, so there is no noise to model.")
        found = super().estimate(request)
        # For a large W, only a factorisation knows the edge, and the search can end against it.
        found.converged = found.converged or not self.forms(found.theta[:1] * (1 + 1e-5))
        if free[1] and found.theta[1] < 1e-12 * self.variance and not self.doubts(found):
            raise DataError(
                f"{self.model} fits the data exactly at rho={found.theta[0]:g}: there is no noise."
            )
        return found

    def correction(self, theta: Array) -> Correction:
        shift, cov, _ = super().correction(theta)
        shift = shift - theta[0] * self.absorbed
        if not self.model.spills:
            return Correction(shift, cov)
        pull = self._spill(theta[0], shift) @ self.columns[:, 1:]
        return Correction(shift, cov, np.column_stack([-pull, 0 * pull]))

    def information(self, theta: Array) -> Array:
        """With β eliminated, which keeps it accurate however large the mean is."""
        (rho, sigma2), design, W = theta, self.columns[:, 1:], self.weights.W
        trace, square = self.factor.traces(rho, self.by_spectrum)
        about_rho = 2 * square + self.factor.asymmetry(rho)
        if self.model.spills:
            spill = self._spill(rho, self.correction(theta).shift)
            for _ in range(2):  # the second pass mends the rounding of the first
                spill -= design @ (spill @ design)
            about_rho += spill @ spill / sigma2
        elif self.reml and design.size:
            basis = np.linalg.qr(design - rho * (W @ design))[0]
            turned = W @ self.factor.solve(basis) + self.factor.solve(W.T @ basis, transposed=True)
            inner = basis.T @ turned
            about_rho += np.vdot(inner, inner) / 2 - np.vdot(turned, turned)
            trace -= inner.trace() / 2
        return np.array(
            [[about_rho, trace / sigma2], [trace / sigma2, self.weight / 2 / sigma2**2]]
        )

    def refusal(self, theta: Array) -> ModelError:
        return self.weights.refusal(theta[0])

    def doubts(self, estimate: Estimate) -> list[str]:
        rho, error = estimate.theta[0], np.sqrt(estimate.cov[0, 0])
        beyond = rho + np.sign(rho) * max(error, 1e-5 * abs(rho))
        size = abs(beyond) * self.weights.norm
        if error == 0 or size < 1 or (size < _FARTHEST and self.forms(np.array([beyond]))):
            return []
        return [
            "rho is within a standard error of the boundary of its valid interval, so the "
            "standard errors are unreliable. Look for a trend that the mean lacks."
        ]

    def _spill(self, rho: float, shift: Array) -> Array:
        """W times the mean of y."""
        self.factor.move(rho)
        trend = self.y - self.columns[:, 0] + self.columns[:, 1:] @ shift
        return self.weights.W @ self.factor.solve(trend)
