"""Covariates of a panel: functions of time, or of time and site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array, Shape
from spatlat.data.design import Design, as_covariate
from spatlat.data.origin import origin
from spatlat.data.panel import TIME_NAMES, Panel
from spatlat.data.parsing.dates import parse_times
from spatlat.data.parsing.formula import named_in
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
        calendar = origin(self.panel).times.calendar(self.first)
        own = origin(self.panel).columns if self.width == len(self.panel.sites) else {}
        columns = {
            k: x[cells // self.width] for k, x in calendar.items() if k in (names or calendar)
        }
        return columns | {k: x.flat[cells] for k, x in own.items() if k in (names or own)}


class PanelDesign:
    """The terms of the mean. Each comes as [sites, times], or [1, times] if the sites share it."""

    def __init__(self, panel: Panel, exog: Any, formula: str | None, mean: bool) -> None:
        self._start, given = origin(panel).times, _aligned(exog, panel)
        #: The columns of a long table that the formula names.
        self._own = [k for k in named_in(formula or "", origin(panel).columns) if k not in given]
        varies = self._own or any(array.shape[1] > 1 for array in given.values())
        self._width = len(panel.sites) if varies else 1
        self.design = Design(_Cells(panel, 0, self._width), self._spread(given), formula, mean)
        del self.design.matrix
        self.labels = self.design.labels

    def at(self, panel: Panel, exog: Any) -> list[Array]:
        """NaN where a covariate is not known."""
        cells = _Cells(panel, origin(panel).times.steps_since(self._start), self._width)
        if isinstance(exog := by_time(exog, panel), pd.DataFrame):
            exog = exog.filter(self.design.variables)
        given = self._spread(_aligned(exog, panel))
        if absent := [name for name in self._own if name not in (*given, *origin(panel).columns)]:
            raise DataError(f"The covariate {absent[0]!r} is needed at the new times, in exog=.")
        shape = cells._covariate_shape
        columns = self.design.at(cells, given, np.arange(np.prod(shape))).T
        terms = [column.reshape(shape).T for column in columns]
        return [np.ascontiguousarray(x[:1] if (x == x[:1]).all() else x) for x in terms]

    def _spread(self, given: dict[str, Array]) -> dict[str, Array]:
        if wide := [name for name, array in given.items() if array.shape[1] > self._width]:
            raise DataError(
                f"In the fit, {wide[0]!r} had one value for each time, as it must here."
            )
        return {name: np.broadcast_to(x, (len(x), self._width)) for name, x in given.items()}


def by_time(exog: Any, panel: Panel) -> Any:
    """A table's column of dates becomes its index. Columns of numbers are covariates."""
    if not isinstance(exog, pd.DataFrame) or panel.times.dtype.kind != "M":
        return exog
    kinds = {name: column.dtype.kind for name, column in exog.items()}
    dated = [k for k, x in kinds.items() if x == "M" or (x == "O" and str(k).lower() in TIME_NAMES)]
    return exog.set_index(dated[0]) if dated and exog.index.dtype.kind != "M" else exog


def _aligned(exog: Any, panel: Panel) -> dict[str, Array]:
    """Each as [times, 1] or [times, sites]. Series and DataFrames are matched by their labels."""
    if exog is None:
        return {}
    if not isinstance(exog, Mapping | pd.DataFrame):
        raise DataError("exog must map names to a value for each time, or each time and site.")
    arrays, (times, sites) = {}, panel.shape
    for name, given in by_time(exog, panel).items():
        if isinstance(given, pd.DataFrame):
            given = _by_site(name, given, panel)
        labelled = isinstance(given, pd.Series | pd.DataFrame)
        if isinstance(given, pd.Series) and _is_by_site(given, panel):
            array = given.reindex(list(panel.sites)).to_numpy().reshape(1, sites)
        elif labelled and _is_timed(given.index, panel):
            array = _by_label(name, given, panel)
        elif origin(panel).reordered:
            raise DataError(
                f"The panel's times were put in order, so the rows of {name!r} could be in either "
                "order; give it as a Series or DataFrame indexed by time."
            )
        else:
            array = as_covariate(name, given)
        array = array[:, None] if array.ndim == 1 else array
        if array.shape not in ((times, 1), (times, sites), (1, sites)):
            raise DataError(
                f"The covariate {name!r} has the shape {np.shape(given)}; it needs a value for "
                f"each of the {times:,} times, skipped ones included, or for each time and site."
            )
        arrays[str(name)] = np.broadcast_to(array, (times, array.shape[1]))
    return arrays


def _is_by_site(given: pd.Series, panel: Panel) -> bool:
    """Whether it has one value for each site. Numbers that could as well be times are times."""
    if given.index.has_duplicates or not set(panel.sites) <= set(given.index):
        return False
    numbered = given.index.dtype.kind in "iuf"
    return not numbered or len(given) == len(panel.sites) != len(panel.times)


def _is_timed(index: pd.Index, panel: Panel) -> bool:
    """Whether the index is more than a count of the rows."""
    if not isinstance(index, pd.RangeIndex):
        return True
    counted = index.start == 0 and index.step == 1
    return not counted and panel.times.dtype.kind in "iu" and panel.times.isin(index).any()


def _by_site(name: str, given: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    if absent := [site for site in panel.sites if site not in given]:
        if given.shape[1] > 1 and isinstance(absent[0], str) and isinstance(given.columns[0], str):
            raise DataError(f"The covariate {name!r} has no column for site {absent[0]!r}.")
        return given
    return given[list(panel.sites)]


def _by_label(name: str, given: Any, panel: Panel) -> Array:
    labels = parse_times(given.index, origin(panel).dayfirst)
    if labels.has_duplicates:
        raise DataError(f"The covariate {name!r} gives a time twice.")
    rows = origin(panel).times.rows_in(labels)
    if (rows < 0).all():
        raise DataError(
            f"The covariate {name!r} has none of the times from {panel.times[0]} to "
            f"{panel.times[-1]}; check its index and time zone, or give it as an array."
        )
    return given.reset_index(drop=True).reindex(rows).to_numpy()
