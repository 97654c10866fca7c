"""Fits to logarithms and square roots, and the way back to the data's scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dense_points as dense
import spatlat as sl
from dense_points import ROUGH

FORWARD = {"log": np.log, "sqrt": np.sqrt}
BACK = {"log": np.exp, "sqrt": lambda x: np.maximum(x, 0) ** 2}
SLOPE = {"log": lambda y: 1 / y, "sqrt": lambda y: 0.5 / np.sqrt(y)}
NEW = np.vstack([dense.scatter(4, seed=3), [50, 50]])
both = pytest.mark.parametrize("name", ["log", "sqrt"])


def assert_brought_back(name, found, plain):
    """By integrating over the Gaussian."""
    z = np.linspace(-12, 12, 4801)
    mean, std, weights = (
        np.asarray(plain.mean),
        np.asarray(plain.std),
        stats.norm.pdf(z) * (z[1] - z[0]),
    )
    values = BACK[name](mean[..., None] + std[..., None] * z)
    level = values @ weights
    assert_allclose(found.mean, level, rtol=1e-6)
    assert_allclose(found.std, np.sqrt((values - level[..., None]) ** 2 @ weights), atol=1e-6)
    for limit, latent in zip(found.conf_int(), plain.conf_int(), strict=True):
        assert_allclose(limit, BACK[name](np.asarray(latent)), atol=1e-9)


def fits(name):
    """Roots this near to zero are often censored."""
    at, y = dense.one_variable(100)
    y = BACK[name](y - y.min() + 0.01)
    res = sl.fit(ROUGH, sl.Points(at, y), transform=name)
    return y, res, sl.fit(ROUGH, sl.Points(at, FORWARD[name](y)))


@both
def test_points_are_predicted_on_the_scale_of_the_data(name):
    y, res, latent = fits(name)
    assert_allclose(res.params, latent.params)
    assert_allclose(res.llf, latent.llf + np.log(SLOPE[name](y)).sum())
    assert name in str(res.summary())
    plain = latent.predict(NEW)
    assert_brought_back(name, res.predict(NEW), plain)
    for options in ({}, {"conditional": True}):
        wanted = BACK[name](latent.simulate(NEW, 0, draws=20, **options))
        assert_allclose(res.simulate(NEW, 0, draws=20, **options), wanted)


@both
def test_leave_one_out_scores_are_on_the_scale_of_the_data(name):
    y, res, latent = fits(name)
    found, plain = res.leave_one_out(), latent.leave_one_out()
    assert_brought_back(name, found, plain)
    density = stats.norm.pdf(FORWARD[name](y), plain.mean["value"], plain.std["value"])
    scores = found.scores.loc["value"]
    assert_allclose(scores["log_score"], -np.log(density * SLOPE[name](y)).mean())
    assert_allclose(scores["mae"], np.abs(found.mean["value"] - y).mean())
    assert scores["coverage"] == plain.scores.loc["value", "coverage"]


@both
def test_grids_are_predicted_on_the_scale_of_the_data(name, wheat):
    y = BACK[name](wheat - 2.7)
    y[3:6, 4:9] = np.nan
    gaps, model = np.isnan(y), sl.SAR("rook")
    res, latent = sl.fit(model, y, transform=name), sl.fit(model, FORWARD[name](y))
    assert_allclose(res.params, latent.params)
    found, plain = res.predict(), latent.predict()
    assert_brought_back(name, found, plain)
    assert_array_equal(found.mean[~gaps], y[~gaps])
    wanted = BACK[name](latent.simulate(0, conditional=True))
    assert_allclose(res.simulate(0, conditional=True), wanted)


@both
def test_the_likelihood_of_a_grid_includes_the_jacobian(name, wheat):
    res = sl.fit(sl.SAR("rook"), wheat, "exact", transform=name)
    latent = sl.fit(sl.SAR("rook"), FORWARD[name](wheat), "exact")
    assert_allclose(res.llf, latent.llf + np.log(SLOPE[name](wheat)).sum())


def test_zeros_have_roots_and_a_likelihood_that_follows_their_units():
    at, y = dense.one_variable(100)
    y = BACK["sqrt"](y - np.quantile(y, 0.15))
    mm, cm = (sl.fit(ROUGH, sl.Points(at, y / k), transform="sqrt") for k in (1, 10))
    assert_allclose(cm.llf, mm.llf + 100 * np.log(10))
    assert_allclose(10 * cm.predict(NEW).mean, mm.predict(NEW).mean, rtol=1e-4)
    assert mm.predict(NEW).conf_int()[0].min().item() == 0


@pytest.mark.parametrize("scattered", [False, True])
def test_values_outside_a_transforms_domain_are_explained(scattered, wheat):
    def fit(value, name):
        wheat[0, 0] = value
        data = sl.Points(dense.scatter(500), wheat.ravel()) if scattered else wheat
        return sl.fit(ROUGH, data, transform=name)

    with pytest.raises(sl.DataError, match="zero or negative"):
        fit(0, "log")
    with pytest.raises(sl.DataError, match="negative"):
        fit(-1, "sqrt")
    with pytest.raises(sl.ModelError, match="'sqrt', 'log' or None"):
        fit(1, np.log)


def test_compare_takes_a_transform_on_a_grid(wheat):
    table = sl.compare([sl.SAR()], wheat, transform="log")
    assert table["aic"].item() == pytest.approx(sl.fit(sl.SAR(), wheat, transform="log").aic)
