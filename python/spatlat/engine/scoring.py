"""Fisher scoring, which reaches a variance of zero in one step where its logarithm needs dozens."""

from collections.abc import Sequence

import numpy as np

from spatlat._types import Array
from spatlat.engine.optimise import Objective
from spatlat.models.law import Domain


def scored(
    objective: Objective, domains: Sequence[Domain], start: Array, nugget: Array, enough: float
) -> Array | None:
    """Where a step gains less than `enough`; None if that is not soon found inside the domains.

    `nugget` marks one parameter at most, which moves on its own scale and may stop by its bound.
    """
    logged = np.array([d.log for d in domains]) & ~nugget
    low, high = np.array([(d.low, d.high) for d in domains]).T
    x, here = start, objective(start)
    for _ in range(20):
        if here is None:
            break
        scale = np.where(logged | nugget, x, 1)
        slope, bend = here.gradient * scale, here.hessian * np.outer(scale, scale)
        units = np.diag(bend) ** -0.5
        if not np.isfinite(units).all() or np.linalg.cond(bend * np.outer(units, units)) > 1e10:
            break
        step = -np.linalg.solve(bend, slope)
        if (held := nugget & (x + scale * step < 10 * low)).any():
            step[held] = 10 * low[held] / x[held] - 1
            pull = slope[~held] + bend[np.ix_(~held, held)] @ step[held]
            step[~held] = -np.linalg.solve(bend[np.ix_(~held, ~held)], pull)
        gain = -step @ (slope + bend @ step / 2)
        step /= max(1, np.abs(step[~nugget]).max())
        for length in (1, 0.5, 0.25):
            moved = np.where(logged, x * np.exp(length * step * logged), x + length * step * scale)
            if not ((low < moved) & (moved < high)).all():
                return None
            if gain < enough:
                return moved
            if (there := objective(moved)) and there.value < here.value:
                break
        else:
            break
        x, here = moved, there
    return None
