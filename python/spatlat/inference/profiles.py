"""Intervals that follow the likelihood."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.engine.estimator import Likelihood
from spatlat.engine.fit import Fit
from spatlat.errors import DataError, ModelError
from spatlat.inference.comparison import inflation


def with_likelihood(fit: Fit[Any], purpose: str) -> tuple[Fit[Any], Likelihood[Any]]:
    if fit.problem.kind == "stack":
        raise ModelError(f"{purpose} needs a likelihood, and Stack() has none.")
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

    def __init__(
        self, fit: Fit[Any], index: int, precision: float = 1e-4, heavy: float = 1
    ) -> None:
        """`precision` is that of `root`, whose square is divided by `heavy`."""
        self.fit, likelihood = with_likelihood(fit, "A profile interval")
        self.likelihood, self.precision = likelihood.coarse(0.4 * precision), precision
        self.index, self.known, count = index, [self.fit.theta], len(self.fit.theta)
        self.domain, own = likelihood.domains()[index], np.arange(count) == index
        self.top = self.likelihood.loglike(self.fit.theta)
        self.scale = heavy * inflation(self.fit, own)
        cov = self.fit.solution.cov
        cov = np.nan_to_num(cov) if isinstance(cov, np.ndarray) else cov
        #: How the others move with this one, near the estimate.
        self.ridge = heavy * (cov @ np.append(own, 0 * self.fit.beta)[:, None])[:count, 0]

    def limits(self, score: float) -> Array:
        found = []
        for side in (-1, 1):
            self.known = [self.fit.theta]
            found.append(self._limit(side * score))
        return np.array(found)

    def root_at_zero(self) -> float:
        """For a positive parameter, at the nearer end of its search. A large one is only rough."""
        value, fine = float(np.clip(0, self.domain.low, self.domain.high)), self.likelihood
        self.likelihood = fine.coarse(1)
        root, self.likelihood = self.root(value), fine
        root = self.root(value) if root is not None and root < 5 else root
        return math.inf if root is None else root

    def root(self, value: float) -> float | None:
        """The root of the ratio test's statistic; None if no valid start leads to that value."""
        index, request = self.index, self.fit.problem.request
        near = sorted(self.known, key=lambda point: abs(point[index] - value))[:2]
        slope = near[0] - near[1] if len(near) > 1 else self.ridge
        starts = [near[0].copy()]
        if slope[index]:
            starts.append(self._along(near[0], slope / slope[index], value))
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

    def _along(self, point: Array, slope: Array, value: float) -> Array:
        """Positive parameters move by factors, so that a ridge of proportion is a straight line."""
        own, move = point[self.index], value - point[self.index]
        if not (self.domain.log and value * own > 0 and abs(own) > 1e-3 * abs(value)):
            return point + slope * move
        logged = np.array([domain.log for domain in self.likelihood.domains()]) & (point != 0)
        slope = slope * own * math.log(value / own)
        factors = np.exp(np.clip(slope / np.where(logged, point, 1), -5, 5))
        return np.where(logged, point * factors, point + slope)

    def _is_level(self, label: str, goal: float) -> bool:
        """Whether this is a variance whose range has no upper limit. Then it has none either, since
        only their ratio matters (Zhang 2004)."""
        labels, partner = self.likelihood.model.labels, label.replace("sigma2", "range")
        if partner == label or partner not in labels or partner in self.fit.problem.spec.fixed:
            return False
        other = Profile(self.fit, labels.index(partner), 0.05)
        vague = not goal * math.sqrt(other.ridge[other.index]) < self.fit.theta[other.index] / 2
        root = other.root(other.domain.high) if vague or not other.ridge.any() else None
        return root is not None and root < goal

    def _limit(self, score: float) -> float:
        """Where `root` reaches |score|, on the side of its sign.

        If the valid region ends first, that is the limit. A scale or a range that reaches the end
        of its search has the limit 0 or inf.
        """
        domain, centre, precision = self.domain, self.fit.theta[self.index], self.precision
        spread = math.sqrt(self.ridge[self.index]) or 0.1 * abs(centre) + 0.01 * domain.unit
        side, goal = math.copysign(1, score), abs(score)
        end, outward = (domain.high if side > 0 else domain.low), (side > 0) == (centre >= 0)
        label = self.likelihood.model.labels[self.index]
        if outward and self._is_level(label, goal):
            return math.inf
        # Distances are logarithms, except for a parameter that may well be zero.
        logged = (
            domain.log and not re.search(r"nugget|^var\[", label) and abs(centre) > 1e-3 * spread
        )

        def value(distance: float) -> float:
            if logged:
                return centre * math.exp(min(distance if outward else -distance, 700))
            return centre + side * distance

        last = side * (end - centre)
        if logged:
            last = math.inf if end == 0 else (1 if outward else -1) * math.log(end / centre)
        unit = min(spread / abs(centre), 1) if logged else spread
        inner, outer, step = (0.0, 0.0), None, goal * unit
        if logged:  # the likelihood is nearly quadratic in the reciprocal
            step = -math.log(max(1 - step, 0.03)) if outward else math.log1p(step)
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
                return value(min(inner[0] + min(step, unit + gone), last))
            if outer is None:
                step = min(step, 3 * gone)
            elif (width := outer[0] - inner[0]) < precision * unit:
                break
            elif not 0.02 * width < step < width:
                step = width * min(max((goal - inner[1]) / (outer[1] - inner[1]), 0.25), 0.75)
        return value(inner[0])
