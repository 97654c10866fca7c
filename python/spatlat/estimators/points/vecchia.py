"""Vecchia's (1988) likelihood at points, with the gradient and information of Guinness (2021)."""

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.sites import z_order
from spatlat.errors import whole_number
from spatlat.estimators.points.likelihood import PointLikelihood, Sums
from spatlat.estimators.points.problem import PointProblem
from spatlat.models.points.field import Slopes


class PointVecchia(PointLikelihood):
    """Each value is conditioned on the `neighbors` nearest earlier values of each variable.

    With `visits`, only about that many of them enter the product; the rest are still neighbours.
    """

    name = "vecchia"

    def __init__(
        self,
        problem: PointProblem,
        neighbors: int | None = None,
        reml: bool = False,
        visits: int | None = None,
    ) -> None:
        super().__init__(problem, reml)
        sites, default = problem.sites, max(8, round(30 / problem.points.nvars**0.75))
        count = whole_number("neighbors", default if neighbors is None else neighbors, 1, 10**6)
        chosen = np.arange(len(sites.firsts))
        if visits is not None and visits < len(chosen):
            chosen = np.linspace(0, len(chosen) - 1, visits).astype(int)
        self.terms = sites.terms(count, sites.firsts[chosen])
        self.count = int(np.diff(sites.firsts, append=len(sites))[chosen].sum())

    def sums(self, theta: Array, slopes: Slopes | None) -> Sums | None:
        data = self.problem.data
        log_det, products, lower, _ = self._run(theta, slopes, data, False)
        if not np.isfinite(log_det).all():
            return None
        return Sums(
            log_det[0],
            products[0].reshape(data.shape[1], -1),
            lambda matrix: log_det[1:] + 2 * products[1:] @ matrix.ravel(),
            lower + np.tril(lower, -1).T,
        )

    def by_visit(
        self, theta: Array, slopes: Slopes, residuals: Array
    ) -> tuple[Array, Array, Array]:
        """The information; each visit's score; and its standardised errors, zero where unseen."""
        _, _, lower, rows = self._run(theta, slopes, residuals[:, None].copy(), True)
        return lower + np.tril(lower, -1).T, rows[:, : len(lower)], rows[:, len(lower) :]

    def by_region(self, scores: Array) -> Array:
        """Sums over compact groups of visits: without Gaussianity, near scores are correlated."""
        order = np.argsort(z_order(self.problem.sites.positions[self.terms[:, 0]]), kind="stable")
        groups = min(len(order), round(3 * len(order) ** 0.5))
        return np.add.reduceat(scores[order], np.arange(groups) * len(order) // groups)

    def _run(
        self, theta: Array, slopes: Slopes | None, data: Array, by_visit: bool
    ) -> tuple[Array, Array, Array, Array]:
        sites = self.problem.sites
        kernel = self.problem.field.kernel(theta, sites.span, slopes)
        return _core.point_vecchia(kernel, sites.compiled, self.terms, data, by_visit)
