"""Forecasts, fills and simulations of panels, against statsmodels and Gaussian conditioning."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_discrete_lyapunov
from statsmodels.tsa.api import VAR

import spatlat as sl

CHAIN = np.eye(3, k=1) + np.eye(3, k=-1)
TIMES, STEPS = 120, 4
TRUTH = {
    **{"ar1[0,0]": 0.5, "ar1[0,1]": 0.3, "ar1[1,0]": -0.2, "ar1[1,1]": 0.6},
    **{"prec[0,0]": 2, "prec[0,1]": -0.8, "prec[1,1]": 1, "const[0]": 3, "const[1]": -1},
}


def series(times):
    x = np.random.default_rng(0).normal(size=(times, 3)) @ (np.eye(3) + 0.3 * CHAIN)
    for t in range(2, times):
        x[t] += (0.5 * np.eye(3) + 0.2 * np.triu(CHAIN)) @ x[t - 1] - 0.2 * x[t - 2]
    return x + np.arange(3)


def conditioned(fit, x, trend):
    """The mean and covariance of every cell, given those observed.

    Before the model starts, each site is independent, with its sample mean and variance.
    """
    p, level = len(fit.coefs), trend.copy()
    whiten = np.eye(x.size)
    for i, lag in enumerate(fit.coefs, 1):
        whiten[3 * p :] -= np.kron(np.eye(len(x), k=-i), lag)[3 * p :]
    shocks = [np.diag(np.nanvar(x, axis=0))] * p + [np.linalg.inv(fit.precision)] * (len(x) - p)
    colour = np.linalg.inv(whiten)
    level = level.ravel() + colour[:, : 3 * p] @ (np.nanmean(x, axis=0) - trend[:p]).ravel()
    cov, seen = colour @ block_diag(*shocks) @ colour.T, ~np.isnan(x.ravel())
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    return (level + gain @ (x.ravel() - level)[seen]).reshape(x.shape), cov - gain @ cov[seen]


def assert_drawn_from(draws, mean, cov):
    """Each moment is within four and a half standard errors."""
    scale = np.sqrt(cov.diagonal())
    z, error = (draws - mean) / scale, 4.5 / np.sqrt(len(draws))
    assert_allclose(z.mean(axis=0), 0, atol=error)
    assert_allclose(z.T @ z / len(z), cov / np.outer(scale, scale), atol=error * np.sqrt(2))


@pytest.fixture(scope="module", params=[0, 1, 2])
def gappy(request):
    """Gaps at the start and the end, at whole times, and in a long run."""
    rng = np.random.default_rng(1)
    u = rng.normal(size=(TIMES + STEPS, 3))
    x = series(TIMES + STEPS) + u
    x[rng.random(x.shape) < 0.05] = np.nan
    x[0, 1] = x[1, 2] = x[30:33] = x[50:60, 0] = x[TIMES - 2, 0] = x[TIMES - 1, 1:] = np.nan
    x[TIMES:] = np.nan
    model = sl.SiteAR(request.param, CHAIN, np.triu(CHAIN), tie="u")
    fit = sl.fit(model, sl.Panel(x[:TIMES]), exog={"u": u[:TIMES]})
    trend = fit.params.filter(like="const").to_numpy() + fit.params["u"] * u
    return fit, x, u, *conditioned(fit, x, trend)


@pytest.mark.parametrize("p", [1, 3])
def test_forecasts_equal_statsmodels_var(p):
    x = series(300)
    found, peer = sl.fit(sl.SiteAR(p), sl.Panel(x)).predict(12), VAR(x).fit(p)
    assert_allclose(found.mean, peer.forecast(x, 12), atol=1e-8, rtol=0)
    # statsmodels divides by the residual degrees of freedom, and maximum likelihood by the times.
    variances = peer.mse(12).diagonal(axis1=1, axis2=2) * peer.df_resid / peer.nobs
    assert_allclose(found.std, variances**0.5, atol=1e-8, rtol=0)
    assert list(found.mean.index) == list(range(300, 312))


def test_fills_and_forecasts_equal_dense_conditioning(gappy):
    fit, x, u, mean, cov = gappy
    filled, ahead = fit.predict(), fit.predict(STEPS, exog={"u": u[TIMES:]})
    assert_allclose(np.vstack([filled.mean, ahead.mean]), mean, atol=1e-9)
    assert_allclose(np.vstack([filled.std, ahead.std]).ravel() ** 2, cov.diagonal(), atol=1e-9)
    seen = ~np.isnan(x[:TIMES])
    assert (filled.mean.to_numpy()[seen] == x[:TIMES][seen]).all()
    both = fit.predict(data=x, exog={"u": u})
    assert_allclose(both.mean, mean, atol=1e-9)
    assert_allclose(both.std[TIMES:], ahead.std)


def test_conditional_draws_have_the_dense_moments(gappy):
    fit, x, u, mean, cov = gappy
    gaps, future = np.flatnonzero(np.isnan(x[:TIMES])), slice(3 * TIMES, None)
    draws = fit.simulate(0, conditional=True, draws=1500).reshape(1500, -1)
    assert_drawn_from(draws[:, gaps], mean.flat[gaps], cov[np.ix_(gaps, gaps)])
    assert (np.delete(draws, gaps, axis=1) == np.delete(x[:TIMES], gaps)).all()
    paths = fit.simulate(0, steps=STEPS, draws=20_000, exog={"u": u[TIMES:]})
    assert_drawn_from(paths.reshape(20_000, -1), mean.flat[future], cov[future, future])


def test_backtests_equal_predictions_of_hidden_values():
    x = series(200)
    fit = sl.fit(sl.SiteAR(2, CHAIN, CHAIN), sl.Panel(x))
    hidden = x[:51].copy()
    hidden[50, 1] = np.nan
    for found, expected, sites in [
        (fit.backtest(), fit.predict(1, data=x[:50]), [0, 1, 2]),
        (fit.backtest(others=True), fit.predict(data=hidden), [1]),
    ]:
        assert_allclose(found.mean.loc[50, sites], expected.mean.loc[50, sites])
        assert_allclose(found.std.loc[50, sites], expected.std.loc[50, sites])
        assert found.mean[:2].isna().all(axis=None)


def test_simulation_is_stationary_from_the_first_time():
    ar, errors = np.array([[0.5, 0.3], [-0.2, 0.6]]), np.linalg.inv([[2, -0.8], [-0.8, 1]])
    same = solve_discrete_lyapunov(ar, errors)
    x = sl.SiteAR(1).simulate(TRUTH, (200, 2), 0)
    assert (x == sl.SiteAR(1).simulate(TRUTH, (200, 2), 0)).all()
    fit = sl.fit(sl.SiteAR(1), sl.Panel(x), fixed=TRUTH)
    assert_allclose(fit.simulate(0), x)
    draws = fit.simulate(1, draws=500)[:, :2].reshape(500, 4)
    assert_drawn_from(draws, [3, -1, 3, -1], np.block([[same, same @ ar.T], [ar @ same, same]]))


def test_a_fit_recovers_the_simulated_parameters():
    truth = TRUTH | {"ar2[0,0]": -0.2, "ar2[0,1]": 0, "ar2[1,0]": 0.2, "ar2[1,1]": 0.1}
    fit = sl.fit(sl.SiteAR(2), sl.Panel(sl.SiteAR(2).simulate(truth, (5000, 2), 0)))
    assert ((fit.params - pd.Series(truth)) / fit.bse).abs().max(skipna=False) < 3.5


def test_unsorted_and_skipped_dates_are_gaps_in_their_place():
    x, dates = series(150), pd.date_range("2020-01", periods=152, freq="MS")
    frame = pd.DataFrame(x, dates[:150], list("abc")).drop(dates[[40, 148]])
    x[[40, 148]] = np.nan
    found = sl.fit(sl.SiteAR(1), sl.Panel(frame.sample(frac=1, random_state=0))).predict(2).mean
    assert_allclose(found, sl.fit(sl.SiteAR(1), sl.Panel(x)).predict(2).mean)
    assert (list(found.index), list(found)) == (list(dates[150:]), list("abc"))


def test_empty_times_at_the_ends_are_filled_but_not_fitted():
    x, blank = series(150), np.full((2, 3), np.nan)
    plain, padded = (sl.fit(sl.SiteAR(1), sl.Panel(y)) for y in (x, np.vstack([blank, x, blank])))
    assert_allclose(padded.params, plain.params)
    assert_allclose(padded.predict().mean[-2:], plain.predict(2).mean)
    assert_allclose(padded.predict(1).std, plain.predict(3).std[-1:])


def test_a_log_transform_gives_lognormal_forecasts():
    x = series(150)
    plain = sl.fit(sl.SiteAR(1), sl.Panel(x))
    logged = sl.fit(sl.SiteAR(1), sl.Panel(np.exp(x)), transform="log")
    assert logged.llf == pytest.approx(plain.llf - x[1:].sum())
    normal, found = plain.predict(3), logged.predict(3)
    assert_allclose(found.mean, np.exp(normal.mean + normal.std**2 / 2))
    assert_allclose(found.conf_int(), np.exp(normal.conf_int()))


def test_bad_requests_name_their_cause(gappy):
    fit, x, u, *_ = gappy
    for options, message in [
        ({"steps": 0}, "steps"),
        ({"steps": 2}, "'u'|exog"),
        ({"steps": 2, "exog": {"u": u[:2] * np.nan}}, "missing|NaN"),
        ({"exog": {"u": u}}, "with steps="),
        ({"data": x[:, :2]}, "the fit's sites"),
    ]:
        with pytest.raises((sl.DataError, sl.ModelError), match=message):
            fit.predict(**options)
