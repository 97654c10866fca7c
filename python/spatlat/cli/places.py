"""Where a fit to points predicts, and how the rows of a written table are labelled."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat.cli.choices import band_names, given, read_data
from spatlat.cli.features import is_vector
from spatlat.cli.maps import covering
from spatlat.cli.outputs import check_not_vector, check_tabular
from spatlat.data.origin import origin
from spatlat.data.parsing.dates import parse_times
from spatlat.data.places import could_be_degrees, degree_names, find_axis
from spatlat.data.tiled import Tiled
from spatlat.errors import DataError, ModelError, listing, quietly, warn
from spatlat.files import rasters, tables, vectors


def is_map(args: Namespace) -> bool:
    return args.output.suffix.lower() in rasters.SUFFIXES


def read_placed(args: Namespace) -> Any:
    """The data. Where points offer a choice of coordinates, those that the output needs."""
    data, other = read_data(args), dict[str, Any]()
    if not isinstance(data, sl.Points) or given(args, ["coords", "load"]):
        return data
    table, source = origin(data).table, origin(data).source
    grounded = is_vector(args.output) or is_vector(args.at)
    grounded |= is_map(args) and not given(args, ["at", "cells"])
    if isinstance(source, vectors.Layer):
        repeats = len(np.unique(data.coords[:, :2], axis=0)) < len(np.unique(data.coords, axis=0))
        if data.ndim == 3 and not repeats and _is_flat(args):
            warn(["The output has no Z, so that of the points is left out."])
            other = {"coords": list(data.axes[:2])}
    elif grounded and not data.lonlat and not given(args, ["crs", "lonlat"]):
        degrees = table[degree_names(list(table))].apply(pd.to_numeric, errors="coerce")
        usable = degrees.shape[1] and could_be_degrees(*degrees.to_numpy().T)
        if usable and not (is_vector(args.at) and vectors.read_places(args.at).crs is None):
            other = {"lonlat": True}
    with quietly():
        return read_data(Namespace(**vars(args) | other)) if other else data


def _is_flat(args: Namespace) -> bool:
    if is_vector(args.at):
        places = vectors.read_places(args.at)
        return not (places.has_z.any() or "z" in places)
    return is_map(args) and args.cells is None


def point_targets(args: Namespace, points: sl.Points) -> Any:
    """A grid, a table or GeoDataFrame of places, or None for the data's own."""
    if args.at and args.cells is not None:
        raise ModelError("Give either --at or --cells, not both.")
    if is_vector(args.at) or (args.at and args.at.suffix.lower() in tables.SUFFIXES):
        check_tabular(args, ", or leave out --at for a map", shapes=True)
        if is_vector(args.at):
            return _dated(vectors.read_places(args.at), points, args)
        return _dated(_matched(tables.read_frame(args.at, args.encoding), points), points, args)
    mixed = points.ndim == 3 and (points.lonlat or origin(points).dated)
    if mixed and not args.at and (args.cells is not None or is_map(args)):
        raise DataError(
            f"No cell is square in {', '.join(points.axes)}; give the places with --at FILE, or "
            "map two of them with --coords."
        )
    if not args.at and args.cells is None and not (is_map(args) and points.ndim == 2):
        check_tabular(args, ", or add --cells N or --at IMAGE for a map", shapes=True)
        return None
    if is_map(args):
        check_not_vector(args)
    elif is_vector(args.output) or is_vector(getattr(args, "std", None)):
        check_tabular(args, shapes=True)
    if points.nvars > 1:
        check_tabular(args, ", since an image holds one variable", shapes=True)
    if not args.at:
        if args.cells is None and points.crs is None and not points.lonlat:
            warn(["The map has no CRS; to place it in a GIS, add one, as in --crs EPSG:32633."])
        return covering(points, args.cells)
    try:
        image: Any = sl.read(args.at, missing=[])
    except DataError as error:
        cause = str(error).partition("; add --")[0].rstrip(".")
        raise DataError(f"{cause}; --at needs a file of one image.") from None
    if band_names(image):
        raise DataError(f"{args.at} has several bands; --at needs a file of one image.")
    if not rasters.source_of(image).crs:
        _matched(image.coords, points)
    return image


def _matched(places: Any, points: sl.Points) -> Any:
    """A file's columns come in any order, so they must be named."""
    names, axes = list(places), points.axes
    if points.crs is not None and degree_names(names):
        axes = axes[2:]
    if any(find_axis(axis, names, points.lonlat) is None for axis in axes):
        raise DataError(
            f"The places in --at have {listing(names)}, and must have the data's "
            f"{', '.join(points.axes)}, in the same units."
        )
    return places


def _dated(places: Any, points: sl.Points, args: Namespace) -> Any:
    """Dates are read as the data's were."""
    for axis in origin(points).dated:
        if (i := find_axis(axis, list(places), False)) is not None:
            places.isetitem(i, parse_times(places.iloc[:, i], args.dayfirst))
    return places


def time_labels(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.index.to_frame(index=False, name=frame.index.name or "time")


def layers(args: Namespace, grid: sl.Grid) -> dict[str, Any]:
    """`where` and `exog` for `fill`, from files that must lie on the data's own cells."""

    def values(path: Path) -> Any:
        lazy = bool(args.lazy or args.scheduler) and path.suffix.lower() in rasters.READABLE
        other = sl.read(path, lazy=lazy and path.suffix.lower() not in (".npz", ".xyz"))
        if not isinstance(other, sl.Grid) or other.shape != grid.shape[-other.ndim :]:
            raise DataError(f"{path} must be a grid with the data's rows and columns.")
        ours = list(grid.coords.values())[-other.ndim :]
        axes = zip(ours, other.coords.values(), grid.spacing[-other.ndim :], strict=True)
        placed = all(origin(x).coords is not None for x in (grid, other))
        if placed and not all(np.allclose(a, b, 0, step / 100) for a, b, step in axes):
            raise DataError(f"{path} lies on other cells than the data; resample it to theirs.")
        return other.values.source if isinstance(other.values, Tiled) else other.values

    names = [path.stem for path in args.exog or ()]
    if len(set(names)) < len(names):
        raise DataError("The files of --exog need different names, which label them.")
    exog = dict(zip(names, map(values, args.exog or ()), strict=True)) or None
    mask = args.where and values(args.where)
    return {"where": args.where and (mask != 0) & ~np.isnan(mask), "exog": exog}
