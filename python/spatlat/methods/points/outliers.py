"""Values that the others contradict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.methods.points.setting import PointSetting

#: Values of a variable, to judge the scatter of their errors; a gap among them needs fewer.
FEWEST, _FEWEST_FOR_A_GAP = 20, 8


class LeftOut(NamedTuple):
    #: Each outlying site, the worst first, and how far it lies above what the others give.
    outliers: dict[int, float]
    #: The size of each value's error of prediction from the others, in its standard errors.
    scores: Array
    #: The sites of each variable that were measured.
    groups: list[Array]


def left_out(
    problem: PointSetting, theta: Array, residuals: Array, precision: Callable[[Array], Any]
) -> LeftOut:
    """`precision` gives Σ⁻¹ times residuals, and its diagonal. An outlier makes others look odd,
    and hides milder ones, so the worst are mended before looking again."""
    sites, mended, found = problem.sites, residuals.copy(), []
    measured = np.delete(np.arange(len(sites)), problem.censored)
    groups = [measured[sites.variable[measured] == q] for q in range(problem.data.nvars)]
    groups, scores = [own for own in groups if len(own) >= _FEWEST_FOR_A_GAP], np.zeros(0)
    for _ in range(4 * bool(groups)):
        pulls, precisions = precision(mended)
        scores, errors = np.abs(pulls) / np.sqrt(precisions), pulls / precisions
        odd = np.concatenate([own[_beyond_a_gap(mended[own], errors[own])] for own in groups])
        if len(odd):
            odd = odd[np.argsort(sites.row[odd])]
            for own in groups:
                mended[np.intersect1d(own, odd)] = np.median(mended[own])
        else:
            odd = np.concatenate([own[_stand_out(problem, own, scores, errors)] for own in groups])
            odd = _peaks(problem, theta, odd[scores[odd] > scores[odd].max(initial=0) / 3], scores)
            mended[odd] -= errors[odd]
        if not len(odd):
            break
        found += odd.tolist()
    return LeftOut({i: float(residuals[i] - mended[i]) for i in found}, scores, groups)


def _beyond_a_gap(values: Array, errors: Array) -> Array:
    """A code for missing values can be too common to stand out among the errors. It lies beyond a
    gap that is far wider than the rest, and the neighbours do not explain it."""
    ordered = np.sort(values)
    last = np.diff(ordered).argmax()
    gap, above = ordered[last + 1] - ordered[last], values > ordered[last]
    few = above if above.mean() < 0.5 else ~above
    bulk = np.ptp(np.quantile(values[~few], [0.05, 0.95]))
    return few & (0 < 5 * bulk < gap and np.median(np.abs(errors[few])) > gap / 4)


def _stand_out(problem: PointSetting, own: Array, scores: Array, errors: Array) -> Array:
    """Gaussian scores would have to pass 6.5; the bar rises with the weight of the tails."""
    values = problem.at(problem.sites.take(own), problem.given)
    material = np.abs(errors[own]) > 0.02 * np.ptp(np.quantile(values, [0.05, 0.95]))
    bar = 3.3 * np.quantile(scores[own], 0.95, method="lower")
    return material & (scores[own] > bar) & (len(own) >= FEWEST)


def _peaks(problem: PointSetting, theta: Array, flagged: Array, scores: Array) -> Array:
    """The worst first, without those that only look odd beside a worse one."""
    if len(flagged) < 2:
        return flagged
    near, visits = problem.nearness(theta), problem.sites.visit[flagged]
    worst = np.zeros(len(near.order))
    np.maximum.at(worst, visits, sizes := scores[flagged])
    around = worst[near.order[near.closest(near.points[visits], 12)]].max(axis=1)
    return flagged[sizes > 0.8 * around][np.argsort(-sizes[sizes > 0.8 * around])]
