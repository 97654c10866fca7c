"""The cosine waves of an image, in bands from the finest to the coarsest."""

from functools import cached_property

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape

#: Each band's waves are this many times as long as the last one's.
RATIO = 1.8
_FEWEST = 12  # waves in the coarsest band


class Bands:
    """The waves of a plane of this shape, or those of them that a `coarse` grid on it can hold.

    A wave's `depth` counts bands from the finest wave, and its `tilt` runs from −1 for one along
    the rows to 1 for one down the columns.
    """

    def __init__(self, shape: Shape, coarse: Shape | None = None, count: int | None = None) -> None:
        self.shape = rows, cols = coarse or shape
        down, across = (np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in shape)
        squares = down[:rows, None] + across[:cols]
        squares[0, 0] = min(x[1] for x in (down, across) if len(x) > 1) / 2
        depth = np.log((down[-1] + across[-1]) / squares.ravel()) / (2 * np.log(RATIO))
        self.count = count or int(np.sort(depth)[-_FEWEST:][0]) + 1
        band = np.minimum(depth.astype(int), self.count - 1)
        order = np.argsort(band, kind="stable")
        self.sizes, self.depth = np.bincount(band, minlength=self.count), depth[order]
        self.tilt = ((down[:rows, None] - across[:cols]) / squares).ravel()[order]
        self.core = _core.Stack(rows, cols, order, np.cumsum(self.sizes).tolist())

    @property
    def knots(self) -> Array:
        """The depths between which the logarithm of the spectrum is linear."""
        return np.r_[0, 0.5, 1 : self.count + 1]

    @property
    def tilt_knots(self) -> Array:
        return np.array([0, 1.5, max(self.count, 2)])

    def log_spectrum(self, heights: Array) -> Array:
        """From its height at each knot, and then its slope in the tilt at each of those knots."""
        level, slope = np.split(heights, [len(self.knots)])
        tilted = self.tilt * np.interp(self.depth, self.tilt_knots, slope)
        return np.interp(self.depth, self.knots, level) + tilted

    @cached_property
    def classes(self) -> tuple[Array, Array]:
        """The class of each wave, and [classes, heights]: what `log_spectrum` is linear in."""
        key = (self.depth * 12).astype(int) * 9 + np.round(4 + 4 * self.tilt).astype(int)
        which = (np.cumsum(np.bincount(key) > 0) - 1)[key]
        depth, tilt = (np.bincount(which, x) / np.bincount(which) for x in (self.depth, self.tilt))
        level, slope = (
            np.column_stack([np.interp(depth, knots, unit) for unit in np.eye(len(knots))])
            for knots in (self.knots, self.tilt_knots)
        )
        return which, np.hstack([level, slope * tilt[:, None]])
