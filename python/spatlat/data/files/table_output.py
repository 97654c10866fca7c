"""Writing tables, and grids in the form of the table that they came from."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.files.delimited import Style
from spatlat.data.files.matrix import MatrixForm
from spatlat.data.files.tables import SUFFIXES, LongForm
from spatlat.data.files.text import protected
from spatlat.data.files.workbook import write_workbook
from spatlat.data.files.writing import drafted
from spatlat.data.grid import Grid
from spatlat.errors import DataError


def write_frame(
    path: str | os.PathLike[str], frame: pd.DataFrame, style: Style | None = None
) -> None:
    """Write the columns, without the index."""
    _write(Path(path), {"values": frame}, style)


def write_grid_table(path: str | os.PathLike[str], grid: Grid, mean: Any, std: Any) -> bool:
    """Write values over a grid. False says that `std` is left out, as from a matrix in text."""
    path, form = Path(path), grid._source
    layers = {
        name: np.asarray(x, dtype=float).reshape(grid.shape)
        for name, x in (("values", mean), ("std", std))
        if x is not None
    }
    if isinstance(form, MatrixForm):
        frames = {name: _matrix(form, values) for name, values in layers.items()}
        _write(path, frames, form.style, header=form.cols is not None, gap="NA")
        return std is None or path.suffix.lower() == ".xlsx"
    if isinstance(form, LongForm):
        table, value, style = _every_cell(form, grid), form.value, form.style
    else:
        cells = pd.MultiIndex.from_product(list(grid.coords.values()), names=list(grid.coords))
        table, value, style = (
            cells.to_frame(index=False),
            unused(getattr(form, "name", "value"), grid.coords),
            None,
        )
    table[value] = layers["values"].ravel()[table.index]
    if std is not None:
        errors = layers["std"].ravel()[table.index]
        table.insert(table.columns.get_loc(value) + 1, unused(f"{value}_std", table), errors)
    _write(path, {"values": table}, style)
    return True


def unused(name: str, taken: Any) -> str:
    return unused(f"{name}_", taken) if name in taken else name


def _matrix(form: MatrixForm, values: Array) -> pd.DataFrame:
    frame = pd.DataFrame(
        values.reshape(form.shape), columns=pd.Index(form.cols, dtype=object) if form.cols else None
    )
    if form.rows is not None:
        frame.insert(0, form.corner, form.rows, allow_duplicates=True)
    return frame


def _every_cell(form: LongForm, grid: Grid) -> pd.DataFrame:
    """The rows of the file in their order, then one for each cell that it lacked."""
    absent = np.setdiff1d(np.arange(grid.values.size), form.table.index, assume_unique=True)
    table = form.table.astype({k: "Int64" for k, x in form.table.items() if x.dtype.kind == "i"})
    table = table.reindex(np.append(table.index, absent))
    for (name, along), at in zip(
        form.axes.items(), np.unravel_index(absent, grid.shape), strict=True
    ):
        given = pd.Index(form.table[name])
        table[name] = given.append(along[at]) if len(at) else given
    return table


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
    if style is None or style.suffix != suffix:
        style = Style(suffix, "," if suffix == ".csv" else "\t")
    with drafted(path) as draft:
        if suffix == ".xlsx":
            write_workbook(draft, frames, header)
            return
        frame = next(iter(frames.values()))
        text = pd.DataFrame({i: _as_text(x) for i, (_, x) in enumerate(frame.items())})
        names = [
            str(name).replace(".", style.decimal)
            if isinstance(name, float)
            else protected(str(name))
            for name in frame.columns
        ]
        if style.sep == " " and not names[0]:
            names[0] = "row"  # Spaces cannot show an empty cell.
        text.to_csv(
            draft,
            sep=style.sep,
            decimal=style.decimal,
            encoding=style.encoding,
            header=header and names,
            index=False,
            na_rep="NA" if style.sep == " " or len(names) == 1 else gap,
        )


def _as_text(column: pd.Series) -> pd.Series:
    column = column.reset_index(drop=True)
    if column.dtype.kind in "fiubmM":
        return column
    return column.astype(object).map(lambda x: protected(x) if isinstance(x, str) else x)
