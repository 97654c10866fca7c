"""Gaps and packing are honoured once, whatever holds the array and wherever it is given."""

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")

STORED = np.random.default_rng(0).integers(500, 1500, (2, 12, 14)).astype("i2")
STORED[:, 3, 4:6] = -999
TRUTH = np.where(STORED == -999, np.nan, STORED * 0.01 + 5)
PACKING = {"scale_factor": 0.01, "add_offset": 5.0}
ATTRS = PACKING | {"_FillValue": np.int16(-999)}
KINDS = ["netCDF4", "raw netCDF4", "h5py", "HDF-EOS", "zarr", "xarray", "lists", "dask"]


@pytest.fixture(params=KINDS)
def held(request, tmp_path):
    """Puts a part of the stored array in one kind of holder."""
    kind, files = request.param, []

    def hold(index):
        stored, path = STORED[index], tmp_path / str(len(files))
        masked = np.ma.array(np.nan_to_num(TRUTH[index], nan=-999), mask=stored == -999)
        if "netCDF4" in kind:
            files.append(file := netCDF4.Dataset(path, "w"))
            dims = [file.createDimension(f"d{i}", n) for i, n in enumerate(stored.shape)]
            variable = file.createVariable("v", "i2", dims, fill_value=-999)
            variable[:] = stored
            variable.setncatts(PACKING)
            variable.set_auto_maskandscale(kind == "netCDF4")
            return variable
        if kind in ("h5py", "HDF-EOS"):
            files.append(file := h5py.File(path, "w"))
            eos = {"ScaleFactor": [0.01], "Offset": [5.0], "MissingValue": [-999]}
            file.create_dataset("v", data=stored).attrs.update(ATTRS if kind == "h5py" else eos)
            return file["v"]
        if kind == "zarr":
            return zarr.create_array({}, data=stored, fill_value=-999, attributes=PACKING)
        if kind == "dask":
            return dask.array.from_array(masked, asarray=False)
        return xr.DataArray(stored, attrs=ATTRS) if kind == "xarray" else nested(masked)

    yield hold
    for file in files:
        file.close()


def nested(masked):
    return tuple(masked) if masked.ndim < 3 else [nested(x) for x in masked]


def test_every_kind_of_data_keeps_its_gaps(held):
    assert_allclose(sl.Grid(held(...)), TRUTH)
    assert_allclose(sl.Grid([held(0), held(1)]), TRUTH)
    assert_allclose(sl.Panel(held(0)).values, TRUTH[0])
    assert_allclose(sl.Points(np.arange(14), held((0, 3))).values[:, 0], TRUTH[0, 3])
    assert_allclose(sl.Points(np.arange(14), {"v": held((0, 3))}).values[:, 0], TRUTH[0, 3])


def test_every_fit_keeps_the_gaps(held):
    model = sl.SAR()
    found, wanted = (sl.fit_many(model, x).to_numpy(float) for x in (held(...), TRUTH))
    assert_allclose(found, wanted)
    found, wanted = (sl.fit_windows(model, x, 11).params["const"] for x in (held(0), TRUTH[0]))
    assert_allclose(found, wanted)
    found, wanted = (sl.fit(model, TRUTH[0], exog={"v": x}).params for x in (held(1), TRUTH[1]))
    assert_allclose(found, wanted, rtol=1e-5)
    with pytest.raises(sl.DataError, match="missing at 2 observed cells"):
        sl.fit(model, np.nan_to_num(TRUTH[0], nan=15), exog={"v": held(1)})


def test_a_dataarray_is_scaled_once():
    as_floats = np.where(STORED == -999, np.nan, STORED)
    for values in (TRUTH, TRUTH.astype("f4"), as_floats, dask.array.from_array(TRUTH)):
        assert_allclose(sl.Grid(xr.DataArray(values, attrs=ATTRS)), TRUTH, rtol=1e-6)
    for values, attrs in ((TRUTH / 3, ATTRS), (as_floats * 10, {"scale_factor": 10})):
        with pytest.raises(sl.DataError, match="scale_factor"):
            sl.Grid(xr.DataArray(values, attrs=attrs))


def test_a_file_is_scaled_once(tmp_path):
    path = tmp_path / "a.nc"
    xr.DataArray(TRUTH, attrs=PACKING).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(sl.DataError, match="scale_factor"):
        sl.read(path)
    xr.DataArray(TRUTH / 3, attrs=PACKING).to_netcdf(path, engine="h5netcdf")
    for decode in (True, False):
        array = xr.load_dataarray(path, engine="h5netcdf", mask_and_scale=decode)
        assert_allclose([sl.read(path), sl.Grid(array)], [TRUTH / 300 + 5] * 2)
    place = {"transform": rasterio.Affine.scale(2), "dtype": "int16", "nodata": -999}
    with rasterio.open(path := tmp_path / "a.tif", "w", "GTiff", 14, 12, 1, **place) as image:
        image.write(STORED[:1])
        image.update_tags(1, **PACKING)
    assert_allclose(sl.read(path), TRUTH[0])
    with rasterio.open(path) as image:
        assert_allclose(sl.Grid(image.read(1, masked=True)), (TRUTH[0] - 5) * 100)
