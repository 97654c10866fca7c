"""Sample variograms, of points and of grids."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.fft import next_fast_len

from spatlat import _core, _fft
from spatlat._progress import working
from spatlat._types import Array
from spatlat.data.grid import Grid, as_grid, trimmed
from spatlat.data.panel import Panel
from spatlat.data.places import positions
from spatlat.data.points import Points
from spatlat.data.tiled import Box, Tiled
from spatlat.errors import DataError, ModelError, warn, whole_number

_MOST_PAIRS, _MOST_CELLS = 10**8, 1 << 23


class View(NamedTuple):
    """The pairs that lie apart in some columns of the places, and level in the others."""

    name: str
    columns: list[int]
    #: In degrees from the first of the columns towards the second.
    angles: Array = np.zeros(1)
    globe: bool = False

    @property
    def units(self) -> Array:
        return np.column_stack([np.cos(np.radians(self.angles)), np.sin(np.radians(self.angles))])


@working("finding the variogram")
def variogram(data: Any, bins: int | Sequence[float] = 15, directions: int = 1) -> pd.DataFrame:
    """Half the mean squared difference between two values, by how far apart they lie.

    There is a row for each bin that holds any pair: their mean distance `lag`, `gamma`, and the
    number of `pairs`. Several variables add a column `variable`. Beyond 100 million pairs of points
    or 8 million cells it takes a sample, and warns.

    Parameters
    ----------
    data
        `Points`, or a grid, which may have gaps. Degrees give lags in km.
    bins
        How many equal bins reach to a third of the data's diagonal; or their edges.
    directions
        How many sectors divide the plane. The column `direction` is in degrees from the first axis
        towards the second, so 0 is east for points. An axis outside the plane, such as depth, then
        has rows of its own, with its name as their `direction`; beside degrees it always has. The
        plane of a grid is its last two axes.
    """
    bins, directions = _checked_bins(bins), whole_number("directions", directions, 1, 36)
    if isinstance(data, Panel | pd.DataFrame):
        raise DataError(
            "A variogram needs points or a grid. For a table, pass sl.Points.from_table(...) or "
            "sl.Grid.from_table(...); for a panel, the plot() of a fit compares its sites."
        )
    data = data if isinstance(data, Points) else as_grid(data)
    if directions > 1 and data.ndim == 1:
        raise ModelError("Data along one axis have one direction; leave out directions=.")
    views, found = views_of(data, directions, directions > 1), []
    tables, doubts = (_of_points if isinstance(data, Points) else _of_grid)(data, views, bins)
    for table in filter(len, tables):
        found.append(table if len(views) > 1 or directions > 1 else table.drop(columns="direction"))
    if not found:
        raise DataError(
            "No two values lie within the bins, which by default reach a third of the way across "
            "the data; give wider ones, as in bins=[0, 10, 20]."
        )
    warn(dict.fromkeys(doubts))
    return pd.concat(found, ignore_index=True)


def views_of(data: Points | Grid, directions: int, split: bool) -> list[View]:
    """With `split`, each axis outside the plane has a view of its own."""
    angles, axes = 180 * np.arange(directions) / directions, list(range(data.ndim))
    if isinstance(data, Points) and data.lonlat:
        plane = View(", ".join(data.axes[:2]), [0, 1, 2], angles, globe=True)
        return [plane, *(View(name, [3]) for name in data.axes[2:])]
    names = data.axes if isinstance(data, Points) else list(data.coords)
    inside = axes if not split else axes[:2] if isinstance(data, Points) else axes[-2:]
    others = [View(names[i], [i]) for i in axes if i not in inside]
    return [View(", ".join(names[i] for i in inside), inside, angles), *others]


def places_of(points: Points) -> Array:
    return positions(points.coords, True) if points.lonlat else points.coords


def binned_pairs(
    places: Array, values: Array, view: View, bins: Any, most: int = _MOST_PAIRS
) -> tuple[pd.DataFrame, int]:
    """The table of one variable; and n, if it rests on one pair in n."""
    places, values = places[~np.isnan(values)], values[~np.isnan(values)]
    own, others = places[:, view.columns], np.delete(places, view.columns, axis=1)
    edges, band = _edges(bins, np.ptp(own, axis=0)), 0.0
    if others.size and len(np.unique(others, axis=0)) > len(others) / 2:  # no repeated levels
        band = math.hypot(*np.ptp(others, axis=0)) / 45
    places = np.hstack([own, others])
    # Rows are sorted along the column in which the fewest pairs are near enough to count.
    reaches = [edges[-1]] * own.shape[1] + [band] * others.shape[1]
    ends = [
        np.searchsorted(column, column + reach * (1 + 1e-9), "right")
        for column, reach in zip(np.sort(places, axis=0).T, reaches, strict=True)
    ]
    best, rows = int(np.argmin(np.sum(ends, axis=1))), np.arange(1, len(values) + 1)
    order = np.lexsort([values, *places.T, places[:, best]])
    step = max(math.ceil(np.sum(ends[best] - rows) / most), 1)
    firsts = rows + np.random.default_rng(0).integers(step, size=len(rows))
    classes = _core.PairClasses(places[order], own.shape[1], band, edges, view.units, view.globe)
    sums = _core.pair_sums(classes, values[order], np.column_stack([firsts, ends[best]]), step)
    sums = sums.reshape(len(view.angles), len(edges), 3)
    if edges[0] == 0:  # repeats belong to the first bin of every direction
        sums[:, 1] += sums[:, 0].sum(axis=0)
    return _table(sums, view), step


def _of_points(points: Points, views: list[View], bins: Any) -> tuple[list[Any], list[str]]:
    tables, steps = [], []
    for name, values in zip(points.columns, points.values.T, strict=True):
        for view in views:
            table, step = binned_pairs(places_of(points), values, view, bins)
            tables.append(table.assign(variable=[name] * len(table)) if points.nvars > 1 else table)
            steps.append(step)
    doubts = [
        f"The variogram rests on a random sample of the pairs, as few as one in {max(steps):,}, "
        "and `pairs` counts those. Bins that end sooner need less sampling."
    ] * (max(steps) > 1)
    if points.below is not None and points.below.any():
        doubts.append("The variogram takes detection limits as values, so it lies too low.")
    return tables, doubts


def _of_grid(grid: Grid, views: list[View], bins: Any) -> tuple[list[Any], list[str]]:
    values, steps = trimmed(grid.values), np.ones(grid.ndim, int)
    while np.prod(sizes := -(-np.array(values.shape) // steps), dtype=float) > _MOST_CELLS:
        steps[sizes.argmax()] += 1
    spacing = steps * np.array(grid.spacing)
    if isinstance(values, Tiled):
        parts = values.total(values.each(partial(_thinned, steps), values.tiling()))
        values = np.empty(sizes)
        for box, part in parts:
            values[box] = part
    else:
        values = np.asarray(values[tuple(slice(None, None, step) for step in steps)], float)
    if np.isnan(values).all():
        raise DataError("Every cell of the grid is missing (NaN or masked).")
    if (np.abs(values) > 1e100).any():
        raise DataError("The grid holds an infinite or huge value; mark it as NaN.")
    text = f"The variogram rests on a sample of the cells, one in {steps.prod():,}, evenly spaced."
    tables = [_table(_grid_sums(values, spacing, view, bins), view) for view in views]
    return tables, [text] * bool(steps.prod() > 1)


def _thinned(steps: Array, block: Array, box: Box, _: Box) -> list[tuple[Box, Array]]:
    """A tile's share of the thinned grid, and where that goes."""
    axes = list(zip(box, steps.tolist(), strict=True))
    part = block[tuple(slice(-x.start % step, None, step) for x, step in axes)].copy()
    return [(tuple(slice(-(-x.start // step), -(-x.stop // step)) for x, step in axes), part)]


def _grid_sums(values: Array, spacing: Array, view: View, bins: Any) -> Array:
    """As the core's `pair_sums`, from the sums at each lag (Marcotte 1996)."""
    sizes, own = np.array(values.shape), view.columns
    edges, reach = _edges(bins, ((sizes - 1) * spacing)[own]), 0 * sizes
    reach[own] = np.minimum(sizes - 1, edges[-1] / spacing + 1)[own]
    torus = tuple(next_fast_len(int(n), True) for n in sizes + reach)
    lags = np.ix_(*(np.arange(-k, k + 1) for k in reach))
    seen, centred = ~np.isnan(values), np.nan_to_num(values - np.nanmean(values))
    ones, first, second = (_fft.rfftn(x, torus) for x in (1.0 * seen, centred, centred**2))
    counts = np.rint(_fft.irfftn(np.abs(ones) ** 2, torus)[lags])
    squares = 2 * _fft.irfftn((ones.conj() * second).real - np.abs(first) ** 2, torus)[lags]
    offsets = [lags[i] * spacing[i] for i in own]
    distance, sector = np.sqrt(sum(x**2 for x in offsets)), 0
    if len(view.angles) > 1:
        turn = np.arctan2(offsets[1], offsets[0]) * len(view.angles) / np.pi
        sector = np.ceil(turn - 0.5 - 1e-9).astype(int) % len(view.angles)
    kept = (distance <= edges[-1]) & (counts > 0)
    classes = (sector * len(edges) + np.searchsorted(edges, distance))[kept]
    parts = (x[kept] / 2 for x in (counts, counts * distance, squares))
    sums = [np.bincount(classes, x, len(view.angles) * len(edges)) for x in parts]
    return np.maximum(np.transpose(sums), 0).reshape(len(view.angles), len(edges), 3)


def _table(sums: Array, view: View) -> pd.DataFrame:
    """From [directions, edges, 3]. Class 0 holds what lies before the first bin."""
    sector, k = np.nonzero(sums[:, 1:, 0])
    pairs, distances, squares = sums[sector, k + 1].T
    table = {"lag": distances / pairs, "gamma": squares / pairs / 2, "pairs": pairs.astype(int)}
    return pd.DataFrame(table).assign(
        direction=view.angles[sector] if len(view.angles) > 1 else view.name
    )


def _edges(bins: Any, extents: Array) -> Array:
    return bins if np.ndim(bins) else np.linspace(0, math.hypot(*extents) / 3, bins + 1)


def _checked_bins(bins: Any) -> Any:
    if not isinstance(bins, list | tuple | range | np.ndarray | pd.Series):
        return whole_number("bins", bins, 1, 1000)
    try:
        edges = np.array(bins, float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    usable = edges.ndim == 1 and 2 <= len(edges) <= 1001 and np.isfinite(edges).all()
    if not (usable and edges[0] >= 0 and (np.diff(edges) > 0).all()):
        raise ModelError(
            "bins must be a count, or 2 to 1,001 finite distances that rise from zero or more."
        )
    return edges
