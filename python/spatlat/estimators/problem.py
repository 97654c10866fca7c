"""A model, a grid and the user's choices, checked and then solved."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import Grid, observed_box
from spatlat.estimators.base import Estimate, Estimator, Request
from spatlat.estimators.table import prepare
from spatlat.models.base import GridModel


@dataclass(frozen=True)
class Problem:
    model: GridModel
    grid: Grid
    method: str = "auto"
    mean: bool = True
    start: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for given in (self.start, self.fixed):
            self.model._refuse_unknown(given, self.mean_labels)
            for label, value in given.items():
                self.model._check_value(label, value)

    @property
    def mean_labels(self) -> tuple[str, ...]:
        return ("const",) if self.mean else ()

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.model.labels, *self.mean_labels)

    @property
    def request(self) -> Request:
        def by_position(given: dict[str, float]) -> dict[int, float]:
            return {i: given[name] for i, name in enumerate(self.model.labels) if name in given}

        return Request(by_position(self.start), by_position(self.fixed))

    def estimator(self, mean: float | None) -> Estimator[Any]:
        """The method's statistic, drawn from the grid less any border of missing cells."""
        values = self.grid.values[observed_box(self.grid.values)]
        return prepare(self.model, values, mean, self.method, self.options)

    def solve(self) -> "Fit":
        estimator = self.estimator(self.fixed.get("const") if self.mean else 0.0)
        estimator.check_size()
        estimate = estimator.estimate(self.request)
        beta = np.full(len(self.mean_labels), estimator.mean)
        beta_cov = np.zeros((len(beta),) * 2)
        if self.mean and "const" not in self.fixed:
            beta_cov += estimator.mean_variance(estimate.theta)
        estimate.warnings[:0] = _doubts(estimator, estimate)
        return Fit(replace(self, method=estimator.name), estimator, estimate, beta, beta_cov)


@dataclass(frozen=True)
class Fit:
    problem: Problem
    estimator: Estimator[Any]
    estimate: Estimate
    beta: Array  # the coefficients of the mean
    beta_cov: Array

    @property
    def values(self) -> Array:
        """Every parameter, in the order of `problem.labels`."""
        return np.concatenate([self.estimate.theta, self.beta])

    @property
    def cov(self) -> Array:
        count = len(self.estimate.theta)
        cov = np.zeros((count + len(self.beta),) * 2)
        cov[:count, :count], cov[count:, count:] = self.estimate.cov, self.beta_cov
        return cov

    def residuals(self) -> Array:
        return np.subtract(self.problem.grid.values, self.beta.sum(), dtype=float)


def _doubts(estimator: Estimator[Any], estimate: Estimate) -> list[str]:
    doubts = estimator.model._doubts(estimate.theta, estimate.cov, estimator.cells)
    if not estimate.converged:
        doubts.append(
            f"The search did not converge, so these are not the {estimator.name} estimates. Try "
            "start=, another method or a simpler model."
        )
    if estimator.nobs < 10 * len(estimate.theta):
        doubts.append(f"Only {estimator.nobs} cells were used, so the standard errors are rough.")
    return doubts
