"""Kernels, covariances, spectra and simulation of the models of points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special

import dense_points as dense
import spatlat as sl
from dense_points import MODEL, NOISE, ONE, TWO

THREE = TWO | {"phi[3,1]": 1.017, "phi[3,2]": 0.608, "phi[3,3]": 0.825, "sigma2[3]": 1.1}
THREE |= {"psi[3,1]": -0.2, "psi[3,2]": 0.1}
ROOTS = {"lambda[1]": -4.0, "lambda[2]": -1.7, "lambda[3]": -0.8}
WAVE = {"lambda[1]": -0.9, "wave[1]": 2.0, "sigma2[1]": 0.7}
CASES = {
    "one variable": (sl.CARMA(2, 1), ONE),
    "three variables": (sl.CARMA(2, 1), THREE),
    "far roots": (sl.CARMA(2, 1), ONE | {"lambda[1]": -200.0, "phi[1,1]": 0.99}),
    "near roots": (sl.CARMA(2, 1), ONE | {"lambda[1]": -0.62}),
    "first order": (sl.CARMA(1, 0), {"lambda[1]": -1.5, "sigma2[1]": 2.0}),
    "third order": (sl.CARMA(3, 2), ROOTS | {"b1[1,1]": -3, "b2[1,1]": 1.5, "sigma2[1]": 1}),
    "wave": (sl.CARMA(2, 0, waves=1), WAVE),
    "wave and root": (
        sl.CARMA(3, 1, waves=1),
        {"lambda[1]": -2.5, "lambda[2]": -0.9, "wave[2]": 2.0, "sigma2[1]": 0.7, "sigma2[2]": 1.2}
        | {"b0[2,1]": 0.5, "b1[1,1]": -1.0, "b1[2,1]": 0.8, "b1[2,2]": -3.0},
    ),
}
every_case = pytest.mark.parametrize(("model", "params"), CASES.values(), ids=CASES)
every_dimension = pytest.mark.parametrize("ndim", [1, 2, 3])


def rule(edges, count=12):
    """Gauss-Legendre nodes and weights on each of those intervals."""
    x, w = np.polynomial.legendre.leggauss(count)
    half = np.diff(edges)[:, None] / 2
    return (np.array(edges)[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()


def convolved(kernel, sheet, h, ndim):
    """∫ G(|u|) Σ G(|u − h|)' du, in elliptic coordinates with foci at the two cusps."""
    if ndim == 1:
        out, w = rule([0, *np.geomspace(1e-3, 30, 24)])
        within, v = rule(h * np.linspace(0, 1, 30))
        u, w = np.concatenate([-out, within, h + out]), np.concatenate([w, v, w])
        near, far = np.abs(u), np.abs(u - h)
    else:
        (s, ws), (t, wt) = rule(np.linspace(0, 6, 13)), rule(np.linspace(0, np.pi, 7))
        near, far = (h / 2 * (np.cosh(s)[:, None] + k * np.cos(t)).ravel() for k in (1, -1))
        ring = 2 if ndim == 2 else np.pi * h * np.outer(np.sinh(s), np.sin(t)).ravel()
        w = near * far * ring * np.outer(ws, wt).ravel()
    return np.einsum("n,nik,k,njk->ij", w, kernel(near), sheet, kernel(far))


def test_the_kernel_is_the_papers():
    r = np.array([0, 0.3, 2.0])[:, None, None]
    phi, psi = np.array([[0.822, 0], [1.2, 0.7]]), np.array([[0.178, 0], [0.16, 0.3]])
    wanted = phi * np.exp(-3.951 * r) + psi * np.exp(-0.619 * r)
    assert_allclose(sl.CARMA(2, 1).kernel(TWO, r.ravel()), wanted, atol=1e-14)


@pytest.mark.parametrize(
    ("case", "roots", "b"),
    [("third order", [-4, -1.7, -0.8], [1, -3, 1.5]), ("wave", [-0.9 + 2j, -0.9 - 2j], [1])],
)
def test_other_kernels_are_sums_of_residues(case, roots, b):
    (model, params), roots, r = CASES[case], np.array(roots), np.linspace(0, 3, 7)
    weights = np.polyval(b, roots**2) / np.polyval(np.polyder(np.poly([*roots, *-roots])), roots)
    wanted = np.exp(np.outer(r, roots)) @ weights / weights.sum()
    assert_allclose(model.kernel(params, r)[:, 0, 0], wanted.real, atol=1e-12)


def test_two_exponentials_convolve_to_the_directly_integrated_value():
    params = dict.fromkeys(TWO, 1.0) | {"lambda[1]": -3.951, "lambda[2]": -0.619, "phi[2,1]": 0}
    found = sl.CARMA(2, 1).autocovariance(params, [[0.7, 0], [0, 0]])[:, 1, 0]
    assert_allclose(found, [0.24415473, 2 * np.pi / (3.951 + 0.619) ** 2], atol=1e-8, rtol=0)


@every_dimension
@every_case
def test_the_covariance_is_the_kernel_convolved_with_itself(model, params, ndim):
    sheet = [value for label, value in params.items() if label.startswith("sigma2")]
    for h in (0.2, 1.9):
        wanted = convolved(lambda r: model.kernel(params, r), sheet, h, ndim)
        found = model.autocovariance(params, np.full(ndim, h / ndim**0.5))
        assert_allclose(found, wanted, rtol=1e-6)


@every_dimension
@pytest.mark.parametrize(
    ("model", "params"),
    [*CASES.values(), (sl.CARMA(1, 0) + sl.Matern(), None)],
    ids=[*CASES, "sum"],
)
def test_the_spectral_matrix_is_the_fourier_transform_of_the_covariance(model, params, ndim):
    params = params or dict(zip(model.labels, [-1.5, 2, 1.1, 0.8, 0.6], strict=True))
    r, w = rule([0, *np.geomspace(1e-3, 2, 10), *range(4, 62, 2)])
    omega, axis = np.array([0, 0.7, 2.2]), np.eye(ndim)[0]
    x = np.outer(omega, r)
    shell = [2 * np.cos(x), 2 * np.pi * r * special.j0(x), 4 * np.pi * r**2 * np.sinc(x / np.pi)]
    wanted = np.tensordot(shell[ndim - 1] * w, model.autocovariance(params, np.outer(r, axis)), 1)
    found = model.spectral_density(params, np.outer(omega, axis))
    assert_allclose(found, wanted / (2 * np.pi) ** ndim, rtol=1e-5)


def test_simulation_has_the_covariance_and_the_means():
    """Far-apart copies of one cluster are independent draws. There are too many to draw densely."""
    cluster = np.array([[0, 0], [0.2, 0.1], [1, 1], [0, 0]])
    at = (cluster + 100 * np.argwhere(np.ones((50, 50)))[:, None]).reshape(-1, 2)
    draws = MODEL.simulate(TWO | NOISE | {"const[2]": 4}, at, seed=0).reshape(2500, 8)
    dense.assert_scatters(draws, [0, 4] * 4, dense.covariance(MODEL, TWO | NOISE, cluster))


@pytest.mark.parametrize("n", [500, 3100])
def test_a_draw_is_white_after_dense_whitening(n):
    at, params = dense.scatter(n), {"lambda[1]": -1.5, "sigma2[1]": 2.0, "nugget": 0.01}
    values = (sl.CARMA(1, 0) + sl.Nugget()).simulate(params, at[:, :1], seed=1)[:, 0]
    x = 1.5 * np.abs(at[:, :1] - at[:, 0])
    cov = 2 / 1.5 * (1 + x) * np.exp(-x) + 0.01 * np.eye(n)
    white = linalg.solve_triangular(np.linalg.cholesky(cov), values, lower=True)
    assert abs(np.mean(white**2) - 1) < 3.5 * np.sqrt(2 / n)


def test_a_seed_fixes_the_draw_and_a_repeated_place_has_one_value():
    at, model = dense.scatter(20)[[*range(20), 3]], sl.CARMA(2, 1)
    values = model.simulate(TWO, at, seed=1)
    assert_array_equal(values, model.simulate(TWO, at, seed=1))
    assert not np.allclose(values, model.simulate(TWO, at, seed=2))
    assert_allclose(values[3], values[20], atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.CARMA(2, 2), "q"),
        (lambda: sl.CARMA(2, 1, ndim=4), "ndim"),
        (lambda: sl.CARMA() + sl.SAR(), "no model of scattered points"),
        (lambda: MODEL + sl.Nugget(), "Two nuggets"),
        (lambda: sl.CARMA().autocovariance(ONE | {"lambda[2]": 1}, [1, 0]), "must be negative"),
        (lambda: sl.CARMA().autocovariance(ONE | {"sigma2[1]": -1}, [1, 0]), "must be positive"),
        (lambda: sl.CARMA().autocovariance(ONE | {"rho": 1}, [1, 0]), "rho"),
        (lambda: sl.CARMA().autocovariance(ONE, [np.nan, 0]), "finite"),
        (lambda: sl.CARMA(ndim=3).autocovariance(ONE, [1, 0]), "ndim=3"),
        (lambda: sl.CARMA().kernel(ONE, [np.nan]), "finite"),
        (lambda: sl.CARMA().kernel(ONE, "far"), "numbers"),
        (lambda: MODEL.simulate(TWO | NOISE | {"nugget[2,1]": 1}, [[0, 0]]), "semi-definite"),
    ],
)
def test_a_bad_model_is_explained(call, message):
    with pytest.raises(sl.ModelError, match=message):
        call()
