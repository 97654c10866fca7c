"""Labels along axes: selecting by them, schedules of dates, and longitudes that go round."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl
from spatlat.cli import main
from spatlat.files.rasters import write_raster

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")

DAYS = pd.date_range("2021-06-01", periods=9)
SCHEDULES = {
    "dekads": pd.to_datetime([f"2021-{m}-{d}" for m in (1, 2, 3) for d in (1, 11, 21)]),
    "16-day": pd.date_range("2020-11-16", periods=3, freq="16D").append(
        pd.date_range("2021-01-01", periods=6, freq="16D")
    ),
    "twice-monthly": pd.to_datetime([f"2021-{m}-{d}" for m in range(1, 6) for d in (1, 16)])[:9],
    "days": DAYS,
    "days, last first": DAYS[::-1],
    "months": pd.date_range("2021-01-01", periods=9, freq="MS"),
    "years": pd.Index(2001 + np.arange(9)),
    "360_day": xr.date_range("2021-02-26", periods=9, calendar="360_day", use_cftime=True),
}
GIVEN = [0, 1, 2, 4, 5, 6, 7, 8]


def cube(times, name="time"):
    values = np.random.default_rng(0).normal(10, 1, (len(times), 5, 6))
    values[1, 2, 2] = np.nan
    return xr.DataArray(values, {name: times, "y": np.arange(5.0), "x": np.arange(6.0)}, name="v")


def saved(array, path):
    if path.suffix == ".npz":
        np.savez(path, v=array, **{k: np.array(x.values.tolist()) for k, x in array.coords.items()})
    else:
        array.to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize(("name", "lazy"), [("a.nc", False), ("a.nc", True), ("a.npz", False)])
def test_a_number_is_a_label_and_a_position_has_its_own_spelling(tmp_path, name, lazy):
    path = saved(array := cube(np.arange(1, 13), "level"), tmp_path / name)
    for at in (7, "7", 7.0, "@6", "@-6"):
        assert_array_equal(sl.read(path, select={"level": at}, lazy=lazy), array[6])
    for at in (0, -1, "@12", "July"):
        with pytest.raises(sl.DataError, match=r"labels 1, 2, .*, 12, or .* level=@0 to level=@11"):
            sl.read(path, select={"level": at})


@pytest.mark.parametrize(
    ("labels", "spellings"),
    [
        (DAYS, [2, "@2", "2021-06-03", 20210603, DAYS[2]]),
        (pd.date_range("2001", periods=4, freq="YS"), [2, 2003, "2003"]),
        (SCHEDULES["360_day"], [2, "2021-02-28"]),
        (["a", "b", "c"], [2, "c"]),
        (["01", "02", "03"], [3, "03", "@2"]),
    ],
)
def test_a_number_that_can_be_no_label_is_a_position(tmp_path, labels, spellings):
    path = saved(array := cube(labels), tmp_path / "a.nc")
    for at in spellings:
        assert_array_equal(sl.read(path, select={"time": at}), array[2])


def test_bands_that_are_named_by_numbers(tmp_path):
    bands, place = (
        cube(range(3)).values,
        {"transform": rasterio.Affine.scale(2), "dtype": "float64"},
    )
    with rasterio.open(path := tmp_path / "a.tif", "w", "GTiff", 6, 5, 3, **place) as image:
        image.write(bands)
        image.descriptions = "4", "3", "2"
    for found in (sl.read(path, 2), sl.read(path, "@2"), sl.read(path, select={"band": 2})):
        assert_array_equal(found, bands[2])
    with pytest.raises(sl.DataError, match=r"4, 3, 2.*@0"):
        sl.read(path, 1)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_an_absent_time_is_a_missing_slice(tmp_path, schedule):
    whole = cube(SCHEDULES[schedule])
    assert_array_equal(sl.Grid(whole), whole)
    given, path = whole[GIVEN], tmp_path / "a.nc"
    whole = whole.copy()
    whole[3] = np.nan
    for grid in (sl.Grid(given), sl.Grid(given.chunk(time=2)), sl.read(saved(given, path))):
        assert_array_equal(grid, whole)
    assert_array_equal(sl.read(path, lazy=True), whole)
    write_raster(path, grid, grid.values)
    xr.testing.assert_equal(xr.load_dataarray(path), given)


def test_results_have_the_times_that_were_given(tmp_path):
    given = cube(DAYS)[GIVEN]
    found, plain = sl.fill(given, out=tmp_path / "a.zarr"), sl.fill(np.asarray(sl.Grid(given)))
    xr.testing.assert_equal(found.mean.where(given.notnull()), given)
    assert_allclose(found.mean, plain.mean[GIVEN], rtol=1e-4)
    assert len(found.coords["time"]) == len(GIVEN)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.zarr").v, found.mean)
    model, wave = sl.CAR(ndim=3), np.sin(given.x + given.time.dt.day).T
    res = sl.fit(model, given, exog={"wave": wave})
    bare = wave.broadcast_like(given).transpose(*given.dims).values
    assert_allclose(sl.fit(model, given, exog={"wave": bare}).params, res.params)
    res = sl.fit(model, given)
    assert res.resid.shape == res.simulate(1).shape == given.shape
    assert_array_equal(res.predict(pad=[(0, 0), (1, 1), (0, 0)]).mean.time, given.time)
    longer = res.predict(pad=[(0, 1), (0, 0), (0, 0)]).mean.time
    assert_array_equal(longer, pd.date_range(DAYS[0], periods=10))
    assert_array_equal(sl.fit_windows(model, given, (7, 5, 6), 1).nobs.time, DAYS[3:6])
    rows = sl.fit_many(sl.CAR(), given.transpose("y", ...))
    assert_allclose(rows.iloc[0, :3], sl.fit(sl.CAR(), given[:, 0]).params[:3], rtol=1e-4)


def test_a_large_cube_with_absent_days_is_written_by_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr("spatlat.prediction.grids.WHOLE", 60)
    given = cube(DAYS)[GIVEN]
    found = sl.fit(sl.CAR(ndim=3), given.chunk(time=3)).predict(out=tmp_path / "a.zarr")
    for mean in (found.mean, xr.load_dataset(tmp_path / "a.zarr").v):
        assert mean.notnull().all()
        xr.testing.assert_equal(mean.where(given.notnull()), given)


def test_a_table_has_the_dates_that_were_given(tmp_path):
    given = cube(DAYS)[GIVEN]
    source, out = saved(given, tmp_path / "a.nc"), tmp_path / "a.csv"
    main(["fill", str(source), "--model", "car", "-o", str(out)])
    table = pd.read_csv(out, parse_dates=["time"]).set_index(["time", "y", "x"])
    assert_array_equal(table.index.levels[0], given.time)
    assert_allclose(table["v"].to_xarray().where(given.notnull().values), given)


def test_times_with_a_zone_or_a_calendar_go_by_the_clock():
    summer = pd.date_range("2021-03-25", periods=9, tz="Europe/Paris")
    dekads = cube(SCHEDULES["dekads"]).convert_calendar("noleap")
    for array in (cube(summer), dekads):
        assert np.isnan(np.asarray(sl.Grid(array[GIVEN]))[3]).all()


def test_months_that_go_round_are_not_put_in_order():
    with pytest.raises(sl.DataError, match="not evenly spaced"):
        sl.Grid(cube([11, 12, 1, 2], "month"))


@pytest.mark.parametrize(
    "lon",
    [
        [354, 356, 358, 0, 2, 4],
        [4, 2, 0, 358, 356, 354],
        [176, 178, -180, -178, -176, -174],
        [0, 2, 4, 354, 356, 358],
        [-179, -177, 173, 175, 177, 179],
    ],
)
def test_longitudes_go_round(tmp_path, lon):
    array = cube(range(2))[0].drop_vars("time").rename(y="lat", x="lon").assign_coords(lon=lon)
    for grid in (sl.Grid(array), sl.read(saved(array, tmp_path / "a.nc"))):
        assert grid.spacing == (1, 2)
        along = grid.coords["lon"] % 360
        assert_array_equal(grid, array.assign_coords(lon=array.lon % 360).sel(lon=along))
    for name in ("a.nc", "a.tif"):
        write_raster(tmp_path / name, grid, grid.values)
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "a.nc"), array)
    assert_array_equal(back := sl.read(tmp_path / "a.tif"), grid)
    assert_allclose(back.coords["x"] % 360, along)
