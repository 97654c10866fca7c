"""Images and cubes are written by their own libraries, read by ours, and the reverse."""

import json
import zipfile

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import spatlat as sl
from spatlat.files.rasters import write_raster
from spatlat.files.reading import read

FIELD = np.random.default_rng(0).normal(10, 1, (6, 8))
COUNTS = np.arange(48, dtype="i2").reshape(6, 8)
NORTH_UP = Affine(30, 0, 5e5, 0, -20, 4e6)
KINDS = ["3.nc", "4.nc", "2.zarr", "3.zarr"]


def tiff(path, *bands, mask=None, facts=(), **profile):
    height, width = bands[0].shape
    profile = {"transform": NORTH_UP, "crs": "EPSG:32631", "dtype": bands[0].dtype} | profile
    with rasterio.open(path, "w", "GTiff", width, height, len(bands), **profile) as image:
        image.write(np.stack(bands))
        image.update_tags(author="someone", AREA_OR_POINT="Point")
        image.update_tags(1, sensor="lidar", STATISTICS_MEAN="1")
        for name, value in dict(facts).items():
            setattr(image, name, value)
        if mask is not None:
            image.write_mask(mask)
    return path


def save(dataset, path):
    if path.suffix == ".zarr":
        dataset.to_zarr(path, zarr_format=int(path.stem), consolidated=False)
    else:
        dataset.to_netcdf(path, engine="scipy" if path.stem == "3" else "h5netcdf")
    return path


def cube(calendar="standard", **attrs):
    time = {"units": "days since 2001-01-01", "calendar": calendar, "bounds": "time_bnds"}
    stored = np.stack([COUNTS + 100 * i for i in range(3)])[:, None]
    return xr.Dataset(
        {
            "t": (("time", "z", "lat", "lon"), stored, {"grid_mapping": "crs", **attrs}),
            "time_bnds": (("time", "nv"), [[0.0, 31], [31, 59], [59, 90]]),
            "crs": ((), np.int32(0), {"crs_wkt": rasterio.CRS.from_epsg(4326).to_wkt()}),
        },
        {
            "time": ("time", [0.0, 31, 59], time),
            "z": [2.0],
            "lat": ("lat", 50 - 0.5 * np.arange(6), {"units": "degrees_north"}),
            "lon": np.float32(0.1) * np.arange(8, dtype="f4"),
        },
        {"title": "a cube"},
    )


def refused(path, message, **options):
    with pytest.raises(sl.DataError, match=message):
        read(path, **options)


def test_npy_is_mapped_and_keeps_its_shape(tmp_path):
    np.save(path := tmp_path / "a.npy", FIELD[None])
    grid = read(path)
    assert grid.shape == (6, 8) and not grid.values.flags.writeable
    assert not write_raster(path, grid, grid.values + 1, FIELD)
    assert_array_equal(np.load(path), FIELD[None] + 1)
    assert_array_equal(read(path, select={"axis1": -1}), FIELD[-1] + 1)


def test_npz_finds_its_value_and_coordinates(tmp_path):
    x, y = 2.0 * np.arange(6), -3.0 * np.arange(6)
    np.savez(path := tmp_path / "a.npz", x=x, y=y, a=FIELD[:, :6], b=FIELD[:, 2:], year=2020)
    refused(path, "a, b to read; add --value a")
    refused(path, "no array 'c'", value="c")
    grid = read(path, "b")
    assert (list(grid.coords), grid.spacing) == (["y", "x"], (3, 2))
    assert_array_equal(read(path, "b", select={"y": "-6"}), FIELD[2, 2:])
    write_raster(path, grid, grid.values, grid.values / 2)
    with np.load(path) as back:
        assert set(back) == {"x", "y", "b", "b_std", "year"}
        assert_array_equal(back["b_std"], FIELD[:, 2:] / 2)
    np.savez(path, x=x, a=FIELD[:, :6])
    refused(path, "which axes")


def test_geotiff_is_masked_scaled_and_placed(tmp_path):
    facts = {"scales": [0.1], "offsets": [5], "units": ["m"], "descriptions": ["height"]}
    path = tiff(tmp_path / "a.tif", COUNTS, nodata=7, mask=COUNTS != 9, facts=facts)
    grid = read(path)
    assert_array_equal(grid, np.where(np.isin(COUNTS, [7, 9]), np.nan, COUNTS * 0.1 + 5))
    assert grid.spacing == (20, 30)
    assert (grid.coords["y"][1], grid.coords["x"][1]) == (4e6 - 30, 5e5 + 45)
    mean = np.nan_to_num(grid.values, nan=np.pi)
    assert write_raster(path, grid, mean, FIELD)
    with rasterio.open(path) as image:
        assert_array_equal(image.read(), [mean, FIELD])
        assert (image.transform, image.crs.to_epsg()) == (NORTH_UP, 32631)
        assert (image.descriptions, image.units) == (("height", "height_std"), ("m", "m"))
        assert (image.tags()["author"], image.tags(1)["sensor"]) == ("someone", "lidar")
        assert "STATISTICS_MEAN" not in image.tags(1)
    assert_array_equal(read(path), mean)


def test_bands_are_chosen_by_number_or_description(tmp_path):
    path = tiff(tmp_path / "a.tif", FIELD, -FIELD, facts={"descriptions": ["red", None]})
    assert_array_equal(read(path), [FIELD, -FIELD])
    refused(path, "no band '3'", value=3)
    assert_array_equal(read(path, "RED"), FIELD)
    assert_array_equal(read(path, 2), -FIELD)


def test_rotated_images_keep_their_transform_and_sheared_ones_are_refused(tmp_path):
    turned = Affine(24, 12, 5e5, 18, -16, 4e6)
    grid = read(path := tiff(tmp_path / "a.tif", FIELD, transform=turned))
    assert grid.spacing == (20, 30)
    write_raster(path, grid, FIELD, None)
    write_raster(tmp_path / "a.nc", grid, FIELD, None)
    with rasterio.open(path) as image, xr.open_dataset(tmp_path / "a.nc") as back:
        assert image.transform.almost_equals(turned)
        assert_allclose([back.x[2, 3], back.y[2, 3]], image.xy(2, 3))
    refused(tiff(path, FIELD, transform=Affine(30, 9, 0, 0, -20, 0)), "right angles")


def test_a_mask_beside_the_image_is_used_and_goes_with_it(tmp_path):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        path = tiff(tmp_path / "a.tif", FIELD, mask=COUNTS > 2)
    grid = read(path)
    assert np.isnan(grid).sum() == 3
    write_raster(path, grid, FIELD, None)
    assert_array_equal(read(path), FIELD)
    (tmp_path / "a.tif.msk").write_text("<VRTDataset/>")
    refused(path, "a.tif.msk beside the image is not a TIFF")
    (other := tmp_path / "b.tif").write_text(
        '<VRTDataset rasterXSize="8" rasterYSize="6"><VRTRasterBand band="1"/></VRTDataset>'
    )
    refused(other, "not a GeoTIFF")


@pytest.mark.parametrize("kind", KINDS)
def test_cubes_are_decoded_and_written_back_in_place(tmp_path, kind):
    packing = {"scale_factor": 0.01, "add_offset": 3.0, "_FillValue": np.int16(5)}
    given = cube(units="K", valid_range=np.int16([1, 240]), **packing)
    grid = read(path := save(given, tmp_path / kind))
    stored = given.t.to_numpy()[:, 0]
    gaps = (stored == 5) | (stored < 1) | (stored > 240)
    assert_array_equal(grid, np.where(gaps, np.nan, stored * 0.01 + 3))
    assert_allclose(grid.spacing, (1, 0.5, 0.1), rtol=1e-6)
    mean, start = np.where(gaps, np.pi, grid), path.is_file() and path.read_bytes()[:3]
    assert write_raster(path, grid, mean, gaps * 0.5)
    assert start == (path.is_file() and path.read_bytes()[:3])
    assert (path / ".zgroup").exists() == (kind == "2.zarr")
    with xr.open_dataset(path, decode_times=False) as back:
        xr.testing.assert_identical(back.drop_vars(["t", "t_std"]), given.drop_vars("t"))
        assert back.t.attrs == {"units": "K", "grid_mapping": "crs"}
        assert_array_equal(back.t_std[:, 0], gaps * 0.5)
    assert_array_equal(read(path), mean)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"missing_value": np.int8([1, -2])}, [np.nan, np.nan, 3, 4]),
        ({"missing_value": "3"}, [1, -2, np.nan, 4]),
        ({"_Unsigned": "true", "valid_range": np.int8([2, -1])}, [np.nan, 254, 3, 4]),
        ({"scale_factor": -0.5, "valid_max": -1.5}, [np.nan, np.nan, -1.5, -2]),
    ],
)
def test_other_ways_to_mark_and_pack(tmp_path, attrs, expected):
    with h5netcdf.File(path := tmp_path / "a.nc", "w") as file:
        file.create_variable("/inner/v", ("x",), data=np.int8([1, -2, 3, 4])).attrs.update(attrs)
    assert_array_equal(read(path, "inner/v"), expected)


def test_select_takes_an_index_a_date_or_a_coordinate(tmp_path):
    path = save(cube(), tmp_path / "3.nc")
    for wanted in (1, -2, "2001-02-01", "2001-02"):
        assert_array_equal(grid := read(path, select={"time": wanted}), COUNTS + 100)
    assert_array_equal(read(path, select={"time": 0, "lon": "0.3"}), COUNTS[:, 3])
    for wanted in (3, "2001", "02/01/2001"):
        refused(path, "not one; give .* from time=@0 to time=@2", select={"time": wanted})
    refused(path, "select along time, z, lat, lon", select={"depth": 0})
    write_raster(path, grid, grid.values, None)
    with xr.open_dataset(path, decode_times=False) as back:
        assert back.time_bnds.values.tolist() == [[31, 59]]


def test_other_calendars_are_numbers_and_uneven_times_are_refused(tmp_path):
    path = save(cube("360_day"), tmp_path / "3.nc")
    assert read(path).spacing[0] == 29.5
    assert_array_equal(read(path, select={"time": "59"}), COUNTS + 200)
    dates = pd.to_datetime(["2001-01-01 00:00", "2001-01-02 00:00", "2001-01-09 07:00"])
    path = save(cube().drop_vars("time_bnds").assign_coords(time=dates), tmp_path / "4.nc")
    refused(path, "not evenly spaced")
    assert_array_equal(read(path, select={"time": "2001-01-09"}), COUNTS + 200)


def test_a_lazy_read_gives_the_same_cells(tmp_path):
    zarr.save_array(tmp_path / "bare.zarr", FIELD)
    np.save(tmp_path / "a.npy", np.array([FIELD, -FIELD]))
    for path, options in [
        (save(cube(), tmp_path / "4.nc"), {"select": {"time": 2}}),
        (tiff(tmp_path / "a.tif", FIELD), {}),
        (tmp_path / "bare.zarr", {}),
        (tmp_path / "a.npy", {"select": {"axis0": 1}, "missing": -FIELD[1, 1]}),
    ]:
        lazy = read(path, **options, lazy=True).values
        assert not isinstance(lazy, np.ndarray)
        assert_array_equal(np.asarray(lazy), read(path, **options).values)


def test_conversions_keep_the_place_on_the_ground(tmp_path):
    grid = read(tiff(tmp_path / "a.tif", FIELD))
    for name in ("b.nc", "c.zarr", "d.tif"):
        write_raster(tmp_path / name, grid, grid.values, FIELD / 2)
        grid = read(tmp_path / name)
    with rasterio.open(tmp_path / "d.tif") as image:
        assert (image.transform, image.crs.to_epsg()) == (NORTH_UP, 32631)
        assert_array_equal(image.read(), [FIELD, FIELD / 2])


@pytest.mark.parametrize("suffix", [".npz", ".tif", ".nc", ".zarr"])
@pytest.mark.parametrize("spacing", [(1, 1), (2, 3)])
def test_a_grid_with_no_file_can_be_written(tmp_path, suffix, spacing):
    write_raster(path := tmp_path / f"a{suffix}", sl.Grid(FIELD, spacing), FIELD, FIELD / 2)
    assert_array_equal(grid := read(path), FIELD)
    assert grid.spacing == spacing


def test_a_geotiff_is_a_plane_with_x_across(tmp_path):
    grid = sl.Grid(FIELD, coords={"x": np.arange(6), "y": 2 * np.arange(8)})
    write_raster(tmp_path / "a.tif", grid, FIELD, None)
    with rasterio.open(tmp_path / "a.tif") as image:
        assert next(image.sample([(4, 14)])) == FIELD[4, 7]
    with pytest.raises(sl.DataError, match="holds a plane"):
        write_raster(tmp_path / "b.tif", sl.Grid(FIELD[0]), FIELD[0], None)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.parametrize("code", [-9999, -99.9, 1e20, -3.4028235e38, 9.96921e36])
def test_an_undeclared_code_is_refused_until_it_is_explained(tmp_path, code):
    values = np.where(COUNTS == 3, code, FIELD).astype("f4")
    path = tiff(tmp_path / "a.tif", values, facts={"scales": [2]})
    with pytest.raises(sl.DataError, match="--missing none") as error:
        read(path)
    named = float(str(error.value).split("add --missing")[1][1:].split()[0])
    assert_array_equal(np.isnan(read(path, missing=named)), COUNTS == 3)
    assert_array_equal(read(path, missing=[]), 2 * values.astype(float))


@pytest.mark.parametrize(
    "option",
    [
        {"axes": "x"},
        {"coords": "x"},
        {"time": "t"},
        {"site": "s"},
        {"sheet": "1"},
        {"value": "v"},
        {"kind": "points"},
        {"lonlat": False},
        {"dayfirst": True},
    ],
)
def test_options_for_tables_are_refused(tmp_path, option):
    np.save(tmp_path / "a.npy", FIELD)
    refused(tmp_path / "a.npy", f"--{next(iter(option))} does not apply", **option)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.tif", "3.nc", "records.nc", "4.nc"])
def test_files_cut_short_are_refused(tmp_path, name):
    path = tmp_path / name
    if name == "records.nc":
        cube().to_netcdf(path, engine="scipy", unlimited_dims=["time"])
    elif path.suffix == ".nc":
        save(cube(), path)
    else:
        write_raster(path, sl.Grid(FIELD), FIELD, None)
    whole = path.read_bytes()
    for length in (0, 3, 40, len(whole) // 2, len(whole) * 4 // 5, len(whole) - 8):
        path.write_bytes(whole[:length])
        refused(path, "cut short" if length else "empty")


@pytest.mark.parametrize(("kind", "name"), [("2.zarr", "0.0.0.0"), ("3.zarr", "c/0/0/0/0")])
def test_a_zarr_chunk_cut_short_is_refused(tmp_path, kind, name):
    chunk = save(cube(), tmp_path / kind) / "t" / name
    chunk.write_bytes(chunk.read_bytes()[:-9])
    refused(tmp_path / kind, "cut short")


def test_one_code_does_not_hide_another(tmp_path):
    np.savez(tmp_path / "a.npz", np.select([COUNTS == 1, COUNTS == 2], [-999, -999.9], FIELD))
    refused(tmp_path / "a.npz", "--missing -999.9")


def test_a_table_becomes_a_cube_under_its_own_name(tmp_path):
    (tmp_path / "a.csv").write_text("row,col,grain\n1,1,4\n1,3,5\n2,1,6\n2,3,7\n")
    grid = read(tmp_path / "a.csv")
    write_raster(tmp_path / "a.nc", grid, grid.values, None)
    with xr.open_dataset(tmp_path / "a.nc") as back:
        assert back.grain.sel(row=2, col=1) == 6


def test_small_files_that_declare_huge_arrays_are_refused(tmp_path):
    n = 10**6
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("v.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (n, n)}
        np.lib.format.write_array_header_1_0(file, header)
    sparse = {"sparse_ok": True, "blockysize": 10**4, "transform": NORTH_UP, "dtype": "uint8"}
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", n, n, 1, **sparse).close()
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"x": n * n}
        for name in "xv":
            file.create_variable(name, ("x",), "f8", chunks=(100,))
    zarr.create_array(tmp_path / "a.zarr", name="v", shape=(n, n), dtype="f4", dimension_names="yx")
    zarr.create_array(tmp_path / "b.zarr", shape=(n, n), dtype="f4")
    for path in tmp_path.iterdir():
        refused(path, r"1000000( x 1)?000000 cells, which needs [\d,.]+ GB")
    assert read(tmp_path / "a.zarr", select={"y": 0}).shape == (n,)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    refused(tmp_path / "a.npy", "not an array of numbers")
    np.savez(tmp_path / "a.npz", v=FIELD, notes=np.array({}))
    assert_array_equal(read(tmp_path / "a.npz"), FIELD)
    meta = save(cube(), tmp_path / "2.zarr") / "lat" / ".zarray"
    meta.write_text(json.dumps(json.loads(meta.read_text()) | {"compressor": {"id": "pickle"}}))
    refused(tmp_path / "2.zarr", "pickled")


@pytest.mark.parametrize(
    ("name", "options", "shape", "gaps"),
    [
        ("luxembourg_elev.tif", {}, (90, 95), 3942),
        ("oisst_2deg.nc", {"value": "sst"}, (90, 180), 4448),
        ("bcsd_obs_1999.nc", {"value": "tas", "select": {"time": "1999-07"}}, (33, 81), 593),
        ("modis_lst.npz", {"value": "train"}, (300, 500), 150000 - 105569),
        ("radar_rain_3d.npz", {"select": {"time": "2018-09-14T03"}}, (118, 87), 0),
    ],
)
def test_real_files_come_back_unchanged(tmp_path, data_file, name, options, shape, gaps):
    grid = read(data_file(name), **options)
    seen = ~np.isnan(grid.values)
    assert (grid.shape, (~seen).sum()) == (shape, gaps)
    write_raster(tmp_path / name, grid, np.where(seen, grid, np.float32(np.pi)), np.float32(~seen))
    back = read(tmp_path / name)
    assert back.values[seen].tobytes() == grid.values[seen].tobytes()
    assert (back.values[~seen] == np.float32(np.pi)).all()
    np.testing.assert_equal(back.coords, grid.coords)
