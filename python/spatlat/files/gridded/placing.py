"""Carrying a grid's place on the ground, and its dates, from one format to another."""

from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.grid import describe
from spatlat.data.parsing.lattice import LATITUDES, LONGITUDES, Lattice
from spatlat.data.parsing.long_form import even_spacing
from spatlat.errors import DataError, warn
from spatlat.files.gridded.layers import EASTWARD, NORTHWARD, Source
from spatlat.files.gridded.selecting import calendar_dates

_METRES = {"km": 1000.0} | {f"kilomet{end}": 1000.0 for end in ("er", "ers", "re", "res")}


def labels_of(source: Source) -> dict[str, Array | None]:
    """For a format with no units of time: dates in a calendar that NumPy lacks become text."""
    variables = {} if source.frame is None else source.frame.variables
    dates = {name: calendar_dates(variables.get(name)) for name in source.axes}
    return {name: x if dates[name] is None else dates[name] for name, x in source.axes.items()}


def planes_of(source: Source) -> dict[str, Array]:
    """The coordinates that vary over the last two axes, as in a rotated image."""
    last = tuple(source.axes)[-2:]
    if (transform := (source.placement or {}).get("transform")) and last == ("row", "col"):
        rows, cols = np.indices(source.shape[-2:]) + 0.5
        a, b, c, d, e, f = transform[:6]
        return {"x": a * cols + b * rows + c, "y": d * cols + e * rows + f}
    found = {k: x for k, x in source.extras.items() if x.ndim == 2}
    if source.frame is not None and len(last) == 2:
        found = {k: x.to_numpy() for k, x in source.frame.coords.items() if x.dims == last}
    return {k: x for k, x in found.items() if k.lower() in EASTWARD + NORTHWARD}


def crs_of(source: Source) -> str | None:
    """The system that the positions along the axes are in, as well-known text."""
    east, north = (_axis(source, role) for role in "XY")
    degrees = _in_degrees(source, east, LONGITUDES) and _in_degrees(source, north, LATITUDES)
    variables = {} if source.frame is None else source.frame.variables
    named = str(source.attrs.get("grid_mapping", "")).replace(":", " ").split()
    mappings = [
        dict(variables[name].attrs)
        for name in (*named, *variables)
        if name in variables
        and {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variables[name].attrs)
    ]
    if not mappings and (source.crs or not degrees):
        return source.crs
    pyproj = require("pyproj", "io")
    if not mappings:
        return pyproj.CRS(4326).to_wkt()
    mapping, units = mappings[0], str(_attrs(source, east).get("units")).lower()
    unit = mapping.get("perspective_point_height") if "rad" in units else _METRES.get(units)
    for key in {"false_easting", "false_northing"} & set(mapping):  # CF has them in the axes' units
        mapping[key] = mapping[key] * (unit or 1)
    try:
        crs = pyproj.CRS.from_cf(mapping)
    except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
        warn([f"The grid mapping is not understood ({error}), so the output has no CRS."])
        return None
    if crs.is_projected and degrees:
        return crs.geodetic_crs.to_wkt()
    if crs.is_projected and unit and crs.axis_info[0].unit_conversion_factor != unit:
        parts = (crs.source_crs if crs.is_bound else crs).to_json_dict()
        parts.pop("id", None)
        for axis in parts["coordinate_system"]["axis"]:
            name = "kilometre" if unit == 1000 else "radian from the satellite"
            axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": float(unit)}
        crs = pyproj.CRS.from_json_dict(parts)
    return crs.to_wkt()


def image_layout(source: Source) -> tuple[list[str], dict[str, Any]]:
    """The axes in the order band, down, across; and the arguments that place the image."""
    if source.placement is not None:
        return list(source.axes), source.placement
    order = list(source.kept)
    if len(order) not in (2, 3):
        raise DataError(
            f"A GeoTIFF holds a plane or a stack of planes, not {describe(source.shape)} cells; "
            "write .nc or .npz."
        )
    down, across = (_axis(source, role) for role in "YX")
    if down in order and across in order:
        order = [*(name for name in order if name not in (down, across)), down, across]
    affine, planes = require("rasterio", "io").Affine, planes_of(source)
    if {"x", "y"} <= set(planes) and order[-2:] == list(source.axes)[-2:]:
        fitted = [_plane(planes[name]) for name in "xy"]
        if all(fitted):
            return order, {"crs": crs_of(source), "transform": affine(*fitted[0], *fitted[1])}
    edges = []
    for name in order[-2:]:
        if (labels := source.axes[name]) is None or labels.dtype.kind not in "fiu":
            if planes or any(source.axes[name] is not None for name in order[-2:]):
                warn(["A GeoTIFF cannot hold these coordinates, so it has none; write .nc."])
            return order, {}
        along = Lattice.of({name: labels}).coords[name]
        step = even_spacing(name, along) * (1 if along[-1] > along[0] else -1)
        edges.append((step, float(along[0]) - step / 2))
    (e, f), (a, c) = edges
    return order, {"crs": crs_of(source), "transform": affine(a, 0, c, 0, e, f)}


def as_bands(source: Source, values: Array, order: list[str]) -> Array:
    """[bands, down, across], from values as the source stores them."""
    if source.placement is None:
        kept = source.kept
        values = values.reshape([len(x) for x in kept.values()])
        values = values.transpose([list(kept).index(name) for name in order])
        values = Lattice.of({name: kept[name] for name in order[-2:]}).spread(values)
    return values.reshape(-1, *values.shape[-2:])


def _attrs(source: Source, name: str | None) -> dict[str, Any]:
    known = source.frame is not None and name in source.frame.variables
    return source.frame.variables[name].attrs if known else {}


def _axis(source: Source, role: str) -> str | None:
    """The axis that runs east, for X, or north: by its name, or by CF's attributes."""
    names, words = {
        "X": ((*EASTWARD, "rlon"), ("longitude", "_x_", "degrees_e", "degree_e")),
        "Y": ((*NORTHWARD, "rlat"), ("latitude", "_y_", "degrees_n", "degree_n")),
    }[role]
    for name in source.axes:
        attrs = _attrs(source, name)
        said = f"{attrs.get('standard_name')} {attrs.get('units')}".lower()
        if name.lower() in names or attrs.get("axis") == role or any(x in said for x in words):
            return name
    return None


def _in_degrees(source: Source, name: str | None, names: tuple[str, ...]) -> bool:
    if name is None or (along := source.axes[name]) is None or along.dtype.kind not in "fiu":
        return False
    attrs = _attrs(source, name)
    units = str(attrs.get("units")).lower().replace("_", "")
    said = units.startswith(("degreese", "degreee", "degreesn", "degreen"))
    named = name.lower() in names or attrs.get("standard_name") in names
    return said or (named and bool(np.abs(along).max() <= (90 if "lat" in names else 360)))


def _plane(values: Array) -> tuple[float, ...]:
    """A coordinate's step across and down, and its value at the corner; nothing if it bends."""
    rows, cols = np.indices(values.shape)
    across = float(values[0, -1] - values[0, 0]) / cols.max()
    down = float(values[-1, 0] - values[0, 0]) / rows.max()
    error = np.abs(values[0, 0] + across * cols + down * rows - values).max()
    flat = error < 0.01 * np.hypot(across, down)
    return (across, down, float(values[0, 0]) - (across + down) / 2) if flat else ()
