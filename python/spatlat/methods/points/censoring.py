"""Values under a detection limit, by expectation propagation (Minka 2001).

Each is replaced by a value with a known error, which tells the field what the limit does: both
leave it the same mean and variance, given all the others. The Gaussian likelihood of those
stand-ins then has the slope of the censored one, so fitting and matching take turns.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.gram import GramLikelihood
from spatlat.errors import DataError
from spatlat.methods.points.exact import cholesky
from spatlat.methods.points.setting import PointSetting, StandIns

P = TypeVar("P", bound=PointSetting)
_DENSE_VALUES = 1000
_DAMPING = 0.7


def with_stand_ins(problem: P, theta: Array, search: bool) -> P:
    """At θ; or, with `search`, at the maximum that is reached from there."""
    sites, below = problem.sites, problem.censored
    rows = sites.row[below], sites.variable[below]
    limits, known = problem.given[rows], problem.known_errors[rows]
    spread = problem.scales.spread[rows[1]]
    if problem.stand_ins:
        values, precisions = problem.stand_ins.values[rows], 1 / problem.stand_ins.variances[rows]
    else:
        values, precisions = limits - spread / 2, 1 / spread**2
    expected, mean, sd, gain, height = limits, limits, spread, 0.0, 0.0

    def placed(own: Array, others: Array) -> Array:
        table = np.array(others)
        table[rows] = own
        return table

    def matched(converged: bool) -> P:
        given, zeros = problem.given, np.zeros(problem.given.shape)
        tables = placed(values, given), placed(1 / precisions, zeros), placed(expected, given)
        stand_ins = StandIns(
            *tables, (placed(mean, given), placed(sd, zeros)), height, theta, converged
        )
        other = replace(problem, stand_ins=stand_ins)
        vars(other).update(scales=problem.scales, known_nearness=problem.known_nearness)
        return other

    for turn in range(200):
        estimator: Any = (current := matched(False)).estimator()
        if search and turn % 2:
            request = replace(problem.request, start=dict(enumerate(theta)))
            before, peak = estimator.loglike(theta), estimator.coarse(1e-4).maximise(request)
            theta, gain = peak.theta, peak.height - before
        errors, variances = _left_out(current, estimator, theta)
        mean, sd = values - errors, np.sqrt(variances + known)
        score = (limits - mean) / sd
        ratio = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
        total = sd**2 + 1 / precisions
        height = float(
            np.sum(log_ndtr(score) + (errors**2 / total + np.log(2 * np.pi * total)) / 2)
        )
        expected, previous = mean - sd * ratio, expected
        if np.max(np.abs(expected - previous) / sd) < 2e-3 and gain < 1e-4 and turn > 1:
            return matched(True)
        shrunk = np.clip(ratio * (ratio + score), 1e-6, 1 - 1e-9)
        fresh = _DAMPING * shrunk / (1 - shrunk) / sd**2
        values = (1 - _DAMPING) * precisions * values + fresh * (mean - sd * ratio / shrunk)
        precisions = (1 - _DAMPING) * precisions + fresh
        values = values / precisions
    return matched(False)


def _left_out(
    problem: PointSetting, estimator: GramLikelihood[Any], theta: Array
) -> tuple[Array, Array]:
    """Each stand-in's error of prediction from the others, and its variance less the known one."""
    sites, below, field = problem.sites, problem.censored, problem.field
    residuals = problem.centred(estimator.correction(theta).shift)[:, :1].copy()
    kernel, prior = field.kernel(theta, sites.span), field.sills(theta)[sites.variable[below]]
    if len(sites) <= _DENSE_VALUES and (root := cholesky(kernel, sites)) is not None:
        variances = 1 / lapack.dpotri(root, lower=1)[0].diagonal()[below]
        errors = lapack.dpotrs(root, residuals, lower=1)[0][below, 0] * variances
        variances -= sites.errors[below]
    else:
        near, targets = problem.nearness(theta), sites.take(below)
        skips = np.column_stack([below, below + 1]).astype(np.int32)
        where = targets.compiled, near.points[targets.visit], skips, problem.reach(0.6)
        found = _core.cokrige(kernel, sites.compiled, near.index, *where, residuals)
        errors, variances = residuals[below, 0] - found[:, 1], prior - found[:, 0]
    return errors, np.maximum(variances, 1e-10 * prior)


def check_limits(problem: PointSetting) -> None:
    points = problem.data
    assert points.below is not None
    for name, left in zip(points.columns, problem.counts - points.below.sum(axis=0), strict=True):
        if left < 3 and problem.request.free(len(problem.model.labels)).any():
            raise DataError(f"{name!r} has {left} values above its detection limits; 3 are needed.")
