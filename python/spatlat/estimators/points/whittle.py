"""The scale-free Whittle likelihood of Matsuda and Yuan (2020)."""

from typing import Any

from spatlat._types import Array
from spatlat.estimators.points.problem import PointFit, PointProblem


def fit_whittle(problem: PointProblem, **options: Any) -> PointFit:
    raise NotImplementedError


def whittle_loglike(problem: PointProblem, theta: Array, **options: Any) -> float:
    raise NotImplementedError


def whittle_start(problem: PointProblem) -> Array | None:
    """A rough estimate for other methods to start from; None where the data do not allow one."""
    return None
