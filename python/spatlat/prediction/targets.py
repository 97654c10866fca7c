"""The places at which a fit to points is asked to predict."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.design import checked_exog
from spatlat.data.geography.geometry import (
    are_polygons,
    as_geometry,
    attributes,
    geometry_of,
    point_coords,
)
from spatlat.data.geography.polygons import laid_out
from spatlat.data.geography.strays import stray_doubts
from spatlat.data.geography.systems import WGS84, as_crs, reprojected, same_crs
from spatlat.data.grid import Grid, wrapped
from spatlat.data.matching import matched_exog
from spatlat.data.origin import like, origin
from spatlat.data.parsing.decoding import is_labelled
from spatlat.data.places import (
    as_dates,
    as_days,
    as_table,
    checked_coords,
    could_be_degrees,
    degree_names,
    find_axis,
)
from spatlat.data.points import Points, system_of
from spatlat.errors import DataError, MissingExtra, ModelError
from spatlat.files.gridded.placing import crs_of, planes_of
from spatlat.files.rasters import source_of
from spatlat.methods.points.problem import PointProblem
from spatlat.models.law import MAX_CELLS

_DEGREES = (
    "The new places are in degrees, but the data are planar; give the data their crs=, so that "
    "the places can be reprojected."
)


class Targets:
    """Points, polygons, or the cells of a grid; by default, the rows of the data.

    For polygons, `coords` and `terms` have a row for each point laid in them, and `shape`, `wrap`
    and `labelled_coords` one for each polygon.
    """

    def __init__(self, problem: PointProblem, coords: Any, grid: Any, exog: Any) -> None:
        self._data = data = problem.data
        self._axes: dict[str, Array] | None = None
        self._table, self._index = pd.DataFrame(), None
        #: For polygons, a CSR array [polygons, points] of area weights, whose rows sum to 1.
        self.areas: Any = None
        if grid is None and (isinstance(coords, Grid) or (is_labelled(coords) and coords.indexes)):
            coords, grid = None, coords
        self._grid = grid = Grid(grid) if is_labelled(grid) else grid
        if coords is not None and grid is not None:
            raise ModelError("Give either coordinates or grid=, not both.")
        own = coords is None and grid is None
        self._given = data if own else coords
        self._shapes = geometry_of(coords)
        if grid is not None:
            places = self._cells(grid)
        elif isinstance(self._given, Points):
            places = self._rows(self._given)
        elif self._shapes is not None:
            places = self._geometries(attributes(coords))
        else:
            what = "coordinates, unless they are given as a Grid's,"
            places = self._read(as_table(coords, what))
        #: [n, d], in the data's system.
        self.coords = places
        if self.areas is None:
            self._centres = places
        shape = tuple(map(len, self._axes.values())) if self._axes else (len(self._centres),)
        self.shape = shape
        if isinstance(exog, pd.DataFrame) and problem.design and problem.design.formula:
            exog = exog.filter(problem.design.variables)
        exog = matched_exog(None if self._axes else self._index, attributes(exog))
        #: [n, terms of the mean]; NaN where a covariate is not known.
        self.terms = self._terms(problem, checked_exog(exog, shape), own)

    def __len__(self) -> int:
        return len(self.coords)

    @cached_property
    def geometry(self) -> Any:
        """The GeoSeries that was given, or that of points with a CRS; or else None."""
        if isinstance(points := self._given, Points) and points.crs is not None:
            with suppress(MissingExtra):
                return as_geometry(points.coords, self._index, points.crs)
        return self._shapes

    @property
    def labelled_coords(self) -> dict[str, Array]:
        if self._axes:
            return self._axes
        named = dict(zip(self._data.axes, self._centres.T, strict=True))
        dated = origin(self._data).dated.items()
        return named | {name: as_dates(named[name], zone).to_numpy() for name, zone in dated}

    @property
    def warnings(self) -> list[str]:
        data, unknown = self._data, np.isnan(self.terms).any(axis=1)
        blind = np.count_nonzero(unknown if self.areas is None else self.areas @ unknown)
        text = (
            f"{blind} places lack a covariate, or have a level that the data lack, so their "
            "predictions are NaN."
        )
        return [text] * bool(blind) + stray_doubts(self.coords, data.coords, data.axes, data.lonlat)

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

    def _cells(self, grid: Any) -> Array:
        data = self._data
        given = grid.coords if isinstance(grid, Grid) else grid
        if not isinstance(given, Mapping) or len(given) != data.ndim:
            raise DataError(
                f"grid must be a Grid, or map each of {', '.join(data.axes)} to positions."
            )
        axes = {name: np.asarray(along) for name, along in given.items()}
        if any(along.ndim != 1 or not along.size for along in axes.values()):
            raise DataError("Each axis of the grid must be a vector of positions.")
        if np.prod([float(len(along)) for along in axes.values()]) > MAX_CELLS:
            raise DataError(f"The grid has more than {MAX_CELLS:,} cells; predict a smaller one.")
        cells = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        crs, planes = _placing(grid, data)
        crs = self._system(list(planes or cells), crs)
        self._axes = axes
        if not planes and (crs is None or not self._moves(crs)):
            order = np.argsort(self._columns(list(axes), crs))
            self._axes = {data.axes[i]: x for i, x in zip(order, axes.values(), strict=True)}
        table = pd.DataFrame({name: x.ravel() for name, x in (planes or cells).items()})
        return self._read(table, crs)

    def _rows(self, points: Points) -> Array:
        data = self._data
        self._table = origin(points).table
        if points.lonlat and not data.lonlat and data.crs is None:
            raise DataError(_DEGREES)
        table = pd.DataFrame(points.coords, origin(points).index, points.axes)
        if points.crs is None and points.lonlat == data.lonlat:
            return self._read(table)
        if (crs := system_of(points)) is not None:
            table.columns = ["x", "y", *points.axes[2:]]
        return self._read(table, crs)

    def _geometries(self, table: Any) -> Array:
        data, shapes = self._data, self._shapes
        self._index = shapes.index
        if isinstance(table, pd.DataFrame):
            self._table = table.reset_index(drop=True)
        if data.ndim == 1:
            raise DataError(f"The data lie along {data.axes[0]} alone; give numbers, not shapes.")
        crs, axes = None, [find_axis(name, data.axes[:2], True) for name in "xy"]
        order = [1, 0] if axes == [1, 0] else [0, 1]
        if shapes.crs is not None:
            crs, known = system_of(data), data.coords[:, order]
            if crs is None and shapes.crs.is_geographic and not could_be_degrees(*known.T):
                raise DataError(_DEGREES)
        if are_polygons(shapes):
            places, centres, self.areas = laid_out(shapes, data.coords[:, order], data.lonlat, crs)
            third = self._third(np.full(len(shapes), np.nan))
            self._centres = np.c_[centres[:, order], third]
            places = np.c_[places[:, order], third[self._owners]]
        else:
            given = point_coords(shapes)
            moved = reprojected(given[:, :2], shapes.crs, crs)
            places = np.c_[moved[:, order], self._third(given[:, 2])]
        return checked_coords(places, data.lonlat)[0]

    def _third(self, heights: Array) -> Array:
        """The column, if the data have one, that goes beside a geometry's east and north."""
        data = self._data
        if data.ndim == 2:
            return np.zeros((len(heights), 0))
        name, found = data.axes[2], not np.isnan(heights).any()
        if found and name.rstrip("_") == "z":
            return heights[:, None]
        if (i := find_axis(name, list(self._table), False)) is not None:
            column = self._in_days(self._table.iloc[:, [i]].set_axis([name], axis=1))
            return checked_coords(column, False)[0]
        if found and not origin(data).dated:
            return heights[:, None]
        raise DataError(
            f"The data have a third coordinate, so the new places need a column {name!r}. If it "
            "is a Z that does not matter, drop it from the data with force_2d()."
        )

    @property
    def _owners(self) -> Array:
        """The polygon of each point."""
        return np.repeat(np.arange(self.areas.shape[0]), np.diff(self.areas.indptr))

    def _system(self, names: Sequence[Hashable], crs: Any) -> Any:
        """That of places with those columns, if they can be brought to the data's."""
        data = self._data
        if data.crs is None and not data.lonlat:
            return None
        if crs is None and not data.lonlat and degree_names(names):
            planar = all(find_axis(axis, names, False) is not None for axis in data.axes)
            return None if planar else as_crs(WGS84)
        return crs

    def _moves(self, crs: Any) -> bool:
        return not same_crs(crs, system_of(self._data))

    def _columns(self, names: Sequence[Hashable], crs: Any) -> list[int]:
        """Where each of the data's axes is among the names; in order, if they do not say."""
        data = self._data
        found = [find_axis(axis, names, data.lonlat) for axis in data.axes]
        if crs is not None or (data.crs is not None and None in found[:2]):
            found[:2] = [find_axis(axis, names, crs is not None or data.lonlat) for axis in "xy"]
        if len(known := [i for i in found if i is not None]) == len(set(known)) == data.ndim:
            return known
        degrees = [name for name in names if str(name).lower() in ("lat", "latitude")]
        if (
            degrees
            or len(names) != data.ndim
            or any(i not in (None, j) for j, i in enumerate(found))
        ):
            raise DataError(
                f"The new places need the data's coordinates, {', '.join(data.axes)}; they have "
                f"{', '.join(map(str, names)) or 'none'}."
            )
        return list(range(data.ndim))

    def _in_days(self, table: pd.DataFrame) -> pd.DataFrame:
        """Where the data have dates, so may the places, even as text."""
        for name, zone in origin(self._data).dated.items():
            if name in table and table[name].infer_objects().dtype.kind not in "fiu":
                table = table.assign(**{name: as_days(table[name], zone)})
        return table

    def _read(self, coords: Any, crs: Any = None) -> Array:
        data = self._data
        if isinstance(coords, pd.Series) and data.ndim > 1:  # one row of a table
            coords = coords.to_frame().T.infer_objects()
        if isinstance(coords, pd.DataFrame | pd.Series):
            self._index = coords.index
        if isinstance(coords, pd.DataFrame):
            if self._table.columns.empty:
                self._table = coords.reset_index(drop=True)
            crs = self._system(list(coords), crs)
            coords = coords.iloc[:, self._columns(list(coords), crs)].set_axis(data.axes, axis=1)
        elif _is_vector(coords):
            coords = coords if data.ndim == 1 else [coords] if len(coords) else data.coords[:0]
        if origin(data).dated and (table := pd.DataFrame(coords)).shape[1] == data.ndim:
            coords = self._in_days(table.set_axis(data.axes, axis=1))
        array = checked_coords(coords, data.lonlat if crs is None else crs.is_geographic)[0]
        if array.shape[1] != data.ndim:
            raise DataError(
                f"The new places need a row each, of {', '.join(data.axes)}, not the shape "
                f"{array.shape}."
            )
        return array if crs is None else reprojected(array, crs, system_of(data))

    def _terms(self, problem: PointProblem, exog: dict[str, Array], own: bool) -> Array:
        design = problem.design
        if unknown := set(exog) - set(design.variables if design else ()):
            raise DataError(f"The fit has no covariate {unknown.pop()!r}.")
        if design is None:
            return np.ones((len(self), int(problem.spec.mean)))
        table = self._table
        if self.areas is not None:
            table = table.filter(design.variables).reindex(self._owners)
            exog = {name: x[self._owners] for name, x in exog.items()}
        places = like(self._data, self.coords)
        places.coords, origin(places).table = self.coords, table
        absent = set(design.variables) - {*exog, *places.axes, *table}
        if absent and not own:
            raise DataError(
                f"The covariate {min(absent)!r} is needed at the new places; give it in exog=, "
                "or as a column of their table."
            )
        tabled = {k: table[k].to_numpy() for k in design.exog if k in table}
        return design.at(places, (design.exog if own else tabled) | exog, np.arange(len(self)))


def _is_vector(coords: Any) -> bool:
    if isinstance(coords, list | tuple):
        return all(np.isscalar(x) or hasattr(x, "year") for x in coords)
    return isinstance(coords, np.ndarray) and coords.ndim == 1


def _placing(grid: Any, data: Points) -> tuple[Any, dict[str, Array]]:
    """The CRS of an image or a DataArray; and if it is rotated, the coordinates of its cells."""
    if not isinstance(grid, Grid) or not (origin(grid).source or origin(grid).labels):
        return None, {}
    source = source_of(grid)
    named = all(find_axis(axis, list(grid.coords), True) is not None for axis in "xy")
    planes = {} if named or grid.ndim != 2 else planes_of(source)
    if data.crs is not None or data.lonlat:
        with suppress(MissingExtra):  # plain degrees need no pyproj
            crs = crs_of(source) or source.attrs.get("crs")
            return None if degree_names(list(planes)) else as_crs(crs), planes
    return None, planes
