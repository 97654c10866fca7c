"""Likelihoods, fits and inference at scattered points."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dense_points as dense
import spatlat as sl
from dense_points import MODEL, NOISE, ONE, ROUGH, TWO
from spatlat._blas import one_blas_thread
from spatlat.engine.spec import Spec
from spatlat.methods.points.problem import PointProblem

STRETCHED = sl.Matern(anisotropic=True) + sl.Nugget()
CASES = {
    "two variables": (MODEL, TWO | NOISE, 2),
    "line": (MODEL, ONE | {"nugget[1,1]": 0.1}, 1),
    "space, no nugget": (sl.CARMA(2, 1), TWO, 3),
    "wave": (sl.CARMA(2, 1, waves=1) + sl.Nugget(), [-0.9, 2, -1, 0.7, 0.1], 2),
    "third order": (sl.CARMA(3, 1) + sl.Nugget(), [-4, -1.7, -0.8, -2, 1, 0.1], 3),
    "sum": (sl.CARMA(1, 0) + sl.Matern() + sl.Nugget(), [-1.5, 2, 1.1, 0.8, 0.6, 0.1], 2),
    "anisotropic": (STRETCHED, [2, 1.3, 1.8, 0.5, 0.9, 0.1], 2),
}


def case(name):
    model, params, ndim = CASES[name]
    if not isinstance(params, dict):
        params = dict(zip(model.labels, params, strict=True))
    values = np.random.default_rng(1).normal(size=(40, 1 + ("sigma2[2]" in params)))
    values[::4, 0] = values[1::8, -1] = np.nan
    return model, params, sl.Points(dense.scatter(40, ndim, size=5), values)


def rough_covariance(at, theta):
    length, sigma2, nugget = theta
    distances = np.linalg.norm(at[:, None] - at, axis=2)
    return sigma2 * np.exp(-distances / length) + nugget * np.eye(len(at))


@one_blas_thread()
def dense_fit(at, y, x, held=(None, None, None), reml=False):
    """The maximum, the parameters of ROUGH, and the coefficients with their covariance."""

    def profile(logs):
        theta = [value or free for value, free in zip(held, np.exp(logs), strict=True)]
        root = np.linalg.cholesky(rough_covariance(at, theta))
        white = np.linalg.solve(root, np.column_stack([y, x]))
        beta, normal = np.linalg.lstsq(white[:, 1:], white[:, 0])[0], white[:, 1:].T @ white[:, 1:]
        left = white[:, 0] - white[:, 1:] @ beta
        llf = -(left @ left + len(y) * np.log(2 * np.pi)) / 2 - np.log(np.diag(root)).sum()
        return llf - reml * np.linalg.slogdet(normal)[1] / 2, theta, beta, np.linalg.inv(normal)

    return profile(optimize.minimize(lambda logs: -profile(logs)[0], [0.5, 0, -1.5]).x)


@pytest.fixture(scope="module")
def simple():
    at, y = dense.one_variable(120)
    return at, y, sl.fit(ROUGH, sl.Points(at, y), reml=False)


@pytest.mark.parametrize("name", [name for name in CASES if name != "anisotropic"])
def test_exact_and_complete_vecchia_equal_the_dense_likelihood(name):
    model, params, points = case(name)
    cov = dense.covariance(model, params, points.coords)
    wanted = dense.loglike(cov, points.values - 0.3 * np.eye(points.nvars)[0])
    params = params | {"const[1]": 0.3}
    assert_allclose(sl.loglike(model, params, points, "exact"), wanted, rtol=1e-7)
    assert_allclose(sl.loglike(model, params, points, "vecchia", neighbors=40), wanted, rtol=1e-7)
    assert abs(sl.loglike(model, params, points, "vecchia", neighbors=1) - wanted) > 1e-3


def test_an_anisotropic_matern_is_the_same_at_points_and_on_a_grid():
    model, params, _ = case("anisotropic")
    grid = np.random.default_rng(0).normal(size=(6, 7))
    points = sl.Points(np.argwhere(np.ones((6, 7))), grid.ravel())
    lags = (points.coords[:, None] - points.coords).astype(int)
    wanted = dense.loglike(model.autocovariance(params, lags), grid)
    assert_allclose(sl.loglike(model, params, points), wanted, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "options"),
    [("exact", {}), ("exact", {"reml": True}), ("vecchia", {"neighbors": 5, "reml": True})],
)
@pytest.mark.parametrize("name", CASES)
def test_gradients_equal_differences_of_the_likelihood(name, method, options):
    model, params, points = case(name)
    problem = PointProblem.posed(model, points, Spec.of(method=method, formula="x", **options))
    likelihood, chart = problem.estimator(), problem.coordinates
    theta = problem.model.theta(params)
    u = chart.of(theta)
    assert_allclose(chart.theta(u), theta, rtol=1e-8)
    found = -likelihood.weight / 2 * likelihood.along(theta, chart.slopes(u)).gradient
    for step in 1e-5 * u * np.random.default_rng(0).normal(size=(2, len(u))):
        up, down = (likelihood.loglike(chart.theta(u + k * step)) for k in (1, -1))
        assert_allclose(found @ step, (up - down) / 2, rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"reml": False}, {"method": "vecchia", "neighbors": 90, "reml": False}], ids=str
)
def test_a_fit_is_the_dense_maximum_with_fishers_errors(options):
    (at, y), height = dense.one_variable(90), np.random.default_rng(5).normal(size=90)
    y, x = y + 2 * height, np.column_stack([np.ones(90), height])
    res = sl.fit(ROUGH, sl.Points(at, y), exog={"height": height}, **options)
    llf, theta, beta, beta_cov = dense_fit(at, y, x, reml="reml" not in options)
    assert list(res.params.index) == ["range", "sigma2", "nugget", "const", "height"]
    assert (res.method, res.nobs, res.converged) == (options.get("method", "exact"), 90, True)
    assert_allclose((res.params - [*theta, *beta]) / res.bse, 0, atol=0.01)
    assert_allclose(res.resid["value"], y - x @ res.params.iloc[3:])
    if "reml" in options:
        assert_allclose([res.llf, res.aic], [llf, 10 - 2 * llf], atol=1e-4)
    cov = rough_covariance(at, theta)
    precision = np.linalg.inv(cov)
    precision -= res.reml * precision @ x @ beta_cov @ x.T @ precision
    slopes = [precision @ (rough_covariance(at, theta + h) - cov) for h in 1e-7 * np.eye(3)]
    information = np.einsum("aij,bji->ab", slopes, slopes) / 2e-14
    variances = [*np.diag(np.linalg.inv(information)), *np.diag(beta_cov)]
    assert_allclose(res.bse, np.sqrt(variances), rtol=0.01)


def test_a_formula_spans_the_table_and_the_axes(simple):
    at, y, _ = simple
    table = pd.DataFrame({"east": at[:, 0], "north": at[:, 1], "y": y, "soil": list("ab") * 60})
    points = sl.Points.from_table(table.set_axis(range(500, 380, -1)), "y", ["east", "north"])
    res = sl.fit(ROUGH, points, formula="east + C(soil)", reml=False)
    llf, _, beta, _ = dense_fit(at, y, np.column_stack([np.ones(120), at[:, 0], [0, 1] * 60]))
    assert_allclose(res.llf, llf, atol=1e-4)
    assert_allclose(res.params[["const", "east", "C(soil)[T.b]"]], beta, atol=1e-3)


def test_vecchia_recovers_two_variables():
    res = sl.fit(MODEL, sl.Points(*dense.two_variables(700, size=17)))
    truth = pd.Series(TWO | NOISE | {"const[1]": 3, "const[2]": -1})[res.params.index]
    assert (res.method, res.converged, res.nobs) == ("vecchia", True, 1120)
    assert_allclose((res.params - truth) / res.bse, 0, atol=3.5)
    errors = res.innovations.stack().dropna()
    assert len(errors) == 1120
    assert stats.kstest(errors, "norm").pvalue > 0.01
    assert res.goodness_of_fit().pvalue > 0.01
    assert "b, 560 values" in str(res.summary())


def test_goodness_of_fit_rejects_independence():
    assert sl.fit(sl.Nugget(), sl.Points(*dense.one_variable(300))).goodness_of_fit().pvalue < 1e-3


def test_compare_and_lr_test_use_the_dense_maxima(simple):
    at, y, res = simple
    points, ones = sl.Points(at, y), np.ones((120, 1))
    llf, white = dense_fit(at, y, ones)[0], stats.norm(y.mean(), y.std()).logpdf(y).sum()
    table = sl.compare([sl.Nugget(), ROUGH], points, reml=False)
    assert_allclose(table["aic"], [8 - 2 * llf, 4 - 2 * white], atol=1e-3)
    wanted = 2 * (llf - dense_fit(at, y, ones, (0.5, None, None))[0])
    held = sl.fit(ROUGH, points, fixed={"range": 0.5})
    for test in (res.lr_test({"range": 0.5}), res.lr_test(held)):
        assert_allclose([test.statistic, test.df], [wanted, 1], atol=1e-3)
    with pytest.raises(sl.ModelError, match="nested"):
        held.lr_test(res)
    with pytest.raises(sl.ModelError, match="different transforms"):
        res.lr_test(sl.fit(sl.Nugget(), points, transform="log"))
    with pytest.raises(sl.DataError, match="same data"):
        res.lr_test(sl.fit(sl.Nugget(), sl.Points(at, y + 1)))


def test_profile_limits_lie_where_the_dense_likelihood_has_fallen(simple):
    at, y, res = simple
    limits = res.conf_int(0.2, method="profile")
    for held in [(limits.loc["range", 0], None, None), (None, limits.loc["sigma2", 1], None)]:
        drop = res.llf - dense_fit(at, y, np.ones((120, 1)), held)[0]
        assert_allclose(2 * drop, stats.chi2(1).ppf(0.8), atol=0.02)


def test_a_profile_moves_the_other_parameters_out_of_its_way():
    """Each variance of a near-singular matrix has the profile that it has on its own."""
    y = np.random.default_rng(0).normal(size=(30, 2)) @ [[1, 1], [0, 0.1]]
    limits = sl.fit(sl.Nugget(), sl.Points(dense.scatter(30), y), reml=False).conf_int(
        method="profile"
    )
    ratios = y[:, 0].var() / limits.loc["nugget[1,1]"]
    assert_allclose(30 * (ratios - 1 - np.log(ratios)), stats.chi2(1).ppf(0.95), atol=0.02)


def test_bootstrap_and_posterior_of_white_noise_match_the_textbook():
    y = np.random.default_rng(0).normal(3, 2, 60)
    points, squares = sl.Points(dense.scatter(60), y), 60 * y.var()
    limits = sl.fit(sl.Nugget(), points).conf_int(0.2, "bootstrap", draws=99, seed=0)
    assert_allclose(limits.loc["nugget"], squares / stats.chi2(59).ppf([0.9, 0.1]), rtol=0.1)
    assert_allclose(
        limits.loc["const"], stats.t(59, y.mean(), stats.sem(y)).interval(0.8), atol=0.1
    )
    draws = sl.sample(sl.Nugget(), points, 150, 0, tune=30).posterior["nugget"].to_numpy()
    wanted = stats.invgamma(59 / 2, scale=squares / 2)
    assert_allclose(draws.mean(), wanted.mean(), rtol=0.05)
    assert_allclose(draws.std(), wanted.std(), rtol=0.25)


def test_the_posterior_of_a_root_is_its_integrated_likelihood():
    at, model = dense.scatter(30, 1), sl.CARMA(1, 0) + sl.Nugget()
    fixed = {"sigma2[1]": 2.0, "nugget": 0.1}
    y = model.simulate(fixed | {"lambda[1]": -1.5}, at, seed=0)[:, 0]
    found = sl.sample(model, sl.Points(at, y), 100, 0, tune=20, fixed=fixed, mean=False)
    draws, rates = np.log(-found.posterior["lambda[1]"].to_numpy()), np.geomspace(0.05, 30, 60)
    h = np.abs(at - at.T)
    covs = [2 * (1 / a + h) * np.exp(-a * h) + 0.1 * np.eye(30) for a in rates]
    weights = np.exp([dense.loglike(cov, y) for cov in covs])
    centre, spread = np.average(np.log(rates), 0, weights), np.cov(np.log(rates), aweights=weights)
    assert_allclose(draws.mean(), centre, atol=0.35 * spread**0.5)
    assert_allclose(draws.std(), spread**0.5, rtol=0.25)
