"""From a problem to a fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import observed_box
from spatlat.data.trend import Trend
from spatlat.errors import DataError, ModelError
from spatlat.estimators.base import Estimate, Estimator, Request
from spatlat.estimators.conditioning import Cells
from spatlat.estimators.doubts import review
from spatlat.estimators.gls import orthonormal, solver
from spatlat.estimators.joint import JointLikelihood
from spatlat.estimators.problem import Fit, Problem
from spatlat.estimators.table import METHODS, regression_method

_EXPLAINED = "The covariates explain the data exactly, so no correlation is left to fit."


def solve(problem: Problem) -> Fit:
    if problem.design is None:
        fit = _with_constant(problem)
    elif problem.cov_type == "cluster":
        raise ModelError("cov_type='cluster' does not take covariates; subtract the trend first.")
    elif isinstance(problem.design, Trend):
        fit = _with_trend(problem, problem.design)
    else:
        fit = _with_covariates(problem)
    review(fit.estimator, fit.estimate)
    return replace(fit, problem=replace(fit.problem, method=fit.estimator.name))


def restored(problem: Problem, estimate: Estimate, beta: Array, beta_cov: Array) -> Fit:
    """The fit that has these estimates; there is no search."""
    if problem.design is None:
        estimator = problem.estimator(problem.fixed.get("const") if problem.mean else 0.0)
    else:
        estimator = problem.estimator(0.0, problem.residuals(beta))
        if isinstance(estimator, JointLikelihood) and not isinstance(problem.design, Trend):
            estimator.regress(orthonormal(problem.design.matrix[:, problem.known_beta()[1]])[0])
    return Fit(problem, estimator, estimate, beta, beta_cov)


def _with_constant(problem: Problem) -> Fit:
    estimator = problem.estimator(problem.fixed.get("const") if problem.mean else 0.0)
    estimate = _estimate(estimator, problem.request)
    beta = np.full(len(problem.mean_labels), estimator.mean)
    beta_cov = np.zeros((len(beta),) * 2)
    if estimator.mean_is_known:
        pass
    elif isinstance(estimator, JointLikelihood):
        move, beta_cov, estimate.llf = estimator.regression(estimate.theta)
        beta += move
    else:
        beta_cov += estimator.mean_variance(estimate.theta)
    return Fit(problem, estimator, estimate, beta, beta_cov)


def _with_trend(problem: Problem, trend: Trend) -> Fit:
    """Least squares, then the method on its residuals.

    For smooth terms on a large grid, least squares is as good as GLS, and correlation inflates the
    variance of each as it does that of a constant (Grenander 1954).
    """
    known, free = problem.known_beta()
    beta, inverse = trend.least_squares(problem.grid.values, known, free)
    estimator = problem.estimator(0.0, problem.residuals(beta))
    if estimator.cells.variance < 1e-28 * np.sum((beta * trend.sizes) ** 2):
        raise DataError(_EXPLAINED)
    estimate, beta_cov = _estimate(estimator, problem.request), np.zeros((len(beta),) * 2)
    inflation = estimator.mean_variance(estimate.theta) * estimator.cells.count
    beta_cov[np.ix_(free, free)] = inflation * inverse
    return Fit(problem, estimator, estimate, beta, beta_cov)


def _with_covariates(problem: Problem) -> Fit:
    """A likelihood of the cells themselves fits the mean as it goes. Any other method takes turns
    with generalised least squares, until the mean has settled."""
    assert problem.design is not None
    cells = Cells(problem.grid.values[observed_box(problem.grid.values)])
    beta, free = problem.known_beta()
    design, transform = orthonormal(problem.design.matrix[:, free])
    y = cells.values.take(cells.flat) - problem.design.matrix @ beta
    ols = y @ design / len(y)
    y, size = y - design @ ols, np.ptp(y)
    if size > 0 and np.abs(y).max() < 1e-10 * size:
        raise DataError(_EXPLAINED)
    if size == 0:
        y[:] = 0

    if problem.method == "auto":
        method, options = regression_method(problem.model, cells.values)
        problem = replace(problem, method=method, options=options | problem.options)
    estimator = problem.estimator(0.0, cells.on_grid(y))
    problem, request = replace(problem, method=estimator.name), problem.request
    if isinstance(estimator, JointLikelihood):
        estimator.regress(design)
        estimate = _estimate(estimator, request)
        move, cov, estimate.llf = estimator.regression(estimate.theta)
        if estimator.nobs < len(y) and not problem.smooth_mean:
            system = solver(problem.model, estimate.theta, cells, design)
            move, cov = system.solve(y)[1], system.beta_cov
            estimate.warnings += system.warnings
    else:
        estimate, move = _estimate(estimator, request), np.zeros(len(ols))
        for _ in range(20):
            if not problem.model.stationary(estimate.theta):
                raise ModelError(
                    f"method={estimator.name!r} gave estimates that are not stationary, so they "
                    "cannot weight the covariates; use method='auto'."
                )
            system = solver(problem.model, estimate.theta, cells, design)
            before, move = move, system.solve(y)[1]
            estimator = problem.estimator(0.0, cells.on_grid(y - design @ move))
            estimate = _estimate(estimator, request)
            if settled := np.sum((system.white @ (move - before)) ** 2) < 1e-4:
                break
        # The residuals have lost a degree of freedom for each term of the mean.
        cov = system.beta_cov * len(y) / (len(y) - len(move))
        estimate.converged &= bool(settled) and not system.warnings
        estimate.warnings += system.warnings

    beta[free] = transform @ (ols + move)
    beta_cov = np.zeros((len(beta),) * 2)
    beta_cov[np.ix_(free, free)] = transform @ cov @ transform.T
    return Fit(problem, estimator, estimate, beta, beta_cov)


def _estimate(estimator: Estimator[Any], request: Request) -> Estimate:
    if (cov_type := request.cov_type) not in estimator.cov_types:
        others = {m.name for m in METHODS if m.suits(estimator.model) and cov_type in m.cov_types}
        cure = f"; that needs {', '.join(sorted(others))}" if others else ""
        raise ModelError(
            f"method={estimator.name!r} takes cov_type {', '.join(estimator.cov_types)}, not "
            f"{cov_type!r}{cure}."
        )
    estimator.check_size()
    estimate = estimator.estimate(request)
    if cov_type == "robust" and not estimator.corrects_kurtosis:
        estimate.cov += estimator.kurtosis_term(estimate.theta, request.free(len(estimate.theta)))
    return estimate
