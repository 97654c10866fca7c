"""The formats that are only read, and what survives a change of format."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl
from spatlat.cli import main
from spatlat.files.rasters import write_raster
from test_rasters import FIELD, NORTH_UP, refused, tiff

MOSAIC = """<VRTDataset rasterXSize="8" rasterYSize="6">
<VRTRasterBand dataType="Float64" band="1"><SimpleSource>{}</SimpleSource></VRTRasterBand>
</VRTDataset>"""
SOURCE = '<SourceFilename relativeToVRT="1">{}</SourceFilename>'


def converted(path, *suffixes):
    for suffix in suffixes:
        grid, path = sl.read(path, missing=[]), path.with_name(f"{path.stem}_{suffix}")
        write_raster(path, grid, grid.values, np.zeros_like(grid.values))
    return path


@pytest.mark.parametrize(("driver", "name"), [("AAIGrid", "a.asc"), ("VRT", "a.vrt")])
def test_gdal_formats_keep_every_digit_and_their_place(tmp_path, driver, name):
    values = np.where(FIELD > 11, -1, FIELD)
    image = tiff(tmp_path / "a.tif", values, nodata=-1, transform=rasterio.Affine.scale(30, -30))
    rasterio.shutil.copy(image, tmp_path / name, driver=driver)
    assert_array_equal(sl.read(tmp_path / name, lazy=True), sl.read(image))
    with rasterio.open(converted(tmp_path / name, ".tif")) as back, rasterio.open(image) as first:
        assert_array_equal(back.read(1), np.where(FIELD > 11, np.nan, FIELD))
        assert (back.crs.to_epsg(), back.transform) == (32631, first.transform)


@pytest.mark.parametrize(
    "text",
    [
        "10 5 0\n12 5 0.123456789012\n10 8 3\n",
        "Y,X,height\n5,10,0\n8,10,3\n5,12,0.123456789012\n",
        "10, 5, 0\n12, 5, 0.123456789012\n10, 8, 3\n",
        "10;5;0,0\n12;5;0,123456789012\n10;8;3\n",
        "x;y;z\n10;5;0\n12;5;0,123456789012\n10;8;3\n",
    ],
)
def test_xyz_has_north_at_the_top_and_gaps_for_absent_cells(tmp_path, text):
    (path := tmp_path / "a.xyz").write_text(text)
    assert_array_equal(grid := sl.read(path), [[3, np.nan], [0, 0.123456789012]])
    np.testing.assert_equal(grid.coords, {"y": [8, 5], "x": [10, 12]})


@pytest.mark.parametrize(
    ("inside", "message"),
    [
        (SOURCE.format("/vsimem/a.tif"), "not a local file"),
        (SOURCE.format("GTIFF_DIR:1:a.tif"), "not a local file"),
        (SOURCE.format("absent.tif"), "not a local file"),
        (SOURCE.format("inner.vrt"), "not a local file"),
        (SOURCE.format("text.tif"), "not a GeoTIFF"),
        (SOURCE.format("cut.tif"), "cut short"),
        (SOURCE.format("a.vrt"), "its own sources"),
        (SOURCE.format("<![CDATA[a.tif]]>"), "declarations"),
        ("<SourceDataset>a.tif</SourceDataset>", "more than a mosaic"),
        ('<Other SourceFilename="a.tif"/>', "more than a mosaic"),
    ],
)
def test_a_vrt_reads_only_plain_local_files(tmp_path, inside, message):
    (tmp_path / "cut.tif").write_bytes(tiff(tmp_path / "a.tif", FIELD).read_bytes()[:-20])
    (tmp_path / "text.tif").write_text(MOSAIC.format(SOURCE.format("a.tif")))
    (tmp_path / "inner.vrt").write_text(MOSAIC.format(SOURCE.format("/vsimem/a.tif")))
    (tmp_path / "a.vrt").write_text(MOSAIC.format(inside))
    refused(tmp_path / "a.vrt", message)


def test_hdf5_groups_are_searched_and_vectors_label_the_axes(tmp_path):
    with h5py.File(path := tmp_path / "a.he5", "w") as file:
        file["GRIDS/Data Fields/ozone"] = FIELD[:, :6]
        file["GRIDS/Data Fields/ozone"].attrs.update(
            MissingValue=FIELD[0, 0], Units=np.bytes_("DU")
        )
        file["GRIDS/Data Fields/lon"], file["GRIDS/Data Fields/lat"] = (
            np.arange(6.0),
            -2.0 * np.arange(6),
        )
        file["version"], file["notes/text"] = 3, "made by hand"
        file["GRIDS/Data Fields"].attrs.update(checked=True, corners=np.eye(2))
    grid = sl.read(path)
    assert (list(grid.coords), grid.spacing, np.isnan(grid).sum()) == (["lat", "lon"], (2, 1), 1)
    for suffix in (".nc", ".zarr", ".tif", ".npz"):
        assert_array_equal(sl.read(converted(path, suffix)), grid)
    with h5py.File(path, "a") as file:
        file["other/cloud"] = FIELD
    refused(path, "ozone, other/cloud")
    assert_array_equal(sl.read(path, "cloud", lazy=True), FIELD)


def test_a_group_has_the_coordinates_of_its_parents(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for name, n in zip("yx", FIELD.shape, strict=True):
            file.createDimension(name, n)
            file.createVariable(name, "f8", name)[:] = n * np.arange(n)
        file.createVariable("/a/b/v", "f8", ("y", "x"))[:] = FIELD
    assert sl.read(path).spacing == sl.read(path, "/a/b/v").spacing == (6, 8)


@pytest.mark.parametrize("records", [None, 6])
def test_cdf5_is_read_unless_it_is_cut_short(tmp_path, records):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        dims = file.createDimension("y", records), file.createDimension("x", 8)
        file.createVariable("v", "f8", dims)[:] = FIELD
    assert_array_equal([sl.read(path, lazy=True), sl.read(converted(path, ".nc"))], [FIELD] * 2)
    path.write_bytes(path.read_bytes()[:-8])
    refused(path, "cut short")


@pytest.mark.parametrize("name", ["a.asc", "a.vrt", "a.xyz", "a.h5"])
def test_a_format_that_is_only_read_is_refused_before_any_work(tmp_path, capsys, name):
    assert main(["fill", str(tmp_path / "absent.tif"), "-o", str(tmp_path / name)])
    assert "only read" in capsys.readouterr().err


def mapped(path, mapping, x, y, units):
    axes = {
        f"{k}c": (f"{k}c", along, {"standard_name": f"projection_{k}_coordinate", "units": units})
        for k, along in (("x", x), ("y", y))
    }
    layers = {"v": (("xc", "yc"), FIELD, {"grid_mapping": "map"}), "map": ((), 0, mapping)}
    xr.Dataset(layers, axes).to_netcdf(path, engine="h5netcdf")
    return path


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
@pytest.mark.parametrize("route", [[".tif"], [".zarr", ".tif", ".npz", ".nc", ".tif"]])
def test_a_grid_mapping_needs_no_text(tmp_path, units, metres, route):
    mapping = {k: v for k, v in pyproj.CRS(32633).to_cf().items() if not k.endswith("wkt")}
    mapping["false_easting"] /= metres
    x, y = (6e5 + 2000 * np.arange(6)) / metres, (6e6 + 1000 * np.arange(8)) / metres
    with rasterio.open(converted(mapped(tmp_path / "a.nc", mapping, x, y, units), *route)) as image:
        place = pyproj.Transformer.from_crs(32633, image.crs.to_wkt(), always_xy=True)
        assert image.read(1)[image.index(*place.transform(608000, 6003000))] == FIELD[4, 3]


def test_what_a_geotiff_cannot_hold_is_said(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    for name, words in (("rotated_latitude_longitude", "cannot hold"), ("odd", "not understood")):
        mapping = pole | {"grid_mapping_name": name}
        path = mapped(tmp_path / "a.nc", mapping, np.arange(6.0), np.arange(8.0), "degrees")
        with pytest.warns(UserWarning, match=words):
            converted(path, ".tif")


@pytest.mark.parametrize("transform", [NORTH_UP, rasterio.Affine(24, 12, 5e5, 18, -16, 4e6)])
@pytest.mark.parametrize("route", [[".npz"], [".nc"], [".zarr", ".npz", ".nc"]])
def test_an_image_comes_back_to_its_place(tmp_path, transform, route):
    path = converted(tiff(tmp_path / "a.tif", FIELD, transform=transform), *route, ".tif")
    with rasterio.open(path) as image:
        assert image.crs.to_epsg() == 32631 and image.transform.almost_equals(transform)
        assert_array_equal(image.read(1), FIELD)


def test_dates_name_the_bands(tmp_path):
    days = pd.to_datetime(["2020-02-28", "2020-02-29", "2020-03-02"])
    axes = {"lon": np.arange(6.0), "lat": np.arange(8.0), "time": days}
    array = xr.DataArray(FIELD[..., None] + np.arange(3), axes, name="v")
    array.to_netcdf(path := tmp_path / "a.nc", engine="h5netcdf")
    with rasterio.open(path := converted(path, ".tif")) as image:
        assert image.descriptions[2:4] == ("2020-03-02", "2020-02-28_std")
        assert image.crs.to_epsg() == 4326
    for options in ({"value": 3}, {"value": "2020-03-02"}, {"select": {"time": "2020-03"}}):
        assert_array_equal(sl.read(path, **options), FIELD.T + 2)
    assert_array_equal(sl.read(path, lazy=True), sl.read(path))
    back = xr.load_dataset(converted(path, ".nc")).v
    xr.testing.assert_equal(back.rename(x="lon", y="lat").T, array)


@st.composite
def rasters(draw):
    axes = {}
    if times := draw(st.sampled_from([None, "D", "MS", "6h"])):
        axes["time"] = pd.date_range("1999-12-01", periods=draw(st.integers(2, 4)), freq=times)
    for name in draw(st.permutations("yx")):
        step = draw(st.sampled_from([0.1, 30.0, -0.25, -1000.0]))
        axes[name] = draw(st.integers(-(10**6), 10**6)) + step * np.arange(draw(st.integers(2, 4)))
    rng, shape = np.random.default_rng(draw(st.integers(0, 99))), [len(x) for x in axes.values()]
    values = rng.uniform(0, 250, shape).astype(
        draw(st.sampled_from(["u1", "i2", "i4", "f4", "f8"]))
    )
    return xr.DataArray(values, axes, name="v"), draw(st.sampled_from([27700, 32633, 3035]))


@settings(max_examples=40)
@given(rasters(), st.lists(st.sampled_from([".nc", ".zarr", ".npz", ".tif"]), max_size=3))
def test_any_raster_comes_back_equal(tmp_path_factory, raster, route):
    (array, code), path = raster, tmp_path_factory.mktemp("raster") / "a.nc"
    mapping = (), 0, pyproj.CRS(code).to_cf()
    xr.Dataset({"v": array.assign_attrs(grid_mapping="map"), "map": mapping}).to_netcdf(path)
    back = xr.load_dataset(converted(path, *route, ".nc"))
    assert back.v.dims == array.dims or ".tif" in route
    assert back.v.dtype == np.result_type(array.dtype, "f4")
    assert_array_equal(back.v.transpose(*array.dims), array)
    assert_allclose([*back.y, *back.x], [*array.y, *array.x], rtol=0, atol=1e-6)
    assert_array_equal(back.get("time"), array.coords.get("time"))
    assert pyproj.CRS.from_cf(back[back.v.grid_mapping].attrs).to_epsg() == code


@pytest.mark.parametrize("lazy", [False, True])
def test_cells_that_no_source_of_a_mosaic_covers_are_missing(tmp_path, lazy):
    values = np.arange(48.0).reshape(6, 8)
    tiff(tmp_path / "a.tif", values)
    boxes = 'xOff="0" yOff="0" xSize="5" ySize="2"', 'xOff="3" yOff="3" xSize="5" ySize="3"'
    parts = [f"{SOURCE.format('a.tif')}<SrcRect {box}/><DstRect {box}/>" for box in boxes]
    (tmp_path / "a.vrt").write_text(MOSAIC.format("</SimpleSource><SimpleSource>".join(parts)))
    values[:3, 5:] = values[2] = values[3:, :3] = np.nan
    grid = sl.read(tmp_path / "a.vrt", lazy=lazy)
    assert_array_equal(grid, values)
    assert_array_equal(grid.values[1:5, 4:7], values[1:5, 4:7])
