"""A model, a grid and the user's choices, checked and then solved."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import Grid, observed_box
from spatlat.errors import ModelError
from spatlat.estimators.base import Estimate, Estimator, Request
from spatlat.estimators.doubts import review
from spatlat.estimators.joint import JointLikelihood
from spatlat.estimators.solution import Solution
from spatlat.estimators.table import METHODS, prepare
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.models.base import GridModel


@dataclass(frozen=True)
class Problem:
    model: GridModel
    grid: Grid
    method: str = "auto"
    mean: bool = True
    start: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    cov_type: str = "gaussian"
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

        return Request(by_position(self.start), by_position(self.fixed), self.cov_type)

    def estimator(self, mean: float | None) -> Estimator[Any]:
        """The method's statistic, drawn from the grid less any border of missing cells."""
        values = self.grid.values[observed_box(self.grid.values)]
        clustered = self.cov_type == "cluster"
        if clustered and not YuleWalker.suits(self.model):
            raise ModelError(
                "cov_type='cluster' needs an autoregression on earlier cells alone, such as "
                f"SAR('space_time'), not {self.model}."
            )
        clustered &= self.method == "auto"
        return prepare(
            self.model, values, mean, "yule_walker" if clustered else self.method, self.options
        )

    def solve(self) -> "Fit":
        estimator = self.estimator(self.fixed.get("const") if self.mean else 0.0)
        estimate = self._estimate(estimator)
        beta = np.full(len(self.mean_labels), estimator.mean)
        beta_cov = np.zeros((len(beta),) * 2)
        if estimator.mean_is_known:
            pass
        elif isinstance(estimator, JointLikelihood):
            move, beta_cov, estimate.llf = estimator.regression(estimate.theta)
            beta += move
        else:
            beta_cov += estimator.mean_variance(estimate.theta)
        review(estimator, estimate)
        return Fit(replace(self, method=estimator.name), estimator, estimate, beta, beta_cov)

    def _estimate(self, estimator: Estimator[Any]) -> Estimate:
        if self.cov_type not in estimator.cov_types:
            others = {
                m.name for m in METHODS if m.suits(self.model) and self.cov_type in m.cov_types
            }
            raise ModelError(
                f"method={estimator.name!r} takes cov_type {', '.join(estimator.cov_types)}, not "
                f"{self.cov_type!r}"
                + (f"; that needs {', '.join(sorted(others))}." if others else ".")
            )
        estimator.check_size()
        request = self.request
        estimate = estimator.estimate(request)
        if self.cov_type == "robust" and not estimator.corrects_kurtosis:
            estimate.cov += estimator.kurtosis_term(
                estimate.theta, request.free(len(estimate.theta))
            )
        return estimate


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

    @property
    def estimated(self) -> int:
        return len(self.problem.labels) - len(self.problem.fixed)

    def solution(self) -> Solution:
        problem, estimate = self.problem, self.estimate
        return Solution(
            problem.model,
            problem.method,
            problem.labels,
            self.values,
            self.cov,
            estimate.llf,
            self.estimator.nobs,
            self.estimated,
            estimate.converged,
            estimate.warnings,
            estimate.df,
        )

    def trend(self) -> Array:
        """The fitted mean, which broadcasts against the grid."""
        return np.asarray(self.beta.sum())

    def residuals(self) -> Array:
        return np.subtract(self.problem.grid.values, self.trend(), dtype=float)
