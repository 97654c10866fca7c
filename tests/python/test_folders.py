"""A folder or a pattern of dated images is a cube."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatlat as sl
from spatlat.cli import main
from spatlat.files.gridded.dated_names import date_in
from spatlat.files.rasters import source_of, write_raster

rasterio = pytest.importorskip("rasterio")
xr = pytest.importorskip("xarray")

DATES = ["2021-06-01", "2021-06-09", "2021-06-17", "2021-07-03"]


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tif(path, values, crs="EPSG:32633", west=5e5):
    bands = np.array(values, ndmin=3)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True), dtype=bands.dtype)
    place = {"crs": crs, "transform": rasterio.Affine(30, 0, west, 0, -30, 6e6)}
    with rasterio.open(Path(path).absolute(), "w", driver="GTiff", **size, **place) as file:
        file.write(bands)


def images(count):
    rng = np.random.default_rng(0)
    field = sl.Matern(0.5).simulate({"range": 4, "sigma2": 1}, (10, 12), seed=0)
    cube = (field + 0.2 * rng.standard_normal((count, 10, 12))).astype("f4")
    cube[0, 3:5, 4:7] = np.nan
    return cube


def scenes(dates=DATES, name="in/lst_{}.tif"):
    for date, image in zip(dates, cube := images(len(dates)), strict=True):
        tif(name.format(date), image)
    return cube


def times(grid):
    return list(pd.DatetimeIndex(source_of(grid).axes["time"]))


@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("lst_2021-06-09", "2021-06-09"),
        ("20210609", "2021-06-09"),
        ("b4_2021_06_09_v2", "2021-06-09"),
        ("2021-6-9", "2021-06-09"),
        ("chirps-v2.0.2021.06.09", "2021-06-09"),
        ("MOD11A2.A2021152.h18v03.061.2021161043512", "2021-06-01"),
        ("MOD11_L2.A2020366.1035.061", "2020-12-31 10:35"),
        ("MOD13Q1.061__250m_NDVI_doy2021001_aid0001", "2021-01-01"),
        ("ndvi_2021_012", "2021-01-12"),
        ("HLS.S30.T33UUP.2021111T101559.v2.0", "2021-04-21 10:15:59"),
        ("LC08_L2SP_201012_20210609_20210615_02_T1", "2021-06-09"),
        ("S2A_MSIL2A_20210609T103021_N0300_20210610T134512", "2021-06-09 10:30:21"),
        ("2021-06-09T10:30:21Z", "2021-06-09 10:30:21"),
        ("2021-06-09_10-30", "2021-06-09 10:30"),
        ("202106091030", "2021-06-09 10:30"),
        ("2021060918", "2021-06-09 18:00"),
        ("2021-06-09T06", "2021-06-09 06:00"),
        ("2021-06-09_2021-06-16", "2021-06-09"),
        ("20210609_1000m", "2021-06-09"),
        ("20210609_02", "2021-06-09"),
        ("rain_2021-06", "2021-06-01"),
        ("rain_202111_1km", "2021-11-01"),
        *[(x, None) for x in ("dem", "2021-02-30", "20211301", "A2021366", "09-06-2021", "x_2048")],
    ],
)
def test_dates_in_names(name, time):
    found = date_in(name)
    assert (found and found.time) == (time and pd.Timestamp(time))


def test_a_folder_is_a_cube_in_order_of_time_without_its_clutter():
    cube = images(4)
    for name, image in zip(["z20210601", "y2021_06_09", "A2021168", DATES[3]], cube, strict=True):
        tif(f"in/{name}.tif", image)
    tif("in/old/2021-06-25.tif", cube[0])
    for name in ("._z20210601.tif", "z20210601.tif.xml", "log_20210601.txt", "filled.nc"):
        Path("in", name).write_text("x")
    grid = sl.read("in")
    assert list(grid.coords) == ["time", "y", "x"]
    assert times(grid) == list(pd.to_datetime(DATES))
    np.testing.assert_array_equal(grid.values, np.insert(cube, 3, np.nan, axis=0))
    np.testing.assert_array_equal(grid.coords["x"], 500015 + 30 * np.arange(12))


def test_patterns_and_names_that_only_look_like_them():
    cube = scenes(DATES[:3], "in[1]/{}/red.tif")
    tif("in[1]/dem*.tif", cube[1])
    for pattern in ("in[1]/*/red.tif", "in[1]/**/r??.tif"):
        np.testing.assert_array_equal(sl.read(pattern).values, cube)
    np.testing.assert_array_equal(sl.read("in[1]/dem*.tif").values, cube[1])
    np.testing.assert_array_equal(sl.read("in[1]/*09/red.tif").values, cube[1])


@pytest.mark.parametrize(
    ("dates", "slots"),
    [
        (
            [f"A2021{day:03}" for day in range(1, 366, 8)] + ["A2022001", "A2022017"],
            [*range(47), 48],
        ),
        (["2021-11", "2021-12", "2022-02"], [0, 1, 3]),
        (["20210601T0000", "20210601T0600", "20210601T1800"], [0, 1, 3]),
        (["20210601T103021", "20210606T103559", "20210616T102944"], [0, 1, 3]),
    ],
)
def test_absent_dates_are_missing_slices(dates, slots):
    cube, values = scenes(dates), sl.read("in").values
    np.testing.assert_array_equal(values[slots], cube)
    assert np.isnan(np.delete(values, slots, 0)).all()


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".tif", ".npz"])
@pytest.mark.parametrize("second", ["2021-06-02", "2021-06-04"])
def test_dates_with_no_schedule_are_one_step_apart_and_read_back(second, suffix):
    cube = scenes(dates := ["2021-06-01", second, "2021-06-11", "2021-08-20"])
    with pytest.warns(sl.FitWarning, match="one step apart"):
        grid = sl.read("in")
    write_raster(out := Path(f"out{suffix}"), grid, grid.values)
    np.testing.assert_array_equal((back := sl.read(out)).values, cube)
    assert times(back) == list(pd.to_datetime(dates))


@pytest.mark.parametrize("lazy", [False, True])
def test_options_apply_to_each_file(lazy):
    if lazy:
        pytest.importorskip("dask")
    cube = images(3)
    for date, image in zip(DATES, cube, strict=False):
        tif(f"in/{date}.tif", [0 * cube[1], np.nan_to_num(image, nan=-9999)])
    np.testing.assert_array_equal(sl.read("in", "2", missing=-9999, lazy=lazy), cube)
    with pytest.raises(sl.DataError, match=r"2021-06-01\.tif: .*--value"):
        sl.read("in", lazy=lazy)


def test_a_later_file_keeps_its_precision():
    scenes(DATES[:2])
    tif(f"in/{DATES[2]}.tif", np.full((10, 12), 0.1))
    assert float(sl.read("in").values[2, 0, 0]) == 0.1


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_daily_netcdf_files(engine):
    Path("in").mkdir()
    cube, place = images(4), {"lat": np.arange(10.0), "lon": np.arange(12.0)}
    for date, image in zip(DATES, cube, strict=True):
        coords = {"time": pd.to_datetime([date]), "depth": [0.0]} | place
        array = xr.DataArray(image[None, None], coords, attrs={"units": "K", "day": date})
        array.to_dataset(name="sst").to_netcdf(f"in/{date}.nc", engine=engine)
    grid = sl.read("in")
    write_raster(Path("out.nc"), grid, grid.values)
    sst = xr.load_dataset("out.nc", engine=engine)["sst"]
    assert (sst.dims, sst.attrs) == (("time", "lat", "lon"), {"units": "K"})
    np.testing.assert_array_equal(sst, cube)
    np.testing.assert_array_equal(sst.time, pd.to_datetime(DATES))
    sst.to_netcdf("in/2021-07-11.nc", engine=engine)
    with pytest.raises(sl.DataError, match=r"07-11\.nc: .*not one image; add --select time"):
        sl.read("in")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("2021-06-25.tif", {"values": np.ones((9, 12))}, "9 x 12 cells.*resample"),
        ("2021-06-25.tif", {"west": 500015}, "other cells.*resample"),
        ("2021-06-25.tif", {"crs": "EPSG:32634"}, "CRS.*reproject"),
        ("2021-06-25.tif", {"crs": None}, "CRS.*reproject"),
        ("ndvi_20210609.tif", {}, "same date, 2021-06-09; merge"),
        ("dem.tif", {}, "no date.*rename"),
        ("mean_2021-08.tif", {}, "by a month.*pattern"),
        ("2021-06-25.tif", b"II*\0 cut", "damaged.*again"),
        ("2021-06-25.npy", b"", "format.*pattern"),
    ],
)
def test_a_file_that_does_not_belong_is_named(name, change, message):
    cube = scenes()
    if isinstance(change, bytes):
        Path("in", name).write_bytes(change)
    else:
        tif(f"in/{name}", **{"values": cube[1]} | change)
    with pytest.raises(sl.DataError, match=message) as caught:
        sl.read("in")
    assert name in str(caught.value)


def test_nothing_to_read():
    Path("in").mkdir()
    with pytest.raises(sl.DataError, match=r"in holds no image.*name the folder"):
        sl.read("in")
    with pytest.raises(sl.DataError, match="no file has that name or matches it"):
        sl.read("in/*.tif")


@pytest.mark.parametrize(
    "words", [["in", "-o", "in/out.nc"], ["in/*.tif", "--lazy", "-o", "out.zarr"]]
)
def test_the_command_writes_dates_coordinates_and_crs(words):
    if "--lazy" in words:
        pytest.importorskip("dask")
    cube = scenes()
    assert main(["fill", *words]) == 0
    out = xr.load_dataset(words[-1], engine="zarr" if "--lazy" in words else "h5netcdf")
    assert out["value"].dims == out["value_std"].dims == ("time", "y", "x")
    np.testing.assert_array_equal(out.time, pd.to_datetime(DATES))
    np.testing.assert_array_equal(out.y, 5999985 - 30 * np.arange(10))
    assert rasterio.CRS.from_wkt(out.spatial_ref.crs_wkt).to_epsg() == 32633
    gaps, filled = np.isnan(cube), out["value"].to_numpy()
    np.testing.assert_array_equal(filled[~gaps], cube[~gaps])
    assert abs(filled[0] - cube[1:].mean(0))[gaps[0]].mean() < 0.4
    assert times(sl.read(words[-1])) == list(pd.to_datetime(DATES))


@pytest.mark.parametrize("given", ["in", "in/*.tif"])
@pytest.mark.parametrize("flags", [["-o"], ["-o", "out.nc", "--std"]])
def test_an_input_is_never_replaced(given, flags, capsys):
    scenes()
    before = (path := Path("in/lst_2021-06-09.tif")).read_bytes()
    assert main(["fill", given, "--force", *flags, str(path)]) == 2
    assert "one of the images" in capsys.readouterr().err
    assert path.read_bytes() == before
