"""Counts over a field: against Laplace's approximation done densely, and quadrature."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats
from scipy.special import expit

import spatlat as sl

SIDE = 6
LINKS = sparse.block_diag([sl.lattice_weights((SIDE, 5)), sl.lattice_weights(5), [[0]]]).toarray()
N = len(LINKS)
NAMES = [f"r{i}" for i in range(N)]
W = pd.DataFrame(LINKS / np.maximum(LINKS.sum(1, keepdims=True), 1), NAMES, NAMES)
PLACES = np.random.default_rng(0).uniform(0, 10, (25, 2))


def bym_covariance(phi, sigma2):
    unit = np.linalg.pinv(np.diag(LINKS.sum(1)) - LINKS)
    for part in slice(0, 30), slice(30, 35):
        unit[part, part] /= stats.gmean(unit[part, part].diagonal())
    unit[-1, -1] = 1
    return sigma2 * (phi * unit + (1 - phi) * np.eye(N))


def table(family="poisson", n=N, seed=0, cov=None):
    rng = np.random.default_rng(seed)
    x, size = rng.normal(size=n), rng.integers(5, 40, n)
    eta = (
        -1 + 0.4 * x + rng.multivariate_normal(np.zeros(n), 0.3 * np.eye(n) if cov is None else cov)
    )
    y = {"binomial": rng.binomial(size, expit(eta)), "gaussian": eta}.get(
        family, rng.poisson(size * np.exp(eta))
    )
    return pd.DataFrame({"y": y.astype(float), "x": x, "n": size}, NAMES[:n])


def sized(family):
    return {"family": family} | {"binomial": {"trials": "n"}, "gaussian": {}}.get(
        family, {"exposure": "n"}
    )


def dense_laplace(data, cov, family, beta, alpha=None):
    """The likelihood, and the mode and variance of η, from SciPy's densities by differences."""
    seen = data["y"].notna().to_numpy()
    y, size, trend = data["y"][seen], data["n"][seen], (beta[0] + beta[1] * data["x"]).to_numpy()

    def density(eta):
        if family == "binomial":
            return stats.binom.logpmf(y, size, expit(eta))
        if family == "negbin":
            return stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * size * np.exp(eta)))
        return stats.poisson.logpmf(y, size * np.exp(eta))

    inner, field = cov[np.ix_(seen, seen)], np.zeros(seen.sum())
    precision = np.linalg.inv(inner)
    for _ in range(12):
        low, middle, high = (density(trend[seen] + field + h) for h in (-1e-3, 0, 1e-3))
        bend = np.diag((2 * middle - low - high) / 1e-6)
        field += np.linalg.solve(precision + bend, (high - low) / 2e-3 - precision @ field).clip(
            -1, 1
        )
    llf = middle.sum() - field @ precision @ field / 2
    llf -= np.linalg.slogdet(np.eye(len(field)) + inner @ bend)[1] / 2
    gain = np.linalg.solve(inner + np.linalg.inv(bend), cov[seen])
    return llf, trend + cov[:, seen] @ precision @ field, np.diag(cov - cov[:, seen] @ gain)


def at_cells(model, params, shape):
    cells = np.argwhere(np.ones(shape))
    return model.autocovariance(params, cells[:, None] - cells)


def cases():
    degrees, matern = np.diag(np.maximum(LINKS.sum(1), 1)), {"range": 2.0, "sigma2": 0.4}
    yield sl.BYM(W), {"phi": 0.7, "sigma2": 0.4}, bym_covariance(0.7, 0.4), {}
    yield (
        sl.SpatialCAR(W),
        {"rho": 0.8, "sigma2": 0.5},
        0.5 * np.linalg.inv(degrees - 0.8 * LINKS),
        {},
    )
    white = np.eye(N) - 0.5 * W.to_numpy()
    yield sl.SpatialError(W), {"rho": 0.5, "sigma2": 0.2}, 0.2 * np.linalg.inv(white.T @ white), {}
    grid = {"axes": ["row", "col"]}
    for model, params in [
        (sl.CAR("rook"), {"car[1,0]": 0.2, "car[0,1]": 0.25, "sigma2": 0.2}),
        (sl.Matern(0.5) + sl.Nugget(), matern | {"nugget": 0.1}),
    ]:
        params = dict(zip(model.labels, params.values(), strict=True))
        yield model, params, at_cells(model, params, (5, 5)), grid
    cov = sl.Matern(1.5).autocovariance(matern, PLACES[:, None] - PLACES)
    yield sl.Matern(1.5), matern, cov, {"coords": ["east", "north"]}


def with_places(data):
    row, col = np.divmod(np.arange(len(data)), 5)
    places = np.resize(PLACES, (len(data), 2))
    return data.assign(row=row, col=col, east=places[:, 0], north=places[:, 1])


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
@pytest.mark.parametrize(("model", "params", "cov", "where"), [*cases()])
def test_the_likelihood_and_rates_are_those_of_dense_algebra(family, model, params, cov, where):
    data = with_places(table(family, len(cov), cov=cov))
    data.iloc[[3, 12], 0] = np.nan
    params = params | {"const": -1, "x": 0.4} | ({"alpha": 0.2} if family == "negbin" else {})
    llf, mode, variance = dense_laplace(data, cov, family, (-1, 0.4), 0.2)
    res = sl.fit(model, data, formula="y ~ x", fixed=params, **sized(family), **where)
    assert res.llf == pytest.approx(llf, abs=1e-3)
    link = {"binomial": lambda p: np.log(p / (1 - p))}.get(family, np.log)
    low, middle = (link(np.ravel(res.predict().quantile(x))) for x in (stats.norm.cdf(-1), 0.5))
    np.testing.assert_allclose(middle - low, np.sqrt(variance), rtol=1e-3)
    assert abs((middle - mode) / np.sqrt(variance)).max() < 0.3  # the mean is not the mode


def test_rates_are_nearer_the_true_posterior_mean_than_its_mode():
    y, eta = np.array([0.0, 1, 2, 0, 5, 1]), np.linspace(-8, 5, 2001)[:, None]
    found = sl.fit(sl.Nugget(), y, family="poisson", fixed={"nugget": 0.5, "const": 0}).predict()
    density = stats.poisson.pmf(y, np.exp(eta)) * stats.norm.pdf(eta, 0, 0.5**0.5)
    density /= density.sum(0)
    np.testing.assert_allclose(np.log(found.quantile(0.5)), (eta * density).sum(0), atol=0.01)
    np.testing.assert_allclose(found.mean, (np.exp(eta) * density).sum(0), rtol=0.015)
    np.testing.assert_allclose(found.exceedance(1), density[eta[:, 0] > 0].sum(0), atol=0.03)


@pytest.mark.parametrize(
    ("family", "reml"), [("poisson", True), ("negbin", False), ("gaussian", True)]
)
def test_the_search_finds_the_maximum(family, reml):
    data = table(family, cov=bym_covariance(0.7, 0.5), seed=1)
    model = sl.SpatialCAR(W) if family == "negbin" else sl.BYM(W)
    res = sl.fit(model, data, formula="y ~ x", reml=reml, **sized(family))
    laplace, theta = res._fit.estimator, res._fit.theta
    bounds = [domain[:2] for domain in laplace.domains()]
    best = optimize.minimize(
        lambda x: -laplace.loglike(x), theta, method="Nelder-Mead", bounds=bounds
    )
    assert res.converged
    assert laplace.loglike(theta) > -best.fun - 1e-3


def test_a_gaussian_bym_is_generalised_least_squares():
    data, params = table("gaussian"), {"phi": 0.6, "sigma2": 0.3}
    data.iloc[4, 0] = np.nan
    res = sl.fit(sl.BYM(W), data, formula="y ~ x", fixed=params)
    seen, cov = data["y"].notna().to_numpy(), bym_covariance(0.6, 0.3)
    design, y = np.c_[np.ones(N), data["x"]], data["y"][seen]
    weighted = np.linalg.solve(inner := cov[np.ix_(seen, seen)], design[seen])
    beta_cov = np.linalg.inv(design[seen].T @ weighted)
    beta = beta_cov @ weighted.T @ y
    np.testing.assert_allclose(res.params[2:], beta)
    np.testing.assert_allclose(res.bse[2:] ** 2, beta_cov.diagonal())
    assert res.llf == pytest.approx(stats.multivariate_normal.logpdf(y, design[seen] @ beta, inner))
    gain = np.linalg.solve(inner, cov[4, seen])
    lever, found = design[4] - gain @ design[seen], res.predict()
    assert found.mean["r4"] == pytest.approx(gain @ y + lever @ beta)
    assert found.std["r4"] ** 2 == pytest.approx(
        cov[4, 4] - gain @ cov[4, seen] + lever @ beta_cov @ lever
    )
    assert found.mean.drop("r4").equals(y.rename(found.mean.name))


def test_new_points_get_the_rates_that_rows_with_no_count_get():
    data = with_places(table(n=25))
    data.iloc[:4, 0] = np.nan
    model = sl.Matern(0.5) + sl.Nugget()
    fixed = {"range": 3, "sigma2": 0.3, "nugget": 0.05}
    res = sl.fit(
        model, data, formula="y ~ x", coords=["east", "north"], fixed=fixed, **sized("poisson")
    )
    own, new = res.predict(), res.predict(data[:4])
    np.testing.assert_allclose(new.mean, own.mean[:4], rtol=1e-4)
    np.testing.assert_allclose(new.std, own.std[:4], rtol=1e-4)


@pytest.mark.parametrize("where", [{"axes": ["row", "col"]}, {"coords": ["row", "col"]}])
def test_a_matern_field_is_recovered(where):
    model, rng = sl.Matern(1.0), np.random.default_rng(0)
    eta = model.simulate({"range": 3, "sigma2": 0.5, "const": 2}, (12, 12), rng).ravel()
    row, col = np.divmod(np.arange(144), 12)
    data = pd.DataFrame({"y": rng.poisson(np.exp(eta)), "row": row, "col": col})
    res = sl.fit(model, data, formula="y ~ 1", family="poisson", **where)
    assert (abs(res.params - [3, 0.5, 2]) < 3 * res.bse).all()
    low, high = (np.log(np.ravel(x)) for x in res.predict().conf_int())
    assert 0.89 < np.mean((low < eta) & (eta < high)) < 0.995


def test_a_variance_of_zero_leaves_the_rates_some_room():
    data = table().assign(y=10.0, n=10)
    res = sl.fit(sl.BYM(W), data, formula="y ~ 1", **sized("poisson"))
    assert res.params["sigma2"] < 1e-4
    assert (res.predict().std > 1.2 / np.sqrt(10 * N)).all()
    assert res.conf_int().loc["sigma2", 1] > 1e-3


def test_order_and_units_change_nothing_and_a_fit_is_kept(tmp_path):
    data = table(cov=bym_covariance(0.7, 0.5))
    res = sl.fit(sl.BYM(W), data, formula="y ~ x", **sized("poisson"))
    other = sl.fit(
        sl.BYM(W), data[::-1], formula="y ~ x", family="poisson", exposure=1e5 * data["n"]
    )
    rates = res.predict().mean
    np.testing.assert_allclose(1e5 * other.predict().mean[NAMES], rates, rtol=0.01)
    res.save(path := tmp_path / "fit.json")
    for again in sl.load(path, data, formula="y ~ x"), pickle.loads(pickle.dumps(res)):
        np.testing.assert_allclose(again.predict().mean, rates, rtol=1e-4)
    assert sl.load(path).summary() == res.summary()
    assert "r35" in res.summary()
    assert res.lr_test({"x": 0}).pvalue == pytest.approx(res.pvalues["x"], abs=0.01)
    assert np.nanmean(res.simulate(0, draws=50)) == pytest.approx(data["y"].mean(), rel=0.3)
    with pytest.raises(sl.ModelError, match="Gaussian"):
        res.anova()


@pytest.mark.parametrize(("family", "change"), [("binomial", {"n": 1}), ("poisson", {"n": 0.5})])
def test_data_that_bias_the_approximation_get_a_warning(family, change):
    data = table().assign(y=(np.arange(N) % 3 == 0) * 1.0, **change)
    with pytest.warns(sl.FitWarning, match="Laplace's approximation is biased"):
        sl.fit(sl.BYM(W), data, formula="y ~ 1", **sized(family))


@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        ("poisson", "y", -1, "negative in the rows r7"),
        ("negbin", "y", 0.5, "not whole numbers in the rows r7"),
        ("poisson", "y", np.inf, "infinite in the rows r7"),
        ("poisson", "n", 0, "is zero, in the rows r7"),
        ("poisson", "n", np.nan, "missing, negative or infinite in the rows r7"),
        ("binomial", "y", 99, "more successes than trials in the rows r7"),
    ],
)
def test_a_bad_count_is_refused_by_name(family, column, value, message):
    data = table(family).astype(float)
    data.loc["r7", column] = value
    with pytest.raises(sl.DataError, match=message):
        sl.fit(sl.BYM(W), data, formula="y ~ x", **sized(family))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sl.SpatialLag, {"family": "poisson"}, "takes sl.BYM"),
        (sl.BYM, {"family": "gamma"}, "family must be"),
        (sl.BYM, {"family": "poisson", "trials": "n"}, "is for family='binomial'"),
        (sl.SpatialCAR, {"exposure": "n"}, "give family="),
        (sl.BYM, {"family": "poisson", "exposure": "births"}, "names no column"),
        (sl.BYM, {"family": "poisson", "formula": "sqrt(y) ~ 1"}, "no transform"),
        (sl.BYM, {"family": "poisson", "formula": "y ~ none"}, "no finite estimate"),
    ],
)
def test_what_counts_cannot_take_is_refused(model, options, message):
    data = table().assign(y=np.arange(N) % 4)
    data["none"] = data["y"] == 0
    options = {"formula": "y ~ x"} | options
    with pytest.raises((sl.DataError, sl.ModelError), match=message):
        sl.fit(model(W), data, **options)


def test_an_autoregression_that_a_smooth_field_drives_to_its_edge_says_so():
    y = np.random.default_rng(0).poisson(np.exp(3 + np.linspace(-1, 1, 60)))
    with pytest.warns(sl.FitWarning) as caught:
        sl.fit(sl.CAR(ndim=1), y, family="poisson")
    assert any("edge of stationarity" in str(x.message) for x in caught)


def test_rates_that_rest_on_how_the_scatter_is_shared_say_so():
    data = table().assign(y=lambda x: 20 * x["y"])
    res = sl.fit(sl.BYM(W), data, formula="y ~ x", **sized("negbin"))
    with pytest.warns(sl.FitWarning, match="dispersion from the field"):
        res.predict()


def test_rates_name_their_regions_as_a_gaussian_fit_does():
    data = table().rename_axis("county")
    rates = sl.fit(sl.BYM(W > 0), data, formula="y ~ x", **sized("poisson")).predict()
    for found in rates, sl.fit(sl.SpatialError(W), data, formula="y ~ x").predict():
        assert {k: list(x) for k, x in found.coords.items()} == {"county": NAMES}
        assert list(found.to_frame().reset_index()["county"]) == NAMES
    assert rates.plot().axes


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "gaussian"])
def test_cross_validation_predicts_each_count_as_a_fit_without_its_fold_does(family):
    data, model = table(family), sl.BYM(W > 0)
    data.loc["r3", "y"] = np.nan
    data.loc["r4", ["y", "n"]] = np.nan if family == "gaussian" else 0
    call = {"formula": "y ~ x", "fixed": {"phi": 0.5}, **sized(family)}
    res = sl.fit(model, data, **call)
    rows = (found := res.cross_validate(folds=2)).table
    assert list(rows.index) == list(data.index.drop(["r3", "r4"]))
    assert list(rows["observed"]) == list(data["y"][rows.index])
    assert found.coverage > 0.8
    own = rows[rows["fold"] == 0]
    rest = sl.fit(model, data.assign(y=data["y"].drop(own.index)), start=res._fit.start, **call)
    rate, size = rest.predict(), 1 if family == "gaussian" else data["n"][own.index]
    mean, variance = size * rate.mean[own.index], (size * rate.std[own.index]) ** 2
    np.testing.assert_allclose(own["mean"], mean, rtol=0.02, atol=0.01)
    squares = variance + mean**2
    variance += {
        "poisson": mean,
        "negbin": mean + rest.params.get("alpha", 0) * squares,
        "binomial": mean - squares / size,
    }.get(family, 0)
    np.testing.assert_allclose(own["std"], np.sqrt(variance), rtol=0.08)
    with pytest.raises(sl.ModelError, match="no blocks"):
        res.cross_validate(blocks=True)


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
def test_counts_at_points_and_in_cells_are_cross_validated_by_blocks():
    y, held = table(n=25)["y"].to_numpy(), {"family": "poisson", "fixed": {"range": 2}}
    for data in sl.Points(PLACES, y), y.reshape(5, 5):
        rows = sl.fit(sl.Matern(0.5), data, **held).cross_validate(2, blocks=True).table
        assert list(rows["observed"]) == list(y)
        assert ((rows["low"] < rows["mean"]) & (rows["mean"] < rows["high"])).all()
