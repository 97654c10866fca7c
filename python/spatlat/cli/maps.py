"""The grid of a map that covers some points."""

import numpy as np

import spatlat as sl
from spatlat._types import Array
from spatlat.data.places import longitudes_near, middle_longitude
from spatlat.errors import DataError, whole_number


def covering(points: sl.Points, cells: int | None) -> sl.Grid:
    """Square cells over the points' bounding box; in the plane, with north at the top.

    By default there are 200 to 1,000 along the longer side, of a round size.
    """
    coords = points.coords.copy()
    if points.lonlat:
        coords[:, 0] = _in_one_piece(coords[:, 0])
    low, high = coords.min(axis=0), coords.max(axis=0)
    if not (longest := (high - low).max()):
        raise DataError("The points all lie at one place, so there is nothing to map.")
    if cells is None:
        step = _rounded(longest / np.clip(4 * len(points) ** 0.5, 200, 500))
        low = (np.ceil(low / step) - 0.5) * step
        counts = np.maximum(np.floor((high - low) / step + 1.5).astype(int), 2)
    else:
        step = longest / (whole_number("--cells", cells, 2, 100_000) - 1)
        counts = np.ceil((high - low) / step - 1e-9).astype(int) + 1
    if counts.prod(dtype=float) > 1e8:
        raise DataError("The map would have over 100 million cells; give fewer --cells.")
    axes = [start + step * np.arange(n) for start, n in zip(low, counts, strict=True)]
    if points.lonlat:
        axes[:2] = [x[np.abs(x) <= most] for x, most in zip(axes, (360, 90), strict=False)]
    if points.ndim == 2:
        axes[1] = axes[1][::-1]
    named = dict(zip(points.axes[::-1], axes[::-1], strict=True))
    return sl.Grid(np.broadcast_to(np.nan, [len(x) for x in named.values()]), coords=named)


def _in_one_piece(longitudes: Array) -> Array:
    """As they are written, unless they belong to a region that this cuts in two."""
    joined = longitudes_near(longitudes, middle_longitude(longitudes))
    if np.ptp(joined) > min(np.ptp(longitudes) - 1e-6, 270):
        return longitudes
    return joined - 360 * (joined.max() > 360)


def _rounded(size: float) -> float:
    """Down to 1, 2, 2.5 or 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(size))
    return max(x * power for x in (1, 2, 2.5, 5) if x * power <= size * (1 + 1e-9))
