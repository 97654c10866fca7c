import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import spatlat as sl
from spatlat.data.origin import origin
from spatlat.data.panel import future
from spatlat.data.parsing.times import regular, schedule_positions

DAYS = pd.date_range("2019-01-01", "2022-12-31")
COMMON = DAYS[(DAYS.month != 2) | (DAYS.day != 29)]
SCHEDULES = {
    "dekads": DAYS[DAYS.day.isin([1, 11, 21])],
    "ends of dekads": DAYS[DAYS.day.isin([10, 20]) | DAYS.is_month_end],
    "1st and 15th": DAYS[DAYS.day.isin([1, 15])],
    "1st and 16th, at noon": DAYS[DAYS.day.isin([1, 16])] + pd.Timedelta(hours=12),
    "15th and last": DAYS[(DAYS.day == 15) | DAYS.is_month_end],
    "six a month": DAYS[DAYS.day.isin([1, 6, 11, 16, 21, 26])],
    "8-day": DAYS[DAYS.day_of_year % 8 == 1],
    "16-day": DAYS[DAYS.day_of_year % 16 == 1],
    "16-day from the 9th": DAYS[DAYS.day_of_year % 16 == 9],
    "52 weeks": DAYS[(DAYS.day_of_year % 7 == 1) & (DAYS.day_of_year < 365)],
    "pentads": COMMON[::5],
    "fortnights": DAYS[::14],
    "10 days, running on": DAYS[::10],
    "days": DAYS,
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_keeps_its_gaps_and_carries_on(name):
    every = SCHEDULES[name]
    count = 2 * len(every) // 3
    kept = np.delete(np.arange(count), [4, 9, 10])
    panel = sl.Panel(pd.DataFrame({"a": kept}, every[kept]))
    assert list(panel.times) == list(every[:count])
    assert_array_equal(np.flatnonzero(np.isnan(panel.values)), [4, 9, 10])
    later = future(panel, len(every) - count)
    assert list(later.times) == list(every[count:])
    assert origin(later).times.steps_since(origin(panel).times) == count
    given = every[kept].to_numpy()
    assert_array_equal(schedule_positions(given), kept)
    assert_array_equal(schedule_positions(given[::-1]), count - 1 - kept[::-1])


@pytest.mark.parametrize(("name", "rows"), [("8-day", slice(30, 46)), ("dekads", slice(9, 15))])
def test_a_stretch_that_is_even_still_follows_its_schedule(name, rows):
    times = regular(SCHEDULES[name][rows])[0]
    assert times.after(1).index[0] == SCHEDULES[name][rows.stop]


@pytest.mark.parametrize(
    ("days", "cause"),
    [
        (["01-01", "01-04", "01-11", "01-30", "02-03"], "not regular"),
        (["01-01", "02-01", "02-15", "03-01", "04-01", "05-01"], "not regular"),
        (["01-01", "01-02", "01-02"], "twice"),
        (["01-01", "01-03", "01-02"], "order"),
    ],
)
def test_times_with_no_schedule_are_refused(days, cause):
    with pytest.raises(sl.DataError, match=cause):
        schedule_positions(np.array([f"2021-{day}" for day in days], "M8[ns]"))
