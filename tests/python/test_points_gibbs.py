"""Compound Poisson sheets, and the Gibbs sampler that predicts from them."""

import numpy as np
import pandas as pd
import pytest

import spatlat as sl
from spatlat.models.base import law_of
from spatlat.models.points.poisson import Kernel
from spatlat.prediction.knots import knot_design

PAIR = {
    "lambda[1]": -2.0,
    "lambda[2]": -1.0,
    "phi[1,1]": 0.7,
    "phi[2,1]": 0.9,
    "phi[2,2]": 0.6,
    "psi[2,1]": 0.2,
    "sigma2[1]": 1.5,
    "sigma2[2]": 0.6,
}
NOISE = {"nugget[1,1]": 0.3, "nugget[2,1]": 0.2, "nugget[2,2]": 0.4}
ONE = {"lambda[1]": -1.0, "sigma2[1]": 2.0}


def assert_products_average(first, second, expected):
    products = first[:, :, None] * second[:, None, :]
    errors = products.std(axis=0) / len(products) ** 0.5
    assert (errors < 0.06 * np.abs(expected).max()).all()
    assert (np.abs(products.mean(axis=0) - expected) < 4 * errors).all()


@pytest.mark.parametrize(("ndim", "intensity"), [(1, None), (2, 0.4), (3, 0.03)])
def test_a_poisson_sheet_has_the_covariance_even_at_the_edge(ndim, intensity):
    model, lag = sl.CARMA(2, 1) + sl.Nugget(), np.full(ndim, 0.4)
    line = np.outer(np.arange(5000), 5 * np.eye(ndim)[0])
    values = model.simulate(
        PAIR | NOISE, np.vstack([line, line + lag]), 1, sheet="poisson", intensity=intensity
    )
    here, there = np.split(values, 2)
    assert_products_average(here, here, model.autocovariance(PAIR | NOISE, 0 * lag))
    assert_products_average(here, there, model.autocovariance(PAIR | NOISE, lag))


def test_a_poisson_sheet_on_the_globe_has_the_covariance():
    model, params = sl.CARMA(1, 0), {"lambda[1]": -0.02, "sigma2[1]": 1.0}
    here = np.random.default_rng(0).uniform([-180, -80], [180, 80], (3000, 2))
    both = np.vstack([here, here + np.array([0, 0.5])])
    first, second = np.split(
        model.simulate(params, both, 1, lonlat=True, sheet="poisson", intensity=2e-4), 2
    )
    assert_products_average(first, first, model.autocovariance(params, [0, 0]))
    assert_products_average(first, second, model.autocovariance(params, [0, 55.6]))


def test_the_intensity_sets_the_kurtosis():
    line = 6.0 * np.arange(40_000)
    values = sl.CARMA(1, 0).simulate(ONE, line, 0, sheet="poisson", intensity=0.5)
    # By Campbell's theorem the excess is 3 ∫G⁴ / (intensity (∫G²)²).
    assert np.mean(values**4) / np.mean(values**2) ** 2 - 3 == pytest.approx(3, rel=0.15)


def test_a_poisson_draw_ignores_units_and_order():
    at, model = np.random.default_rng(0).uniform(0, 9, (50, 2)), sl.CARMA(1, 0)
    metres = {"lambda[1]": -1e-3, "sigma2[1]": 2e-6}
    np.testing.assert_allclose(
        model.simulate(metres, 1e6 + 1000 * at[::-1], 3, sheet="poisson")[::-1],
        model.simulate(ONE, at, 3, sheet="poisson"),
        atol=1e-8,
    )


@pytest.mark.parametrize("intensity", [0, -1, np.nan, np.inf, "many", 1e30])
def test_a_bad_intensity_is_refused(intensity):
    with pytest.raises(sl.ModelError, match="intensity"):
        sl.CARMA(1, 0).simulate(ONE, [[0, 0]], sheet="poisson", intensity=intensity)


QUICK = {"method": "gibbs", "seed": 0, "draws": 12, "burn_in": 3}


def known(model, params, coords, values, **options):
    return sl.fit(model, sl.Points(coords, values, **options), "exact", fixed=params)


def assert_near_cokriging(fit, coords, **options):
    ours, exact = fit.predict(coords, **QUICK | options), fit.predict(coords)
    assert np.sqrt(np.mean(((ours.mean - exact.mean) / exact.std).to_numpy() ** 2)) < 0.2
    ratios = (ours.std / exact.std).to_numpy()
    assert 0.95 < ratios.mean() < 1.12
    assert 0.75 < ratios.min() <= ratios.max() < 1.5


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_knots_give_the_covariance_on_average(ndim):
    model, rng = sl.CARMA(1, 0, ndim=ndim), np.random.default_rng(0)
    kernel = Kernel(law_of(model).field.parts[0], law_of(model).theta(ONE))
    at = rng.uniform(0, 2, (5, ndim))
    design = knot_design([kernel], at, 20_000, rng)[0][0] * kernel.weights[0, 0, 0]
    expected = model.autocovariance(ONE, at[:, None] - at)[..., 0, 0]
    np.testing.assert_allclose(design @ design.T, expected, rtol=0.02)


@pytest.mark.parametrize("layout", ["shared", "disjoint", "repeated"])
def test_gibbs_agrees_with_cokriging(layout):
    model, at = sl.CARMA(2, 1) + sl.Nugget(), np.random.default_rng(0).uniform(0, 8, (110, 2))
    if layout == "repeated":
        at[40:60] = at[60:80]
    values = model.simulate(PAIR | NOISE, at, 1)[:80] + np.array([5, -9])
    values[:40, 0] = np.nan
    if layout == "disjoint":
        values[40:, 1] = np.nan
    at[-2:] += 30
    assert_near_cokriging(known(model, PAIR | NOISE, at[:80], values), at)


def test_gibbs_without_a_nugget_honours_the_data():
    model, at = sl.CARMA(1, 0), np.random.default_rng(0).uniform(0, 40, 80)
    values = model.simulate(ONE, at[:60], 1)
    fit = known(model, ONE, at[:60], values)
    assert_near_cokriging(fit, at[60:])
    np.testing.assert_allclose(fit.predict(**QUICK).mean, values, atol=1e-3)
    with pytest.warns(sl.FitWarning, match="raise knots"):
        fit.predict(at[60:], knots=2, **QUICK)


def test_gibbs_serves_a_sum_in_degrees_with_a_covariate():
    model, rng = sl.CARMA(1, 0) + sl.CARMA(1, 0) + sl.Nugget(), np.random.default_rng(0)
    params = dict(zip(model.labels, [-0.03, 1e-3, -0.005, 1e-5, 0.2], strict=True))
    table = pd.DataFrame(rng.uniform([176, 58, 0], [184, 62, 1], (80, 3)), columns=[*"xyw"])
    table["z"] = model.simulate(params, table[["x", "y"]], 1, lonlat=True)[:, 0] + 4 * table.w
    table.loc[75:, "w"] = 20  # where the doubt about its slope outweighs the rest
    data = sl.Points.from_table(table[:60], ["z"], ["x", "y"], lonlat=True)
    assert_near_cokriging(sl.fit(model, data, formula="w", fixed=params), table[60:])


def test_gibbs_recovers_the_variances_from_wrong_ones():
    model, at = sl.CARMA(1, 0) + sl.Nugget(), np.random.default_rng(0).uniform(0, 150, 400)
    fit = sl.fit(model, sl.Points(at, model.simulate(ONE | {"nugget": 0.2}, at, 1)))
    right = fit.predict(at[:50] + 0.2).std.mean().item()
    fit._fit.theta = fit._fit.theta * [1, 1, 4]
    assert fit.predict(at[:50] + 0.2).std.mean().item() > 1.6 * right
    found = fit.predict(at[:50] + 0.2, **QUICK | {"burn_in": 15}).std.mean().item()
    assert found == pytest.approx(right, rel=0.1)


def test_gibbs_ignores_units_and_order_even_on_a_grid():
    model, at = sl.CARMA(1, 0) + sl.Nugget(), 0.7 * np.indices((8, 8)).reshape(2, -1).T
    values, new = model.simulate(ONE | {"nugget": 0.2}, at, 1), at[::3] + 0.35
    plain = known(model, {"lambda[1]": -1}, at, values).predict(new, **QUICK)
    other = known(model, {"lambda[1]": -1e-3}, 1e6 + 1000 * at[::-1], 10 * values[::-1])
    moved = other.predict(1e6 + 1000 * new[::-1], **QUICK)
    np.testing.assert_allclose(moved.mean[::-1] / 10, plain.mean, atol=1e-4)
    np.testing.assert_allclose(moved.std[::-1] / 10, plain.std, atol=1e-4)


@pytest.mark.filterwarnings("ignore:When each value")
def test_gibbs_refuses_other_models_and_bad_options():
    at, values = np.arange(20.0), np.sin(np.arange(20))
    with pytest.raises(sl.ModelError, match="needs CARMA"):
        known(sl.Matern(0.5), {"range": 1, "sigma2": 1}, at, values).predict(method="gibbs")
    fit = known(sl.CARMA(1, 0), ONE, at, values)
    for name in ("draws", "burn_in", "knots", "region_size", "halo", "sweeps"):
        with pytest.raises(sl.ModelError, match=name):
            fit.predict(method="gibbs", **{name: -1})
