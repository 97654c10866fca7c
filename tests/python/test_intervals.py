"""The default intervals and tests, against the cases in which they are known exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
ROUGH = sl.Matern(0.5) + sl.Nugget()


def scattered(count, seed, reach=0.25, nugget=0.1):
    at = np.random.default_rng(seed).uniform(size=(count, 2))
    return at, ROUGH.simulate({"range": reach, "sigma2": 1, "nugget": nugget}, at, seed + 1000)


@pytest.mark.parametrize("kind", ["grid", "points", "regions"])
def test_independent_values_get_the_t_and_f_of_least_squares(kind):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(14, 2)), rng.normal(size=14)
    exog, design = {"a": x[:, 0], "b": x[:, 1]}, np.column_stack([np.ones(14), x])
    if kind == "regions":
        res = sl.fit(sl.SpatialError(sl.lattice_weights(14)), y, exog=exog, fixed={"rho": 0})
    else:
        res = sl.fit(sl.Nugget(), y if kind == "grid" else sl.Points(range(14), y), exog=exog)
    beta, (squares,) = np.linalg.lstsq(design, y)[:2]
    cov = squares / 11 * np.linalg.inv(design.T @ design)
    errors = np.sqrt(cov.diagonal())
    wanted = beta[:, None] + np.outer(errors, stats.t.interval(0.95, 11))
    assert_allclose(res.conf_int().iloc[-3:], wanted, rtol=3e-3)
    assert_allclose(res.pvalues.iloc[-3:], 2 * stats.t.sf(abs(beta / errors), 11), rtol=3e-3)
    test, f = res.wald_test("a = b = 0"), beta[1:] @ np.linalg.solve(cov[1:, 1:], beta[1:]) / 2
    assert_allclose([test.statistic, test.df, test.df_denom], [f, 2, 11], rtol=3e-3)


def test_the_mean_has_satterthwaite_s_degrees_of_freedom():
    at, y = scattered(60, 3, 0.1)
    res, apart = sl.fit(sl.Matern(0.5), sl.Points(at, y)), cdist(at, at)

    def variance(theta):
        return theta[1] / np.linalg.solve(np.exp(-apart / theta[0]), np.ones(60)).sum()

    theta = res.params.to_numpy()[:2]
    slope = np.array([variance(theta + h) - variance(theta - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    df = 2 * variance(theta) ** 2 / (slope @ res.cov_params().to_numpy()[:2, :2] @ slope)
    half = stats.t.ppf(0.95, df) * variance(theta) ** 0.5
    assert_allclose(res.conf_int(0.1).loc["const"] - res.params["const"], [-half, half], rtol=0.01)
    assert res.wald_test("const = 0").pvalue == pytest.approx(res.pvalues["const"])


@pytest.mark.parametrize("seed", range(3))
def test_the_default_limits_of_few_points_are_the_profile_s(seed):
    res = sl.fit(ROUGH, sl.Points(*scattered(70, seed)))
    limits = res.conf_int().iloc[:3]
    assert res.reml and (limits[0] >= 0).all()
    for label, pair in limits.iterrows():
        for value in pair[(pair > 0) & np.isfinite(pair)]:
            assert res.lr_test({label: value}).pvalue == pytest.approx(0.05, abs=0.005)


def test_a_long_range_has_no_upper_limit_and_a_nugget_at_zero_is_ordinary():
    res = sl.fit(ROUGH, sl.Points(*scattered(50, 2, 0.5, 0)))
    assert res.params["nugget"] < 1e-4 and not res.warnings
    limits = res.conf_int()
    assert limits.loc["nugget", 0] == 0 < limits.loc["nugget", 1] < 0.2
    assert np.isinf(limits.loc[["range", "sigma2"], 1]).all()
    assert res.pvalues["nugget"] == pytest.approx(0.5, abs=0.05)
    assert "inf" in res.summary()


@pytest.mark.parametrize("side", [6, 21])
def test_limits_stay_where_the_model_is_valid(side):
    model = sl.SpatialLag(sl.lattice_weights((side, side), standardize=True))
    res = sl.fit(model, np.add.outer(range(side), range(side)) + np.eye(side) / side)
    assert res.conf_int(1e-3).loc["rho", 1] < 1 < res.conf_int(1e-3, "wald").loc["rho", 1]
    walk = np.random.default_rng(0).normal(size=25 * side).cumsum()
    res = sl.fit(sl.SAR([(-1,)]), walk)
    assert res.conf_int(1e-4).iloc[0, 1] <= 1 < res.conf_int(1e-4, "wald").iloc[0, 1]


@pytest.mark.parametrize(("noise", "excess"), [("gaussian", 0), ("laplace", 3)])
@pytest.mark.parametrize("side", [100, 400])
def test_a_variance_s_interval_allows_for_kurtosis(noise, excess, side):
    truth = {"ar[1,0]": 0.1, "ar[0,1]": 0.1, "sigma2": 1}
    res = sl.fit(sl.SAR(), sl.SAR().simulate(truth, (side, side), 0, noise=noise))
    ratios = np.diff(res.conf_int()) / np.diff(res.conf_int(method="wald"))
    assert_allclose(ratios.ravel(), [1, 1, (1 + excess / 2) ** 0.5, 1], rtol=0.08)


def test_a_short_record_s_interval_is_moved_by_the_bias_of_least_squares():
    x = sl.SAR([(-1,)]).simulate({"ar[-1]": 0.6, "sigma2": 1}, 60 * 8, 0).reshape(8, 60).T
    res = sl.fit(sl.SiteAR(1, 0, 0), sl.Panel(x))
    shifts = (res.conf_int().mean(axis=1) - res.params).iloc[:8]
    assert shifts.mean() == pytest.approx((1 + 3 * res.params.iloc[:8].mean()) / 60, abs=0.015)


def test_a_persistent_short_record_warns_and_names_the_bootstrap():
    x = sl.SAR([(-1,)]).simulate({"ar[-1]": 0.9, "sigma2": 1}, 120, 0).reshape(3, 40).T
    assert "bootstrap" in sl.fit(sl.SiteAR(1, 0, 0), sl.Panel(x)).warnings[0]


def test_where_no_profile_can_be_had_a_rough_interval_says_so():
    res = sl.fit(sl.Matern(0.5), sl.Points(*scattered(200, 0, 0.3, 0)), "whittle")
    with pytest.warns(sl.FitWarning, match="rough.*bootstrap"):
        res.conf_int()
    assert "rough" in res.summary()


@pytest.mark.parametrize("kind", ["grid", "points"])
def test_a_new_independent_value_gets_student_s_interval(kind):
    y = np.append(np.random.default_rng(0).normal(size=12), np.nan)
    res = sl.fit(sl.Nugget(), y if kind == "grid" else sl.Points(range(13), y))
    found = res.predict() if kind == "grid" else res.predict([[12.0]])
    wanted = stats.t.interval(0.95, 11, np.nanmean(y), np.nanstd(y, ddof=1) * (13 / 12) ** 0.5)
    assert_allclose([np.ravel(limit)[-1] for limit in found.conf_int()], wanted, rtol=3e-3)


def test_only_estimated_parameters_widen_a_prediction():
    at, y = scattered(40, 1)
    res = sl.fit(ROUGH, sl.Points(at[:30], y[:30]))
    held = sl.fit(ROUGH, sl.Points(at[:30], y[:30]), fixed=res.params.iloc[:3])
    loose, known = res.predict(at[30:]), held.predict(at[30:])
    assert_allclose(loose.std, known.std, rtol=1e-6)
    assert_allclose(known.quantile(0.975), known.mean + 1.959964 * known.std, rtol=1e-6)
    ratios = (loose.quantile(0.975) - loose.mean) / (1.959964 * loose.std)
    assert 1.02 < ratios.min().item() < ratios.max().item() < 1.9
