"""`fill` by tiles, which are made tiny here, against kriging the whole."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import distance_transform_edt

import spatlat as sl

SHAPE = 48, 96
FIELD = sl.Matern(0.5).simulate({"range": 40, "sigma2": 1}, SHAPE, seed=0)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("spatlat.filling.WHOLE", 1000)
    monkeypatch.setattr("spatlat.prediction.grids.WHOLE", 1000)
    monkeypatch.setattr("spatlat.prediction.grids.tiles._TILE", 24**2)
    with dask.config.set(scheduler="synchronous"):
        yield


def cloudy(*boxes):
    x = FIELD.copy()
    for box in boxes:
        x[box] = np.nan
    return x


def test_a_gap_wider_than_a_tile_is_kriged_from_all_its_sides():
    x, known = cloudy(np.s_[6:42, 20:70]), {"range": 40, "sigma2": 1, "const": 3}
    x = np.roll(x, 60, 1)  # and across the seam
    whole, tiled = (
        sl.fit(sl.Matern(0.5), sl.Grid(data, wrap=1), "debiased", fixed=known).predict(overlap=8)
        for data in (x, da.from_array(x, 30))
    )
    mean, std = dask.compute(tiled.mean, tiled.std)
    gap = np.isnan(x)
    assert np.abs((mean - whole.mean)[gap] / whole.std[gap]).mean() < 0.1
    assert np.abs(std[gap] / whole.std[gap] - 1).mean() < 0.05


def test_masks_and_covariates_stay_lazy_and_the_model_is_fitted_on_a_window(monkeypatch):
    monkeypatch.setattr("spatlat.filling.tiles._WINDOW", 24**2)
    height = np.random.default_rng(0).normal(size=SHAPE)
    x = cloudy(np.s_[10:20, 20:30], np.s_[30:34, 70:80]) + 5 * height + 0.05 * np.arange(96)
    image = xr.DataArray(da.from_array(x, 30), dims=("y", "x"))
    where, exog = np.arange(96) != 21, {"height": image.copy(data=da.from_array(height, 50)).T}
    filled = sl.fill(image, where=where, max_gap=3, exog=exog)
    assert isinstance(filled.mean.data, da.Array)
    mean, std = dask.compute(filled.mean.data, filled.std.data)
    left = np.isnan(x) & (~where | (distance_transform_edt(np.isnan(x)) > 3))
    assert_array_equal(np.isnan([mean, std]), [left, left])
    assert_array_equal(mean[~np.isnan(x)], x[~np.isnan(x)])
    scores = (mean - FIELD - 5 * height - 0.05 * np.arange(96))[std > 0] / std[std > 0]
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.4
    assert filled.validation.mae < 0.5
    height[-1, -1] = np.nan
    with pytest.raises(sl.DataError, match="'height' is missing at"):
        sl.fill(image, exog={"height": height})


def test_the_std_of_each_tile_follows_its_ground(monkeypatch):
    monkeypatch.setattr("spatlat.filling.tiles._WINDOW", 24**2)
    x = cloudy(np.s_[10:12, 10:12], np.s_[10:12, 82:84])
    x[:, 48:] *= 5
    std = sl.fill(da.from_array(x, 48)).std[10:12].compute()
    assert_allclose(std[:, 82:84].mean() / std[:, 10:12].mean(), 5, rtol=0.4)
