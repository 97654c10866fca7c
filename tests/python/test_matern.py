"""Matérn models and sums, against closed forms and dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import spatlat as sl
from reference import covariance_matrix, frequencies, gaussian, punch, rational, rook
from spatlat.methods.grids.joint import vecchia

PLAIN = {"range": 2.5, "nu": 0.8, "sigma2": 1.7}
FIELDS = {
    "line": (PLAIN, (40,), (0.5,)),
    "plane": (PLAIN | {"nu": 2.5}, (7, 8), (1.0, 2.0)),
    "turned": (PLAIN | {"ratio": 2.0, "angle": 0.6}, (8, 7), (1.5, 0.7)),
    "solid": (PLAIN | {"ratio[1]": 2.0, "ratio[2]": 0.7}, (4, 3, 5), (1.0, 0.5, 2.0)),
}
EACH = pytest.mark.parametrize(("p", "shape", "spacing"), FIELDS.values(), ids=FIELDS)


def matern(p, lags):
    """The textbook formula, with any nugget."""
    lags, nu = np.asarray(lags, dtype=float), p["nu"]
    if "angle" in p:
        cos, sin = np.cos(p["angle"]), np.sin(p["angle"])
        lags = lags @ [[cos, -sin], [sin, cos]] * [1, p["ratio"]]
    lags = lags * [p.get(f"ratio[{i}]", 1) for i in range(lags.shape[-1])]
    r, back = np.unique(np.linalg.norm(lags, axis=-1), return_inverse=True)
    x = np.sqrt(2 * nu) * np.maximum(r, 1e-9) / p["range"]
    gamma = p["sigma2"] * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    return np.where(r > 0, gamma, p["sigma2"] + p.get("nugget", 0))[back].reshape(lags.shape[:-1])


def between(p, cells, spacing=1):
    sites = np.argwhere(cells) * np.array(spacing)
    return matern(p, sites[:, None] - sites)


def family(p):
    return sl.Matern(anisotropic=len(p) > 3)


@pytest.mark.parametrize("nu", [0.001, 0.1, 0.5, 1, 1.5, 2, 2.5, 3.7, 20])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_covariance_at_any_smoothness(nu, ndim):
    lags = np.geomspace(1e-3, 30, 60)[:, None] * np.arange(1, ndim + 1)
    found = sl.Matern(nu).autocovariance({"range": 2.5, "sigma2": 1.7}, lags)
    assert_allclose(found, matern(PLAIN | {"nu": nu}, lags), atol=1e-8)


@EACH
def test_spectrum_and_covariance_are_a_fourier_pair(p, shape, spacing):
    torus, lags = (32,) * len(shape), np.argwhere(np.ones((4,) * len(shape)))
    assert_allclose(family(p).autocovariance(p, lags), matern(p, lags), atol=1e-8)
    spectrum = family(p).spectral_density(p, frequencies(torus))
    found = np.fft.ifftn(spectrum).real * (2 * np.pi) ** len(shape)
    assert_allclose(found[tuple(lags.T)], matern(p, lags), atol=3e-3)


@EACH
def test_simulations_have_the_covariance(p, shape, spacing):
    root = np.linalg.cholesky(between(p, np.ones(shape), spacing))
    draws = [family(p).simulate(p | {"const": 3}, shape, s, spacing).ravel() for s in range(100)]
    white = np.linalg.solve(root, np.transpose(draws) - 3)
    assert abs(white.mean()) < 4 / white.size**0.5
    assert white.var() == pytest.approx(1, abs=4 * (2 / white.size) ** 0.5)


@EACH
@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "vecchia", "neighbors": 60}])
def test_loglike_is_the_dense_likelihood(p, shape, spacing, options):
    x = punch(np.random.default_rng(1).normal(size=shape), 0.15)
    model, p, seen = family(p) + sl.Nugget(), p | {"nugget": 0.2}, np.isfinite(x)
    found = sl.loglike(model, p | {"const": 0.3}, sl.Grid(x, spacing), **options)
    assert found == pytest.approx(gaussian(x[seen] - 0.3, between(p, seen, spacing)), abs=1e-6)


@EACH
def test_debiased_uses_the_expected_periodogram(p, shape, spacing):
    x = punch(np.random.default_rng(1).normal(size=shape), 0.15, seed=5)
    x.flat[[0, -1]] = 0.5
    seen = np.isfinite(x)
    waves = np.exp(1j * frequencies(shape).reshape(x.size, -1) @ np.argwhere(seen).T)
    expected = np.sum(waves @ between(p, seen, spacing) * waves.conj(), axis=1).real / seen.sum()
    periodogram = np.abs(waves @ x[seen]) ** 2 / seen.sum()
    height = -seen.sum() / 2 * np.mean(np.log(2 * np.pi * expected) + periodogram / expected)
    assert sl.loglike(family(p), p, sl.Grid(x, spacing), "debiased") == pytest.approx(height)


@pytest.mark.parametrize("method", ["exact", "vecchia", "debiased"])
@pytest.mark.parametrize(
    ("name", "shape"), [("line", (300,)), ("turned", (18, 17)), ("solid", (7, 6, 7))]
)
def test_a_fit_is_a_maximum_near_the_truth(name, shape, method):
    p, _, spacing = FIELDS[name]
    grid = sl.Grid(punch(family(p).simulate(p, shape, 2, spacing), 0.1), spacing)
    res = sl.fit(family(p), grid, method, mean=False)
    assert (abs(res.params - [p[k] for k in res.params.index]) < 4 * res.bse).all()
    assert sl.loglike(family(p), res.params, grid, method) == pytest.approx(res.llf)
    for step in 0.05 * np.concatenate([np.diag(res.bse), -np.diag(res.bse)]):
        assert sl.loglike(family(p), res.params + step, grid, method) < res.llf


@pytest.mark.parametrize("method", ["exact", "vecchia", "debiased"])
def test_the_units_of_distance_change_only_the_range(method):
    x = sl.Matern().simulate(PLAIN, (15, 16), 0)
    near, far = (sl.fit(sl.Matern(), sl.Grid(x, step), method) for step in (1e-5, 1e5))
    assert_allclose(far.params / near.params, [1e10, 1, 1, 1], rtol=1e-2)
    assert_allclose(far.bse / near.bse, [1e10, 1, 1, 1], rtol=1e-2)


def test_sums_number_clashing_labels_and_add_covariances():
    model = sl.Matern(0.5) + sl.Matern() + sl.Nugget()
    assert model.labels == ("1.range", "1.sigma2", "2.range", "nu", "2.sigma2", "nugget")
    p, lags = dict(zip(model.labels, [4, 2, 2.5, 0.8, 1.7, 0.3], strict=True)), np.eye(3, 2) * 2
    expected = 2 * np.exp(-lags.sum(axis=1) / 4) + matern(PLAIN | {"nugget": 0.3}, lags)
    assert_allclose(model.autocovariance(p, lags), expected, atol=1e-8)


@pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "vecchia", "neighbors": 60}])
def test_an_autoregression_with_a_nugget(options):
    model = sl.SAR("rook") + sl.Nugget()
    p = {"ar[1,0]": 0.25, "ar[0,1]": 0.15, "sigma2": 1.5, "nugget": 0.6}
    x = punch(model.simulate(p, (7, 8), 0), 0.1)
    sigma = covariance_matrix(rational(1.5, (rook(0.25, 0.15), -2)), np.argwhere(np.isfinite(x)))
    expected = gaussian(x[np.isfinite(x)], sigma + 0.6 * np.eye(len(sigma)))
    assert sl.loglike(model, p, x, **options) == pytest.approx(expected, abs=1e-5)
    res = sl.fit(model, model.simulate(p, (48, 48), 0), mean=False)
    assert (abs(res.params - list(p.values())) < 3.5 * res.bse).all()


@pytest.mark.parametrize("label", ["range", "nu", "sigma2", "nugget"])
@pytest.mark.parametrize("value", [-1, np.nan])
def test_impossible_parameters_are_named(label, value):
    with pytest.raises(sl.ModelError, match=label):
        (sl.Matern() + sl.Nugget()).simulate(PLAIN | {"nugget": 1, label: value}, (5, 5))


@pytest.mark.parametrize("nugget", [0, 0.3])
def test_scoring_from_a_few_terms_ends_where_the_plain_search_does(nugget, monkeypatch):
    model = sl.Matern(0.5) + sl.Nugget()
    x = model.simulate({"range": 4, "sigma2": 1, "nugget": nugget}, (50, 50), 0)
    plain = sl.fit(model, x, "vecchia", neighbors=8)
    monkeypatch.setattr(vecchia, "_MANY", 1000)
    monkeypatch.setattr(vecchia, "_FEW", 500)
    monkeypatch.setattr(vecchia.JointLikelihood, "valid_starts", None)  # no falling back
    quick = sl.fit(model, x, "vecchia", neighbors=8)
    assert (abs(quick.params - plain.params) < 0.03 * plain.bse).all()


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
@pytest.mark.parametrize("nu", [20, 50])
def test_a_very_smooth_model_of_a_noisy_grid_starts_from_a_short_range(nu):
    x = np.random.default_rng(0).normal(size=(14, 12))
    res = sl.fit(sl.Matern(nu), x, "exact", reml=False)
    assert res.converged
    assert res.llf > -x.size / 2 * (np.log(2 * np.pi * x.var()) + 1) - 1e-3
