"""Values that are doubtful, have known errors, or lie under a detection limit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
ROUGH = sl.Matern(0.5) + sl.Nugget()
TRUTH = {"range": 0.3, "sigma2": 1.0, "nugget": 0.02, "const": 10.0}


def survey(count=200, seed=0):
    at = np.random.default_rng(seed).uniform(0, 1, (count, 2))
    return at, ROUGH.simulate(TRUTH, at, seed=seed + 1)


def covariance(at, p):
    return p["sigma2"] * np.exp(-cdist(at, at) / p["range"]) + p["nugget"] * np.eye(len(at))


def said(*arguments, **options):
    return " ".join(sl.fit(ROUGH, sl.Points(*arguments), **options).warnings)


@pytest.mark.parametrize(("count", "method"), [(40, "exact"), (1500, "vecchia"), (1500, "whittle")])
def test_outliers_are_named_and_their_neighbours_are_not(count, method):
    at, y = survey(count)
    assert "outlier" not in said(at, y, method=method)
    y[17] *= 10
    assert "outlier in row 17 (counting from 0)" in said(at, y, method=method)
    y[30] = -999
    names = pd.Index([f"s{i}" for i in range(count)])
    assert "outliers in rows s30, s17:" in said(at, pd.Series(y, names), method=method)


def test_errors_that_disagree_with_std_are_reported():
    at, y = survey()
    assert not said(at, y, fixed=TRUTH)
    assert "about 3 times the predicted std, so intervals are too narrow" in said(
        at, 10 + 3 * (y - 10) / _size(at, y), fixed=TRUTH
    )
    assert "too wide" in said(at, y, fixed={"nugget": 4})


def _size(at, y):
    precision = np.linalg.inv(covariance(at, TRUTH))
    return np.sqrt(np.mean((precision @ (y - 10)) ** 2 / precision.diagonal()) / (1 - 1 / len(y)))


def test_white_noise_is_called_that():
    at, y = survey()
    draws = np.random.default_rng(0).normal(size=(10, 200))
    assert sum("no spatial dependence" in said(at, noise) for noise in draws) >= 9
    assert "no spatial dependence" not in said(at, y + draws[0])


def test_a_floor_under_a_logarithm_and_an_axis_in_other_units_are_doubted():
    at, y = survey()
    amounts = np.exp(y - 10)
    assert "below=" not in said(at, amounts, transform="log")
    assert "below=" in said(at, np.where(y < np.median(y), 1e-6, amounts), transform="log")
    assert "anisotropic='axes'" in said(at * [1e5, 30], y)


@pytest.mark.parametrize("transform", [None, "log"])
def test_known_errors_give_the_dense_likelihood(transform):
    at, y = survey(120)
    at[1], error = at[0], np.tile([0.05, 0.6], 60)
    y += error * np.random.default_rng(2).normal(size=120)
    scale = np.exp(y) if transform else 1
    points = sl.Points(at, scale if transform else y, error=error * scale)

    def llf(p):
        cov = covariance(at, dict(p, nugget=0)) + np.diag(error**2)
        return stats.multivariate_normal.logpdf(y - p["const"], cov=cov) - np.sum(np.log(scale))

    for method, options in (("exact", {}), ("vecchia", {"neighbors": 120})):
        res = sl.fit(sl.Matern(0.5), points, method, reml=False, transform=transform, **options)
        assert res.llf == pytest.approx(llf(res.params), abs=1e-6)
        moves = np.vstack([np.eye(3), -np.eye(3)]) / 100
        assert max(llf(res.params * (1 + x)) for x in moves) < res.llf + 1e-4
    assert np.mean(res.leave_one_out().scores["coverage"]) > 0.88
    with pytest.raises(sl.ModelError, match="neither error="):
        sl.fit(ROUGH, points, "whittle")


def censored_llf(at, y, below, p):
    cov, gap = covariance(at, p), y - p["const"]
    gains = np.linalg.solve(cov[~below][:, ~below], cov[~below][:, below]).T
    left = cov[below][:, below] - gains @ cov[~below][:, below]
    under = stats.multivariate_normal(gains @ gap[~below], left, seed=0, abseps=1e-9, maxpts=20_000)
    seen = stats.multivariate_normal.logpdf(gap[~below], cov=cov[~below][:, ~below])
    return seen + under.logcdf(gap[below])


def test_detection_limits_give_the_censored_likelihood(tmp_path):
    at, y = survey(50)
    below, y = y < (limit := np.quantile(y, 0.2)), np.maximum(y, limit)
    points = sl.Points(at, y, below=below)
    res = sl.fit(ROUGH, points, reml=False, fixed={"nugget": 0.02})
    assert res.llf == pytest.approx(censored_llf(at, y, below, res.params), abs=0.05)
    assert sl.loglike(ROUGH, TRUTH, points) == pytest.approx(
        censored_llf(at, y, below, TRUTH), abs=0.05
    )
    for label in ("range", "sigma2", "const"):
        best = optimize.minimize_scalar(
            lambda x, k=label: -censored_llf(at, y, below, dict(res.params) | {k: x}),
            bounds=res.params[label] * np.array([0.7, 1.3]),
            options={"xatol": 1e-3},
        )
        assert abs(best.x - res.params[label]) < 0.05 * res.bse[label]
    assert (res.resid.to_numpy()[below] + res.params["const"] < limit).all()
    res.save(tmp_path / "fit.json")
    for other in (sl.load(tmp_path / "fit.json", points), pickle.loads(pickle.dumps(res))):
        assert_allclose(other.predict(at[:9] / 2).mean, res.predict(at[:9] / 2).mean, atol=2e-3)
    assert res.lr_test({"range": 0.01}).pvalue < 1e-3
    low, high = res.conf_int(method="bootstrap", draws=40, seed=0).loc["sigma2"]
    assert low < res.params["sigma2"] < high


def test_many_values_under_a_limit_give_nearly_the_whole_fit():
    at, y = survey(1300)
    limit = np.quantile(y, 0.5)
    whole = sl.fit(ROUGH, sl.Points(at, np.exp(y)), transform="log")
    cut = sl.Points(at, np.exp(np.maximum(y, limit)), below=y < limit)
    res = sl.fit(ROUGH, cut, transform="log")
    assert not res.warnings
    assert (abs(res.params - whole.params) < 1.5 * res.bse).all()
    slopes = [x.params["sigma2"] / x.params["range"] for x in (res, whole)]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.15)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"error": -1}, "not negative"),
        ({"error": [1, 2]}, "an entry for each"),
        ({"error": [np.nan] + [1] * 19}, "blank beside a value, in row 0"),
        ({"below": [0.5] * 20}, "True or False"),
        ({"below": [True] * 19 + [False]}, "above its detection limits"),
    ],
)
def test_bad_errors_and_limits_are_named(options, words):
    with pytest.raises(sl.DataError, match=words):
        sl.fit(ROUGH, sl.Points(*survey(20), **options))


@pytest.mark.parametrize("count", [12, 30, 50])
def test_fill_names_a_mistyped_value_and_chooses_without_it(count):
    for seed in range(3):
        at, y = survey(count, seed)
        y[7] *= 10
        filled = sl.fill(sl.Points(at, y), at=at[:1])
        assert "an outlier in row 7 " in " ".join(filled.warnings)
        assert filled.candidates["nobs"].eq(count - 1).all()


def test_a_common_code_for_missing_values_is_named_and_a_plateau_is_not():
    at, y = survey()
    coded = np.where(np.arange(200) % 8, y, -999)
    assert "outliers in rows 0, 8, 16, 24, 32, 40, 48, 56, 64, 72 and 15 more" in said(at, coded)
    at[:50] += 9
    assert "outlier" not in said(at, y + 40 * (np.arange(200) < 50))


def test_fill_keeps_values_under_their_limits():
    at, y = survey(300)
    y += np.random.default_rng(3).normal(0, 0.7, 300)
    below = y < (limit := np.quantile(y, 0.3))
    filled = sl.fill(sl.Points(at, np.maximum(y, limit), below=below))
    low, high = (np.ravel(x)[below] for x in filled.conf_int())
    assert_allclose(np.ravel(filled.mean)[~below], y[~below])
    assert (high < limit).all()
    assert np.mean((low < y[below]) & (y[below] < high)) > 0.85
    assert abs(np.mean(np.ravel(filled.mean)[below] - y[below])) < 0.2
    assert np.ravel(filled.exceedance(low[0]))[below][0] == pytest.approx(0.975)
    assert not np.ravel(filled.exceedance(limit))[below].any()


def test_degrees_asked_of_a_national_grid_are_doubted():
    at, y = survey(40)
    res = sl.fit(ROUGH, sl.Points(at * 3e5 + 1e5, y))
    assert "look like degrees" in res.predict(at + np.array([-2, 52])).warnings[0]
