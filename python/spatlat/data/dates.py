"""Times as people write them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from spatlat.errors import DataError

_NUMERIC = re.compile(r"(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d\d)(?:[ T,]+(\d.*))?")
_SHORT_YEAR = re.compile(r"(?:\d{1,2}[-/. ]+)?[^\W\d]{3,}[-/., ]+(?:\d{1,2},? )?\d\d")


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
    text = pd.Index([str(label).strip() for label in distinct], dtype=object)
    numbers = pd.to_numeric(text, errors="coerce")
    found = _written(text, dayfirst) if numbers.hasnans else _packed(numbers)
    return found[codes].rename(index.name)


def _packed(numbers: pd.Index) -> pd.Index:
    """19610131 and 196101 are dates; other numbers stay as they are."""
    if not np.isfinite(numbers).all():
        raise DataError("A time is infinite.")
    if (numbers % 1 == 0).all():
        numbers = numbers.astype(np.int64)
        for scale, style in ((10**4, "%Y%m%d"), (100, "%Y%m")):
            if ((numbers >= 1700 * scale) & (numbers < 2200 * scale)).all():
                dates = pd.to_datetime(numbers.astype(str), format=style, errors="coerce")
                return numbers if dates.hasnans else dates
    return numbers


def _written(text: pd.Index, dayfirst: bool | None) -> pd.Index:
    matches = [_NUMERIC.fullmatch(label) for label in text]
    if not any(matches):
        dates = _dates(text)
        if all(_SHORT_YEAR.fullmatch(label) for label in text):
            dates = _in_the_past(_dates(text.str.replace(r"(\d\d)$", r"20\1", regex=True)))
        return _complete(dates, text)
    parts = [match.groups("") if match else ("",) * 4 for match in matches]
    readings = {}
    for first in (True, False) if dayfirst is None else (bool(dayfirst),):
        iso = [
            f"{('20' + y)[-4:]}-{(b if first else a):0>2}-{(a if first else b):0>2}"
            for a, b, y, _ in parts
        ]
        days = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce")
        clock = _dates(pd.Index([f"2000-01-01 {part[3]}".strip() for part in parts]))
        readings[first] = days + (clock.tz_localize(None) - pd.Timestamp("2000-01-01"))
    valid = [dates for dates in readings.values() if not dates.hasnans]
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        raise DataError(
            f"Dates such as {text[(valid[0] != valid[1]).argmax()]!r} could have the day or the "
            "month first; say which with dayfirst= (--dayfirst or --monthfirst), or write the "
            "year first."
        )
    dates = _complete(min(readings.values(), key=lambda dates: dates.isna().sum()), text)
    return _in_the_past(dates) if all(len(part[2]) == 2 for part in parts) else dates


def _dates(text: pd.Index) -> pd.DatetimeIndex:
    """With NaT for whatever is no date. Offsets from UTC are applied."""
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(text, format="mixed", errors="coerce", utc=True)
        dates = dates.where(text.str.contains(r"\d{4}"))  # or else the year would be a guess
    zoned = text.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|[-+]\d\d:?\d\d)$").any()
    return dates if zoned else dates.tz_localize(None)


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
