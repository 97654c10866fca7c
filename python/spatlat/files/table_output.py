"""Writing tables, and results into the table that their data came from."""

import os
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.grid import Grid
from spatlat.data.origin import origin
from spatlat.data.parsing.dates import spelt_like
from spatlat.errors import DataError
from spatlat.files.gridded.layers import Source
from spatlat.files.gridded.placing import labels_of
from spatlat.files.rasters import source_of
from spatlat.files.tables import SUFFIXES
from spatlat.files.tabular.columns import key
from spatlat.files.tabular.matrix import MatrixForm
from spatlat.files.tabular.text import as_label, plain_spelling, protected
from spatlat.files.tabular.typed import Style, TableForm, Typed
from spatlat.files.tabular.workbook import write_workbook
from spatlat.files.writing import drafted


class _AsTyped(str):
    """Text from a text file. It is written back with no apostrophe added."""


def write_frame(
    path: str | os.PathLike[str], frame: pd.DataFrame, style: Style | None = None
) -> None:
    """Write the columns, without the index."""
    _write(Path(path), {"values": frame}, style)


def write_grid_table(path: str | os.PathLike[str], grid: Grid, mean: Any, std: Any) -> bool:
    """Write values over a grid. False says that `std` is left out, as from a matrix in text."""
    path, form = Path(path), origin(grid).source
    mean, std = (x if x is None else np.asarray(x, dtype=float).ravel() for x in (mean, std))
    if isinstance(form, MatrixForm):
        frames = {"values": _matrix(path, form, mean, np.ravel(grid.values))}
        if std is not None:
            frames["std"] = _matrix(path, form, std, None)
        _write(path, frames, form.typed.style, header=form.typed.header is not None, gap="NA")
        return std is None or path.suffix.lower() == ".xlsx"
    if isinstance(form, TableForm):
        write_into(path, form, mean, std, np.ravel(grid.values))
        return True
    source = source_of(grid)
    labels = _labels(source, grid)
    table = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(False)
    value = unused(source.name, table)
    for name, values in ((value, mean), (f"{value}_std", std)):
        if values is not None:
            table[unused(name, table)] = source.lattice.given(values.reshape(grid.shape)).ravel()
    write_frame(path, table)
    return True


def write_into(path: Path, form: TableForm, mean: Any, std: Any, given: Any = None) -> None:
    """The table as it was typed, with `mean` wherever that differs from the values `given`.

    Each has a column for each of the form's values. Those that the table lacks are added.
    """
    assert form.cells is not None and form.typed.header is not None
    table, cells = _every_cell(path, form, form.cells)
    names = {i: _name(path, form.typed, name) for i, name in form.typed.header.items()}
    order, placed = list(table), cells >= 0

    def column(values: Any, j: int) -> Array:
        values = np.asarray(values, dtype=float).reshape(-1, len(form.values))[cells, j]
        return np.where(placed, values, np.nan)

    def add(name: str, values: Array, after: int) -> int:
        new = max(order) + 1
        order.insert(order.index(after) + 1, new)
        names[new] = unused(name, [str(other).strip() for other in names.values()])
        columns[new] = values
        return new

    columns = {i: x.to_numpy() for i, x in table.items()}
    for j, name in enumerate(form.values):
        new = column(mean, j)
        if given is None:
            at = add(f"{name}_mean" if name in form.places else name, new, order[-1])
        else:
            at = form.places[name]
            same = _unchanged(new, column(given, j)) & (not form.role)
            columns[at] = np.where(same & (table.index >= 0), columns[at], new.astype(object))
            if form.role:
                names[at] = unused(f"{str(names[at]).strip()}{form.role}", names.values())
        if std is not None:
            add(f"{name if given is None else str(names[at]).strip()}_std", column(std, j), at)
    frame = pd.DataFrame({i: pd.Series(columns[i], dtype=columns[i].dtype) for i in order})
    header = pd.Index([names[i] for i in order], dtype=object)
    write_frame(path, frame.set_axis(header, axis=1), form.typed.style)


def unused(name: str, taken: Any) -> str:
    return unused(f"{name}_", taken) if name in taken else name


def _unchanged(new: Array, old: Array) -> Array:
    return np.isclose(new, old, rtol=1e-13, atol=0, equal_nan=True)


def _labels(source: Source, grid: Grid) -> dict[str, Any]:
    """The labels along each axis, or else its positions. A lone date or name is kept too."""
    labels = {}
    for name, along in labels_of(source).items():
        if name in grid.coords or (along is not None and along.dtype.kind not in "fiu"):
            along = grid.coords[name] if along is None else along
            labels[name] = (
                np.char.decode(along, errors="replace") if along.dtype.kind == "S" else along
            )
    return labels


def _cells(path: Path, typed: Typed) -> pd.DataFrame:
    """Text stays as it is in text. Between that and a workbook, numbers stay numbers."""
    table = typed.cells()
    if typed.stored is not None:
        return table
    for i, column in table.items():
        codes, distinct = pd.factorize(column)
        cells: list[Any]
        if path.suffix.lower() != ".xlsx":
            cells = [_AsTyped(cell) for cell in distinct]
        else:
            cells = [as_label(cell) if cell[:1] == "'" else cell or None for cell in distinct]
            plain = plain_spelling(pd.Series(distinct).str.strip(), typed.style.decimal)
            numbers = plain.str.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
            numbers &= ~plain.str.fullmatch(r"0\d+|\d{16,}")
            if i in typed.numeric:
                cells = [
                    Decimal(x) if is_one else cell
                    for x, is_one, cell in zip(plain, numbers, cells, strict=True)
                ]
        table[i] = pd.Series(np.array(cells, dtype=object)[codes], table.index, dtype=object)
    return table


def _name(path: Path, typed: Typed, name: Any) -> Any:
    if typed.stored is not None:
        return name
    return as_label(name) or None if path.suffix.lower() == ".xlsx" else _AsTyped(name)


def _every_cell(path: Path, form: TableForm, known: pd.Series) -> tuple[pd.DataFrame, Array]:
    """The lines of the file, and as line -1 each cell that it lacked; and their cells, or -1."""
    table = _cells(path, form.typed)
    cells = known.reindex(table.index, fill_value=-1).to_numpy()
    shape = [len(axis.labels) for axis in form.axes]
    if not shape or not len(absent := np.setdiff1d(np.arange(np.prod(shape)), cells)):
        return table, cells
    new = pd.DataFrame(None, np.full(len(absent), -1), table.columns, dtype=object)
    places = np.unravel_index(known.to_numpy(), shape), np.unravel_index(absent, shape)
    for axis, there, wanted in zip(form.axes, *places, strict=True):
        seen, first = np.unique(there, return_index=True)
        unseen = np.setdiff1d(wanted, seen)
        for name in axis.columns:
            spelt = np.empty(len(axis.labels), object)
            spelt[seen] = table.loc[known.index[first], form.places[name]]
            spelt[unseen] = _like(axis.labels, unseen, seen, spelt[seen], name)
            new[form.places[name]] = pd.Series(spelt[wanted], new.index, dtype=object)
    table, cells = pd.concat([table, new]), np.append(cells, absent)
    if form.in_order:
        lines = np.full(shape[0], -1)
        lines[known] = known.index
        order = np.argsort(np.append(form.typed.lines, _among(lines)[absent]), kind="stable")
        return table.iloc[order], cells[order]
    return table, cells


def _like(labels: Any, new: Array, known: Array, cells: Any, name: str) -> list[Any]:
    """The labels at the `new` positions, written as the `cells` at the known ones are."""
    if isinstance(labels, pd.DatetimeIndex) and len(new):
        return spelt_like(labels[new], labels[known], list(cells), key(name))
    found = [labels[i] for i in new]
    return [int(x) if isinstance(x, float) and x % 1 == 0 else x for x in found]


def _among(places: Array) -> Array:
    """For each place of -1, a fraction that puts it after its neighbour in the file."""
    known = places[places >= 0]
    step = -1 if known[-1] < known[0] else 1
    along = pd.Series(places[::step]).where(lambda x: x >= 0)
    after = along.isna().groupby(along.notna().cumsum()).cumsum()
    return (along.ffill() + after / (len(places) + 1)).to_numpy()[::step]


def _matrix(path: Path, form: MatrixForm, values: Array, given: Array | None) -> pd.DataFrame:
    rows, cols = _among(form.lines), _among(form.columns)
    table = _cells(path, form.typed)
    table = table.reindex(index=np.union1d(table.index, rows))
    table = table.reindex(columns=np.union1d(table.columns, cols))
    cells = table.to_numpy(dtype=object, copy=True)
    down, across = table.index.get_indexer(rows), table.columns.get_indexer(cols)
    values, block = values.reshape(form.shape), np.ix_(down, across)
    same = False if given is None else _unchanged(values, given.reshape(form.shape))
    cells[block] = np.where(same, cells[block], values.astype(object))
    if form.label_column is not None:
        labels = cells[:, table.columns.get_loc(form.label_column)]
        new, known = np.flatnonzero(form.lines < 0), np.flatnonzero(form.lines >= 0)
        labels[down[new]] = _like(form.rows, new, known, labels[down[known]], "")
    header = form.typed.header or {}
    names = np.array([_name(path, form.typed, header.get(i, "")) for i in table.columns], object)
    labels = names if form.label_line is None else cells[table.index.get_loc(form.label_line)]
    for j in np.flatnonzero(form.columns < 0):
        labels[across[j]] = form.cols[int(j)]
    return pd.DataFrame(cells, columns=pd.Index(names, dtype=object), dtype=object)


def _write(
    path: Path,
    frames: Mapping[str, pd.DataFrame],
    style: Style | None = None,
    header: bool = True,
    gap: str = "",
) -> None:
    """Text holds only the first frame."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise DataError(f"Cannot write {path}: the name must end in one of {', '.join(SUFFIXES)}.")
    style = style or Style("", "")
    if style.suffix != suffix:
        decimal = "." if style.suffix == ".xlsx" else style.decimal
        sep = "\t" if suffix != ".csv" else "," if decimal == "." else ";"
        style = Style(suffix, sep, decimal, style.encoding)
    with drafted(path) as draft:
        if suffix == ".xlsx":
            write_workbook(draft, frames, header)
            return
        frame = next(iter(frames.values()))
        gap = "NA" if style.sep == " " or frame.shape[1] == 1 else gap
        text = pd.DataFrame({i: _as_text(x, style) for i, (_, x) in enumerate(frame.items())})
        names = _as_text(pd.Series(frame.columns, dtype=object), style).fillna("").tolist()
        if style.sep == " " and not names[0]:
            names[0] = "row"  # Spaces cannot show an empty cell.
        options = {"sep": style.sep, "decimal": style.decimal, "header": header and names}
        try:
            text.to_csv(draft, encoding=style.encoding, index=False, na_rep=gap, **options)
        except UnicodeEncodeError:
            text.to_csv(draft, encoding="utf-8-sig", index=False, na_rep=gap, **options)


def _as_text(column: pd.Series, style: Style) -> pd.Series:
    def spelt(cell: Any) -> Any:
        if isinstance(cell, str):
            return cell if isinstance(cell, _AsTyped) else protected(cell)
        if isinstance(cell, float) and cell == cell:
            return str(cell).replace(".", style.decimal)
        return str(cell).removesuffix(" 00:00:00") if dates and hasattr(cell, "hour") else cell

    column = column.reset_index(drop=True)
    if column.dtype.kind in "fiubmM":
        return column
    cells = column.to_numpy(dtype=object)
    dates = all(str(cell).endswith(" 00:00:00") for cell in cells if hasattr(cell, "hour"))
    return pd.Series([spelt(cell) for cell in cells], dtype=object)
