"""Mixed models, against dense matrices and the analysis of variance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import spatlat as sl

AR, NUGGET = sl.AR1xAR1(), sl.Nugget()
pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")


def trial(seed=0, shape=(8, 9), varieties=12):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(np.argwhere(np.ones(shape)) + 1, columns=["row", "col"])
    gen = np.concatenate([rng.permutation(varieties) for _ in range(len(table) // varieties)])
    rep = np.arange(len(table)) // varieties
    field = AR.simulate({"rho_row": 0.5, "rho_col": 0.7, "sigma2": 1}, shape, rng).ravel()
    y = field + rng.normal(size=varieties)[gen] + rng.normal(size=shape[1])[table["col"] - 1]
    table = table.assign(gen=[f"g{i:02}" for i in gen], rep=rep, x=rng.normal(size=len(y)))
    return table.assign(site=np.where(rep < 3, "A", "B"), y=5 + y + 0.5 * rng.normal(size=len(y)))


TABLE = trial()
GAPPY = TABLE.drop(index=[0, 1, 9, 30, 44, 71]).reset_index(drop=True)
NAMES = sorted(set(TABLE["gen"]))
MARKERS = np.random.default_rng(1).normal(size=(12, 30))
KINSHIP = pd.DataFrame(MARKERS @ MARKERS.T / 30, NAMES, NAMES)
WEIGHTS = sl.lattice_weights((8, 9), standardize=True)


def fit(model=AR, table=GAPPY, formula="y ~ C(gen)", **options):
    where = {} if "coords" in options or "Error" in repr(model) else {"axes": ["row", "col"]}
    return sl.fit(model, table, formula=formula, **where, **options)


def covariance(p, table, model):
    """Written out for each label."""
    at, n = table[["row", "col"]].to_numpy(), len(table)
    lags = at[:, None] - at

    def same(name):
        keys = table[name.split(":")].to_numpy()
        return (keys[:, None] == keys).all(axis=-1)

    total = p.get("nugget", 0) * np.eye(n)
    for mark in ("", "[A]", "[B]"):
        if f"rho_row{mark}" in p:
            own = table["site"].eq(mark[1]).to_numpy() if mark else np.ones(n)
            rho = np.array([p[f"rho_row{mark}"], p[f"rho_col{mark}"]])
            total += p[f"sigma2{mark}"] * (rho ** abs(lags)).prod(axis=-1) * np.outer(own, own)
    if "range" in p:
        total += p["sigma2"] * np.exp(-cdist(at, at) / p["range"])
    if "rho" in p:
        root = np.eye(n) - p["rho"] * WEIGHTS.toarray()
        total += p["sigma2"] * np.linalg.inv(root.T @ root)
    if any(label.startswith("ar[") for label in p):
        total = total * 0 + model.autocovariance({k: p[k] for k in model.labels}, lags)
    for label in (label for label in p if label.startswith("var[")):
        related = KINSHIP.loc[table["gen"], table["gen"]].to_numpy()
        total += p[label] * (related if label == "var[gen]" else same(label[4:-1]))
    return total


def dense(V, X, y):
    """The plain and the restricted likelihood, the mean and its covariance, and P."""
    inverse = np.linalg.inv(V)
    cov = np.linalg.inv(X.T @ inverse @ X)
    P = inverse - inverse @ X @ cov @ X.T @ inverse
    llf = -(np.linalg.slogdet(2 * np.pi * V)[1] + y @ P @ y) / 2
    return llf, llf + np.linalg.slogdet(2 * np.pi * cov)[1] / 2, cov @ X.T @ inverse @ y, cov, P


def dummies(table):
    return pd.get_dummies(table["gen"], dtype=float).to_numpy()


def theta(res):
    return res.params.iloc[: res.params.index.get_loc("const")]


CASES = {
    "plain": (AR, GAPPY, {}),
    "by ML": (AR + NUGGET, GAPPY, {"random": ["col"], "reml": False}),
    "nugget": (NUGGET + AR, GAPPY, {"random": ["col", "rep:row"]}),
    "blocks alone": (NUGGET, GAPPY, {"random": ["col", "rep"]}),
    "kinship": (AR, GAPPY, {"formula": "y ~ 1", "random": {"gen": KINSHIP[::-1], "col": None}}),
    "sites": (AR, GAPPY, {"by": "site", "random": ["col"]}),
    "scattered plots": (AR, TABLE.sample(35, random_state=1), {"formula": "y ~ 1"}),
    "separable SAR": (sl.SAR(sl.Stencil([(0, -1)]) * sl.Stencil([(-1, 0)])), GAPPY, {"random": []}),
    "one axis": (sl.SAR([(0, -1)]) + NUGGET, GAPPY, {"random": ["col"]}),
    "CAR": (sl.CAR(), GAPPY, {"random": ["col"]}),
    "SAR": (sl.SAR() + NUGGET, GAPPY, {"random": ["col"]}),
    "two-step SAR": (sl.SAR([(0, -1), (-1, 0), (0, -2)]), GAPPY, {"random": [], "reml": False}),
    "Matérn": (sl.Matern(0.5) + NUGGET, GAPPY, {"random": ["col"]}),
    "points": (sl.Matern(0.5) + NUGGET, GAPPY, {"random": ["col"], "coords": ["row", "col"]}),
    "regions": (sl.SpatialError(WEIGHTS), TABLE, {"random": ["col"]}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimates_maximise_the_dense_likelihood(name):
    model, table, options = CASES[name]
    res, y = fit(model, table, **options), table["y"].to_numpy()
    X = np.ones((len(y), 1)) if "formula" in options else dummies(table)
    found = theta(res)

    def at(values):
        return dense(covariance(dict(zip(found.index, values, strict=True)), table, model), X, y)

    assert res.converged
    assert res.reml == options.get("reml", True)
    assert res.llf == pytest.approx(at(found)[0], abs=1e-5)
    bounds = [(max(x - 0.004, 0) if x >= 0 else x - 0.004, x + 0.004) for x in found]
    best = optimize.minimize(lambda x: -at(x)[res.reml], found, bounds=bounds)
    assert -best.fun - at(found)[res.reml] < 1e-4
    if "formula" not in options:
        _, _, beta, cov, P = at(found)
        assert_allclose(res.means("gen")["mean"], beta, atol=1e-5)
        ratio = res.means("gen")["se"] / np.sqrt(cov.diagonal())
        assert ratio.between(1 - 1e-6, 1.12).all()
        scores = res.innovations[~np.isnan(res.innovations)]
        assert_allclose(scores, P @ y / np.sqrt(P.diagonal()), atol=1e-5)


def test_errors_have_kenward_and_rogers_adjustment():
    res, X, y = fit(random=["col"]), dummies(GAPPY), GAPPY["y"].to_numpy()
    p = theta(res)
    V = covariance(dict(p), GAPPY, AR)
    slopes = [(covariance(dict(p + step), GAPPY, AR) - V) / 1e-6 for step in 1e-6 * np.eye(4)]
    cov, P = dense(V, X, y)[3:]
    variates = np.array([slope @ P @ y for slope in slopes])
    W = np.linalg.inv(variates @ P @ variates.T / 2)
    assert_allclose(res.cov_params().iloc[:4, :4], W, rtol=1e-3)
    W = np.linalg.inv([[np.trace(P @ a @ P @ b) / 2 for a in slopes] for b in slopes])
    A = np.array([slope @ np.linalg.solve(V, X) @ cov for slope in slopes])
    added = 2 * np.einsum("ij,ina,nm,jmb->ab", W, A, P, A, optimize=True)
    gap = np.eye(12)[1:] - np.eye(12)[0]
    found = res.differences("gen", "g00")["se"] ** 2 - np.diag(gap @ cov @ gap.T)
    assert_allclose(found, np.diag(gap @ added @ gap.T), rtol=0.05)


def test_complete_blocks_give_the_classical_analysis():
    res = fit(NUGGET, TABLE, "y ~ C(rep) + C(gen)", random=[])
    cells = TABLE.pivot(index="gen", columns="rep", values="y").to_numpy()
    means = cells.mean(axis=1)
    error = np.sum((cells - means[:, None] - cells.mean(axis=0) + cells.mean()) ** 2) / 55
    F = 6 * means.var(ddof=1) / error
    assert_allclose(res.anova().loc["C(gen)"], [F, 11, 55, stats.f.sf(F, 11, 55)], rtol=0.03)
    assert_allclose(res.means("gen")["mean"], means)
    assert res.lsd("gen") == pytest.approx(stats.t.ppf(0.975, 55) * np.sqrt(error / 3), rel=1e-3)
    random = fit(NUGGET, TABLE, "y ~ C(rep)", random=["gen"])
    assert random.heritability("gen") == pytest.approx(1 - 1 / F, abs=1e-3)
    shrunk = cells.mean() + (1 - 1 / F) * (means - cells.mean())
    assert_allclose(random.means("gen")["mean"], shrunk, atol=1e-3)


def test_each_term_is_tested_given_those_that_do_not_contain_it():
    def squares(formula):
        res = fit(NUGGET, formula=formula, random=[])
        return np.nansum(res.resid**2), len(res.params)

    res = fit(NUGGET, formula="y ~ C(site) * C(gen) + x", random=[])
    (less, k), (more, m) = squares("y ~ C(site) + x"), squares("y ~ C(site) + C(gen) + x")
    F = (less - more) / (m - k) / res.params["nugget"]
    assert res.anova().loc["C(gen)", "F"] == pytest.approx(F, rel=1e-3)
    cells = res.means("gen:site")["mean"]
    assert_allclose(res.means("gen")["mean"], cells.groupby("gen").mean())


@pytest.mark.parametrize("formula", ["y ~ C(gen) + flag", "y ~ flag + C(gen)"])
def test_a_flag_that_a_factor_holds_changes_nothing(formula):
    with pytest.warns(sl.FitWarning, match="aliased"):
        res = fit(table=GAPPY.assign(flag=GAPPY["gen"].isin(["g03", "g04"]) * 2.0), formula=formula)
    assert_allclose(res.means("gen"), fit().means("gen"), rtol=1e-4)
    assert res.anova()["df"].to_dict() == {"flag": 0, "C(gen)": 10}


def test_what_cannot_be_estimated_is_nan_and_named():
    table = GAPPY.assign(gen=GAPPY["gen"] + GAPPY["site"])
    res = fit(table=table, formula="y ~ C(site) + C(gen)")
    with pytest.warns(sl.FitWarning, match="g00A.*cannot be estimated"):
        assert res.means("gen").isna().all(axis=None)
    found = res.differences("gen", "g00A")["difference"]
    assert found.isna().tolist() == [level.endswith("B") for level in found.index]
    assert_allclose(
        found.dropna(),
        fit(table=table).differences("gen", "g00A")["difference"][found.notna()],
        atol=1e-3,
    )


@pytest.mark.parametrize(
    ("model", "where"), [(AR, {}), (sl.Matern(0.5), {"coords": ["row", "col"]})]
)
def test_missing_values_are_kriged(model, where):
    absent = np.isin(TABLE.index, [0, 30, 44])
    res = fit(model + NUGGET, TABLE.assign(y=TABLE["y"].mask(absent)), random=["col"], **where)
    V, X, seen = covariance(dict(theta(res)), TABLE, AR), dummies(TABLE), ~absent
    y = TABLE["y"].to_numpy()[seen]
    beta, cov = dense(V[seen][:, seen], X[seen], y)[2:4]
    gains = np.linalg.solve(V[seen][:, seen], V[seen][:, absent]).T
    left = X[absent] - gains @ X[seen]
    variance = V[absent][:, absent] - gains @ V[seen][:, absent] + left @ cov @ left.T
    found = res.predict()
    assert_allclose(np.ravel(found.mean)[absent], left @ beta + gains @ y, atol=1e-5)
    assert_allclose(np.ravel(found.std)[absent] ** 2, variance.diagonal(), rtol=1e-5)


@pytest.mark.parametrize("name", ["nugget", "sites", "points", "regions"])
def test_goodness_of_fit_accepts_a_fair_model(name):
    model, table, options = CASES[name]
    assert fit(model, table, **options).goodness_of_fit().pvalue > 0.01


def test_goodness_of_fit_holds_its_size_and_finds_a_pattern():
    tables = [trial(seed, (12, 12)) for seed in range(30)]
    fair = [fit(AR + NUGGET, x, random=["col"]).goodness_of_fit().pvalue for x in tables]
    assert stats.kstest(fair, "uniform").pvalue > 0.01
    assert fit(NUGGET, tables[0], random=["col"]).goodness_of_fit().pvalue < 1e-3


def test_a_relative_that_was_not_sown_is_predicted():
    table = GAPPY[GAPPY["gen"] != "g05"]
    means = fit(table=table, formula="y ~ 1", random={"gen": KINSHIP}).means("gen")["mean"]
    res = fit(
        table=table, formula="y ~ 1", random={"gen": KINSHIP.drop(index="g05", columns="g05")}
    )
    others, const = res.means("gen")["mean"], res.params["const"]
    weights = np.linalg.solve(
        KINSHIP.loc[others.index, others.index], KINSHIP.loc[others.index, "g05"]
    )
    assert means["g05"] == pytest.approx(const + weights @ (others - const), abs=1e-3)


def test_a_variance_at_zero_is_ordinary():
    res = fit(NUGGET + AR, random=["col", "rep"])
    assert (res.params["var[rep]"], res.warnings) == (0, [])
    low, high = res.conf_int().loc["var[rep]"]
    assert low == 0 < high
    assert res.lr_test({"var[rep]": 0}).pvalue > 0.49
    test = res.lr_test(fit(NUGGET + AR, random=["rep"]))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert test.reml
    assert not res.lr_test(fit(NUGGET + AR, formula="y ~ 1", random=["col", "rep"])).reml


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e5]), st.sampled_from([0, 1e6]))
def test_units_order_and_transposition_change_nothing(seed, scale, shift):
    table = trial(seed)
    other = table.rename(columns={"row": "col", "col": "row"}).sample(frac=1, random_state=seed)
    other = other.assign(y=scale * (other["y"] + shift), x=other["x"] / scale + shift / scale)
    one, two = (fit(table=x, formula="y ~ x + C(gen)", random=["rep"]) for x in (table, other))
    assert two.params["rho_col"] == pytest.approx(one.params["rho_row"], abs=1e-4)
    assert_allclose(two.means("gen")["mean"] / scale - shift, one.means("gen")["mean"], atol=1e-4)
    assert_allclose(two.anova().iloc[:, :3], one.anova().iloc[:, :3], rtol=2e-3)


@pytest.mark.parametrize("model", [AR + NUGGET, sl.Matern(0.5), sl.SpatialError(WEIGHTS)])
def test_simulations_have_the_models_covariance(model):
    res = fit(model, TABLE, random=["col"])
    draws = res.simulate(1, draws=4000).reshape(4000, -1)
    V = covariance(dict(theta(res)), TABLE, AR)
    assert np.abs(np.cov(draws.T) - V).max() < 0.1 * V.max()
    assert_allclose(pickle.loads(pickle.dumps(res)).means("gen"), res.means("gen"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random": ["repp"]}, "no column 'repp'"),
        ({"random": 3}, "must list columns"),
        ({"by": "sight"}, "sight"),
        ({"random": ["gen"]}, "both fixed and random"),
        ({"random": {"gen": KINSHIP.to_numpy()}}, "DataFrame"),
        ({"formula": "y ~ 1", "random": {"gen": KINSHIP - 2 * np.eye(12)}}, "no covariance"),
        ({"formula": "y ~ 1", "random": {"gen": KINSHIP.iloc[1:, 1:]}}, "no row for g00"),
        ({"table": GAPPY.assign(rep=1), "random": ["rep"]}, "one level"),
        ({"table": GAPPY.assign(gen=range(66))}, "too few"),
        ({"table": GAPPY.assign(y=3.0)}, "constant"),
        ({"table": pd.concat([GAPPY, GAPPY[-1:]]), "by": "site"}, "At site B"),
        (
            {"table": GAPPY.assign(col=GAPPY["col"] * (1 + (GAPPY["rep"] < 3))), "by": "site"},
            "steps",
        ),
        ({"random": [], "method": "debiased"}, "method='exact'"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((sl.DataError, sl.ModelError), match=words):
        fit(**options)


def test_many_covariates_keep_reml_on_a_large_grid():
    table = trial(0, (36, 40), 160)
    model = sl.SAR(sl.Stencil([(-1, 0)]) * sl.Stencil([(0, -1)]))
    res, exact = fit(model, table), fit(model, table, random=[])
    assert res.reml
    assert_allclose(theta(res), theta(exact), atol=0.015)


def test_sparse_models_have_no_limit_on_plots_or_random_levels():
    table = pd.DataFrame(np.argwhere(np.ones((120, 110))), columns=["row", "col"])
    model, rng = sl.CAR(), np.random.default_rng(0)
    truth = dict(zip(model.labels, (0.2, 0.25, 1), strict=True))
    table["pair"] = np.minimum(np.arange(len(table)), 12_200 + np.arange(len(table)) // 20)
    y = model.simulate(truth, (120, 110), rng).ravel() + rng.normal(size=120)[table["row"]]
    res = fit(model, table.assign(y=y), "y ~ 1", random=["row", "pair"])
    expected = pd.Series(truth | {"var[row]": 1, "var[pair]": 0})
    assert (abs(theta(res) - expected) < 3 * res.bse[expected.index]).all()
    assert np.corrcoef(res.means("row")["mean"], y.reshape(120, -1).mean(axis=1))[0, 1] > 0.98
    with pytest.raises(sl.ModelError, match="effects together"):
        res.means("pair")


def test_a_kinship_is_given_again_on_loading(tmp_path):
    res, call = (
        fit(formula="y ~ 1", random={"gen": KINSHIP}),
        {"formula": "y ~ 1", "axes": ["row", "col"]},
    )
    res.save(path := tmp_path / "fit.json")
    with pytest.raises(sl.ModelError, match="kinship again"):
        sl.load(path, GAPPY, **call)
    assert_allclose(
        sl.load(path, GAPPY, random={"gen": KINSHIP}, **call).means("gen"), res.means("gen")
    )
    with pytest.warns(sl.FitWarning, match="not the data"):
        sl.load(path, GAPPY, random={"gen": KINSHIP + np.eye(12)}, **call)


def test_any_fit_has_the_tables():
    model = sl.Matern(0.5) + NUGGET
    assert_allclose(fit(model).means("gen"), fit(model, random=[]).means("gen"), rtol=1e-3)
    with pytest.warns(sl.FitWarning, match="exact REML fit"):
        found = fit(sl.SpatialError(WEIGHTS), TABLE).anova()
    assert_allclose(found["F"], fit(sl.SpatialError(WEIGHTS), TABLE, random=[]).anova()["F"], 1e-3)


@pytest.mark.parametrize("options", [{"model": AR}, {"model": sl.SAR()}])
def test_a_column_may_have_the_name_of_a_function(options):
    table = GAPPY.rename(columns={"x": "C"}).assign(center=1)
    res = fit(table=table, formula="y ~ C(gen) + C + center(row)", **options)
    assert "C" in res.params
    assert_allclose(res.params, fit(formula="y ~ C(gen) + x + center(row)", **options).params)


def test_a_level_has_the_terms_that_it_makes_up():
    checks = GAPPY["gen"] < "g03"
    table = GAPPY.assign(
        check=checks * 1.0, y=GAPPY["y"] + 50 * checks + 20 * (GAPPY["site"] == "B")
    )
    for formula in ("y ~ C(site) + check", "y ~ C(site) + C(check)"):
        res = fit(table=table, formula=formula, random=["gen"])
        with pytest.warns(sl.FitWarning, match="ask for 'gen:check'"):
            res.means("gen")
        found = res.means("gen:check")["mean"].sort_index()
        assert_allclose(
            found, table.groupby(["gen", "site"])["y"].mean().groupby("gen").mean(), atol=2
        )
    res = fit(table=table, formula="y ~ C(site) + C(gen)", random=["site:gen"])
    found = res.means("gen:site")["mean"].sort_index()
    assert_allclose(found, table.groupby(["gen", "site"])["y"].mean(), atol=3)
    assert_allclose(found, res.means("site:gen")["mean"].swaplevel().sort_index())
    with pytest.raises(sl.ModelError, match="no level"):
        res.differences("gen:site", against="g00")


def test_a_kinships_scale_changes_no_heritability():
    same = pd.DataFrame(100 * np.eye(12) + 50, NAMES, NAMES)
    plain, related = (fit(formula="y ~ 1", random={"gen": x}) for x in (None, same))
    assert related.heritability("gen") == pytest.approx(plain.heritability("gen"), abs=1e-3)
    with pytest.raises(sl.ModelError, match="another kinship"):
        fit(formula="y ~ 1", random={"gen": KINSHIP, "col": None}).lr_test(plain)


def test_labels_may_mix_numbers_and_text():
    table = GAPPY.assign(gen=[int(x[1:]) if x > "g03" else x for x in GAPPY["gen"]])
    found = fit(table=table, formula="y ~ 1", random="gen").means("gen")
    assert_allclose(
        found.loc[[5]], fit(formula="y ~ 1", random="gen").means("gen").loc[["g05"]], 1e-4
    )


def test_loading_notices_that_two_varieties_were_swapped(tmp_path):
    fit(table=TABLE).save(path := tmp_path / "fit.json")
    swapped = TABLE.replace({"gen": {"g01": "g02", "g02": "g01"}})
    with pytest.warns(sl.FitWarning, match="not the data"):
        sl.load(path, swapped, formula="y ~ C(gen)", axes=["row", "col"])


def test_sites_together_reach_the_maxima_that_they_reach_apart():
    tables = [trial(seed).assign(site=seed) for seed in range(5)]
    apart = [fit(AR + NUGGET, table, "y ~ 1").params for table in tables]
    res = fit(AR + NUGGET, pd.concat(tables), "y ~ C(site)", by="site")
    assert_allclose(theta(res), np.concatenate([x.iloc[:4] for x in apart]), atol=0.02)
