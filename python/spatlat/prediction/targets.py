"""The places at which a fit to points is asked to predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.design import checked_exog
from spatlat.data.grid import Grid
from spatlat.data.places import checked_coords
from spatlat.data.points import Points
from spatlat.errors import DataError, ModelError
from spatlat.estimators.points.problem import PointProblem
from spatlat.models.base import MAX_CELLS


class Targets:
    """Points, or the cells of a grid; by default, the rows of the data."""

    def __init__(self, problem: PointProblem, coords: Any, grid: Any, exog: Any) -> None:
        self._data = data = problem.points
        self._axes: dict[str, Array] | None = None
        self._table, self._index = pd.DataFrame(), None
        if isinstance(coords, Grid) and grid is None:
            coords, grid = None, coords
        if coords is not None and grid is not None:
            raise ModelError("Give either coordinates or grid=, not both.")
        if grid is not None:
            self._axes = _grid_axes(grid, data)
            cells = np.meshgrid(*self._axes.values(), indexing="ij")
            coords = pd.DataFrame({k: x.ravel() for k, x in zip(self._axes, cells, strict=True)})
        own = coords is None
        if own or isinstance(coords, Points):
            points = data if own else coords
            coords = pd.DataFrame(points.coords, points._index, points.axes)
            self._table = points._table
        #: [n, d]
        self.coords = self._read(pd.DataFrame(coords) if isinstance(coords, Mapping) else coords)
        shape = tuple(map(len, self._axes.values())) if self._axes else (len(self.coords),)
        self._shape = shape
        #: [n, terms of the mean]; NaN where a covariate is not known.
        self.terms = self._terms(problem, checked_exog(exog, shape), own)

    def __len__(self) -> int:
        return len(self.coords)

    @property
    def labelled_coords(self) -> dict[str, Array]:
        return self._axes or dict(zip(self._data.axes, self.coords.T, strict=True))

    @property
    def warnings(self) -> list[str]:
        blind = np.count_nonzero(np.isnan(self.terms).any(axis=1))
        text = (
            f"{blind} places lack a covariate, or have a level that the data lack, so their "
            "predictions are NaN."
        )
        return [text] * bool(blind)

    def wrap(self, values: Array) -> Any:
        """From [n, variables]: a DataFrame; or for a grid, an array for each variable's name."""
        if self._axes is None:
            return pd.DataFrame(values, self._index, list(self._data.columns), copy=False)
        return dict(zip(self._data.columns, values.T.reshape(-1, *self._shape), strict=True))

    def _read(self, coords: Any) -> Array:
        data = self._data
        if isinstance(coords, pd.DataFrame | pd.Series):
            self._index = coords.index
        if isinstance(coords, pd.DataFrame):
            if self._table.columns.empty:
                self._table = coords.reset_index(drop=True)
            if set(data.axes) <= set(coords):
                coords = coords[list(data.axes)]
        elif data.ndim > 1 and np.ndim(np.asarray(coords, dtype=object)) == 1:
            coords = np.reshape(coords, (-1, len(coords) or data.ndim))
        array, names = checked_coords(coords, data.lonlat)
        swapped = any(k in data.axes and k != own for k, own in zip(names, data.axes, strict=False))
        if array.shape[1] != data.ndim or (swapped and isinstance(coords, pd.DataFrame)):
            raise DataError(f"The new places need the data's coordinates: {', '.join(data.axes)}.")
        return array

    def _terms(self, problem: PointProblem, exog: dict[str, Array], own: bool) -> Array:
        design = problem.design
        if unknown := set(exog) - set(design.variables if design else ()):
            raise DataError(f"The fit has no covariate {unknown.pop()!r}.")
        if design is None:
            return np.ones((len(self), int(problem.mean)))
        places = self._data._like(self.coords)
        places.coords, places._table = self.coords, self._table
        absent = set(design.variables) - {*exog, *places.axes, *self._table}
        if absent and not own:
            raise DataError(
                f"The covariate {min(absent)!r} is needed at the new places; give it in exog=."
            )
        tabled = {k: self._table[k].to_numpy() for k in design.exog if k in self._table}
        return design.at(places, (design.exog if own else tabled) | exog, np.arange(len(self)))


def _grid_axes(grid: Any, data: Points) -> dict[str, Array]:
    """Axes are matched to the data's by name, or else in order."""
    given = grid.coords if isinstance(grid, Grid) else grid
    if not isinstance(given, Mapping) or len(given) != data.ndim:
        raise DataError(f"grid must give the positions along each of {', '.join(data.axes)}.")
    names = list(given) if set(given) == set(data.axes) else data.axes
    if any(k in data.axes and k != name for k, name in zip(given, names, strict=True)):
        raise DataError(f"The grid's axes must be named {', '.join(data.axes)}.")
    axes = {name: np.asarray(along) for name, along in zip(names, given.values(), strict=True)}
    if any(along.ndim != 1 for along in axes.values()):
        raise DataError("Each axis of the grid must be a vector of positions.")
    if np.prod([float(len(along)) for along in axes.values()]) > MAX_CELLS:
        raise DataError(f"The grid has more than {MAX_CELLS:,} cells; predict a smaller one.")
    return axes
