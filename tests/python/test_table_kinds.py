import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spatlat import DataError, FitWarning, Grid, Panel, Points
from spatlat.files.reading import read as read_file
from spatlat.files.tables import read_frame

POINTS = "id,x,y,zinc\n007,0.3,4.1,2.5\n008,1.7,0.2,3.5\n010,2.9,3.3,NA\n120,4.4,1.9,1.25\n"
LATTICE = "x,y,v\n" + "".join(f"{x},{y},{x + y / 8}\n" for x in range(4) for y in range(3))
WIDE = "date,A,B\n2020-01-30,1.5,2.5\n2020-01-31,3.5,NA\n2020-02-02,4.5,0.5\n"
LONG = (
    "date,station,lat,lon,wind\n2020-01-31,A,50,8,3.5\n2020-01-30,B,51,9,2.5\n"
    "2020-01-30,A,50,8,1.5\n2020-02-02,A,50,8,4.5\n2020-02-02,B,51,9,0.5\n"
)
PANEL = [[1.5, 2.5], [3.5, np.nan], [np.nan, np.nan], [4.5, 0.5]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return read_file(path, **options)

    return read


def test_scattered_places_are_points_with_their_names(read):
    points = read(POINTS)
    assert_array_equal(points.coords, [[0.3, 4.1], [1.7, 0.2], [2.9, 3.3], [4.4, 1.9]])
    assert_array_equal(points.values[:, 0], [2.5, 3.5, np.nan, 1.25])
    assert points.to_frame().index.tolist() == ["007", "008", "010", "120"]
    assert not points.lonlat


@pytest.mark.parametrize("coords", [None, ["latitude (deg)", "LONGITUDE"]])
def test_degrees_are_known_by_name_in_either_order(read, coords):
    text = POINTS.replace("x,y", "Latitude (deg),Longitude (deg)")
    points = read(text, coords=coords)
    assert points.lonlat
    assert points.coords[0].tolist() == [4.1, 0.3]
    assert not read(text, coords=coords, lonlat=False).lonlat


def test_a_lattice_is_a_grid_unless_told(read):
    assert isinstance(read(LATTICE), Grid)
    assert isinstance(read(LATTICE, kind="points"), Points)
    assert isinstance(read(LATTICE, coords=["x", "y"]), Points)


def test_a_lattice_with_rounding_noise_and_absent_plots_is_a_grid(read):
    table = pd.DataFrame(
        [(x / 3, y / 7, x - y) for x in range(6) for y in range(5)], columns=[*"XYv"]
    )
    table[["X", "Y"]] += np.random.default_rng(0).uniform(-1e-4, 1e-4, (30, 2))
    expected = np.arange(6.0) - np.arange(5)[:, None]
    expected[:, 2] = np.nan
    text = table.drop(range(10, 15)).sample(frac=1, random_state=0).to_csv()
    assert_array_equal(read(text).values, expected)


def test_a_first_row_is_data_even_if_it_has_words_of_a_header(read):
    assert read("shift,row,col,v\nday,1,1,2.5\nnight,1,2,3.5\n").values.tolist() == [[2.5, 3.5]]
    assert read("row,col,a,b,v\n1,1,x,x,2.5\n1,2,x,,3.5\n").values.tolist() == [[2.5, 3.5]]


def test_numbers_may_name_variables_and_sites(read):
    text = "x,y,2019,2020,2021\n0.3,4.1,1,2,3\n1.7,0.2,4,5,6\n2.2,1.1,7,8,9\n"
    assert read(text, value=["2021", "2019"]).values.tolist() == [[3, 1], [6, 4], [9, 7]]
    assert read(WIDE.replace("A,B", "101,102")).sites == ("101", "102")


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        LONG,
        LONG.replace("station", "mast").replace("lat,lon", "u,v"),
        WIDE.replace("date", ""),
        WIDE.replace("\n", ",remarks\n"),
        WIDE.replace("A,B", "S1,S2"),
        WIDE.replace("date", "year,month,day").replace("-", ","),
        WIDE.replace("2020-01-30", "30 Jan 2020").replace("2020-01-31", "Jan 31 2020"),
        "Tag;A;B\n30.01.2020;1,5;2,5\n31.01.2020;3,5;\n02.02.2020;4,5;0,5\n",
    ],
)
def test_a_panel_however_it_is_laid_out(read, text):
    panel = read(text, value="wind" if "mast" in text else None)
    assert isinstance(panel, Panel)
    assert_array_equal(panel.values, PANEL)
    assert panel.times.equals(pd.date_range("2020-01-30", periods=4))


def test_times_with_nothing_observed_stay_at_both_ends(read):
    panel = read(WIDE.replace("B\n", "B\n2020-01-29,NA,NA\n") + "2020-02-03,,\n")
    assert panel.times.equals(pd.date_range("2020-01-29", "2020-02-03"))


def test_a_date_and_a_clock_make_one_time(read):
    panel = read("date,time,A\n2020-01-30,23:00,1.5\n2020-01-31,00:00,2.5\n")
    assert panel.times.equals(pd.date_range("2020-01-30 23:00", periods=2, freq="h"))


def test_sites_are_placed_by_name(read, tmp_path):
    sites = pd.DataFrame({"gauge": [9, 8, 7], "lat": [0, 51, 50], "lon": [0, 9, 8], "height": 3})
    sites.to_csv(path := tmp_path / "sites.csv", index=False)
    wide = WIDE.replace("A,B", "007,008")
    panels = [read(wide, coords=given) for given in (path, [str(path)], sites)]
    for panel in [*panels, read(LONG)]:
        assert panel.lonlat
        assert panel.coords.tolist() == [[8, 50], [9, 51]]
    with pytest.raises(DataError, match="one row for 'A'"):
        read(WIDE, coords=path)


def test_dates_can_be_an_axis(read):
    text = "when,depth,v\n01/03/2020,5,3.5\n01/01/2020,5,1.5\n01/02/2020,10,2.5\n"
    grid = read(text, axes=["when", "depth"], dayfirst=True)
    assert_array_equal(grid.values, [[1.5, np.nan], [np.nan, 2.5], [3.5, np.nan]])
    matrix = read(WIDE.replace("A,B", "1,2"), kind="grid")
    assert_array_equal(matrix.values, PANEL)


@pytest.mark.parametrize("text", [POINTS, WIDE, LONG + "2020-01-31,B,51,9,NA\n", "2.5,1\n3,NA\n"])
def test_a_plain_code_is_missing_unless_it_is_said_to_be_real(read, text):
    coded = text.replace("NA", "-9999")
    with pytest.warns(FitWarning, match=r"-9999, .* read as missing; add --missing none"):
        assert_array_equal(read(coded).values, read(text).values)
    assert_array_equal(read(coded, missing=-9999).values, read(text).values)
    assert np.nanmin(read(coded, missing=[]).values) == -9999


def test_a_code_among_coordinates(read):
    text = POINTS.replace("1.7,0.2", "-9999,-9999")
    with pytest.raises(DataError, match="'x' holds -9999"):
        read(text)
    assert read(text, missing=-9999).coords[:, 0].tolist() == [0.3, 2.9, 4.4]
    grid = read(LATTICE, missing=0)
    assert grid.shape == (3, 4)
    assert np.argwhere(np.isnan(grid.values)).tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LATTICE + "1,1,7\n", {}, "more than once.*--kind points"),
        (LATTICE.replace("\n3,2,", "\n3.37,2,"), {}, "not on a lattice.*--kind points"),
        ("row,col,v\n1,1,2.5\n1000000000,1,3.5\n", {}, "over the limit"),
        ("row,col,v\n1,1,2.5\n1000000000,1000000000,3.5\n", {}, "over the limit"),
        ("row,col,plot,v\n1,1,1,n.d.\n1,2,2,lost\n", {}, "plot, v to fit"),
        ("row,col,age,v\n1,1,1,3 kg\n1,2,2,4 kg\n", {}, "age, v to fit"),
        (POINTS + "Mean,2.4\n", {}, "Line 6 starts with 'Mean'"),
        (POINTS.replace("1.7", ""), {}, "'x' is missing on line 3"),
        (POINTS.replace("3.5", ">0.1"), {}, "'>0.1' on line 3"),
        (POINTS.replace("x,y", "a,b"), {"kind": "points"}, "id, a, b, zinc .* --coords"),
        (LONG.replace("station", "mast"), {}, "--site"),
        (LONG + "2020-01-30,A,50,8,7\n", {}, "given twice"),
        (LONG.replace("3.5", "lost"), {}, "'lost' on line 2"),
        ("row,col,a,b\n1,1,lost,lost\n1,2,3,4\n2,1,5,6\n", {"value": "a"}, "'lost' on line 2"),
        ("date,site,v\n2020-01-30,A,lost\n2020-01-30,B,2\n", {}, "'lost' on line 2"),
        (LONG.replace("31,A", "31,a"), {}, "'a' and 'A' look like one"),
        (WIDE + "2020-0", {}, "cut short"),
        (WIDE + "2020-01-30,1,2\n", {}, "given twice"),
        ("date,A\n01/02/2020,1.5\n02/02/2020,2.5\n", {}, "--dayfirst"),
        (POINTS, {"sheet": "a"}, "--sheet"),
        (POINTS, {"select": {"time": 0}}, "--select"),
        (POINTS, {"dayfirst": False}, "--monthfirst"),
        (POINTS, {"value": "x", "coords": ["x", "y"]}, "named twice"),
        (LATTICE, {"lonlat": True}, "--lonlat"),
        (LATTICE, {"axes": ["x", "y"], "coords": ["v"]}, "--coords"),
        (WIDE, {"lonlat": True}, "--coords"),
    ],
)
def test_doubts_are_refused(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_places_may_have_one_column(tmp_path):
    (path := tmp_path / "places.csv").write_text("X\n1.5\n2.5\n")
    assert read_frame(path).to_dict("list") == {"x": [1.5, 2.5]}


def test_real_points(data_file):
    path = data_file("jura_prediction.csv")
    table, jura = pd.read_csv(path), read_file(path, ["Cd", "zn"])
    assert_array_equal(jura.to_frame(), table[["x", "y", "Cd", "Zn"]])
    assert_array_equal(read_file(path, "Cd", lonlat=True).coords, table[["lon", "lat"]])
    path = data_file("us_precipitation.csv")
    table, rain = pd.read_csv(path, dtype={"station": str}), read_file(path, "nov")
    assert rain.lonlat
    assert_array_equal(rain.to_frame(), table[["lon", "lat", "nov"]])
    assert_array_equal(rain.to_frame().index, table["station"])


def test_real_panels(data_file):
    path, stations = data_file("irish_wind.csv"), data_file("irish_wind_stations.csv")
    table, wind = pd.read_csv(path, index_col=0), read_file(path, coords=stations)
    assert_array_equal(wind.values, table)
    assert_array_equal(
        wind.coords, pd.read_csv(stations, index_col=0).loc[table.columns, "lon":"lat"]
    )
    furs = read_file(data_file("mink_muskrat.csv"))
    assert (furs.sites, furs.times[0]) == (("mink", "muskrat"), 1848)
