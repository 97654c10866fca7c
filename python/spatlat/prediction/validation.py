"""How well each value is predicted from the others."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatlat.estimators.points.problem import PointFit
from spatlat.prediction.base import Prediction, brought_back
from spatlat.prediction.cokriging import Cokriging


@dataclass(frozen=True, repr=False)
class LeaveOneOut(Prediction):
    #: A row for each variable, on the data's scale: `mae` and `rmse` of the mean, `log_score` (the
    #: mean of minus the log-density; lower is better) and the `coverage` of 95% intervals.
    scores: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.scores)


def leave_one_out(fit: PointFit, whole_place: bool, neighbors: int | None) -> LeaveOneOut:
    problem, points, sites = fit.problem, fit.problem.points, fit.problem.sites
    errors, std = np.full((2, *points.values.shape), np.nan)
    found = Cokriging(fit, neighbors).leave_out(whole_place)
    errors[sites.row, sites.variable], std[sites.row, sites.variable] = found
    coords = dict(zip(points.axes, points.coords.T, strict=True))
    left = brought_back(problem.transform, problem.values - errors, std, coords, [], points._frame)
    slopes = np.column_stack([problem.transform.log_slopes(x) for x in points.values.T])
    truth, (low, high) = points._frame(points.values + 0 * errors), left.conf_int()
    scores = {
        "mae": (left.mean - truth).abs().mean(),
        "rmse": ((left.mean - truth) ** 2).mean() ** 0.5,
        "log_score": np.nanmean((errors / std) ** 2 + np.log(2 * np.pi * std**2) - 2 * slopes, 0)
        / 2,
        "coverage": ((low <= truth) & (truth <= high)).sum() / truth.count(),
    }
    return LeaveOneOut(
        left.mean, left.std, coords, [], pd.DataFrame(scores), _at_score=left._at_score
    )
