"""Tests for spatial dependence in least-squares residuals.

Moran's I has the moments of Cliff and Ord (1981). The Lagrange multiplier tests are those of
Anselin, Bera, Florax and Yoon (1996).
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from spatlat.errors import DataError, ModelError, listing, warn
from spatlat.methods.regions.problem import RegionProblem
from spatlat.models.regions.law import standardised


def dependence(problem: RegionProblem) -> pd.DataFrame:
    W, seen, y = problem.model.filter.W, problem.seen, problem.observed[:, 0]
    if not seen.all():
        unit, W = standardised(W), W[seen][:, seen]
        if unit:
            W = sparse.diags_array(1 / np.where((sums := W.sum(axis=1)) != 0, sums, 1)) @ W
        warn([f"The tests leave out {listing(problem.names[~seen], 5)}, which have no value."])
    e, basis = np.hsplit(problem.regression.stacked(), [1])
    e, n, spare = e[:, 0], len(y), len(y) - basis.shape[1]
    if not e @ e > 1e-26 * (y @ y):
        raise DataError("The mean fits the data exactly, so there are no residuals to test.")
    U = (W + W.T) / 2
    if not (T := 2 * (U.data @ U.data)) or not W.sum():
        raise ModelError("The weights between the observed regions add up to zero.")

    ratio, turned = e @ (W @ e) / (e @ e), U @ basis
    inner = basis.T @ turned
    square = T / 2 - 2 * np.vdot(turned, turned) + np.vdot(inner, inner)
    mean = -inner.trace() / spare
    variance = (2 * square + inner.trace() ** 2) / (spare * (spare + 2)) - mean**2

    s2, spilled = e @ e / n, W @ (y - e)
    for _ in range(2):  # the second pass mends the rounding of the first
        spilled -= basis @ (spilled @ basis)
    a, gap, extra = n * ratio, e @ spilled / s2, spilled @ spilled / s2
    b, D = a + gap, T + extra
    robust = [np.nan, np.nan]
    if spilled @ spilled > 1e-24 * problem.model.filter.norm**2 * (y @ y):
        robust = [(a * extra - T * gap) ** 2 / (T * D * extra), gap**2 / extra]
    else:
        warn(["Without covariates a lag and an error look alike, so the robust tests are NaN."])
    squares = np.array([(ratio - mean) ** 2 / variance, a**2 / T, b**2 / D, *robust])
    return pd.DataFrame(
        {"statistic": [n / W.sum() * ratio, *squares[1:]], "pvalue": chdtrc(1, squares)},
        ["moran", "lm_error", "lm_lag", "robust_lm_error", "robust_lm_lag"],
    )
