"""Images of one grid, as the slices of a cube."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.grid import describe
from spatlat.errors import DataError, listing
from spatlat.files.gridded import placing, schedules
from spatlat.files.gridded.layers import Source


def plane_of(source: Source) -> dict[str, int]:
    """The names and lengths of an image's two axes."""
    sizes = dict(zip(source.axes, source.shape, strict=True))
    names = list(source.kept if len(source.kept) > 1 else list(sizes)[-2:])
    if len(names) != 2 or "time" in names:
        cure = f"add --select {names[0]}=@0" if len(names) > 2 else "read it by itself"
        raise DataError(f"The file has the axes {listing(names)}, and is not one image; {cure}.")
    return {name: sizes[name] for name in names}


def check_alike(source: Source, first: Source, other: str) -> None:
    """Refuse an image that does not go with the first, which is in the file `other`."""
    planes, cure = (plane_of(source), plane_of(first)), "resample it to that grid, or move it away"
    if not _same_crs(source, first):
        raise DataError(f"Its CRS is not that of {other}; reproject it, or move it away.")
    ours, theirs = (tuple(plane.values()) for plane in planes)
    if ours != theirs:
        raise DataError(f"It has {describe(ours)} cells and {other} {describe(theirs)}; {cure}.")
    here, there = _positions(source), _positions(first)
    if list(here) != list(there) or not all(_near(here[k], there[k]) for k in here):
        raise DataError(f"It lies on other cells than {other}; {cure}.")
    if source.frame is not None and source.name != first.name:
        raise DataError(
            f"It holds {source.name!r} and {other} {first.name!r}; give a pattern that matches "
            "the files of one variable."
        )
    units = [x.attrs.get("units") for x in (source, first)]
    if all(units) and units[0] != units[1]:
        raise DataError(f"It is in {units[0]} and {other} in {units[1]}; convert one of them.")


def shared(first: Source, source: Source) -> Source:
    """The first, without what holds for its own date alone."""
    attrs = _common(first.attrs, source.attrs)
    attrs |= {key: first.attrs[key] for key in ("units", "grid_mapping") if key in first.attrs}
    name = first.name if first.name == source.name else "value"
    file_attrs = _common(first.file_attrs, source.file_attrs)
    return replace(first, name=name, attrs=attrs, file_attrs=file_attrs)


def over_time(source: Source, times: Array) -> Source:
    """The cube of such an image at each of those times."""
    plane, frame = plane_of(source), source.frame
    mark = schedules.marked(times)
    extras = {k: x.reshape(x.shape[-2:]) for k, x in source.extras.items() if x.ndim}
    file_attrs = source.file_attrs | mark
    if frame is not None:
        single = set(source.axes) - set(plane)
        own = [
            name
            for name, x in frame.variables.items()
            if name == "time" or single & set(x.dims) or " since " in str(x.attrs.get("units"))
        ]
        frame = frame.drop_vars(own).assign_coords(time=times)
        frame.attrs = file_attrs
    return replace(
        source,
        axes={"time": times} | {name: source.axes[name] for name in plane},
        shape=(len(times), *plane.values()),
        file_attrs=file_attrs,
        frame=frame,
        extras=extras | {key: np.array(x) for key, x in mark.items()},
    )


def _common(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in ours.items() if key in theirs and repr(x) == repr(theirs[key])}


def _same_crs(source: Source, first: Source) -> bool:
    """One system has many spellings, and to compare their meanings is slow."""
    if source.crs == first.crs and _mappings(source) == _mappings(first):
        return True
    ours, theirs = placing.crs_of(source), placing.crs_of(first)
    if ours is None or theirs is None:
        return ours == theirs
    return require("pyproj", "io").CRS(ours).equals(theirs, ignore_axis_order=True)


def _mappings(source: Source) -> list[str]:
    variables = {} if source.frame is None else source.frame.variables
    return [repr(x.attrs) for x in variables.values() if not x.ndim]


def _positions(source: Source) -> dict[str, Array | None]:
    found = {name: source.axes[name] for name in plane_of(source)} | placing.planes_of(source)
    if points := (source.placement or {}).get("gcps"):
        found["gcps"] = np.array([(p.row, p.col, p.x, p.y) for p in points]).astype(str)
    return found


def _near(ours: Array | None, theirs: Array | None) -> bool:
    """To a hundredth of a cell, which forgives rounding."""
    if ours is None or theirs is None:
        return ours is theirs
    if ours.shape != theirs.shape or not {ours.dtype.kind, theirs.dtype.kind} <= set("fiu"):
        return np.array_equal(ours, theirs)
    steps = [np.abs(np.diff(theirs.astype(float), axis=i)) for i in range(theirs.ndim)]
    step = max((np.nanmedian(x) for x in steps if np.isfinite(x).any()), default=0)
    return np.allclose(ours, theirs, 0, step / 100, equal_nan=True)
