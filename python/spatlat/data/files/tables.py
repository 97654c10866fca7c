"""Reading a grid from a file: a NumPy array, a long table or a matrix."""

import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.files.delimited import Sheet, read_sheet
from spatlat.data.grid import Grid
from spatlat.data.long_form import even_spacing
from spatlat.errors import DataError

#: Column names that need no --axes, best pair first.
_AXES = [
    ("row", "col"),
    ("row", "column"),
    ("y", "x"),
    ("northing", "easting"),
    ("lat", "lon"),
    ("latitude", "longitude"),
]
_MISSING_CODES = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-3276[78]|32767|65535|.*e\+[23]\d")


def read_grid(
    path: str | os.PathLike[str], value: str | None = None, axes: Sequence[str] | None = None
) -> Grid:
    """Read a .npy array, or a .csv, .tsv or .txt file that holds a long table or a matrix.

    `value` and `axes` name columns of a long table, in any case. They may be left out when the
    header leaves no doubt.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    try:
        path.stat()
        if suffix not in (".npy", ".csv", ".tsv", ".txt"):
            raise DataError("Only .npy, .csv, .tsv and .txt files can be read; save it as one.")
        sheet = None if suffix == ".npy" else read_sheet(path.read_bytes())
        if sheet and sheet.header and (value or axes or not _labels_matrix(sheet.header)):
            return _long_table(sheet.body.set_axis(sheet.header, axis=1), value, axes)
        if value or axes:
            raise DataError("The file has no header of column names for --value and --axes to use.")
        return _matrix(sheet) if sheet else _array(path)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _array(path: Path) -> Grid:
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError):
        raise DataError(
            "The file is cut short or is not an array of numbers; write it with numpy.save."
        ) from None
    return Grid(values)


def _long_table(table: pd.DataFrame, value: str | None, axes: Sequence[str] | None) -> Grid:
    known = {name for pair in _AXES for name in pair}
    names = [name.lower() if name.lower() in known else name for name in table.columns]
    # A column with no name is a margin or the row numbers that R and pandas write.
    table = table.set_axis(names, axis=1).loc[:, [bool(name) for name in names]]
    table, names = table.dropna(how="all"), list(table.columns)

    def spelt(name: str) -> str:
        alike = [n for n in names if n.casefold().split() == name.casefold().split()]
        return alike[0] if alike and name not in names else name

    value = value and spelt(value)
    axes = axes or next((pair for pair in _AXES if set(pair) <= set(names) - {value}), None)
    if not axes:
        raise DataError(
            f"Cannot tell which of the columns {', '.join(names)} hold the positions; add "
            "--axes ROW COL, or delete the header if the file is a matrix."
        )
    axes = [spelt(name) for name in axes]
    if not value:
        others = [name for name in names if name not in axes]
        numeric = [name for name in others if _as_numbers(table[[name]]).notna().any(axis=None)]
        choices = numeric or others
        if not choices:
            raise DataError(f"The table has no column of values beside {', '.join(names)}.")
        if len(set(choices)) > 1 and set(axes) <= set(names):
            raise DataError(
                f"Cannot tell which of the columns {', '.join(choices)} to fit; add "
                f"--value {shlex.quote(choices[-1])}, or another of them."
            )
        value = choices[0]
    return _without_codes(Grid.from_table(table, value, axes))


def _labels_matrix(header: list[str]) -> bool:
    """Whether the header, after its corner, numbers or letters the columns."""
    return _is_series(header) or _is_series(header[1:])


def _is_series(labels: list[str]) -> bool:
    lettered = len(labels) > 1 and [s.lower() for s in labels] == [*ascii_lowercase[: len(labels)]]
    return lettered or _label_positions(labels) is not None


def _label_positions(labels: Sequence[object]) -> Array | None:
    """The numbers in labels such as 1, 2, 3 or V1, V2, V3."""
    parts = pd.Series(labels).astype(str).str.extract(r"^(\D*?)(-?\d+(?:\.\d+)?)$")
    if len(parts) < 2 or parts[1].hasnans or parts[0].str.lower().nunique() > 1:
        return None
    numbers = pd.to_numeric(parts[1]).to_numpy()
    return np.abs(numbers) if parts[0].iloc[0] else numbers


def _matrix(sheet: Sheet) -> Grid:
    header, body = sheet.header, sheet.body
    numbers = _as_numbers(body)
    values = numbers.to_numpy(dtype=float)
    if _looks_long(values):
        raise DataError(
            "The first columns look like the positions of a long table; start the file with a "
            "header such as row,col,value, or save it as .npy if it is a matrix."
        )
    rows = cols = None
    top = 0
    left = int(body.iloc[:, 0].notna().any() and np.isnan(values[:, 0]).all())
    if header:
        left = left or int(not _is_series(header))
        cols = _label_positions(header[left:])
    elif _has_label_corner(sheet, values):
        top, left, cols = 1, 1, values[0, 1:]
    elif _counts(values[:, left:], "row"):
        top, cols = 1, values[0, left:]
    if not left and _counts(values[top:].T, "column"):
        left, cols = 1, None if cols is None else cols[1:]
    if left:
        rows = _label_positions(body.iloc[top:, 0].tolist())

    text = (numbers.isna() & body.notna()).iloc[top:, left:]
    if text.any(axis=None):
        i, j = np.argwhere(text)[0] + (top, left)
        raise DataError(
            f"Line {body.index[i]} holds {body.iat[i, j]!r}, which is not a plain number; correct "
            "it or write NA."
        )
    if not left and (empty := [n for n in sheet.empty_lines if n > body.index[top]]):
        raise DataError(
            f"Line {empty[0]} has only empty cells, so it could be a spacer or a row of missing "
            "values; delete it or write NA in its cells."
        )
    return _without_codes(_labelled(np.ascontiguousarray(values[top:, left:]), rows, cols))


def _labelled(values: Array, rows: Array | None, cols: Array | None) -> Grid:
    """A matrix as written, or placed by its labels if they are shuffled or have gaps."""
    if rows is None and cols is None:
        return Grid(values.ravel() if 1 in values.shape else values)
    coords = {
        "row": np.arange(values.shape[0]) if rows is None else rows,
        "col": np.arange(values.shape[1]) if cols is None else cols,
    }
    if all(map(_is_even, coords.values())):
        return Grid(values, coords=coords)
    table = pd.MultiIndex.from_product(list(coords.values()), names=list(coords)).to_frame(False)
    return Grid.from_table(table.assign(value=values.ravel()), "value", list(coords))


def _has_label_corner(sheet: Sheet, values: Array) -> bool:
    """Whether the first cell is the corner of numeric labels, rather than a missing value."""
    if min(values.shape) < 3 or not np.isnan(values[0, 0]):
        return False
    across, down = values[0, 1:], values[1:, 0]
    if sheet.corner and pd.isna(sheet.body.iat[0, 0]):  # Written as NA.
        return min(values.shape) > 3 and _is_even(across) and _is_even(down)
    if np.isnan(down).all():  # The rows are named, so a corner with a name may be the first row's.
        return not sheet.corner or (len(across) > 4 and _is_even(across))
    gaps = np.diff(across)
    if not ((gaps > 0).all() or (gaps < 0).all()) or not pd.Index(down).dropna().is_unique:
        return False
    if (len(across) > 2 and _is_even(across)) or (gaps.min() == 1 and (across % 1 == 0).all()):
        return not np.isnan(down).any()
    if not sheet.corner and (_is_even(down) or (np.diff(down) > 0).all()):
        raise DataError(
            "The first cell is empty, so the first row and column could be labels or data; write "
            "NA there if they are data, or number them 1, 2, 3, … if they are labels."
        )
    return False


def _counts(values: Array, line: str) -> bool:
    """Whether `values[0]` numbers the cells beside it, although no corner cell says so."""
    if min(values.shape) < 2 or len(first := values[0]) < 3 or not _is_even(first):
        return False
    if _is_even(values[1]):
        return False
    fractions = bool((values[1:] % 1 > 0).any())
    counting = first[0] in (0, 1) and (np.diff(first) == 1).all()
    if counting and (fractions or len(first) > 4):
        return True
    if counting or len(first) > 4:
        raise DataError(
            f"The first {line} is evenly spaced, so it could be labels or data; delete it if it "
            "is labels, or save the matrix as .npy."
        )
    return False


def _looks_long(values: Array) -> bool:
    """Whether some leading columns repeat their values, but between them tell the rows apart."""
    for start, stop in ((0, 2), (0, 3), (1, 3)):
        if stop <= values.shape[1]:
            positions = pd.DataFrame(values[:, start:stop]).dropna()
            levels, n = positions.nunique(), len(values)
            distinct = len(positions.drop_duplicates())
            # A small matrix of counts can pass by chance, but seldom fills the lattice.
            room = 4 if n > 20 or positions[0].is_monotonic_increasing else 1.5
            repeat = levels.min() > 1 and levels.max() <= 0.7 * n and n > values.shape[1]
            if repeat and distinct >= 0.9 * n and levels.astype(float).prod() <= room * n:
                return True
    return False


def _is_even(positions: Array) -> bool:
    try:
        even_spacing("", positions)
    except DataError:
        return False
    return True


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    return table.apply(pd.to_numeric, errors="coerce")


def _without_codes(grid: Grid) -> Grid:
    """Refuse a grid whose extreme is a customary missing-value code, far from the other values."""
    observed = grid.values[np.isfinite(grid.values)]
    for code in (observed.min(), observed.max()) if observed.size else ():
        if not _MISSING_CODES.fullmatch(f"{code:.10g}"):
            continue
        rest = observed[observed != code]
        if rest.size and (np.abs(rest - code).min() > np.ptp(rest) or code < 0 <= rest.min()):
            raise DataError(
                f"The value {code:.10g} is far from all others and looks like a code for missing; "
                "replace it with NA, or save the grid as .npy if it is real."
            )
    return grid
