"""Compound Poisson sheets, and the Gibbs sampler that predicts from them."""

import numpy as np
import pytest

import spatlat as sl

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


@pytest.mark.parametrize(("ndim", "intensity"), [(1, None), (2, 0.4), (3, 0.1)])
def test_a_poisson_sheet_has_the_covariance_even_at_the_edge(ndim, intensity):
    model, lag = sl.CARMA(2, 1) + sl.Nugget(), np.full(ndim, 0.4)
    line = np.outer(np.arange(5000), 7 * np.eye(ndim)[0])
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
