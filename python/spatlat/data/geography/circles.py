"""Axes that close on themselves, as longitude does."""

from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.parsing.lattice import LONGITUDES
from spatlat.errors import DataError, listing


def axis_number(argument: str, given: Any, names: list[str]) -> int:
    """From an axis's name, or its number from either end."""
    if isinstance(given, str) and given in names:
        return names.index(given)
    number = isinstance(given, Integral) and not isinstance(given, bool)
    if number and -len(names) <= given < len(names):
        return int(given) % len(names)
    raise DataError(
        f"{argument} must give an axis by its number, from 0, or by its name "
        f"({listing(names)}), not {given!r}."
    )


def closed_axes(
    wrap: Any, coords: Mapping[str, Array], eastward: Collection[str]
) -> dict[int, int]:
    """For each axis that closes, the cells in one turn. By default the longitudes that span the
    globe do; `eastward` names those that are not called so."""
    names, turns = list(coords), {}
    for axis, (name, along) in enumerate(coords.items()):
        if (name.lower() in LONGITUDES or name in eastward) and (turn := _turn(along)):
            turns[axis] = turn
    if wrap is None or wrap is False:
        return turns if wrap is None else {}
    several = isinstance(wrap, Collection) and not isinstance(wrap, str)
    axes = sorted({axis_number("wrap", x, names) for x in (wrap if several else [wrap])})
    if short := [names[i] for i in axes if len(coords[names[i]]) < 3]:
        raise DataError(f"The axis {short[0]!r} has under three cells, too few to wrap round.")
    return {i: turns.get(i, len(coords[names[i]])) for i in axes}


def says_east(attrs: Mapping[str, Any]) -> bool:
    """Whether a coordinate's CF attributes make it a longitude."""
    units = str(attrs.get("units")).lower().replace("_", "")
    named = attrs.get("standard_name") in ("longitude", "grid_longitude")
    return named or units.startswith(("degreese", "degreee"))


def in_degrees(attrs: Mapping[str, Any]) -> bool:
    """Whether a grid mapping's attributes make x and y longitude and latitude."""
    text = str(attrs.get("crs_wkt") or attrs.get("spatial_ref"))
    return text.startswith("GEOG") or attrs.get("grid_mapping_name") == "latitude_longitude"


def eastward(variables: Mapping[Any, Any], crs: str | None = None) -> list[str]:
    """The names of the longitudes among xarray's coordinates, or under a system's WKT."""
    attrs = {str(name): x.attrs for name, x in variables.items()}
    degrees = any(map(in_degrees, [{"crs_wkt": crs}, *attrs.values()]))
    return [name for name, x in attrs.items() if says_east(x)] + ["x"] * degrees


def _turn(along: Array) -> int:
    """The cells in 360°, if there are that many, or one more where a meridian is repeated."""
    if along.dtype.kind not in "fiu" or len(along) < 4:
        return 0
    cells = 360 * (len(along) - 1) / (np.ptp(along.astype(float)) or np.inf)
    return (
        round(cells)
        if abs(cells - round(cells)) < 0.25 and len(along) - round(cells) in (0, 1)
        else 0
    )
