"""A DataArray gives labelled results with the values that its bare array gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")

Y, X = 50 - 2.0 * np.arange(12), 3.0 * np.arange(10)
noise = np.random.default_rng(1).normal(size=(13, 11))
VALUES = 10 + noise[1:, 1:] + 0.3 * (noise[:-1, 1:] + noise[1:, :-1])
VALUES[[3, 4, 8], [2, 2, 7]] = np.nan
PLAIN = sl.Grid(VALUES, coords={"y": Y, "x": X})
ARRAY = xr.DataArray(
    VALUES[None],
    {"time": pd.to_datetime(["2020-05-01"]), "y": ("y", Y, {"units": "km"}), "x": X},
    ("time", "y", "x"),
    name="heat",
    attrs={"units": "K", "long_name": "heat", "valid_max": 99},
).assign_coords(crs=0, area=(("y", "x"), np.ones((12, 10))))


def check(found, expected, name="heat"):
    assert (found.name, found.dims[-3:]) == (name, ARRAY.dims)
    xr.testing.assert_identical(found.coords.to_dataset(), ARRAY.coords.to_dataset())
    assert "valid_max" not in found.attrs
    assert_array_equal(found.squeeze("time"), expected)


@pytest.mark.parametrize("transform", [None, "log"])
def test_results_are_labelled(transform):
    ours, plain = (sl.fit(sl.CAR(), data, transform=transform) for data in (ARRAY, PLAIN))
    found, expected = ours.predict(), plain.predict()
    check(found.mean, expected.mean)
    assert found.mean.attrs == {"units": "K", "long_name": "heat"}
    check(found.std, expected.std, "heat_std")
    check(found.quantile(0.9), expected.quantile(0.9))
    check(ours.resid, plain.resid, "heat_resid")
    check(ours.innovations, plain.innovations, "heat_innovations")
    check(ours.simulate(1), plain.simulate(1))
    draws = ours.simulate(1, conditional=True, draws=2)
    check(draws, plain.simulate(1, conditional=True, draws=2))
    assert draws.dims[0] == "draw"
    assert np.isnan(ARRAY).sum() == 3


def test_fill_is_labelled():
    found, expected = sl.fill(ARRAY[:, :6, :5]), sl.fill(sl.Grid(VALUES[:6, :5], (2, 3)))
    assert (found.mean.dims, found.std.name) == (ARRAY.dims, "heat_std")
    assert_allclose([found.mean[0], found.std[0]], [expected.mean, expected.std], rtol=1e-6)


def test_padding_carries_on_numbers_and_dates():
    pad = [(2, 1), (0, 1)]
    found = sl.fit(sl.CAR(), ARRAY).predict(pad=pad)
    assert_array_equal(found.mean[0], sl.fit(sl.CAR(), PLAIN).predict(pad=pad).mean)
    assert_array_equal(found.std.y, 54 - 2.0 * np.arange(15))
    assert found.mean.y.attrs == {"units": "km"}
    months = pd.date_range("2019-11-01", periods=15, freq="MS")
    series = xr.DataArray(VALUES, {"time": months[2:-1], "x": X})
    assert_array_equal(sl.fit(sl.CAR(), series).predict(pad=pad).mean.time, months)


def test_covariates_are_matched_by_their_labels():
    height = xr.DataArray(noise[1:, :-1], {"y": Y, "x": X})
    exog = {"height": height.T.sortby("y"), "wave": np.sin(height.x)}
    bare = {"height": height.values, "wave": np.tile(np.sin(X), (12, 1))}
    ours, plain = sl.fit(sl.CAR(), ARRAY, exog=exog), sl.fit(sl.CAR(), PLAIN, exog=bare)
    pd.testing.assert_series_equal(ours.params, plain.params)
    check(ours.predict(exog=exog).mean, plain.predict().mean)
    whole = sl.fit(sl.CAR(), ARRAY, exog=xr.Dataset(exog))
    assert_allclose(whole.params, plain.params)
    for other in (height.assign_coords(x=X + 1), height.rename(x="u")):
        with pytest.raises(sl.DataError, match="regrid"):
            sl.fit(sl.CAR(), ARRAY, exog={"height": other})


def test_points_are_predicted_on_a_labelled_grid():
    places = pd.DataFrame(np.random.default_rng(2).uniform(0, 30, (25, 2)), columns=["x", "y"])
    points = sl.Points(
        coords=places + np.array([0, 25]), values=np.sin(places.x / 5) + noise.ravel()[:25] / 9
    )
    res = sl.fit(sl.Matern(0.5), points)
    found, expected = res.predict(ARRAY), res.predict(grid=PLAIN)
    for name in expected.mean:
        assert found.mean[name].dims == ARRAY.dims
        assert_array_equal(found.mean[name][0], expected.mean[name])
        assert_array_equal(found.quantile(0.1)[name][0], expected.quantile(0.1)[name])
        assert not found.mean[name].attrs


@pytest.mark.parametrize(
    "attrs",
    [
        {"_FillValue": np.int16(-9), "scale_factor": 0.5, "add_offset": 2.0},
        {"_FillValue": np.int16(-9), "_Unsigned": "true"},
    ],
)
def test_undecoded_arrays_are_decoded(attrs):
    raw = xr.DataArray(np.int16([[1, -9, 3], [4, 5, -6]]), attrs=attrs)
    assert_array_equal(sl.Grid(raw), xr.decode_cf(raw.to_dataset(name="v")).v)


def test_datasets_and_uneven_times_are_refused():
    with pytest.raises(sl.DataError, match="Pick one variable of the Dataset: heat"):
        sl.fit(sl.CAR(), ARRAY.to_dataset())
    for hours in ([0, 10, 20, 47], [0, 0, 0, 0]):
        times = np.datetime64("2020-01-01", "ns") + np.array(hours, "m8[h]")
        with pytest.raises(sl.DataError, match="not evenly spaced"):
            sl.Grid(xr.DataArray(VALUES[:4], {"time": times, "x": X}))
