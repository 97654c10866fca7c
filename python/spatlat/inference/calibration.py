"""What the default intervals need besides the estimates: a scale, a spread and degrees of freedom.

docs/inference.md gives the rules, and docs/benchmarks.md what they achieve.
"""

import math
import re
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from spatlat._types import Array
from spatlat.engine.estimator import Likelihood
from spatlat.engine.fit import Fit, Solution
from spatlat.engine.gram import GramLikelihood
from spatlat.engine.sensitivity import satterthwaite
from spatlat.errors import DataError, ModelError, listing
from spatlat.inference.bootstrap import refits

_FEW = 400  # values; with more, a coefficient's likelihood is all but quadratic
_CURVED, _VERY_CURVED = 0.1, 0.35  # standard errors of a positive parameter, over its value
_AFFORDABLE = 10_000  # values times parameters, for a profile
_REFITS = 30


@dataclass
class Calibration:
    """Each array has an entry for each parameter. Its interval is centre ± t(df) spread, on the
    scale of logarithms if it is `logged`, unless it is `profiled`."""

    centre: Array
    spread: Array
    df: Array
    logged: Array
    low: Array
    high: Array
    profiled: Array
    #: The factor on a parameter's variance that the noise's kurtosis or the grid's edge calls for.
    heavy: Array
    #: The covariance of the mean's coefficients, then its slopes in θ; empty if it has none.
    mean: Array
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def wald(cls, solution: Solution) -> "Calibration":
        values, spread = solution.values, np.sqrt(solution.cov.diagonal())
        ones, none = np.ones(len(values)), np.zeros(len(values), bool)
        limits = -np.inf * ones, np.inf * ones
        df, mean = solution.df * ones, np.zeros((0, 0, 0))
        return cls(values.copy(), spread, df, none, *limits, none.copy(), ones, mean)

    def limits(self, alpha: float) -> Array:
        half = (stdtrit(self.df, 1 - alpha / 2) * self.spread)[:, None] * [-1, 1]
        centre, logged = self.centre[:, None], self.logged[:, None]
        ratio = np.clip(half / np.where(logged, centre, np.inf), -300, 300)
        limits = np.where(logged, centre * np.exp(ratio), centre + half)
        return np.clip(limits, self.low[:, None], self.high[:, None])

    def pvalues(self) -> Array:
        return 2 * stdtr(
            self.df, -np.abs(self.centre) / np.where(self.spread > 0, self.spread, np.nan)
        )

    def record(self) -> dict[str, Any]:
        return {x.name: getattr(self, x.name) for x in fields(self)}


def unbiased(fit: Fit[Any]) -> Fit[Any]:
    """The fit that intervals are taken from: by REML, if that is possible and might matter."""
    solution = fit.solution
    if solution.reml or solution.nobs > 2000 or not isinstance(fit.estimator, GramLikelihood):
        return fit
    try:
        return fit.refit(reml=True, start=fit.start) if np.isnan(fit.problem.held).any() else fit
    except (DataError, ModelError):
        return fit


def calibrate(fit: Fit[Any], basis: Fit[Any]) -> Calibration:
    """`basis` is `unbiased(fit)`."""
    found, count = Calibration.wald(basis.solution), len(fit.theta)
    found.centre[count:] = fit.beta
    low, high, logged, _ = np.array(basis.estimator.domains(), float).reshape(-1, 4).T
    # A positive parameter's bounds are only those of its search, and zero has no logarithm.
    found.low[:count] = np.where((logged > 0) & (low >= 0), 0, np.where(logged, -np.inf, low))
    found.high[:count] = np.where((logged > 0) & (high <= 0), 0, np.where(logged, np.inf, high))
    found.logged[:count] = (logged > 0) & (found.spread[:count] < np.abs(basis.theta))
    if basis.problem.needs_refits(basis.theta):
        _by_refits(found, basis)
    elif isinstance(basis.solution.cov, np.ndarray) and not math.isfinite(basis.solution.df):
        _mean_freedom(found, basis)
    found.heavy[:count] += basis.estimator.left_out(basis.theta)
    found.spread[:count] *= np.sqrt(found.heavy[:count])
    if fit.problem.spec.cov_type in ("gaussian", "hessian"):
        _allow_for_kurtosis(found, basis, logged > 0)
    _choose_profiles(found, basis, logged > 0)
    return found


def _mean_freedom(found: Calibration, fit: Fit[Any]) -> None:
    """After Satterthwaite (1946)."""
    count, estimator = len(fit.theta), fit.estimator
    try:
        found.mean = estimator.mean_slopes(fit.theta, fit.theta_cov, fit.problem.request)
    except ModelError:
        return
    if isinstance(estimator, GramLikelihood):
        basis = fit.problem.regression.basis
        found.mean = basis @ found.mean @ basis.T
    variances = np.diagonal(found.mean, 0, 1, 2)
    found.df[count:] = np.maximum(satterthwaite(variances[0], variances[1:]), 1)
    if not estimator.reml:  # one step towards REML would raise the variance by this much
        found.spread[count:] *= np.exp(0.5 / np.maximum(found.df[count:], 2))


def _by_refits(found: Calibration, fit: Fit[Any]) -> None:
    """A few fits to simulations give the bias of each estimate and of its standard error, and the
    scatter of the latter. That takes far fewer than the tails of a bootstrap would."""
    try:
        values, spreads = refits(fit, _REFITS, 0, progress=False)
    except (DataError, ModelError):
        return
    count, moving, logged = len(fit.theta), found.spread > 0, found.logged
    centre = found.centre - (values - found.centre).mean(axis=0)
    centre[logged] = (found.centre / np.exp(np.log(np.abs(values / found.centre)).mean(0)))[logged]
    found.spread[logged] *= (centre / found.centre)[logged]
    found.centre[:count] = centre[:count]
    means = np.flatnonzero(moving[count:]) + count
    ratios = np.log(spreads[:, means] / found.spread[means])
    found.spread[means] /= np.exp(ratios.mean(axis=0) / 2)
    found.df[moving] = np.minimum(found.df[moving], fit.solution.nobs / fit.problem.series)
    found.df[means] = np.maximum(0.5 / ratios.var(axis=0, ddof=1), 1)


def _allow_for_kurtosis(found: Calibration, fit: Fit[Any], positive: Array) -> None:
    """The fourth moment enters a variance's error, and its own error the degrees of freedom."""
    named = [bool(re.search("sigma2|nugget|prec", label)) for label in fit.problem.model.labels]
    chosen = np.flatnonzero(positive & named & (found.spread[: len(named)] > 0))
    noise = fit.problem.noise(fit.theta, fit.beta) if len(chosen) else np.zeros(0)
    squares = noise[np.isfinite(noise)] ** 2
    if len(squares) < 20 or not squares.any():
        return
    squares = squares / squares.mean() - 1
    if (excess := squares.var() - 2) < math.sqrt(24 / len(squares)):
        return
    values, variances = found.centre[chosen], found.spread[chosen] ** 2
    added = excess * np.minimum(values**2 * fit.problem.series / fit.solution.nobs, variances / 2)
    found.heavy[chosen] *= 1 + added / variances
    found.spread[chosen] = np.sqrt(variances + added)
    doubt = (np.mean(squares**4) / squares.var() ** 2 - 1) / len(squares)
    share = np.minimum(added * (excess + 2) / excess / (variances + added), 1)
    found.df[chosen] = np.minimum(found.df[chosen], np.maximum(1 / (doubt * share**2 + 1e-12), 3))


def _choose_profiles(found: Calibration, fit: Fit[Any], positive: Array) -> None:
    estimator, count, nobs = fit.estimator, len(fit.theta), fit.solution.nobs
    free, spread = fit.problem.request.free(count), found.spread[:count]
    size = np.where(positive, np.abs(fit.theta), np.inf)
    searchable = isinstance(estimator, Likelihood) and estimator.reaches_peak and estimator.is_quick
    cheap = searchable and free.sum() <= 12 and nobs * free.sum() <= _AFFORDABLE
    if cheap and isinstance(fit.solution.cov, np.ndarray):
        found.profiled[:count] = free & ((nobs < _FEW) | ~(spread < _CURVED * size))
    vague = (
        (spread > _VERY_CURVED * size)
        & (size > 0)
        & ["nugget" not in x for x in fit.problem.model.labels]
    )
    if (doubtful := free & vague & ~found.profiled[:count]).any():
        found.doubts.append(
            f"The intervals of {listing(np.array(fit.problem.model.labels)[doubtful], 5)} are "
            "rough, since the likelihood is far from quadratic; use conf_int(method='profile') or "
            "conf_int(method='bootstrap')."
        )
