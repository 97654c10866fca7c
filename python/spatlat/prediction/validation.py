"""How well each value is predicted from the others."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.points import frame
from spatlat.engine.fit import Fit
from spatlat.errors import warn
from spatlat.methods.points.problem import PointProblem
from spatlat.prediction.base import Prediction, brought_back, extended
from spatlat.prediction.cokriging import Cokriging


@dataclass(frozen=True, repr=False)
class LeaveOneOut(Prediction):
    #: A row for each variable, on the data's scale: `mae` and `rmse` of the mean, `log_score` (the
    #: mean of minus the log-density; lower is better) and the `coverage` of 95% intervals.
    scores: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.scores)


def leave_one_out(fit: Fit[PointProblem], whole_place: bool, neighbors: int | None) -> LeaveOneOut:
    problem, points, sites = fit.problem, fit.problem.data, fit.problem.sites
    errors, std = np.full((2, *points.values.shape), np.nan)
    found = Cokriging(fit, neighbors).leave_out(whole_place)
    errors[sites.row, sites.variable], std[sites.row, sites.variable] = found
    if problem.stand_ins:
        std = np.sqrt(np.maximum(std**2 - problem.stand_ins.variances, 1e-12 * std**2))
    alone = _alone(problem, whole_place)
    errors[alone] = std[alone] = np.nan
    doubts = [
        f"{alone.sum()} values alone set a term of the mean, as the only one of a level does. "
        "The others cannot predict them, so they are NaN and are not scored."
    ] * bool(alone.any())
    warn(doubts)
    coords = dict(zip(points.axes, points.coords.T, strict=True))
    left = brought_back(
        problem.spec.transform, problem.observed - errors, std, coords, [], partial(frame, points)
    )
    if points.below is not None:  # a limit is no value to score against
        errors[points.below] = np.nan
    slopes = problem.log_slopes
    truth, (low, high) = frame(points, points.values + 0 * errors), left.conf_int()
    scores = {
        "mae": (left.mean - truth).abs().mean(),
        "rmse": ((left.mean - truth) ** 2).mean() ** 0.5,
        "log_score": np.nanmean((errors / std) ** 2 + np.log(2 * np.pi * std**2) - 2 * slopes, 0)
        / 2,
        "coverage": ((low <= truth) & (truth <= high)).sum() / truth.count(),
    }
    return extended(left, LeaveOneOut, warnings=doubts, scores=pd.DataFrame(scores))


def _alone(problem: PointProblem, whole_place: bool) -> Array:
    """[rows, variables]: where what is left out has a leverage of 1 in the regression."""
    sites, design = problem.sites, problem.columns[:, 1:]
    basis = np.linalg.qr(design)[0]
    keys = sites.place * problem.data.nvars + sites.variable if whole_place else range(len(sites))
    groups = np.unique(keys, return_inverse=True)[1]
    alone = np.zeros(problem.observed.shape, dtype=bool)
    for group in np.flatnonzero(np.bincount(groups, np.sum(basis**2, axis=1)) > 1 - 1e-9):
        own = groups == group
        alone[sites.row[own], sites.variable[own]] = np.linalg.norm(basis[own], 2) > 1 - 1e-9
    return alone
