import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ellipkm1

import spatlat as sl
from reference import frequencies, params, rook, transfer
from spatlat.models.base import law_of


@pytest.mark.parametrize(
    ("model", "labels"),
    [
        (sl.SAR("rook"), "ar[1,0] ar[0,1]"),
        (sl.SAR("rook", tie="all"), "ar"),
        (sl.SAR("rook", tie="none"), "ar[1,0] ar[-1,0] ar[0,1] ar[0,-1]"),
        (sl.CAR("queen"), "ar[1,0] ar[0,1] ar[1,1] ar[1,-1]"),
        (sl.SAR("quadrant"), "ar[-1,0] ar[0,-1] ar[-1,-1]"),
        (sl.SAR("half_space"), "ar[-1,0] ar[0,-1] ar[-1,-1] ar[-1,1]"),
        (sl.SAR("rook", ndim=1, order=2), "ar[1] ar[2]"),
        (sl.SAR("rook", ndim=3), "ar[1,0,0] ar[0,1,0] ar[0,0,1]"),
        (sl.SAR([(0, 1), (0, -1)]), "ar[0,1] ar[0,-1]"),
        (sl.CAR([(0, -1), (0, 1)]), "ar[0,1]"),
        (sl.SAR(sl.Stencil({"near": [(1, 0), (0, 1)], "far": [(2, 0)]})), "ar[near] ar[far]"),
    ],
)
def test_labels(model, labels):
    assert model.labels == (*labels.split(), "sigma2")
    assert eval(repr(model), vars(sl)) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: sl.SAR("bishop"), "Unknown stencil"),
        (lambda: sl.SAR([]), "no offsets"),
        (lambda: sl.SAR({"a": []}), "no offsets"),
        (lambda: sl.SAR([(0, 0)]), "zero offset"),
        (lambda: sl.SAR([(1, 0), (1, 0)]), "more than once"),
        (lambda: sl.SAR({"a": [(1, 0)], "b": [(1, 0)]}), "more than once"),
        (lambda: sl.SAR([(1, 0), (1,)]), "mixes dimensions"),
        (lambda: sl.SAR([(0.5, 0)]), "whole numbers"),
        (lambda: sl.SAR([(10**9, 0)]), "at most"),
        (lambda: sl.SAR("rook", ndim=0), "ndim"),
        (lambda: sl.SAR("queen", ndim=6, order=500), "at most"),
        (lambda: sl.SAR("rook", tie="some"), "tie"),
        (lambda: sl.CAR("quadrant"), "symmetric"),
        (lambda: sl.CAR("rook", tie="none"), "symmetric"),
        (lambda: sl.Stencil("rook") * sl.Stencil("rook"), "same label"),
        (lambda: sl.SAR().simulate({"sigma2": 1}, (5, 5)), "is missing"),
        (lambda: sl.SAR().simulate(params(sl.SAR(), 0.3, 0.3, 1), (5, 5)), "stationary"),
        (lambda: sl.SAR().simulate(params(sl.SAR(), 0.1, 0.1, -1), (5, 5)), "positive"),
        (lambda: sl.SAR().simulate(params(sl.SAR(), np.nan, 0.1, 1), (5, 5)), "finite"),
        (lambda: sl.SAR().simulate(params(sl.SAR(), 0.1, 0.1, 1), (5, 0)), "shape"),
        (lambda: sl.SAR().simulate(params(sl.SAR(), 0.1, 0.1, 1), (5, 5, 5)), "ndim=3"),
        (lambda: sl.SAR().autocovariance(params(sl.SAR(), 0.1, 0.1, 1), [0.5, 0]), "whole"),
    ],
)
def test_bad_models_name_the_cause(make, cause):
    with pytest.raises(sl.ModelError, match=cause):
        make()


@pytest.mark.parametrize(("family", "power"), [(sl.SAR, 2), (sl.CAR, 1)])
def test_spectrum_covariance_and_information_match_a_fine_grid(family, power):
    model, omega = family("rook"), frequencies((128, 128))
    truth = params(model, 0.3, -0.15, 2.0)
    filter_ = transfer(rook(0.3, -0.15), omega).real
    spectrum = 2 / filter_**power
    assert_allclose(model.spectral_density(truth, omega), spectrum / (2 * np.pi) ** 2)

    lags = np.array([[0, 0], [1, 0], [-2, 3], [0, 7], [40, -40]])
    expected = np.fft.ifftn(spectrum).real[tuple(lags.T)]
    assert_allclose(model.autocovariance(truth, lags), expected, atol=1e-10)
    assert model.autocovariance(truth, [2000, 3]) == pytest.approx(0, abs=1e-12)

    slopes = [2 * power * np.cos(omega[..., i]).ravel() / filter_.ravel() for i in (0, 1)]
    slopes = np.array([*slopes, np.full(128**2, 1 / 2)])
    assert_allclose(model.fisher_information(truth), slopes @ slopes.T / 128**2 / 2, rtol=1e-8)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("sign", [1, -1])
def test_variance_near_the_edge_is_the_lattice_greens_function(gap, sign):
    variance = sl.CAR(tie="all").autocovariance({"ar": sign * (1 - gap) / 4, "sigma2": 1}, [0, 0])
    assert variance == pytest.approx(2 / np.pi * ellipkm1(gap * (2 - gap)), rel=1e-6)


def test_one_dimension_is_the_familiar_ar1():
    lags = np.arange(6000)
    found = sl.SAR([-1]).autocovariance({"ar[-1]": 0.999, "sigma2": 1}, lags)
    assert_allclose(found, 0.999**lags / (1 - 0.999**2), atol=1e-8)


@given(st.lists(st.floats(-0.45, 0.45), min_size=4, max_size=4))
def test_stationarity_of_a_symmetric_stencil_is_a_positive_filter(phi):
    omega = frequencies((200, 200))
    waves = np.cos(omega @ np.array([[1, 0], [0, 1], [1, 1], [1, -1]]).T)
    least = (1 - 2 * waves @ phi).min()
    if abs(least) > 2e-3:
        assert sl.SAR("queen").is_stationary(params(sl.SAR("queen"), *phi, 1)) == (least > 0)


def test_stationarity_does_not_need_small_coefficients():
    line, plane = sl.SAR("rook", ndim=1, tie="none"), sl.SAR([(-1, 0), (0, -1)])
    assert line.is_stationary(params(line, -1.04244, -0.09683, 1))
    assert not line.is_stationary(params(line, 0.3, 0.7, 1))
    assert not plane.is_stationary(params(plane, 0.7, 0.6, 1))
    assert plane.is_stationary(params(plane, 1.7, 0.6, 1))


@pytest.mark.parametrize(
    ("model", "phi"),
    [
        (sl.SAR("rook"), (0.3, 0.18)),
        (sl.SAR("quadrant"), (0.5, 0.3, 0.1)),
        (sl.CAR("rook"), (0.25, 0.2499999)),
    ],
    ids=["rook", "causal", "edge"],
)
def test_simulation_has_the_models_covariance_and_no_wrap_around(model, phi):
    truth = params(model, *phi, 1.5, 7.0)
    draw = law_of(model).sampler(law_of(model).theta(truth), (6, 9))
    rng = np.random.default_rng(1)
    fields = np.array([draw(rng) for _ in range(2000)])
    for lag in [(1, 0), (0, 1), (1, 1), (5, 0), (0, 8)]:
        wanted = 2 * (model.autocovariance(truth, (0, 0)) - model.autocovariance(truth, lag))
        assert np.var(fields[:, 0, 0] - fields[:, *lag]) == pytest.approx(wanted, rel=0.12)


def test_simulation_is_seeded_and_adds_the_mean():
    model = sl.SAR("rook", ndim=4, tie="all")
    x = model.simulate({"ar": 0.05, "sigma2": 1}, (5, 6, 7, 8), seed=3)
    assert x.shape == (5, 6, 7, 8)
    assert_allclose(model.simulate({"ar": 0.05, "sigma2": 1, "const": 9}, x.shape, seed=3), x + 9)
