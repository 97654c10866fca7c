"""Intervals that do not assume that the likelihood is quadratic."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from spatlat._types import Array, Seed
from spatlat.data.origin import like
from spatlat.errors import ModelError, whole_number
from spatlat.estimators.base import Request
from spatlat.estimators.likelihood import Likelihood
from spatlat.estimators.problem import Fit
from spatlat.estimators.solution import Solution
from spatlat.estimators.solve import solve
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.inference.comparison import inflation


def likelihood_of(fit: Fit, purpose: str) -> Likelihood[Any]:
    if isinstance(fit.estimator, YuleWalker) and fit.problem.cov_type != "cluster":
        return likelihood_of(solve(replace(fit.problem, method="interior")), purpose)
    if not isinstance(fit.estimator, Likelihood) or fit.problem.method == "robinson":
        raise ModelError(
            f"{purpose} needs a method that maximises a likelihood, and {fit.problem.method!r} "
            "does not; try method='debiased' or 'interior'."
        )
    return fit.estimator


def profile_interval(fit: Fit, index: int, alpha: float) -> tuple[float, float]:
    """Where llf, maximised over the other parameters, has fallen by the χ² quantile.

    If it has not fallen that far at the edge of the valid region, the interval ends at that edge.
    """
    likelihood, theta = likelihood_of(fit, "A profile interval"), fit.estimate.theta
    spread = np.sqrt(fit.estimate.cov[index, index])
    if spread == 0:
        return theta[index], theta[index]
    cutoff = ndtri(alpha / 2) ** 2 * inflation(fit, [i == index for i in range(len(theta))])
    floor, fixed = likelihood.loglike(theta) - cutoff / 2, fit.problem.request.fixed
    known = [theta]

    def height(value: float) -> float:
        """The profile's height above the floor. An invalid value counts as far below it."""
        nearest = min(known, key=lambda point: abs(point[index] - value))
        for start in (dict(enumerate(nearest)), {}):
            try:
                fit.problem.model.check_value(fit.problem.labels[index], value)
                best = likelihood.maximise(Request(start, fixed | {index: value}))[0]
            except ModelError:
                continue
            known.append(best)
            return likelihood.loglike(best) - floor
        return -cutoff

    return profile_limits(height, theta[index], spread)


def profile_limits(
    height: Callable[[float], float], centre: float, spread: float
) -> tuple[float, float]:
    """Where a function that is positive at the centre first falls to zero, on either side."""

    def limit(step: float) -> float:
        inside = centre
        for _ in range(12):
            if height(inside + step) < 0:
                return brentq(height, inside, inside + step, xtol=1e-4 * abs(step))
            inside, step = inside + step, 2 * step
        return np.copysign(np.inf, step)

    step = 2.2 * spread if np.isfinite(spread) else 0.1 * abs(centre) + 0.01
    return limit(-step), limit(step)


def bootstrap_intervals(
    fit: Solution, replicas: Iterator[Solution], alpha: float, draws: int
) -> Array:
    """[parameters, 2], from the studentised errors of fits to simulations with the same gaps."""
    draws = whole_number("draws", draws, int(np.ceil(2 / alpha)), 10**7)
    spread = np.sqrt(fit.cov.diagonal())
    refits = [
        (refit.values - fit.values, np.sqrt(refit.cov.diagonal()))
        for refit in islice(replicas, draws)
        if refit.converged
    ]
    if len(refits) < draws / 2:
        raise ModelError(
            f"Only {len(refits)} of {draws} bootstrap fits converged; try another method."
        )
    errors, spreads = np.swapaxes(refits, 0, 1)
    scores = np.divide(errors, spreads, out=np.zeros(errors.shape), where=spreads > 0)
    tails = np.quantile(scores, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
    return (fit.values - tails * spread).T


def replicas(fit: Fit, seed: Seed) -> Iterator[Solution]:
    problem, rng = fit.problem, np.random.default_rng(seed)
    model, grid = problem.model, problem.grid
    start = dict(zip(model.labels, fit.estimate.theta, strict=True))
    draw = model.sampler(model.valid_theta(start), grid.shape)
    gaps = np.where(np.isnan(grid.values), np.nan, fit.trend())
    while True:
        yield solve(replace(problem, grid=like(grid, draw(rng) + gaps), start=start)).solution()
