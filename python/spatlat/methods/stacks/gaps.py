"""The solver for the missing cells of a stack."""

import math
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.special import log_expit

from spatlat import _core
from spatlat._types import Array
from spatlat.models.stacks.bands import RATIO, Bands
from spatlat.models.stacks.law import Parts, StackLaw

#: The depth at which the second grid of the preconditioner takes over, and its cell's width.
_FIRST_CUT, _FIRST_STEP = 2.0, 2
_STEP = 3  # each later grid's cells are this much wider


class Gaps:
    """`missing` is [layers, cells of the law's plane]."""

    def __init__(self, law: StackLaw, missing: Array) -> None:
        self.law, self.missing, self.grids, self._cuts = law, missing, [law.bands], []
        cut, width = _FIRST_CUT, float(_FIRST_STEP)
        while cut < law.bands.count:
            coarse = tuple(_core.smooth_length(math.ceil(n / width)) for n in law.shape)
            self.grids.append(Bands(law.shape, coarse, law.bands.count))
            self._cuts.append(cut)
            cut, width = cut + math.log(_STEP, RATIO), width * _STEP
        #: The distance to the layer's nearest observed cell.
        self.depth = np.zeros(missing.shape, np.float16)
        tapers = [np.zeros((len(missing), grid.depth.size), np.uint8) for grid in self.grids]
        squares = 0.0
        for t in np.flatnonzero(missing.any(axis=1)):
            depth = np.minimum(distance_transform_edt(missing[t].reshape(law.shape)), 6e4)
            self.depth[t], squares = depth.ravel(), squares + np.sum(depth**2)
            for grid, reach, taper in zip(self.grids, self._cuts, tapers, strict=False):
                rows, cols = (
                    ((np.arange(m) + 0.5) * n / m).astype(int)
                    for m, n in zip(grid.shape, law.shape, strict=True)
                )
                far = depth[rows][:, cols].ravel().astype(np.float32) / (0.7 * RATIO**reach)
                taper[t] = np.ceil(-255 * np.expm1(-far * np.sqrt(far)))
        # The solver's error is an average over cells, in which a wide gap's level hardly counts.
        self._unit = 1 / math.sqrt(25 + squares / max(int(missing.sum()), 1))
        if not self._cuts:
            tapers[0] |= missing
        self._core = _core.StackGaps([grid.core for grid in self.grids], tapers)

    def at(self, parts: Parts) -> "Solver":
        """Observed layers pin down much of what the missing ones share, so the preconditioner has
        weaker slopes, and precisions half way to those given all the other layers."""
        own, guides = parts.deviations**-2, []
        whole = [(self.law.root(parts, b) ** 2).sum(axis=0) for b in range(len(own))]
        weaker = parts._replace(slopes=0.6 * parts.slopes, deviations=((own + whole) / 2) ** -0.5)
        cuts = [-np.inf, *self._cuts, np.inf]
        for grid, finer, coarser in zip(self.grids, cuts, cuts[1:], strict=False):
            share = log_expit(2.4 * (grid.depth - finer)) + log_expit(2.4 * (coarser - grid.depth))
            guides.append(self.law.spectrum(weaker, grid.log_spectrum(parts.heights) + share))
        return Solver(self._core, self.law.spectrum(parts), guides, self._unit)


class Solver:
    def __init__(
        self, core: _core.StackGaps, spectrum: _core.CrossSpectrum, guides: Any, unit: float
    ) -> None:
        self._core, self.spectrum, self._guides, self._unit = core, spectrum, guides, unit
        #: The greatest error that a solve has stopped at, over the one that it was to reach.
        self.shortfall = 0.0

    def move(self, x: Array, error: float, steps: int, rng: Any = None) -> None:
        """Take the missing cells of `x` to their conditional mean, or with `rng` to a draw."""
        noise = rng and rng.standard_normal(x.shape, np.float32)
        error *= self._unit
        _, reached = self._core.fill(self.spectrum, self._guides, x, noise, steps, error)
        self.shortfall = max(self.shortfall, reached / error if reached >= 0 else math.inf)
