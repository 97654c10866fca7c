"""Gaussian likelihoods at points, with the mean profiled out, and the search for their maxima."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.estimators.base import invert
from spatlat.estimators.chart import Chart
from spatlat.estimators.optimise import Jet, minimise
from spatlat.estimators.points.coordinates import Coordinates
from spatlat.estimators.points.problem import PointProblem
from spatlat.models.points.field import Slopes


class Sums(NamedTuple):
    """With Z the whitened `problem.data`; derivatives are in the coordinates of the search."""

    log_det: float
    products: Array  # Z'Z
    #: Given a matrix M, the gradient of log|Σ| + tr(M Z'Z).
    gradient: Callable[[Array], Array]
    information: Array  # Fisher's, or a stand-in that is good enough to search by


class Evaluation(NamedTuple):
    llf: float
    gradient: Array
    information: Array
    correction: Array
    correction_cov: Array


class PointLikelihood(ABC):
    name: str
    #: The number of values whose densities are multiplied.
    count: int

    def __init__(self, problem: PointProblem, reml: bool) -> None:
        self.problem, self.reml = problem, bool(reml)

    @abstractmethod
    def sums(self, theta: Array, slopes: Slopes | None) -> Sums | None:
        """None if the covariance is singular to working precision."""

    def information(self, theta: Array, slopes: Slopes, found: Evaluation) -> Array:
        return found.information

    def evaluate(self, theta: Array, slopes: Slopes | None = None) -> Evaluation | None:
        if (sums := self.sums(theta, slopes)) is None or not np.isfinite(sums.products).all():
            return None
        normal = sums.products[1:, 1:]
        cov = invert(normal)
        weights = np.append(1, -cov @ sums.products[1:, 0])
        matrix = np.outer(weights, weights)
        deviance = sums.log_det + np.vdot(matrix, sums.products) + self.count * math.log(2 * np.pi)
        if self.reml:
            deviance += np.linalg.slogdet(normal)[1] - len(normal) * math.log(2 * np.pi)
            matrix[1:, 1:] += cov
        gradient = np.zeros(0) if slopes is None else -sums.gradient(matrix) / 2
        return Evaluation(-deviance / 2, gradient, sums.information, -weights[1:], cov)

    def loglike(self, theta: Array) -> float:
        try:
            self.problem.field.check(theta)
        except ModelError:
            return -math.inf
        found = self.evaluate(theta)
        return found.llf if found else -math.inf

    def maximise(
        self, start: Array, tolerance: float, coordinates: Coordinates | None = None
    ) -> tuple[Array, bool]:
        """Fisher scoring from valid parameters, until it can gain less than `tolerance`."""
        coordinates = coordinates or self.problem.coordinates
        if not coordinates.domains:
            return start, True
        chart = Chart(coordinates.domains)

        def objective(x: Array) -> Jet | None:
            u = chart.parameters(x)[0]
            try:
                with np.errstate(all="ignore"):
                    theta = coordinates.theta(u)
                    self.problem.field.check(theta)
                    found = self.evaluate(theta, coordinates.slopes(u))
            except (ModelError, np.linalg.LinAlgError):
                return None
            if found is None:
                return None
            scale = 2 / self.count
            jet = Jet(-scale * found.llf, -scale * found.gradient, scale * found.information)
            return chart.pull_back(jet, x)

        first = chart.coordinates(coordinates.of(start))
        if (jet := objective(first)) is None:
            return start, False
        best = minimise(
            lambda x: jet if x is first else objective(x), first, self.count, tolerance, secant=True
        )
        return coordinates.theta(chart.parameters(best.x)[0]), best.converged
