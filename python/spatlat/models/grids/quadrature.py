"""Frequency rules for a rational spectrum, in levels of rising accuracy."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import TypeAlias

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.models.grids.stencil import Group

Rule: TypeAlias = list[_core.FrequencyAxis]
#: Where the spectrum peaks along each axis: 0, π, or None for somewhere between.
Peaks: TypeAlias = tuple[float | None, ...]

# The last level resolves a peak of width 1e-3. Every rule has a node on the peak, whose term acts
# as a barrier that holds an estimate just inside the stationary region.
_LAST_LEVEL = 6
_MAX_NODES = 1 << 19

graded_axis = lru_cache(maxsize=256)(_core.graded_axis)


class Quadrature:
    """Rules for averaging over [−π, π]^d that use the symmetries of a set of stencil groups."""

    def __init__(self, groups: Sequence[Group], reach: Shape) -> None:
        self.reach = reach
        #: Whether every group is its own mirror image along each axis.
        self.even = [
            all({(*k[:i], -k[i], *k[i + 1 :]) for k in group} == set(group) for group in groups)
            for i in range(len(reach))
        ]
        # A spectrum is unchanged by ω → −ω, which lets one more axis fold.
        even = list(self.even)
        if False in even:
            even[even.index(False)] = True
        self.folded = tuple(even)
        affordable = [
            level
            for level in range(_LAST_LEVEL + 1)
            if self._nodes(self._uniform(level), level) <= _MAX_NODES
        ]
        self.last_level = max(affordable, default=0)
        self.first_level = min(1, self.last_level)

    def rule(self, level: int, peaks: Peaks) -> Rule:
        return self._rule(self._uniform(level), level, peaks, self.folded)

    def lag_rule(self, level: int, peaks: Peaks, lags: Shape) -> Rule:
        """A rule that also resolves exp(i h·ω) up to the given lags. Only its last axis folds."""
        uniform = [n + 2 * h for n, h in zip(self._uniform(level), lags, strict=True)]
        return self._rule(uniform, level, peaks, [False] * (len(lags) - 1) + [True])

    def window_rule(self, level: int, shape: Shape) -> Rule:
        """A rule whose average of S is N times the variance of the mean of a grid of that shape.

        That variance weights lag h by Π(1 − |h|/n). The stand-in exp(−|h|/n) cos(h/n) has the same
        slope and area, and a transform with no ripples, so a few dozen nodes resolve it at any n.
        """
        uniform = self._uniform(min(level, 3))
        bands = max(level, math.ceil(math.log(max(shape), 4)))
        while bands > 0 and self._nodes(uniform, bands) > _MAX_NODES:
            bands -= 1
        return [
            _window_axis(m, bands if r else 0, folded, n)
            for m, r, folded, n in zip(uniform, self.reach, self.folded, shape, strict=True)
        ]

    def fourier_rule(self, shape: Shape) -> Rule:
        return [_core.fourier_axis(n, f) for n, f in zip(shape, self.folded, strict=True)]

    def _uniform(self, level: int) -> list[int]:
        half = (8 if len(self.reach) <= 4 else 4) * 1.4**level
        return [2 * round(half * r) or 1 for r in self.reach]

    def _nodes(self, uniform: Sequence[int], bands: int) -> int:
        sizes = (m + 8 * bands if m > 1 else 1 for m in uniform)
        return math.prod(n // 2 + 1 if f else n for n, f in zip(sizes, self.folded, strict=True))

    def _rule(
        self, uniform: Sequence[int], bands: int, peaks: Peaks, folded: Sequence[bool]
    ) -> Rule:
        return [
            graded_axis(m + 8 * bands * (r > 0), 0, 0.0, f)
            if peak is None or r == 0
            else graded_axis(m, bands, peak, f)
            for m, r, peak, f in zip(uniform, self.reach, peaks, folded, strict=True)
        ]


def fft_rule(shape: Shape) -> Rule:
    """The frequencies of `rfftn`."""
    return [_core.fourier_axis(n, i == len(shape) - 1) for i, n in enumerate(shape)]


def node_weights(rule: Rule) -> Array:
    """The weight of each node, in row-major order."""
    return np.ravel(reduce(np.multiply.outer, [axis.weights for axis in rule]))


def node_points(rule: Rule) -> Array:
    """[..., d]: the frequency at each node."""
    return np.stack(np.meshgrid(*(axis.nodes for axis in rule), indexing="ij"), axis=-1)


def average(values: Array, rule: Rule) -> float:
    for axis in reversed(rule):
        values = values @ axis.weights
    return float(values)


def peak_of(omega: float) -> float | None:
    if abs(math.sin(omega)) > 1e-3:
        return None
    return 0.0 if math.cos(omega) > 0 else math.pi


@lru_cache(maxsize=64)
def _window_axis(uniform: int, bands: int, folded: bool, n: int) -> _core.FrequencyAxis:
    axis = graded_axis(uniform, bands, 0.0, folded)
    floor = math.sinh(0.5 / n) ** 2
    kernel = sum(1 / (floor + np.sin((axis.nodes + side / n) / 2) ** 2) for side in (-1, 1))
    weights = axis.weights * kernel
    return _core.FrequencyAxis(axis.nodes, weights / weights.sum())
