"""Maximum likelihood given the first p times; with gaps, by the EM algorithm."""

from typing import NamedTuple

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array
from spatlat.errors import DataError, ModelError
from spatlat.methods.sites import information as info
from spatlat.methods.sites.doubts import dependent
from spatlat.methods.sites.record import Completed
from spatlat.methods.sites.setting import PanelSetting
from spatlat.methods.sites.steps import is_rough, maximise
from spatlat.models.sites.dynamics import Dynamics


class _Round(NamedTuple):
    llf: float  # before it
    theta: Array  # after it
    settled: bool
    gram: Array
    #: At `theta`, if the round stopped there.
    whole: Completed | None = None
    #: Of `llf` on the round before, if that is known.
    gain: float = 0.0


def maximum(problem: PanelSetting) -> _Round:
    try:
        last = _round(problem, _start(problem))
        at_once = not problem.blocks[2].size or (problem.is_centred and not problem.design)
        return last if at_once and not len(problem.record.cells) else _iterate(problem, last.theta)
    except np.linalg.LinAlgError:
        raise dependent(problem) from None


def _iterate(problem: PanelSetting, theta: Array) -> _Round:
    """Two rounds, then a leap along their path (Varadhan and Roland 2008)."""
    tolerance = 1e-7 * problem.free.sum() if len(problem.record.cells) else 1e-9
    first = _round(problem, theta)
    with progress_bar("Rounds", None, True) as bar:
        for _ in range(100):
            second = _round(problem, first.theta, first, tolerance)
            if second.whole or second.llf - first.llf < tolerance + 1e-14 * abs(first.llf):
                return second
            step, bend = first.theta - theta, second.theta - 2 * first.theta + theta
            length = np.clip(np.linalg.norm(step) / (np.linalg.norm(bend) + 1e-300), 1, 100)
            theta = theta + 2 * length * step + length**2 * bend
            try:
                leap = _round(problem, theta, second, tolerance)
            except (ModelError, np.linalg.LinAlgError):
                leap = None
            if leap is None or not leap.llf >= second.llf:
                theta, leap = second.theta, _round(problem, second.theta)
            first = leap
            if first.whole or first.llf - second.llf < tolerance:
                return first
            bar.update()
    return first._replace(settled=False)


def _round(
    problem: PanelSetting, theta: Array, before: _Round | None = None, tolerance: float = 0.0
) -> _Round:
    """Expect the gaps; then maximise in the lags and the precision, and then in the mean.

    A large network stops short if θ gains less than `tolerance` on the round `before`; or a little
    more, if the gains fall so fast that the next would be a tenth of that.
    """
    whole = problem.completed(theta)
    gain = whole.llf - before.llf if before else 0.0
    if (
        before
        and is_rough(problem)
        and (gain < tolerance or (gain < 10 * tolerance and 10 * gain**2 < tolerance * before.gain))
    ):
        return before._replace(llf=whole.llf, theta=theta, whole=whole)
    gram = whole.gram(problem.is_centred)
    theta, settled = maximise(problem, theta, gram)
    theta = _best_mean(problem, theta, problem.model.dynamics(theta), whole.series)
    return _Round(whole.llf, theta, settled, gram, gain=gain)


def _best_mean(problem: PanelSetting, theta: Array, dynamics: Dynamics, series: Array) -> Array:
    block, terms = problem.blocks[2], problem.record.terms
    if not block.size:
        return theta
    score = info.mean_score(block, terms, dynamics, series)
    return block.moved(theta, info.mean_inverse(block, terms, dynamics) @ score)


def _start(problem: PanelSetting) -> Array:
    """Independent sites about a least-squares mean, with the user's values put in."""
    record, (_, precision, means) = problem.record, problem.blocks
    given = problem.spec.start | problem.spec.fixed
    theta = np.array([problem.spec.fixed.get(label, 0.0) for label in problem.labels])
    level = np.where(np.isnan(record.values), record.prior_mean[:, None], record.values)
    white = Dynamics(np.zeros((len(level), 0)), np.diag(record.prior_precision))
    try:
        theta = _best_mean(problem, theta, white, level - record.trend(problem.coefficients(theta)))
    except np.linalg.LinAlgError:
        raise DataError(
            "At some site the terms of the mean are collinear, as when a covariate never changes "
            "there; drop that term, or let the sites share its coefficient with tie=."
        ) from None
    level -= record.trend(means.entries.matrix(theta[means.span]))
    squares = np.einsum("jt,jt->j", level, level) / level.shape[1]
    if not (squares > 1e-24 / record.prior_precision).all():
        raise dependent(problem)
    for factor in 4.0 ** np.arange(20):  # a heavy diagonal leaves room for any fixed entries
        theta[precision.span] = precision.entries.parameters(np.diag(factor / squares))
        theta = np.array([given.get(k, x) for k, x in zip(problem.labels, theta, strict=True)])
        try:
            if np.isfinite(problem.model.dynamics(theta).log_det):
                return theta
        except ModelError:
            continue
    raise ModelError("The given values of prec must allow a positive definite matrix.")
