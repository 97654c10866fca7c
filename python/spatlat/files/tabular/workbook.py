"""Excel workbooks."""

import datetime
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import require, silence
from spatlat.errors import DataError
from spatlat.files.guarded import guarded
from spatlat.files.tabular.delimited import Sheet, parse_lines
from spatlat.files.tabular.text import protected

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384  # Excel's own
MAX_CELLS = 20_000_000
MAX_UNPACKED = 2**30
_TOO_LARGE = (
    f"The sheet spans over {MAX_CELLS:,} cells or {MAX_ROWS:,} rows; delete stray cells far from "
    "the table, or save it as CSV."
)
#: openpyxl's remarks on parts of a workbook that are not read, or are read as missing.
_NOT_READ = (
    "Workbook contains no|.*(will be (removed|ignored|discarded|treated)|invalid dependency)|"
    "Defined names|Print area|Unknown type|DrawingML|Unable to read chart|.* image format"
)

Cells = dict[int, dict[int, Any]]


def read_workbook(path: Path, name: str | None, headed: bool) -> Sheet:
    """The cells are laid out as text, so that a sheet is read by the same rules as a CSV file."""
    openpyxl = require("openpyxl", "io")
    silence(_NOT_READ, r"openpyxl\.")
    with path.open("rb") as file:
        try:
            rows = _cells(openpyxl, file, name)
        except (DataError, MemoryError):
            raise
        except Exception:  # A damaged archive fails in many ways, in zlib, XML and openpyxl.
            raise DataError(
                "The file is empty, cut short, locked by a password or not a workbook; save it "
                "again as .xlsx or CSV."
            ) from None
    width = 1 + max((max(row) for row in rows.values()), default=0)
    if max(rows, default=0) * width > MAX_CELLS:
        raise DataError(_TOO_LARGE)
    lines = ["\t"] * (1 + max(rows, default=0))
    for n, row in rows.items():
        lines[n] = "\t".join(_as_text(row.get(i)) for i in range(width))
    sheet = parse_lines(lines, ".xlsx", "\t", headed)
    sheet.typed.stored = rows
    for n in range(sheet.typed.lines[0]) if (names := sheet.typed.header) else ():
        for i, value in rows.get(n, {}).items():
            if names and _as_text(value) == names.get(i):
                names[i] = value
    for i in sheet.body:
        filled = sheet.body[i].dropna().index
        if len(filled) and all(isinstance(rows[n].get(i), datetime.date) for n in filled):
            sheet.body[i] = pd.to_datetime(sheet.body[i], format="ISO8601")
    return sheet


def _cells(openpyxl: Any, file: Any, name: str | None) -> Cells:
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
            raise DataError("The workbook unpacks to over 1 GiB; save the sheet as CSV.")
    rows: Cells = {}
    formulas = set()
    with closing(openpyxl.load_workbook(file, read_only=True)) as book:
        sheet = _choose(book.worksheets, name)
        for n, i, cell in _walk(sheet):
            if cell.data_type == "f":
                formulas.add((n, i))
            elif cell.value is not None:
                rows.setdefault(n, {})[i] = cell.value
    if not formulas:
        return rows
    with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        for n, i, cell in _walk(book[sheet.title]):
            if (n, i) in formulas:
                if cell.value is None and cell.data_type != "str":
                    raise DataError(
                        f"The formula in {cell.coordinate} has no saved result; open the workbook "
                        "in a spreadsheet program and save it again."
                    )
                rows.setdefault(n, {})[i] = cell.value
    return rows


def _choose(sheets: list[Any], name: str | None) -> Any:
    if name is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        found = [s for s in shown if any(cell.value is not None for *_, cell in _walk(s))]
        if not found:
            raise DataError("The workbook is empty.")
    else:
        found = [s for s in sheets if s.title.strip().lower() == str(name).strip().lower()]
    if len(found) == 1:
        return found[0]
    titles = ", ".join(sheet.title for sheet in found or sheets)
    if found:
        raise DataError(f"The workbook has the sheets {titles}; choose one with --sheet.")
    raise DataError(f"The workbook has no sheet {name!r}; its sheets are {titles}.")


def _walk(sheet: Any) -> Iterator[tuple[int, int, Any]]:
    """Each stored cell with its line and column. The sheet's declared size is not trusted."""
    sheet.reset_dimensions()
    blank, seen = require("openpyxl.cell.read_only", "io").EMPTY_CELL, 0
    for n, row in enumerate(sheet.iter_rows(), 1):
        if n > MAX_ROWS or (seen := seen + len(row)) > MAX_CELLS:
            raise DataError(_TOO_LARGE)
        if row:
            yield from ((n, i, cell) for i, cell in enumerate(row) if cell is not blank)


def _as_text(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    text = re.sub(r"[\t\r\n]+", " ", protected(value) if value[:1] == "'" else value)
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def write_workbook(path: Path, frames: Mapping[str, pd.DataFrame], header: bool) -> None:
    """A sheet for each frame."""
    openpyxl = require("openpyxl", "io")
    if any(len(x) + header > MAX_ROWS or x.shape[1] > MAX_COLUMNS for x in frames.values()):
        raise DataError("The table is too large for a sheet of a workbook; write it as .csv.")
    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if pd.isna(value) is True:
            return None
        dated = isinstance(value, datetime.date) and value.year > 1900
        dated = dated or isinstance(value, datetime.time | datetime.timedelta)
        if isinstance(value, int) or (dated and not getattr(value, "tzinfo", None)):
            return value
        # Left alone, openpyxl rounds to 16 digits, and takes text that starts with = for a formula.
        made = openpyxl.cell.WriteOnlyCell(sheet, re.sub(r"[\0-\10\13\14\16-\37]", " ", str(value)))
        made.data_type = "n" if isinstance(value, float | Decimal) and math.isfinite(value) else "s"
        if isinstance(value, Decimal) and (zeros := re.search(r"\.(\d*0)$", str(value))):
            made.number_format = "0." + "0" * len(zeros[1])
        return made

    for title, frame in frames.items():
        sheet = book.create_sheet(title)
        with _spooled(sheet, path.with_name(f"{title}.xml")):
            if header:
                sheet.append([cell(sheet, name) for name in frame.columns])
            for row in frame.itertuples(index=False, name=None):
                sheet.append([cell(sheet, value) for value in row])
    with guarded() as opened:
        book.save(opened(path, "w"))


@contextmanager
def _spooled(sheet: Any, path: Path) -> Iterator[None]:
    """The rows wait at `path`. openpyxl's own temporary file would outlast a failure."""
    with guarded(hold_interrupt=False) as opened:
        writer = require("openpyxl.worksheet._writer", "io").WorksheetWriter
        sheet._writer = writer(sheet, opened(path, "w"))
        try:
            sheet._writer.write_top()
            yield
            sheet.close()
        finally:  # left to the collector, these would write to a closed file
            for stream in filter(None, (sheet._rows, sheet._writer)):
                stream.close()
    sheet._writer.out, sheet._writer.cleanup = path, path.unlink
