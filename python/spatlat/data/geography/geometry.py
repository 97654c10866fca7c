"""Places that come as GeoDataFrames, GeoSeries or shapely objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.geography.systems import settled
from spatlat.data.origin import origin
from spatlat.data.places import checked_coords
from spatlat.errors import DataError


def geometry_of(given: Any) -> Any:
    """A GeoSeries; or None, without importing geopandas, for what holds no geometry."""
    if hasattr(given, "to_crs") and isinstance(given, pd.DataFrame | pd.Series):
        return getattr(given, "geometry", None)
    if hasattr(given, "geom_type") and not hasattr(given, "__len__"):
        given = [given]
    if isinstance(given, pd.DataFrame | Mapping | str) or getattr(given, "ndim", 1) != 1:
        return None
    listed = isinstance(given, list | tuple | np.ndarray | pd.Series) or hasattr(given, "to_crs")
    if listed and hasattr(next(iter(given), None), "geom_type"):
        try:
            return require("geopandas", "geo").GeoSeries(given)
        except TypeError:
            raise DataError("The places mix geometries with other things; give one kind.") from None
    return None


def region_shapes(grid: Any) -> Any:
    """A GeoSeries, if the grid is a table of regions that had a geometry; or else None."""
    table = origin(grid).table
    if table is None or grid.ndim > 1 or not np.array_equal(table.index, range(grid.shape[0])):
        return None
    found = {name: x for name, x in table.items() if x.dtype.name == "geometry"}
    if not found:
        return None
    return require("geopandas", "geo").GeoSeries(found.get("geometry", next(iter(found.values()))))


def attributes(table: Any) -> Any:
    """A GeoDataFrame's other columns; anything else as it is."""
    if isinstance(table, pd.DataFrame) and hasattr(table, "to_crs"):
        return pd.DataFrame(table.loc[:, [str(kind) != "geometry" for kind in table.dtypes]])
    return table


def are_polygons(shapes: Any) -> bool:
    return bool(shapes.geom_type.isin(["Polygon", "MultiPolygon"]).any())


def refuse_rows(shapes: Any, odd: Any, fault: str) -> None:
    if np.any(odd):
        raise DataError(f"The geometry of row {shapes.index[np.argmax(odd)]} {fault}.")


def point_coords(shapes: Any) -> Array:
    """[n, 3], with NaN where there is no Z. A multipoint of one point is that point."""
    shapely, cells = require("shapely", "geo"), shapes.to_numpy()
    odd = shapely.get_num_coordinates(cells) != 1
    refuse_rows(shapes, odd, "is no point; drop such rows, or take centroids")
    return shapely.get_coordinates(cells, include_z=True)


def point_table(shapes: Any, beside: Any = None, flat: bool = False) -> pd.DataFrame:
    """East, north, and Z if it varies, named so as to hide no column of the table `beside`."""
    coords, crs = point_coords(shapes), shapes.crs
    heights = coords[~np.isnan(coords[:, 2]), 2]
    if flat or not len(heights) or np.ptp(heights) == 0:
        coords = coords[:, :2]
    else:
        blank = np.isnan(coords[:, 2])
        refuse_rows(shapes, blank, "has no Z, as others have; drop theirs with force_2d()")
    names = ["lon", "lat", "z"] if crs is not None and crs.is_geographic else ["x", "y", "z"]
    table = pd.DataFrame(index=shapes.index)
    for name, along in zip(names, coords.T, strict=False):
        while beside is not None and name in beside and not holds(beside[name], along):
            name += "_"
        table[name] = along
    return table


def plain_coords(coords: Any, lonlat: bool) -> tuple[Array, bool]:
    """[n, d] from coordinates or from geometry, and whether they are degrees."""
    if (shapes := geometry_of(coords)) is not None:
        coords, lonlat = point_table(shapes), bool(settled(None, shapes.crs, lonlat or None)[1])
    return checked_coords(coords, lonlat)[0], lonlat


def holds(column: Any, along: Array) -> bool:
    """Whether a column repeats a coordinate."""
    numeric = np.ndim(column) == 1 and column.dtype.kind in "fiu"
    return numeric and np.allclose(column.to_numpy(float, na_value=np.nan), along, 1e-9, 0)


def as_geometry(coords: Array, index: Any, crs: Any) -> Any:
    return require("geopandas", "geo").GeoSeries.from_xy(*coords[:, :2].T, index=index, crs=crs)
