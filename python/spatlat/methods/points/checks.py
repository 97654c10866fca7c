"""What a fit's errors of leaving each value out say of it, and of the data."""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from spatlat._types import Array
from spatlat.data.points import named_rows
from spatlat.methods.points.setting import PointSetting
from spatlat.models.points.simple import Noise


def left_out_doubts(
    problem: PointSetting, theta: Array, pulls: Array, precisions: Array
) -> list[str]:
    """`pulls` are Σ⁻¹ times the residuals, and `precisions` is its diagonal."""
    sites, doubts = problem.sites, []
    scores = pulls / np.sqrt(precisions)
    for q, name in enumerate(problem.data.columns):
        own = np.setdiff1d(np.flatnonzero(sites.variable == q), problem.censored)
        if len(own) < 20:
            continue
        sizes, spare = np.abs(scores[own]), 1 - problem.terms.shape[1] / len(own)
        # Gaussian scores would have to pass 6.5; the bar rises with the weight of the tails.
        bar = 3.3 * np.quantile(sizes, 0.95, method="lower")
        typical = np.ptp(np.nanquantile(problem.given[:, q], [0.05, 0.95]))
        material = sizes / np.sqrt(precisions[own]) > 0.02 * typical
        if len(odd := _peaks(problem, theta, own[(sizes > bar) & material], scores)):
            worst = odd[0]
            value = problem.data.values[sites.row[worst], q]
            others = problem.given[sites.row[worst], q] - pulls[worst] / precisions[worst]
            kind, which = ("outliers", "worst") if len(odd) > 1 else ("an outlier", "value")
            doubts.append(
                f"{name!r} has {kind} in {named_rows(problem.data, sites.row[odd])}: the {which} "
                f"is {value:.4g}, where the others give {problem.spec.transform.back(others):.4g}. "
                "One such value can spoil the whole map. Mend it or mark it as NaN; if the data "
                "are skewed, use transform=."
            )
        elif (
            abs(math.log(size := math.sqrt(np.mean(sizes**2) / spare) + 1e-100))
            > math.log(1.4 if size > 1 else 2) + 2 / len(own) ** 0.5
        ):
            doubts.append(
                f"When each value of {name!r} is left out, its error is about {size:.2g} times "
                f"the predicted std, so intervals are too {'narrow' if size > 1 else 'wide'}. Free "
                "any fixed parameters, check error=, or try another model."
            )
    return doubts


def _peaks(problem: PointSetting, theta: Array, flagged: Array, scores: Array) -> Array:
    """The worst first, without those that only look odd beside a worse one."""
    if len(flagged) < 2:
        return flagged
    near, visits = problem.nearness(theta), problem.sites.visit[flagged]
    worst = np.zeros(len(near.order))
    np.maximum.at(worst, visits, sizes := np.abs(scores[flagged]))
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
