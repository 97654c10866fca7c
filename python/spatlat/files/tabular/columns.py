"""Telling what the columns of a headed table are for."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from spatlat.data.parsing.counters import counts_rows
from spatlat.data.parsing.dates import are_day_numbers
from spatlat.data.places import degree_names
from spatlat.errors import DataError, warn
from spatlat.files.tabular.delimited import Sheet
from spatlat.files.tabular.margins import skipped
from spatlat.files.tabular.text import DATE, NUMBER, to_numbers
from spatlat.files.tabular.typed import Typed

# Names that need no flag, best first. A pair is in the order of a grid's axes.
INDICES = [("row", "col"), ("row", "column")]
PLANAR = [("y", "x"), ("northing", "easting"), ("north", "east")]
DEGREES = [(a, b) for a in ("lat", "latitude") for b in ("lon", "long", "lng", "longitude")]
TIMES = ("date", "datetime", "timestamp", "time", "year", "month", "week", "day")
SITES = ("site", "station", "site_id", "station_id", "id", "code")
_KNOWN = {name for pair in INDICES + PLANAR + DEGREES for name in pair}
_LAYOUT = ("plot", "block", "rep", "replicate", *SITES, *TIMES)


def headed_table(sheet: Sheet) -> tuple[pd.DataFrame, dict[str, int]]:
    """The named columns, indexed by line, and where each stands in the file.

    Others are margins, or R's and pandas' row numbers.
    """
    names, first = list(sheet.header or ()), sheet.body.iloc[:, 0]
    if not names:
        raise DataError("The file has no header of column names; add one as its first line.")
    if not names[0] and first.dtype.kind not in "fiu":
        name = "time" if holds_dates(first) else "id"
        names[0] = "" if name in map(key, names) else name
    table = sheet.body.set_axis(names, axis=1).loc[:, [bool(name) for name in names]]
    if table.columns.has_duplicates:
        twin = table.columns[table.columns.duplicated()][0]
        raise DataError(f"The table has more than one column {twin!r}; rename or delete one.")
    table = _plain_names(table.dropna(how="all"))
    places = (i for i, name in zip(sheet.body, names, strict=True) if name)
    return table, dict(zip(table, places, strict=True))


def with_labels(
    table: pd.DataFrame, typed: Typed, places: Mapping[str, int], names: Iterable[str]
) -> pd.DataFrame:
    """Those of the named columns that spell a number in two ways, as 1.1 and 1.10, hold labels."""
    repeating = [
        name
        for name in names
        if table[name].dtype.kind in "fiu" and not table[name].dropna().iloc[:100_000].is_unique
        if len(table) < 100_000 or table[name].iloc[:100_000].nunique() < 20_000
    ]
    if not repeating:
        return table
    table = table.copy(deep=False)
    spellings = typed.spellings([places[name] for name in repeating]).loc[table.index]
    for name in repeating:
        cells = spellings[places[name]][table[name].notna()]
        first = cells.drop_duplicates()
        text = first.astype(str).str.strip()
        # 2 and 2.0 are one label.
        distinct = text[~text.str.replace(r"^[-+]|[.,]0*$", "", regex=True).duplicated()]
        numbers = table[name][distinct.index]
        if (twice := numbers.duplicated()).any():
            pair = " and ".join(distinct[numbers == numbers[twice].iloc[0]][:2])
            warn([f"Column {name!r} has {pair}, so it holds labels; spell numbers alike."])
            table[name] = cells.astype(str).str.strip().astype(object)
            typed.numeric.remove(places[name])
    return table


def _plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """With `Row` or `LON` in lower case, as formulas know them."""
    counts = Counter(name.lower() for name in table)
    plain = {name for name in _KNOWN if counts[name] == 1}
    return table.rename(columns=lambda name: name.lower() if name.lower() in plain else name)


def key(name: Any) -> str:
    """A name without its case, padding and units."""
    return "_".join(re.sub(r"(?<=.)[(\[].*[)\]]$", "", str(name).strip()).casefold().split())


def listed(names: Iterable[Any]) -> str:
    shown = list(map(str, names))
    return ", ".join(shown if len(shown) <= 30 else [*shown[:25], "…", shown[-1]])


def find(table: pd.DataFrame, name: str) -> str:
    """The column that a caller means."""
    if name in table:
        return name
    alike = [n for n in table if n.casefold().split() == name.casefold().split()]
    alike = alike or [n for n in table if key(n) == "_".join(name.casefold().split())]
    if len(alike) != 1:
        raise DataError(f"The table has no column {name!r}; its columns are {listed(table)}.")
    return str(alike[0])


def first_named(names: Iterable[str], keys: Iterable[str]) -> str | None:
    names = list(names)
    known = {key(name): name for name in reversed(names)} | {name: name for name in names}
    return next((known[k] for k in keys if k in known), None)


def find_pair(names: Iterable[str], pairs: Sequence[tuple[str, str]]) -> list[str]:
    names = list(names)
    known = {key(name): name for name in reversed(names)} | {name: name for name in names}
    return next(([known[a], known[b]] for a, b in pairs if a in known and b in known), [])


def find_coords(names: Iterable[str], lonlat: bool | None) -> list[str]:
    """East, then north. Planar coordinates come before degrees, unless those are asked for."""
    names = list(names)
    planar = find_pair(names, PLANAR)[::-1]
    degrees = find_pair(names, DEGREES)[::-1] or degree_names(names)
    return degrees or planar if lonlat else planar or degrees


def oriented(coords: list[str], lonlat: bool | None) -> tuple[list[str], bool]:
    """The coordinates with longitude first, and whether they are degrees."""
    degrees = degree_names(coords)
    if degrees and len(coords) > 2 and lonlat is None:
        raise DataError(
            f"The coordinates {listed(coords)} mix degrees with another unit; name two with "
            "--coords, or add --planar."
        )
    lonlat = bool(degrees) if lonlat is None else lonlat
    return degrees if lonlat and degrees and len(coords) == 2 else coords, lonlat


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "fiuM":
        return column.dtype.kind == "M" or are_day_numbers(column.name, column)
    start = column.iloc[:100].dropna()
    return 2 * sum(DATE.match(str(cell)) is not None for cell in start) > len(start)


def choose_value(table: pd.DataFrame, taken: Iterable[str | None]) -> str:
    """The one column of measurements among those not `taken`."""
    others = table.drop(columns=[name for name in taken if name]).columns
    if others.empty:
        raise DataError(f"The table has no column of values beside {listed(table)}.")
    choices = [name for name in others if _is_measured(table[name])]
    counters = [name for name in choices if counts_rows(name, table[name], named=True)]
    if all(key(name) in _LAYOUT or name in counters for name in choices):
        choices = list(others)  # The values may be there, but as text.
        if choices == counters[:1]:
            raise DataError(f"{choices[0]!r} only counts the rows; add a column of values.")
    else:
        choices = [name for name in choices if name not in counters]
        skipped("column", counters if len(choices) == 1 else (), "count the rows")
    choices = [name for name in choices if name not in {f"{x}_std" for x in choices}]
    if len(choices) > 1:
        likely = [name for name in choices if table[name].nunique() > 2] or choices
        raise DataError(
            f"Cannot tell which of the columns {listed(choices)} to fit; add "
            f"--value {shlex.quote(likely[-1])}, or another of them."
        )
    return str(choices[0])


def _is_measured(column: pd.Series) -> bool:
    """Numbers, even if some are mistyped, but not dates or the names of sites."""
    cells = column.dropna()
    if cells.dtype.kind in "fiuM":
        return len(cells) > 0 and cells.dtype.kind != "M"
    distinct = [str(cell) for cell in cells.unique()[:1000]]
    named = holds_dates(cells) or key(column.name) in SITES
    return not named and any(
        NUMBER.fullmatch(cell.lstrip("<≤= ").split(" ")[0]) for cell in distinct
    )


def with_numbers(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """With those columns as numbers."""
    table = table.copy(deep=False)
    for name in names:
        column = table[name]
        if column.dtype.kind in "fiu":
            continue
        table[name] = numbers = to_numbers(column)
        if (text := numbers.isna() & column.notna()).any():
            raise DataError(
                f"Column {name!r} holds {str(column[text].iloc[0])!r} {_at(text)}, "
                "which is not a plain number; correct it or write NA."
            )
    return table


def _at(marked: pd.Series) -> str:
    return f"{'in feature' if marked.index.name == 'feature' else 'on line'} {marked.idxmax()}"


def check_filled(table: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if (empty := table[name].isna()).any():
            raise DataError(f"Column {name!r} is missing {_at(empty)}; fill it in or drop the row.")
