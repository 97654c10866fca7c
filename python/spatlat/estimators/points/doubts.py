"""Data at points that cannot be fitted, and fits that should be doubted."""

import numpy as np

from spatlat.data.points import observed
from spatlat.errors import DataError
from spatlat.estimators.points.problem import PointFit, PointProblem
from spatlat.models.points.simple import Noise


def check_data(problem: PointProblem) -> None:
    points, free = problem.points, len(problem.labels) - len(problem.fixed)
    if not free:
        return
    least = problem.terms.shape[1] + 3
    if problem.counts.sum() < 2 * free + 2 or problem.counts.min() < least:
        fewest = points.columns[int(problem.counts.argmin())]
        raise DataError(
            f"There are too few points: the {free} parameters of {problem.model} need "
            f"{2 * free + 2} values, and {least} of each variable, but there are "
            f"{problem.counts.sum()}, and {problem.counts.min()} of {fewest!r}."
        )
    if not problem.coordinates.domains:
        return
    columns = zip(points.columns, problem.values.T, problem.regression.residuals.T, strict=True)
    for name, values, residuals in columns:
        if np.nanmax(np.abs(residuals)) <= 1e-13 * np.nanmax(np.abs(values)) or (
            np.nanmin(values) == np.nanmax(values)
        ):
            raise DataError(f"{name!r} is constant, or its mean explains it exactly; drop it.")
    smooth = any(not isinstance(part, Noise) for part in problem.field.parts)
    if smooth and _fewer_places_than(3, problem):
        raise DataError(f"The points lie at fewer than three places, too few for {problem.model}.")


def _fewer_places_than(count: int, problem: PointProblem) -> bool:
    coords, seen = problem.points.coords, observed(problem.points)
    return all(len(np.unique(coords[rows], axis=0)) < count for rows in (seen[:50], seen))


def _rows_given_twice(problem: PointProblem) -> int:
    table = problem.points.to_frame().iloc[observed(problem.points)]
    return int(table.duplicated().sum())


def review(fit: PointFit) -> None:
    """Add the warnings, and blank the variances that would only mislead."""
    problem, doubts = fit.problem, []
    field, scales = problem.field, problem.scales
    edges = [
        edge
        for (part, own), span in zip(field.each(fit.theta), field.spans, strict=True)
        if np.diag(fit.cov)[span].any()
        for edge in part.edges(own, scales)
        if edge.partition(" =")[0] not in problem.fixed
    ]
    if any("nugget" in edge for edge in edges) and (twice := _rows_given_twice(problem)):
        doubts.append(
            f"{twice:,} rows repeat another's place and values exactly, which drives the nugget to "
            "zero and spoils the predictions. Drop the duplicates."
        )
    elif edges:
        doubts.append(
            f"The fit is on the boundary of its range, with {' and '.join(edges)}. Predictions are "
            "not harmed, but the standard errors cannot be trusted. Fix that parameter, or use a "
            "simpler model."
        )
    units = [domain.unit for part in field.parts for domain in part.label_domains(scales)]
    hopeless = ~(np.sqrt(np.abs(np.diag(fit.cov))) < 1e3 * np.maximum(np.abs(fit.theta), units))
    if hopeless.any():
        doubts.append(
            f"The data cannot identify {', '.join(np.array(field.labels)[hopeless])}, whose "
            "standard errors are left unknown. Fix some parameters, or use a simpler model."
        )
        fit.cov[hopeless] = fit.cov[:, hopeless] = np.nan
    if not fit.converged:
        doubts.append(
            f"The search did not converge, so these are not the {fit.method} estimates. Try "
            "start=, another method or a simpler model."
        )
    if problem.counts.sum() < 10 * len(problem.coordinates.domains):
        doubts.append(
            f"There are only {problem.counts.sum()} values, so standard errors are rough."
        )
    fit.warnings[:0] = doubts
