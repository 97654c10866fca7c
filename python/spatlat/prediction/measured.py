"""A prediction at the data's own rows, with what is known of each value put back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from spatlat._types import Array
from spatlat.methods.points.problem import PointProblem
from spatlat.prediction.base import Gaussian, Prediction


def with_data(found: Prediction, problem: PointProblem) -> Prediction:
    """A measured value is itself, with its known error. One under a limit is what the others
    predict, cut off at the limit."""
    points, law = problem.data, found._distribution
    assert isinstance(law, Gaussian)
    seen = ~np.isnan(points.values)
    mean = np.where(seen, problem.given, law.mean)
    law = replace(law, mean=mean, std=np.where(seen, np.sqrt(problem.known_errors), law.std))
    level = np.where(seen, points.values, found.mean)
    spread = np.where(seen, 0.0 if points.error is None else points.error, found.std)
    whole: Any = law
    if problem.stand_ins and (below := points.below) is not None:
        whole = _Limited(law, below, *(table[below] for table in problem.stand_ins.predicted))
        values = whole.under(np.log(np.arange(0.5, 400) / 400)[:, None])
        level[below], spread[below] = values.mean(axis=0), values.std(axis=0)
    return replace(found, mean=law.wrap(level), std=law.wrap(spread), _distribution=whole)


@dataclass(frozen=True)
class _Limited:
    """`others` has each limit as its mean."""

    others: Gaussian
    below: Array
    mean: Array
    std: Array

    def under(self, log_level: Any) -> Array:
        score = ndtri_exp(log_level + self._log_chance(self.others.mean))
        return self.others.transform.back(self.mean + self.std * score)

    def quantile(self, score: float) -> Any:
        return self._merged(self.others.quantile(score), self.under(log_ndtr(score)))

    def exceedance(self, threshold: Any) -> Any:
        limits = self.others.mean
        cut = np.minimum(self.others.transform.cut(threshold), limits)
        chance = 1 - np.exp(self._log_chance(cut) - self._log_chance(limits))
        return self._merged(self.others.exceedance(threshold), chance)

    def _log_chance(self, table: Array) -> Array:
        return log_ndtr((table[self.below] - self.mean) / self.std)

    def _merged(self, frame: Any, values: Array) -> Any:
        table = np.array(frame)
        table[self.below] = values
        return self.others.wrap(table)
