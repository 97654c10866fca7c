"""Coordinate reference systems, through pyproj."""

from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array
from spatlat.errors import DataError

WGS84 = "EPSG:4326"


def as_crs(given: Any) -> Any:
    """A pyproj CRS, from whatever pyproj reads as one; None stays None."""
    if given is None:
        return None
    pyproj = require("pyproj", "geo")
    try:
        return pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError:
        raise DataError(
            f"{str(given)[:60]!r} is not a known CRS; give a code such as 'EPSG:32633', or WKT."
        ) from None


def same_crs(first: Any, second: Any) -> bool:
    return bool(first.to_2d().equals(second.to_2d(), ignore_axis_order=True))


def settled(crs: Any, own: Any, lonlat: bool | None) -> tuple[Any, bool | None]:
    """The CRS and whether it is in degrees, from the arguments and the places' `own` CRS."""
    crs = as_crs(crs)
    if crs is not None and own is not None and not same_crs(crs, own):
        raise DataError(
            f"The places are in {own.name}, but the CRS given is {crs.name}; leave it out, or "
            "convert them with to_crs()."
        )
    if (crs := own if crs is None else crs) is None:
        return None, lonlat
    if lonlat is not None and bool(lonlat) != crs.is_geographic:
        raise DataError(
            f"lonlat={bool(lonlat)} contradicts the CRS, {crs.name}, which is "
            f"{'not ' * bool(lonlat)}in degrees; leave one of them out."
        )
    in_degrees = np.isclose(crs.axis_info[0].unit_conversion_factor, np.pi / 180)
    if crs.is_geocentric or len(crs.axis_info) < 2 or (crs.is_geographic and not in_degrees):
        raise DataError(
            f"{crs.name} is neither a map projection nor in degrees; convert the places to one "
            f"that is, such as {WGS84}."
        )
    return crs, crs.is_geographic


def reprojected(coords: Array, source: Any, target: Any, strict: bool = True) -> Array:
    """East and north are converted, and a third column is kept. With no CRS, nothing is.

    Places that the target cannot hold are refused, or if not `strict` are infinite.
    """
    if source is None or target is None or same_crs(source, target) or not len(coords):
        return coords
    pyproj, moved = require("pyproj", "geo"), coords.copy()
    try:
        transformer = pyproj.Transformer.from_crs(source.to_2d(), target.to_2d(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise DataError(
            f"There is no way from {source.name} to {target.name}; give the places in the latter."
        ) from None
    moved[:, 0], moved[:, 1] = transformer.transform(*np.squeeze(coords[:, :2].T))
    if strict and (lost := ~np.isfinite(moved).all(axis=1)).any():
        x, y = coords[lost.argmax(), :2]
        raise DataError(
            f"The place ({x:g}, {y:g}) cannot be converted from {source.name} to {target.name}; "
            "check that the CRS is the right one, and that east comes before north."
        )
    return moved
