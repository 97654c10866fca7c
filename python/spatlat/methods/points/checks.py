"""What a fit's errors of leaving each value out say of it, and of the data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from spatlat._types import Array
from spatlat.data.points import named_rows
from spatlat.methods.points.setting import PointSetting
from spatlat.models.points.simple import Noise


def left_out_doubts(
    problem: PointSetting, theta: Array, residuals: Array, precision: Callable[[Array], Any]
) -> list[str]:
    """`precision` gives Σ⁻¹ times residuals, and its diagonal. An outlier makes others look odd,
    and hides milder ones, so the worst are mended before looking again."""
    sites, mended, found = problem.sites, residuals.copy(), []
    measured = np.delete(np.arange(len(sites)), problem.censored)
    groups = [measured[sites.variable[measured] == q] for q in range(problem.data.nvars)]
    groups = [own for own in groups if len(own) >= 20]
    for _ in range(4 * bool(groups)):
        pulls, precisions = precision(mended)
        scores, errors = np.abs(pulls) / np.sqrt(precisions), pulls / precisions
        flagged = np.concatenate([own[_stand_out(problem, own, scores, errors)] for own in groups])
        if not len(flagged):
            break
        odd = _peaks(problem, theta, flagged[scores[flagged] > scores[flagged].max() / 3], scores)
        mended[odd] -= errors[odd]
        found += odd.tolist()
    doubts = []
    for own in groups:
        name = problem.data.columns[q := sites.variable[own[0]]]
        if rows := [sites.row[i] for i in dict.fromkeys(found) if sites.variable[i] == q]:
            worst = next(i for i in found if sites.variable[i] == q)
            others = problem.given[rows[0], q] + mended[worst] - residuals[worst]
            kind, which = ("outliers", "worst") if len(rows) > 1 else ("an outlier", "value")
            doubts.append(
                f"{name!r} has {kind} in {named_rows(problem.data, rows)}: the {which} is "
                f"{problem.data.values[rows[0], q]:.4g}, where the others give "
                f"{problem.spec.transform.back(others):.4g}. One such value can spoil the whole "
                "map. Mend it or mark it as NaN; if the data are skewed, use transform=."
            )
            continue
        size = math.sqrt(np.sum(scores[own] ** 2) / max(len(own) - problem.terms.shape[1], 1))
        luck = math.exp(2 / len(own) ** 0.5)
        if not (found or 0.5 / luck < size < 1.4 * luck):
            doubts.append(
                f"When each value of {name!r} is left out, its error is about {size:.2g} times "
                f"the predicted std, so intervals are too {'narrow' if size > 1 else 'wide'}. Free "
                "any fixed parameters, check error=, or try another model."
            )
    return doubts


def _stand_out(problem: PointSetting, own: Array, scores: Array, errors: Array) -> Array:
    """Gaussian scores would have to pass 6.5; the bar rises with the weight of the tails."""
    values = problem.at(problem.sites.take(own), problem.given)
    material = np.abs(errors[own]) > 0.02 * np.ptp(np.quantile(values, [0.05, 0.95]))
    return material & (scores[own] > 3.3 * np.quantile(scores[own], 0.95, method="lower"))


def _peaks(problem: PointSetting, theta: Array, flagged: Array, scores: Array) -> Array:
    """The worst first, without those that only look odd beside a worse one."""
    if len(flagged) < 2:
        return flagged
    near, visits = problem.nearness(theta), problem.sites.visit[flagged]
    worst = np.zeros(len(near.order))
    np.maximum.at(worst, visits, sizes := scores[flagged])
    around = worst[near.order[near.closest(near.points[visits], 12)]].max(axis=1)
    return flagged[sizes > 0.8 * around][np.argsort(-sizes[sizes > 0.8 * around])]


def is_white(problem: PointSetting, llf: float) -> bool:
    """Whether independent values would explain one variable about as well."""
    if problem.data.nvars > 1 or all(isinstance(part, Noise) for part in problem.field.parts):
        return False
    known, columns = problem.sites.errors, problem.columns

    def deviance(log_variance: float) -> float:
        total = known + math.exp(log_variance)
        white = columns / np.sqrt(total)[:, None]
        left = white[:, 0] - white[:, 1:] @ np.linalg.lstsq(white[:, 1:], white[:, 0])[0]
        return float(left @ left + np.log(2 * np.pi * total).sum())

    plain = math.log(np.mean(columns[:, 0] ** 2))
    least = deviance(plain)
    if known.any():
        least = minimize_scalar(deviance, bounds=(plain - 20, plain + 1)).fun
    return 2 * llf + least < 5


def floor_doubts(problem: PointSetting) -> list[str]:
    """A small number in place of zero is a huge one after a logarithm."""
    points, doubts = problem.data, []
    for q, name in enumerate(points.columns if problem.spec.transform.name == "log" else ()):
        logs = (
            problem.given[:, q] if points.below is None else problem.given[~points.below[:, q], q]
        )
        logs = logs[~np.isnan(logs)]
        rest = logs[logs > logs.min()]
        if len(rest) > 4 and rest.min() - logs.min() > max(math.log(30), 2 * rest.std()):
            doubts.append(
                f"{len(logs) - len(rest):,} values of {name!r} are {math.exp(logs.min()):.3g}, far "
                "under all the others, and after a logarithm they rule the fit. If they stand for "
                "zero use transform='sqrt'; or give the detection limit, with Points(..., below=)."
            )
    return doubts


def unit_doubts(problem: PointSetting, theta: Array) -> list[str]:
    """A model with one range cannot see an axis that is in far smaller numbers than another."""
    field, extents = problem.field, problem.scales.extents
    if problem.data.lonlat or not field.is_isotropic(theta):
        return []
    noisy = (field.noise(theta).diagonal() > 0.1 * problem.scales.spread**2).any()
    flat = (extents > 0) & (extents < 1e-3 * extents.max())
    if not (noisy and flat.any()) or all(isinstance(part, Noise) for part in field.parts):
        return []
    return [
        f"The axis {problem.data.axes[flat.argmax()]!r} spans under a thousandth of another, so "
        "one range for all ignores it. If it has units of its own, as time has, use "
        "sl.Matern(anisotropic='axes')."
    ]
