"""Values at fixed sites and regular times."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.origin import Origin, like, origin
from spatlat.data.parsing.counters import counts_rows
from spatlat.data.parsing.dates import parse_times
from spatlat.data.parsing.times import regular
from spatlat.data.places import as_matrix, as_table, check_table, checked_coords
from spatlat.errors import DataError, listing, warn

TIME_NAMES = ("date", "time", "datetime", "timestamp", "year")
_SITE_NAMES = ("id", "site", "station", "code", "site_id", "station_id")


class Panel:
    """One variable, observed at fixed sites and regular times. NaN is missing.

    Times are put in order, and those that were skipped become rows of NaN.

    Parameters
    ----------
    values
        Time × site: an array, or a DataFrame whose times are its index or a column of dates.
    coords
        A row for each site. A DataFrame that names the sites, in its index or a column, is
        matched by name.
    lonlat
        The coordinates are longitude and latitude in degrees.
    dayfirst
        How to read dates such as 01/02/2024, where the others do not settle it.
    """

    def __init__(
        self, values: Any, coords: Any = None, lonlat: bool = False, *, dayfirst: bool | None = None
    ) -> None:
        values = _with_time_index(as_table(values, "values"))
        table = as_matrix(values, "values")
        if table.size == 0:
            raise DataError("The panel is empty.")
        labelled = isinstance(values, pd.DataFrame)
        #: The names of the sites.
        self.sites: tuple[Hashable, ...] = tuple(values if labelled else range(table.shape[1]))
        if (twice := pd.Index(map(str, self.sites)).duplicated()).any():
            raise DataError(f"Two sites are named {self.sites[twice.argmax()]!r}.")
        given = parse_times(values.index, dayfirst) if labelled else pd.RangeIndex(len(table))
        if given.has_duplicates:
            raise DataError(
                f"The time {given[given.duplicated()][0]} is given twice; keep one row for it, or "
                "for a long table use Panel.from_table."
            )
        times, rows = regular(given)
        reordered = not given.is_monotonic_increasing
        self._origin = Origin(times=times, dayfirst=dayfirst, reordered=reordered)
        #: [times, sites]
        self.values = table
        if reordered or len(self.times) > len(table):
            self.values = np.full((len(self.times), table.shape[1]), np.nan)
            self.values[rows] = table
        if (huge := (np.abs(table) > 1e100).any(axis=0)).any():
            raise DataError(
                f"Site {self.sites[huge.argmax()]!r} holds an infinite or huge value; mark it as "
                "NaN."
            )
        if labelled:
            _warn_of_counters(values, table)
        self.lonlat = bool(lonlat)
        #: [sites, dimensions], or None.
        self.coords = site_coords(coords, self.sites, self.lonlat)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        value: str,
        time: str,
        site: str,
        coords: Any = None,
        lonlat: bool = False,
        *,
        dayfirst: bool | None = None,
    ) -> "Panel":
        """Read a row for each site and time. The other columns can be used in a formula.

        `coords` names the table's columns of coordinates, or is a table of the sites. Sites are
        put in the order of their names.
        """
        check_table(table)
        coords = [coords] if isinstance(coords, str) else coords
        named = isinstance(coords, list | tuple) and all(isinstance(c, str) for c in coords)
        if set(table.index.names) - {None} - set(table):
            table = table.reset_index([n for n in table.index.names if n and n not in table])
        if not all(isinstance(n, Hashable) for n in (value, time, site)) or (
            len({value, time, site}) < 3
        ):
            raise DataError("value, time and site must name three different columns.")
        if table.columns.has_duplicates:
            twin = table.columns[table.columns.duplicated()][0]
            raise DataError(f"The table has two columns named {twin!r}; drop one.")
        check_table(table, [value, time, site, *(coords if named else ())])
        if table[site].hasnans:
            raise DataError(f"The site is missing in row {table[site].isna().argmax()}.")
        given, (columns, sites) = parse_times(table[time], dayfirst), table[site].factorize(True)
        times, rows = regular(given)
        if (twice := pd.Index(rows * len(sites) + columns).duplicated()).any():
            raise DataError(
                f"Site {sites[columns[twice.argmax()]]!r} is given twice at "
                f"{given[twice.argmax()]}; keep one row, or average them."
            )

        def wide(column: Array) -> Array:
            kind = float if column.dtype.kind in "fiub" else object
            out = np.full((len(times.index), len(sites)), np.nan, kind)
            out[rows, columns] = column
            return out

        values = wide(as_matrix(table[value], "values")[:, 0])
        if isinstance(coords, pd.DataFrame) and site in coords:
            coords = coords.set_index(site)
        places = _places(table, site, coords) if named else coords
        panel = cls(pd.DataFrame(values, times.index, list(sites)), places, lonlat)
        origin(panel).dayfirst, origin(panel).name = dayfirst, value
        others = table.drop(columns=[value, time, site])
        origin(panel).columns = {
            k: wide(x.to_numpy()) for k, x in others.items() if isinstance(k, str)
        }
        return panel

    @property
    def times(self) -> pd.Index:
        return self._origin.times.index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.sites)

    def to_frame(self) -> pd.DataFrame:
        return frame(self, self.values)

    def __repr__(self) -> str:
        return f"Panel({len(self.times):,} times at {len(self.sites):,} sites)"


def frame(panel: Panel, values: Array) -> pd.DataFrame:
    return pd.DataFrame(values, panel.times, list(panel.sites))


def future(panel: Panel, steps: int) -> Panel:
    """The times that follow, with nothing observed."""
    later = like(panel, np.broadcast_to(np.nan, (steps, len(panel.sites))))
    kept = origin(later)
    kept.times, kept.columns, kept.reordered = kept.times.after(steps), {}, False
    return later


def site_coords(coords: Any, sites: Sequence[Hashable], lonlat: bool) -> Array | None:
    if coords is None:
        return None
    names = [str(site) for site in sites]
    if isinstance(coords, Mapping) and set(names) <= set(map(str, coords)):
        coords = as_table(coords, "coordinates").T
    coords = as_table(coords, "coordinates")
    if isinstance(coords, pd.Series):
        coords = coords.to_frame()
    if isinstance(coords, pd.DataFrame):
        coords = _by_site(coords, names, all(isinstance(site, str) for site in sites))
    array = checked_coords(coords, lonlat)[0]
    if lonlat and array.shape[1] > 2:
        raise DataError("In degrees, a panel's sites need two columns, longitude and latitude.")
    if len(array) != len(sites):
        raise DataError(
            f"There are {len(sites)} sites but {len(array)} rows of coordinates; a panel has a row "
            "for each time and a column for each site."
        )
    return array


def _by_site(coords: pd.DataFrame, names: list[str], named: bool) -> pd.DataFrame:
    """In the order of the sites, if the table names them; and without the columns of names."""
    labels = [
        name
        for name, column in coords.items()
        if column.dtype.kind not in "fiub" or str(name).strip().lower() in _SITE_NAMES
    ]
    keys = [pd.Index(coords[label]) for label in labels]
    # A plain count of the rows is no list of names.
    if coords.index.name or not coords.index.equals(pd.RangeIndex(len(coords))):
        keys.append(coords.index)
    key = max((key.astype(str) for key in keys), key=lambda k: k.isin(names).sum(), default=None)
    worded = named and any(key.dtype.kind not in "fiub" for key in keys)
    if key is None or not (worded or key.isin(names).any()):
        return coords.drop(columns=labels)
    if wrong := [name for name in names if np.count_nonzero(key == name) != 1]:
        raise DataError(
            f"The coordinates must have one row for site {wrong[0]!r}; to go by position, give "
            "them as an array."
        )
    return coords.drop(columns=labels).iloc[[(key == name).argmax() for name in names]]


def _with_time_index(values: Any) -> Any:
    """A frame with no index of its own takes its times from its columns."""
    if isinstance(values, pd.Series):
        return values.to_frame()
    if not isinstance(values, pd.DataFrame) or values.empty:
        return values
    if values.index.dtype.kind not in "iu" or values.index.name is not None:
        return values
    plain = {str(name).strip().lower(): name for name in values}
    if {"year", "month"} <= set(plain):
        parts = {k: values[plain[k]] for k in ("year", "month", "day", "hour") if k in plain}
        dates = pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")
        if dates.hasnans:
            raise DataError(f"The {', '.join(parts)} in row {dates.isna().argmax()} make no date.")
        return values.drop(columns=[plain[k] for k in parts]).set_axis(pd.Index(dates))
    dated = [name for name, column in values.items() if column.dtype.kind == "M"]
    dated += [plain[name] for name in TIME_NAMES if name in plain]
    # Under any other heading, a first column of periods or of text that is not numbers.
    first = values.iloc[:, 0]
    if first.dtype.kind == "O" and re.search(r"\d[-/ ]\w|\w[-/ ]\d|\dQ\d", str(first.iloc[0])):
        dated.append(first.name)
    return values.set_index(dated[0]) if dated else values


def _warn_of_counters(values: pd.DataFrame, table: Array) -> None:
    steps = np.diff(table[:50], axis=0)  # a quick look, since there may be thousands of sites
    likely = values.iloc[:, (steps >= 1).all(axis=0) | (steps == -1).all(axis=0)]
    counters = [name for name, x in likely.items() if counts_rows(name, x, len(table) < 10)]
    if 0 < len(counters) < table.shape[1]:
        names = listing(map(repr, counters))
        warn([f"The column {names} is read as a site; drop it if it only counts the rows."])


def _places(table: pd.DataFrame, site: str, axes: Sequence[str]) -> pd.DataFrame:
    groups = table.groupby(site, observed=True)[list(axes)]
    if (moved := (groups.nunique() > 1).any(axis=1)).any():
        raise DataError(f"Site {moved.idxmax()!r} has different coordinates in different rows.")
    return groups.first().rename(index=str)
