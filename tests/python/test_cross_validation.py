"""Cross-validation, against fits without each fold by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
MODEL = sl.Matern(0.5) + sl.Nugget()
KNOWN = {"range": 3.0, "sigma2": 1.0, "nugget": 0.05, "const": 2.0}
XY = np.random.default_rng(0).uniform(0, 10, (120, 2))
Z = MODEL.simulate(KNOWN, XY, seed=1)


def test_known_parameters_and_errors_by_hand():
    error = np.where(np.arange(120) % 2, 0.8, 0.0)
    found = sl.fit(MODEL, sl.Points(XY, Z, error=error), fixed=KNOWN).cross_validate(4)
    cov = np.exp(-cdist(XY, XY) / 3) + np.diag(0.05 + error**2)
    mean, std = np.empty((2, 120))
    for k in range(4):
        out = found.table["fold"].to_numpy() == k
        assert out.sum() == 30
        weights = np.linalg.solve(cov[np.ix_(~out, ~out)], cross := cov[np.ix_(~out, out)])
        mean[out] = 2 + weights.T @ (Z[~out] - 2)
        std[out] = np.sqrt(cov.diagonal()[out] - np.sum(weights * cross, axis=0))
    z = (Z - mean) / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    np.testing.assert_allclose(found.table[["mean", "std"]].T, [mean, std], atol=1e-6)
    assert found.mae == pytest.approx(np.abs(Z - mean).mean())
    assert found.rmse == pytest.approx(np.mean((Z - mean) ** 2) ** 0.5)
    assert found.crps == pytest.approx(crps.mean(), rel=1e-3)
    assert found.coverage == pytest.approx(np.mean(np.abs(z) < 1.96))


def test_each_fold_is_fitted_again_and_scored_on_the_data_scale():
    table = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "z": np.exp(Z), "w": np.cos(XY[:, 0])})
    table.index = [f"s{i}" for i in range(120)]
    call = {"formula": "log(z) ~ w", "coords": ["x", "y"]}
    found = sl.fit(MODEL, table, **call).cross_validate(3).table
    own = found[found["fold"] == 1]
    expected = sl.fit(MODEL, table.drop(own.index), **call).predict(table.loc[own.index])
    np.testing.assert_allclose(own["mean"], expected.mean["z"], rtol=2e-3)
    np.testing.assert_allclose(own["high"], expected.conf_int()[1]["z"], rtol=5e-3)
    levels = np.linspace(0, 12, 1500) ** 2
    under = 1 - np.array([expected.exceedance(x)["z"] for x in levels])
    area = np.trapezoid(
        (under - (levels[:, None] >= own["observed"].to_numpy())) ** 2, levels, axis=0
    )
    assert own["crps"].mean() == pytest.approx(area.mean(), rel=0.01)


def test_a_place_is_held_out_whole():
    places = np.vstack([XY[:50], XY[:50]])
    values = pd.DataFrame(
        {"a": np.tile(Z[:50], 2), "b": 100 * MODEL.simulate(KNOWN, places, seed=2)}
    )
    values += np.random.default_rng(1).normal(size=(100, 2)) * [0.1, 10]
    values.loc[:9, "b"] = np.nan
    found = sl.fit(MODEL, sl.Points(places, values)).cross_validate(3)
    assert (found.table.groupby(["x", "y"])["fold"].nunique() == 1).all()
    b = found.table[found.table["variable"] == "b"]
    assert b["observed"].equals(values["b"].dropna())
    assert found.mae["b"] == pytest.approx((b["observed"] - b["mean"]).abs().mean())


def test_detection_limits_are_not_scored():
    below = Z < 1
    res = sl.fit(MODEL, sl.Points(XY, np.maximum(Z, 1), below=below), fixed=KNOWN)
    assert res.cross_validate(3).table.index.tolist() == np.flatnonzero(~below).tolist()
    assert res._problem.data.below.sum() == below.sum()


def test_a_level_of_one_fold_is_not_scored():
    soil = pd.Categorical(["peat"] + ["clay", "sand", "loam"] * 39 + ["clay"] * 2)
    table = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "z": Z, "soil": soil})
    found = sl.fit(MODEL, table, formula="z ~ soil", coords=["x", "y"]).cross_validate(3)
    assert found.table["mean"].isna().tolist() == [True] + [False] * 119
    assert "not scored" in found.warnings[0] and np.isfinite([found.rmse, found.coverage]).all()


@pytest.mark.parametrize("kind", ["points", "grid"])
def test_blocks_are_areas_and_harder(kind):
    data = sl.Points(XY, Z) if kind == "points" else MODEL.simulate(KNOWN, (14, 15), seed=3)
    res = sl.fit(MODEL, data, fixed=KNOWN)
    areas = res.cross_validate(5, blocks=True)
    places = areas.table.iloc[:, :2]
    centres = places.groupby(areas.table["fold"]).mean()
    assert len(centres) == 5
    assert np.mean(cdist(places, centres).argmin(axis=1) == areas.table["fold"]) > 0.95
    assert areas.rmse > res.cross_validate(5).rmse
    assert res.cross_validate(5).table.equals(res.cross_validate(5, seed=0).table)
    assert res.cross_validate(5, seed=1).rmse != res.cross_validate(5).rmse


@pytest.mark.parametrize("model", [sl.Matern(0.5), sl.SAR("rook"), sl.AR1xAR1(), sl.SiteAR(1)])
def test_grids_trials_and_panels(model):
    panel = isinstance(model, sl.SiteAR)
    values = sl.Matern(0.5).simulate(
        {"range": 2, "sigma2": 1}, (90, 3) if panel else (20, 22), seed=4
    )
    values[2, 1] = np.nan
    given = sl.Panel if panel else np.array
    found = sl.fit(model, given(values)).cross_validate(8).table
    assert len(found) == values.size - 1
    rest = values.copy()
    own = found[found["fold"] == 2]
    rest[cells := tuple(own.iloc[:, :2].to_numpy(int).T)] = np.nan
    expected = sl.fit(model, given(rest)).predict()
    np.testing.assert_array_equal(own["observed"], values[cells])
    np.testing.assert_allclose(own["mean"], np.asarray(expected.mean)[cells], atol=0.01)
    np.testing.assert_allclose(own["low"], np.asarray(expected.conf_int()[0])[cells], atol=0.01)


def test_the_trend_that_fill_chose_is_kept():
    values = np.random.default_rng(5).normal(size=(9, 9)) + 3 * np.arange(9)
    assert "col" in (res := sl.fill(values).results).params
    assert res.cross_validate(2, blocks=True).rmse < 1.5


def test_refusals():
    res = sl.fit(MODEL, sl.Points(XY, Z), fixed=KNOWN)
    for folds in (1, 121, 2.5):
        with pytest.raises(sl.ModelError, match="folds must be"):
            res.cross_validate(folds)
    with pytest.raises(sl.ModelError, match="blocks must be"):
        res.cross_validate(blocks=5)
    with pytest.raises(sl.ModelError, match="backtest"):
        sl.fit(sl.SiteAR(1), sl.Panel(Z.reshape(60, 2))).cross_validate(blocks=True)
    with pytest.raises(sl.ModelError, match="no blocks"):
        sl.fit(sl.SpatialLag(sl.lattice_weights((10, 12))), Z.ravel()).cross_validate(blocks=True)
