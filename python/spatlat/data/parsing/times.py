"""Regular times: finding their step, and the gaps among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Slots:
    """The same days in every month or year, as for dekads and 8-day composites."""

    #: "M" or "Y".
    period: str
    #: Counted from 0. In a month, 30 is its last day.
    days: tuple[int, ...]
    #: 29 February is not counted, as for pentads.
    common_year: bool = False

    def dates(self, ticks: Array) -> Array:
        periods, slots = np.divmod(ticks, len(self.days))
        start, end = ((periods + i).astype(f"M8[{self.period}]").astype("M8[D]") for i in (0, 1))
        days = np.take(self.days, slots)
        days += self.common_year & ((end - start).astype(int) == 366) & (days > 58)
        return np.minimum(start + days, end - 1)

    def ticks(self, times: pd.DatetimeIndex) -> Array | None:
        """The slot of each time, counted from 1970; or None if some time is in none."""
        days = times.tz_localize(None).to_numpy().astype("M8[D]")
        periods = days.astype(f"M8[{self.period}]").astype(np.int64)
        every = np.arange(periods.min() * len(self.days), (periods.max() + 1) * len(self.days))
        dates = self.dates(every)
        return every[np.searchsorted(dates, days)] if np.isin(days, dates).all() else None


_CALENDAR = (pd.offsets.BaseOffset, Slots)
#: Followed even where the times at hand are evenly spaced: dekads, and the composites of MODIS.
_USUAL = [Slots("M", days) for days in ((0, 10, 20), (4, 14, 24), (9, 19, 30))] + [
    Slots("Y", tuple(range(first, 365, step))) for first, step in ((0, 16), (8, 16), (0, 8))
]


@dataclass(frozen=True)
class Times:
    index: pd.Index
    #: A number, a duration, `Slots`, or an offset of the calendar such as a month.
    step: Any

    def after(self, steps: int) -> "Times":
        return Times(_ladder(self.index[-1], self.step, steps + 1, self.index.name)[1:], self.step)

    def steps_since(self, origin: "Times") -> int:
        """From the first of those times to the first of these."""
        ends = [origin.index[0], self.index[0]]
        dated = self.index.dtype.kind == origin.index.dtype.kind == "M"
        same = self.index.dtype.kind in "iuf" and origin.index.dtype.kind in "iuf"
        if dated or self.index.dtype.kind == origin.index.dtype.kind == "m":
            same = getattr(ends[0], "tz", None) == getattr(ends[1], "tz", None)
        # The time after the last too: a few rows can suggest a wrong step, as of days for months.
        if not same or not np.all(_near(self._following(self), origin._following(self), origin)):
            raise DataError(
                "The new data must have the fit's kind of times, time zone and step, and enough "
                "rows to show that step."
            )
        if isinstance(origin.step, Slots):
            ticks = origin.step.ticks(pd.DatetimeIndex(ends))
            assert ticks is not None
            return int(ticks[1] - ticks[0])
        if not isinstance(origin.step, pd.offsets.BaseOffset):
            return round((ends[1] - ends[0]) / origin.step)
        ends = [end.tz_localize(None) for end in ends]
        count = len(pd.date_range(min(ends), max(ends), freq=origin.step)) - 1
        return count if ends[0] < ends[1] else -count

    def rows_in(self, labels: pd.Index) -> Array:
        """Where each of these times stands among those distinct labels, or else -1."""
        index, kinds = self.index, {self.index.dtype.kind, labels.dtype.kind}
        if kinds <= set("iuf"):
            order = np.append(labels.argsort(), -1)
            slack = 0.2 * self.step if index.dtype.kind == "f" else 0
            near = labels.sort_values().astype(float)
            return order[near.get_indexer(index.astype(float), "nearest", tolerance=slack)]
        zoned = {getattr(times, "tz", None) is None for times in (index, labels)}
        if len(kinds) > 1 or len(zoned) > 1:
            return np.full(len(index), -1)
        monthly = isinstance(self.step, pd.offsets.MonthEnd) or hasattr(self.step, "months")
        if monthly and _months(labels).is_unique:
            return _months(labels).get_indexer(_months(index))
        return labels.get_indexer(index)

    def calendar(self, first: int) -> dict[str, Array]:
        """What a formula may use. `phase` goes once round the circle in a year."""
        index, columns = self.index, {"time": first + np.arange(len(self.index))}
        if isinstance(index, pd.DatetimeIndex):
            names = ["year", "month", "day", "hour"]
            columns |= {name: getattr(index, name).to_numpy() for name in names}
            columns["dayofyear"] = index.day_of_year.to_numpy()
            days = columns["dayofyear"] - 1 + columns["hour"] / 24
            columns["weekday"] = index.day_of_week.to_numpy()
            columns["phase"] = 2 * np.pi * days / (365 + index.is_leap_year)
        elif str(index.name).lower() == "year":
            columns["year"] = index.to_numpy()
        return columns

    def _following(self, times: "Times") -> pd.Index:
        """By this step, the time after each of those."""
        return _ladder(times.index[0], self.step, len(times.index) + 1, None)[1:]


def regular(given: pd.Index) -> tuple[Times, Array]:
    """Every time from the first to the last, and where each of the given ones stands among them."""
    distinct = given.unique().sort_values()
    if len(distinct) < 2:
        return Times(distinct, _DAY if given.dtype.kind in "mM" else 1), np.zeros(len(given), int)
    first, step, ticks = _calendar_steps(distinct) or _even_steps(distinct)
    if ticks[-1] > 10 * len(distinct) + 1000:
        widest = np.diff(ticks).argmax()
        raise DataError(
            f"The times jump from {distinct[widest]} to {distinct[widest + 1]}, and nine in ten "
            "would be missing; look for a wrong date."
        )
    index = _ladder(first, step, ticks[-1] + 1, given.name)
    return Times(index, step), ticks[distinct.get_indexer(given)]


def schedule_positions(times: Array) -> Array:
    """How many steps of their schedule each of some sorted times is from the first one given.

    The positions ascend even if the times descend, and skip those of absent times.
    """
    index = pd.Index(times)
    if index.hasnans:
        raise DataError("A time is missing; fill it in, or drop that slice.")
    if index.has_duplicates:
        raise DataError(f"The time {index[index.duplicated()][0]} is given twice; keep one.")
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        raise DataError("The times are out of order; sort them.")
    gaps = np.abs(np.diff(times).astype(float))
    if len(index) < 2 or (np.abs(gaps - np.median(gaps)) < 0.2 * np.median(gaps)).all():
        return np.arange(len(index))  # such as the overpasses of a satellite
    ticks = regular(index)[1]
    return np.abs(ticks - ticks[0])


def _near(times: pd.Index, wanted: pd.Index, scale: Times) -> Any:
    if isinstance(scale.step, _CALENDAR):
        return times == wanted
    return abs((times - wanted) / scale.step) < 0.05 * np.arange(1, len(times) + 1) ** 0.5


def _ladder(first: Any, step: Any, count: int, name: Any) -> pd.Index:
    if isinstance(step, _CALENDAR) and first.tz is not None:
        wall = _ladder(first.tz_localize(None), step, count, name)
        return wall.tz_localize(first.tz, np.ones(count, bool), "shift_forward")
    if isinstance(step, Slots):
        if (start := step.ticks(pd.DatetimeIndex([first]))) is None:
            raise DataError(f"The time {first} is not on the schedule of the others; correct it.")
        days = pd.DatetimeIndex(step.dates(start + np.arange(count)), name=name)
        return days.as_unit(first.unit) + (first - first.normalize())
    if isinstance(first, pd.Timestamp):
        return pd.date_range(first, periods=count, freq=step, name=name)
    return pd.Index(first + step * np.arange(count), name=name)


def _months(times: pd.DatetimeIndex) -> pd.Index:
    return times.year * 12 + times.month


def _calendar_steps(times: pd.Index) -> tuple[Any, Any, Array] | None:
    """Months, slots, working days, and days that summer time makes uneven."""
    if not isinstance(times, pd.DatetimeIndex):
        return None
    wall = times.tz_localize(None)
    gaps, months = wall[1:] - wall[:-1], _months(wall).to_numpy()
    one_hour = (wall - wall.normalize()).nunique() == 1
    least, ends = gaps.min(), (wall.day == wall.days_in_month).all()
    if least < _DAY / 2:
        return None
    # Such as every 28 or 30 days, which drift through the months.
    even = (gaps % least == pd.Timedelta(0)).all() and (least.days % 7 == 0 or len(times) > 4)
    exact = one_hour and (ends or (wall.day.nunique() == 1 and wall.day[0] < 29))
    if exact or (np.diff(months).all() and least >= 27 * _DAY and not even):
        _, step, ticks = _even_steps(pd.Index(months), times)
        if exact and ends:
            return times[0], pd.offsets.MonthEnd(step), ticks
        first = times[0] if exact else times[0].normalize().replace(day=1)
        return first, pd.DateOffset(months=int(step)), ticks
    if not one_hour:
        return None
    days = wall.to_numpy().astype("M8[D]")
    if gaps.min() == _DAY and len(times) > 10 and (wall.day_of_week < 5).all():
        return times[0], pd.offsets.BusinessDay(), np.busday_count(days[0], days)
    for slots in _likely_slots(wall) if least > _DAY else ():
        at = slots.ticks(wall)
        # Most times must follow their neighbours, or nearly any dates would fit.
        if at is not None and np.mean(np.diff(at) == 1) >= 0.5:
            return times[0], slots, at - at[0]
    _, step, ticks = _even_steps(pd.Index(days.astype(np.int64)), times)
    return times[0], step * _DAY if times.tz is None else pd.DateOffset(days=int(step)), ticks


def _likely_slots(times: pd.DatetimeIndex) -> Iterator[Slots]:
    gaps = (times[1:] - times[:-1]).days.to_numpy()
    even = not (gaps % gaps.min()).any()
    if len(times) > 3 or not even:
        yield from _USUAL
    if even:
        return
    for days in (times.day - 1, np.where(times.is_month_end, 30, times.day - 1)):
        days, counts = np.unique(days, return_counts=True)
        spread = np.diff(days, append=days[0] + 30.5) * len(days) / 30.5
        if counts.max() > 1 and 2 * counts.min() >= counts.max() and np.ptp(spread) < 0.6:
            yield Slots("M", tuple(days.tolist()))
    step = int(np.bincount(gaps).argmax())
    # The days that are left over at the end of a year join the last slot, or have their own.
    for end, common_year in product((366 - step, 365), (False, True)):
        late = common_year and times[0].is_leap_year and times[0].month > 2
        first = (times[0].day_of_year - 1 - late) % step
        if slots := tuple(range(first, min(end + first, 365), step)):
            yield Slots("Y", slots, common_year)


def _even_steps(times: pd.Index, shown: pd.Index | None = None) -> tuple[Any, Any, Array]:
    """The step is the least gap, unless that is so rare as to be a slip."""
    gaps = (times[1:] - times[:-1]).sort_values()
    step = gaps[len(gaps) // 10]
    counts = np.asarray((times[1:] - times[:-1]) / step, dtype=float)
    if times.dtype.kind == "f":  # such as years, with the months rounded to a few places
        step = np.mean(gaps[(gaps < 1.2 * step) & (gaps > 0.8 * step)])
        counts = np.diff(times) / step
    slack = 0.1 if times.dtype.kind == "f" else 1e-9
    if (odd := (np.abs(counts - np.round(counts)) > slack) | (counts < 0.5)).any():
        pair = (times if shown is None else shown)[odd.argmax() :]
        raise DataError(
            f"The times are not regular: {pair[0]} is followed by {pair[1]}, which is no whole "
            "number of the usual steps; correct them, or resample."
        )
    ticks = np.append(0, np.round(counts).astype(np.int64).cumsum())
    return times[0], (times[-1] - times[0]) / ticks[-1] if slack == 0.1 else step, ticks
