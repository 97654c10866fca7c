"""Covariates of a panel: functions of time, or of time and site."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array, Shape
from spatlat.data.dates import parse_times
from spatlat.data.design import Design
from spatlat.data.panel import Panel
from spatlat.errors import DataError


@dataclass
class _Cells:
    """A panel as a design sees it; as one column, if no covariate differs between the sites."""

    panel: Panel
    first: int
    width: int

    @property
    def _covariate_shape(self) -> Shape:
        return len(self.panel.times), self.width

    def _observed(self) -> Array:
        seen = ~np.isnan(self.panel.values)
        return np.flatnonzero(seen if self.width > 1 else seen.any(axis=1))

    def _variables(self, cells: Array, names: Sequence[str] | None) -> dict[str, Any]:
        calendar = self.panel._times.calendar(self.first)
        own = self.panel._columns if self.width == len(self.panel.sites) else {}
        columns = {
            k: x[cells // self.width] for k, x in calendar.items() if k in (names or calendar)
        }
        return columns | {k: x.flat[cells] for k, x in own.items() if k in (names or own)}


class PanelDesign:
    """The terms of the mean. Each comes as [sites, times], or [1, times] if the sites share it."""

    def __init__(self, panel: Panel, exog: Any, formula: str | None, mean: bool) -> None:
        self._origin, given = panel._times, _aligned(exog, panel)
        words = set(re.findall(r"`[^`]+`|\w+", formula if isinstance(formula, str) else ""))
        #: The columns of a long table that the formula names.
        self._own = [k for k in panel._columns if {k, f"`{k}`"} & words and k not in given]
        varies = self._own or any(array.shape[1] > 1 for array in given.values())
        self._width = len(panel.sites) if varies else 1
        self._design = Design(_Cells(panel, 0, self._width), self._spread(given), formula, mean)
        del self._design.matrix
        self.labels = self._design.labels

    def at(self, panel: Panel, exog: Any) -> list[Array]:
        """NaN where a covariate is not known."""
        cells = _Cells(panel, panel._times.steps_since(self._origin), self._width)
        given = self._spread(_aligned(exog, panel))
        if absent := [name for name in self._own if name not in (*given, *panel._columns)]:
            raise DataError(f"The covariate {absent[0]!r} is needed at the new times, in exog=.")
        shape = cells._covariate_shape
        columns = self._design.at(cells, given, np.arange(np.prod(shape))).T
        terms = [column.reshape(shape).T for column in columns]
        return [np.ascontiguousarray(x[:1] if (x == x[:1]).all() else x) for x in terms]

    def _spread(self, given: dict[str, Array]) -> dict[str, Array]:
        if wide := [name for name, array in given.items() if array.shape[1] > self._width]:
            raise DataError(
                f"In the fit, {wide[0]!r} had one value for each time, as it must here."
            )
        return {name: np.broadcast_to(x, (len(x), self._width)) for name, x in given.items()}


def _aligned(exog: Any, panel: Panel) -> dict[str, Array]:
    """Each as [times, 1] or [times, sites]. Series and DataFrames are matched by their labels."""
    if exog is None:
        return {}
    if not isinstance(exog, Mapping | pd.DataFrame):
        raise DataError("exog must map names to a value for each time, or each time and site.")
    arrays, (times, sites) = {}, panel.shape
    for name, given in exog.items():
        labelled = isinstance(given, pd.Series | pd.DataFrame)
        if labelled and set(given.index) == set(panel.sites) and len(given) != times:
            array = given.reindex(list(panel.sites)).to_numpy().reshape(1, sites)
        elif labelled and not isinstance(given.index, pd.RangeIndex):
            array = _by_label(name, given, panel)
        elif panel._reordered:
            raise DataError(
                f"The panel's times were put in order, so the rows of {name!r} could be in either "
                "order; give it as a Series or DataFrame indexed by time."
            )
        else:
            array = np.ma.filled(given, np.nan) if np.ma.is_masked(given) else np.asarray(given)
        array = array[:, None] if array.ndim == 1 else array
        if array.shape not in ((times, 1), (times, sites), (1, sites)):
            raise DataError(
                f"The covariate {name!r} has the shape {np.shape(given)}; it needs a value for "
                f"each of the {times:,} times, skipped ones included, or for each time and site."
            )
        arrays[str(name)] = np.broadcast_to(array, (times, array.shape[1]))
    return arrays


def _by_label(name: str, given: Any, panel: Panel) -> Array:
    given = given.set_axis(parse_times(given.index))
    if given.index.has_duplicates:
        raise DataError(f"The covariate {name!r} gives a time twice.")
    if isinstance(given, pd.DataFrame) and set(panel.sites) <= set(given):
        given = given[list(panel.sites)]
    return given.reindex(panel.times).to_numpy()
