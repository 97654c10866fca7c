"""The methods that work on a periodogram, each against its definition."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatlat as sl
from cases import CASES, noise
from reference import covariance_matrix, frequencies, punch, shift

EVERY = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def whittle(periodogram, spectrum):
    return -np.mean(np.log(2 * np.pi * spectrum) + periodogram / spectrum) / 2


def waves(shape, sites):
    return np.exp(-1j * frequencies(shape).reshape(-1, len(shape)) @ sites.T)


@EVERY
@pytest.mark.parametrize("share", [0, 1])
def test_taper_is_whittle_under_a_cosine_bell(case, share):
    x = noise(case.model.ndim)
    bells = [1 - share * np.cos(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in x.shape]
    h = reduce(np.multiply.outer, bells)
    periodogram = np.abs(np.fft.fftn(h * x)) ** 2 / np.sum(h**2)
    wanted = x.size * whittle(periodogram, case.spectrum(frequencies(x.shape)))
    assert sl.loglike(case.model, case.params, x, "taper", taper=share) == pytest.approx(wanted)


def test_a_taper_widens_the_standard_errors(wheat):
    res = sl.fit(sl.SAR("rook"), wheat, "taper", taper=1)
    plain = np.linalg.inv(wheat.size * res.model.fisher_information(res.params))
    assert_allclose(res.bse.iloc[:3] ** 2, (35 / 18) ** 2 * np.diag(plain), rtol=1e-6)


@EVERY
def test_kent_mardia(case):
    x = np.random.default_rng(0).normal(size=(11, 9, 5)[: case.model.ndim])
    lags = np.argwhere(np.isfinite(x)) - np.array(x.shape) // 2
    gamma = covariance_matrix(case.spectrum, lags, 32 if x.ndim == 3 else 128)[x.size // 2]
    periodogram = np.abs(np.fft.fftn(x)).ravel() ** 2 / x.size
    wanted = x.size * whittle(periodogram, (waves(x.shape, lags) @ gamma).real)
    assert sl.loglike(case.model, case.params, x, "kent_mardia") == pytest.approx(wanted, abs=1e-6)


@EVERY
@pytest.mark.parametrize("share", [0, 0.15])
def test_debiased_uses_the_expected_periodogram(case, share):
    x = punch(noise(case.model.ndim), share)
    sites, y = np.argwhere(np.isfinite(x)), x[np.isfinite(x)]
    sigma = covariance_matrix(case.spectrum, sites, 32 if x.ndim == 3 else 256)
    f = waves(x.shape, sites) / len(y) ** 0.5
    wanted = len(y) * whittle(np.abs(f @ y) ** 2, np.sum(f @ sigma * f.conj(), axis=1).real)
    assert sl.loglike(case.model, case.params, x, "debiased") == pytest.approx(wanted, abs=1e-6)


def test_the_debiased_sandwich_equals_dense_algebra():
    model = CASES["ar"].model
    x = punch(CASES["ar"].simulate((12, 14)), 0.3)
    res, sites = sl.fit(model, x, "debiased", mean=False), np.argwhere(np.isfinite(x))
    f, lags = waves(x.shape, sites), sites[:, None] - sites
    sigmas = [model.autocovariance(res.params + step, lags) for step in 1e-6 * np.eye(4, 3, -1)]
    s, *moved = (np.sum(f @ sigma * f.conj(), axis=1).real for sigma in sigmas)
    slopes = np.log(moved / s) / 1e-6
    turned = [(f.conj().T * (slope / s) @ f).real @ sigmas[0] for slope in slopes]
    meat = [[2 * np.trace(a @ b) for a in turned] for b in turned]
    bread = np.linalg.inv(slopes @ slopes.T)
    assert_allclose(res.bse, np.sqrt(np.diag(bread @ meat @ bread)), rtol=0.05)


@pytest.mark.parametrize("recursion", [1, 2])
@pytest.mark.parametrize("g", [None, 3, (2, 5)])
def test_robinson_takes_the_published_steps(g, recursion):
    model, x = CASES["ma"].model, CASES["ma"].simulate((25, 27))
    cuts = np.broadcast_to(g or (12, 13), 2)
    lags = np.array(list(np.ndindex(*(2 * cuts + 1)))) - cuts
    omega = frequencies(x.shape).reshape(-1, 2)
    periodogram = np.cos(omega @ lags.T) @ [np.nanmean(x * shift(x, h)) for h in lags]
    z = np.exp(-1j * omega)
    theta, curvature = sl.fit(model, x, "whittle", mean=False).params.to_numpy(), None
    for _ in range(3):
        t = 1 + z @ theta[:2]
        slopes = np.vstack([2 * (z.T / t).real, np.full(x.size, 1 / theta[2])])
        if curvature is None or recursion == 2:
            curvature = slopes @ slopes.T
        ratio = periodogram / (theta[2] * np.abs(t) ** 2)
        theta = theta + np.linalg.solve(curvature, slopes @ (ratio - 1))
    res = sl.fit(model, x, "robinson", mean=False, g=g, recursion=recursion, steps=3)
    assert_allclose(res.params, theta, atol=1e-6)


def test_robinson_from_a_grid_search():
    model = sl.ARMA(ma="queen", tie="all")
    x = model.simulate({"ma": 0.05, "sigma2": 1}, (19, 19), 0)
    start = sl.fit(model, x, "robinson", initial="grid", steps=0).params["ma"]
    assert 0 < abs(start - sl.fit(model, x, "whittle").params["ma"]) < 1 / (16 * 19**0.5)
    found = [sl.fit(model, x, "robinson", initial=i, steps=30).params for i in ("grid", "whittle")]
    assert_allclose(*found, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "option", "value"),
    [
        *(("robinson", "g", g) for g in (0, -1, 2.5, 20, (1, 2, 3), "3")),
        ("robinson", "recursion", 3),
        ("robinson", "initial", "zero"),
        ("robinson", "steps", -1),
        *(("taper", "taper", share) for share in (-0.1, 2, np.nan, "half")),
        ("whittle", "g", 3),
    ],
)
def test_bad_options(wheat, method, option, value):
    with pytest.raises(sl.ModelError, match=rf"\b{option}\b"):
        sl.fit(sl.SAR("rook"), wheat, method, **{option: value})


@pytest.mark.parametrize(("option", "value"), [("g", np.uint8(3)), ("steps", np.int64(3))])
def test_options_may_be_numpy_integers(wheat, option, value):
    found = [sl.fit(sl.SAR("rook"), wheat, "robinson", **{option: v}).params for v in (value, 3)]
    assert_allclose(*found)


@pytest.mark.parametrize("method", ["whittle", "taper", "robinson", "kent_mardia"])
def test_methods_that_need_every_cell(wheat, method):
    with pytest.raises(sl.DataError, match=r"complete grid.*debiased"):
        sl.fit(CASES["ma"].model, punch(wheat, 0.05), method)
