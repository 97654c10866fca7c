"""What goes into a panel: values, times, coordinates and covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl

# The series are short, so that the tests are quick; none reads a standard error.
pytestmark = pytest.mark.filterwarnings("ignore:.*fewer than ten values")

DAYS = pd.date_range("2023-12-20", periods=40)
MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
MID_MONTH = MONTHS + pd.to_timedelta(MONTHS.days_in_month // 2, "D")
HOURS = pd.date_range("2023-10-28", periods=48, freq="h")
SUMMER_ENDS = pd.date_range("2023-10-20", periods=30, tz="Europe/Paris")
PLACES = pd.DataFrame({"lat": [50.0, 51, 52], "lon": [-8.0, -7, -6]}, list("cba"))
# Each site alone, with no lags: least squares.
PLAIN = sl.SiteAR(0, 0)


def wide(times, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(len(times), 3)), times, [*"abc"])


def long(frame):
    return frame.rename_axis("date").reset_index().melt("date", var_name="site")


def least_squares(y, *columns):
    """Fitted on the rows that y has, and evaluated on the rest."""
    design = np.column_stack([np.ones(len(columns[0])), *columns])
    return design[len(y) :] @ np.linalg.lstsq(design[: len(y)], np.asarray(y))[0]


SPELLINGS = [
    (DAYS, "%d/%m/%Y|%m/%d/%y|%d.%m.%Y|%d %b %Y|%B %d, %Y|%d-%b-%y|%Y%m%d|%Y%j|%a %d/%m/%Y"),
    (MONTHS, "%Y-%m|%b %Y|%b-%y|%m/%Y|%Y%m|%YM%m|%Y.%m"),
    (HOURS, "%Y%m%d%H|%Y%m%d%H%M|%m/%d/%Y %I:%M %p|%Y-%m-%dT%H:%M"),
    (DAYS.tz_localize("Asia/Kolkata"), "%Y-%m-%d %H:%M%z|%d/%m/%Y %H:%M%z"),
]


@pytest.mark.parametrize(("times", "style"), [(t, s) for t, x in SPELLINGS for s in x.split("|")])
def test_spellings(times, style):
    found = sl.Panel(wide(times.strftime(style))).times
    assert list(found) == list(times)
    assert_array_equal(found.hour, times.hour)


def test_written_offsets_across_a_change_of_the_clocks():
    assert list(sl.Panel(wide(SUMMER_ENDS.astype(str))).times.date) == list(SUMMER_ENDS.date)
    hours = pd.date_range("2023-10-28", periods=48, freq="h", tz="Europe/Paris")
    assert list(sl.Panel(wide(hours.astype(str))).times) == list(hours.tz_convert("UTC"))


@pytest.mark.parametrize(
    "times",
    [
        *(
            pd.date_range("2023-10-20", periods=24, freq=step, tz=zone)
            for step in ["12h", "D", "B", "W", "30D", "ME", "QS", "YE"]
            for zone in [None, "Europe/Dublin"]
            if not (zone and step == "30D")
        ),
        pd.date_range("2018-10-14", periods=24).tz_localize(
            "America/Sao_Paulo", nonexistent="shift_forward"
        ),
        pd.period_range("2020", periods=24, freq="Q"),
        pd.to_timedelta(np.arange(24), "h"),
        pd.Index(np.arange(1900, 2020, 5)),
        pd.Index(np.arange(24) / 4),
    ],
)
def test_times_are_sorted_filled_and_continued(times):
    frame = wide(times[:20])
    panel = sl.Panel(frame.drop(times[7]).iloc[::-1])
    frame.iloc[7] = np.nan
    assert_array_equal(panel.values, frame)
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    assert [*panel.times, *sl.fit(PLAIN, panel).predict(4).mean.index] == list(times)


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "day or the month first"),
        (MONTHS.strftime("%a %d/%m/%Y"), "day or the month first"),
        (MONTHS.strftime("%H:%M %d/%m/%Y"), "Cannot read"),
        (DAYS.strftime("%y-%m-%d"), "year first"),
        (DAYS.strftime("%b %d"), "could be a day"),
        ([*DAYS.strftime("%Y%m%d"), "20240132"], "20240132"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "time zone"),
        (DAYS[[0, 1, 1]], "2023-12-21.* twice"),
        ([*DAYS, pd.NaT], "missing in row 40"),
        ([*DAYS, pd.Timestamp("2204-01-29")], "wrong date"),
        ([0, 2, 4, 7], "not regular"),
        ([], "empty"),
    ],
)
def test_bad_times(times, cause):
    with pytest.raises(sl.DataError, match=cause):
        sl.Panel(wide(times))


def test_every_layout_gives_one_panel():
    frame = wide(DAYS)
    plain, table = frame.reset_index(drop=True), long(frame).sample(frac=1, random_state=0)
    for panel in [
        sl.Panel(frame.reset_index()),
        sl.Panel(frame.set_axis(DAYS.astype(str)).reset_index(names="Unnamed: 0")),
        sl.Panel(plain.assign(Year=DAYS.year, Month=DAYS.month, Day=DAYS.day)),
        sl.Panel.from_table(table, "value", "date", "site"),
        sl.Panel.from_table(table.set_index(["date", "site"]), "value", "date", "site"),
    ]:
        assert (panel.sites, list(panel.times)) == (("a", "b", "c"), list(DAYS))
        assert_array_equal(panel.values, sl.Panel(frame.to_numpy()).values)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t[:0], "empty"),
        (lambda t: t.iloc[[0, 0, 1]], "'a' is given twice"),
        (lambda t: t.drop(columns="site"), "no column 'site'"),
        (lambda t: pd.concat([t, t.site], axis=1), "two columns"),
        (lambda t: t.assign(x=t.value), "different coordinates"),
        (lambda t: t.assign(value=np.inf), "infinite"),
    ],
)
def test_bad_long_tables(change, cause):
    with pytest.raises(sl.DataError, match=cause):
        sl.Panel.from_table(change(long(wide(DAYS)).assign(x=1.0)), "value", "date", "site", "x")


def test_coordinates_by_name_or_position():
    frame, wanted = wide(DAYS), [[-6, 52], [-7, 51], [-8, 50]]
    for coords in [
        PLACES,
        PLACES.reset_index(),
        wanted,
        dict(zip("cba", wanted[::-1], strict=True)),
    ]:
        assert_array_equal(sl.Panel(frame, coords, lonlat=True).coords, wanted)
    numbered = PLACES.reset_index(drop=True).assign(id=[10, 20, 30])
    assert_array_equal(
        sl.Panel(frame.set_axis([30, 20, 10], axis=1), numbered, True).coords, wanted
    )
    for coords, cause in [
        (PLACES.set_axis([*"CBA"]), "row for site 'a'"),
        (PLACES.assign(lat=95.0), "latitude of 95"),
        (wanted[:2], "3 sites but 2 rows"),
    ]:
        with pytest.raises(sl.DataError, match=cause):
            sl.Panel(frame, coords, lonlat=True)


def test_calendar_variables_carry_on_into_the_forecast():
    times = pd.date_range("2023-12-01", periods=150, freq="7h")
    days = np.array([t.timetuple().tm_yday for t in times])
    phase = 2 * np.pi * (days - 1 + times.hour / 24) / np.where(times.year == 2024, 366, 365)
    columns = {"time": range(150), "year": times.year, "month": times.month, "day": times.day}
    columns |= {"dayofyear": days, "hour": times.hour, "weekday": [t.weekday() for t in times]}
    frame = wide(times[:140])
    for term, column in (columns | {"np.sin(phase)": np.sin(phase)}).items():
        found = sl.fit(PLAIN, sl.Panel(frame), formula=term).predict(10).mean
        assert_allclose(found, least_squares(frame, column), atol=1e-7)


@pytest.mark.parametrize(
    "times",
    [
        DAYS[:30],
        MID_MONTH,
        MONTHS.strftime("%d/%m/%Y"),
        np.round(2000 + np.arange(30) / 12, 2),
        pd.RangeIndex(1990, 2020),
    ],
)
def test_covariates_are_matched_by_time_and_site(times):
    frame, heat = wide(times[:26]), wide(times, 1)
    exog = {"heat": heat.iloc[::-1, ::-1]}
    res = sl.fit(PLAIN, sl.Panel(frame, dayfirst=True), exog=exog)
    wanted = np.column_stack([least_squares(frame[site], heat[site]) for site in frame])
    assert_allclose(res.predict(4, exog=exog).mean, wanted, atol=1e-8)


def test_every_layout_of_a_covariate_gives_one_fit():
    frame, heat = wide(DAYS), wide(DAYS, 1)
    table = long(frame).assign(u=long(heat).value)
    panel = sl.Panel.from_table(table, "value", "date", "site")
    wanted = sl.fit(PLAIN, panel, exog={"u": heat.to_numpy()}).llf
    res = sl.fit(PLAIN, panel, formula="u")
    assert_allclose(res.llf, wanted)
    with pytest.raises(sl.DataError, match="'u' is needed"):
        res.predict(2)
    shuffled = heat[[*"cab"]].reset_index(drop=True)
    assert_allclose(sl.fit(PLAIN, panel, exog={"u": shuffled}).llf, wanted)
    dated = heat[["a"]].reset_index(names="date")[::-1]
    wanted = sl.fit(PLAIN, panel, exog={"a": list(heat.a)}).llf
    assert_allclose(sl.fit(PLAIN, panel, exog=dated).llf, wanted)
    assert_allclose(sl.fit(PLAIN, panel, exog=dated.astype({"date": str})).llf, wanted)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda u: u.tz_localize("UTC"), "time zone"),
        (lambda u: u.rename(columns={"b": "x"}), "no column for site 'b'"),
        (lambda u: u[:30], "missing at 30"),
        (lambda u: u.to_numpy()[:30], "each of the 40 times"),
        (lambda u: [[1], [1, 2]], "differ in length"),
    ],
)
def test_bad_covariates(change, cause):
    with pytest.raises(sl.DataError, match=cause):
        sl.fit(PLAIN, sl.Panel(wide(DAYS)), exog={"u": change(wide(DAYS, 1))})


def test_new_data_too_short_to_show_the_step_never_get_wrong_times():
    frame = wide(MONTHS)
    res = sl.fit(sl.SiteAR(1, 0, 0), sl.Panel(frame))
    assert list(res.predict(1, data=frame[-2:]).mean.index) == [pd.Timestamp("2022-07-01")]
    with pytest.raises(sl.DataError, match="enough rows"):
        res.predict(1, data=frame[-1:])


@pytest.mark.parametrize(("name", "step"), [("Obs", 3), ("Unnamed: 0", 1), ("k", 1)])
def test_a_column_that_counts_the_rows_is_pointed_out(name, step):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), DAYS, ["a", "b"])
    with pytest.warns(sl.FitWarning, match=f"'{name}' is read as a site"):
        sl.Panel(table.assign(**{name: step * np.arange(40)}))
    sl.Panel(table.assign(cumulative=np.arange(40) ** 2))
