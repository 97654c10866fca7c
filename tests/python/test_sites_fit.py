"""Fits of site autoregressions, against statsmodels, dense algebra and published figures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tsa.api import VAR

import spatlat as sl
from spatlat.methods.sites import covariance, network, steps
from spatlat.methods.sites.symmetric import Factored
from spatlat.models.sites.dynamics import Dynamics

CHAIN = np.eye(3, k=1) + np.eye(3, k=-1)
SPARSE = sl.SiteAR(1, CHAIN, np.triu(CHAIN))


def series(times, sites=3, missing=0.0, seed=0, second=0.0):
    rng, chain = np.random.default_rng(seed), np.eye(sites, k=1)
    x = rng.normal(size=(times + 20, sites)) @ (np.eye(sites) + 0.5 * chain)
    for t in range(2, len(x)):
        x[t] += (0.4 * np.eye(sites) + 0.2 * chain) @ x[t - 1] + second * x[t - 2]
    x = x[20:] + np.arange(sites)
    x[2:][rng.random(x[2:].shape) < missing] = np.nan
    return x


def matrices(params, sites, p, terms):
    """The lags, the precision and the mean, read from the labels."""

    def entry(family, j, k):
        return params.get(
            f"{family}[{j},{k}]",
            params.get(f"{family}[{'own' if j == k else 'neighbors'}]", 0) * (abs(j - k) < 2),
        )

    def square(family):
        return np.array([[entry(family, j, k) for k in range(sites)] for j in range(sites)])

    mean = sum(
        x * np.array([params.get(f"{name}[{j}]", params.get(name, 0)) for j in range(sites)])
        for name, x in {"const": 1, **terms}.items()
    )
    upper = square("prec")
    return [square(f"ar{i + 1}") for i in range(p)], np.triu(upper) + np.triu(upper, 1).T, mean


def dense_llf(params, x, p, terms=()):
    """The density of the observed values under their full covariance, given the first p times."""
    (times, sites), start = x.shape, p * x.shape[1]
    lags, precision, mean = matrices(params, sites, p, dict(terms))
    whiten = np.eye(x.size) - sum(np.kron(np.eye(times, k=-i), a) for i, a in enumerate(lags, 1))
    colour, y = np.linalg.inv(whiten[start:, start:]), (x - mean).ravel()
    y = y[start:] + colour @ whiten[start:, :start] @ y[:start]
    seen = ~np.isnan(y)
    cov = colour[seen] @ np.kron(np.eye(times - p), np.linalg.inv(precision)) @ colour[seen].T
    squares = y[seen] @ np.linalg.solve(cov, y[seen])
    return -(seen.sum() * np.log(2 * np.pi) + np.linalg.slogdet(cov)[1] + squares) / 2


def terms_of_llf(theta, labels, x):
    """Each time's log density, for complete data and one lag."""
    (lag,), precision, mean = matrices(dict(zip(labels, theta, strict=True)), x.shape[1], 1, {})
    errors = (x - mean)[1:] - (x - mean)[:-1] @ lag.T
    return (np.linalg.slogdet(precision)[1] - ((errors @ precision) * errors).sum(axis=1)) / 2


@pytest.mark.parametrize(("p", "mean"), [(1, True), (3, True), (2, False)])
def test_the_free_model_is_statsmodels_var(p, mean):
    x = series(400)
    fit, peer = (
        sl.fit(sl.SiteAR(p), sl.Panel(x), mean=mean),
        VAR(x).fit(p, trend="c" if mean else "n"),
    )
    assert_allclose(fit.coefs, peer.coefs, atol=1e-8, rtol=0)
    assert_allclose(np.linalg.inv(fit.precision), peer.sigma_u_mle, atol=1e-8, rtol=0)
    assert_allclose(fit.innovations[p:], peer.resid, atol=1e-8, rtol=0)
    assert fit.llf == pytest.approx(peer.llf, abs=1e-8)
    if mean:
        assert_allclose(fit.params.filter(like="const"), peer.mean(), atol=1e-8, rtol=0)
        errors = peer.stderr[1:].reshape(p, 3, 3).swapaxes(1, 2).ravel()
        assert_allclose(fit.bse[: 9 * p], errors * (peer.df_resid / peer.nobs) ** 0.5, 1e-8)
        ours, theirs = fit.goodness_of_fit(8), peer.test_whiteness(8, adjusted=True)
        assert (ours.statistic, ours.df) == pytest.approx((theirs.test_statistic, theirs.df))


TERMS = {"u": np.cos(np.arange(40.0))[:, None], "w": np.random.default_rng(5).normal(size=(40, 3))}


@pytest.mark.filterwarnings("ignore:.*(ten values for each|hardly be told from 1)")
@pytest.mark.parametrize("missing", [0, 0.15])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SPARSE, {}),
        (sl.SiteAR(0), {}),
        (sl.SiteAR(2, None, 0), {"mean": False}),
        (sl.SiteAR(2, CHAIN, CHAIN, tie=["all", "const"]), {}),
        (SPARSE, {"fixed": {"ar1[0,1]": 0.1, "prec[1,2]": -0.3, "const[2]": 1.5}}),
        (sl.SiteAR(1, CHAIN, 0, tie="w"), {"exog": TERMS}),
    ],
)
def test_the_fit_is_the_top_of_a_dense_likelihood(model, options, missing):
    x, fixed = series(40, missing=missing), options.get("fixed", {})
    fit = sl.fit(model, sl.Panel(x), **options)
    free = fit.params.drop(list(fixed))

    def llf(theta):
        params = dict(zip(free.index, theta, strict=True)) | fixed
        return dense_llf(params, x, model.p, options.get("exog", {}))

    assert fit.llf == pytest.approx(llf(free.to_numpy()), abs=1e-9)
    assert fit.nobs == np.count_nonzero(~np.isnan(x[model.p :]))
    assert fit.aic == pytest.approx(2 * len(free) - 2 * fit.llf)
    assert fit.params[list(fixed)].to_dict() == fixed
    # The slope times the standard error is about the distance to the top, in standard errors.
    assert np.abs(approx_fprime(free.to_numpy(), llf) * fit.bse[free.index]).max() < 2e-3


@pytest.mark.parametrize("model", [sl.SiteAR(1), SPARSE, sl.SiteAR(1, CHAIN, CHAIN, tie="all")])
def test_covariances_against_numerical_derivatives(model):
    x = series(1001)
    fit = sl.fit(model, sl.Panel(x))
    theta, args = fit.params.to_numpy(), (fit.params.index, x)
    hessian = -approx_hess3(theta, lambda t: terms_of_llf(t, *args).sum())
    # The families are uncorrelated in the limit, which the fit takes as exact.
    family = fit.params.index.str[0].to_numpy()
    bread = np.linalg.inv(hessian * (family == family[:, None]))
    assert_allclose(fit.cov_params(), bread, rtol=1e-4, atol=1e-8)
    assert_allclose(fit.bse, np.linalg.inv(hessian).diagonal() ** 0.5, rtol=5e-3)
    influence = approx_fprime(theta, terms_of_llf, args=args, centered=True) @ bread
    robust = sl.fit(model, sl.Panel(x), cov_type="robust")
    assert_allclose(robust.cov_params(), influence.T @ influence, rtol=1e-4, atol=1e-8)
    assert_allclose(robust.bse, np.linalg.norm(influence, axis=0), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*ten values for each")
def test_with_gaps_the_covariance_inverts_the_dense_hessian():
    x = series(40, 2, missing=0.2)
    fit = sl.fit(sl.SiteAR(1), sl.Panel(x))
    hessian = approx_hess3(
        fit.params.to_numpy(),
        lambda t: dense_llf(dict(zip(fit.params.index, t, strict=True)), x, 1),
    )
    scale = np.outer(fit.bse, fit.bse)
    assert_allclose(fit.cov_params() / scale, np.linalg.inv(-hessian) / scale, atol=5e-3)


def test_imputed_and_robust_errors_are_near_those_of_the_observed_information(monkeypatch):
    panel = sl.Panel(series(2000, missing=0.25))
    exact = sl.fit(SPARSE, panel).bse
    assert_allclose(sl.fit(SPARSE, panel, cov_type="robust").bse, exact, rtol=0.2)
    monkeypatch.setattr(covariance, "_EXACT_WORK", 0)
    fit = sl.fit(SPARSE, panel)
    assert not fit.bse.equals(exact)
    assert_allclose(fit.bse, exact, rtol=0.1)
    assert_allclose(np.diag(fit.cov_params()), fit.bse**2)


def test_a_brief_covariate_has_its_exact_errors_where_others_are_imputed(monkeypatch):
    x, event = series(2000, missing=0.05), np.zeros(2000)
    event[1000:1012], x[1000:1010, 0] = 1, np.nan
    exact = sl.fit(SPARSE, sl.Panel(x), exog={"event": event}).bse.filter(like="event")
    monkeypatch.setattr(covariance, "_EXACT_WORK", 0)
    fit = sl.fit(SPARSE, sl.Panel(x), exog={"event": event})
    assert_allclose(fit.bse[exact.index], exact, rtol=0.01)
    assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    assert exact.iloc[0] > 1.3 * exact.iloc[1:].min()


@pytest.mark.parametrize(("sites", "reach", "tie"), [(210, 1, None), (66, 50, "prec[own]")])
def test_large_networks_solve_the_likelihood_equations(sites, reach, tie):
    """Sparse products, chains of blocks and conjugate gradients all come into play."""
    x, apart = series(1000, sites), np.abs(np.arange(sites) - np.arange(sites)[:, None])
    links = (apart <= reach) | (apart == 2)
    fit = sl.fit(sl.SiteAR(1, links, apart == 1, tie), sl.Panel(x))
    errors, precision = fit.innovations[1:].to_numpy(), fit.precision.to_numpy()
    past, v = x[:-1] - x[:-1].mean(axis=0), np.linalg.inv(precision)
    excess = errors.T @ errors / 999 - v
    assert_allclose(excess[links & (apart >= bool(tie))], 0, atol=1e-4)
    assert_allclose(np.trace(excess), 0, atol=1e-4)
    j, k = np.nonzero(apart <= 1)
    assert_allclose((precision @ errors.T @ past)[j, k] / 999, 0, atol=1e-4)
    information = precision[np.ix_(j, j)] * (past.T @ past)[np.ix_(k, k)]
    assert_allclose(fit.bse[: len(j)] ** 2, np.linalg.inv(information).diagonal(), 1e-8)
    sums = np.linalg.inv(np.eye(sites) - fit.coefs[0])
    assert_allclose(fit.bse[-sites:] ** 2, (sums @ v @ sums.T).diagonal() / 999, 1e-8)


def test_a_chain_of_blocks_equals_a_dense_inverse():
    rng = np.random.default_rng(0)
    band = sparse.diags_array(rng.normal(size=(3, 900)), offsets=[0, 1, 30], shape=(900, 900))
    order = rng.permutation(900)
    matrix = sparse.csr_array(band @ band.T + sparse.eye_array(900))[order][:, order]
    inverse, right = np.linalg.inv(matrix.toarray()), rng.normal(size=(900, 2))
    assert_allclose(Factored(matrix).diagonal(), inverse.diagonal())
    assert_allclose(Factored(matrix) @ right, inverse @ right)


def test_the_largest_root_of_a_large_network():
    ar = 0.3 * np.eye(410) + 0.2 * (np.eye(410, k=1) + np.eye(410, k=-1))
    assert Dynamics(ar, np.eye(410)).radius == pytest.approx(0.3 + 0.4 * np.cos(np.pi / 411))


def test_compare_finds_the_order_on_the_same_times():
    x = series(600, second=-0.3)
    table = sl.compare([sl.SiteAR(p) for p in (1, 2, 3)], sl.Panel(x))
    assert table.index[0] == repr(sl.SiteAR(2))
    assert table["llf"][repr(sl.SiteAR(1))] == pytest.approx(VAR(x[2:]).fit(1).llf)


def test_the_named_tests_are_ratios_of_likelihoods():
    x = series(300)
    fit, alone = sl.fit(sl.SiteAR(1), sl.Panel(x)), np.ones((3, 3))
    alone[1] = alone[:, 1] = 0
    for test, null, df in [
        (fit.common_ar_test(), sl.SiteAR(1, None, 0, "ar[own]"), 8),
        (fit.isolation_test(1), sl.SiteAR(1, alone), 2),
        (fit.equal_variance_test(), sl.SiteAR(1, tie="prec[own]"), 2),
        (fit.lr_test({"prec[0,2]": 0}), sl.SiteAR(1, CHAIN), 1),
    ]:
        ratio = 2 * (fit.llf - sl.fit(null, sl.Panel(x)).llf)
        assert (test.statistic, test.df) == pytest.approx((ratio, df), abs=1e-6)
    longer = sl.fit(sl.SiteAR(2), sl.Panel(x)).lr_test(fit)
    assert longer.statistic == pytest.approx(2 * (VAR(x).fit(2).llf - VAR(x[1:]).fit(1).llf))
    assert longer.pvalue == pytest.approx(stats.chi2.sf(longer.statistic, 9))
    assert sl.independence_test(sl.Panel(x)).pvalue < 1e-9


def test_the_named_tests_allow_for_fixed_values_and_groups():
    panel, alone = sl.Panel(series(200)), [[1, 0, 0], [0, 1, 1], [0, 1, 1]]
    tie = {"c": ["ar1[0,1]", "-ar1[1,0]"]}
    fit = sl.fit(sl.SiteAR(1, tie=tie), panel, fixed={"prec[0,2]": 0, "ar1[2,0]": 0})
    for test, null, df in [
        (fit.common_ar_test(), sl.fit(sl.SiteAR(1, CHAIN, 0, "ar[own]"), panel), 6),
        (
            fit.isolation_test(0),
            sl.fit(sl.SiteAR(1, alone, tie=tie), panel, fixed={"ar1[2,0]": 0}),
            1,
        ),
    ]:
        assert (test.statistic, test.df) == pytest.approx((2 * (fit.llf - null.llf), df))
    with pytest.raises(sl.ModelError, match="no special case"):
        sl.fit(sl.SiteAR(1), panel, fixed={"ar1[0,1]": 0.2}).common_ar_test()


def test_lr_test_refuses_fits_that_are_not_nested():
    x, u = series(200), np.random.default_rng(1).normal(size=(2, 200, 1))
    panel, small = sl.Panel(x), sl.SiteAR(1, 0, 0)
    full = sl.fit(SPARSE, panel, exog={"u": u[0]}, fixed={"ar1[0,0]": 0.4})
    held = {"fixed": {"ar1[0,0]": 0.4}}
    assert full.lr_test(sl.fit(small, panel, exog={"u": u[0]}, **held)).df == 4
    for other, message in [
        (sl.fit(sl.SiteAR(1, None, 0), panel, **held), "no special case"),
        (sl.fit(sl.SiteAR(2, 0, 0), panel, **held), "no special case"),
        (sl.fit(small, panel), "no special case"),
        (sl.fit(small, panel, exog={"u": u[1]}, **held), "no special case"),
        (sl.fit(small, sl.Panel(x + 1)), "same data"),
        (full, "restricts nothing"),
    ]:
        with pytest.raises(sl.ModelError, match=message):
            full.lr_test(other)


@settings(max_examples=6)
@given(
    st.permutations(range(3)),
    st.lists(st.integers(-6, 6), min_size=3, max_size=3),
    st.floats(-1e4, 1e4),
    st.sampled_from([0, 0.1]),
)
def test_order_shift_and_scale_change_nothing(order, powers, shift, missing):
    x, scale = pd.DataFrame(series(150, missing=missing)), 10.0 ** np.array(powers)
    coords, model = np.array([[0.0, 0], [1, 0], [3, 0]]), sl.SiteAR(1, 1, 1)
    fit = sl.fit(model, sl.Panel(x, coords))
    moved = sl.fit(model, sl.Panel(((x + shift) * scale)[order], coords[order]))
    assert moved.llf == pytest.approx(fit.llf - x[1:].count() @ np.log(scale), abs=1e-5)
    lags = fit.params.filter(like="ar1").index
    assert_allclose(moved.tvalues[lags], fit.tvalues[lags], atol=0.01)
    assert_allclose(
        moved.predict(2).mean[[0, 1, 2]] / scale - shift, fit.predict(2).mean, atol=1e-3
    )


def test_results_survive_pickling():
    fit = sl.fit(SPARSE, sl.Panel(series(150, missing=0.1)), exog={"u": np.cos(np.arange(150.0))})
    for _ in range(2):  # before anything is cached, and after
        copy = pickle.loads(pickle.dumps(fit))
        assert str(copy.summary()) == str(fit.summary())
        assert copy.predict().mean.equals(fit.predict().mean)


def changed(column, values):
    x = series(200)
    x[:, column] = values(x)
    return x


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (series(8), "too few"),
        (series(1), "too few"),
        (changed(1, lambda x: np.r_[x[:5, 1], [np.nan] * 195]), "Site 1 has 4 values"),
        (changed(1, lambda x: np.nan), "Site 1 has no values"),
        (changed(1, lambda x: 0.1), "Site 1 is constant"),
        (changed(1, lambda x: np.r_[5, [0.1] * 199]), "Site 1 is (constant|an exact)"),
        (changed(2, lambda x: 3 - 2 * x[:, 0]), "0 and 2 hold the same series"),
        (changed(2, lambda x: x[:, 0] + x[:, 1]), "Site . is an exact linear function"),
        (changed(2, lambda x: np.roll(x[:, 0], 1)), "Site . is an exact linear function"),
        (changed(2, lambda x: np.arange(200)), "Site 2 is an exact linear function"),
        (changed(0, lambda x: x[:, 0] + 1.2 ** np.arange(200)), "Site 0 is explosive"),
        (changed(1, lambda x: 1e-90 * x[:, 1]), "Site 1 varies by .* change its units"),
        (changed(slice(None), lambda x: x * np.resize([1, np.nan], (200, 1))), "No two successive"),
        (series(200) @ [[1, 0, 1], [0, 1, 1], [0, 0, 0]] + 0 * series(200, missing=0.1), "exact"),
    ],
    ids=range(14),
)
def test_data_without_a_maximum_are_refused(x, message):
    with pytest.raises(sl.DataError, match=message):
        sl.fit(sl.SiteAR(1), sl.Panel(x))


def test_doubtful_sites_are_named():
    with pytest.warns(sl.FitWarning, match="0 and 2 hold the same series"):
        sl.fit(sl.SiteAR(1, 0, 0), sl.Panel(changed(2, lambda x: x[:, 0])))
    seldom = changed(1, lambda x: np.where(np.arange(200) % 3, np.nan, x[:, 1]))
    with pytest.warns(sl.FitWarning, match="Site 1 never has values at two successive"):
        sl.fit(sl.SiteAR(1, 0, 0), sl.Panel(seldom))


def test_an_explosive_fit_is_right_and_says_so():
    x = series(200)
    for t in range(1, 200):
        x[t, 0] += 1.03 * x[t - 1, 0]
    with pytest.warns(sl.FitWarning, match="explosive"):
        fit = sl.fit(sl.SiteAR(1), sl.Panel(x))
    assert_allclose(fit.predict(3).mean, VAR(x).fit(1).forecast(x, 3), 1e-8)
    with pytest.raises(sl.ModelError, match="no stationary state"):
        fit.simulate(0)
    with pytest.raises(sl.ModelError, match="overflows"):
        fit.predict(15_000)


@pytest.mark.parametrize(
    ("model", "count", "llf", "ahead", "others"),
    [
        ((1, 0, 0), 24, -44803.62, 0.6629, 0.6629),
        ((1, None, 0), 90, -16980.46, 0.6750, 0.3171),
        ((1, 3, 3), 102, -17831.17, 0.6654, 0.3285),
        ((1,), 222, -16290.97, 0.6457, 0.3123),
        ((3,), 510, -15408.43, 0.6414, 0.3039),
    ],
)
def test_irish_wind(data_file, model, count, llf, ahead, others):
    wind = pd.read_csv(data_file("irish_wind.csv"), index_col=0, parse_dates=True) ** 0.5
    places = pd.read_csv(data_file("irish_wind_stations.csv"))[["lon", "lat"]].to_numpy()
    wind -= wind[:"1970"].mean()
    panel = sl.Panel(wind[:"1970"], places * [np.cos(np.radians(53.5)), 1])
    fit = sl.fit(sl.SiteAR(*model), panel, mean=False)
    assert (len(fit.params), fit.llf) == pytest.approx((count, llf), abs=0.005)
    for given_others, rmse in ((False, ahead), (True, others)):
        errors = (fit.backtest(wind, others=given_others).mean - wind)["1971":].to_numpy()
        assert (errors**2).mean() ** 0.5 == pytest.approx(rmse, abs=5e-5)
    if model == (1,):
        found = [*fit.params[["ar1[RPT,VAL]", "prec[RPT,VAL]"]], fit.bse["ar1[RPT,VAL]"]]
        assert found == pytest.approx([0.2860, -3.1534, 0.0317], abs=5e-5)


@pytest.mark.filterwarnings("ignore:A root of modulus")
def test_mink_and_muskrat(data_file):
    logs = np.log(pd.read_csv(data_file("mink_muskrat.csv"), index_col=0))
    fit = sl.fit(sl.SiteAR(1), sl.Panel(logs))
    assert_allclose(fit.coefs[0], [[0.5987, 0.2172], [-0.5375, 0.9082]], atol=5e-5)
    assert_allclose(fit.bse[:4], [0.0879, 0.0623, 0.0954, 0.0677], atol=5e-5)
    assert_allclose([*fit.params[-2:], fit.llf], [10.816, 13.145, -9.528], atol=5e-4)
    test = fit.lr_test(sl.fit(sl.SiteAR(1, None, 0), sl.Panel(logs)))
    assert (test.statistic, test.df) == pytest.approx((32.46, 2), abs=0.005)
    tie = ["ar[own]", {"c": ["ar1[mink,muskrat]", "-ar1[muskrat,mink]"]}]
    scores = sl.Panel((logs - logs.mean()) / logs.std())
    fit = sl.fit(sl.SiteAR(1, 0, None, tie), scores, mean=False)
    assert_allclose(fit.params[["ar1[own]", "ar[c]"]], [0.777, 0.303], atol=5e-4)
    test = fit.lr_test({"ar[c]": 0})
    assert (test.statistic, test.df) == pytest.approx((28.74, 1), abs=0.005)


def test_rough_rounds_with_gaps_end_where_full_ones_do(monkeypatch):
    near = np.abs(np.arange(8) - np.arange(8)[:, None]) == 1
    data, model = sl.Panel(series(300, 8, missing=0.1)), sl.SiteAR(1, near, near)
    full = sl.fit(model, data)
    monkeypatch.setattr(steps, "_MANY", 0)
    assert (abs(sl.fit(model, data).params - full.params) < 0.02 * full.bse).all()


@pytest.mark.parametrize(
    ("p", "varying", "missing"), [(0, False, 0.1), (2, True, 0.1), (1, True, 0)]
)
def test_a_sparse_network_gives_what_dense_algebra_does(p, varying, missing, monkeypatch):
    rng, near = np.random.default_rng(1), np.abs(np.arange(60) - np.arange(60)[:, None]) == 1
    x = series(120, 60, missing)
    x[0, 3] = np.nan if missing else 0
    exog = {"z": rng.normal(size=x.shape if varying else len(x))}
    monkeypatch.setattr(covariance, "_EXACT_WORK", 0)
    monkeypatch.setattr(network, "_MAX_DENSITY", 1)
    fits = []
    for fewest in (100, 0):
        monkeypatch.setattr(network, "_FEWEST_SITES", fewest)
        fits.append(sl.fit(sl.SiteAR(p, near, near, "all"), sl.Panel(x), exog=exog))
    dense, thin = fits[0], pickle.loads(pickle.dumps(fits[1]))
    assert (abs(thin.params - dense.params) < 1e-5 * dense.bse).all()
    assert thin.llf == pytest.approx(dense.llf, abs=1e-7)
    assert_allclose(thin.bse, dense.bse, rtol=0.1 if missing else 1e-7)


def test_the_scores_of_stretches_are_the_slopes_of_their_likelihoods():
    x, z = series(62), np.random.default_rng(1).normal(size=(62, 3))
    fit = sl.fit(sl.SiteAR(2, CHAIN, CHAIN, "all"), sl.Panel(x), exog={"z": z})
    problem, theta = fit._problem, fit.params.to_numpy() + 0.01
    whole = problem.completed(theta)
    found = covariance.PanelCovariance(problem, theta)._scores(whole.series, 3)

    def heights(theta):
        lags, precision, mean = matrices(pd.Series(theta, fit.params.index), 3, 2, {"z": z})
        y = x - mean
        errors = y[2:] - y[1:-1] @ lags[0].T - y[:-2] @ lags[1].T
        law = stats.multivariate_normal(cov=np.linalg.inv(precision))
        return law.logpdf(errors).reshape(3, -1).sum(axis=1)

    assert_allclose(found, approx_fprime(theta, heights, centered=True).T, atol=1e-6)
