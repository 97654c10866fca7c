"""Rates: where the data lie, and at new points."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.geography.geometry import region_shapes
from spatlat.data.grid import wrapped_coords
from spatlat.data.origin import like, origin
from spatlat.data.points import Points
from spatlat.engine.fit import Fit, Solution
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError
from spatlat.methods.counts.laplace import Laplace
from spatlat.methods.counts.problem import CountProblem
from spatlat.methods.points.problem import PointProblem
from spatlat.models.regions.law import WeightsLaw
from spatlat.prediction.base import Prediction, brought_back
from spatlat.prediction.cokriging import Cokriging
from spatlat.prediction.regions import by_region, region_coords
from spatlat.prediction.targets import Targets


def labelled(data: Any, values: Array) -> Any:
    """A number for each cell, point or region, in the form that the data had."""
    if isinstance(data, Points):
        return pd.DataFrame(values.reshape(-1, 1), origin(data).index, list(data.columns))
    return by_region(data, values)


def own_rates(fit: Fit[CountProblem], laplace: Laplace) -> Prediction:
    """For Gaussian values, those that are missing; the others come back as they were."""
    problem, found = fit.problem, laplace.mixture(fit.theta)
    counts, data, blind = problem.counts, problem.data, np.isnan(problem.terms).any(axis=1)
    mean, variances = np.where(blind, np.nan, found.eta), np.where(blind, np.nan, found.variances)
    if counts.family == "gaussian":
        noise = sum(w * (1 - theta[0]) * theta[1] for w, theta in found.thetas)
        weights = np.where(counts.size > 0, counts.size, np.nan)
        mean = np.where(problem.seen, counts.y, mean)
        variances = np.where(problem.seen, 0, variances + noise / weights)
    mean, std = problem.shaped(mean), problem.shaped(np.sqrt(variances))
    lost = np.count_nonzero(np.isnan(mean + std))
    doubts = [f"{lost:,} places lack a covariate or a neighbour, so their predictions are NaN."]
    if isinstance(data, Points):
        targets = Targets(_as_gaussian(fit, counts.y, 0 * counts.y), None, None, None)
        coords, geometry = targets.labelled_coords, targets.geometry
    else:
        of_regions = isinstance(problem.model.field, WeightsLaw)
        coords = region_coords(data) if of_regions else wrapped_coords(data)
        geometry = region_shapes(data)
    parts = counts.link, mean, std, coords, doubts * bool(lost), partial(labelled, data)
    return brought_back(*parts, geometry=geometry)


def new_rates(
    fit: Fit[CountProblem], laplace: Laplace, coords: Any, grid: Any, exog: Any, progress: bool
) -> Prediction:
    """Given θ, the counts stand for Gaussian values with known errors, and those are kriged."""
    weights, means, variances, targets = [], [], [], None
    for weight, theta in laplace.mixture(fit.theta).thetas:
        found = laplace.posterior(theta)
        assert found
        seen, there = fit.problem.seen, found[1]
        errors = np.where(seen, there.weights, 1) ** -0.5
        problem = _as_gaussian(fit, np.where(seen, there.working, np.nan), errors)
        if (targets := targets or Targets(problem, coords, grid, exog)).areas is not None:
            raise ModelError("Rates are predicted at points or on a grid, not over polygons.")
        beta, cov = fit.problem.coefficients(there.beta, there.beta_cov)
        own, size = fit.problem.model.own(theta), len(problem.labels)
        cov = np.pad(cov, (len(own), 0))
        solution = Solution(
            problem.model,
            "vecchia",
            problem.labels,
            np.r_[own, beta],
            cov,
            np.nan,
            len(seen),
            size,
            True,
            [],
        )
        kriging = Cokriging(Fit(problem, solution), None, False, progress, len(targets.coords))
        mean, std = kriging.predict(targets.coords, targets.terms)
        weights.append(weight)
        means.append(mean)
        variances.append(std**2)
    assert targets is not None
    mean = np.tensordot(weights, means, 1)
    std = np.sqrt(np.tensordot(weights, variances + (means - mean) ** 2, 1))
    parts = mean, std, targets.labelled_coords, targets.warnings + kriging.warnings, targets.wrap
    return brought_back(fit.problem.counts.link, *parts, geometry=targets.geometry)


def _as_gaussian(fit: Fit[CountProblem], values: Array, errors: Array) -> PointProblem:
    problem = fit.problem
    points = like(problem.data, problem.shaped(values)[:, None])
    points.error = np.nan_to_num(problem.shaped(errors))[:, None]
    law = problem.model.field
    labels = dict(zip(problem.mean_labels, law.mean_labels(problem.term_names), strict=True))
    fixed = {labels[k]: x for k, x in problem.spec.fixed.items() if k in labels}
    return PointProblem(law, points, Spec(mean=problem.spec.mean, fixed=fixed), problem.design)
