"""What the engine does once, checked for every kind of data against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

import spatlat as sl
from spatlat.engine.gram import Forms
from spatlat.inference import bootstrap
from spatlat.methods.grids import table
from spatlat.methods.grids.joint.base import JointLikelihood

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")

SHAPE, N = (10, 9), 90
X = 3 * np.random.default_rng(5).normal(size=SHAPE)
Y = 30 + sl.Matern(0.5).simulate({"range": 2, "sigma2": 1}, SHAPE, seed=1) + X
CELLS = np.indices(SHAPE).reshape(2, -1).T.astype(float)
DESIGN = np.column_stack([np.ones(N), X.ravel()])
W = sl.lattice_weights(SHAPE, standardize=True)
ON_GRID, IN_ROWS = {"exog": {"x": X}}, {"exog": {"x": X.ravel()}}
KINDS = {
    "matern": (sl.Matern(0.5), lambda y: y, ON_GRID),
    "sar": (sl.SAR("rook", tie="all"), lambda y: y, ON_GRID),
    "points": (sl.Matern(0.5), lambda y: sl.Points(CELLS, y.ravel()), IN_ROWS),
    "error": (sl.SpatialError(W), np.ravel, IN_ROWS),
    "lag": (sl.SpatialLag(W), np.ravel, IN_ROWS),
    "panel": (sl.SiteAR(1, 0, 0), lambda y: sl.Panel(y.reshape(45, 2)), {}),
}
every_kind = pytest.mark.parametrize("kind", KINDS)
dense_kinds = pytest.mark.parametrize("kind", ["matern", "sar", "points", "error"])


def fit(kind, y=Y, **options):
    model, wrap, given = KINDS[kind]
    return sl.fit(model, wrap(y), **given, **options)


def correlation(kind, shape):
    if kind == "error":
        spread = np.linalg.inv(np.eye(N) - shape * W.toarray())
        return spread @ spread.T
    if kind == "sar":
        model = KINDS[kind][0]
        params = dict(zip(model.labels, (shape, 1), strict=True))
        return model.autocovariance(params, CELLS[:, None] - CELLS)
    return np.exp(-cdist(CELLS, CELLS) / shape)


def dense(kind, shape, reml):
    """The likelihood with the mean and the scale profiled out; those; the mean's errors."""
    root = np.linalg.cholesky(correlation(kind, shape))
    y, x = np.linalg.solve(root, Y.ravel()), np.linalg.solve(root, DESIGN)
    beta, (squares,) = np.linalg.lstsq(x, y)[:2]
    n = N - 2 * reml
    deviance = n * (np.log(2 * np.pi * squares / n) + 1) + 2 * np.log(root.diagonal()).sum()
    deviance += reml * np.linalg.slogdet(x.T @ x)[1]
    errors = np.sqrt(squares / n * np.linalg.inv(x.T @ x).diagonal())
    return -deviance / 2, [squares / n, *beta], errors


@dense_kinds
@pytest.mark.parametrize("reml", [False, True])
def test_ml_and_reml_equal_dense_algebra(kind, reml):
    model, wrap, given = KINDS[kind]
    res = fit(kind, method="exact", reml=reml)
    shape, spread = res.params.iloc[0], res.bse.iloc[0]
    around = shape - spread / 2, shape + spread / 2
    best = minimize_scalar(lambda x: -dense(kind, x, reml)[0], bounds=around).x
    assert shape == pytest.approx(best, abs=0.01 * spread)
    height, rest, errors = dense(kind, shape, reml)
    assert_allclose(res.params.iloc[1:], rest, rtol=1e-3)
    assert_allclose(res.bse.iloc[2:], errors, rtol=1e-3)
    assert res.reml == reml == ("REML" in res.summary())
    ranked = sl.compare([model], wrap(Y), "exact", reml=reml, **given)
    assert ranked["llf"].item() == pytest.approx(height, abs=1e-4)
    cov = res.params["sigma2"] * correlation(kind, shape)
    plain = stats.multivariate_normal(DESIGN @ res.params.iloc[2:], cov).logpdf(Y.ravel())
    assert res.llf == pytest.approx(plain, abs=1e-6)


@dense_kinds
def test_a_ratio_is_of_restricted_likelihoods_only_if_the_means_agree(kind):
    res = fit(kind, method="exact", reml=True)
    label, shape = res.params.index[0], res.params.iloc[0]
    test = res.lr_test({label: 0.7 * shape})
    wanted = 2 * (dense(kind, shape, True)[0] - dense(kind, 0.7 * shape, True)[0])
    assert test.reml and test.statistic == pytest.approx(wanted, abs=1e-3)
    test = res.lr_test({"x": 1})
    big, small = (fit(kind, method="exact", reml=False, fixed=x).llf for x in ({}, {"x": 1}))
    assert not test.reml and test.statistic == pytest.approx(2 * (big - small), abs=1e-3)


@every_kind
@pytest.mark.parametrize("transform", [None, "log"])
def test_loglike_at_the_estimate_is_llf(kind, transform):
    model, wrap, given = KINDS[kind]
    res = fit(kind, transform=transform)
    assert sl.loglike(model, res.params, wrap(Y), transform=transform, **given) == pytest.approx(
        res.llf, abs=1e-6
    )


@every_kind
def test_a_transform_is_a_fit_to_transformed_values_with_their_jacobian(kind):
    res, latent = fit(kind, transform="log"), fit(kind, np.log(Y))
    assert_allclose(res.params, latent.params, rtol=1e-6)
    assert res.llf == pytest.approx(latent.llf - np.log(Y).ravel()[-res.nobs :].sum())
    assert_allclose(np.log(res.simulate(seed=0, draws=2)), latent.simulate(seed=0, draws=2), 1e-6)


@every_kind
def test_the_profile_ends_where_the_ratio_test_rejects(kind):
    res = fit(kind)
    for value in res.conf_int(0.2, "profile").iloc[0]:
        assert res.lr_test({res.params.index[0]: value}).pvalue == pytest.approx(0.2, abs=0.002)


@pytest.mark.parametrize("options", [{"method": "taper", "taper": 1.0}, {"cov_type": "robust"}])
def test_a_ratio_is_rescaled_to_agree_with_the_standard_errors(options):
    model, truth = sl.SAR(), {"ar[1,0]": 0.1, "ar[0,1]": 0.1, "sigma2": 1}
    res = sl.fit(model, model.simulate(truth, (90, 90), 0, noise="laplace"), **options)
    value = res.params["sigma2"] + 2 * res.bse["sigma2"]
    assert res.lr_test({"sigma2": value}).statistic == pytest.approx(4, rel=0.1)
    assert res.conf_int(0.0455, "profile").loc["sigma2", 1] == pytest.approx(value, rel=0.005)


def test_the_bootstrap_is_studentised():
    """For white noise it gives the textbook's intervals, which no other kind of bootstrap does."""
    y = np.random.default_rng(0).normal(size=12)
    res = sl.fit(sl.Nugget(), y, "exact", reml=True)
    limits = res.conf_int(0.2, "bootstrap", draws=399, seed=0)
    wanted = 11 * y.var(ddof=1) / np.array(stats.chi2.interval(0.8, 11))[::-1]
    assert_allclose(limits.loc["nugget"], wanted, rtol=0.08)


@every_kind
def test_the_bootstrap_refits_simulations_of_the_fit(kind, monkeypatch):
    res, refits, solve = fit(kind, transform="sqrt"), [], bootstrap.solve
    monkeypatch.setattr(bootstrap, "solve", lambda x: refits.append(solve(x)) or refits[-1])
    res.conf_int(0.1, "bootstrap", draws=20, seed=0)
    scores = (np.array([refit.solution.values for refit in refits]) - [res.params]) / [res.bse]
    assert np.abs(np.median(scores, axis=0)).max() < 1.2
    assert scores.std(axis=0).min() > 0.5


@pytest.mark.parametrize("kind", ["sar", "points", "lag", "panel"])
def test_the_sampler_obeys_its_prior(kind):
    (model, wrap, given), res = KINDS[kind], fit(kind)
    label, spread = res.params.index[0], res.bse.iloc[0]
    centre = res.params.iloc[0] - spread

    def prior(params):
        return -0.5 * ((params[label] - centre) / (0.1 * spread)) ** 2

    drawn = sl.sample(model, wrap(Y), 30, 0, tune=60, prior=prior, **given).posterior
    assert float(drawn[label].mean()) == pytest.approx(centre, abs=0.2 * spread)
    if kind == "lag":  # where the intercept moves with rho
        held = fit(kind, fixed={label: centre}).params["const"]
        assert float(drawn["const"].mean()) == pytest.approx(held, abs=0.3 * res.bse["const"])


def test_lag_and_error_models_are_compared_by_ml():
    models = [KINDS[kind][0] for kind in ("lag", "error")]
    ranked = sl.compare(models, Y.ravel(), reml=True, **IN_ROWS)
    assert_allclose(ranked["aic"], sorted(fit(kind).aic for kind in ("lag", "error")))


def test_the_test_of_fit_on_regions_has_its_size_and_power():
    model = sl.SpatialError(sl.lattice_weights((15, 15), standardize=True))
    draws = (model.simulate({"rho": 0.6, "sigma2": 1}, seed) for seed in range(60))
    pvalues = [sl.fit(model, y).goodness_of_fit().pvalue for y in draws]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
    wrong = sl.SAR([(-2, 0), (0, -2)]).simulate(
        {"ar[-2,0]": 0.4, "ar[0,-2]": 0.4, "sigma2": 1}, (15, 15), 0
    )
    assert sl.fit(model, wrong).goodness_of_fit().pvalue < 1e-3


def test_where_reml_has_no_meaning_the_error_says_what_does():
    with pytest.raises(sl.ModelError, match=r"reml=True.*'exact'"):
        fit("sar", method="whittle", reml=True)


class Toy(JointLikelihood):
    """All that a new likelihood needs."""

    name = "toy"

    def forms(self, phi):
        if not self.model.regular(phi):
            return None
        cells = np.argwhere(self.observed)
        cov = self.model.at_lags(self.model.unit(phi), cells[:, None] - cells)[0]
        return Forms(np.linalg.slogdet(cov)[1], self.columns.T @ np.linalg.solve(cov, self.columns))


def test_a_new_likelihood_gets_everything(monkeypatch):
    monkeypatch.setattr(table, "METHODS", (*table.METHODS, Toy))
    toy, exact = (fit("sar", method=name, reml=True) for name in ("toy", "exact"))
    assert toy.method == "toy" and toy.reml
    assert_allclose(toy.params, exact.params, rtol=1e-3)
    held = {toy.params.index[0]: 0.1}
    assert toy.lr_test(held).statistic == pytest.approx(exact.lr_test(held).statistic, abs=1e-3)
    assert_allclose(toy.conf_int(0.3, "profile"), exact.conf_int(0.3, "profile"), rtol=0.01)
    found, wanted = (x.conf_int(0.4, "bootstrap", draws=9, seed=0) for x in (toy, exact))
    assert_allclose(found, wanted, rtol=0.1)
    model, _, given = KINDS["sar"]
    found, wanted = (sl.sample(model, Y, 3, 0, tune=3, method=x, **given) for x in ("toy", "exact"))
    assert_allclose(found.posterior["sigma2"].mean(), wanted.posterior["sigma2"].mean(), rtol=0.1)
