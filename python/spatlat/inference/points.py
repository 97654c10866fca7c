"""Tests, intervals and comparisons for fits to scattered points."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from spatlat._types import Array, Seed
from spatlat.data.origin import like
from spatlat.data.places import positions
from spatlat.data.transform import Transform
from spatlat.errors import DataError, ModelError
from spatlat.estimators.base import invert
from spatlat.estimators.points.coordinates import Coordinates
from spatlat.estimators.points.likelihood import PointLikelihood
from spatlat.estimators.points.problem import PointFit, PointProblem
from spatlat.estimators.points.solve import chosen_method, fit_points, likelihood_of
from spatlat.estimators.points.vecchia import PointVecchia
from spatlat.estimators.solution import Solution
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.intervals import profile_limits
from spatlat.inference.mcmc import Surface
from spatlat.models.law import Domain
from spatlat.models.points.gaussian import gaussian_draws


def on_same_points(problems: Sequence[PointProblem]) -> list[Solution]:
    method = chosen_method(problems[0])
    if method == "whittle":
        raise ModelError("Whittle's likelihood cannot rank models; use method='vecchia'.")
    return [fit_points(replace(problem, method=method)).solution() for problem in problems]


def point_likelihood_ratio(full: PointFit, restricted: PointProblem) -> HypothesisTest:
    ours, theirs = full.problem.points, restricted.points
    pairs = (ours.coords, theirs.coords), (ours.values, theirs.values)
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
        raise DataError("A likelihood-ratio test needs two fits to the same data.")
    if full.problem.transform.name != restricted.transform.name:
        raise ModelError("Fits with different transforms are not nested; compare their aic.")
    options = {name: value for name, value in full.problem.options.items() if name != "reml"}
    big, small = on_same_points(
        [replace(p, method=full.method, options=options) for p in (full.problem, restricted)]
    )
    if big.estimated <= small.estimated or small.llf > big.llf + 0.01:
        raise ModelError(
            "The restricted model must be nested in this one, with fewer free parameters and a "
            "lower likelihood; for models that are not nested use compare()."
        )
    return HypothesisTest(max(2 * (big.llf - small.llf), 0), big.estimated - small.estimated)


def innovations(fit: PointFit) -> tuple[Array, Array]:
    """Each visit's score; and its standardised errors of prediction from the visits before it."""
    coordinates = fit.problem.coordinates
    slopes = coordinates.slopes(coordinates.of(fit.theta))
    return PointVecchia(fit.problem).by_visit(fit.theta, slopes, fit.centred_data()[:, 0])[1:]


def leftover_correlation(fit: PointFit) -> HypothesisTest:
    """Products of each error with those of its 1st, 2nd-3rd, 4th-7th, … earlier neighbours.

    They are martingale differences, so their own scatter gives their variance, once the part that
    the scores explain is taken out.
    """
    sites, (scores, errors) = fit.problem.sites, innovations(fit)
    if len(errors) < 50 + 2 * scores.shape[1]:
        raise DataError(f"{len(errors)} places are too few to test the fit.")
    bands = 2 ** np.arange(5) - 1
    products = np.zeros((len(errors), len(bands)))
    for q in range(errors.shape[1]):
        own = sites.take(sites.variable == q)
        terms, values = own.terms(31), np.append(errors[own.visit, q], 0)
        near = np.pad(values[terms[:, 1:]], ((0, 0), (0, 32 - terms.shape[1])))
        products[own.visit] += values[terms[:, :1]] * np.add.reduceat(near, bands, axis=1)
    products -= scores @ (invert(scores.T @ scores) @ (scores.T @ products))
    total = products.sum(axis=0)
    return HypothesisTest(float(total @ invert(products.T @ products) @ total), len(bands))


def point_profile(fit: PointFit, index: int, alpha: float) -> tuple[float, float]:
    problem, centre, spread = fit.problem, fit.theta[index], np.sqrt(fit.cov[index, index])
    if spread == 0:
        return centre, centre
    likelihood, cutoff, known = _likelihood(fit, "A profile"), ndtri(alpha / 2) ** 2, [fit.theta]

    domain = _label_domains(problem)[index]

    def climb(value: float) -> Array | None:
        """The maximum at that value; None if no valid start leads there."""
        near = sorted(known, key=lambda point: abs(point[index] - value))[:2]
        slope = near[0] - near[1] if len(near) > 1 else np.nan_to_num(fit.cov[index])
        starts = [near[0].copy()]
        if slope[index]:
            starts.append(near[0] + slope / slope[index] * (value - near[0][index]))
        for start in starts:
            start[index] = value
        heights = [likelihood.loglike(start) for start in starts]
        if max(heights) == -np.inf:
            return None
        held = Coordinates(
            problem.field, problem.scales, problem.fixed | {problem.labels[index]: value}
        )
        known.append(likelihood.maximise(starts[int(np.argmax(heights))], 1e-4, held)[0])
        return known[-1]

    @cache  # a search from another start could change the sign at the end of a bracket
    def height(value: float) -> float:
        """A value that the other parameters must make room for is approached in steps."""
        if domain.log and value * domain.high <= 0:
            return -cutoff
        step = value
        for _ in range(8):
            if (best := climb(step)) is None:
                step = (step + min((x[index] for x in known), key=lambda x: abs(x - step))) / 2
            elif (above := likelihood.loglike(best) - fit.llf + cutoff / 2) < 0 or step == value:
                return above
            else:
                step = value
        return -cutoff

    return profile_limits(height, centre, np.fmin(spread, abs(centre)) if domain.log else spread)


def point_replicas(fit: PointFit, seed: Seed) -> Iterator[Solution]:
    problem, rng = fit.problem, np.random.default_rng(seed)
    at = positions(problem.points.coords, problem.points.lonlat)
    start = dict(zip(problem.field.labels, fit.theta, strict=True))
    plain = replace(problem, method=fit.method, start=start, transform=Transform())
    while True:
        draw = gaussian_draws(problem.field, fit.theta, at, 1, rng)[0] + fit.trend()
        yield fit_points(
            replace(plain, points=like(problem.points, draw + 0 * problem.values))
        ).solution()


def point_surface(fit: PointFit) -> Surface:
    """The mean is integrated out, under a flat prior."""
    likelihood = _likelihood(fit, "Sampling")
    likelihood.reml = True
    return Surface(fit.solution(), likelihood.loglike, _label_domains(fit.problem))


def _label_domains(problem: PointProblem) -> list[Domain]:
    return [
        domain if sign > 0 else domain._replace(low=-domain.high, high=-domain.low)
        for part in problem.field.parts
        for domain, sign in zip(part.label_domains(problem.scales), part.signs(), strict=True)
    ]


def _likelihood(fit: PointFit, purpose: str) -> PointLikelihood:
    if fit.method == "whittle":
        raise ModelError(f"{purpose} needs a full likelihood; use method='vecchia' or 'exact'.")
    return likelihood_of(fit.problem, fit.method)
