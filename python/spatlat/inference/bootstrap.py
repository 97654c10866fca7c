"""Intervals from fits to simulations."""

from typing import Any

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.engine.fit import Fit, solve
from spatlat.errors import ModelError, whole_number


def bootstrap_limits(fit: Fit[Any], alpha: float, draws: int, seed: Seed) -> Array:
    """[parameters, 2], from the studentised errors of fits to simulations with the same gaps."""
    draws = whole_number("draws", draws, int(np.ceil(2 / alpha)), 10**7)
    # The seed's own stream may be the one that simulated the data or a covariate.
    problem, rng = fit.settled.changed(start=fit.start), np.random.default_rng(seed).spawn(1)[0]
    draw, values, refits = fit.problem.sampler(fit.theta, fit.beta), fit.solution.values, []
    for _ in progress_bar("bootstrap", draws, True, range(draws)):
        if (refit := solve(problem.with_values(draw(rng))).solution).converged:
            refits.append((refit.values - values, np.sqrt(refit.cov.diagonal())))
    if len(refits) < draws / 2:
        raise ModelError(
            f"Only {len(refits)} of {draws} bootstrap fits converged; try another method."
        )
    errors, spreads = np.swapaxes(refits, 0, 1)
    scores = np.divide(errors, spreads, out=np.zeros(errors.shape), where=spreads > 0)
    tails = np.quantile(scores, [1 - alpha / 2, alpha / 2], axis=0, method="weibull")
    return (values - tails * np.sqrt(fit.solution.cov.diagonal())).T
