"""Dask arrays and memory maps, against the same values in memory."""

import subprocess
import sys
from functools import cache

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import spatlat as sl
from spatlat import _core
from spatlat.data import passes
from spatlat.data.tiled import Tiled

ROOK = {"ar[1,0]": 0.25, "ar[0,1]": 0.15, "sigma2": 1.0, "const": 1000.0}


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def field(shape, missing=0.05, seed=0):
    x = sl.SAR().simulate(ROOK, shape, seed)
    x[np.random.default_rng(seed).random(shape) < missing] = np.nan
    return x


@cache
def large():
    """Just too large to be treated as a whole; it has a trend, gaps and an empty border."""
    row, col = np.indices((540, 500))
    x = field(row.shape) + 0.01 * row - 2e-5 * row * col
    x[:7] = x[:, -3:] = x[100:180, 200:260] = np.nan
    return x


def assert_same(ours, theirs):
    assert (ours.method, ours.nobs, ours.warnings) == (theirs.method, theirs.nobs, theirs.warnings)
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-9)
    assert_allclose(ours.llf, theirs.llf, rtol=1e-9)


@settings(max_examples=20)
@given(st.data())
def test_the_sums_of_any_chunks_are_those_of_the_whole(data):
    shape = data.draw(st.lists(st.integers(2, 7), min_size=1, max_size=3))
    chunks = [data.draw(st.integers(1, n)) for n in shape]
    offsets = st.lists(st.tuples(*[st.integers(-2, 2)] * len(shape)), min_size=1, max_size=3)
    groups, rng = data.draw(st.lists(offsets, min_size=1, max_size=2)), np.random.default_rng(0)
    x = np.where(rng.random(shape) < 0.15, np.nan, 1e6 + rng.normal(size=shape))
    for name, argument in (("gram", groups), ("lag_products", groups[0])):
        ours = getattr(passes, name)(Tiled(da.from_array(x, chunks)), argument)
        theirs = getattr(_core, name)(x, argument)
        assert_allclose(ours.about(1e6), theirs.about(1e6), atol=1e-9)
        assert ours.cells.count == theirs.cells.count
        assert ours.cells.variance == pytest.approx(theirs.cells.variance)


@pytest.mark.parametrize("model", [sl.SAR(order=2), sl.CAR("queen")])
@pytest.mark.parametrize("chunks", [(1, 40), (13, 7), ((1, 2, 30, 1), (39, 1))])
def test_any_chunking_gives_the_fit_in_memory(model, chunks):
    x = field((34, 40), 0.02)
    x[0] = np.nan
    assert_same(sl.fit(model, da.from_array(x, chunks)), sl.fit(model, x))


@pytest.mark.parametrize("model", [sl.SAR(), sl.CAR()])
@pytest.mark.parametrize(
    ("chunks", "scheduler"), [((200, 130), "threads"), (((1, 1, 300, 238), 499), "synchronous")]
)
def test_so_it_does_with_a_trend(model, chunks, scheduler):
    call = {"formula": "center(row) * col", "transform": "sqrt"}
    with dask.config.set(scheduler=scheduler):
        ours = sl.fit(model, da.from_array(large(), chunks), **call)
    assert_same(ours, sl.fit(model, large(), **call))


def test_a_trend_beyond_memory_with_gaps_is_least_squares(monkeypatch):
    monkeypatch.setattr("spatlat.methods.grids.one_pass.LOADABLE", 1000)
    x = np.random.default_rng(0).standard_normal((1100, 900))
    x[600:700, 400:800] = np.nan
    res = sl.fit(sl.SAR(), da.from_array(x, -1), formula="row + col")
    row, col = np.nonzero(~np.isnan(x))
    beta = np.linalg.lstsq(np.column_stack([np.ones(len(row)), row, col]), x[row, col])[0]
    assert_allclose(res.params[["const", "row", "col"]], beta, rtol=1e-8)
    assert "By least squares  const, row, col" in res.summary()


def test_a_trend_is_the_same_far_from_the_origin():
    axes = {"y": 5e6 - 30.0 * np.arange(540), "x": 7e5 + 30.0 * np.arange(500)}
    image = xr.DataArray(da.from_array(large(), 256), axes)
    res = sl.fit(sl.SAR(), image, formula="x * y + I(y**2)")
    near = sl.fit(sl.SAR(), large(), formula="row * col + I(row**2)")
    assert_allclose(res.resid, near.resid, atol=1e-6)
    assert abs(res.params["x:y"] - 2e-5 / 900) < 3 * res.bse["x:y"]


def test_the_errors_of_a_trend_are_those_of_gls():
    x = field((520, 520), 0)
    call = {"formula": "row + col", "fixed": {"col": 0}}
    ours, gls = sl.fit(sl.SAR(), x, **call), sl.fit(sl.SAR(), x, "taper", **call)
    assert_allclose(ours.bse[["const", "row"]], gls.bse[["const", "row"]], rtol=0.03)
    assert ((ours.params - gls.params).abs() <= gls.bse).all()


def test_small_arrays_are_loaded_for_other_methods_and_stay_lazy_in_kind():
    x, call = field((14, 15)), {"formula": "row"}
    ours, theirs = (sl.fit(sl.CAR(), data, **call) for data in (da.from_array(x, 4), x))
    assert_same(ours, theirs)
    assert_array_equal(ours.predict().mean.compute(), theirs.predict().mean)


def test_tile_periodograms_do_not_depend_on_the_chunks():
    model, truth = sl.Matern(0.5), {"range": 3.0, "sigma2": 2.0, "const": 5.0}
    x = model.simulate(truth, (200, 230), seed=1)
    x[np.isnan(large()[:200, 100:330])] = np.nan
    res = sl.fit(model, x, "tiles", tile=32)
    assert_same(sl.fit(model, da.from_array(x, (70, 45)), "tiles", tile=32), res)
    assert all(abs(res.params[k] - value) < 3 * res.bse[k] for k, value in truth.items())
    assert res.bse["const"] == pytest.approx(sl.fit(model, x, "debiased").bse["const"], rel=0.15)


def test_one_tile_is_a_tapered_periodogram_against_its_exact_expectation():
    from spatlat.methods.grids.spectral.taper import split_cosine

    x, truth = field((9, 8)) - 1000, ROOK | {"const": 0}
    weights = np.outer(*(split_cosine(n, 2 / n**0.5) for n in x.shape)) * ~np.isnan(x)
    sites = np.argwhere(np.ones(x.shape))
    waves = np.exp(2j * np.pi * (sites / x.shape) @ sites.T) * weights.ravel()
    covariance = sl.SAR().autocovariance(truth, sites[:, None] - sites)
    expected = np.einsum("ki,ij,kj->k", waves, covariance, waves.conj()).real
    terms = np.log(2 * np.pi * expected / np.sum(weights**2))
    terms += np.abs(waves @ np.nan_to_num(x).ravel()) ** 2 / expected
    wanted = -np.count_nonzero(weights) * terms.mean() / 2
    assert sl.loglike(sl.SAR(), truth, x, "tiles") == pytest.approx(wanted)


@pytest.mark.parametrize("transform", [None, "log"])
def test_tiles_are_kriged_as_the_whole_is(transform, tmp_path):
    x = field((40, 14_000), 0).astype(np.float32)
    x[10:14, 6550:6558] = x[0, 6545] = np.nan  # the first gap lies across a cut
    axes = {"time": [0], "y": np.arange(40), "x": np.arange(14_000)}
    image = xr.DataArray(da.from_array(x[None], 3000), axes, name="t", attrs={"units": "K"})
    res = sl.fit(sl.SAR(), image, transform=transform)
    lazy, written = res.predict(overlap=20), res.predict(overlap=20, out=tmp_path / "a.zarr")
    with pytest.raises(sl.DataError, match="overwrite=True"):
        res.predict(out=tmp_path / "a.zarr")
    near = sl.fit(sl.SAR(), x[:, 6520:6590], fixed=res.params, transform=transform).predict()
    with xr.open_zarr(tmp_path / "a.zarr") as stored:
        assert stored["t"].attrs == {"units": "K"}
        xr.testing.assert_equal(stored["t"], lazy.mean)
        xr.testing.assert_equal(stored["t_std"], written.std)
    mean, std, high = (a.to_numpy()[0] for a in (written.mean, written.std, lazy.quantile(0.9)))
    assert_array_equal(mean[~np.isnan(x)], x[~np.isnan(x)])
    assert_array_equal(std > 0, np.isnan(x))
    assert_allclose(mean[:, 6520:6590], near.mean, atol=1e-3)
    assert_allclose(std[:, 6520:6590], near.std, rtol=0.01)
    assert_allclose(high[:, 6520:6590], near.quantile(0.9), atol=0.02)


def test_an_empty_tile_returns_to_the_trend():
    x = field((1, 800_000), 0)[0] + 1e-5 * np.arange(800_000)
    x[200_000:600_000] = np.nan
    res = sl.fit(sl.SAR(ndim=1), da.from_array(x, 100_000), formula="axis0")
    found = res.predict(overlap=10)
    assert float(found.mean[400_000]) == pytest.approx(
        res.params["const"] + 4e5 * res.params["axis0"]
    )
    assert float(found.std[400_000]) ** 2 == pytest.approx(res.model.autocovariance(res.params, 0))


def test_tests_plots_and_saved_fits_of_tiles(tmp_path):
    x = da.from_array(large(), 300)
    res, plain = (sl.fit(sl.SAR(), data, formula="row * col") for data in (x, large()))
    tied = {"ar[0,1]": 0.15}
    assert res.lr_test(tied).statistic == pytest.approx(plain.lr_test(tied).statistic)
    res.save(tmp_path / "fit.json")
    assert sl.load(tmp_path / "fit.json", large(), formula="row * col").summary() == res.summary()
    assert_allclose(res.innovations, plain.innovations, atol=1e-9)


HUGE = da.random.default_rng(0).standard_normal((6000, 6000), chunks=3000, dtype=np.float32)


@pytest.mark.parametrize(
    ("data", "call", "cause"),
    [
        (HUGE, {"method": "exact"}, "in memory at once"),
        (HUGE, {"formula": "np.sin(row)"}, "polynomial in the axes"),
        (HUGE, {"formula": "np.sqrt(row + col)"}, "polynomial in the axes"),
        (HUGE, {"formula": "rwo"}, "Cannot evaluate"),
        (da.full((600, 600), np.nan, chunks=300), {}, "Every cell"),
        (da.ones((6000, 6000), chunks=3000, dtype="i1"), {}, "constant"),
        (da.from_array(np.where(np.eye(30), np.inf, 1), 10), {}, "infinite"),
        (da.from_array(np.indices((600, 600))[0], 300), {"formula": "row"}, "explain the data"),
        (HUGE[HUGE[:, 0] > 0], {}, "compute_chunk_sizes"),
        (da.ones((9, 9), dtype=complex), {}, "real numbers"),
    ],
)
def test_what_tiles_cannot_do_is_refused(data, call, cause):
    with pytest.raises((sl.DataError, sl.ModelError), match=cause):
        sl.fit(sl.SAR(), data, **call)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's memory from /proc")
def test_a_memory_map_streams_without_dask(tmp_path):
    """As doubles, the array would take 290 MB; the process is allowed 200 MB more than it has."""
    block = (100 * field((600, 600), 0) - 1e5).astype(np.int16)
    np.save(tmp_path / "x.npy", np.tile(block, (10, 10)))
    code = f"""
import re, resource, sys
sys.modules["dask"] = None
import numpy as np, spatlat as sl
x = np.load({str(tmp_path / "x.npy")!r}, mmap_mode="r")
print(sl.fit(sl.SAR(), np.array(x[:600, :600]), formula="row").params.iloc[0])
used = 1024 * int(re.findall(r"VmData:\\s*(\\d+)", open("/proc/self/status").read())[0])
resource.setrlimit(resource.RLIMIT_DATA, (used + 200_000_000, -1))
res = sl.fit(sl.SAR(), x, formula="row")
print(res.params.iloc[0], res.nobs)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    one, all_of_them, sites = map(float, done.stdout.split())
    assert sites == 5998**2
    assert all_of_them == pytest.approx(one, abs=1e-3)


def test_fill_works_by_tiles(tmp_path):
    truth = sl.Matern(0.5).simulate({"range": 5, "sigma2": 1}, 270_000, seed=0)
    truth += np.random.default_rng(1).normal(0, 0.3, truth.shape)
    x, gaps = truth.copy(), np.s_[1000:5000:5]
    x[gaps] = np.nan
    filled = sl.fill(da.from_array(x, 100_000), out=tmp_path / "x.zarr", overlap=100)
    scores = ((filled.mean - truth)[gaps] / filled.std[gaps]).compute()
    assert filled.results.predict().mean.shape == x.shape
    assert scores.std() == pytest.approx(1, abs=0.08)
    assert float(filled.std.max()) < 0.7
