"""A table that is the grid itself, with or without labels on its rows and columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array, Shape
from spatlat.data.grid import Grid
from spatlat.data.origin import origin
from spatlat.data.parsing.dates import parse_times
from spatlat.data.parsing.long_form import even_spacing
from spatlat.data.parsing.times import regular
from spatlat.errors import DataError
from spatlat.files.codes import without_plain_codes
from spatlat.files.options import Options
from spatlat.files.tabular.columns import holds_dates
from spatlat.files.tabular.delimited import Sheet
from spatlat.files.tabular.margins import is_margin, skipped
from spatlat.files.tabular.text import NUMBER, to_numbers
from spatlat.files.tabular.typed import Typed


@dataclass
class MatrixForm:
    """What it takes to write a grid as the matrix that it came from."""

    typed: Typed
    shape: Shape
    #: The line of each row of the grid, and the column in the file of each column; or else -1.
    lines: Array
    columns: Array
    #: Where the labels of the rows and of the columns stand, if there are any.
    label_column: int | None = None
    label_line: int | None = None
    #: A label for every row and column, for those that the file skipped.
    rows: Sequence[Any] = ()
    cols: Sequence[Any] = ()


def labels_matrix(header: list[str]) -> bool:
    """Whether the header, after its corner, numbers or letters the columns."""
    header = [name for name in header if not is_margin(name)]
    return _is_series(header) or _is_series(header[1:])


def _is_series(labels: list[str]) -> bool:
    lettered = len(labels) > 1 and [s.lower() for s in labels] == _letters(len(labels))
    return lettered or _label_positions(labels) is not None


def _label_positions(labels: Sequence[object]) -> Array | None:
    """The numbers in labels such as 1, 2, 3 or V1, V2, V3."""
    parts = pd.Series(labels).astype(str).str.extract(r"^(\D*?)(-?\d+(?:\.\d+)?)$")
    if len(parts) < 2 or parts[1].hasnans or parts[0].str.lower().nunique() > 1:
        return None
    numbers = pd.to_numeric(parts[1]).to_numpy()
    return np.abs(numbers) if parts[0].iloc[0] else numbers


def read_matrix(sheet: Sheet, options: Options) -> Grid:
    header, body = sheet.header, sheet.body
    names = header or ["" if pd.isna(cell) else cell for cell in body.iloc[0]]
    kept = [not is_margin(name) for name in names]
    # Above a column of labels, such a word says what the matrix holds.
    first = to_numbers(body.iloc[0 if header else 1 :, 0]).to_numpy(dtype=float)
    kept[0] = kept[0] or np.isnan(first).all() or _is_even(first)
    skipped("column", compress(names, np.logical_not(kept)), "sum up the others")
    header, body = header and list(compress(header, kept)), body.loc[:, kept]
    numbers = body.apply(to_numbers)
    values = numbers.to_numpy(dtype=float)
    if _looks_long(values):
        raise DataError(
            "The first columns look like the positions of a long table; start the file with a "
            "header such as row,col,value, or save it as .npy if it is a matrix."
        )
    cols, top = None, 0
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
    cells = np.ascontiguousarray(values[top:, left:])
    cells = without_plain_codes(cells, options.missing, "The matrix")
    down = body.iloc[top:, 0]
    across = header or ([sheet.corner] * left + list(values[0, left:]) if top else None)
    rows = _label_positions(down.tolist()) if left else None
    if dated := left and holds_dates(down):
        times, rows = regular(parse_times(down, options.dayfirst))
    elif options.dayfirst is not None:
        raise DataError("The matrix has no dates; leave out --dayfirst and --monthfirst.")
    elif left and rows is None and sorted(down.astype(str).str.lower()) == _letters(len(down)):
        rows = np.argsort(np.argsort(down.str.lower().to_numpy()))
    grid = _labelled(cells, rows, cols)
    shape = grid.shape if grid.ndim == 2 else cells.shape
    lines = _placed(body.index[top:], rows, grid, "row")
    form = MatrixForm(sheet.typed, shape, lines, _placed(body.columns[left:], cols, grid, "col"))
    if left:
        form.label_column = body.columns[0]
        form.rows = times.index if dated else _all_labels(list(down), rows, grid, "row")
    if across:
        form.label_line = body.index[0] if top else None
        form.cols = _all_labels(across[left:], cols, grid, "col")
    origin(grid).source = form
    return grid


def _placed(found: pd.Index, positions: Array | None, grid: Grid, axis: str) -> Array:
    if positions is None:
        return found.to_numpy()
    along = grid.coords[axis]
    order = np.argsort(along)
    placed = np.full(len(along), -1)
    placed[order[pd.Index(along[order]).get_indexer(positions, "nearest")]] = found
    return placed


def _all_labels(labels: list[Any], positions: Array | None, grid: Grid, axis: str) -> list[Any]:
    """The labels in the grid's order, with new ones for the lines that the file skipped."""
    if positions is None:
        return labels
    prefix = re.sub(r"-?[\d.]+$", "", labels[0]) if isinstance(labels[0], str) else ""
    known = {at: x for at, x in zip(positions, labels, strict=True) if isinstance(x, str)}
    plain = [int(at) if at % 1 == 0 else float(at) for at in grid.coords[axis]]
    return [
        known.get(at, f"{prefix}{at}") if prefix or not NUMBER.fullmatch(known.get(at, "0")) else at
        for at in plain
    ]


def _letters(count: int) -> list[str]:
    return list(ascii_lowercase[:count])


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
