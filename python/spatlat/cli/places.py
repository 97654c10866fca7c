"""Where a fit to points predicts, and how the rows of a written table are labelled."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat.cli.outputs import check_tabular
from spatlat.data.places import find_axis
from spatlat.errors import DataError, ModelError, listing, warn, whole_number
from spatlat.files import tables


def point_targets(args: Namespace, points: sl.Points) -> Any:
    """A grid, a table of places, or None for the data's own."""
    if args.at and args.cells is not None:
        raise ModelError("Give either --at or --cells, not both.")
    if args.cells is None and (not args.at or args.at.suffix.lower() in tables.SUFFIXES):
        check_tabular(args, ", or add --cells N for a map")
        return args.at and _matched(tables.read_frame(args.at, args.encoding), points)
    if points.nvars > 1:
        check_tabular(args, ", since an image holds one variable")
    if not args.at:
        return _covering(points, args.cells)
    try:
        image: Any = sl.read(args.at, missing=[])
    except DataError as error:
        cause = str(error).partition("; add --")[0].rstrip(".")
        raise DataError(f"{cause}; --at needs a file of one image.") from None
    _matched(image.coords, points)
    return image


def _matched(places: Any, points: sl.Points) -> Any:
    """A file's columns come in any order, so they must be named; and they should be near."""
    names, low, high = list(places), points.coords.min(axis=0), points.coords.max(axis=0)
    for axis, start, end in zip(points.axes, low, high, strict=True):
        if (i := find_axis(axis, names, points.lonlat)) is None:
            raise DataError(
                f"The places in --at have {listing(names)}, and must have the data's "
                f"{', '.join(points.axes)}, in the same units."
            )
        along = pd.to_numeric(pd.Series(places[names[i]]), errors="coerce")
        if not points.lonlat and (along.min() > end or along.max() < start):
            warn([f"Every place in --at lies beyond the data's {axis}; are the units the same?"])
    return places


def time_labels(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.index.to_frame(index=False, name=frame.index.name or "time")


def _covering(points: sl.Points, cells: int) -> sl.Grid:
    """Square cells over the points' bounding box; in the plane, with north at the top."""
    low, spans = points.coords.min(axis=0), np.ptp(points.coords, axis=0)
    step = spans.max() / (whole_number("--cells", cells, 2, 100_000) - 1)
    counts = np.ceil(spans / step - 1e-9).astype(int) + 1
    if counts.prod(dtype=float) > 1e8:
        raise DataError("The map would have over 100 million cells; give fewer --cells.")
    axes = [start + step * np.arange(n) for start, n in zip(low, counts, strict=True)]
    if points.ndim == 2:
        axes[1] = axes[1][::-1]
    coords = dict(zip(points.axes[::-1], axes[::-1], strict=True))
    return sl.Grid(np.broadcast_to(np.nan, counts[::-1]), coords=coords)
