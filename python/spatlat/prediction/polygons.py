"""Block kriging: the mean of each variable over an area, in which the nugget averages out."""

from dataclasses import replace
from functools import partial

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array
from spatlat.data.transform import named_transform
from spatlat.engine.fit import Fit
from spatlat.methods.points.problem import PointProblem
from spatlat.prediction.base import Prediction, brought_back, far_above
from spatlat.prediction.cokriging import Cokriging
from spatlat.prediction.targets import Targets
from spatlat.prediction.widening import Widening


def block_kriged(
    fit: Fit[PointProblem], targets: Targets, neighbors: int | None, progress: bool
) -> Prediction:
    """After a transform the mean is exact, the std is to first order, and the quantiles are those
    of a lognormal with the same two."""
    transform, data = fit.problem.spec.transform, fit.problem.data
    kriging = Cokriging(fit, neighbors, True)
    level, spread = _moments(kriging, targets, progress)
    doubts = targets.warnings + kriging.warnings
    if transform.name:
        doubts += far_above(transform, level, np.nanmax(data.values, axis=0), True)
    again = partial(_latent_at, fit, targets, neighbors)
    found = brought_back(
        named_transform(transform.name and "log", transform.bounds),
        *_latent(fit, level, spread),
        targets.labelled_coords,
        doubts,
        targets.wrap,
        Widening.of(fit, again) if fit.solution.method != "whittle" else None,
        geometry=targets.geometry,
    )
    return replace(found, mean=targets.wrap(level), std=targets.wrap(spread))


def averaged(fit: Fit[PointProblem], targets: Targets, signal: Array) -> Array:
    """From draws of the signal at the points, [draws, polygons, variables] on the data's scale."""
    noise = np.sqrt(fit.problem.field.noise(fit.theta).diagonal())
    moments = fit.problem.spec.transform.moments
    return np.array([targets.areas @ moments(x, noise + 0 * x)[0] for x in signal])


def _moments(kriging: Cokriging, targets: Targets, progress: bool) -> tuple[Array, Array]:
    fit, areas = kriging.fit, targets.areas
    mean, std = kriging.predict(targets.coords, targets.terms)
    total = np.sqrt(std**2 + fit.problem.field.noise(fit.theta).diagonal())
    level, spread = fit.problem.spec.transform.moments(mean, total)
    slopes, kernel = spread / np.where(total > 0, total, np.inf), kriging.kernel(targets.coords)
    level = areas @ level
    variances = np.full(level.shape, np.nan)
    known = np.flatnonzero(np.isfinite(level).all(axis=1))
    for i in progress_bar("kriging polygons", len(known), progress, known):
        own = slice(*areas.indptr[i : i + 2])
        rows = areas.indices[own]
        shares = areas.data[own, None] * slopes[rows]
        variances[i] = kriging.summed(kernel, targets.coords[rows], targets.terms[rows], shares)
    return level, np.sqrt(variances)


def _latent(fit: Fit[PointProblem], level: Array, spread: Array) -> tuple[Array, Array]:
    if not fit.problem.spec.transform.name:
        return level, spread
    level = np.maximum(level, 1e-150)
    variance = np.log1p((spread / level) ** 2)
    return np.log(level) - variance / 2, np.sqrt(variance)


def _latent_at(
    fit: Fit[PointProblem], targets: Targets, neighbors: int | None, theta: Array
) -> tuple[Array, Array]:
    return _latent(fit, *_moments(Cokriging(fit.moved(theta), neighbors, True), targets, False))
