"""Bounds, the chance of exceeding a level, and a prediction as a table."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import spatlat as sl
from spatlat.data.transform import named_transform

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
MODEL = sl.Matern(0.5) + sl.Nugget()
KNOWN = {"range": 3.0, "sigma2": 1.0, "nugget": 0.05, "const": 2.0}
RNG = np.random.default_rng(0)
XY, NEW = RNG.uniform(0, 10, (80, 2)), RNG.uniform(0, 10, (15, 2))


def gappy(values, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < 0.2, np.nan, values)


def case(kind, low=1.0, high=3.0, **options):
    """A fit to data that often lie on a bound, and its prediction."""
    if kind == "points":
        z = MODEL.simulate(KNOWN, XY, seed=1).clip(low, high)
        return (res := sl.fit(MODEL, sl.Points(XY, z), **options)), res.predict(NEW)
    z = gappy(MODEL.simulate(KNOWN, (20, 6 if kind == "panel" else 14), seed=1).clip(low, high))
    model = {"grid": sl.Matern(0.5), "mixed": sl.AR1xAR1(), "panel": sl.SiteAR(1)}[kind]
    if kind == "panel":
        z = sl.Panel(gappy(2 + np.random.default_rng(2).normal(size=(90, 2))).clip(low, high))
    return (res := sl.fit(model, z, **options)), res.predict()


KINDS = ["points", "grid", "panel", "mixed"]


@pytest.mark.parametrize("name", [None, "sqrt", "log"])
@pytest.mark.parametrize("bounds", [(0.5, 4), (0, None), (None, 2), (1, None), (-1, 1.001)])
def test_moments_are_those_of_the_clipped_gaussian(name, bounds):
    transform = named_transform(name, bounds)
    mean, std = (x.ravel() for x in np.meshgrid([-9.0, -1, 0.3, 1, 6], [1e-3, 0.4, 2]))
    back = {None: lambda x: x, "sqrt": lambda x: max(x, 0) ** 2, "log": np.exp}[name]
    for m, s, level, spread in zip(mean, std, *transform.moments(mean, std), strict=True):
        z = np.linspace(-12, 16, 5601)
        y = np.clip([back(x) for x in m + s * z], *bounds)
        weights = norm.pdf(z) / norm.pdf(z).sum()
        assert level == pytest.approx(weights @ y, rel=1e-3, abs=1e-7)
        assert spread == pytest.approx((weights @ (y - weights @ y) ** 2) ** 0.5, 2e-3, 1e-6)


def test_an_upper_bound_tames_a_huge_variance_of_the_logarithm():
    level, spread = named_transform("log", (None, 5)).moments(np.array([-3.0]), np.array([60.0]))
    inside = quad(lambda x: np.exp(x) * norm.pdf(x, -3, 60), -50, np.log(5))[0]
    assert level[0] == pytest.approx(inside + 5 * norm.sf(np.log(5), -3, 60))
    assert 2 < spread[0] < 2.5


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
@pytest.mark.parametrize("kind", KINDS)
def test_everything_stays_inside(kind, transform):
    res, found = case(kind, bounds=(1, 3), transform=transform)
    free, loose = case(kind, transform=transform)
    pd.testing.assert_series_equal(res.params, free.params)
    draws = [res.simulate(seed=0)]
    draws += [] if kind == "mixed" else [res.simulate(seed=0, conditional=True)]
    for values in (found.mean, *found.conf_int(1e-4), *draws):
        assert np.nanmin(values) >= 1 and np.nanmax(values) <= 3
    np.testing.assert_allclose(found.quantile(0.9), np.clip(loose.quantile(0.9), 1, 3))
    assert not np.any(found.exceedance(3)) and np.all(found.exceedance(0.99) == 1)
    np.testing.assert_allclose(found.exceedance(1), loose.exceedance(1))
    assert "(1.0, 3.0)" in str(res.summary())


@pytest.mark.parametrize("transform", [None, "sqrt", "log"])
@pytest.mark.parametrize("kind", KINDS)
def test_exceedance_is_the_inverse_of_quantile(kind, transform):
    found = pickle.loads(pickle.dumps(case(kind, transform=transform)[1]))
    where = np.ravel(found.std).argmax()
    for level in (0.05, 0.6, 0.999):
        chance = found.exceedance(np.ravel(found.quantile(level))[where])
        assert type(chance) is type(found.mean)
        assert np.ravel(chance)[where] == pytest.approx(1 - level)
    known = np.ravel(found.std) == 0
    np.testing.assert_array_equal(
        np.ravel(found.exceedance(1))[known], np.ravel(found.mean)[known] > 1
    )
    assert np.all(found.exceedance(-1e4) > 0.999)


def test_known_parameters_give_the_normal_tail():
    found = case("points", fixed=KNOWN)[1]
    np.testing.assert_allclose(found.exceedance(2.5), norm.sf(2.5, found.mean, found.std))
    for bad in (np.nan, "high", [1, 2], {"other": 1}):
        with pytest.raises(sl.ModelError, match="threshold"):
            found.exceedance(bad)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"bounds": (1, 3)}])
def test_tiles_agree_with_the_whole(options, monkeypatch):
    dask = pytest.importorskip("dask.array")
    z = gappy(MODEL.simulate(KNOWN, (24, 24), seed=1).clip(1, 3))
    whole = sl.fit(MODEL, z, fixed=KNOWN, **options).predict()
    monkeypatch.setattr("spatlat.prediction.grids.WHOLE", 200)
    tiled = sl.fit(MODEL, dask.from_array(z, 12), fixed=KNOWN, **options).predict(overlap=6)
    for part in (lambda x: x.mean, lambda x: x.quantile(0.9), lambda x: x.exceedance(1)):
        assert isinstance(part(tiled), dask.Array)
        np.testing.assert_allclose(part(tiled), part(whole), rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "named"),
    [("points", "rows"), ("grid", r"cells \["), ("panel", " at "), ("mixed", "cells")],
)
def test_data_outside_are_named(kind, named):
    with pytest.raises(sl.DataError, match=f"outside bounds=.None, 2.9.: .*3.*{named}"):
        case(kind, bounds=(None, 2.9))


@pytest.mark.parametrize(
    "bounds", [3, (1,), (3, 1), (1, 1), (np.nan, 1), "01", ("a", 1), (0, 1, 2)]
)
def test_bad_bounds(bounds):
    with pytest.raises(sl.ModelError, match=r"bounds must be \(low, high\)"):
        case("grid", bounds=bounds)


def test_single_precision_data_on_a_bound():
    z = gappy(MODEL.simulate(KNOWN, (12, 12), seed=1).clip(1.3, 2.7)).astype("f4")
    found = sl.fit(MODEL, z, bounds=(1.3, 2.7)).predict()
    np.testing.assert_array_equal(found.mean[~np.isnan(z)], z[~np.isnan(z)])


def test_a_saved_fit_keeps_its_bounds(tmp_path):
    res, found = case("points", low=0, bounds=(0, 3), transform="sqrt")
    res.save(path := tmp_path / "fit.json")
    assert json.loads(path.read_text())["call"]["bounds"] == [0, 3]
    again = sl.load(path, res._problem.data).predict(NEW)
    np.testing.assert_allclose(again.quantile(0.99), found.quantile(0.99), rtol=1e-6)


@pytest.mark.parametrize("kind", ["points", "grid"])
def test_a_tiny_floor_under_a_logarithm_is_reported(kind):
    z = MODEL.simulate(KNOWN, XY if kind == "points" else (15, 15), seed=1)
    for amount, far in ((np.where(z < np.median(z), 1e-12, z), True), (np.exp(z), False)):
        if kind == "points":
            found = sl.fit(MODEL, sl.Points(XY, amount), transform="log").predict(NEW)
        else:
            found = sl.fit(MODEL, gappy(amount), transform="log").predict()
        said = " ".join(found.warnings)
        assert ("ten times" in said, "below=" in said) == (far, far and kind == "points")


def test_tables():
    found = case("grid")[1]
    row = found.to_frame().set_index(["row", "col"]).loc[3, 5]
    assert row.to_dict() == {"mean": found.mean[3, 5], "std": found.std[3, 5]}
    found = case("panel")[1]
    table = found.to_frame().pivot(index="time", columns="site", values="std")
    np.testing.assert_array_equal(table, found.std)

    z = pd.DataFrame(
        np.column_stack([MODEL.simulate(KNOWN, XY, seed=s) for s in (1, 2)]), None, ["a", "b"]
    )
    res = sl.fit(MODEL, sl.Points(XY, z))
    found = res.predict(pd.DataFrame(NEW, list("abcdefghijklmno"), ["x", "y"]))
    table = found.to_frame()
    assert list(table) == ["x", "y", "a_mean", "a_std", "b_mean", "b_std"]
    assert table.loc["c", "b_std"] == found.std.loc["c", "b"]
    chance = found.exceedance({"b": 3, "a": 1})
    assert chance["a"].equals(found.exceedance(1)["a"])
    assert chance["b"].equals(found.exceedance(3)["b"])
    mapped = res.predict(grid={"y": [1.0, 2.0, 3.0], "x": [5.0, 7.0]})
    assert mapped.to_frame().set_index(["y", "x"]).loc[(3, 5), "a_mean"] == mapped.mean["a"][2, 0]


def test_a_filled_cube_as_a_table():
    xarray = pytest.importorskip("xarray")
    z = gappy(MODEL.simulate(KNOWN, (9, 8), seed=1))[:, None]
    days = pd.date_range("2020-01-01", periods=9)
    filled = sl.fill(xarray.DataArray(z, {"time": days, "band": [4], "x": np.arange(8.0)}))
    table = filled.to_frame().set_index(["time", "band", "x"])
    assert table.loc[(days[2], 4, 5), "mean"] == filled.mean[2, 0, 5]
    assert filled.exceedance(2).dims == filled.mean.dims


def test_places_with_a_geometry_keep_it():
    geopandas = pytest.importorskip("geopandas")
    shapes = geopandas.points_from_xy(*(XY * 1e3 + [5e5, 6e6]).T)
    z = MODEL.simulate(KNOWN, XY, seed=1)
    table = geopandas.GeoDataFrame({"z": z}, geometry=shapes, crs=32633)
    places = table.iloc[[7, 3, 3]].to_crs(4326)
    found = sl.fit(MODEL, table, formula="z ~ 1").predict(places).to_frame()
    assert found.geometry.equals(places.geometry) and found.crs == places.crs
