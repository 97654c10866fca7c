"""The date in the name of a file."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

_YEAR = r"(?<!\d)(?P<year>(?:1[89]|2[01])\d\d)"
_MONTH_DAY = r"(?:(?P<gap>[-_.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)|(?P<both>\d{4}))"
_DAYS = re.compile(_YEAR + _MONTH_DAY), re.compile(_YEAR + r"[-_.]?(?P<ordinal>\d{3})")
#: What is left of an impossible day, such as 2021-02-30, is no month.
_MONTH = re.compile(_YEAR + r"[-_.]?(?P<month>0[1-9]|1[0-2])(?!\d|[-_.]\d\d?(?![\da-z]))", re.I)
#: Not the end of a period, as in 2021-06-01_2021-06-08, nor a size, as in 1000m.
_CLOCK = re.compile(
    r"(?![-_. ]\d{4}[-_.]\d\d[-_.]\d\d(?!\d))(?:[-_. ]?[TS]|[-_. ])?([01]\d|2[0-3])"
    r"(?P<gap>[-_.:h]?)([0-5]\d)(?:(?P=gap)([0-5]\d))?(?:Z|UTC)?(?![\da-z])",
    re.I,
)
#: After a dash alone, two digits could as well be a version or a tile.
_HOUR = re.compile(r"(?:[-_.]?T|[-_.](?=\d\d[hZ]))?([01]\d|2[0-3])[hZ]?(?![\da-z])", re.I)


class Dated(NamedTuple):
    time: datetime
    #: The name gives no day, so the time is the first of the month.
    monthly: bool = False


def date_in(name: str) -> Dated | None:
    """The first day, since products put that of their processing later; or else the first month."""
    matches = [match for pattern in _DAYS for match in pattern.finditer(name)]
    for match in sorted(matches, key=lambda x: x.start()):
        with suppress(ValueError):
            return Dated(_day(match.groupdict()) + _time_of_day(name[match.end() :]))
    if month := _MONTH.search(name):
        return Dated(datetime(int(month["year"]), int(month["month"]), 1), monthly=True)
    return None


def _day(parts: dict[str, str]) -> datetime:
    year = int(parts["year"])
    if "ordinal" not in parts:
        month, day = divmod(int(parts["both"]), 100) if parts["both"] else (0, 0)
        return datetime(year, int(parts["month"] or month), int(parts["day"] or day))
    if (date := datetime(year, 1, 1) + timedelta(int(parts["ordinal"]) - 1)).year != year:
        raise ValueError("The year has no such day.")
    return date


def _time_of_day(rest: str) -> timedelta:
    if clock := _CLOCK.match(rest):
        return timedelta(hours=int(clock[1]), minutes=int(clock[3]), seconds=int(clock[4] or 0))
    if hour := _HOUR.match(rest):
        return timedelta(hours=int(hour[1]))
    if rest[:1].isdecimal():
        raise ValueError("The digits are part of a longer number.")
    return timedelta()
