"""A table of times and sites: wide, with a column for each site, or long."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import pandas as pd

from spatlat.data.origin import origin
from spatlat.data.panel import Panel
from spatlat.data.parsing.counters import counts_rows
from spatlat.data.parsing.dates import parse_times
from spatlat.data.parsing.times import regular
from spatlat.errors import DataError
from spatlat.files.codes import decoded
from spatlat.files.options import Options
from spatlat.files.tabular import columns
from spatlat.files.tabular.columns import key, listed
from spatlat.files.tabular.margins import is_margin, skipped, summary_columns
from spatlat.files.tabular.typed import Axis, TableForm

_CALENDAR = ("year", "month", "day", "hour", "minute")


def find_time(table: pd.DataFrame) -> str | None:
    """A column of dates, or else one that is named as a time."""
    dated = [name for name, column in table.items() if columns.holds_dates(column)]
    named = columns.first_named(dated or table, columns.TIMES)
    return named or next(iter(dated), None)


def read_panel(table: pd.DataFrame, form: TableForm, options: Options) -> Panel:
    """The names in `options` are spelt as in the table, and `coords` is a tuple if it has any."""
    named = list(options.coords) if isinstance(options.coords, tuple) else []
    free = [name for name in table if name not in (*options.value, *named, options.site)]
    if not (time := options.time or find_time(table[free])):
        raise DataError(
            f"Cannot tell which of the columns {listed(table)} holds the times; add --time COLUMN."
        )
    times, parts = _times(table, time, free, options.dayfirst)
    free = [name for name in free if name not in parts]
    naming = [n for n in free if key(n) in columns.SITES and not counts_rows(n, table[n], True)]
    site = options.site or columns.first_named(naming, columns.SITES)
    if not site and times.has_duplicates:
        text = [name for name in free if table[name].dtype.kind == "O"]
        if len(text) != 1 or table[text[0]].nunique() == len(table):
            raise DataError(
                f"The time {times[times.duplicated()][0]} is given twice; keep one row for it, or "
                f"say with --site which of the columns {listed(table)} names the sites."
            )
        site = text[0]
    table = table.copy(deep=False)
    table[time] = times
    if site:
        return _long(table, form, time, parts, site, options)
    if named:
        raise DataError(
            "A table with a column for each site has no columns of coordinates; give --coords a "
            "file that lists the sites, or add --site COLUMN."
        )
    sites = list(options.value) or _site_columns(table[free])
    values = decoded(columns.with_numbers(table[sites], sites), options.missing)
    coords, lonlat = _site_table(options.coords, sites, options)
    panel = Panel(values.set_axis(times.rename(time)), coords, lonlat, dayfirst=options.dayfirst)
    cells, axes = pd.Series(regular(times)[1], table.index), [Axis(panel.times, parts)]
    origin(panel).source = replace(form, values=sites, cells=cells, axes=axes, in_order=True)
    return panel


def _site_columns(table: pd.DataFrame) -> list[str]:
    """All but remarks, parts of the date, counters and summaries."""
    sites = []
    for name, column in table.items():
        words = column.dtype.kind == "O" and not re.search(r"\d", "".join(column.dropna()))
        spread = name.endswith("_std") and name[:-4] in table
        if not words and not spread and key(name) not in (*columns.TIMES, *_CALENDAR):
            sites.append(name)
    if not sites:
        raise DataError("The table has no column of values beside its times.")
    counters = [name for name in sites if counts_rows(name, table[name], name != table.columns[0])]
    counters += [name for name in sites[1:] if len(table) > 9 and counts_rows(name, table[name])]
    if len(set(counters)) < len(sites):
        skipped("column", counters, "count the rows")
        sites = [name for name in sites if name not in counters]
    summaries = summary_columns(table[sites])
    return [name for name in sites if name not in summaries]


def _check_spelling(table: pd.DataFrame, time: str, site: str) -> None:
    """Names that differ only in case or punctuation, and share no time, are likely one site."""
    seen: dict[str, Any] = {}
    for name in table[site].unique() if table[site].dtype.kind == "O" else ():
        plain = unicodedata.normalize("NFKC", name).casefold().replace(" ", "").rstrip(".")
        other = seen.setdefault(plain, name)
        if other != name and table.loc[table[site].isin([name, other]), time].is_unique:
            raise DataError(f"The sites {other!r} and {name!r} look like one; spell them alike.")


def _times(
    table: pd.DataFrame, time: str, free: list[str], dayfirst: bool | None
) -> tuple[pd.Index, list[str]]:
    """The time of each row and its columns: one, a date and a clock, or a year and its parts."""
    columns.check_filled(table, [time])
    parts = {key(name): name for name in free if key(name) in _CALENDAR}
    if key(time) == "year" and "month" in parts:
        numbers = columns.with_numbers(table[list(parts.values())], parts.values())
        fields = {"day": 1} | {part: numbers[name] for part, name in parts.items()}
        dates = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
        if dates.hasnans:
            raise DataError(f"The {listed(parts)} on line {dates.isna().idxmax()} make no date.")
        return pd.Index(dates), list(parts.values())
    clock = columns.first_named(set(free) - {time}, ["time"])
    if clock and table[clock].astype(str).str.match(r"\d\d?:\d\d").all():
        joined = table[time].astype(str) + " " + table[clock].astype(str)
        return parse_times(joined, dayfirst), [time, clock]
    return parse_times(table[time], dayfirst), [time]


def _long(
    table: pd.DataFrame, form: TableForm, time: str, parts: list[str], site: str, options: Options
) -> Panel:
    if len(options.value) > 1:
        raise DataError("A panel has one variable; give --value one column.")
    free = [name for name in table if name not in (*options.value, *parts, site)]
    found = columns.find_coords(free, options.lonlat)
    named = list(options.coords) if isinstance(options.coords, tuple) else []
    named = found if options.coords is None else named
    taken = [*parts, site, *named, *found]
    value = options.value[0] if options.value else columns.choose_value(table, taken)
    columns.check_filled(table, [site])
    others = [name for name in free if name not in (value, *named, *found)]
    table = columns.with_labels(table, form.typed, form.places, [site, *others])
    table = _without_summaries(table, value, time, site)
    _check_spelling(table, time, site)
    table = columns.with_numbers(table, [value, *named])
    table = decoded(table, options.missing, named, [time, site])
    coords: Any
    if named:
        coords, lonlat = columns.oriented(named, options.lonlat)
    else:
        sites = list(table[site].factorize(sort=True)[1])
        coords, lonlat = _site_table(options.coords, sites, options)
    panel = Panel.from_table(table, value, time, site, coords, lonlat, dayfirst=options.dayfirst)
    names = pd.Index(panel.sites)
    cells = regular(pd.Index(table[time]))[1] * len(names) + names.get_indexer(table[site])
    axes = [Axis(panel.times, parts), Axis(names, [site, *named])]
    origin(panel).source = replace(
        form, values=[value], cells=pd.Series(cells, table.index), axes=axes
    )
    return panel


def _without_summaries(table: pd.DataFrame, value: str, time: str, site: str) -> pd.DataFrame:
    """Without the rows of a site such as `Total`."""
    if not any(map(is_margin, table[site].unique())):
        return table
    wide = columns.with_numbers(table, [value]).groupby([time, site], sort=False)[value].first()
    wide = wide.unstack(sort=False)
    return table[~table[site].isin(summary_columns(wide))]


def _site_table(places: Any, sites: list[Any], options: Options) -> tuple[Any, bool]:
    """The coordinates of the sites in their order, and whether they are degrees."""
    if places is None and options.lonlat is not None:
        raise DataError("--lonlat and --planar describe coordinates; add --coords, or drop them.")
    if not isinstance(places, pd.DataFrame):
        return places, bool(options.lonlat)
    if places.index.name is not None or places.index.dtype.kind not in "iu":
        places = places.reset_index(drop=places.index.name in places)
    places = places.rename(columns=str)
    coords = columns.find_coords(places, options.lonlat)
    wanted = pd.Index(map(_site_key, sites))
    keys = {n: pd.Index(map(_site_key, places[n])) for n in places if n not in coords}
    if not keys:
        raise DataError(f"The table of sites has only {listed(places)}; add a column of names.")
    label = max(keys, key=lambda n: (wanted.isin(keys[n]).sum(), key(n) in columns.SITES))
    counts = keys[label].value_counts().reindex(wanted, fill_value=0).to_numpy()
    if (wrong := (counts != 1) | wanted.duplicated()).any():
        raise DataError(f"The table of sites must have one row for {sites[wrong.argmax()]!r}.")
    numeric = [n for n in keys if n != label and places[n].dtype.kind in "fiu"]
    if not coords and len(numeric) not in (1, 2):
        raise DataError(
            f"Cannot tell which of the sites' columns {listed(places)} are coordinates; name them "
            "x and y, or lon and lat."
        )
    coords, lonlat = columns.oriented(coords or numeric, options.lonlat)
    row_of = {name: row for row, name in enumerate(keys[label])}
    rows = places[coords].iloc[[row_of[name] for name in wanted]].set_axis(list(map(str, sites)))
    placed = decoded(columns.with_numbers(rows, coords), options.missing, coords).dropna()
    if len(placed) < len(rows):
        lost = rows.index.difference(placed.index)[0]
        raise DataError(f"The coordinates of site {lost!r} are missing; fill them in, or drop it.")
    return placed, lonlat


def _site_key(name: Any) -> str:
    """A spreadsheet may have taken the zeros from 007."""
    return str(name).strip().casefold().removesuffix(".0").lstrip("0")
