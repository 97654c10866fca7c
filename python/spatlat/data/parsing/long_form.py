"""Placing the rows of a long table on a regular lattice."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError

#: How far rounding may move a position from its place on the lattice, as a fraction of the step.
TOLERANCE = 0.05
#: A table may span this many cells, or `MAX_CELLS_PER_ROW` for each of its rows if that is more.
MAX_CELLS = 10_000_000
MAX_CELLS_PER_ROW = 100


def even_spacing(name: str, positions: Array) -> float:
    """The positive step between evenly spaced positions, which may ascend or descend."""
    if positions.dtype.kind not in "fiu" or not np.isfinite(positions).all():
        raise DataError(f"The positions along {name!r} must be finite numbers.")
    if len(positions) < 2:
        return 1.0
    if not _on_line(np.arange(len(positions)), positions):
        gaps = np.diff(positions.astype(float))
        raise DataError(
            f"The positions along {name!r} are not evenly spaced (their steps run from "
            f"{gaps.min():g} to {gaps.max():g}); sort them, and add missing cells for any gaps."
        )
    return abs(float(positions[-1]) - float(positions[0])) / (len(positions) - 1)


def place_rows(
    table: pd.DataFrame, value: str, axes: Sequence[str]
) -> tuple[Array, dict[str, Array], Array]:
    """The array that a long table describes, its positions by axis, and each row's flat index.

    Positions ascend. Cells with no row are NaN.
    """
    axes = [axes] if isinstance(axes, str) else list(axes)
    if not axes or len({value, *axes}) <= len(axes):
        raise DataError(
            f"The value and each axis need a column of their own, not {value!r} and {axes}."
        )
    observed = _numbers(table, value)
    if len(table) == 0:
        raise DataError("The table has no rows; it needs one for each observed cell.")
    positions = {name: _unwrapped(name, _positions(table, name)) for name in axes}
    sites, steps, site_of_row = zip(*(_lattice(*axis) for axis in positions.items()), strict=True)

    shape = tuple(int(along[-1]) + 1 for along in steps)
    if math.prod(shape) > (limit := max(MAX_CELLS, MAX_CELLS_PER_ROW * len(table))):
        raise DataError(
            f"The {len(table)} rows span a grid of {' x '.join(map(str, shape))} cells, over the "
            f"limit of {limit:,} for a table of this length; look for a mistyped position in "
            f"{axes[shape.index(max(shape))]!r}."
        )
    index = [along.astype(np.intp)[site] for along, site in zip(steps, site_of_row, strict=True)]
    cells = np.asarray(np.ravel_multi_index(index, shape))
    if (repeated := pd.Index(cells).duplicated()).any():
        cell = ", ".join(f"{name}={along[repeated.argmax()]}" for name, along in positions.items())
        raise DataError(
            f"The cell at {cell} is given more than once; keep one row for each cell, average the "
            "repeats, or add the column that tells them apart to the axes."
        )
    values = np.full(shape, np.nan)
    values.flat[cells] = observed
    return values, dict(zip(axes, map(_fill_in, sites, steps), strict=True)), cells


def count_sites(positions: Array) -> int:
    """How many distinct positions there are, apart from rounding."""
    distinct = np.unique(positions[np.isfinite(positions)]).astype(float)
    return int(_starts_site(distinct).sum()) if len(distinct) else 0


def is_longitude(name: str) -> bool:
    return re.match(r"(lon|long|lng|longitude)(\b|_)", str(name), re.IGNORECASE) is not None


def _numbers(table: pd.DataFrame, name: str) -> Array:
    if (count := list(table.columns).count(name)) != 1:
        raise DataError(
            f"The table has {'more than one' if count else 'no'} column {name!r}; its columns are "
            f"{', '.join(map(str, table.columns))}."
        )
    column = table[name]
    if column.dtype.kind in "Mmc":
        raise DataError(f"Column {name!r} holds {column.dtype} values; convert them to numbers.")
    numbers = column
    if column.dtype.kind not in "fiub":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
    if (text := numbers.isna() & column.notna()).any():
        raise DataError(
            f"Column {name!r} holds {column[text].iloc[0]!r}, which is not a plain number; correct "
            "it or mark it as missing."
        )
    if numbers.hasnans or numbers.dtype.kind == "b":
        return numbers.to_numpy(dtype=float, na_value=np.nan)
    return numbers.to_numpy()


def _positions(table: pd.DataFrame, name: str) -> Array:
    positions = _numbers(table, name)
    if not (known := np.isfinite(positions)).all():
        raise DataError(
            f"Column {name!r} has a missing or infinite position in row {known.argmin() + 1} of "
            "the data; fill it in or drop the row."
        )
    return positions


def _unwrapped(name: str, positions: Array) -> Array:
    """Longitudes that cross 0 or 180 carry on across it: 358, 0, 2 become -2, 0, 2."""
    if not is_longitude(name):
        return positions
    distinct = np.sort(pd.unique(positions)).astype(float)
    if len(distinct) < 3 or (seam := 360 - np.ptp(distinct)) <= 0 or np.abs(distinct).max() > 360:
        return positions
    gaps = np.diff(distinct)
    step, widest = np.median(gaps), gaps.max()
    if widest <= 180 and not (seam < 1.5 * step and widest > max(30, 3 * step)):
        return positions
    west = positions > distinct[gaps.argmax()]
    positions = positions.astype(np.result_type(positions, np.int64))
    return positions - 360 * west if distinct[-1] > 180 else positions + 360 * ~west


def _lattice(name: str, positions: Array) -> tuple[Array, Array, Array]:
    """The distinct sites on an axis, how many steps each is from the first, and each row's site."""
    codes, distinct = pd.factorize(positions, sort=True)
    whole = bool((distinct == np.rint(distinct)).all())
    first = np.full(len(distinct), True) if whole else _starts_site(distinct.astype(float))
    sites, site_of_row = distinct[first], (np.cumsum(first) - 1)[codes]
    if len(sites) == 1:
        return sites, np.zeros(1), site_of_row
    gaps = np.diff(sites.astype(float))
    if whole and gaps.sum() < 3 * len(sites):
        step: Any = np.gcd.reduce(gaps.astype(int))  # Rows 1, 3 and 6 have a step of 1.
    elif whole and len(sites) == 2 and gaps[0] >= MAX_CELLS:
        step = 1  # Two indices so far apart are a slip, not a step.
    else:
        step = gaps[gaps < 1.4 * gaps.min()].mean()
    steps = np.append(0, np.cumsum(np.rint(gaps / step)))
    if not _on_line(steps, sites):
        worst = np.abs(gaps / step - np.diff(steps)).argmax()
        raise DataError(
            f"The positions in {name!r} are not on a lattice: {sites[worst]} and "
            f"{sites[worst + 1]} are not a whole number of steps of {step:g} apart; correct them, "
            "or use row and column numbers as the axes."
        )
    return sites, steps, site_of_row


def _starts_site(distinct: Array) -> Array:
    """Which sorted positions begin a new site, rather than being the last one rounded otherwise.

    Rounding is at most that of two decimals or of float32, and is small beside the step.
    """
    gaps, size = np.diff(distinct), np.abs(distinct).max()
    noise = max(0.011, size * 2.0**-23)
    while noise > size * 1e-14:
        apart = gaps > noise
        widths = distinct[np.append(apart, True)] - distinct[np.append(True, apart)]
        if apart.any() and widths.max() <= TOLERANCE * gaps[apart].min():
            break
        noise /= 10
    return np.append(True, gaps > noise)


def _on_line(steps: Array, positions: Array) -> bool:
    """Whether the positions are a linear function of the steps, to within rounding."""
    x, y = steps - steps.mean(), positions.astype(float) - float(positions[0])
    slope = (x @ y) / (x @ x)
    return bool(np.abs(y - y.mean() - slope * x).max() < TOLERANCE * abs(slope))


def _fill_in(sites: Array, steps: Array) -> Array:
    """Every position along an axis: the sites as they are, and the absent ones between them."""
    if len(sites) == steps[-1] + 1:
        return sites
    filled = np.interp(np.arange(steps[-1] + 1), steps, sites)
    exact = sites.dtype.kind == "f" or (filled == np.rint(filled)).all()
    return filled.astype(sites.dtype) if exact else filled
