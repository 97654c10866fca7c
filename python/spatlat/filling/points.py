"""Mapping points."""

import math
from typing import Any

import numpy as np

from spatlat.data.points import Points
from spatlat.data.transform import Transform, named_transform
from spatlat.engine.spec import Spec
from spatlat.errors import OfEstimates, quietly, warn
from spatlat.filling.filled import CONSTANT, UNSETTLED, Filled, constant
from spatlat.inference.comparison import ranking
from spatlat.methods.points.choosing import chosen
from spatlat.methods.points.problem import PointProblem
from spatlat.models.covariances import Nugget
from spatlat.prediction.base import brought_back, extended
from spatlat.prediction.measured import with_data
from spatlat.prediction.targets import Targets
from spatlat.results.points import PointResults


def of_points(points: Points, at: Any, bounds: Any, progress: bool) -> Filled:
    least, most = np.nanmin(points.values, axis=0), np.nanmax(points.values, axis=0)
    if (least == most).all() and not np.any(points.below):
        named_transform(None, bounds).check(points)
        targets = Targets(PointProblem.posed(Nugget(), points, Spec()), at, None, None)
        level = np.tile(least, (math.prod(targets.shape), 1))
        with np.errstate(divide="ignore"):
            error = np.full(points.values.shape, 0.0) if points.error is None else points.error
            std = np.sum(np.where(np.isnan(points.values), 0, error**-2), axis=0) ** -0.5
        parts = level, std + 0 * level, targets.labelled_coords, [CONSTANT], targets.wrap
        warn([CONSTANT])
        return constant(brought_back(Transform(), *parts, geometry=targets.geometry))
    with quietly():
        best, fits = chosen(points, bounds, progress)
        results = PointResults(best)
        found = results.predict(at, progress=progress)
    if at is None:
        found = with_data(found, best.problem)
    doubts = [x for x in best.solution.warnings if not isinstance(x, OfEstimates)]
    doubts += found.warnings + [UNSETTLED] * (not results.converged)
    warn(doubts)
    table = ranking(fits, True).sort_values("bic", kind="stable")
    more = {"results": results, "_validate": results.cross_validate}
    return extended(found, Filled, warnings=doubts, candidates=table, **more)
