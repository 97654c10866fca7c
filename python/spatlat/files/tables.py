"""Reading a table, and telling whether it holds a grid, points or a panel."""

import math
import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from spatlat.data.grid import Grid
from spatlat.data.origin import origin
from spatlat.data.panel import Panel
from spatlat.data.parsing.dates import parse_times
from spatlat.data.parsing.long_form import count_sites, is_longitude
from spatlat.data.parsing.times import regular
from spatlat.data.points import Points
from spatlat.errors import DataError
from spatlat.files.codes import decoded
from spatlat.files.options import Options
from spatlat.files.samples import as_points, chosen_columns, has_limits
from spatlat.files.tabular import columns, panel_tables
from spatlat.files.tabular.columns import find, listed
from spatlat.files.tabular.delimited import Sheet, read_sheet
from spatlat.files.tabular.matrix import labels_matrix, read_matrix
from spatlat.files.tabular.typed import Axis, TableForm
from spatlat.files.tabular.workbook import read_workbook

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_FOR_POINTS = ("crs", "error", "below")
_FLAGS = {"lonlat": "--lonlat or --planar", "dayfirst": "--dayfirst or --monthfirst"}


def read_table(path: Path, options: Options) -> Grid | Points | Panel:
    refuse(options, "a table", "select")
    named = any((options.value, options.axes, options.time, options.site))
    named |= options.coords is not None or options.kind in ("points", "panel")
    named |= _is_for_points(options)
    sheet = _open(path, options.sheet, named, options.encoding)
    if not named and _is_matrix(sheet, options):
        refuse(options, "a matrix", "lonlat")
        return read_matrix(sheet, options)
    if options.kind == "panel" and sheet.header and not sheet.header[0]:
        timeless = not (options.time or columns.first_named(sheet.header, columns.TIMES))
        sheet.header[0] = "time" if timeless else ""
    table, places = columns.headed_table(sheet)
    options, form = spelt(table, options), TableForm(sheet.typed, places)
    kind = options.kind or _kind(table, options)
    if kind == "panel":
        refuse(options, "a panel", "axes", *_FOR_POINTS)
        return panel_tables.read_panel(table, form, options)
    if kind == "points":
        refuse(options, "points", "axes", "time", "site")
        return _points(table, form, options)
    refuse(
        options,
        "a grid (for points, add --kind points)",
        "coords",
        "lonlat",
        "time",
        "site",
        *_FOR_POINTS,
    )
    return _grid(table, form, options)


def read_frame(path: str | os.PathLike[str], encoding: str | None = None) -> pd.DataFrame:
    """A table with a header."""
    return read_places(path, encoding)[0]


def read_places(
    path: str | os.PathLike[str], encoding: str | None = None
) -> tuple[pd.DataFrame, TableForm]:
    """A table that goes with the data, whose `encoding` it has unless it is in UTF-8."""
    try:
        with suppress(UnicodeError):
            if encoding and "\0" not in Path(path).read_bytes().decode():
                encoding = None
        sheet = _open(Path(path), None, True, encoding)
        table, places = columns.headed_table(sheet)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    others = set(table) - set(columns.find_coords(table, None) + columns.find_coords(table, True))
    table = columns.with_labels(table, sheet.typed, places, sorted(others))
    cells = pd.Series(np.arange(len(table)), table.index)
    return table.reset_index(drop=True), TableForm(sheet.typed, places, cells=cells)


def read_headed(
    path: Path, sheet: str | None, encoding: str | None
) -> tuple[pd.DataFrame, TableForm]:
    """A table with a header, indexed by line, of which nothing is assumed."""
    opened = _open(path, sheet, True, encoding)
    table, places = columns.headed_table(opened)
    return table, TableForm(opened.typed, places)


def _open(path: Path, sheet: str | None, headed: bool, encoding: str | None) -> Sheet:
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise DataError(f"A table's name must end in one of {listed(SUFFIXES)}; save it as one.")
    if suffix == ".xlsx":
        return read_workbook(path, sheet, headed)
    if sheet is not None:
        raise DataError("Only a workbook has sheets; leave out --sheet.")
    return read_sheet(path.read_bytes(), suffix, headed, encoding)


def refuse(options: Options, what: str, *names: str) -> None:
    for name in names:
        given = getattr(options, name)
        if given is not None and (name not in ("axes", "select") or given):
            flag = _FLAGS.get(name, f"--{name}")
            raise DataError(f"{flag} does not apply to {what}; leave it out.")


def _is_for_points(options: Options) -> bool:
    return any(getattr(options, name) is not None for name in _FOR_POINTS)


def _is_matrix(sheet: Sheet, options: Options) -> bool:
    if not sheet.header:
        return True
    timed = columns.key(sheet.header[0]) in columns.TIMES
    timed = timed or columns.holds_dates(sheet.body.iloc[:, 0])
    return labels_matrix(sheet.header) and (options.kind == "grid" or not timed)


def spelt(table: pd.DataFrame, options: Options) -> Options:
    """With names as the table spells them. `coords` becomes a tuple of them, or a table."""
    coords = options.coords
    coords = [coords] if isinstance(coords, str | os.PathLike) else coords
    if isinstance(coords, list | tuple) and all(isinstance(c, str | os.PathLike) for c in coords):
        names = list(map(str, coords))
        is_file = len(names) == 1 and names[0] not in table and Path(names[0]).suffix
        if is_file:
            coords = read_frame(names[0], options.encoding)
        else:
            coords = tuple(find(table, name) for name in names) or None
    named = replace(
        options,
        value=tuple(find(table, name) for name in options.value),
        axes=tuple(find(table, name) for name in options.axes),
        time=options.time and find(table, options.time),
        site=options.site and find(table, options.site),
        error=options.error and find(table, options.error),
        below=options.below and find(table, options.below),
        coords=coords,
    )
    used = [*named.value, *named.axes, named.time, named.site, named.error, named.below]
    used += coords if isinstance(coords, tuple) else ()
    if twice := [name for name in used if isinstance(name, str) and used.count(name) > 1]:
        raise DataError(f"Column {twice[0]!r} is named twice; each needs a column of its own.")
    return named


def _kind(table: pd.DataFrame, options: Options) -> str:
    free = [name for name in table if name not in options.value]
    if options.axes:
        return "grid"
    if options.time or options.site or not isinstance(options.coords, tuple | None):
        return "panel"
    if _is_for_points(options):
        return "points"
    if not options.coords and columns.find_pair(free, columns.INDICES):
        return "grid"
    coords = list(options.coords or columns.find_coords(free, options.lonlat))
    time = panel_tables.find_time(table[[name for name in free if name not in coords]])
    if time and not coords:
        return "panel"
    if not coords:
        raise DataError(
            f"Cannot tell which of the columns {listed(table)} hold the positions; add --axes ROW "
            "COL for a grid, --coords X Y for points or --time COLUMN for a panel, or delete the "
            "header of a matrix."
        )
    if time and table[time].nunique() > 1 and table.duplicated(coords).mean() > 0.25:
        if columns.first_named(free, columns.SITES):
            return "panel"
        raise DataError(
            f"The places repeat over {time!r}, and the columns are {listed(table)}; add --site "
            f"COLUMN for a panel, --axes {time} {' '.join(coords[::-1])} for a grid, or "
            "--kind points."
        )
    if options.coords or len(options.value) > 1:
        return "points"
    lattice = _is_lattice(columns.with_numbers(table[coords], coords))
    limits = (has_limits(table[name]) for name in options.value or free)
    return "grid" if lattice and not any(limits) else "points"


def _is_lattice(places: pd.DataFrame) -> bool:
    """Whether the places line up in rows and columns, as a lattice with a slip still does."""
    counts = [count_sites(along.to_numpy()) for _, along in places.items()]
    cells, rows = math.prod(counts), len(places)
    return cells <= 2 * rows or (cells <= 10 * rows and max(counts) <= 0.7 * rows)


def _grid(table: pd.DataFrame, form: TableForm, options: Options) -> Grid:
    free = [name for name in table if name not in options.value]
    pairs = columns.INDICES + columns.PLANAR + columns.DEGREES
    if not (axes := list(options.axes or columns.find_pair(free, pairs))):
        raise DataError(
            f"Cannot tell which of the columns {listed(table)} hold the positions; add "
            "--axes ROW COL, or delete the header if the file is a matrix."
        )
    if len(options.value) > 1:
        raise DataError("A grid has one variable; give --value one column, or add --kind points.")
    value = options.value[0] if options.value else columns.choose_value(table, axes)
    columns.check_filled(table, axes)
    others = [name for name in free if name not in (value, *axes)]
    table, dates = columns.with_labels(table, form.typed, form.places, others).copy(deep=False), {}
    for name in axes:
        if columns.holds_dates(table[name]) or columns.key(name) in columns.TIMES:
            given = parse_times(table[name], options.dayfirst)
            if given.dtype.kind == "M":
                dates[name], table[name] = regular(given)
    if not dates:
        refuse(options, "a grid with no axis of dates", "dayfirst")
    table = decoded(columns.with_numbers(table, [value, *axes]), options.missing, axes, dates)
    try:
        grid = Grid.from_table(table, value, axes)
    except DataError as error:
        if options.axes or options.kind or columns.find_pair(axes, columns.INDICES):
            raise
        raise DataError(f"{str(error)[:-1]} (for scattered points, add --kind points).") from None
    along = []
    for name, at in grid.coords.items():
        if name in dates:
            at = dates[name].index[at.astype(np.intp)]
        elif is_longitude(name) and at[-1] - at[0] < np.ptp(table[name]) - 1:  # as in the file
            at = at % 360 if at[0] < 0 else np.where(at > table[name].max(), at - 360, at)
        along.append(Axis(pd.Index(at), [name]))
    cells = pd.Series(origin(grid).table.index, table.index)
    origin(grid).source = replace(form, values=[value], cells=cells, axes=along)
    return grid


def _points(table: pd.DataFrame, form: TableForm, options: Options) -> Points:
    coords, values, others = chosen_columns(table, options)
    table = columns.with_labels(table, form.typed, form.places, others)
    points, lines = as_points(table, coords, values, options, form.typed.style.decimal)
    cells = pd.Series(np.arange(len(lines)), lines)
    origin(points).source = replace(form, values=values, cells=cells)
    return points
