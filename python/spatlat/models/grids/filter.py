"""One factor of a rational spectrum."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.models.grids.stencil import Group, is_earlier, mirror

# A filter with a smaller modulus than ZERO has a zero. Estimates stay CLEAR of it, so that they are
# still valid after rounding.
ZERO, CLEAR = 1e-13, 1e-11


class Filter:
    """F(ω) = 1 + sign Σ_g θ_g Σ_{k in g} exp(i k·ω), which enters the spectrum as |F|^power."""

    def __init__(self, groups: list[Group], power: int, first: int) -> None:
        self.groups, self.power, self.sign = groups, power, math.copysign(1, power)
        self.span = slice(first, first + len(groups))  # of the model's parameters
        self.widths = np.array([len(group) for group in groups])
        self.offsets = np.array([k for group in groups for k in group])
        self.reach = np.abs(self.offsets).max(axis=0)
        self.one_sided = all(is_earlier(k) for group in groups for k in group)
        self.symmetric = all(mirror(k) in group for group in groups for k in group)

    @cached_property
    def core(self) -> _core.Filter:
        return _core.Filter(self.groups, self.sign, self.power)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "core"}

    def weights(self, theta: Array) -> Array:
        """The filter's coefficient at each of its offsets."""
        return self.sign * np.repeat(theta[self.span], self.widths)

    def at(self, theta: Array, omega: Array) -> Array:
        return 1 + np.exp(1j * (omega @ self.offsets.T)) @ self.weights(theta)

    def margin(self, theta: Array) -> tuple[float, Array]:
        """The least |F|, and the frequency where it is reached."""
        return _core.margin(self.core, theta[self.span])

    def is_small(self, theta: Array, clearance: float = CLEAR) -> bool:
        """A quick, sufficient test that F stays clear of zero and never winds around it."""
        return np.abs(theta[self.span]) @ self.widths < 1 - clearance

    def has_zero(self, theta: Array, tolerance: float = ZERO) -> bool:
        return not (self.is_small(theta) or self.margin(theta)[0] > tolerance)

    def winds(self, theta: Array) -> bool:
        """Whether F circles zero as ω runs along some axis. F must have no zero."""
        if self.is_small(theta):
            return False
        for steps, reach in zip(self.offsets.T, self.reach, strict=True):
            line = np.bincount(reach - steps, self.weights(theta), 2 * reach + 1)
            line[reach] += 1
            if np.count_nonzero(np.abs(np.roots(line)) < 1) != reach:
                return True
        return False

    def is_causal(self, theta: Array) -> bool:
        """Whether F and 1/F both involve only the cell and earlier ones."""
        used = self.offsets[self.weights(theta) != 0]
        earlier = all(is_earlier(tuple(k)) for k in used)
        return earlier and not self.has_zero(theta) and not self.winds(theta)
