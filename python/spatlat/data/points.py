"""Values at scattered places."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array, Shape
from spatlat.data.geography.geometry import attributes, geometry_of, holds, point_table
from spatlat.data.geography.systems import WGS84, as_crs, reprojected, settled
from spatlat.data.matching import is_counter, matched
from spatlat.data.origin import Origin, like, origin
from spatlat.data.places import (
    as_dates,
    as_matrix,
    as_table,
    check_table,
    checked_coords,
    could_be_degrees,
    dated_axes,
    degree_names,
)
from spatlat.errors import DataError, listing


class Points:
    """One or more variables, each measured at some of a set of places.

    Parameters
    ----------
    coords
        A row for each point, with one to three columns; or a GeoDataFrame or GeoSeries of points,
        whose Z counts if it varies. Dates count as days. A place may repeat.
    values
        A vector, or a table with a column for each variable and NaN where it was not measured.
    lonlat
        The coordinates are longitude and latitude in degrees, and distances are in kilometres. A
        third, such as depth or time, has units and a range of its own.
    error
        The known standard deviation of each value's measurement, on the data's scale.
    below
        True where the value is a detection limit, which the truth lies under.
    crs
        The coordinate reference system, such as `"EPSG:32633"`; by default that of the geometry.
        One in degrees means `lonlat`. New places in another are reprojected.
    """

    def __init__(
        self,
        coords: Any,
        values: Any,
        lonlat: bool | None = None,
        *,
        error: Any = None,
        below: Any = None,
        crs: Any = None,
    ) -> None:
        coords, values = as_table(coords, "coordinates"), attributes(as_table(values, "values"))
        shapes = geometry_of(coords)
        crs, lonlat = settled(crs, getattr(shapes, "crs", None), lonlat)
        if shapes is not None:
            taken = dict.fromkeys(_names(values, 0), np.zeros(0, object))
            table = point_table(shapes, taken)
            coords = table if isinstance(coords, pd.DataFrame | pd.Series) else table.to_numpy()
        self.lonlat = bool(lonlat)
        indexes = [x.index for x in (coords, values) if isinstance(x, pd.DataFrame | pd.Series)]
        if len(indexes) == 2 and len(coords) == len(values):
            coords = matched(indexes[1], coords, "coordinates", "values")
        self.coords, self.axes = checked_coords(coords, self.lonlat, crs is not None)
        #: [points, variables]
        self.values = as_matrix(values, "values")
        if len(self.values) != len(self.coords):
            raise DataError(
                f"There are {len(self.coords)} rows of coordinates but {len(self.values)} of "
                "values."
            )
        if self.values.size == 0:
            raise DataError("There are no variables." if len(self) else "There are no points.")
        #: The names of the variables.
        self.columns: tuple[Hashable, ...] = _names(values, self.values.shape[1])
        self._origin = Origin(table=pd.DataFrame(), index=indexes[-1] if indexes else None)
        self._origin.crs = crs
        for i, zone in dated_axes(coords).items():
            name = pd.DataFrame(coords).columns[i]
            self._origin.dated[name if name in self.axes else self.axes[i]] = zone
        if degrees := degree_names(self.axes):
            plausible = could_be_degrees(*(self.coords[:, self.axes.index(x)] for x in degrees))
            self._origin.maybe_degrees = plausible and lonlat is None
            if plausible and crs is not None and not self.lonlat:
                raise DataError(
                    f"{' and '.join(degrees)} look like degrees, but {crs.name} is a projection; "
                    "give the CRS that they are in, such as EPSG:4326, or rename them."
                )
        for name, column in zip(self.columns, self.values.T, strict=True):
            if np.isnan(column).all():
                raise DataError(f"Every value of {name!r} is missing.")
            if (np.abs(column) > 1e100).any():
                raise DataError(f"{name!r} holds an infinite or huge value; mark it as NaN.")
        #: Shaped like `values`, and zero or False where those are missing; None if not given.
        self.error, self.below = self._beside(error, "error"), self._beside(below, "below")
        if self.error is not None and not ((self.error >= 0) & (self.error < 1e100)).all():
            raise DataError("error= holds standard deviations, which are finite and not negative.")
        if self.below is not None:
            if not np.isin(self.below, (0, 1)).all():
                raise DataError("below= must be True or False; the limits go among the values.")
            self.below = self.below > 0

    def _beside(self, given: Any, name: str) -> Array | None:
        """A number for each value, from one for all, for each row, or for each entry."""
        if given is None:
            return None
        given = matched(self._origin.index, as_table(given, name), f"entries of {name}=", "values")
        if isinstance(given, pd.DataFrame) and set(given) <= set(self.columns):
            given = given.reindex(columns=list(self.columns), fill_value=0)
        table = as_matrix(
            [given] * len(self) if np.isscalar(given) else given, f"entries of {name}="
        )
        if table.shape not in (self.values.shape, (len(self), 1)):
            raise DataError(f"{name}= needs an entry for each of the {len(self):,} rows or values.")
        table = np.where(np.isnan(self.values), 0.0, table)
        if (blank := np.isnan(table).any(axis=1)).any():
            raise DataError(f"{name}= is blank beside a value, in {named_rows(self, blank)}.")
        return table

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        values: str | Sequence[str],
        coords: str | Sequence[str] | None = None,
        lonlat: bool | None = None,
        *,
        error: Any = None,
        below: Any = None,
        crs: Any = None,
    ) -> "Points":
        """Take the named columns. The others can be used in a formula.

        A GeoDataFrame needs no `coords`; to add depth or time, give `["geometry", "date"]`.
        `error` and `below` may be names of columns too.
        """
        check_table(table)
        shapes = geometry_of(table)
        if coords is None and shapes is None:
            raise DataError(f"Name the columns of coordinates; the table has {listing(table)}.")
        names = values, shapes.name if coords is None else coords
        measured, axes = ([n] if isinstance(n, str) else list(n) for n in names)
        check_table(table, [*measured, *axes, *(x for x in (error, below) if isinstance(x, str))])
        if shapes is not None:
            table, axes, own = _located(attributes(table), shapes, axes, measured)
            crs, lonlat = settled(crs, own, lonlat)
        error, below = (table[x] if isinstance(x, str) else x for x in (error, below))
        points = cls(table[axes], table[measured], lonlat, error=error, below=below, crs=crs)
        origin(points).table = table.drop(columns=measured).reset_index(drop=True)
        return points

    @property
    def crs(self) -> Any:
        """The coordinate reference system, as pyproj's; or None."""
        return self._origin.crs

    @property
    def ndim(self) -> int:
        return self.coords.shape[1]

    @property
    def nvars(self) -> int:
        return self.values.shape[1]

    def to_frame(self) -> pd.DataFrame:
        """The coordinates, then the values."""
        table = np.hstack([self.coords, self.values])
        frame = pd.DataFrame(table, self._origin.index, [*self.axes, *self.columns])
        for name, zone in self._origin.dated.items():
            frame.isetitem(i := self.axes.index(name), as_dates(self.coords[:, i], zone).array)
        return frame

    def __len__(self) -> int:
        return len(self.coords)

    def __repr__(self) -> str:
        names = ", ".join(map(str, self.columns))
        return f"Points({len(self):,} rows of {names} at {', '.join(self.axes)})"

    @property
    def _covariate_shape(self) -> Shape:
        return (len(self),)

    def _observed(self) -> Array:
        return observed(self)

    def _variables(self, rows: Array, names: Sequence[str] | None) -> dict[str, Any]:
        columns = {
            name: column.iloc[rows].reset_index(drop=True)
            for name, column in self._origin.table.items()
            if isinstance(name, str) and (names is None or name in names)
        }
        return columns | dict(zip(self.axes, self.coords[rows].T, strict=True))


def _located(
    table: pd.DataFrame, shapes: Any, axes: list[str], measured: list[str]
) -> tuple[pd.DataFrame, list[str], Any]:
    """With columns for the geometry; the coordinates' names; and the CRS, if it is theirs."""
    if shapes.name in measured:
        raise DataError("The geometry cannot be a value; name a column of numbers.")
    if shapes.name in axes:
        others = [name for name in axes if name != shapes.name]
        places = point_table(shapes, table.assign(**dict.fromkeys(measured, "")), bool(others))
        table = table.assign(**{name: along.to_numpy() for name, along in places.items()})
        return table, [*places, *others], shapes.crs
    if not (shapes.geom_type == "Point").all() or shapes.is_empty.any():
        return table, axes, None
    same = len(axes) > 1 and holds(table[axes[0]], shapes.x) and holds(table[axes[1]], shapes.y)
    # Released programs fit such columns of degrees as a plane.
    return table, axes, shapes.crs if same and shapes.crs and shapes.crs.is_projected else None


def system_of(points: Points) -> Any:
    """The CRS, where degrees that have none are taken as WGS 84."""
    return as_crs(WGS84) if points.crs is None and points.lonlat else points.crs


def in_system(points: Points, crs: Any, axes: Sequence[str]) -> Points:
    """The same points in that CRS, which is assumed if they have none. If they move, their first
    two axes take those names."""
    moved, known = like(points, points.values), system_of(points)
    if known is None and crs.is_geographic:
        return points
    moved.coords = reprojected(points.coords, known, crs)
    if moved.coords is not points.coords:
        moved.axes = (*axes[:2], *points.axes[2:])
    moved.lonlat, origin(moved).crs = crs.is_geographic, crs
    return moved


def as_named(points: Points) -> Points:
    """On the globe, if they look like degrees and nobody said whether they are.

    With latitude first they stay a plane, since an array of new places could be in either order.
    """
    if not origin(points).maybe_degrees or degree_names(points.axes) != list(points.axes[:2]):
        return points
    placed = like(points, points.values)
    placed.lonlat, origin(placed).maybe_degrees = True, False
    return placed


def plane_doubts(points: Points) -> list[str]:
    text = (
        f"{' and '.join(degree_names(points.axes))} look like degrees, but were taken as a plane, "
        "which distorts distances and breaks at the date line. Give sl.Points lonlat=True, or "
        "lonlat=False if a plane is meant."
    )
    return [text] * origin(points).maybe_degrees


def frame(points: Points, values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, origin(points).index, list(points.columns))


def named_rows(points: Points, rows: Any) -> str:
    """For a message: by their labels, or else counting from 0. `rows` may be a mask."""
    index = origin(points).index
    labels = (np.arange(len(points)) if index is None else index)[rows]
    counted = " (counting from 0)" * (index is None or is_counter(index))
    return f"row{'s' * (len(labels) > 1)} {listing(labels, 10)}{counted}"


def observed(points: Points) -> Array:
    """The rows that hold any value."""
    return np.flatnonzero(~np.isnan(points.values).all(axis=1))


def _names(values: Any, count: int) -> tuple[Hashable, ...]:
    if isinstance(values, pd.DataFrame):
        if values.columns.has_duplicates:
            twice = values.columns[values.columns.duplicated()][0]
            raise DataError(f"Two variables are named {twice!r}.")
        return tuple(values.columns)
    if isinstance(values, pd.Series) and values.name is not None:
        return (values.name,)
    return ("value",) if count == 1 else tuple(range(count))
