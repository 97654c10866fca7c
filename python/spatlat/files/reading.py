"""Opening a file of any kind."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._progress import working
from spatlat.data.grid import Grid
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.errors import DataError
from spatlat.files import folders, rasters, series, tables, vectors
from spatlat.files.options import Options

Names = str | Sequence[str] | None


@working("reading")
def read(
    path: str | os.PathLike[str],
    value: Names = None,
    axes: Names = None,
    *,
    kind: str | None = None,
    coords: Any = None,
    time: str | None = None,
    site: str | None = None,
    lonlat: bool | None = None,
    dayfirst: bool | None = None,
    missing: float | Sequence[float] | None = None,
    sheet: str | None = None,
    select: Mapping[str, Any] | None = None,
    lazy: bool = False,
    encoding: str | None = None,
    crs: Any = None,
    error: str | None = None,
    below: str | None = None,
) -> Grid | Points | Panel | Any:
    """Read a table (.csv, .xlsx, …), an array (.npy, .tif, .nc, .zarr, …) or a vector file
    (.gpkg, .shp, .geojson). One of polygons gives a GeoDataFrame, for models of regions.

    A folder, or a pattern such as `"scenes/lst_*.tif"`, of images with dates in their names gives
    a cube with the axes (time, y, x). The other arguments then apply to each file.

    Every argument but the path may be left out where the file leaves no doubt. Where it does, a
    `DataError` says what to add.

    Parameters
    ----------
    value
        The column, variable or band to read; for points, one or several.
    axes
        The columns of a long table that give a cell's position in a grid.
    kind
        `"grid"`, `"points"` or `"panel"`, where a table could be more than one of them.
        `"regions"` gives a GeoDataFrame for a vector file of points too.
    coords
        The columns of coordinates of points or sites; for a wide panel, a file of the sites.
    time, site
        The columns of a panel's times and sites.
    lonlat
        Whether the coordinates are degrees. By default they are if they are named so.
    dayfirst
        How to read dates such as 01/02/2024.
    missing
        Codes that stand for a missing value, such as -9999. An empty list says that there are none.
    sheet
        The sheet of a workbook, or the layer of a GeoPackage.
    select
        One slice along some dimensions of an array: a label, or a position from 0 such as `"@6"`.
    lazy
        Leave an array in its file, as a Dask array, to be read a chunk at a time.
    encoding
        The code page of a text file that is not Unicode, such as `"cp1251"`.
    crs
        The coordinate reference system of points, where the file has none.
    error, below
        For points, the columns of known standard deviations and of flags for detection limits. A
        value written as `<0.05` is such a limit anyway.
    """
    if kind not in (None, "grid", "points", "panel", "regions"):
        raise DataError(f"kind must be 'grid', 'points', 'panel' or 'regions', not {kind!r}.")
    names, path = (_names(value), _names(axes)), Path(path)
    if kind == "regions" and path.suffix.lower() not in vectors.SUFFIXES:
        raise DataError(f"Regions are read from {', '.join(vectors.SUFFIXES)} files, not {path}.")
    codes, picked = missing_codes(missing), select or {}
    options = Options(
        *names,
        kind,
        coords,
        time,
        site,
        lonlat,
        dayfirst,
        codes,
        sheet,
        picked,
        lazy,
        encoding,
        crs,
        error,
        below,
    )
    if folders.is_several(path):
        return series.read_series(path, options)
    with series.naming(path):
        path.stat()
        if lazy and path.suffix.lower() in (*tables.SUFFIXES, *vectors.SUFFIXES, ".npz"):
            raise DataError("Only .npy, GeoTIFF, NetCDF and Zarr can be read a chunk at a time.")
        if path.suffix.lower() in tables.SUFFIXES:
            return tables.read_table(path, options)
        if path.suffix.lower() in vectors.SUFFIXES:
            return vectors.read_vector(path, options)
        if path.suffix.lower() in rasters.READABLE:
            return rasters.read_raster(path, options)
        known = ", ".join((*tables.SUFFIXES, *rasters.READABLE, *vectors.SUFFIXES))
        raise DataError(f"The name must end in one of {known}; save the data as one of those.")


def _names(given: Names) -> tuple[str, ...]:
    return () if given is None else tuple(map(str, np.atleast_1d(np.array(given, dtype=object))))


def missing_codes(given: Any) -> list[float] | None:
    try:
        return None if given is None else np.ravel(np.asarray(given, dtype=float)).tolist()
    except (TypeError, ValueError):
        raise DataError(f"missing must be a number or a list of them, not {given!r}.") from None
