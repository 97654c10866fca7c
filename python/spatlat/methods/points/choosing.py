"""Choosing a model and a transform for points, a step at a time, by BIC."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array
from spatlat.data.origin import like, origin
from spatlat.data.points import Points
from spatlat.engine.fit import Fit, solve
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.points.starts import plain_starts
from spatlat.methods.points.vecchia import PointVecchia
from spatlat.models.base import GridModel
from spatlat.models.covariances import Matern, Nugget

_MOST_VALUES = 4000  # that the candidates are fitted to
_EXACT_VALUES = 300


def chosen(points: Points, bounds: Any, progress: bool) -> tuple[Fit[PointProblem], list[Fit[Any]]]:
    """The default fit of the best model to all the points; and the candidates, fitted by ML."""
    Spec.of(bounds=bounds).transform.check(points)
    sample = _sample(points)
    count = int(np.count_nonzero(~np.isnan(sample.values)))
    options = {} if count <= _EXACT_VALUES else {"neighbors": max(8, 20 // points.nvars)}
    fits: list[Fit[PointProblem]] = []

    def attempt(field: GridModel, transform: str | None) -> None:
        spec = Spec.of(reml=False, transform=transform, bounds=bounds, **options)
        problem = PointProblem.posed(field + Nugget(), sample, spec)
        fits.append(solve(replace(problem, tolerance=0.01)))
        bar.update()

    def best() -> Fit[PointProblem]:
        """AIC takes anisotropy and second scales too readily, and cross-validates worse."""
        return min(fits, key=lambda fit: fit.bic)

    # A third axis is seldom in the units of the others.
    plain: Any = "axes" if points.ndim == 3 and count >= 14 else False
    with progress_bar("choosing a model", 8, progress) as bar:
        attempt(Matern(0.5, plain), None)
        whole, sample = sample, _without_outliers(fits[0])
        names = _transforms(sample, np.nanmin(points.values))
        if sample is not whole or None not in names:
            fits.clear()
        for name in names[len(fits) :]:
            attempt(Matern(0.5, plain), name)
        transform, skewed = best().problem.spec.transform.name, plain
        with suppress(ModelError):
            if count >= 30 and points.ndim == 2 and not points.lonlat:
                attempt(Matern(0.5, True), transform)
                skewed = best() is fits[-1]
        for least, field in (
            (20, Matern(None, skewed)),
            (100, Matern(0.5, skewed) + Matern(1.5, skewed)),
        ):
            with suppress(ModelError):
                if count >= least * points.nvars:
                    attempt(field, transform)
    winner = best().problem
    spec = Spec.of(transform=transform, bounds=bounds, start=best().start)
    model = sum((term.model for term in winner.model.terms[1:]), winner.model.terms[0].model)
    return solve(PointProblem.posed(model, points, spec)), fits


def _without_outliers(fit: Fit[PointProblem]) -> Points:
    """A mistyped value must not choose the model, which would then hide it."""
    points, sites, estimator = (
        fit.problem.data,
        fit.problem.sites,
        cast(PointVecchia, fit.estimator),
    )
    odd = list(estimator.validated(fit.theta, fit.correction.shift).outliers)
    if not odd or len(sites) - len(odd) < 2 * fit.solution.estimated + 2:
        return points
    values = points.values.copy()
    values[sites.row[odd], sites.variable[odd]] = np.nan
    return like(points, values)


def _transforms(points: Points, least: float) -> list[str | None]:
    """Those to try. Only amounts that are skewed to the right take one. A likelihood cannot judge
    one where many values are zero, or at a floor that stands for it; those get the root."""
    columns = [x[~np.isnan(x)] for x in points.values.T]
    if any(
        len(x) < 20 or not np.ptp(x) or least < 0 or np.mean((x - x.mean()) ** 3) <= 0
        for x in columns
    ):
        return [None]
    floors = [np.mean(x == x.min()) for x in columns]
    zeros = max(
        share * (30 * x.min() < x[x > x.min()].min())
        for share, x in zip(floors, columns, strict=True)
    )
    if points.below is None and (zeros > 0.02 or max(floors) > 0.1):
        return ["sqrt"]
    return [None, "sqrt"] if zeros or not least else [None, "sqrt", "log"]


def _sample(points: Points) -> Points:
    """Rows at random, half of them each with its nearest neighbour, to keep the short distances."""
    seen = ~np.isnan(points.values)
    if seen.sum() <= _MOST_VALUES:
        return points
    problem = PointProblem.posed(
        Matern(0.5, "axes" if points.ndim == 3 else False) + Nugget(), points, Spec()
    )
    sites, near = problem.sites, problem.nearness(plain_starts(problem)[0])
    ranks, kept = np.argsort(near.order), np.zeros(len(near.order), bool)
    for q in range(points.nvars):
        own = np.sort(ranks[sites.visit[sites.variable == q]])
        own = np.random.default_rng(0).permutation(own)[: 2 * _MOST_VALUES // (3 * points.nvars)]
        kept[own] = kept[near.closest(near.points[near.order[own[::2]]], 2)] = True
    rows: Array = np.unique(sites.row[kept[ranks[sites.visit]]])
    sample = like(points, points.values[rows])
    for name in ("coords", "error", "below"):
        setattr(sample, name, None if (whole := getattr(points, name)) is None else whole[rows])
    origin(sample).table, origin(sample).index = origin(points).table.iloc[:0], None
    return sample
