"""Stacks of images: against dense algebra, simulation and what each image gives alone."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.fft
import xarray as xr
from scipy import ndimage

import spatlat as sl
from spatlat import _core, filling
from spatlat.cli import main
from spatlat.filling import stack_tiles
from spatlat.filling.rivals import earned


def smooth(shape, size, rng):
    field = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return field / field.std()


def scene(dates=5, shape=(30, 36), seed=0):
    """White detail that all dates share, under smooth weather that they do not; and clouds."""
    rng = np.random.default_rng(seed)
    weather = smooth((dates, *shape), (0, 6, 6), rng) / 2 + 0.1 * rng.normal(size=(dates, *shape))
    truth = rng.normal(size=shape) + weather + 5 * np.arange(dates)[:, None, None]
    gaps = smooth(truth.shape, (0, 2, 2), rng) > 0.8
    return truth, gaps, np.where(gaps, np.nan, truth)


@pytest.fixture(scope="module")
def filled():
    return sl.fill(scene()[2])


def dense_covariance(res):
    """From the labelled parameters and SciPy's transform."""
    law = res._problem.model
    (rows, cols), parts, count = law.shape, law.parts(res.params.to_numpy()), len(law.names)
    down, across = (np.sin(np.pi / 2 * np.arange(n) / n) ** 2 for n in (rows, cols))
    squares = np.maximum(down[:, None] + across, min(down[1], across[1]) / 2).ravel()
    band = np.log(squares.max() / squares) / (2 * np.log(1.8))
    band = np.minimum(band.astype(int), law.bands.count - 1)
    spectrum = np.empty(len(band))
    spectrum[np.argsort(band, kind="stable")] = np.exp(law.bands.log_spectrum(parts.heights))
    waves = np.kron(*(scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in (rows, cols)))
    total = 0
    for b in range(law.bands.count):
        root = np.array(
            [[-res.params.get(f"slope[{t},{p};{b}]", 0.0) for p in law.names] for t in law.names]
        )
        root = (root + np.eye(count)) / res.params[[f"sd[{t};{b}]" for t in law.names]].to_numpy()[
            :, None
        ]
        between = np.linalg.inv(root.T @ root) * np.outer(parts.scale, parts.scale)
        total = total + np.kron(between, waves.T * (spectrum * (band == b)) @ waves)
    return total, np.repeat(parts.mean, rows * cols), [int(t) for t in law.names]


def test_predictions_and_draws_are_those_of_dense_algebra():
    _, gaps, cube = scene(3, (14, 16))
    res = sl.fit(sl.Stack(), cube)
    cov, level, order = dense_covariance(res)
    lost, y = gaps[order].ravel(), cube[order].ravel()
    weights = np.linalg.solve(cov[~lost][:, ~lost], cov[~lost][:, lost]).T
    mean = level[lost] + weights @ (y - level)[~lost]
    std = np.sqrt(np.diag(cov[lost][:, lost] - weights @ cov[~lost][:, lost]))
    found = res.predict()
    assert abs((found.mean[order].ravel()[lost] - mean) / std).max() < 0.1
    ratio = found.std[order].ravel()[lost] / std
    assert ratio.mean() == pytest.approx(1, abs=0.1)
    assert np.median(abs(ratio - 1)) < 0.15
    np.testing.assert_array_equal(found.mean[~gaps], cube[~gaps])
    assert not found.std[~gaps].any()
    draws = res.simulate(0, conditional=True, draws=100)[:, order].reshape(100, -1)[:, lost]
    assert ((draws - mean) / std).std() == pytest.approx(1, abs=0.05)


def test_the_likeness_of_layers_is_recovered_through_gaps():
    rng = np.random.default_rng(0)
    wanted = np.array([[1, 0.9, -0.5], [0.9, 1, -0.3], [-0.5, -0.3, 1]])
    cube = np.tensordot(np.linalg.cholesky(wanted), rng.normal(size=(3, 60, 60)), 1)
    cube[smooth(cube.shape, (0, 3, 3), rng) > 0.7] = np.nan
    res = sl.fit(sl.Stack(), cube * np.array([1, 1e4, 1e-3])[:, None, None])
    np.testing.assert_allclose(res.correlations(), wanted, atol=0.06)
    shared = 1 - 1 / np.diag(np.linalg.inv(wanted))
    np.testing.assert_allclose(res.layers["shared"], shared, atol=0.06)
    assert np.corrcoef(res.simulate(0).reshape(3, -1))[0, 1] == pytest.approx(0.9, abs=0.05)


def test_other_dates_give_the_detail_and_the_errors_are_honest(filled):
    truth, gaps, _ = scene()
    error = abs(filled.mean - truth)[gaps]
    assert error.mean() < 0.2  # each image alone cannot do better than 0.8
    assert 0.91 < np.mean(error < 1.96 * filled.std[gaps]) < 0.99
    assert filled.validation.mae == pytest.approx(error.mean(), rel=0.4)
    assert filled.candidates.loc["Stack()", "weight"] == 1


def test_a_fill_follows_its_axes_and_units_and_not_its_threads(filled):
    cube, threads = scene()[2], _core.thread_count()
    try:
        _core.set_thread_count(3)
        np.testing.assert_array_equal(sl.fit(sl.Stack(), cube).params, filled.results.params)
    finally:
        _core.set_thread_count(threads)
    turned = xr.DataArray(1e6 + 1e-3 * np.moveaxis(cube, 0, -1), dims=["y", "x", "band"])
    found = sl.fill(turned)
    assert found.mean.dims == turned.dims
    np.testing.assert_allclose(
        np.moveaxis(found.mean.values - 1e6, -1, 0) * 1e3, filled.mean, atol=0.02
    )


def test_bands_with_one_cloud_are_not_judged_as_if_they_saw_through_it():
    truth, gaps, _ = scene(3)
    found = sl.fill(np.where(gaps[0], np.nan, truth))
    error = abs(found.mean - truth)[:, gaps[0]]
    assert found.validation.mae == pytest.approx(error.mean(), rel=0.25)
    assert np.mean(error < 1.96 * found.std[:, gaps[0]]) > 0.9


def test_an_empty_date_is_interpolated_in_time():
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.normal(size=(12, 16, 16)), axis=0)
    cube = truth.copy()
    cube[5] = np.nan
    found = sl.fit(sl.Stack(), cube).predict()
    assert abs(found.mean[5] - (truth[4] + truth[6]) / 2).mean() < 0.15  # a Brownian bridge
    assert found.std[5].mean() == pytest.approx(0.5**0.5, rel=0.2)


def test_covariates_masks_and_bounds_apply():
    rng = np.random.default_rng(0)
    height, hole = rng.normal(size=(24, 24)), np.zeros((24, 24), bool)
    truth = abs(
        3 + height * np.array([1, -0.5, 0.7])[:, None, None] + 0.05 * rng.normal(size=(3, 24, 24))
    )
    hole[4:14, 4:16] = True
    west = np.arange(24) < 12
    found = sl.fill(np.where(hole, np.nan, truth), exog={"z": height}, where=west, bounds=(0, None))
    assert abs(found.mean - truth)[:, hole & west].mean() < 0.1
    assert np.isnan(found.mean[:, hole & ~west]).all()
    assert np.isnan(found.std[:, hole & ~west]).all()
    assert np.nanmin(found.quantile(1e-9)) >= 0


def test_a_closed_axis_has_no_seam():
    rng = np.random.default_rng(0)
    truth = ndimage.gaussian_filter(rng.normal(size=(3, 20, 40)), (0, 3, 3), mode="wrap")
    cube = (truth := truth / truth.std() + 0.01 * rng.normal(size=truth.shape)).copy()
    cube[..., :3] = np.nan
    closed, cut = (
        abs(sl.fit(sl.Stack(), sl.Grid(cube, wrap=wrap)).predict().mean - truth)[..., :3].mean()
        for wrap in (2, False)
    )
    assert closed < cut / 2


def test_either_copy_of_a_repeated_meridian_tells_the_other():
    cube = smooth((3, 12, 36), (0, 2, 2), np.random.default_rng(0))
    cube = np.concatenate([cube, cube[..., :1]], axis=2)
    cube[1, :, 0] = np.nan
    axes = {"time": np.arange(3), "lat": np.arange(12), "lon": np.arange(0, 361, 10)}
    mean = sl.fit(sl.Stack(), sl.Grid(cube, coords=axes)).predict().mean
    np.testing.assert_allclose(mean[..., 0], cube[..., -1], atol=1e-5)


def test_weights_go_to_those_that_earn_them():
    errors = np.random.default_rng(0).normal(size=(3, 5000))
    np.testing.assert_allclose(earned(errors[:2] * [[1], [0.5]]), [0.2, 0.8])  # as 1 / variance
    np.testing.assert_array_equal(earned(errors[[0, 0]] * [[1], [0.99]]), [1, 0])


def test_tiles_are_as_good_as_memory(filled, monkeypatch):
    truth, gaps, cube = scene(shape=(30, 100))
    monkeypatch.setattr(filling, "_CUBE", 1000)
    monkeypatch.setattr(stack_tiles, "_TILE", 1000)
    found = sl.fill(da.from_array(cube, 20))
    assert isinstance(found.mean, da.Array)
    mean, std = da.compute(found.mean, found.std)
    error = abs(mean - truth)[gaps]
    assert error.mean() < 1.1 * abs(sl.fit(sl.Stack(), cube).predict().mean - truth)[gaps].mean()
    assert 0.91 < np.mean(error < 1.96 * std[gaps]) < 0.99


def test_a_fit_is_saved_pickled_and_plotted(filled, tmp_path):
    res, cube = filled.results, scene()[2]
    res.save(tmp_path / "fit.json")
    assert sl.load(tmp_path / "fit.json").params.equals(res.params)
    assert "none, since there are no standard errors" in sl.load(tmp_path / "fit.json").summary()
    with pytest.raises(sl.ModelError, match="mixed model"):
        res.anova()
    expected = res.predict().mean
    for again in sl.load(tmp_path / "fit.json", cube), pickle.loads(pickle.dumps(res)):
        np.testing.assert_array_equal(again.predict().mean, expected)
    assert np.nanstd(res.innovations) == pytest.approx(1, abs=0.1)
    assert "5 layers of 30 x 36" in res.summary()
    assert res.cross_validate(2).mae < 0.6


def test_the_command_takes_layers_on_any_axis(tmp_path, capsys):
    truth, gaps, cube = scene(3)
    np.save(tmp_path / "in.npy", np.moveaxis(cube, 0, -1))
    files = [tmp_path / "in.npy", "-o", tmp_path / "out.npz", "--report", tmp_path / "a.html"]
    assert not main(["fill", *map(str, files), "--layers", "2", "--json"])
    assert json.loads(capsys.readouterr().out)["model"] == "Stack()"
    mean = np.moveaxis(next(iter(np.load(tmp_path / "out.npz").values())), -1, 0)
    assert abs(mean - truth)[gaps].mean() < 0.3
    assert "Correlation of fine detail" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x[0], {}, "layers="),
        (lambda x: x[:, :5, :5], {}, "64 cells"),
        (lambda x: np.where(x > 12, np.inf, x), {}, "infinite"),
        (lambda x: 0 * x, {}, "constant"),
        (lambda x: x, {"layers": "depth"}, "axis0"),
        (lambda x: x, {"formula": "axis1"}, "exog="),
        (lambda x: x, {"fixed": {"mean[0]": 1}}, "fixed="),
        (lambda x: x, {"rounds": 0}, "rounds"),
    ],
)
def test_what_a_stack_cannot_take_is_refused(change, options, message):
    with pytest.raises((sl.DataError, sl.ModelError), match=message):
        sl.fit(sl.Stack(), change(scene()[2]), **options)


def test_a_few_dead_pixels_do_not_mix_the_units_of_bands():
    truth = (scene(3, (16, 16))[0] + 5) * np.array([1e-3, 1, 1e3])[:, None, None]
    data = truth.copy()
    data[0, 5, 5:7] = np.nan
    found = sl.fill(data)
    assert abs(found.mean - truth).max() < 5e-4
    assert found.std.max() < 1e-3
    assert found.validation.mae < 5e-4


def test_dates_between_the_only_two_are_not_too_sure():
    truth = scene(5, (16, 16))[0] - 4.7 * np.arange(5)[:, None, None]
    data = truth.copy()
    data[1:4] = np.nan
    found = sl.fill(data)
    assert (abs(found.mean - truth) <= 1.96 * found.std)[1:4].mean() > 0.9
    assert found.validation is None


def test_the_solver_settles_where_two_layers_are_the_same():
    truth, gaps, _ = scene()
    truth[1] = truth[0]
    assert not sl.fit(sl.Stack(), np.where(gaps, np.nan, truth)).predict().warnings


def test_many_small_layers_are_said_to_be_too_sure():
    with pytest.warns(sl.FitWarning, match="std is too small"):
        sl.fit(sl.Stack(), scene(25, (9, 9))[2], rounds=1).predict()


def test_a_stack_is_not_compared_by_likelihood_or_fitted_to_counts():
    with pytest.raises(sl.ModelError, match="no likelihood to compare"):
        sl.compare([sl.Stack(), sl.Matern()], scene()[2])
    with pytest.raises(sl.ModelError, match="has none"):
        sl.sample(sl.Stack(), scene()[2])
    with pytest.raises(sl.ModelError, match="Only regions, grids and points"):
        sl.fit(sl.Stack(), np.round(scene()[2] + 9), family="poisson")


def test_dates_need_keep_no_schedule(filled):
    times = np.datetime64("2021-06-01T10") + np.array([0, 71, 410, 460, 9000], "m8[h]")
    cube = xr.DataArray(scene()[2], {"time": times.astype("M8[ns]")}, ["time", "y", "x"])
    with pytest.warns(sl.FitWarning, match="one step apart"):
        found = sl.fill(cube)
    assert found.mean["time"].equals(cube["time"])
    np.testing.assert_array_equal(found.mean, filled.mean)


def test_the_command_fits_saves_fills_and_draws_a_stack(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cube = np.moveaxis(scene(3, (16, 18))[2], 0, -1)
    np.save("cube.npy", cube)
    stack = ["cube.npy", "--model", "stack", "--layers", "2"]
    assert not main(["fit", *stack, "--save", "fit.json"])
    assert "3 layers of 16 x 18" in capsys.readouterr().out
    mean = sl.fit(sl.Stack(), cube, layers=2).predict().mean
    for k, call in enumerate([stack, ["cube.npy", "--load", "fit.json"]]):
        assert not main(["fill", *call, "-o", f"{k}.npz"])
        np.testing.assert_allclose(next(iter(np.load(f"{k}.npz").values())), mean, atol=1e-4)
    assert not main(["simulate", *stack, "--conditional", "-o", "draw.npy"])
    np.testing.assert_array_equal(np.load("draw.npy") + 0 * cube, cube)
    assert main(["fit", "cube.npy", "--layers", "2"]) == 2
    assert "except to --model stack" in capsys.readouterr().err
