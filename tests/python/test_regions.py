"""Gaussian models of regions, against dense algebra and against R."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import spatlat as sl
from spatlat.methods.regions.precision import precision_of
from spatlat.models.base import law_of
from spatlat.models.regions import filter as weights_filter

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
N, RNG = 60, np.random.default_rng(0)
IDS = [f"R{i:02}" for i in range(N)]
#: Two parts, and the island R00.
LINKS = np.kron(np.eye(2), sl.lattice_weights((5, 6), "queen").toarray())
LINKS[0] = LINKS[:, 0] = 0
ROWS = LINKS / np.maximum(LINKS.sum(axis=1, keepdims=True), 1)
ONE_WAY = sum(np.roll(np.eye(N), k, axis=1) for k in (1, 2, 7)) / 3
TABLE = pd.DataFrame({"x": RNG.normal(size=N), "w": RNG.uniform(0.5, 3, N)}, IDS)
TABLE["y"] = np.linalg.solve(np.eye(N) - 0.5 * ROWS, 1 + 2 * TABLE["x"] + RNG.normal(size=N))
TABLE["kind"] = RNG.choice(list("abc"), N)
GAPPY = TABLE.assign(y=TABLE["y"].mask(np.isin(np.arange(N), [0, 7, 8, 13, 40, 59])))
DURBIN = partial(sl.SpatialLag, durbin=True)


def labelled(W):
    return pd.DataFrame(W, IDS, IDS)


def fit(kind, W=ROWS, table=TABLE, formula="y ~ x", **options):
    return sl.fit(kind(labelled(W)), table, formula=formula, **options)


def moments(res, W, values, weights):
    """The mean and the covariance of every region, and the design of that mean."""
    p, eye = dict(zip(res.params.index, values, strict=True)), np.eye(N)
    columns = {"const": np.ones(N), "x": TABLE["x"].to_numpy()}
    columns |= {f"W.{name}": W @ x for name, x in columns.items()}
    names = [name for name in p if name in columns]
    spills = isinstance(res.model, sl.SpatialLag | sl.SAC)
    spread = np.linalg.inv(eye - (p["rho"] if spills else 0) * W)
    B = eye - p.get("lambda", 0 if spills else p.get("rho", 0)) * W
    Q = B.T @ np.diag(weights) @ B
    if isinstance(res.model, sl.SpatialCAR):
        D = np.diag(np.maximum(LINKS.sum(axis=1), 1)) if W is ROWS else eye
        Q = D @ B * np.sqrt(np.outer(weights, weights))
    X = spread @ np.column_stack([columns[name] for name in names])
    return X @ [p[name] for name in names], p["sigma2"] * spread @ np.linalg.inv(Q) @ spread.T, X


def jacobian(function, at):
    return np.array([(function(at + h) - function(at - h)) / 2e-5 for h in 1e-5 * np.eye(len(at))])


CASES = [
    (sl.SAC, ROWS),
    (partial(sl.SAC, durbin=["x"]), ONE_WAY),
    (DURBIN, LINKS),
    (partial(sl.SpatialError, durbin=True), ONE_WAY),
    (sl.SLX, LINKS),
    (sl.SpatialCAR, ROWS),
    (sl.SpatialCAR, LINKS),
]


@pytest.mark.parametrize("plain", [True, False], ids=["plain", "gaps and weights"])
@pytest.mark.parametrize(("kind", "W"), CASES)
def test_fits_and_predictions_equal_dense_algebra(kind, W, plain):
    table, weights = (TABLE, np.ones(N)) if plain else (GAPPY, TABLE["w"].to_numpy())
    res = fit(kind, W, table.sample(frac=1, random_state=0), weights=None if plain else "w")
    y, at = table["y"].to_numpy(), res.params.to_numpy()
    o, m = ~np.isnan(y), np.isnan(y)

    def law(values):
        mean, cov, _ = moments(res, W, values, weights)
        return mean[o], cov[o][:, o]

    assert res.llf == pytest.approx(multivariate_normal(*law(at)).logpdf(y[o]), abs=1e-8)
    score = jacobian(lambda x: multivariate_normal(*law(x)).logpdf(y[o]), at)
    assert_allclose(score * res.bse, 0, atol=1e-4)
    P, moves = np.linalg.inv(law(at)[1]), jacobian(lambda x: law(x)[0], at)
    turns = P @ jacobian(lambda x: law(x)[1], at)
    cov = np.linalg.inv(moves @ P @ moves.T + np.einsum("aij,bji->ab", turns, turns) / 2)
    scale = np.outer(res.bse, res.bse)
    assert_allclose(res.cov_params() / scale, cov / scale, atol=1e-4)

    mean, S, X = moments(res, W, at, weights)
    gain, found = S[m][:, o] @ P, res.predict().to_frame().loc[IDS]
    left = X[m] - gain @ X[o]
    variance = S[m][:, m] - gain @ S[o][:, m] + left @ np.linalg.solve(X[o].T @ P @ X[o], left.T)
    assert_allclose(found["mean"][m], mean[m] + gain @ (y - mean)[o], rtol=1e-7)
    assert_allclose(found["std"][m] ** 2, np.diag(variance), rtol=1e-7)
    assert_array_equal(found[o], np.column_stack([y, 0 * y])[o])

    def effects(values):
        p = dict(zip(res.params.index, values, strict=True))
        rho = p["rho"] if isinstance(res.model, sl.SpatialLag | sl.SAC) else 0
        S = np.linalg.solve(np.eye(N) - rho * W, p["x"] * np.eye(N) + p.get("W.x", 0) * W)
        return np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / N

    slopes = jacobian(effects, at)
    expected = [*effects(at), *np.sqrt(np.diag(slopes.T @ cov @ slopes))]
    assert_allclose(res.impacts().loc["x"], expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(("kind", "W"), [CASES[1], CASES[2], CASES[6]])
def test_factorisations_find_the_same_fit_with_the_observed_information(kind, W, monkeypatch):
    small = fit(kind, W, GAPPY, weights="w")
    monkeypatch.setattr(weights_filter, "DENSE_SITES", 0)
    res, y = fit(kind, W, GAPPY, weights="w"), GAPPY["y"].to_numpy()
    assert_allclose((res.params - small.params) / small.bse, 0, atol=1e-3)

    def llf(values):
        (mean, cov, _), o = moments(res, W, values, TABLE["w"].to_numpy()), ~np.isnan(y)
        e, cov = (y - mean)[o], cov[o][:, o]
        return -(np.linalg.slogdet(cov)[1] + e @ np.linalg.solve(cov, e)) / 2

    hessian = jacobian(partial(jacobian, llf), res.params.to_numpy())
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    if kind is sl.SpatialCAR:  # its mean has the errors of generalised least squares
        errors[2:] = small.bse.iloc[2:]
    assert_allclose(res.bse, errors, rtol=0.01)


@pytest.mark.parametrize("kind", [sl.SAC, sl.SLX, sl.SpatialCAR])
def test_reml_maximises_the_likelihood_of_contrasts(kind):
    res, y = fit(kind, table=GAPPY, reml=True), GAPPY["y"].to_numpy()

    def restricted(values):
        (mean, cov, X), o = moments(res, ROWS, values, np.ones(N)), ~np.isnan(y)
        lost = np.linalg.slogdet(X[o].T @ np.linalg.solve(cov[o][:, o], X[o]))[1]
        return multivariate_normal(mean[o], cov[o][:, o]).logpdf(y[o]) - lost / 2

    assert_allclose(jacobian(restricted, res.params.to_numpy()) * res.bse, 0, atol=1e-3)


@pytest.mark.parametrize("kind", [sl.SAC, sl.SpatialCAR])
def test_simulations_have_the_distribution_and_innovations_are_white(kind):
    res = fit(kind, weights="w")
    mean, cov, _ = moments(res, ROWS, res.params.to_numpy(), TABLE["w"].to_numpy())
    white = np.linalg.solve(np.linalg.cholesky(cov), (res.simulate(0, draws=2000) - mean).T)
    assert_allclose(np.cov(white), np.eye(N), atol=0.13)
    squares = res.resid @ np.linalg.solve(cov, res.resid)
    assert res.innovations @ res.innovations / res.params["sigma2"] == pytest.approx(squares)


@pytest.mark.parametrize("kind", [sl.SpatialCAR, sl.SpatialError])
def test_a_field_s_precision_and_its_slopes(kind):
    res, block = fit(kind), precision_of(law_of(kind(ROWS)))

    def precision(theta):
        cov = moments(res, ROWS, [*theta, 0, 0], np.ones(N))[1]
        return np.linalg.inv(cov).ravel()[block.places]

    expected = [precision(theta := np.array([0.4, 2])), *jacobian(precision, theta)]
    assert_allclose(block.entries(theta, True), expected, atol=1e-7)


@pytest.mark.parametrize("kind", [partial(sl.SAC, durbin=["x"]), sl.SLX, sl.SpatialCAR])
def test_a_fit_is_saved_pickled_and_checked(kind, tmp_path):
    res = fit(kind, table=GAPPY, weights="w")
    res.save(path := tmp_path / "fit.json")
    found, (low, high) = res.predict(), res.predict().conf_int()
    assert (high - low >= 3.92 * found.std).all()
    for again in (sl.load(path, GAPPY, formula="y ~ x"), pickle.loads(pickle.dumps(res))):
        assert again.summary() == res.summary()
        assert_allclose(again.predict().to_frame(), found.to_frame())
    for fact in ("row of zeros: R00", "30 regions (R30,", "kept in the graph: R00, R07"):
        assert fact in " ".join(sl.load(path).summary().split())
    assert 0 < res.goodness_of_fit().pvalue < 1


def test_cross_validation_predicts_from_the_neighbours():
    fixed = fit(sl.SpatialLag).params
    found = fit(sl.SpatialLag, fixed=fixed).cross_validate(3).table
    hidden = found["fold"] == 0
    alone = fit(sl.SpatialLag, table=TABLE.assign(y=TABLE["y"].mask(hidden)), fixed=fixed)
    assert_allclose(found["mean"][hidden], alone.predict().mean[hidden])


def test_weights_may_keep_some_gaps_and_lack_others():
    W = labelled(ROWS).drop(index="R40", columns="R40")
    res, less = (sl.fit(DURBIN(W), x, formula="y ~ x") for x in (GAPPY, GAPPY.drop("R40")))
    assert_allclose(res.params, less.params)
    assert list(res.predict().mean.index[res.predict().mean.isna()]) == ["R40"]


def test_which_terms_are_lagged():
    def lagged(W, durbin):
        res = fit(partial(sl.SLX, durbin=durbin), W, formula="y ~ np.exp(x) + C(kind)")
        return [label[2:] for label in res.params.index if label.startswith("W.")]

    levels = ["C(kind)[T.b]", "C(kind)[T.c]"]
    assert sorted(lagged(ROWS, True)) == sorted(lagged(3 * ONE_WAY, True)) == [*levels, "np.exp(x)"]
    assert "const" in lagged(LINKS, True)
    assert (lagged(LINKS, "kind"), lagged(LINKS, ["x"])) == (levels, ["np.exp(x)"])


def test_only_nested_models_have_a_ratio_test():
    kinds = DURBIN, sl.SAC, sl.SpatialLag, sl.SpatialError, sl.SLX, sl.SpatialCAR
    durbin, sac, lag, error, slx, car = (fit(kind, ONE_WAY) for kind in kinds)
    for big, small in (durbin, lag), (durbin, error), (durbin, slx), (sac, lag), (sac, error):
        test = big.lr_test(small)
        assert (test.statistic, test.df) == pytest.approx((2 * (big.llf - small.llf), 1))
    for big, small in (sac, slx), (durbin, car), (durbin, fit(sl.SpatialLag)):
        with pytest.raises(sl.ModelError, match="not nested"):
            big.lr_test(small)
    table = sl.compare([res.model for res in (durbin, lag, slx)], TABLE, formula="y ~ x")
    assert_allclose(table["aic"], sorted(res.aic for res in (durbin, lag, slx)))


def test_doubtful_models_say_so():
    with pytest.warns(sl.FitWarning, match="made mutual"):
        assert_allclose(sl.SpatialCAR(ONE_WAY).W.toarray(), (ONE_WAY + ONE_WAY.T) / 2)
    assert "trade places" in " ".join(fit(sl.SAC, ONE_WAY, formula="y ~ 1").warnings)
    with pytest.warns(sl.FitWarning, match="robust tests are NaN"):
        assert sl.dependence_tests(ONE_WAY, TABLE, formula="y ~ 1")["pvalue"].count() == 3


def spoilt(column, value):
    return GAPPY.assign(**{column: GAPPY[column].mask(GAPPY.index == "R07", value)})


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        (sl.SAC, {"table": spoilt("x", np.nan)}, "'x' is missing or not finite at R07"),
        (sl.SAC, {"table": spoilt("y", np.inf)}, "infinite at R07"),
        (sl.SAC, {"table": spoilt("w", 0), "weights": "w"}, "not at R07"),
        (sl.SLX, {"table": spoilt("w", np.nan), "weights": "w"}, "not at R07"),
        (sl.SAC, {"table": GAPPY.rename({"R07": "other"})}, "lack other"),
        (sl.SAC, {"fixed": {"lambda": 1.5}}, "lambda=1.5 is not valid"),
        (sl.SLX, {"formula": "y ~ 1"}, "there are none"),
        (partial(sl.SLX, durbin=["z"]), {}, "durbin names 'z'"),
        (partial(sl.SLX, durbin=2), {}, "durbin must be"),
        (partial(sl.SLX, durbin=["const"]), {"W": ONE_WAY}, "'W.const' is a linear"),
        (sl.SpatialCAR, {"random": ["kind"]}, "takes sl.SpatialError"),
        (sl.SpatialError, {"table": GAPPY, "random": ["kind"]}, "no value for R00"),
    ],
)
def test_bad_input_is_named(kind, options, cause):
    with pytest.raises((sl.DataError, sl.ModelError), match=cause):
        fit(kind, **options)


def test_weights_come_from_shapes():
    gpd, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    pytest.importorskip("libpysal")
    boxes = [shapely.box(j, i, j + 1, i + 1) for i, j in [*np.ndindex(2, 3), (9, 9)]]
    shapes = gpd.GeoSeries(boxes, list("gbadcfe"))
    for kind, options in ("rook", {}), ("queen", {}), ("distance", {"distance": 1.1}):
        graph = sl.region_weights(shapes, kind, **options)
        W = sl.lattice_weights((2, 3), "rook" if options else kind, standardize=True)
        assert_allclose(graph.sparse.toarray(), np.pad(W.toarray(), (0, 1)))
        assert list(graph.unique_ids) == list(shapes.index)
    # Across the date line, one degree of the equator is 111.2 km.
    points = gpd.GeoSeries.from_xy([179.5, -179.5, 177, 177], [0] * 4, crs=4326)
    for options in {"kind": "knn", "k": 1}, {"kind": "distance", "distance": 112}:
        found = sl.region_weights(points, **options).sparse.toarray()
        assert_array_equal(found, np.eye(4)[[1, 0, 3, 2]])
    bow = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    for given, options, cause in [
        (points, {}, "needs polygons"),
        (shapes, {"kind": "knn"}, "needs k="),
        (shapes, {"distance": 2}, "is for kind='distance'"),
        (shapes, {"kind": "distance", "distance": 0.1}, "No region has"),
        (shapes.rename({"a": "b"}), {}, "the id b"),
        (gpd.GeoSeries([*boxes, None]), {}, "7 is empty"),
        (gpd.GeoSeries([*boxes, bow]), {}, "7 is invalid"),
        (TABLE, {}, "needs a GeoDataFrame"),
    ]:
        with pytest.raises((sl.DataError, sl.ModelError), match=cause):
            sl.region_weights(given, **options)


def test_columbus_equals_spdep_and_spatialreg(data_file):
    R = json.loads(data_file("regions/reference.json").read_text())
    table = pytest.importorskip("geopandas").read_file(data_file("regions/columbus.gpkg"))
    table, formula = table.set_index("NEIGNO"), "CRIME ~ INC + HOVAL"
    tests = sl.dependence_tests(W := sl.region_weights(table), table, formula=formula)
    moran = R["tests"]["moran"]
    assert_allclose(tests.loc["moran"], [moran["I"], 2 * moran["pvalue_greater"]], rtol=1e-7)
    for row in tests.index[1:]:
        assert dict(tests.loc[row]) == pytest.approx(R["tests"][row], rel=1e-7)
    models = {"durbin": DURBIN(W), "slx": sl.SLX(W), "sac": sl.SAC(W)}
    models["car_standardized"] = sl.SpatialCAR(W)
    for name, model in models.items():
        res = sl.fit(model, table, formula=formula)
        assert dict(res.params) == pytest.approx(R[name]["params"], rel=1e-4)
        assert dict(res.bse[list(R[name]["bse"])]) == pytest.approx(R[name]["bse"], rel=1e-4)
        assert res.llf == pytest.approx(R[name]["llf"], abs=1e-7)
    assert res.predict().to_frame().geometry.equals(table.geometry)
    assert len(res.predict()._charts()) == 2
