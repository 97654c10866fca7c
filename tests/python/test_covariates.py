"""`exog=` and `formula=` against dense generalised least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatlat as sl
from reference import gaussian, punch, shift

MATERN, SAR, SHAPE = sl.Matern(0.5), sl.SAR("rook"), (16, 18)
ROW, COL = np.indices(SHAPE)
Z = np.random.default_rng(7).normal(size=SHAPE)
TRUTH = {
    MATERN: {"range": 2, "sigma2": 1},
    SAR: {"ar[1,0]": 0.15, "ar[0,1]": 0.1, "sigma2": 1},
}


def field(model=MATERN, share=0.05):
    return punch(model.simulate(TRUTH[model], SHAPE, 1) + 3 + 2 * Z + 0.1 * ROW, share)


def dense(model, p, x, columns):
    """Coefficients, their covariance, and the log-likelihood there."""
    seen = np.isfinite(x)
    sites, design = np.argwhere(seen), np.column_stack([(c + 0 * x)[seen] for c in columns])
    sigma = model.autocovariance({k: p[k] for k in model.labels}, sites[:, None] - sites)
    pull = np.linalg.solve(sigma, design)
    cov = np.linalg.inv(design.T @ pull)
    beta = cov @ pull.T @ x[seen]
    return beta, cov, gaussian(x[seen] - design @ beta, sigma)


def assert_gls(res, model, x, columns):
    beta, cov, _ = dense(model, res.params, x, columns.values())
    assert list(res.params.index) == [*model.labels, *columns]
    assert_allclose((res.params[list(columns)] - beta) / np.sqrt(np.diag(cov)), 0, atol=0.1)
    assert_allclose(res.bse[list(columns)], np.sqrt(np.diag(cov)), rtol=0.1)


@pytest.mark.parametrize(
    ("model", "method"),
    [(MATERN, m) for m in ("auto", "exact", "vecchia", "debiased", "taper")]
    + [(SAR, m) for m in ("auto", "interior", "guyon", "whittle", "vecchia", "finite")],
    ids=str,
)
def test_coefficients_are_those_of_dense_gls(model, method):
    x = field(model, 0 if method in ("taper", "whittle", "finite") else 0.05)
    res = sl.fit(model, x, method, exog={"z": Z}, formula="row")
    assert_gls(res, model, x, {"const": 1, "row": ROW, "z": Z})
    p = res.params
    assert_allclose(res.resid, x - p["const"] - p["row"] * ROW - p["z"] * Z, atol=1e-10)
    own = sl.loglike(model, p, x, res.method, exog={"z": Z}, formula="row")
    assert own == pytest.approx(res.llf, abs=1e-5)


@pytest.mark.parametrize("shape", [(200,), (6, 7, 5)])
@pytest.mark.parametrize("method", ["vecchia", "debiased"])
def test_other_dimensions_with_an_empty_border(shape, method):
    along = np.indices(shape)[0]
    x = punch(MATERN.simulate(TRUTH[MATERN], shape, 0) + along, 0.1)
    x[0] = np.nan
    assert_gls(sl.fit(MATERN, x, method, formula="axis0"), MATERN, x, {"const": 1, "axis0": along})


def test_standard_errors_from_a_thinned_likelihood():
    x = field()
    res = sl.fit(MATERN, x, "vecchia", exog={"z": Z}, formula="row", terms=100)
    assert_gls(res, MATERN, x, {"const": 1, "row": ROW, "z": Z})


def test_a_rare_level_survives_thinning():
    x, rare = MATERN.simulate(TRUTH[MATERN], (30, 30), 0), np.zeros((30, 30))
    rare[1, 27] = 1
    res = sl.fit(MATERN, x + 5 * rare, "vecchia", exog={"rare": rare}, terms=100, neighbors=10)
    assert_gls(res, MATERN, x + 5 * rare, {"const": 1, "rare": rare})


def trial():
    variety = np.random.default_rng(3).integers(4, size=SHAPE)
    x = punch(MATERN.simulate(TRUTH[MATERN], SHAPE, 4) + variety, 0.1)
    columns = {"y": x, "r": ROW + 1, "c": COL + 1, "variety": np.array(list("abcd"))[variety]}
    table = pd.DataFrame({k: v.ravel() for k, v in columns.items()}).dropna()
    return x, variety, table.sample(frac=1, random_state=0)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_a_trial_with_shuffled_rows_and_absent_plots(dtype):
    x, variety, table = trial()
    grid = sl.Grid.from_table(table.astype({"variety": dtype}), "y", ["r", "c"])
    res = sl.fit(MATERN, grid, formula="C(variety)")
    effects = {f"C(variety)[T.{name}]": variety == i for i, name in enumerate("bcd", 1)}
    assert_gls(res, MATERN, x, {"const": 1} | effects)
    with pytest.warns(sl.FitWarning, match="covariate"):
        found = res.predict()
    assert (np.isnan(found.mean) == np.isnan(x)).all()
    assert (np.isnan(found.std) == np.isnan(x)).all()
    assert np.isfinite(res.predict(exog={"variety": np.array(list("abcd"))[variety]}).std).all()


def test_a_variety_whose_plots_were_all_lost_spoils_only_its_own_predictions():
    table = trial()[2]
    table.loc[table.index[:2], ["y", "variety"]] = np.nan, "e"
    table.loc[table.index[2], "y"] = np.nan
    res = sl.fit(MATERN, sl.Grid.from_table(table, "y", ["r", "c"]), formula="C(variety)")
    with pytest.warns(sl.FitWarning, match="covariate"):
        mean = res.predict().mean
    assert np.isnan(mean[table.r[:3] - 1, table.c[:3] - 1]).tolist() == [True, True, False]


@pytest.mark.parametrize("method", ["exact", "debiased"])
def test_no_intercept_and_fixed_coefficients(method):
    x = field() - 3 - 0.1 * ROW
    for given in ({}, {"formula": "z"}):
        res = sl.fit(MATERN, x, method, mean=False, exog={"z": Z}, **given)
        assert_gls(res, MATERN, x, {"z": Z})
    held = sl.fit(MATERN, x, method, exog={"z": Z}, fixed={"z": 2})
    plain = sl.fit(MATERN, x - 2 * Z, method, formula="1")
    assert (held.params["z"], held.bse["z"]) == (2, 0)
    assert_allclose([*held.params[:3], held.aic], [*plain.params, plain.aic], rtol=1e-4)
    known = sl.fit(MATERN, x, method, exog={"z": Z}, fixed={"z": 2, "const": 0})
    assert known.llf == pytest.approx(sl.fit(MATERN, x - 2 * Z, method, mean=False).llf)


@pytest.mark.parametrize("reml", [False, True])
def test_the_fit_is_the_dense_maximum(reml):
    x = field()
    res = sl.fit(MATERN, x, "exact", exog={"z": Z}, formula="row", reml=reml)

    def height(p):
        _, cov, llf = dense(MATERN, p, x, [1, ROW, Z])
        return llf + reml * np.linalg.slogdet(cov)[1] / 2

    for step in 0.01 * np.diag(res.bse)[:2]:
        assert max(height(res.params + step), height(res.params - step)) < height(res.params)


@pytest.mark.parametrize("formula", ["n + e", "n * e + I(n**2)"])
def test_map_coordinates_give_the_same_fit(formula):
    near, far = (
        sl.fit(MATERN, sl.Grid(field(), coords=coords), formula=formula)
        for coords in ({"n": ROW[:, 0] * 10 + o, "e": COL[0] * 10 + o} for o in (0, 10**6))
    )
    assert far.llf == pytest.approx(near.llf, abs=1e-3)
    assert_allclose(far.predict().mean, near.predict().mean, atol=1e-3)
    assert_allclose(far.predict().std, near.predict().std, rtol=1e-3)


def test_integer_covariates_do_not_overflow():
    height = (200 + 30 * Z).astype(np.int16)
    small, wide = (
        sl.fit(MATERN, field(), exog={"h": h}, formula="h + I(h**2)")
        for h in (height, height.astype(float))
    )
    assert_allclose(small.params, wide.params, rtol=1e-6)


@pytest.mark.parametrize(("model", "method"), [(MATERN, "auto"), (SAR, "interior")], ids=str)
def test_tests_and_intervals_for_a_covariate(model, method):
    x = field(model) - 1.85 * Z
    res = sl.fit(model, x, method, exog={"z": Z}, formula="row")
    wald = (res.params["z"] / res.bse["z"]) ** 2
    for restricted in ({"z": 0}, sl.fit(model, x, method, formula="row")):
        test = res.lr_test(restricted)
        assert (test.statistic, test.df) == (pytest.approx(wald, rel=0.1), 1)
    limits = res.conf_int(0.2, "bootstrap", draws=49, seed=0).loc["z"]
    assert_allclose((limits - res.params["z"]) / res.bse["z"], stats.norm.interval(0.8), atol=0.6)


def test_compare_counts_the_covariates():
    table = sl.compare([SAR, MATERN], field(), exog={"z": Z}, formula="row", reml=False)
    for model in (SAR, MATERN):
        res = sl.fit(model, field(), "exact", exog={"z": Z}, formula="row", reml=False)
        assert table.aic[str(model)] == pytest.approx(-2 * res.llf + 2 * len(res.params))


def test_innovations_are_the_filtered_residuals():
    res = sl.fit(SAR, field(SAR), exog={"z": Z}, formula="row")
    r, (a, b) = res.resid, res.params[:2]
    sums = [shift(r, k) + shift(r, (-k[0], -k[1])) for k in ((1, 0), (0, 1))]
    assert_allclose(res.innovations, r - a * sums[0] - b * sums[1], atol=1e-10)
    res = sl.fit(MATERN, field(), exog={"z": Z}, formula="row")
    r, e = res.resid, res.innovations
    assert np.nanmean(r[1:] * r[:-1]) > 0.3 > 2 * abs(np.nanmean(e[1:] * e[:-1]))
    assert np.nanvar(e) == pytest.approx(1, abs=0.05)


BAD = {
    "collinear": ({"exog": {"a": Z, "b": 2 * Z + 1}}, "collinear"),
    "constant": ({"exog": {"a": 0 * Z}}, "collinear"),
    "collinear_float32": ({"exog": {"a": np.float32(Z), "b": np.float32(Z / 3)}}, "collinear"),
    "missing": ({"exog": {"a": punch(Z, 0.1, 1)}}, "'a' is missing"),
    "missing_in_formula": ({"exog": {"a": punch(Z, 0.1, 1)}, "formula": "a"}, "'a' is missing"),
    "missing_in_scale": (
        {"exog": {"a": punch(Z, 0.1, 1)}, "formula": "scale(a)"},
        "'a' is missing",
    ),
    "masked": ({"exog": {"a": np.ma.masked_less(Z, -1)}}, "'a' is missing"),
    "masked_text": ({"exog": {"a": np.ma.array(np.where(Z > 0, "u", "v"), mask=Z > 1)}}, "'a'"),
    "infinite": ({"exog": {"a": np.where(Z > 1, np.inf, Z)}}, "'a' is not finite"),
    "transposed": ({"exog": {"a": Z.T}}, "shape"),
    "ragged": ({"exog": {"a": [[1, 2], [3]]}}, "'a'"),
    "unnamed": ({"exog": Z}, "names"),
    "text": ({"exog": {"a": np.where(Z > 0, "u", "v")}}, r"C\(a\)"),
    "const": ({"exog": {"const": Z}}, "const"),
    "range": ({"exog": {"range": Z}}, "Rename"),
    "exact": ({"exog": {"a": field()}}, "exactly"),
    "unknown": ({"formula": "height"}, "height"),
    "three_sides": ({"formula": "y ~ row ~ col"}, "at most one ~"),
    "syntax": ({"formula": "row + ("}, "Cannot evaluate"),
    "log": ({"formula": "np.log(row - 3)"}, "not finite"),
    "saturated": ({"formula": "C(row):C(col)"}, "too few"),
    "fixed": ({"formula": "row", "fixed": {"col": 1}}, "col"),
}


@pytest.mark.parametrize(("given", "words"), BAD.values(), ids=BAD)
def test_bad_covariates_are_explained(given, words):
    with pytest.raises((sl.DataError, sl.ModelError), match=words):
        sl.fit(MATERN, field(), **given)
