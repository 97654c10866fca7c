"""Repeated fits to simulated windows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl


def windows(
    model: Any, truth: dict[str, float], shape: tuple[int, ...], runs: int, missing: float = 0.0
) -> Iterator[np.ndarray]:
    """Seeded draws, with a share of their cells missing at random."""
    for run in range(runs):
        rng = np.random.default_rng([2006, run])
        x = model.simulate(truth, shape, seed=rng)
        x[rng.random(shape) < missing] = np.nan
        yield x


@dataclass
class Study:
    """A row a run and a column a parameter."""

    errors: pd.DataFrame
    bse: pd.DataFrame
    failed: float  # the share of runs that did not converge; they are left out
    warned: float

    @classmethod
    def of(
        cls, fit: Callable[[np.ndarray], sl.Results], grids: Iterator[np.ndarray], truth: Any
    ) -> "Study":
        fits = [(res.params, res.bse, res.converged, bool(res.warnings)) for res in map(fit, grids)]
        kept = [found for found in fits if found[2]]
        params, bse = (pd.DataFrame([found[i] for found in kept]) for i in (0, 1))
        errors, failed = params - pd.Series(truth)[params.columns], 1 - len(kept) / len(fits)
        return cls(errors, bse, failed, sum(found[3] for found in fits) / len(fits))

    @property
    def rmse(self) -> pd.Series:
        return (self.errors**2).mean() ** 0.5

    @property
    def coverage(self) -> pd.Series:
        return (self.errors.abs() <= 1.959964 * self.bse).mean()
