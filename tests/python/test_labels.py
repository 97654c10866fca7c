"""Labelled values, weights and covariates are matched by label, whatever their order."""

import libpysal
import numpy as np
import pandas as pd
import pytest

import spatlat as sl

RNG = np.random.default_rng(0)
W = sl.lattice_weights((6, 7), standardize=True)
NAMES = [f"R{i:02}" for i in range(42)]
TABLE = pd.DataFrame({"y": sl.datasets.wheat()[:6, :7].ravel(), "x": RNG.normal(size=42)}, NAMES)
MIXED = TABLE.sample(frac=1, random_state=0)
RIGHT = sl.fit(sl.SpatialError(W), TABLE["y"].to_numpy(), exog={"x": TABLE["x"].to_numpy()})
GRAPH = libpysal.graph.Graph.from_sparse(W, ids=NAMES)
WEIGHTS = {
    "graph": GRAPH,
    "w": GRAPH.to_W(),
    "frame": pd.DataFrame(W.toarray(), NAMES, NAMES).iloc[:, ::-1],
}


@pytest.mark.parametrize("kind", WEIGHTS)
def test_values_and_covariates_meet_their_weights(kind):
    model = sl.SpatialError(WEIGHTS[kind])
    for res in (
        sl.fit(model, MIXED["y"], exog=TABLE[["x"]][::-1]),
        sl.fit(model, MIXED, formula="y ~ x"),
        sl.fit(model, MIXED.reset_index(), formula="y ~ x"),
    ):
        np.testing.assert_allclose(res.params, RIGHT.params, rtol=1e-6)
        resid = pd.Series(res.resid, MIXED.index)[NAMES]
        np.testing.assert_allclose(resid, RIGHT.resid, atol=1e-6)
    assert sl.loglike(model, RIGHT.params, MIXED, formula="y ~ x") == pytest.approx(RIGHT.llf)


def test_a_saved_fit_keeps_the_ids(tmp_path):
    res = sl.fit(sl.SpatialError(GRAPH), MIXED, formula="y ~ x")
    res.save(tmp_path / "fit.json")
    loaded = sl.load(tmp_path / "fit.json", MIXED, formula="y ~ x")
    np.testing.assert_allclose(loaded.innovations, res.innovations)
    with pytest.warns(sl.FitWarning, match="not the data"):
        loaded = sl.load(tmp_path / "fit.json", TABLE, formula="y ~ x")
    np.testing.assert_allclose(loaded.innovations, RIGHT.innovations, atol=1e-6)


def test_numbered_weights_are_matched_with_a_warning():
    numbered = TABLE.reset_index(drop=True).sample(frac=1, random_state=0)
    with pytest.warns(sl.FitWarning, match="matched by label"):
        res = sl.fit(
            sl.SpatialError(libpysal.graph.Graph.from_sparse(W)), numbered, formula="y ~ x"
        )
    np.testing.assert_allclose(res.params, RIGHT.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "exog", "cause"),
    [
        (TABLE["y"].rename({"R05": "R99"}), None, "weights lack R99"),
        (TABLE["y"].drop("R05"), None, "no value for R05"),
        (TABLE["y"].rename({"R05": "R06"}), None, "several rows for R06"),
        (TABLE["y"], TABLE[["x"]].rename({"R05": "R99"}), "'x' lack R05"),
    ],
)
def test_what_is_missing_is_named(values, exog, cause):
    with pytest.raises(sl.DataError, match=cause):
        sl.fit(sl.SpatialLag(GRAPH), values, exog=exog)


def test_points_match_their_coordinates_and_covariates():
    at = pd.DataFrame(np.indices((6, 7)).reshape(2, -1).T, NAMES, ["east", "north"])
    held = {"fixed": {"range": 2}}
    right = sl.fit(sl.Matern(0.5), sl.Points(at, TABLE["y"]), exog=TABLE[["x"]], **held)
    res = sl.fit(sl.Matern(0.5), sl.Points(at[::-1], MIXED["y"]), exog=TABLE[["x"]], **held)
    np.testing.assert_allclose(res.params, right.params, rtol=1e-6)
    found = res.predict(at[:5] + 0.5, exog=MIXED[["x"]]).mean
    np.testing.assert_allclose(found, right.predict(at[:5] + 0.5, exog=TABLE[["x"]][:5]).mean)


def test_a_labelled_matrix_matches_its_covariate():
    values, x = (pd.DataFrame(TABLE[k].to_numpy().reshape(6, 7), list("ABCDEF")) for k in "yx")
    right = sl.fit(sl.Matern(0.5), values.to_numpy(), exog={"x": x.to_numpy()})
    res = sl.fit(sl.Matern(0.5), values, exog={"x": x.iloc[::-1, ::-1]})
    pd.testing.assert_series_equal(res.params, right.params)


def test_a_panel_s_neighbours_are_matched_to_its_sites():
    panel = sl.Panel(pd.DataFrame(RNG.normal(size=(90, 3)), columns=list("abc")))
    links = pd.DataFrame([[0, 1, 0], [1, 0, 0], [0, 0, 0]], list("cab"), list("cab"))
    labels = sl.fit(sl.SiteAR(1, links, 0), panel).params.index
    assert "prec[a,c]" in labels and "prec[a,b]" not in labels
