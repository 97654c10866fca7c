"""A table's cells as they were typed, kept so that they can be written back."""

import io
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

#: Stands for a line break inside a quoted cell.
BREAK = "\x1f"


class Style(NamedTuple):
    """How a file was written."""

    suffix: str
    sep: str
    decimal: str = "."
    encoding: str = "utf-8"


@dataclass
class Typed:
    """The rows below the header. They are split into cells only on demand."""

    style: Style
    text: bytes = field(repr=False)
    lines: pd.Index
    #: The columns of the text that belong to the table, and those of them that hold numbers.
    columns: list[int]
    numeric: list[int]
    header: dict[int, Any] | None
    #: Of a workbook: its values, by line and column.
    stored: dict[int, dict[int, Any]] | None = field(default=None, repr=False)

    def cells(self) -> pd.DataFrame:
        if self.stored is not None:
            rows = [[self.stored[n].get(i) for i in self.columns] for n in self.lines]
            return pd.DataFrame(rows, self.lines, self.columns, dtype=object)
        cells = self.spellings(self.columns)
        if BREAK.encode() in self.text:
            cells = cells.map(lambda cell: cell.replace(BREAK, "\n")).astype(object)
        return cells

    def spellings(self, columns: list[int]) -> pd.DataFrame:
        sep = self.style.sep
        return pd.read_csv(
            io.BytesIO(self.text),
            sep=sep,
            header=None,
            usecols=columns,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=b'"' in self.text and pads_quotes(self.text.decode(), sep),
        ).set_axis(self.lines)


class Axis(NamedTuple):
    """The label of every position along an axis, and the columns that say where a row is on it."""

    labels: pd.Index
    columns: list[str]


@dataclass(frozen=True)
class TableForm:
    """What it takes to write data back into the headed table that they came from."""

    typed: Typed
    #: Where each named column stands in the file.
    places: dict[str, int]
    #: The columns that were read as values.
    values: list[str] = field(default_factory=list)
    #: For each line that was read, the index of its values in the data, raveled over the axes.
    cells: pd.Series | None = None
    axes: list[Axis] = field(default_factory=list)
    #: Rows that the file lacked go among the others, and not after them.
    in_order: bool = False
    #: What is added to the name of the values, in a file of their standard deviations.
    role: str = ""

    @property
    def value(self) -> str:
        """As the file spells it."""
        return str((self.typed.header or {})[self.places[self.values[0]]]).strip() + self.role


def pads_quotes(text: str, sep: str) -> bool:
    """Whether spaces stand between a delimiter and a quoted cell, and so are no part of cells."""
    return re.search(rf'(?:^|{re.escape(sep)}) +"(?!")', text, re.MULTILINE) is not None
