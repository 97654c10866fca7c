"""A model, a grid and the user's choices, checked and then solved."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.design import Design
from spatlat.data.grid import Grid, in_memory, trimmed
from spatlat.data.neighbours import minus
from spatlat.data.tiled import Box, Tiled
from spatlat.data.trend import Trend
from spatlat.errors import ModelError
from spatlat.estimators.base import Estimate, Estimator, Request
from spatlat.estimators.solution import Solution
from spatlat.estimators.table import prepare
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.models.grids.law import GridLaw


@dataclass(frozen=True)
class Problem:
    model: GridLaw
    grid: Grid
    method: str = "auto"
    mean: bool = True
    start: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    cov_type: str = "gaussian"
    options: dict[str, Any] = field(default_factory=dict)
    design: Design | None = None  # None if the mean is a constant
    #: Whether the covariates vary so slowly that a thinned likelihood loses nothing about them.
    smooth_mean: bool = False

    def __post_init__(self) -> None:
        if clash := set(self.model.labels) & set(self.mean_labels):
            raise ModelError(
                f"Rename the covariate {clash.pop()!r}: the model has such a parameter."
            )
        for given in (self.start, self.fixed):
            self.model.refuse_unknown(given, self.mean_labels)
            for label in given.keys() & self.model.labels:
                self.model.check_value(label, given[label])

    @property
    def mean_labels(self) -> tuple[str, ...]:
        return self.design.labels if self.design else ("const",) * self.mean

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.model.labels, *self.mean_labels)

    @property
    def request(self) -> Request:
        def by_position(given: dict[str, float]) -> dict[int, float]:
            return {i: given[name] for i, name in enumerate(self.model.labels) if name in given}

        return Request(by_position(self.start), by_position(self.fixed), self.cov_type)

    def estimator(self, mean: float | None, values: Array | None = None) -> Estimator[Any]:
        """The method's statistic, drawn from the grid less any border of missing cells."""
        values = self.grid.values if values is None else values
        values = trimmed(values)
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

    def trend(self, beta: Array) -> Array:
        if self.design is None:
            return np.asarray(beta.sum())
        trend = np.full(self.grid.shape, np.nan)
        trend[~np.isnan(self.grid.values)] = self.design.matrix @ beta
        return trend

    def residuals(self, beta: Array) -> Any:
        """Those of tiles are tiles."""
        values = self.grid.values
        if isinstance(self.design, Trend):
            return self.design.removed(values, beta)
        if isinstance(values, Tiled):
            return values.then(partial(_less, float(beta.sum())))
        return minus(values, self.trend(beta))

    def in_memory(self) -> "Problem":
        return replace(self, grid=in_memory(self.grid))

    def known_beta(self) -> tuple[Array, Array]:
        """The coefficients of the mean, with zero for the free ones; and which those are."""
        beta = np.array([self.fixed.get(label, 0.0) for label in self.mean_labels])
        return beta, np.array([label not in self.fixed for label in self.mean_labels], dtype=bool)


@dataclass(frozen=True)
class Fit:
    problem: Problem
    estimator: Estimator[Any]
    estimate: Estimate
    beta: Array  # the coefficients of the mean
    beta_cov: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """The statistic holds compiled objects, and is drawn from the data again."""
        from spatlat.estimators.solve import restored

        return restored, (self.problem, self.estimate, self.beta, self.beta_cov)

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
        """The fitted mean at the observed cells; it broadcasts against the grid."""
        return self.problem.trend(self.beta)

    def residuals(self) -> Any:
        return self.problem.residuals(self.beta)

    def in_memory(self) -> "Fit":
        return replace(self, problem=self.problem.in_memory())


def _less(mean: float, block: Array, _: Box) -> Array:
    return minus(block, mean)
