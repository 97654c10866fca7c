"""The places at which a fit to points is asked to predict."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.design import checked_exog
from spatlat.data.grid import Grid, wrapped
from spatlat.data.matching import matched_exog
from spatlat.data.origin import like, origin
from spatlat.data.parsing.decoding import is_labelled
from spatlat.data.places import as_table, checked_coords, find_axis, geometry_coords
from spatlat.data.points import Points
from spatlat.errors import DataError, ModelError
from spatlat.methods.points.problem import PointProblem
from spatlat.models.law import MAX_CELLS


class Targets:
    """Points, or the cells of a grid; by default, the rows of the data."""

    def __init__(self, problem: PointProblem, coords: Any, grid: Any, exog: Any) -> None:
        self._data = data = problem.data
        self._axes: dict[str, Array] | None = None
        self._table, self._index = pd.DataFrame(), None
        if grid is None and (isinstance(coords, Grid) or (is_labelled(coords) and coords.indexes)):
            coords, grid = None, coords
        self._grid = grid = Grid(grid) if is_labelled(grid) else grid
        if coords is not None and grid is not None:
            raise ModelError("Give either coordinates or grid=, not both.")
        if grid is not None:
            self._axes = _grid_axes(grid, data)
            cells = np.meshgrid(*self._axes.values(), indexing="ij")
            coords = pd.DataFrame({k: x.ravel() for k, x in zip(self._axes, cells, strict=True)})
        own = coords is None
        if own or isinstance(coords, Points):
            points = data if own else coords
            if points.lonlat and not data.lonlat:
                raise DataError("The new places are in degrees, but the data are planar.")
            coords = pd.DataFrame(points.coords, origin(points).index, points.axes)
            self._table = origin(points).table
        #: [n, d]
        self.coords = self._read(as_table(coords, "coordinates"))
        shape = tuple(map(len, self._axes.values())) if self._axes else (len(self.coords),)
        self.shape = shape
        if isinstance(exog, pd.DataFrame) and problem.design and problem.design.formula:
            exog = exog.filter(problem.design.variables)
        exog = matched_exog(None if self._axes else self._index, exog)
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
        maps = {k: x.reshape(self.shape) for k, x in zip(self._data.columns, values.T, strict=True)}
        if isinstance(self._grid, Grid) and origin(self._grid).labels:
            return {
                k: wrapped(self._grid, x).rename(k).drop_attrs(deep=False) for k, x in maps.items()
            }
        return maps

    def _read(self, coords: Any) -> Array:
        data = self._data
        if origin(data).crs is not None and (places := geometry_coords(coords, origin(data).crs)):
            coords = pd.DataFrame(coords).assign(**places)
        if isinstance(coords, pd.Series) and data.ndim > 1:  # one row of a table
            coords = coords.to_frame().T.infer_objects()
        if isinstance(coords, pd.DataFrame | pd.Series):
            self._index = coords.index
        if isinstance(coords, pd.DataFrame):
            if self._table.columns.empty:
                self._table = coords.reset_index(drop=True)
            coords = coords.iloc[:, _columns(list(coords), data)].set_axis(data.axes, axis=1)
        elif _is_vector(coords):
            coords = coords if data.ndim == 1 else [coords] if len(coords) else data.coords[:0]
        array = checked_coords(coords, data.lonlat)[0]
        if array.shape[1] != data.ndim:
            raise DataError(
                f"The new places need a row each, of {', '.join(data.axes)}, not the shape "
                f"{array.shape}."
            )
        return array

    def _terms(self, problem: PointProblem, exog: dict[str, Array], own: bool) -> Array:
        design = problem.design
        if unknown := set(exog) - set(design.variables if design else ()):
            raise DataError(f"The fit has no covariate {unknown.pop()!r}.")
        if design is None:
            return np.ones((len(self), int(problem.spec.mean)))
        places = like(self._data, self.coords)
        places.coords, origin(places).table = self.coords, self._table
        absent = set(design.variables) - {*exog, *places.axes, *self._table}
        if absent and not own:
            raise DataError(
                f"The covariate {min(absent)!r} is needed at the new places; give it in exog=, "
                "or as a column of their table."
            )
        tabled = {k: self._table[k].to_numpy() for k in design.exog if k in self._table}
        return design.at(places, (design.exog if own else tabled) | exog, np.arange(len(self)))


def _is_vector(coords: Any) -> bool:
    if isinstance(coords, list | tuple):
        return all(map(np.isscalar, coords))
    return isinstance(coords, np.ndarray) and coords.ndim == 1


def _columns(names: Sequence[Hashable], data: Points) -> list[int]:
    """Where each of the data's axes is among the names; in order, if they do not say."""
    found = [find_axis(axis, names, data.lonlat) for axis in data.axes]
    if len(known := [i for i in found if i is not None]) == len(set(known)) == data.ndim:
        return known
    degrees = [name for name in names if str(name).lower() in ("lat", "latitude")]
    if degrees or len(names) != data.ndim or any(i not in (None, j) for j, i in enumerate(found)):
        raise DataError(
            f"The new places need the data's coordinates, {', '.join(data.axes)}; they have "
            f"{', '.join(map(str, names)) or 'none'}."
        )
    return list(range(data.ndim))


def _grid_axes(grid: Any, data: Points) -> dict[str, Array]:
    """In the grid's order, under the data's names."""
    given = grid.coords if isinstance(grid, Grid) else grid
    if not isinstance(given, Mapping) or len(given) != data.ndim:
        raise DataError(f"grid must be a Grid, or map each of {', '.join(data.axes)} to positions.")
    names = [data.axes[i] for i in np.argsort(_columns(list(given), data))]
    axes = {name: np.asarray(along) for name, along in zip(names, given.values(), strict=True)}
    if any(along.ndim != 1 or not along.size for along in axes.values()):
        raise DataError("Each axis of the grid must be a vector of positions.")
    if np.prod([float(len(along)) for along in axes.values()]) > MAX_CELLS:
        raise DataError(f"The grid has more than {MAX_CELLS:,} cells; predict a smaller one.")
    return axes
