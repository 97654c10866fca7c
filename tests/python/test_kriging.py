"""`predict` and conditional simulation against dense universal kriging."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import cho_factor, cho_solve
from scipy.signal import fftconvolve

import spatlat as sl
from reference import punch
from spatlat import _fft
from spatlat.methods.grids import gls
from spatlat.methods.grids.conditioning import Cells
from spatlat.prediction import kriging

NOISY = sl.Matern(1.5) + sl.Nugget(), {"range": 6, "sigma2": 2, "nugget": 0.3}
MODELS = {
    "noisy": NOISY,
    "smooth": (sl.Matern(2.5), {"range": 5, "sigma2": 2}),
    "turned": (sl.Matern(0.5, True), {"range": 9, "ratio": 4, "angle": 0.7, "sigma2": 2}),
    "sar": (sl.SAR("rook"), {"ar[1,0]": 0.3, "ar[0,1]": 0.15, "sigma2": 1}),
}
SMALL, LARGE = (14, 17), (60, 62)


@cache
def fitted(name, shape, formula=None):
    """Scattered gaps and one hole, with the covariance held at the truth."""
    model, p = MODELS[name]
    x = punch(model.simulate(p | {"const": 5}, shape, 0), 0.1)
    x[tuple(slice(2, 2 + max(3, n // 5 if len(shape) > 1 else 9)) for n in shape)] = np.nan
    return x, sl.fit(model, x, "vecchia", fixed=p, formula=formula, neighbors=10)


def dense(name, x, columns, signal=False):
    model, p = MODELS[name]
    lags = np.moveaxis(np.indices([2 * n - 1 for n in x.shape]), 0, -1) - np.subtract(x.shape, 1)
    table = model.autocovariance(p, lags)
    places = np.ravel_multi_index(np.indices(x.shape).reshape(x.ndim, -1), table.shape)
    seen = np.isfinite(x).ravel()
    wanted = ~seen | signal
    design = np.column_stack([np.broadcast_to(c, x.shape).ravel() for c in columns])
    root = cho_factor(table.take(places[seen, None] - places[seen] + table.size // 2))
    table.flat[table.size // 2] -= signal * p.get("nugget", 0)
    cross = table.take(places[seen, None] - places[wanted] + table.size // 2)
    weights, pull = cho_solve(root, cross), cho_solve(root, design[seen])
    cov, lever = np.linalg.inv(design[seen].T @ pull), design[wanted] - weights.T @ design[seen]
    mean, std, y = x.flatten(), np.zeros(x.size), x.ravel()[seen]
    mean[wanted] = y @ weights + lever @ cov @ pull.T @ y
    own = table.flat[table.size // 2]
    std[wanted] = np.sqrt(own - (cross * weights).sum(0) + (lever @ cov * lever).sum(1))
    return mean.reshape(x.shape), std.reshape(x.shape)


def assert_kriged(found, expected):
    assert_allclose(found.mean, expected[0], atol=1e-3)
    assert_allclose(found.std, expected[1], rtol=0.05)


@pytest.mark.parametrize(
    ("name", "shape"),
    [(name, shape) for name in MODELS for shape in (SMALL, LARGE)]
    + [("noisy", shape) for shape in ((90,), (3500,), (6, 7, 5), (15, 16, 15))],
    ids=str,
)
def test_predictions_are_dense_kriging(name, shape):
    x, res = fitted(name, shape)
    found, seen = res.predict(), np.isfinite(x)
    assert (seen.sum() > 3000) == (x.size > 3000)
    assert_array_equal(found.mean[seen], x[seen])
    assert_kriged(found, dense(name, x, [1]))


@pytest.mark.parametrize("shape", [SMALL, LARGE], ids=str)
def test_the_signal(shape):
    x, res = fitted("noisy", shape)
    assert_kriged(res.predict(signal=True), dense("noisy", x, [1], signal=True))


@pytest.mark.parametrize("shape", [SMALL, LARGE], ids=str)
def test_a_trend_carries_on_beyond_the_edge(shape):
    x, res = fitted("noisy", shape, "row + col")
    wide = np.pad(x, [(2, 12), (0, 3)], constant_values=np.nan)
    found = res.predict(pad=[(2, 12), (0, 3)])
    assert_array_equal(found.coords["row"], np.arange(-2, shape[0] + 12))
    assert_kriged(found, dense("noisy", wide, [1, *np.indices(wide.shape)]))


@pytest.mark.parametrize("formula", ["poly(row, 2)", "center(row) + I(center(row)**2)"])
def test_transformed_axes_keep_their_fitted_scaling(formula):
    x, res = fitted("noisy", SMALL, formula)
    wide = np.pad(x, 2, constant_values=np.nan)
    row = np.indices(wide.shape)[0]
    assert_kriged(res.predict(pad=2), dense("noisy", wide, [1, row, row**2]))


def test_covariates_beyond_the_edge():
    z = np.random.default_rng(0).normal(size=np.add(SMALL, 4))
    x = fitted("noisy", SMALL)[0] + z[2:-2, 2:-2]
    res = sl.fit(NOISY[0], x, exog={"z": z[2:-2, 2:-2]}, fixed=NOISY[1])
    wide = np.pad(x, 2, constant_values=np.nan)
    assert_kriged(res.predict(pad=2, exog={"z": z}), dense("noisy", wide, [1, z]))
    for exog, words in ((None, "exog="), ({"z": z[1:]}, "shape"), ({"y": z}, "'y'")):
        with pytest.raises(sl.DataError, match=words):
            res.predict(pad=2, exog=exog)


def test_an_axis_does_not_stand_in_for_a_covariate_of_its_name():
    z = np.random.default_rng(0).normal(size=SMALL)
    res = sl.fit(NOISY[0], fitted("noisy", SMALL)[0], exog={"row": z}, fixed=NOISY[1])
    with pytest.raises(sl.DataError, match="exog="):
        res.predict(pad=1)


def test_a_term_that_cannot_be_extrapolated_is_explained():
    with pytest.raises((sl.DataError, sl.ModelError), match="bs"):
        fitted("noisy", SMALL, "bs(row, df=4)")[1].predict(pad=1)


def test_a_nearly_singular_covariance_still_interpolates():
    row, col = np.indices(LARGE)
    truth, p = np.sin(row / 9) * np.cos(col / 7), {"range": 26, "sigma2": 5, "nugget": 2e-11}
    res = sl.fit(sl.Matern(9.7) + sl.Nugget(), punch(truth, 0.15), fixed=p, neighbors=10)
    assert_allclose(res.predict().mean, truth, atol=1e-3)


@pytest.mark.parametrize("signal", [False, True])
@pytest.mark.parametrize(("shape", "draws"), [(SMALL, 500), (LARGE, 60)], ids=str)
def test_conditional_draws_scatter_about_the_prediction(shape, draws, signal):
    x, res = fitted("noisy", shape, "row + col")
    found = res.predict(signal=signal, pad=1)
    fields = res.simulate(0, conditional=True, draws=draws, signal=signal, pad=1)
    free = found.std > 0
    assert (~free).sum() == (not signal) * np.isfinite(x).sum()
    assert (fields[:, ~free] == found.mean[~free]).all()
    scores = (fields - found.mean)[:, free] / found.std[free]
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / draws**0.5
    assert scores.std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("shape", [(50,), (1, 9), (9, 1), (300, 270), (5, 6, 7), (3, 4, 2, 5)])
def test_convolution_in_either_precision(shape):
    rng = np.random.default_rng(0)
    x, table = rng.normal(size=shape), rng.normal(size=[2 * (3 * n // 4) + 1 for n in shape])
    table += np.flip(table)
    wanted, product = fftconvolve(x, table, "same"), _fft.Convolution(table, shape)
    for kind, error in ((np.float64, 1e-13), (np.float32, 1e-5)):
        assert_allclose(product(x.astype(kind)), wanted, atol=error * np.abs(wanted).max())


@pytest.mark.parametrize("shape", [(300,), (24, 27), (7, 8, 9)])
def test_each_row_of_the_inverse_root_regresses_on_the_nearest_earlier_cells(shape):
    x = punch(np.zeros(shape), 0.1)
    x[(slice(2, shape[0] // 2),) * len(shape)] = np.nan
    cells, sites = Cells(x), np.argwhere(np.isfinite(x))
    lags = np.indices([2 * n - 1 for n in shape]).T - np.subtract(shape, 1)
    root = cells.inverse_root(np.exp(-np.linalg.norm(lags, axis=-1).T / 4), 6)
    rows = np.array([root.transposed_times(unit) for unit in np.eye(cells.count)])
    assert_allclose(root.times(y := np.sin(np.arange(cells.count))), rows @ y, atol=1e-12)
    apart = np.linalg.norm(sites[:, None] - sites, axis=-1)
    for i, row in enumerate(rows):
        used, earlier = np.flatnonzero(row), cells.ranks <= cells.ranks[i]
        assert earlier[used].all()
        assert apart[i, used].max() <= np.sort(apart[i, earlier])[:7].max()
        column = np.linalg.solve(np.exp(-apart[np.ix_(used, used)] / 4), used == i)
        assert_allclose(row[used], column / np.sqrt(column[used == i]), atol=1e-9)
    assert len(shape) == 1 or np.median(np.count_nonzero(rows, axis=1)) == 7


@pytest.mark.parametrize("shape", [LARGE, (15, 16, 15)], ids=str)
def test_blocks_of_cells_can_share_their_neighbours(shape, monkeypatch):
    monkeypatch.setattr(kriging, "_NEAREST", kriging._NEAREST[-1:])
    monkeypatch.setattr(kriging, "_BATCH", 100)
    x, res = fitted("noisy", shape)
    ratios = res.predict().std[np.isnan(x)] / dense("noisy", x, [1])[1][np.isnan(x)]
    assert 0.999 < ratios.min() <= ratios.mean() < 1.01
    assert ratios.max() < 1.05


def test_neighbours_follow_the_model_where_dates_have_little_in_common():
    model = sl.Matern(1.5) + sl.Matern(0.5, "axes")
    p = {"range": 2, "1.sigma2": 2, "range[0]": 0.5, "range[1]": 99, "range[2]": 99, "2.sigma2": 20}
    x = punch(np.random.default_rng(0).normal(size=(5, 30, 30)), 0.2)
    problem = sl.fit(model, x, "vecchia", fixed=p, neighbors=2, terms=100)._fit.problem
    cells, steps = Cells(x), []
    system = gls.IterativeSolver(
        problem.model, np.array([*p.values()]), cells, np.ones((cells.count, 1))
    )
    system.solve(x.take(cells.flat), lambda: steps.append(1))
    assert cells.stretch[0] > 8 * cells.stretch[1]
    assert len(steps) < 40


def test_a_solver_that_stops_early_says_so(monkeypatch):
    res = fitted("noisy", LARGE)[1]
    monkeypatch.setattr(gls, "MAX_STEPS", 1)
    with pytest.warns(sl.FitWarning, match="did not converge"):
        assert res.predict().warnings
    with pytest.warns(sl.FitWarning, match="did not converge"):
        res.simulate(0, conditional=True)


def test_a_grid_with_no_gaps_comes_back(wheat):
    found = sl.fit(sl.SAR("rook"), wheat).predict()
    assert_array_equal(found.mean, wheat)
    assert not found.std.any()


@pytest.mark.parametrize("pad", [-1, 1.5, (1, 2, 3), "wide", None, 10**9])
def test_bad_padding(pad):
    with pytest.raises(sl.ModelError, match=r"pad|smaller region"):
        fitted("noisy", SMALL)[1].predict(pad=pad)
