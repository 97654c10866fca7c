"""Points from the columns of a table: their places, values, errors and detection limits."""

import pandas as pd

from spatlat.data.geography.systems import settled
from spatlat.data.parsing.dates import parse_times
from spatlat.data.places import degree_names
from spatlat.data.points import Points
from spatlat.errors import DataError
from spatlat.files.codes import decoded
from spatlat.files.options import Options
from spatlat.files.tabular import columns
from spatlat.files.tabular.text import plain_spelling, to_numbers

_LIMIT = r"^\s*(?:<=?|≤)\s*"
_YES = {"1", "1.0", "true", "t", "yes", "y", "<", "x", "nd", "bdl"}
_NO = {"0", "0.0", "false", "f", "no", "n", "="}


def has_limits(column: pd.Series) -> bool:
    """Whether some cell is written as `<0.05` is."""
    return column.dtype.kind == "O" and column.astype(str).str.match(_LIMIT + r"[-.,\d]").any()


def chosen_columns(table: pd.DataFrame, options: Options) -> tuple[list[str], list[str], list[str]]:
    """The coordinates, the values, and the columns that may hold labels."""
    if not isinstance(options.coords, tuple | None):
        raise DataError("The coordinates of points must be columns; name them with --coords X Y.")
    free = [name for name in table if name not in (*options.value, options.error, options.below)]
    lonlat = settled(options.crs, None, options.lonlat)[1]
    coords = list(options.coords or columns.find_coords(free, lonlat))
    if not (coords := coords or columns.find_pair(free, columns.INDICES)):
        raise DataError(
            f"Cannot tell which of the columns {columns.listed(table)} are coordinates; add "
            "--coords X Y."
        )
    free = [name for name in free if name not in coords]
    spare = degree_names(free) + columns.find_pair(free, columns.PLANAR)
    taken = [*coords, *spare, columns.first_named(free, columns.SITES)]
    taken += [options.error, options.below, columns.first_named(free, ("fid", "objectid"))]
    values = list(options.value) or [columns.choose_value(table, taken)]
    return coords, values, [name for name in free if name not in (*values, *spare)]


def as_points(
    table: pd.DataFrame, coords: list[str], values: list[str], options: Options, decimal: str = "."
) -> tuple[Points, pd.Index]:
    """The points, and the rows of the table that they came from."""
    free = [name for name in table if name not in (*options.value, *coords)]
    names = [name for name in free if columns.key(name) in columns.SITES]
    names += [n for n in free if table[n].dtype.kind == "O" and not columns.holds_dates(table[n])]
    label = next((n for n in names if table[n].is_unique and not table[n].hasnans), None)
    table, below = _without_signs(table, values, decimal)
    if options.below:
        below.loc[_flags(table[options.below])] = True
    dates = [name for name in coords if _is_dated(table[name])]
    if options.dayfirst is not None and not dates:
        raise DataError("--dayfirst or --monthfirst does not apply to points; leave it out.")
    numbers = [name for name in (*values, *coords, options.error) if name and name not in dates]
    site = columns.first_named(free, columns.SITES)
    table = decoded(columns.with_numbers(table, numbers), options.missing, coords, [site])
    columns.check_filled(table, coords)
    for name in dates:
        table[name] = parse_times(table[name], options.dayfirst)
    crs, lonlat = settled(options.crs, None, options.lonlat)
    index = pd.Index(table[label]) if label and label not in values else pd.RangeIndex(len(table))
    points = Points.from_table(
        table.set_axis(index),
        values,
        coords,
        bool(degree_names(coords)) if lonlat is None else lonlat,
        error=options.error,
        below=below.loc[table.index].to_numpy() if below.any(axis=None) else None,
        crs=crs,
    )
    return points, table.index


def _is_dated(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiu" and columns.holds_dates(column)


def _without_signs(
    table: pd.DataFrame, values: list[str], decimal: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`<0.05` becomes 0.05; and where that was so. What is no number is left to be refused."""
    table, below = table.copy(deep=False), pd.DataFrame(False, table.index, values)
    for name in filter(lambda name: has_limits(table[name]), values):
        text = table[name].astype("string")
        limits = plain_spelling(text.str.replace(_LIMIT, "", regex=True), decimal)
        signed = text.str.match(_LIMIT, na=False) & to_numbers(limits).notna()
        below[name] = signed.to_numpy(bool)
        table[name] = table[name].astype(object).mask(below[name], limits)
    return table, below


def _flags(column: pd.Series) -> pd.Series:
    words = column.dropna().astype(str).str.strip().str.lower()
    if (odd := ~words.isin(_YES | _NO)).any():
        raise DataError(
            f"Column {column.name!r} holds {words[odd].iloc[0]!r}; --below needs 1, true, yes or < "
            "where the value is a detection limit, and 0, false, no or nothing elsewhere."
        )
    return words.isin(_YES).reindex(column.index, fill_value=False)
