"""What a fit's errors of leaving each value out say of it, and of the data."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from spatlat._types import Array
from spatlat.data.points import named_rows
from spatlat.methods.points.outliers import FEWEST, LeftOut
from spatlat.methods.points.setting import PointSetting
from spatlat.models.points.simple import Noise


def left_out_doubts(problem: PointSetting, left: LeftOut) -> list[str]:
    sites, doubts = problem.sites, []
    for own in left.groups:
        name = problem.data.columns[q := sites.variable[own[0]]]
        if odd := [i for i in left.outliers if sites.variable[i] == q]:
            rows = sites.row[odd]
            others = problem.given[rows[0], q] - left.outliers[odd[0]]
            kind, which = ("outliers", "first") if len(rows) > 1 else ("an outlier", "value")
            doubts.append(
                f"{name!r} has {kind} in {named_rows(problem.data, rows)}: the {which} is "
                f"{problem.data.values[rows[0], q]:.4g}, where the others give "
                f"{problem.spec.transform.back(others):.4g}. One such value can spoil the whole "
                "map. Mend it or mark it as NaN; if the data are skewed, use transform=."
            )
        size = math.sqrt(np.sum(left.scores[own] ** 2) / max(len(own) - problem.terms.shape[1], 1))
        luck = math.exp(2 / len(own) ** 0.5)
        if not (left.outliers or len(own) < FEWEST or 0.5 / luck < size < 1.4 * luck):
            doubts.append(
                f"When each value of {name!r} is left out, its error is about {size:.2g} times "
                f"the predicted std, so intervals are too {'narrow' if size > 1 else 'wide'}. Free "
                "any fixed parameters, check error=, or try another model."
            )
    return doubts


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
