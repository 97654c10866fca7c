"""Each method's log-likelihood against its definition, and each fit against that likelihood."""

import numpy as np
import pytest

import spatlat as sl
from reference import filter_matrix, frequencies, gaussian, params, punch, rook, transfer
from spatlat import _core
from spatlat.models.base import law_of

A, B, SIGMA2, MEAN = 0.28, -0.12, 1.7, 0.3
X = np.random.default_rng(0).normal(size=(9, 12))
FAMILIES = pytest.mark.parametrize(("family", "power"), [(sl.SAR, 2), (sl.CAR, 1)])


def loglike(family, x, method):
    return sl.loglike(family("rook"), params(family("rook"), A, B, SIGMA2, MEAN), x, method=method)


def log_spectrum(power, shape=(256, 256)):
    return np.log(SIGMA2 / transfer(rook(A, B), frequencies(shape)).real ** power).mean()


@pytest.mark.parametrize("share", [0, 0.1])
def test_interior(share):
    x = punch(X, share) - MEAN
    e = x[1:-1, 1:-1] - A * (x[2:, 1:-1] + x[:-2, 1:-1]) - B * (x[1:-1, 2:] + x[1:-1, :-2])
    q = log_spectrum(2) + np.nanmean(e**2) / SIGMA2
    wanted = -np.isfinite(e).sum() / 2 * (q + np.log(2 * np.pi))
    assert loglike(sl.SAR, x + MEAN, "interior") == pytest.approx(wanted, abs=1e-7)


@FAMILIES
@pytest.mark.parametrize("share", [0, 0.1])
def test_guyon(family, power, share):
    x = punch(X, share) - MEAN
    a = np.fft.ifftn(transfer(rook(A, B), frequencies((8, 8))).real ** power).real / SIGMA2
    padded = np.pad(x, 2, constant_values=np.nan)
    lags = [(i, j) for i in range(-2, 3) for j in range(-2, 3)]
    q = log_spectrum(power) + sum(
        a[h] * np.nanmean(padded * np.roll(padded, h, (0, 1))) for h in lags
    )
    wanted = -np.isfinite(x).sum() / 2 * (q + np.log(2 * np.pi))
    assert loglike(family, x + MEAN, "guyon") == pytest.approx(wanted, abs=1e-7)


@FAMILIES
def test_whittle_and_circulant_equal_dense_algebra_on_the_torus(family, power):
    x = X.ravel() - MEAN
    precision = np.linalg.matrix_power(filter_matrix(rook(A, B), X.shape, True), power) / SIGMA2
    whittle = gaussian(x, np.linalg.inv(precision))
    assert loglike(family, X, "whittle") == pytest.approx(whittle, abs=1e-8)

    sites = np.argwhere(np.isfinite(X))
    apart = np.abs(sites[:, None] - sites)
    inflation = np.prod((1 + 1 / np.array(X.shape)) ** np.minimum(apart, X.shape - apart), axis=-1)
    circulant = whittle - x @ (precision * (inflation - 1)) @ x / 2
    assert loglike(family, X, "circulant") == pytest.approx(circulant, abs=1e-8)


def test_whittle_on_a_large_grid_uses_every_frequency_in_effect():
    x = np.random.default_rng(1).normal(size=(301, 260))
    spectrum = SIGMA2 / transfer(rook(A, B), frequencies(x.shape)).real ** 2
    periodogram = np.abs(np.fft.fftn(x - MEAN)) ** 2 / x.size
    wanted = -np.sum(np.log(2 * np.pi * spectrum) + periodogram / spectrum) / 2
    assert loglike(sl.SAR, x, "whittle") == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("method", ["interior", "guyon", "circulant", "whittle"])
@pytest.mark.parametrize(
    "model",
    [
        sl.SAR("queen"),
        sl.SAR("quadrant"),
        sl.SAR(sl.Stencil([(1, 0), (-1, 0)], tie="pairs") * sl.Stencil([(0, -1), (0, -2)])),
    ],
    ids=["queen", "quadrant", "product"],
)
def test_a_fit_is_the_maximum_of_its_likelihood(wheat, model, method):
    res = sl.fit(model, wheat, method)
    assert res.converged
    assert sl.loglike(model, res.params, wheat, method) == pytest.approx(res.llf, abs=1e-7)
    for label in model.labels:
        for step in (-0.01, 0.01):
            moved = res.params.copy()
            moved[label] += step * res.bse[label]
            assert sl.loglike(model, moved, wheat, method) < res.llf


@pytest.mark.parametrize("phi", [(0.3, -0.19), (0.1, -0.2, 0.15)])
def test_the_closed_form_along_one_axis_is_the_sum_over_frequencies(phi):
    filters, nodes = law_of(sl.CAR(ndim=len(phi))).filters, 400 if len(phi) == 2 else 60
    given = filters, np.array(phi), [_core.fourier_axis(nodes, True)] * len(phi)
    closed, summed = _core.integrated_sums(*given), _core.spectral_sums(*given, None)
    for ours, theirs in zip((*closed[0], closed[2]), (*summed[0], summed[2]), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-9)


def test_separable_factors_are_summed_as_they_are_on_every_node():
    model = sl.ARMA([(1, 0, 0), (0, -1, 0)], [(0, 0, 1), (0, 0, -2)])
    given = law_of(model).filters, np.array([0.3, -0.2, 0.4, 0.1])
    rule = [_core.fourier_axis(n, n == 6) for n in (5, 6, 7)]
    ones = np.ones([len(axis.nodes) for axis in rule])  # a periodogram does not separate
    apart, whole = (_core.spectral_sums(*given, rule, x) for x in (None, ones))
    for ours, theirs in zip((*apart[0], apart[2]), (*whole[0], whole[2]), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.filterwarnings("ignore:.*edge of stationarity")
def test_a_car_on_the_edge_finds_the_best_point_along_it():
    wave = np.sin(np.arange(100) * np.pi / 12.5)
    x = 10 * np.add.outer(wave, wave) + np.random.default_rng(1).normal(size=(100, 100))
    fit = sl.fit(sl.CAR(), x, "guyon")
    assert fit.converged
    assert 1 - 2 * fit.params.iloc[:2].abs().sum() < 1e-8
    for side in (-0.1, 0.1):
        moved = fit.params + side * fit.bse.iloc[0] * np.array([1, -1, 0, 0])
        assert sl.loglike(sl.CAR(), moved, x, method="guyon") < fit.llf
