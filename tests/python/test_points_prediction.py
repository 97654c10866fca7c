"""Cokriging, conditional simulation and leave-one-out errors, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dense_points as dense
import spatlat as sl
from dense_points import MODEL, NOISE, ROUGH, TWO

NEW = np.array([[1, 1], [1.2, 1.1], [3, 0.5], [40, -7]])
HELD = {"range": 2.0, "sigma2": 1.0, "nugget": 0.2}
all_or_nearest = pytest.mark.parametrize("neighbors", [None, 50])


@pytest.fixture(scope="module")
def pair():
    at, values = dense.two_variables(45, size=4)
    return at, values.to_numpy(), sl.fit(MODEL, sl.Points(at, values), fixed=TWO | NOISE)


@all_or_nearest
@pytest.mark.parametrize("signal", [False, True])
def test_cokriging_solves_the_dense_system(pair, signal, neighbors):
    at, values, res = pair
    new = np.vstack([NEW, at[2]])  # both variables were measured there, so its noise is fresh
    found = res.predict(new, signal=signal, neighbors=neighbors)
    assert list(found.mean) == list(found.std) == ["a", "b"]
    dense.assert_predicts(found, *dense.predict(res, at, values, new, signal=signal))
    assert_allclose(found.conf_int(0.1), stats.norm(found.mean, found.std).interval(0.9))


@all_or_nearest
def test_a_value_that_completes_a_visit_shares_its_noise(pair, neighbors):
    at, values, res = pair
    gaps, found = np.flatnonzero(np.isnan(values)), res.predict(neighbors=neighbors)
    cov, x = dense.covariance(MODEL, TWO | NOISE, at), dense.design(np.ones((45, 1)), 2)
    mean, errors = dense.krige(cov, x, values.ravel(), gaps)
    assert_allclose(np.ravel(found.mean)[gaps], mean, atol=1e-7)
    assert_allclose(np.ravel(found.std)[gaps] ** 2, np.diag(errors), atol=1e-7)


@all_or_nearest
def test_without_a_nugget_the_data_come_back(pair, neighbors):
    at, values, _ = pair
    with pytest.warns(sl.FitWarning, match="too narrow"):  # these data do have a nugget
        res, seen = sl.fit(sl.CARMA(), sl.Points(at, values), fixed=TWO), ~np.isnan(values)
    found = res.predict(at, neighbors=neighbors)
    assert_allclose(found.mean.to_numpy()[seen], values[seen], atol=1e-7)
    assert_allclose(found.std.to_numpy()[seen], 0, atol=1e-5)
    draw = res.simulate(at, 0, conditional=True, neighbors=neighbors)
    assert_allclose(draw.to_numpy()[seen], values[seen], atol=1e-5)


def test_the_default_neighbours_of_a_large_set_lose_little():
    (at, y), new = dense.one_variable(2100), dense.scatter(30, seed=9)
    found = sl.fit(ROUGH, sl.Points(at, y), fixed=HELD).predict(new)
    both = np.vstack([at, new])
    cov = np.exp(-np.linalg.norm(both[:, None] - both, axis=2) / 2) + 0.2 * np.eye(2130)
    flat = np.append(y, np.full(30, np.nan))
    mean, errors = dense.krige(cov, np.ones((2130, 1)), flat, np.arange(2100, 2130))
    assert_allclose((found.mean["value"] - mean) / found.std["value"], 0, atol=0.05)
    assert_allclose(found.std["value"] ** 2, np.diag(errors), rtol=1e-3)


@all_or_nearest
@pytest.mark.parametrize("signal", [False, True])
def test_conditional_draws_have_the_dense_mean_and_covariance(pair, signal, neighbors):
    at, values, res = pair
    new = np.vstack([NEW, at[2]])
    draws = res.simulate(new, 0, conditional=True, draws=4000, signal=signal, neighbors=neighbors)
    assert draws.shape == (4000, 5, 2)
    dense.assert_scatters(draws, *dense.predict(res, at, values, new, signal=signal))


def test_conditional_draws_that_complete_a_visit_share_its_noise(pair):
    at, values, res = pair
    cov, x = dense.covariance(MODEL, TWO | NOISE, at), dense.design(np.ones((45, 1)), 2)
    draws = res.simulate(at[:2], 0, conditional=True, draws=4000).reshape(4000, 4)
    dense.assert_scatters(draws[:, [0, 3]], *dense.krige(cov, x, values.ravel(), [0, 3]))


def test_plain_draws_have_the_fitted_mean_and_covariance(pair):
    res = pair[2]
    means = np.tile(res.params[["const[1]", "const[2]"]], 4)
    cov = dense.covariance(MODEL, TWO | NOISE, NEW)
    dense.assert_scatters(res.simulate(NEW, 0, draws=4000), means, cov)


@all_or_nearest
@pytest.mark.parametrize("whole_place", [False, True])
def test_leave_one_out_equals_leaving_each_out(pair, whole_place, neighbors):
    at, values, res = pair
    cov, x = dense.covariance(MODEL, TWO | NOISE, at), dense.design(np.ones((45, 1)), 2)
    mean, std = np.full((2, 45, 2), np.nan)
    for row, column in np.argwhere(~np.isnan(values)):
        rest = values.copy()
        rest[row, slice(None) if whole_place else column] = np.nan
        centre, errors = dense.krige(cov, x, rest.ravel(), [2 * row + column])
        mean[row, column], std[row, column] = centre.item(), errors.item() ** 0.5
    found = res.leave_one_out(whole_place=whole_place, neighbors=neighbors)
    # From neighbours, the mean is fitted again without the value, but with the rest of its place.
    atol = 0.01 if whole_place and neighbors else 1e-7
    assert_allclose([found.mean, found.std], [mean, std], atol=atol)
    scores = {
        "mae": np.nanmean(np.abs(mean - values), 0),
        "rmse": np.nanmean((mean - values) ** 2, 0) ** 0.5,
        "log_score": -np.nanmean(stats.norm.logpdf(values, mean, std), 0),
        "coverage": np.sum(np.abs(mean - values) < 1.96 * std, 0) / 36,
    }
    assert_allclose(found.scores[list(scores)], pd.DataFrame(scores), atol=atol)


@all_or_nearest
@pytest.mark.parametrize("whole_place", [False, True])
def test_the_only_value_of_a_level_is_not_scored(whole_place, neighbors):
    (at, y), options = dense.one_variable(40), {"whole_place": whole_place, "neighbors": neighbors}
    res = sl.fit(ROUGH, sl.Points(at, y), fixed=HELD, exog={"odd": np.arange(40) == 0})
    with pytest.warns(sl.FitWarning, match="not scored"):
        found = res.leave_one_out(**options)
    wanted = sl.fit(ROUGH, sl.Points(at[1:], y[1:]), fixed=HELD).leave_one_out(**options)
    assert found.mean.loc[0].isna().all()
    assert_allclose(found.scores, wanted.scores, rtol=1e-6)


def test_results_and_predictions_survive_pickling(pair):
    wanted = pair[2].predict(NEW)
    res, found = pickle.loads(pickle.dumps((pair[2], wanted)))
    assert_array_equal(res.predict(NEW).mean, wanted.mean)
    assert_array_equal(found.conf_int(), wanted.conf_int())


def test_a_grid_is_predicted_cell_by_cell(pair):
    res, x, y = pair[2], np.linspace(0, 4, 5), np.linspace(3, 1, 3)
    wanted, found = res.predict([(i, j) for i in x for j in y]), res.predict(grid={"x": x, "y": y})
    assert_allclose(found.mean["b"], wanted.mean["b"].to_numpy().reshape(5, 3))
    assert_allclose(found.std["a"], wanted.std["a"].to_numpy().reshape(5, 3))
    assert_array_equal(found.coords["y"], y)
    assert_allclose(res.predict(grid={"y": y, "x": x}).mean["b"], found.mean["b"].T)
    assert_allclose(found.quantile(0.5)["b"], found.mean["b"])
    assert res.simulate(grid={"x": x, "y": y}, draws=2, conditional=True).shape == (2, 5, 3, 2)
    cells = res.predict(sl.Grid(np.zeros((5, 3)))).mean["a"]
    assert_allclose(cells.ravel(), res.predict(np.argwhere(np.ones((5, 3)))).mean["a"])


def test_new_places_are_read_by_name_and_keep_their_labels(pair):
    res = pair[2]
    table = pd.DataFrame({"note": 0, "y": NEW[:, 1], "x": NEW[:, 0]}, index=list("pqrs"))
    found = res.predict(table).mean
    assert list(found.index) == list("pqrs")
    assert_allclose(found, res.predict(NEW).mean)
    assert_allclose(res.predict(table.rename(columns=str.upper)).mean, found)
    assert_allclose(res.predict({"north": NEW[:, 1], "east": NEW[:, 0]}).mean, found)
    for one in ([3, 0.5], {"y": 0.5, "x": 3}, table.loc["r"]):
        assert_allclose(res.predict(one).mean, found[2:3])
    assert res.predict(np.zeros((0, 2))).mean.shape == (0, 2)


@all_or_nearest
def test_covariates_by_exog_and_by_formula(pair, neighbors):
    (at, values, _), height = pair, np.random.default_rng(3).normal(size=49)
    table = pd.DataFrame(np.vstack([at, NEW]), columns=["x", "y"]).assign(height=height)
    points = sl.Points.from_table(
        table[:45].assign(a=values[:, 0], b=values[:, 1]), ["a", "b"], ["x", "y"]
    )
    terms = np.column_stack([np.ones(49), height, table["x"]])
    res = sl.fit(MODEL, points, fixed=TWO | NOISE, formula="height + x")
    wanted = dense.predict(res, at, values, NEW, terms)
    dense.assert_predicts(res.predict(table[45:], neighbors=neighbors), *wanted)
    draws = res.simulate(table[45:], 0, conditional=True, draws=2000, neighbors=neighbors)
    dense.assert_scatters(draws, *wanted)
    res = sl.fit(MODEL, points, fixed=TWO | NOISE, exog={"height": height[:45], "e": at[:, 0]})
    exog = {"height": height[45:], "e": NEW[:, 0]}
    dense.assert_predicts(res.predict(NEW, exog=exog, neighbors=neighbors), *wanted)
    with pytest.raises(sl.DataError, match="'e' is needed"):
        res.predict(table[45:])
    backwards = pd.DataFrame(exog, table.index[45:])[::-1]
    dense.assert_predicts(res.predict(table[45:], exog=backwards, neighbors=neighbors), *wanted)
    with pytest.warns(sl.FitWarning, match="lack a covariate"):
        found = res.predict(NEW, exog=exog | {"e": [1, np.nan, 3, 40]})
    assert_array_equal(found.std["a"].isna(), [False, True, False, False])


@pytest.mark.parametrize("corner", [(-100, 35), (175, 80)])
def test_degrees_give_chords_in_kilometres(corner):
    at, y = dense.one_variable(80)
    at, new = at + corner, NEW[:3] + corner
    at[:, 0] = (at[:, 0] + 180) % 360 - 180
    fixed = HELD | {"range": 200}
    res = sl.fit(ROUGH, sl.Points(at, y, lonlat=True), fixed=fixed)
    both = dense.on_globe(np.vstack([at, new]))
    cov = np.exp(-np.linalg.norm(both[:, None] - both, axis=2) / 200) + 0.2 * np.eye(83)
    assert_allclose(res.llf, dense.loglike(cov[:80, :80], y - res.params["const"]))
    mean, errors = dense.krige(cov, np.ones((83, 1)), np.append(y, [np.nan] * 3), [80, 81, 82])
    dense.assert_predicts(res.predict(new), mean[:, None], errors)
    named = pd.DataFrame({"Latitude": new[:, 1], "Longitude": new[:, 0] % 360})
    dense.assert_predicts(res.predict(named), mean[:, None], errors)
    grid = res.predict(grid={"latitude": new[:, 1], "longitude": new[:, 0]})
    assert_allclose(np.diag(grid.mean["value"]), mean, atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"coords": np.zeros((2, 3))}, sl.DataError, "x, y"),
        ({"coords": [[0, np.nan]]}, sl.DataError, "missing"),
        ({"coords": [[0, 1], [2]]}, sl.DataError, "rectangular"),
        ({"coords": {"x": [0, 1], "y": [2]}}, sl.DataError, "length"),
        ({"coords": NEW, "grid": {"x": [0], "y": [0]}}, sl.ModelError, "not both"),
        ({"coords": {"y": [0], "height": [2]}}, sl.DataError, "x, y; they have y, height"),
        ({"coords": sl.Points(NEW, range(4), lonlat=True)}, sl.DataError, "degrees"),
        ({"grid": {"x": [], "y": [0]}}, sl.DataError, "vector"),
        ({"grid": {"x": [0]}}, sl.DataError, "x, y"),
        ({"coords": NEW, "exog": {"height": np.ones(4)}}, sl.DataError, "no covariate"),
        ({"coords": NEW, "neighbors": 0}, sl.ModelError, "neighbors"),
        ({"coords": NEW, "method": "nearest"}, sl.ModelError, "cokriging"),
        ({"coords": NEW, "neighbours": 5}, sl.ModelError, "no option"),
    ],
)
def test_a_bad_request_is_explained(pair, arguments, error, message):
    with pytest.raises(error, match=message):
        pair[2].predict(**arguments)


def test_a_large_map_from_few_values_has_exact_means_and_local_errors(monkeypatch):
    at, model = np.random.default_rng(0).uniform(0, 20, (300, 2)), sl.Matern(0.5) + sl.Nugget()
    res = sl.fit(model, sl.Points(at, model.simulate(HELD, at, seed=0)), fixed=HELD)
    new = at[:50] + 0.3
    exact = res.predict(new)
    monkeypatch.setattr("spatlat.prediction.cokriging._ALL_WORK", 300**2 * 49)
    assert_allclose(res.predict(new[:49]).std, exact.std[:49])
    near = res.predict(new)
    assert not near.warnings
    assert_allclose(near.mean, exact.mean)
    ratios = (near.std / exact.std).to_numpy()
    assert 1 - 1e-4 < ratios.min() < 1 + 1e-7 < ratios.max() < 1.01


def test_a_signal_under_much_noise_keeps_its_exact_errors_on_a_large_map(monkeypatch):
    rng, held = np.random.default_rng(0), {"range": 50, "sigma2": 0.1, "nugget": 1}
    at, new = rng.uniform(0, 20, (2, 600, 2))
    res = sl.fit(sl.Matern(1.5) + sl.Nugget(), sl.Points(at, rng.normal(size=600)), fixed=held)
    exact = res.predict(new, signal=True)
    monkeypatch.setattr("spatlat.prediction.cokriging._ALL_WORK", 1)
    assert_allclose(res.predict(new, signal=True).std, exact.std)
