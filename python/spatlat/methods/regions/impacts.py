"""The average effects of covariates on regions (LeSage and Pace 2009)."""

import numpy as np
import pandas as pd

from spatlat.engine.fit import Fit
from spatlat.methods.regions.problem import RegionProblem


def impacts(fit: Fit[RegionProblem]) -> pd.DataFrame:
    """From S = (I − ρW)⁻¹(βI + γW): direct is tr(S) / n, and total is 1′S1 / n."""
    problem, weights = fit.problem, fit.problem.model.filter
    # Each holds the multipliers of β and γ, and below them their derivatives in ρ.
    direct, total = (
        np.array([[1.0, 0], [0, 0]]),
        np.array([[1, weights.W.sum() / weights.n], [0, 0]]),
    )
    if problem.model.spills:
        factor, ones = weights.at(rho := fit.theta[0]), np.ones(weights.n)
        reach = factor.solve(np.column_stack([ones, weights.W @ ones]))
        total = np.array([reach.mean(axis=0), factor.solve(weights.W @ reach).mean(axis=0)])
        trace, square = factor.traces(rho, weights.small)
        direct += np.array([[rho * trace, trace], [trace + rho * square, square]]) / weights.n
    labels, values, cov = fit.solution.labels, fit.solution.values, fit.solution.cov
    first, end = len(fit.theta), len(labels) - len(problem.lagged)
    lag_of = {first + i: end + k for k, i in enumerate(problem.lagged)}
    rows = [i for i in range(first, end) if labels[i] != "const"]
    effects = np.zeros((len(rows), 2, 3))
    for row, i in enumerate(rows):
        own = [i, lag_of[i]] if i in lag_of else [i]
        used = own + [0] * problem.model.spills
        for column, multipliers in enumerate([direct, total - direct, total]):
            effect, tilt = multipliers[:, : len(own)] @ values[own]
            slope = np.append(multipliers[0, : len(own)], tilt)[: len(used)]
            variance = slope @ cov[np.ix_(used, used)] @ slope
            effects[row, :, column] = effect, np.sqrt(np.maximum(variance, 0))
    columns = [name + end for end in ("", "_se") for name in ("direct", "indirect", "total")]
    return pd.DataFrame(effects.reshape(-1, 6), [labels[i] for i in rows], columns)
