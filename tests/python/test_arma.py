"""ARMA, product and user-defined models, before any fitting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kurtosis, skew

import spatlat as sl
from cases import CASES, PAIR, car_density
from reference import covariance_matrix, frequencies, params, shift

EVERY = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@EVERY
def test_spectrum_and_autocovariance(case):
    model, rng = case.model, np.random.default_rng(0)
    omega = rng.uniform(-np.pi, np.pi, (7, model.ndim))
    density = case.spectrum(omega) / (2 * np.pi) ** model.ndim
    assert_allclose(model.spectral_density(case.params, omega), density, rtol=1e-12)
    sites = rng.integers(4, size=(9, model.ndim))
    wanted = covariance_matrix(case.spectrum, sites, 32 if model.ndim == 3 else 128)
    assert_allclose(model.autocovariance(case.params, sites[:, None] - sites), wanted, atol=1e-7)


@EVERY
def test_fisher_information(case):
    omega = frequencies((24 if case.model.ndim == 3 else 64,) * case.model.ndim)

    def log_f(label, step):
        moved = case.params | {label: case.params[label] + step}
        return np.log(case.model.spectral_density(moved, omega)).ravel()

    slopes = np.array([(log_f(k, 1e-6) - log_f(k, -1e-6)) / 2e-6 for k in case.params])
    wanted = slopes @ slopes.T / slopes.shape[1] / 2
    assert_allclose(case.model.fisher_information(case.params), wanted, atol=1e-6)


@EVERY
def test_simulation_has_the_covariance_and_is_seeded(case):
    d = case.model.ndim
    shape = (round(60_000 ** (1 / d)),) * d
    x = case.simulate(shape)
    lags = np.array(list(np.ndindex((3,) * d))) - 1
    wanted = case.model.autocovariance(case.params, lags)
    assert_allclose([np.nanmean(x * shift(x, h)) for h in lags], wanted, atol=0.03 * wanted.max())
    assert_allclose(case.model.simulate(case.params | {"const": 5}, shape, 0), x + 5)


@pytest.mark.parametrize(
    ("noise", "third", "fourth"),
    [
        ("gaussian", 0, 0),
        ("exponential", 2, 6),
        ("laplace", 0, 3),
        ("uniform", 0, -1.2),
        (lambda rng, shape: rng.choice([-1, 1], shape), 0, -2),
    ],
)
def test_the_filter_recovers_the_noise(noise, third, fourth):
    x = CASES["ar"].model.simulate(CASES["ar"].params, (300, 300), 0, noise=noise)
    e = (x[1:, 1:] - 0.4 * x[:-1, 1:] + 0.3 * x[1:, :-1]).ravel()
    assert_allclose([e.mean(), e.var(), skew(e)], [0, 1.7, third], atol=0.07)
    assert kurtosis(e) == pytest.approx(fourth, rel=0.1, abs=0.05)


@pytest.mark.parametrize(
    ("model", "values", "stationary", "causal", "invertible"),
    [
        (sl.ARMA(PAIR, PAIR), [0.5, -0.49, 0.5, 0.49], True, True, True),
        (sl.ARMA(PAIR, PAIR), [0.5, -0.51, 0.1, 0.1], False, False, True),
        (sl.ARMA(PAIR, PAIR), [0.1, 0.1, 0.5, 0.51], True, False, False),
        (sl.ARMA(PAIR, PAIR), [2, 0.1, 0.1, 0.1], True, False, True),
        (sl.ARMA(ma=PAIR), [0.1, 2], True, False, False),
        (sl.ARMA(ma="rook"), [0.1, 0.1], True, False, True),
        (sl.ARMA(ma="rook"), [0.3, 0.3], True, False, False),
        (sl.SAR([(-1,), (-2,)]), [1.5, -0.7], True, True, True),
        (sl.SAR([(-1,), (-2,)]), [0.5, 0.6], True, False, True),
        (sl.SAR([(1,)]), [0.5], True, False, True),
        (sl.SAR([*PAIR, (-1, -1)]), [0.9, 0.9, -0.81], True, True, True),
        (sl.SAR([(-1, 1), (0, -1)]), [0.4, 0.4], True, True, True),
    ],
)
def test_causal_and_invertible(model, values, stationary, causal, invertible):
    p = params(model, *values, 1)
    found = model.is_stationary(p), model.is_causal(p), model.is_invertible(p)
    assert found == (stationary, causal, invertible)


def test_the_published_sea_level_pressure_model_is_explosive():
    table = [  # Dimitriou-Fakalou (2006), Table 3.4
        [-5.959, 0.212, 0.750, 2.023, 4.003],
        [4.928, 0.491, 0.01216, -2.176, -3.287],
        [-1.321, -0.140, 0.109, 0.843, 0.529],
        [2.478, 0.271, 0.371, -1.265, -1.771],
        [-0.692, -0.015, -0.352, 0.700, 0.340],
        [0.895, 0.118, 0.03061, -0.676, -0.456],
        [-1.123, -0.734, -0.589, 0.913, 1.471],
    ]
    phi = {
        f"ar[{-lag},{site}]": value
        for lag, row in enumerate(table, 1)
        for site, value in zip(["0,0", "-1,0", "1,0", "0,-1", "0,1"], row, strict=True)
    }
    model = sl.SAR("space_time", order=7)
    assert not model.is_causal(phi | {"sigma2": 1})
    assert model.is_causal({k: value / 50 for k, value in phi.items()} | {"sigma2": 1})


def test_the_car_of_a_rook_sar():
    car, p = sl.SAR("rook", tie="all").to_car({"ar": 0.2, "sigma2": 1, "const": 3})
    wanted = {"sigma2": 0.862069, "const": 3}
    for lags, value in (("1,0 0,1", 0.344828), ("1,1 1,-1", -0.068966), ("2,0 0,2", -0.034483)):
        wanted |= {f"ar[{lag}]": value for lag in lags.split()}
    assert isinstance(car, sl.CAR)
    assert dict(p) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("name", ["sar", "ar", "product", "untied", "product_3d"])
def test_the_car_of_any_autoregression_has_its_spectrum(name):
    model, given, spectrum = CASES[name]
    car, p = model.to_car(given)
    omega = frequencies((7,) * model.ndim)
    assert_allclose(car.spectral_density(p, omega) * (2 * np.pi) ** model.ndim, spectrum(omega))


@pytest.mark.parametrize(
    "f",
    [
        car_density,
        lambda omega, p: car_density(p, omega),
        lambda w, a, sigma2: car_density({"a": a, "sigma2": sigma2}, w),
        lambda omega, **p: car_density(p, omega),
    ],
)
@pytest.mark.parametrize("shape", [(400,), (20, 25), (8, 9, 7)])
def test_a_spectral_model_fits_as_the_built_in_one_does(f, shape):
    car, width = sl.CAR("rook", ndim=len(shape), tie="all"), 2 * len(shape)
    x = car.simulate({"ar": 0.6 / width, "sigma2": 30}, shape, 0)
    wanted = sl.fit(car, x, "whittle")
    found = sl.fit(sl.SpectralModel(f, {"a": 0.1, "sigma2": 1}), x, "whittle")
    assert_allclose(found.params, wanted.params * [width, 1, 1], rtol=1e-5)
    assert_allclose(found.bse, wanted.bse * [width, 1, 1], rtol=1e-3)
    assert found.llf == pytest.approx(wanted.llf, abs=1e-6)


@pytest.mark.parametrize("method", ["whittle", "robinson", "debiased", "exact"])
def test_a_spectral_model_keeps_to_its_bounds_and_says_so(wheat, method):
    model = sl.SpectralModel(car_density, {"a": 0.1, "sigma2": 1}, {"a": (0, 0.5)})
    with pytest.warns(sl.FitWarning) as caught:
        res = sl.fit(model, wheat[:12, :14], method)
    assert 0.49 < res.params["a"] <= 0.5
    assert "boundary" in str(caught[0].message)


def spectral_fit(f, **start):
    return sl.fit(sl.SpectralModel(f, start), sl.datasets.wheat(), "whittle")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (sl.ARMA, "needs a stencil"),
        (lambda: sl.ARMA(PAIR, [(-1,)]), "dimensions"),
        (lambda: sl.ARMA(ma=[(0, 0)]), "itself|zero|origin"),
        (lambda: sl.Stencil(PAIR) * sl.Stencil([(-1,)]), "length|dimension"),
        (lambda: CASES["ar"].model.simulate(CASES["ar"].params, (5, 5), noise="t"), "laplace"),
        (lambda: CASES["ar"].model.simulate(CASES["ar"].params, (5, 5), 0, lambda *_: 1), "shape"),
        (lambda: sl.SAR("rook", tie="all").to_car({"ar": 0.3, "sigma2": 1}), "stationary"),
        (lambda: sl.SpectralModel(3, {"a": 1}), "function"),
        (lambda: sl.SpectralModel(car_density, {}), "start"),
        (lambda: sl.SpectralModel(car_density, {"a": 2}, {"a": (0, 1)}), "between"),
        (lambda: sl.SpectralModel(car_density, {"a": 0}, {"b": (0, 1)}), "no parameter 'b'"),
        (lambda: sl.SpectralModel(car_density, {"a": 0}, {"a": 1}), "bounds"),
        (lambda: spectral_fit(lambda p, omega: omega, a=1), "shape"),
        (lambda: spectral_fit(lambda p, omega: -1.0, a=1), "positive"),
    ],
)
def test_bad_models(call, words):
    with pytest.raises(sl.ModelError, match=words):
        call()
