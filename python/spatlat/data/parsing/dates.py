"""Times as people write them."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import silence
from spatlat.errors import DataError, warn

_NUMERIC = re.compile(r"(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d\d)(?:[ T,]+(\d.*))?")
_SHORT_YEAR = re.compile(r"(?:\d{1,2}[-/. ]+)?[^\W\d]{3,}[-/., ]+(?:\d{1,2},? )?\d\d")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", re.IGNORECASE)
_ZONE = r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|[-+]\d\d(?::?\d\d)?)$"
#: How pandas 2 and dateutil remark on the name of a zone.
_ODD_ZONE = r"Parsing '\w+' as tzlocal|Parsed string .* un-recognized timezone|tzname \w+ ident"
#: By the number of digits.
_PACKED = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_EPOCH = pd.Timestamp("1899-12-30")
_DATE_NAME = re.compile(
    r"(?<![a-z])(date(time)?|datum|fecha|дата)(?![a-z])|^(timestamp|day|week|month)$", re.IGNORECASE
)
_PARTS = {"year": ["%Y"], "month": ["%m"], "day": ["%d"], "hour": ["%H"], "minute": ["%M"]}
_STYLES = [
    sep.join(f"%{part}" for part in parts) + clock
    for clock in ("", " %H:%M", " %H:%M:%S", "T%H:%M", "T%H:%M:%S", "T%H:%M:%SZ", " %I:%M %p")
    for parts in ("Ymd", "dmY", "mdY", "dmy", "mdy", "dbY", "dby", "dBY", "bdY", "Ym", "bY", "by")
    for sep in ("-", "/", ".", " ", "")
] + [*_PACKED.values(), "%b %d, %Y", "%B %d, %Y", "%B %Y", "%YM%m", "%H:%M", "%H:%M:%S"]


def parse_times(labels: Any, dayfirst: bool | None = None) -> pd.Index:
    """Dates, durations or numbers. What could be read in two ways is refused."""
    index = pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        raise DataError("The times have several levels; for a long table use Panel.from_table.")
    if index.hasnans:
        raise DataError(f"The time is missing in row {index.isna().argmax()} (counting from 0).")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "mM":
        return index
    codes, distinct = pd.factorize(index)
    text = pd.Index([_WEEKDAY.sub("", str(label).strip()) for label in distinct], dtype=object)
    numbers = pd.to_numeric(text, errors="coerce")
    found = _written(text, dayfirst) if numbers.hasnans else _packed(numbers)
    if are_day_numbers(index.name, found):
        exact = _EPOCH + pd.to_timedelta(found, unit="D")
        rounded = (abs(exact - exact.round("min")) < pd.Timedelta(seconds=5)).all()
        found = exact.round("min" if rounded and exact.round("min").is_unique else "s")
        warn(
            [
                f"The numbers under {index.name!r} are read as a spreadsheet's dates, so {text[0]} "
                f"is {found[0]:%Y-%m-%d}; name the column 'time' if they are not."
            ]
        )
    return found[codes].rename(index.name)


def are_day_numbers(name: Any, numbers: Any) -> bool:
    """Whether these are dates from 1908 to 2099 as a spreadsheet stores them, and are named so."""
    named = numbers.dtype.kind in "fiu" and _DATE_NAME.search(str(name).strip())
    return bool(named and numbers.min() > 3000 and 10_000 < numbers.max() < 73_051)


def spelt_like(new: pd.Index, known: pd.Index, cells: Sequence[Any], name: str) -> list[Any]:
    """New dates, or that part of them, in the style of the `cells` that stand for known ones."""
    if isinstance(cells[0], datetime.date | datetime.time):
        return list(new.time if isinstance(cells[0], datetime.time) else new)
    every = 1 + len(cells) // 100
    pairs = list(zip(known[::every], (str(cell).strip() for cell in cells[::every]), strict=True))

    def bare(text: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)", "", text).casefold()

    for style in (*_PARTS.get(name, ()), *_STYLES):
        if all(bare(date.strftime(style)) == bare(cell) for date, cell in pairs):
            text = list(new.strftime(style))
            if any(len(date.strftime(style)) > len(cell) for date, cell in pairs):
                text = [re.sub(r"(?<![\d:])0(?=\d\b)", "", cell) for cell in text]
            return (
                text if isinstance(cells[0], str) else [int(x) if x.isdigit() else x for x in text]
            )
    if (
        re.fullmatch(r"\d{4,5}([.,]\d+)?", pairs[0][1])
        and float(pairs[0][1][:5].strip(".,")) > 3000
    ):
        return [int(x) if x % 1 == 0 else x for x in (new - _EPOCH) / pd.Timedelta(days=1)]
    return list(new.astype(str))


def _packed(numbers: pd.Index) -> pd.Index:
    """19610131, 196101 and 1961.01 are dates; other numbers stay as they are."""
    if not np.isfinite(numbers).all():
        raise DataError("A time is infinite.")
    if not len(numbers) or abs(numbers).max() > 2**53:
        return numbers
    if (numbers % 1 == 0).all():
        numbers = numbers.astype(np.int64)
        text = numbers.astype(str)
    elif np.isin((numbers % 1 * 100).round(4), range(1, 13)).all() and np.ptp(numbers) > 0.5:
        text = (numbers * 100).round().astype(np.int64).astype(str)
    else:
        return numbers
    digits = len(text[0])
    if digits in _PACKED and text.str.fullmatch(rf"(?:1[789]|2[01])\d{{{digits - 2}}}").all():
        dates = pd.to_datetime(text, format=_PACKED[digits], errors="coerce")
        if dates.isna().mean() < 0.1:  # a few that are no dates are slips
            return _complete(dates, text)
    return numbers


def _written(text: pd.Index, dayfirst: bool | None) -> pd.Index:
    matches = [_NUMERIC.fullmatch(label) for label in text]
    if not any(matches):
        return _spelled(text)
    parts = [match.groups("") if match else ("",) * 4 for match in matches]

    def days(year: int, month: int, day: int) -> pd.DatetimeIndex:
        iso = [f"{('20' + p[year])[-4:]}-{p[month]:0>2}-{p[day]:0>2}" for p in parts]
        return pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce")

    orders = (True, False) if dayfirst is None else (bool(dayfirst),)
    readings = [days(2, 1, 0) if first else days(2, 0, 1) for first in orders]
    valid = [dates for dates in readings if not dates.hasnans]
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        raise DataError(
            f"Dates such as {text[(valid[0] != valid[1]).argmax()]!r} could have the day or the "
            "month first; say which with dayfirst= (--dayfirst or --monthfirst), or write the "
            "year first."
        )
    dates = min(readings, key=lambda dates: dates.isna().sum())
    if all(len(part[2]) == 2 for part in parts):
        dates, other = _in_the_past(dates), _in_the_past(days(0, 1, 2))
        closer = dates.hasnans or other.max() - other.min() < dates.max() - dates.min()
        if dayfirst is None and not other.hasnans and closer:
            raise DataError(
                f"Dates such as {text[0]!r} could have the year first; write it with four digits, "
                "or if it is last, give dayfirst= (--dayfirst or --monthfirst)."
            )
    written = _complete(dates, text).strftime("%Y-%m-%d")
    joined = [f"{day} {part[3]}".strip() for day, part in zip(written, parts, strict=True)]
    return _complete(_dates(pd.Index(joined)), text)


def _spelled(text: pd.Index) -> pd.Index:
    """With the year first, or the month in letters."""
    if not all(_SHORT_YEAR.fullmatch(label) for label in text):
        return _complete(_dates(text.str.replace(r"^(\d{4})M(?=\d)", r"\1-", regex=True)), text)
    dates = _complete(_dates(text.str.replace(r"(\d\d)$", r"20\1", regex=True)), text)
    one_number = (text.str.count(r"\d+") == 1).all() and dates.year.isin(range(2001, 2032)).all()
    if one_number and 2 * np.count_nonzero(np.diff(dates.month) == 0) > len(text):
        raise DataError(f"In {text[0]!r} the number could be a day; write the year in full.")
    return _in_the_past(dates)


def _dates(text: pd.Index) -> pd.DatetimeIndex:
    """With NaT for whatever is no date. Times with several offsets from UTC come back in UTC."""
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        silence(_ODD_ZONE, rf"{__name__}|dateutil\.|pandas\.")
        dates = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
        # Or else the year, or the order of day and month, would be a guess.
        dates = dates.where(
            text.str.contains(r"\d{4}") & ~text.str.contains(r"\b\d\d?[-/.]\d\d?[-/.]\d{4}")
        )
    zones = text.str.extract(_ZONE)[1]
    if dates.hasnans or zones.isna().all():
        return dates.tz_localize(None)
    if zones.hasnans:
        raise DataError(f"The time {text[zones.isna().argmax()]!r} lacks the others' time zone.")
    if zones.nunique() == 1:
        return dates.tz_convert(pd.Timestamp(f"2000-01-01 00:00{zones[0]}").tz)
    wall = _dates(text.str.replace(_ZONE, r"\1", regex=True))
    # Days stay days when the clocks change.
    return wall if (wall - wall.normalize()).nunique() == 1 else dates


def _in_the_past(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Two-digit years fall in the hundred years that end a decade from now."""
    late = dates.year > pd.Timestamp.now().year + 10
    return dates.where(~late, dates - pd.DateOffset(years=100))


def _complete(dates: pd.DatetimeIndex, text: pd.Index) -> pd.DatetimeIndex:
    if dates.hasnans:
        raise DataError(
            f"Cannot read the time {text[dates.isna().argmax()]!r}; write times as numbers, or as "
            "dates in one style, such as 2024-01-31."
        )
    return dates
