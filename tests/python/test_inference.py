"""Standard errors, tests, intervals, model choice and posterior draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, kstest

import spatlat as sl
from cases import CASES, PAIR
from reference import hessian, punch, rook, shift

ROOK = sl.SAR("rook")


@pytest.fixture
def res(wheat):
    return sl.fit(ROOK, wheat)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("sar", m) for m in ("circulant", "interior", "guyon", "whittle", "finite", "exact")),
        ("car", "circulant"),
        ("product", "circulant"),
        ("ma", "whittle"),
        ("ma", "modified"),
        ("ma", "kent_mardia"),
        ("spectral", "whittle"),
    ],
)
def test_hessian_errors_are_the_observed_curvature(name, method):
    model, x = CASES[name].model, CASES[name].simulate((14, 15))
    res = sl.fit(model, x, method, mean=False, cov_type="hessian")
    curvature = hessian(lambda p: -sl.loglike(model, p, x, method), res.params, 0.003 * res.bse)
    assert_allclose(res.bse, np.sqrt(np.diag(np.linalg.inv(curvature))), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "method"), [("sar", "interior"), ("ar", "yule_walker"), ("ma", "whittle")]
)
@pytest.mark.parametrize(("noise", "excess"), [("laplace", 3), ("uniform", -1.2)])
def test_robust_errors_add_the_kurtosis_to_the_scale(name, method, noise, excess):
    model = CASES[name].model
    x = model.simulate(CASES[name].params, (200, 200), 0, noise=noise)
    plain, robust = (sl.fit(model, x, method, cov_type=c) for c in ("gaussian", "robust"))
    added = (robust.bse**2 - plain.bse**2) * plain.nobs / plain.params["sigma2"] ** 2
    assert_allclose(added, [0, 0, excess, 0], rtol=0.15, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "rows", "targets"),
    [
        ("ar[1,0] = ar[0,1]", [[1, -1, 0, 0]], [0]),
        ("ar[1, 0] == ar[0, 1] = .2", [[1, 0, 0, 0], [0, 1, 0, 0]], [0.2, 0.2]),
        ("2*ar[1,0] + 2 ar[0,1] - 0.5 = 1e-1", [[2, 2, 0, 0]], [0.6]),
        ("-ar[1,0] = -0.2; const = 4", [[1, 0, 0, 0], [0, 0, 0, 1]], [0.2, 4]),
        (["sigma2 = 0.1", "ar[0,1]"], [[0, 0, 1, 0], [0, 1, 0, 0]], [0.1, 0]),
    ],
)
def test_wald(res, text, rows, targets):
    rows = np.array(rows)
    gap = rows @ res.params.to_numpy() - targets
    wanted = gap @ np.linalg.solve(rows @ res.cov_params().to_numpy() @ rows.T, gap)
    test = res.wald_test(text)
    assert_allclose(
        [test.statistic, test.df, test.pvalue], [wanted, len(rows), chi2.sf(wanted, len(rows))]
    )


@pytest.mark.parametrize(
    "text",
    [
        *("", "ar = 0", "ar[1,0] =", "ar[1,0] > 0", "ar[1,0] * ar[0,1] = 0", "1 = 2"),
        *("const = 1, const = 2", "const = 4, sigma2 =", "const = 1e999", 3, None),
    ],
)
def test_bad_hypotheses(res, text):
    with pytest.raises(sl.ModelError, match="hypothesis"):
        res.wald_test(text)


@pytest.mark.parametrize("method", ["interior", "whittle", "finite"])
def test_likelihood_ratio(wheat, method):
    full, tied = (sl.fit(sl.SAR("rook", tie=tie), wheat, method) for tie in ("pairs", "all"))
    held = sl.fit(ROOK, wheat, method, fixed={"ar[0,1]": 0, "sigma2": 0.1})
    for given, small, df in ((tied, tied, 1), ({"ar[0,1]": 0, "sigma2": 0.1}, held, 2)):
        test = full.lr_test(given)
        assert (test.statistic, test.df) == (pytest.approx(2 * (full.llf - small.llf)), df)


@pytest.mark.parametrize("method", ["interior", "guyon", "whittle", "debiased", "taper", "exact"])
def test_the_likelihood_ratio_for_the_mean_is_near_wald(method):
    res = sl.fit(CASES["ar"].model, CASES["ar"].simulate((18, 20)), method)
    value = res.params["const"] + 2 * res.bse["const"]
    assert res.lr_test({"const": value}).statistic == pytest.approx(4, abs=2)


@pytest.mark.parametrize("method", ["interior", "debiased", "taper", "modified", "finite"])
def test_a_mean_near_the_estimate_is_accepted(method):
    res = sl.fit(ROOK, CASES["sar"].simulate((27, 31)), method)
    for z in (-0.5, 0, 0.5):
        assert res.lr_test({"const": res.params["const"] + z * res.bse["const"]}).pvalue > 0.2


@pytest.mark.parametrize("name", ["sar", "car", "ma", "arma_1d", "product_3d", "spectral"])
def test_goodness_of_fit_accepts_the_true_model(name):
    case = CASES[name]
    grids = (
        case.simulate((round(1700 ** (1 / case.model.ndim)),) * case.model.ndim, s)
        for s in range(12)
    )
    pvalues = [sl.fit(case.model, x, "taper").goodness_of_fit().pvalue for x in grids]
    assert kstest(pvalues, "uniform").pvalue > 0.005


@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize("name", ["sar", "car", "ar", "spectral"])
def test_goodness_of_fit_rejects_a_wrong_model(name, share):
    x = punch(CASES["product"].simulate((50, 50)), share)
    assert sl.fit(CASES[name].model, x).goodness_of_fit().pvalue < 1e-4


@pytest.mark.parametrize(
    ("model", "fixed", "lags", "df"),
    [(ROOK, {}, 2, 10), (ROOK, {"ar[1,0]": 0.2, "ar[0,1]": 0.1}, 2, 12), (sl.CAR(), {}, None, 4)],
)
def test_goodness_of_fit_degrees_of_freedom(model, fixed, lags, df):
    res = sl.fit(model, CASES["car"].simulate((30, 30)), fixed=fixed)
    assert res.goodness_of_fit(lags).df == df


@pytest.mark.parametrize(("shape", "share"), [(900, 0), ((30, 30), 0.2), ((10, 10, 10), 0)])
def test_independence_holds_for_white_noise(shape, share):
    grids = (punch(np.random.default_rng(s + 1).normal(size=shape), share) for s in range(200))
    assert kstest([sl.independence_test(x).pvalue for x in grids], "uniform").pvalue > 0.005


def test_a_missing_border_does_not_change_the_independence_test(wheat):
    padded = sl.independence_test(np.pad(wheat, 3, constant_values=np.nan))
    assert padded.statistic == pytest.approx(sl.independence_test(wheat).statistic)


@pytest.mark.parametrize("family", [sl.SAR, sl.CAR])
def test_innovations_of_an_autoregression(family):
    x = punch(CASES["car"].simulate((30, 30)) + 3, 0.05)
    res = sl.fit(family("rook"), x)
    weights = rook(*res.params.iloc[:2])
    wanted = sum(w * shift(x - res.params["const"], k) for k, w in weights.items())
    assert_allclose(res.innovations, wanted, atol=1e-10)


def test_innovations_recover_the_noise_of_a_moving_average():
    e = np.random.default_rng(0).normal(size=(41, 41))
    x = e[1:, 1:] + 0.3 * e[:-1, 1:] + 0.2 * e[1:, :-1]
    res = sl.fit(sl.ARMA(ma=PAIR), x, mean=False, fixed=CASES["ma"].params)
    assert_allclose(res.innovations[20:, 20:], e[21:, 21:], atol=1e-5)


@pytest.mark.parametrize(
    ("name", "method"),
    [("sar", "interior"), ("car", "finite"), ("ar", "yule_walker"), ("spectral", "whittle")],
)
def test_profile_limits_lie_on_the_chi_square_contour(name, method):
    model, x = CASES[name].model, CASES[name].simulate((20, 20))
    res = sl.fit(model, x, method)
    limits = res.conf_int(0.1, "profile")
    for label in model.labels:
        assert limits.loc[label, 0] < res.params[label] < limits.loc[label, 1]
        for value in limits.loc[label]:
            drop = res.llf - sl.fit(model, x, method, fixed={label: value}).llf
            assert 2 * drop == pytest.approx(chi2.ppf(0.9, 1), abs=0.01)


@pytest.mark.parametrize(("name", "method"), [("sar", "interior"), ("car", "pseudo")])
def test_bootstrap_is_seeded_and_near_wald(name, method):
    x = punch(CASES[name].simulate((40, 40)), 0.03)
    res = sl.fit(CASES[name].model, x, method, fixed={"ar[0,1]": 0.1})
    found, again = (res.conf_int(0.2, "bootstrap", draws=99, seed=1) for _ in range(2))
    assert found.equals(again)
    assert (found - res.conf_int(0.2)).abs().le(0.6 * res.bse, axis=0).all(axis=None)


def test_bootstrap_about_an_estimate_that_may_be_refitted_past_the_edge():
    res = sl.fit(sl.ARMA(ma=PAIR), CASES["ma"].simulate((12, 12), 1), "moments")
    limits = res.conf_int(method="bootstrap", draws=99, seed=0)
    assert ((limits[0] < res.params) & (res.params < limits[1])).all()


@pytest.mark.parametrize(
    ("names", "shape", "method", "nobs"),
    [
        ("product sar ar", (30, 30), "interior", 27 * 28),
        ("sar car", (40, 40), "guyon", 1600),
        ("ma car spectral", (16, 16), "exact", 256),
        ("rook_ma ar spectral", (40, 40), "debiased", 1600),
    ],
)
def test_compare_ranks_the_true_model_first(names, shape, method, nobs):
    cases = [CASES[name] for name in names.split()]
    table = sl.compare([case.model for case in cases[::-1]], cases[0].simulate(shape))
    assert table.index[0] == repr(cases[0].model)
    assert (set(table["method"]), set(table["nobs"])) == ({method}, {nobs})
    assert_allclose(table["bic"], np.log(nobs) * table["k"] - 2 * table["llf"])


@pytest.mark.parametrize(
    ("name", "options"), [("sar", {}), ("spectral", {"method": "whittle", "fixed": {"const": 0}})]
)
def test_the_posterior_is_seeded_and_near_the_maximum(name, options):
    pytest.importorskip("emcee")
    pytest.importorskip("arviz")
    model, x = CASES[name].model, CASES[name].simulate((30, 30))
    res = sl.fit(model, x, **options)

    def draws(count, seed):
        found = sl.sample(model, x, count, seed, tune=count // 4, **options).posterior
        return pd.DataFrame({label: found[label].to_numpy().ravel() for label in found.data_vars})

    found, free = draws(120, 0), res.bse[res.bse > 0]
    assert list(found) == list(free.index)
    assert_allclose((found.mean() - res.params[free.index]) / free, 0, atol=0.4)
    assert_allclose(found.std(), free, rtol=0.2)
    short = draws(12, 1)
    assert short.equals(draws(12, 1))
    assert not short.equals(draws(12, 2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r, x: r.conf_int(1.5), "alpha"),
        (lambda r, x: r.conf_int(method="exact"), "profile"),
        (lambda r, x: r.conf_int(method="bootstrap", draws=5), "from 40"),
        (lambda r, x: r.goodness_of_fit(0), "lags"),
        (lambda r, x: r.lr_test(r), "fewer free"),
        (lambda r, x: r.lr_test({"rho": 0}), "no parameter"),
        (lambda r, x: r.lr_test(sl.fit(ROOK, x + 1)), "same data"),
        (lambda r, x: sl.fit(ROOK, x, fixed={"const": 4}).wald_test("const = 3"), "fixed"),
        (lambda r, x: sl.fit(ROOK, x, "robinson").conf_int(method="profile"), "likelihood"),
        (lambda r, x: sl.fit(ROOK, x, cov_type="HC3"), "robust"),
        (lambda r, x: sl.fit(ROOK, x, cov_type="cluster"), "cluster"),
        (lambda r, x: sl.fit(sl.SAR(PAIR), x, "whittle", cov_type="cluster"), "yule_walker"),
        (lambda r, x: sl.loglike(sl.CAR(), r.params, x, "pseudo"), "no likelihood"),
        (lambda r, x: sl.compare([], x), "list of models"),
        (lambda r, x: sl.compare([sl.CAR()], x, "coding"), "no likelihood"),
        (lambda r, x: sl.compare([ROOK, sl.SAR(PAIR)], x, "modified"), "other cells"),
    ],
)
def test_bad_requests(res, wheat, call, words):
    with pytest.raises((sl.ModelError, sl.DataError), match=words):
        call(res, wheat)
