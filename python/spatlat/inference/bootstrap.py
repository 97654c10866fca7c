"""Intervals from fits to simulations."""

from typing import Any

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.engine.fit import Fit, solve
from spatlat.errors import ModelError, whole_number


def refits(fit: Fit[Any], draws: int, seed: Seed, progress: bool = True) -> Array:
    """[2, fits, parameters]: estimates and standard errors, from simulations with the same gaps."""
    # The seed's own stream may be the one that simulated the data or a covariate.
    problem, rng = fit.settled.changed(start=fit.start), np.random.default_rng(seed).spawn(1)[0]
    draw, found = fit.problem.sampler(fit.theta, fit.beta), []
    for _ in progress_bar("bootstrap", draws, progress, range(draws)):
        if (refit := solve(problem.with_values(draw(rng))).solution).converged:
            found.append((refit.values, np.sqrt(refit.cov.diagonal())))
    if len(found) < draws / 2:
        raise ModelError(
            f"Only {len(found)} of {draws} bootstrap fits converged; try another method."
        )
    return np.swapaxes(found, 0, 1)


def bootstrap_limits(fit: Fit[Any], alpha: float, draws: int, seed: Seed) -> Array:
    """[parameters, 2], from the studentised errors of the refits."""
    draws, values = (
        whole_number("draws", draws, int(np.ceil(2 / alpha)), 10**7),
        fit.solution.values,
    )
    estimates, spreads = refits(fit, draws, seed)
    scores = np.divide(estimates - values, spreads, out=np.zeros(spreads.shape), where=spreads > 0)
    tails = np.quantile(scores, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
    return (values - tails * np.sqrt(fit.solution.cov.diagonal())).T
