"""Axes that close on themselves, against dense algebra on a cylinder."""

import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl

MODEL, KNOWN = sl.Matern(0.5), {"range": 2.0, "sigma2": 1.0, "const": 0.0}
ROWS, COLS = 6, 64


def cylinder():
    """A draw whose gap lies across the seam, and the covariance of its cells."""
    sites = np.argwhere(np.ones((ROWS, COLS)))
    lags = sites[:, None] - sites
    lags[..., 1] = (lags[..., 1] + COLS // 2) % COLS - COLS // 2
    cov = MODEL.autocovariance(KNOWN, lags)
    x = (np.linalg.cholesky(cov) @ np.random.default_rng(0).normal(size=len(cov))).reshape(ROWS, -1)
    x[1:, :3] = x[2:, -2:] = x[3, 30] = np.nan
    return x, cov


def conditioned(x, cov):
    seen = ~np.isnan(x.ravel())
    weights = np.linalg.solve(cov[seen][:, seen], cov[seen]).T
    return (weights @ x.ravel()[seen]).reshape(x.shape), cov - weights @ cov[seen]


@pytest.mark.parametrize(
    ("name", "along", "closed"),
    [
        ("lon", np.arange(0, 360, 10), True),
        ("Longitude", np.arange(175, -180, -10), True),
        ("lon", np.linspace(-180, 180, 37), True),
        ("lon", (np.arange(3600) / 10).astype("f4"), True),
        ("lon", np.arange(0, 350, 10), False),
        ("col", np.arange(0, 360, 10), False),
    ],
)
def test_a_longitude_that_spans_the_globe_wraps(name, along, closed):
    x, coords = np.ones((2, len(along))), {"lat": [0, 1], name: along}
    for grid in (sl.Grid(x, coords=coords), sl.Grid(xr.DataArray(x, coords))):
        assert pickle.loads(pickle.dumps(grid)).wrap == (1,) * closed
    assert sl.Grid(x, coords=coords, wrap=False).wrap == ()


@pytest.mark.parametrize(("crs", "wrap"), [("EPSG:4326", (1,)), ("EPSG:32633", ())])
def test_an_image_wraps_if_it_is_in_degrees(crs, wrap, tmp_path):
    place = {"crs": crs, "transform": rasterio.Affine(10, 0, -180, 0, -10, 20), "dtype": "float64"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 36, 4, 1, **place) as file:
        file.write(np.ones((1, 4, 36)))
    assert sl.read(tmp_path / "a.tif").wrap == wrap


def test_axes_are_given_by_number_or_name():
    x = np.ones((4, 5))
    assert [sl.Grid(x, wrap=w).wrap for w in (0, -1, ["col", 0], ())] == [(0,), (1,), (0, 1), ()]
    for wrap in (2, "lon", True, 0.5):
        with pytest.raises(sl.DataError, match=r"wrap must give an axis .*row, col"):
            sl.Grid(x, wrap=wrap)


def test_kriging_and_draws_are_those_of_the_cylinder():
    x, cov = cylinder()
    mean, errors = conditioned(x, cov)
    res = sl.fit(MODEL, sl.Grid(x, wrap="col"), fixed=KNOWN)
    found, gaps = res.predict(), np.isnan(x)
    assert_allclose(found.mean, mean, atol=1e-5)
    assert_allclose(found.std.ravel() ** 2, errors.diagonal(), atol=1e-5)
    assert_array_equal(found.mean[~gaps], x[~gaps])
    assert_allclose(res.predict(pad=(0, 4)).mean, np.pad(mean, [(0, 0), (4, 4)], "wrap"), atol=1e-5)
    draws = res.simulate(0, conditional=True, draws=1000).reshape(1000, -1)[:, gaps.ravel()]
    assert_allclose(np.cov(draws.T), errors[gaps.ravel()][:, gaps.ravel()], atol=0.12)


def test_covariates_and_a_repeated_meridian_go_round_too():
    x, cov = cylinder()
    height = np.random.default_rng(1).normal(size=x.shape)
    y, height = (np.hstack([a, a[:, :1]]) for a in (x + 3 * height, height))
    y[0, 0] = np.nan  # which is known at 360°
    lat, lon = np.meshgrid(np.arange(ROWS) * 5.625, np.linspace(0, 360, COLS + 1), indexing="ij")
    table = pd.DataFrame({"lat": lat.flat, "lon": lon.flat, "y": y.flat, "h": height.flat})
    fixed = KNOWN | {"range": 2 * 5.625, "h": 3}
    res = sl.fit(MODEL, sl.Grid.from_table(table, "y", ["lat", "lon"]), formula="h", fixed=fixed)
    mean = conditioned(x, cov)[0]
    assert_allclose(res.predict().mean - 3 * height, np.hstack([mean, mean[:, :1]]), atol=1e-5)


def test_fill_measures_gaps_round_the_seam_and_fits_no_slope_along_it():
    x = cylinder()[0] + np.arange(COLS)
    x[:, :6] = np.nan
    x[:, -2:] = 60
    filled = sl.fill(sl.Grid(x, wrap=1), max_gap=2)
    assert_array_equal(np.flatnonzero(np.isnan(filled.mean).all(axis=0)), [2, 3])
    assert_array_equal(np.isnan(filled.std), np.isnan(filled.mean))
    assert "col" not in filled.results.params
    assert np.isfinite(filled.validation.mae)
