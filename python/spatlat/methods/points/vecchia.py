"""Vecchia's (1988) likelihood at points, with the gradient and information of Guinness (2021)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.sites import z_order
from spatlat.engine.chart import search
from spatlat.engine.estimator import Estimate, Request
from spatlat.engine.gram import Forms, GramLikelihood
from spatlat.engine.linear import invert
from spatlat.engine.optimise import Jet, Minimum
from spatlat.engine.search import Parts
from spatlat.errors import ModelError, OfEstimates, whole_number
from spatlat.methods.points.coordinates import Coordinates
from spatlat.methods.points.doubts import PointEstimator
from spatlat.methods.points.setting import PointSetting
from spatlat.models.points.field import Slopes
from spatlat.models.points.law import PointLaw
from spatlat.models.points.nearness import Nearness


class Sums(NamedTuple):
    """Derivatives are in the coordinates of the search."""

    forms: Forms
    gradient: Callable[[Array], Array]  # as `GramLikelihood.jets` takes it
    information: Array  # Fisher's, or a stand-in that is good enough to search by


class PointVecchia(PointEstimator, GramLikelihood[PointLaw]):
    """Each value is conditioned on the `neighbors` earlier values of each variable that the
    model correlates most with it.

    With `visits`, only about that many of them enter the product; the rest are still neighbours.
    They include the `coarse` first, on which a long range rests.
    """

    name = "vecchia"
    cov_types = ("gaussian", "robust")
    _near: Nearness | None
    _scored: tuple[bytes, Any]

    def __init__(
        self,
        problem: PointSetting,
        neighbors: int | None = None,
        *,
        visits: int | None = None,
        coarse: int = 0,
    ) -> None:
        self.problem, self.model, self.columns = problem, problem.model, problem.columns
        sites, default = problem.sites, max(8, round(30 / problem.data.nvars**0.75))
        self._count = whole_number(
            "neighbors", default if neighbors is None else neighbors, 1, 10**6
        )
        self._coarse = coarse
        self._visits = None if visits is None or visits >= len(sites.firsts) else visits
        # A thousandth of llf is under a twentieth of a standard error.
        self.tolerance = max(problem.tolerance, 1e-3 * (len(sites) > 10_000))
        self.nobs, self._near, self._scored = len(sites), None, (b"", None)

    def follow(self, theta: Array) -> bool:
        """Choose the neighbours that suit θ, and say whether they are others. Until this is called,
        they are those of the first θ that is tried."""
        if (near := self.problem.nearness(theta)) is self._near:
            return False
        firsts, chosen = near.sites.firsts, np.arange(len(near.order))
        if self._visits:
            rest = np.linspace(self._coarse, len(chosen) - 1, self._visits - self._coarse)
            chosen = np.sort(near.order[np.r_[: self._coarse, rest.astype(int)]])
        self._near, self.terms = near, near.terms(self._count, chosen)
        self.nobs = int(np.diff(firsts, append=len(near.sites))[chosen].sum())
        self._last, self._scored = (b"-", None), (b"", None)
        self.forget()
        return True

    def followed(self, theta: Array, free: Array, turns: int) -> Array:
        """The maximum from there, sought again each time that its neighbours change."""
        for turn in range(turns):
            if not self.follow(theta) and turn:
                break
            theta = self.descend(theta, free, 1).x
        return theta

    def sums(self, theta: Array, slopes: Slopes | None) -> Sums | None:
        """None if the covariance is singular to working precision."""
        log_det, products, information, _ = self._run(theta, slopes, self.columns, False)
        if not np.isfinite(log_det).all():
            return None
        return Sums(
            Forms(log_det[0], products[0].reshape(self.columns.shape[1], -1)),
            lambda matrix: log_det[1:] + 2 * products[1:] @ matrix.ravel(),
            information,
        )

    def forms(self, phi: Array) -> Forms | None:
        try:
            self.problem.field.check(phi)
        except ModelError:
            return None
        sums = self.sums(phi, None)
        return sums and sums.forms

    def parts(self, phi: Array, level: int) -> Parts | None:
        """Without derivatives, which only have a meaning along some coordinates."""
        if (heights := self.heights(phi)) is None:
            return None
        return Parts(*(Jet(height, np.zeros(0), np.zeros((0, 0))) for height in heights))

    def along(self, theta: Array, slopes: Slopes) -> Jet | None:
        """Q, with its derivatives along those slopes."""
        self.problem.field.check(theta)
        if (sums := self.sums(theta, slopes)) is None:
            return None
        curvature = np.zeros(len(sums.information)), 2 * sums.information
        return self.combined(self.jets(theta, sums.forms, sums.gradient, lambda _: curvature), 1)

    def descend(self, phi: Array, free: Array, sigma2: float | None) -> Minimum:
        """Fisher scoring, in coordinates that keep every matrix positive."""
        pairs = zip(self.model.labels, phi, free, strict=True)
        held = {label: value for label, value, moves in pairs if not moves}
        chart = Coordinates(self.problem.field, self.problem.scales, held)
        if not chart.domains:
            return Minimum(phi, 0, True)

        def objective(u: Array) -> Jet | None:
            return self.along(chart.theta(u), chart.slopes(u))

        found = search(objective, chart.domains, chart.of(phi), self.nobs, self.tolerance)
        return found._replace(x=chart.theta(found.x) if found.value < np.inf else phi)

    def canonical(self, phi: Array) -> Array:
        return self.problem.field.canonical(phi)

    def fisher(self, theta: Array) -> Array:
        """In the problem's coordinates."""
        return self._scores(theta)[0]

    def precision(self, theta: Array, residuals: Array) -> tuple[Array, Array]:
        """Σ⁻¹ times the residuals, and its diagonal."""
        sites, total = self.problem.sites, np.zeros((2, len(residuals) + 1))
        kernel = self.problem.field.kernel(theta, sites.span)
        for some in np.array_split(self.terms, 1 + len(self.terms) // 100_000):
            weights, values = _core.point_factor(kernel, sites.compiled, some)
            white = np.einsum("ij,ij->i", weights, residuals[values])
            for row, terms in zip(total, (weights * white[:, None], weights**2), strict=True):
                row += np.bincount(values.ravel() + 1, terms.ravel(), len(row))
        return total[0, 1:], total[1, 1:]

    def _scores(self, theta: Array) -> tuple[Array, Array]:
        """The information, and each visit's score."""
        if self._scored[0] != theta.tobytes():
            chart, shift = self.problem.coordinates, self.correction(theta).shift
            found = self.by_visit(
                theta, chart.slopes(chart.of(theta)), self.problem.centred(shift)[:, 0]
            )
            self._scored = theta.tobytes(), found[:2]
        return self._scored[1]

    def implied_cov(self, theta: Array, request: Request, meat: Array | None = None) -> Array:
        chart = self.problem.coordinates
        jacobian = chart.jacobian(chart.of(theta))
        return jacobian @ invert(self.fisher(theta)) @ jacobian.T

    def estimate(self, request: Request) -> Estimate:
        found, chart = super().estimate(request), self.problem.coordinates
        for _ in range(2 * (self.name == "vecchia")):
            if self.follow(found.theta):
                found = super().estimate(replace(request, start=dict(enumerate(found.theta))))
        if not chart.domains or not found.correction:
            return found
        u, (information, scores) = chart.of(found.theta), self._scores(found.theta)
        influence = self.by_region(scores) @ invert(information) @ chart.jacobian(u).T
        robust = influence.T @ influence * len(influence) / max(len(influence) - 1, 1)
        free = np.diag(found.cov) > 0
        excess = np.sqrt(np.median(np.diag(robust)[free] / np.diag(found.cov)[free]))
        if request.cov_type == "robust":
            found.cov = robust
        elif excess > 1.7 and len(scores) >= 200:
            found.warnings.append(
                OfEstimates(
                    "The data are far from Gaussian, or vary more in some regions than in others: "
                    f"robust standard errors are about {excess:.1f} times these. "
                    "Use cov_type='robust'."
                )
            )
        return found

    def by_visit(
        self, theta: Array, slopes: Slopes, residuals: Array
    ) -> tuple[Array, Array, Array]:
        """The information; each visit's score; and its standardised errors, zero where unseen."""
        _, _, information, rows = self._run(theta, slopes, residuals[:, None].copy(), True)
        return information, rows[:, : len(information)], rows[:, len(information) :]

    def by_region(self, scores: Array) -> Array:
        """Sums over compact groups of visits: without Gaussianity, near scores are correlated."""
        assert self._near
        points = self._near.points[self._near.sites.visit[self.terms[:, 0]]]
        order = np.argsort(z_order(np.pad(points, ((0, 0), (0, 2)))), kind="stable")
        groups = min(len(order), round(3 * len(order) ** 0.5))
        return np.add.reduceat(scores[order], np.arange(groups) * len(order) // groups)

    def _run(
        self, theta: Array, slopes: Slopes | None, data: Array, by_visit: bool
    ) -> tuple[Array, Array, Array, Array]:
        if self._near is None:
            self.follow(theta)
        sites = self.problem.sites
        kernel = self.problem.field.kernel(theta, sites.span, slopes)
        *sums, lower, rows = _core.point_vecchia(kernel, sites.compiled, self.terms, data, by_visit)
        return sums[0], sums[1], lower + np.tril(lower, -1).T, rows
