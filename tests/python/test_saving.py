"""Saved fits. tests/python/saved holds files of each format version; never rewrite them."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spatlat as sl

SAVED = Path(__file__).parent / "saved"
WHEAT = sl.datasets.wheat()
GAPPY = np.where(np.arange(500).reshape(20, 25) % 17 == 3, np.nan, WHEAT)
PLACES = np.argwhere(WHEAT[:9, :10] > 0) + np.sin(np.arange(180.0) ** 2).reshape(90, 2) / 3
POINTS = sl.Points(PLACES, {"a": GAPPY[:9, :10].ravel(), "b": GAPPY[1:10, :10].ravel()})
PANEL = sl.Panel(pd.DataFrame(GAPPY.T.reshape(-1, 4), columns=list("abcd")), [0, 1, 3, 7])
CHAIN = sparse.eye_array(4, k=1) + sparse.eye_array(4, k=-1)
SEPARABLE = sl.Stencil([(-1, 0)]) * sl.Stencil({"left": [(0, -1)]})


def density(params, omega):
    return params["s"] / (1 - params["a"] * np.cos(omega).sum(axis=-1))


SPECTRAL = sl.SpectralModel(density, {"a": 0.2, "s": 0.01}, {"a": (-0.49, 0.49), "s": (0, None)})
#: The model, the data, what is given again on loading, and the rest of the call.
FITS = {
    "sar": (sl.SAR("queen"), GAPPY, {}, {"fixed": {"ar[1,1]": 0}, "transform": "log"}),
    "car": (sl.CAR(), GAPPY, {"formula": "center(row)", "exog": {"z": np.cos(WHEAT * 99)}}, {}),
    "arma": (sl.ARMA(SEPARABLE, [(-1, -1)]), WHEAT, {}, {"method": "taper", "taper": 0.5}),
    "matern": (sl.Matern(0.5, True) + sl.Nugget(), sl.Grid(GAPPY[:12, :12], (3.3, 2.5)), {}, {}),
    "spectral": (SPECTRAL, GAPPY, {"model": SPECTRAL}, {"method": "debiased"}),
    "cluster": (sl.SAR("quadrant"), GAPPY, {}, {"cov_type": "cluster"}),
    "lag": (sl.SpatialLag(sl.lattice_weights((20, 25))), WHEAT, {"formula": "col"}, {}),
    "error": (sl.SpatialError(sl.lattice_weights((20, 25), standardize=True)), WHEAT, {}, {}),
    "carma": (sl.CARMA(1, 0) + sl.Nugget(), POINTS, {"formula": "x"}, {"transform": "sqrt"}),
    "points": (sl.Matern(0.5), sl.Points(PLACES, WHEAT[:9, :10].ravel()), {}, {}),
    "panel": (sl.SiteAR(1, CHAIN, 1, ["ar[own]", {"c": ["ar1[a,b]", "-ar1[b,a]"]}]), PANEL, {}, {}),
}
FIRST = list(FITS)  # those that version 1 could hold
BLOCKS = {
    "block": np.arange(500).reshape(20, 25) // 50,
    "half": np.arange(500).reshape(20, 25) // 250,
}
FITS["mixed"] = sl.AR1xAR1(), GAPPY, {"exog": BLOCKS}, {"random": ["block"], "by": "half"}
pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")


def fit(name, **more):
    model, data, again, rest = FITS[name]
    again = {key: value for key, value in again.items() if key != "model"}
    return sl.fit(model, data, **again, **rest | more)


def outcomes(res):
    """Everything that a fit does with its data."""
    found = [res.resid, res.innovations, res.simulate(seed=1)]
    if hasattr(res, "impacts"):
        return [*found, res.impacts()]
    predicted = res.predict()
    if hasattr(res, "trend"):
        return [*found, predicted.mean, predicted.std, res.means("block")]
    return [*found, predicted.mean, predicted.std, res.simulate(seed=1, conditional=True)]


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_is_the_saved_one(name, tmp_path):
    res, path = fit(name), tmp_path / "fit.json"
    res.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    bare, whole = sl.load(path), sl.load(path, FITS[name][1], **FITS[name][2])
    for loaded in (bare, whole):
        assert loaded.summary() == res.summary()
        assert loaded.params.equals(res.params)
        assert loaded.cov_params().equals(res.cov_params())
        loaded.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_text() == path.read_text()
    for ours, theirs in zip(outcomes(whole), outcomes(res), strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize(("version", "name"), [*product("1", FIRST), *product("2", FITS)])
def test_files_of_each_version_open_whole(version, name):
    path = SAVED / version / f"{name}.json"
    written, res = json.loads(path.read_text()), sl.load(path, FITS[name][1], **FITS[name][2])
    assert res.params.to_dict() == written["params"]
    assert_allclose(res.bse, np.array([*written["bse"].values()], float))
    assert (res.warnings, res.method) == (written["warnings"], written["method"])
    assert repr(res.model) == repr(FITS[name][0])
    if version != "1":
        limits = np.array(written["intervals"]["usual"], float)
        assert_allclose(sl.load(path).conf_int().replace([-np.inf, np.inf], np.nan), limits)
    own = res.params.drop("const") if name == "mixed" else res.params[list(res.model.labels)]
    held = fit(name, fixed=own)
    assert_allclose(res.innovations, held.innovations, atol=0.02)


def test_a_loaded_fit_tests_and_profiles(tmp_path):
    model, data = sl.SAR(tie="all"), GAPPY[:10, :12]
    res = sl.fit(model, data, formula="center(row)")
    res.save(tmp_path / "fit.json")
    loaded = sl.load(tmp_path / "fit.json", data, formula="center(row)")
    assert_allclose(loaded.conf_int(method="profile"), res.conf_int(method="profile"), rtol=1e-4)
    assert loaded.goodness_of_fit() == res.goodness_of_fit()


def test_other_data_are_filled_with_a_warning():
    with pytest.warns(sl.FitWarning, match="not the data"):
        res = sl.load(SAVED / "1" / "arma.json", GAPPY[:15])
    fixed = res.params.drop("const")
    assert_allclose(res.predict().mean, sl.fit(res.model, GAPPY[:15], fixed=fixed).predict().mean)


def test_shuffled_points_are_the_same_data():
    points = sl.Points(PLACES[::-1], WHEAT[:9, :10].ravel()[::-1])
    assert not any("not the data" in w for w in sl.load(SAVED / "1/points.json", points).warnings)


def test_sites_may_come_in_another_order():
    path, turned = SAVED / "1" / "panel.json", sl.Panel(PANEL.to_frame()[list("dcba")])
    assert sl.load(path, turned).predict(2).mean.equals(sl.load(path, PANEL).predict(2).mean)


def test_a_bare_array_takes_the_saved_spacing_and_another_layout_warns():
    path, grid = SAVED / "1" / "matern.json", FITS["matern"][1]
    assert_allclose(sl.load(path, grid.values).predict().std, sl.load(path, grid).predict().std)
    for other in (sl.Grid(grid.values, 7), sl.Grid(grid.values[::-1], grid.spacing)):
        assert "not the data" in sl.load(path, other).warnings[-1]


def test_a_large_panel_keeps_its_errors_and_recovers_its_covariance(tmp_path):
    panel = sl.Panel(np.random.default_rng(0).normal(size=(900, 27)))
    res, test = sl.fit(sl.SiteAR(), panel), "ar1[0,0] = ar1[1,1]"
    res.save(path := tmp_path / "fit.json")
    assert path.stat().st_size < 200_000
    assert_allclose(sl.load(path).bse, res.bse)
    with pytest.raises(sl.ModelError, match="needs the data"):
        sl.load(path).wald_test(test)
    assert sl.load(path, panel).wald_test(test).statistic == pytest.approx(
        res.wald_test(test).statistic
    )


def test_a_formula_in_a_file_is_never_run(tmp_path):
    document, mark = json.loads((SAVED / "1" / "lag.json").read_text()), tmp_path / "ran.npy"
    document["call"]["formula"] = f"I(np.save({str(mark)!r}, 1))"
    (path := tmp_path / "fit.json").write_text(json.dumps(document))
    assert sl.load(path).params["rho"] == document["params"]["rho"]
    with pytest.raises(sl.ModelError, match="never run from a file"):
        sl.load(path, WHEAT)
    assert not mark.exists()


@pytest.mark.parametrize(
    ("name", "data", "again", "cause"),
    [
        ("sar", POINTS, {}, "another kind"),
        ("car", GAPPY, {"formula": "center(row)"}, "exog= for z"),
        ("car", GAPPY * 2, FITS["car"][2], "depends on the original data"),
        ("spectral", GAPPY, {}, "holds no code"),
        ("sar", GAPPY, {"model": sl.CAR()}, "only for"),
        ("error", WHEAT[:5], {}, "500 rows"),
        ("panel", sl.Panel(PANEL.to_frame()[list("dcb")]), {}, "give those"),
        ("carma", sl.Points(PLACES, POINTS.to_frame()[["b", "a"]]), {"formula": "x"}, "that order"),
    ],
)
def test_what_does_not_match_is_refused(name, data, again, cause):
    with pytest.raises((sl.DataError, sl.ModelError), match=cause):
        sl.load(SAVED / "1" / f"{name}.json", data, **again)


def test_without_data_predict_says_what_it_needs():
    with pytest.raises(sl.ModelError, match=r"sl.load\(path, data\)"):
        sl.load(SAVED / "1" / "sar.json").predict()
    assert not hasattr(sl.load(SAVED / "1" / "sar.json"), "predict")


@pytest.mark.parametrize("name", ["sar", "carma", "panel", "lag"])
def test_a_damaged_file_is_refused_or_read(name, tmp_path):
    text, path = (SAVED / "1" / f"{name}.json").read_text(), tmp_path / "fit.json"
    document = json.loads(text)
    cases = {"": "empty", text[:300]: "cut short", "[1]": "not a saved fit"}
    cases[json.dumps(document | {"version": 3})] = "upgrade"
    for key in set(document) - {"format", "version", "written_by"}:
        cases[json.dumps({k: v for k, v in document.items() if k != key})] = "damaged"
    for key in ("params", "model", "cov", "call", "data", "facts"):
        cases[json.dumps(document | {key: [1]})] = "damaged"
    for content, cause in cases.items():
        path.write_text(content)
        with pytest.raises(sl.DataError, match=cause):
            sl.load(path)


LINKS = sl.lattice_weights((20, 25))
#: Fits with no errors for some parameters, or with numbers beside the data: the model, the data,
#: what is given again on loading, and the rest of the call.
OTHERS = {
    "stack": (sl.Stack(), np.stack([GAPPY, WHEAT[::-1] + WHEAT]), {}, {}),
    "counts": (sl.BYM(LINKS), np.round(5 * GAPPY), {"exposure": 1 + WHEAT}, {"family": "poisson"}),
    "durbin": (
        sl.SpatialLag(LINKS, durbin=True),
        GAPPY,
        {"exog": {"z": np.cos(WHEAT * 99)}, "weights": WHEAT},
        {},
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_saved_stacks_counts_and_weighted_fits_still_predict(name):
    model, data, again, rest = OTHERS[name]
    loaded = sl.load(SAVED / "2" / f"{name}.json", data, **again)
    assert not any("not the data" in text for text in loaded.warnings)
    fresh = sl.fit(model, data, **again, **rest).predict()
    assert (abs(loaded.predict().mean - fresh.mean) <= 0.1 * fresh.std).all()
