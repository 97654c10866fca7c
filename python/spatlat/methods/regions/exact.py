"""The likelihood of a lag or error model with no gaps or case weights (Ord 1975; Anselin 1988)."""

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Correction
from spatlat.engine.gram import Forms, Solved
from spatlat.engine.search import Parts
from spatlat.methods.regions.base import FilterLikelihood
from spatlat.models.regions.filter import Factor
from spatlat.models.regions.law import WeightsLaw


class RegionLikelihood(FilterLikelihood):
    """The whitened columns are Z − ρ·lagged, which one QR factorisation reduces to a few rows."""

    def __init__(self, model: WeightsLaw, y: Array, columns: Array) -> None:
        super().__init__(model, y, columns)
        self.factor = Factor(self.weights)
        lagged = self.weights.W @ columns
        if model.spills:  # the mean absorbs a part of Wy, which may be huge
            lagged[:, 0], lagged[:, 1:] = self.weights.W @ y, 0
        self.absorbed = model.spills * lagged[:, 0] @ columns[:, 1:]
        lagged[:, 0] -= columns[:, 1:] @ self.absorbed
        self.plain, self.lagged = np.hsplit(np.linalg.qr(np.hstack([columns, lagged]), "r"), 2)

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

    def _spill(self, rho: float, shift: Array) -> Array:
        """W times the mean of y."""
        self.factor.move(rho)
        trend = self.y - self.columns[:, 0] + self.columns[:, 1:] @ shift
        return self.weights.W @ self.factor.solve(trend)
