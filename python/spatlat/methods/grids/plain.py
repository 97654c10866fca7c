"""Covariates of a large grid that are used where they lie."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.design import Design, as_covariate, checked_exog
from spatlat.data.grid import Grid, in_memory
from spatlat.data.parsing.decoding import is_dask
from spatlat.data.tiled import Tiled
from spatlat.errors import DataError


class Plain(Design):
    """Covariates that are each a term as they stand. Their rows are gathered, and checked, only if
    they are asked for."""

    def __init__(self, grid: Grid, exog: Mapping[str, Any], mean: bool) -> None:
        self.exog, self.mean, self._grid = dict(exog), mean, grid
        self.formula = self._terms = self._unsteady = None
        self._plain, self.variables, self._levels = list(exog), list(exog), {}
        self.labels = self._named(["const"] * mean)
        self._probes = self._probed()

    @classmethod
    def of(cls, grid: Grid, exog: Any, mean: bool) -> "Plain | None":
        if not isinstance(exog, Mapping) or not exog:
            return None
        lazy = {k: x for k, x in exog.items() if is_dask(x) and x.shape == grid.shape}
        lazy = lazy if isinstance(grid.values, Tiled) else {}
        loaded = checked_exog({k: x for k, x in exog.items() if k not in lazy}, grid.shape)
        found = {str(k): lazy[k] if k in lazy else loaded[str(k)] for k in exog}
        return (
            cls(grid, found, mean) if all(x.dtype.kind in "fiub" for x in found.values()) else None
        )

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        self.check_unchanged()
        self.exog = {name: as_covariate(name, x) for name, x in self.exog.items()}
        return Design(in_memory(self._grid), self.exog, None, self.mean).matrix

    @cached_property
    def sizes(self) -> Array:
        return np.linalg.norm(self.matrix, axis=0)

    def check_unchanged(self) -> None:
        """The arrays are the caller's, since a copy would take as long as the fit."""
        now = self._probed()
        for name, probe in self._probes.items():
            if not np.array_equal(probe, now[name], equal_nan=True):
                raise DataError(
                    f"The covariate {name!r} has been changed since the fit; give the fit a copy."
                )

    def _probed(self) -> dict[str, Array]:
        loaded = {name: x for name, x in self.exog.items() if isinstance(x, np.ndarray)}
        return {name: x.flat[:: x.size // 61 + 1] for name, x in loaded.items()}
