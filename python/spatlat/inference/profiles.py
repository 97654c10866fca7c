"""Intervals that follow the likelihood."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Likelihood
from spatlat.engine.fit import Fit
from spatlat.errors import DataError, ModelError
from spatlat.inference.comparison import inflation


def with_likelihood(fit: Fit[Any], purpose: str) -> tuple[Fit[Any], Likelihood[Any]]:
    if fit.estimator.stand_in and fit.problem.spec.cov_type != "cluster":
        fit = fit.refit(method=fit.estimator.stand_in)
    if not isinstance(fit.estimator, Likelihood) or not fit.estimator.reaches_peak:
        raise ModelError(
            f"{purpose} needs a method that maximises a full likelihood, and "
            f"{fit.solution.method!r} does not; try method='auto' or 'vecchia'."
        )
    return fit, fit.estimator


class Profile:
    """The likelihood in one of the model's parameters, maximised over the others."""

    def __init__(self, fit: Fit[Any], index: int) -> None:
        self.fit, self.likelihood = with_likelihood(fit, "A profile interval")
        self.index, self.known, count = index, [self.fit.theta], len(self.fit.theta)
        self.domain, own = self.likelihood.domains()[index], np.arange(count) == index
        self.top, self.scale = self.likelihood.loglike(self.fit.theta), inflation(self.fit, own)
        cov = self.fit.solution.cov
        cov = np.nan_to_num(cov) if isinstance(cov, np.ndarray) else cov
        #: How the others move with this one, near the estimate.
        self.ridge = (cov @ np.append(own, 0 * self.fit.beta)[:, None])[:count, 0]

    def root(self, value: float) -> float | None:
        """The root of the ratio test's statistic; None if no valid start leads to that value."""
        index, request = self.index, self.fit.problem.request
        near = sorted(self.known, key=lambda point: abs(point[index] - value))[:2]
        slope = near[0] - near[1] if len(near) > 1 else self.ridge
        starts = [near[0].copy()]
        if slope[index]:
            starts.append(near[0] + slope / slope[index] * (value - near[0][index]))
        for start in starts:
            start[index] = value
        try:
            self.likelihood.model.check_value(self.likelihood.model.labels[index], value)
            start = max(starts, key=self.likelihood.quick_loglike)
            held = replace(
                request, start=dict(enumerate(start)), fixed=request.fixed | {index: value}
            )
            peak = self.likelihood.maximise(held)
        except (ModelError, DataError):
            return None
        self.known.append(peak.theta)
        return math.sqrt(max(2 * (self.top - peak.height) / self.scale, 0))

    def limit(self, score: float, precision: float) -> float:
        """Where `root` reaches |score|, on the side of its sign, to that precision.

        If the valid region ends first, that is the limit. A scale or a range that reaches the end
        of its search has the limit 0 or inf.
        """
        domain, centre = self.domain, self.fit.theta[self.index]
        spread = math.sqrt(self.ridge[self.index]) or 0.1 * abs(centre) + 0.01 * domain.unit
        side, goal = math.copysign(1, score), abs(score)
        end, outward = (domain.high if side > 0 else domain.low), side * centre >= 0
        # Distances are logarithms, except upwards from a value that cannot be told from zero.
        logged = domain.log and not (outward and spread > abs(centre))

        def value(distance: float) -> float:
            if logged:
                return centre * math.exp(min(distance if outward else -distance, 700))
            return centre + side * distance

        last = side * (end - centre)
        if logged:
            last = math.inf if end == 0 else (1 if outward else -1) * math.log(end / centre)
        unit = min(spread / abs(centre), 1) if logged else spread
        inner, outer, step = (0.0, 0.0), None, goal * unit
        for _ in range(60):
            if inner[0] >= last or inner[0] > 1e6 * unit:
                return (side * math.inf if outward else 0.0) if domain.log else end
            if (root := self.root(value(at := min(inner[0] + step, last)))) is None:
                if (step := (at - inner[0]) / 2) < precision * unit:
                    break
                continue
            before, gone = inner, at - inner[0]
            inner, outer = ((at, root), outer) if root < goal else (inner, (at, root))
            rise = (root - before[1]) / gone
            step = (goal - inner[1]) / rise if rise > 0 else math.inf
            if abs(root - goal) < precision:
                return value(inner[0] + min(step, unit + gone))
            if outer is None:
                step = min(step, 3 * gone)
            elif (width := outer[0] - inner[0]) < precision * unit:
                break
            elif not 0.02 * width < step < width:
                step = width * min(max((goal - inner[1]) / (outer[1] - inner[1]), 0.25), 0.75)
        return value(inner[0])


def profile_limits(fit: Fit[Any], index: int, score: float, precision: float = 1e-4) -> Array:
    if index in fit.problem.request.fixed:
        return np.full(2, fit.theta[index])
    return np.array([Profile(fit, index).limit(side * score, precision) for side in (-1, 1)])
