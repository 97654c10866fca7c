"""From a problem to its fit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Correction, Estimate, Estimator, Likelihood, review
from spatlat.engine.gram import GramLikelihood
from spatlat.engine.problem import Problem
from spatlat.models.law import Law

P = TypeVar("P", bound=Problem[Any, Any])


@dataclass(frozen=True)
class Solution:
    """What any fit comes down to, with or without its data."""

    model: Law
    method: str
    labels: tuple[str, ...]  # the model's parameters, then the coefficients of the mean
    values: Array
    #: Zero in the rows and columns of fixed parameters. An array; or, where that could be too
    #: large, an object with `diagonal()` and `@`.
    cov: Any
    llf: float  # on the data's scale
    nobs: int
    estimated: int  # the number of parameters that were not fixed
    converged: bool
    warnings: list[str]
    df: float = math.inf  # the degrees of freedom of `cov`, for t and F tests
    reml: bool = False


class Fit(Generic[P]):
    """A problem and its solution. The rest is kept by `solve`, or worked out when it is wanted."""

    def __init__(self, problem: P, solution: Solution) -> None:
        self.problem, self.solution = problem, solution
        self.theta, self.beta = np.split(solution.values, [len(problem.model.labels)])

    @cached_property
    def estimator(self) -> Estimator[Any]:
        return self.settled.solved()[0]

    @cached_property
    def correction(self) -> Correction:
        count = len(self.theta)
        return self.problem.regression.correction(self.beta, self.solution.cov[count:, count:])

    @cached_property
    def theta_cov(self) -> Array:
        """With the huge variances of parameters that are not identified, in place of NaN."""
        cov = self.solution.cov[: len(self.theta), : len(self.theta)]
        if np.isnan(cov).any() and isinstance(self.estimator, Likelihood):
            return self.estimator.implied_cov(self.theta, self.problem.request)
        return np.nan_to_num(cov)

    @cached_property
    def settled(self) -> P:
        """The problem, with the choices that were left open made as this fit made them."""
        return self.problem.changed(method=self.solution.method, reml=self.solution.reml)

    @property
    def start(self) -> dict[str, float]:
        return dict(zip(self.problem.model.labels, self.theta, strict=True))

    @cached_property
    def height(self) -> float:
        """The likelihood that was maximised. The restricted one has Harville's (1977) constant."""
        if not self.solution.reml:
            return self.solution.llf
        problem, own = self.problem, self.estimator.loglike(self.theta)
        return own - problem.log_det / 2 + problem.log_jacobian(self.solution.nobs)

    @property
    def aic(self) -> float:
        """Of the `height`, so that it ranks fits by REML too, if they share a mean."""
        return 2 * (self.solution.estimated - self.height)

    @property
    def bic(self) -> float:
        return math.log(self.solution.nobs) * self.solution.estimated - 2 * self.height

    def moved(self, values: Array) -> "Fit[P]":
        """As if the first parameters had these values, with the mean fitted again if it can be."""
        every = np.append(values, self.solution.values[len(values) :])
        fit = Fit(self.problem, replace(self.solution, values=every))
        if isinstance(self.solution.cov, np.ndarray) and isinstance(self.estimator, GramLikelihood):
            fit.correction = self.estimator.correction(fit.theta)
        return fit

    def refit(self, **choices: Any) -> "Fit[P]":
        return solve(self.settled.changed(**choices))

    def __getstate__(self) -> dict[str, Any]:
        """The estimator holds compiled objects."""
        return {name: value for name, value in vars(self).items() if name != "estimator"}


def solve(problem: P) -> Fit[P]:
    estimator, estimate = (problem := problem.linearised()).solved()
    review(estimator, estimate, len(problem.model.labels) - len(problem.request.fixed))
    solution = Solution(
        problem.model,
        estimator.name,
        problem.labels,
        *_with_mean(problem, estimate),
        estimate.llf + problem.log_jacobian(estimator.nobs),
        estimator.nobs,
        len(problem.labels) - len(problem.spec.fixed),
        estimate.converged,
        estimate.warnings,
        estimate.df,
        estimator.reml,
    )
    fit = Fit(problem, solution)
    fit.estimator = estimator
    if estimate.correction:
        fit.correction = estimate.correction
    return fit


def _with_mean(problem: Problem[Any, Any], estimate: Estimate) -> tuple[Array, Any]:
    """Every parameter, and their covariance. An estimate with no mean apart has them already."""
    mean, correction, count = estimate.mean, estimate.correction, len(estimate.theta)
    if correction:
        basis = problem.regression.basis
        mean = problem.regression.coefficients(correction.shift), basis @ correction.cov @ basis.T
    if mean is None:
        return estimate.theta, estimate.cov
    cov = np.zeros((len(problem.labels),) * 2)
    cov[:count, :count], cov[count:, count:] = estimate.cov, mean[1]
    if correction and correction.coupling is not None:
        carry = np.eye(len(cov))
        carry[count:, :count] = basis @ correction.coupling
        cov = carry @ cov @ carry.T
    return np.append(estimate.theta, mean[0]), cov
