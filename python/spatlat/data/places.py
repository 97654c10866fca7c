"""Coordinates: checking them, and turning degrees into kilometres."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.parsing.decoding import unmasked
from spatlat.errors import DataError

EARTH_RADIUS = 6371.0088  # km
_PLANAR = {"x": 0, "east": 0, "easting": 0, "y": 1, "north": 1, "northing": 1}
_DEGREES = re.compile(
    r"(?:(?:decimal|dec|dd|gps|site|station|wgs84)[ _.]?)?"
    r"(?:(lon|long|lng|longitude)|lat|latitude)s?"
    r"(?:[ _.]?(?:dd|deg|degrees|dec|decimal|wgs84|[en]|[(\[].*[)\]]))?"
)
_EPOCH, _DAY = pd.Timestamp(0), pd.Timedelta(days=1)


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


def dated_axes(coords: Any) -> dict[int, Any]:
    """The columns that hold dates, each with its time zone or None."""
    if not isinstance(coords, pd.DataFrame | pd.Series):
        return {}
    kinds = ("datetime64", "datetime", "date")
    return {
        i: getattr(column.dtype, "tz", None)
        for i, (_, column) in enumerate(pd.DataFrame(coords).items())
        if pd.api.types.infer_dtype(column) in kinds
    }


def as_days(dates: Any, zone: Any = None) -> Array:
    """Days since 1970 in UTC. Dates that have no time zone are in `zone`."""
    try:
        times = pd.DatetimeIndex(dates)
        times = times.tz_localize(zone) if times.tz is None else times
    except (ValueError, TypeError) as error:
        raise DataError(f"The dates cannot be read ({error}); use pandas.to_datetime.") from None
    return ((times if times.tz is None else times.tz_convert(None)) - _EPOCH).to_numpy() / _DAY


def as_dates(days: Array, zone: Any) -> pd.DatetimeIndex:
    times = pd.to_datetime(np.round(days * 86_400_000).astype(np.int64), unit="ms")
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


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


def checked_coords(
    coords: Any, lonlat: bool, mapped: bool = False
) -> tuple[Array, tuple[str, ...]]:
    """[n, d] and the names of the axes. Dates become days.

    Degrees, and coordinates that are `mapped` by a CRS, come back as east, then north.
    """
    if dated := dated_axes(coords):
        coords = pd.DataFrame(coords).copy()
        for i in dated:
            coords.isetitem(i, as_days(coords.iloc[:, i]))
    array = as_matrix(coords, "coordinates")
    if not 1 <= array.shape[1] <= 3 or ((lonlat or mapped) and array.shape[1] < 2):
        pair = "longitude, latitude" if lonlat else "east, north"
        wanted = f"{pair} and at most one more" if lonlat or mapped else "one to three columns"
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
    if lonlat or mapped:
        meanings = [_meaning(name, True) for name in axes]
        rest = iter(
            sorted((i for i, x in enumerate(meanings) if x not in (0, 1)), key=dated.__contains__)
        )
        order = [meanings.index(k) if k in meanings else next(rest, k) for k in (0, 1, 2)]
        if sorted(order := order[: len(axes)]) == list(range(len(axes))):
            array, axes = array[:, order], tuple(axes[i] for i in order)
    if lonlat:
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
    plain = str(name).strip().lower().rstrip("_")
    if lonlat and (match := _DEGREES.fullmatch(plain)):
        return 0 if match[1] else 1
    return _PLANAR.get(plain, plain)


def degree_names(names: Sequence[Any]) -> list[Any]:
    """The longitude and the latitude among them, in any usual spelling; or else none."""
    found = {_meaning(x, True): x for x in names[::-1] if _meaning(x, False) not in (0, 1)}
    return [found[0], found[1]] if 0 in found and 1 in found else []


def could_be_degrees(east: Array, north: Array) -> bool:
    return bool((np.abs(east) <= 360).all() and (np.abs(north) <= 90).all())


def middle_longitude(longitudes: Array) -> float:
    """That of the shortest arc that holds them all, as near as can be to how they are written."""
    around = np.sort(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    middle = around[gaps.argmax()] + gaps.max() / 2 + 180
    return float(longitudes_near(middle, longitudes.max() / 2 + longitudes.min() / 2 + 45))


def longitudes_near(longitudes: Array, middle: Any) -> Array:
    """The same meridians, written within 180 degrees of `middle`."""
    return longitudes - 360 * np.round((longitudes - middle) / 360)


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
