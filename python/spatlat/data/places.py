"""Coordinates: checking them, and turning degrees into kilometres."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.parsing.decoding import unmasked
from spatlat.errors import DataError

EARTH_RADIUS = 6371.0088  # km
_PLANAR = {"x": 0, "east": 0, "easting": 0, "y": 1, "north": 1, "northing": 1}
_DEGREES = _PLANAR | {"lon": 0, "long": 0, "lng": 0, "longitude": 0, "lat": 1, "latitude": 1}


def as_table(data: Any, what: str) -> Any:
    """A mapping from names to columns becomes a DataFrame; anything else is left as it is."""
    if not isinstance(data, Mapping):
        return data
    data = {name: unmasked(column) for name, column in data.items()}
    try:
        return pd.DataFrame({k: x if np.ndim(x) else [x] for k, x in data.items()})
    except ValueError:
        raise DataError(f"The {what} must be vectors of one length.") from None


def check_table(table: Any, names: Sequence[Any] = ()) -> None:
    """That it is a DataFrame, and has those columns."""
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"from_table needs a DataFrame, not {type(table).__name__}.")
    if absent := [name for name in names if name not in table]:
        raise DataError(
            f"The table has no column {absent[0]!r}; it has {', '.join(map(str, table))}."
        )


def geometry_coords(table: Any, crs: Any = None) -> dict[str, Array] | None:
    """Those of a GeoDataFrame's points, in `crs` if both have one; None for any other table."""
    if not hasattr(table, "to_crs") or not hasattr(table, "geometry"):
        return None
    shapes = table.geometry.to_crs(crs) if crs and table.crs else table.geometry
    if (odd := (shapes.geom_type != "Point") | shapes.is_empty).any():
        raise DataError(
            f"The geometry of row {odd.idxmax()} is no point; drop such rows, or take centroids."
        )
    degrees = (crs or table.crs) and (crs or table.crs).is_geographic
    names = ("lon", "lat") if degrees else ("x", "y")
    return dict(zip(names, (shapes.x.to_numpy(), shapes.y.to_numpy()), strict=True))


def as_matrix(data: Any, what: str) -> Array:
    """A copy as float64, with a column for a vector and NaN for whatever is masked or absent."""
    if isinstance(data, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(data).infer_objects()
        for name, column in frame.items():
            if column.dtype.kind not in "fiub" and column.notna().any():
                raise DataError(f"The column {name!r} of the {what} does not hold real numbers.")
        data = frame.to_numpy(dtype=float, na_value=np.nan)
    data = unmasked(data)
    try:
        if np.asarray(data).dtype.kind not in "fiubO":
            raise TypeError
        with np.errstate(invalid="ignore"):  # signalling NaNs
            array = np.array(data, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"The {what} must be a rectangular array of real numbers.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"The {what} must be a vector or a table, not of shape {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def checked_coords(coords: Any, lonlat: bool) -> tuple[Array, tuple[str, ...]]:
    """[n, d] and the names of the axes. Degrees come back as longitude, then latitude."""
    array = as_matrix(coords, "coordinates")
    if not 1 <= array.shape[1] <= 3 or (lonlat and array.shape[1] < 2):
        wanted = "longitude, latitude and at most one more" if lonlat else "one to three columns"
        raise DataError(
            f"The coordinates need a row for each point and {wanted}, not the shape {array.shape}."
        )
    axes = (("lon", "lat", "z") if lonlat else ("x", "y", "z"))[: array.shape[1]]
    if isinstance(coords, pd.DataFrame) and all(isinstance(name, str) for name in coords):
        axes = tuple(coords)
    if len(set(axes)) < len(axes):
        raise DataError(f"The coordinates need different names, not {', '.join(axes)}.")
    if not np.isfinite(array).all():
        rows = np.flatnonzero(~np.isfinite(array).all(axis=1))
        raise DataError(
            f"The coordinates are missing or infinite in {len(rows)} rows, first in row {rows[0]} "
            "(counting from 0); drop those rows."
        )
    if np.abs(array).max(initial=0) > 1e30:
        raise DataError("Some coordinates exceed 1e30; if that is a missing-value code, drop them.")
    if lonlat:
        meanings = [_meaning(name, True) for name in axes]
        rest = (i for i, meaning in enumerate(meanings) if meaning not in (0, 1))
        order = [meanings.index(k) if k in meanings else next(rest, k) for k in (0, 1, 2)]
        if sorted(order := order[: len(axes)]) == list(range(len(axes))):
            array, axes = array[:, order], tuple(axes[i] for i in order)
        for name, column, limit in (("latitude", 1, 90), ("longitude", 0, 360)):
            if (beyond := np.abs(array[:, column]) > limit).any():
                raise DataError(
                    f"A {name} of {array[beyond.argmax(), column]:g} lies past {limit} degrees; "
                    "with lonlat=True the columns are longitude, then latitude, in degrees."
                )
    return array, axes


def find_axis(axis: str, names: Sequence[Hashable], lonlat: bool) -> int | None:
    """Where the names hold that axis: as it is written, or else as `X` or `east` stand for `x`."""
    same = [i for i, name in enumerate(names) if name == axis] or [
        i for i, name in enumerate(names) if _meaning(name, lonlat) == _meaning(axis, lonlat)
    ]
    return same[0] if len(same) == 1 else None


def _meaning(name: Hashable, lonlat: bool) -> int | str:
    """0 for a name that means east, and 1 for north."""
    plain = str(name).strip().lower()
    return (_DEGREES if lonlat else _PLANAR).get(plain, plain)


def positions(coords: Array, lonlat: bool) -> Array:
    """[n, 3]: points whose straight-line distances are the model's; on the globe, chords in km.

    There a third coordinate is kept as it is, in a fourth column.
    """
    if not lonlat:
        return np.pad(coords, ((0, 0), (0, 3 - coords.shape[1])))
    # One place must have one position, however its longitude is written.
    lon = np.where(np.abs(coords[:, 1]) == 90, 0, np.round(coords[:, 0] % 360, 10) % 360)
    lon, lat = np.radians(lon), np.radians(coords[:, 1])
    ring = EARTH_RADIUS * np.cos(lat)
    globe = ring * np.cos(lon), ring * np.sin(lon), EARTH_RADIUS * np.sin(lat)
    return np.column_stack([*globe, coords[:, 2:]])


def flattened(coords: Array, lonlat: bool, around: Array | None = None) -> Array:
    """[n, d]: planar coordinates as they are, and degrees as km east and north.

    The projection is Lambert's equal-area one about the centre of `around`, or else of `coords`.
    """
    if not lonlat:
        return coords
    centre = positions(coords if around is None else around, True).mean(axis=0)
    lon, lat = np.arctan2(centre[1], centre[0]), np.arctan2(centre[2], np.hypot(*centre[:2]))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    local = positions(coords, True) @ np.column_stack([east, np.cross(up, east), up])
    return local[:, :2] * np.sqrt(2 / np.maximum(1 + local[:, 2:] / EARTH_RADIUS, 1e-12))


def column_checks(values: Array, places: Array) -> Array:
    """A few sums that tell whether values at places are the same, in any order of rows."""
    sizes = np.abs(np.nan_to_num(values))
    return np.r_[np.count_nonzero(~np.isnan(values)), sizes.sum(0), np.abs(places).T @ sizes.sum(1)]
