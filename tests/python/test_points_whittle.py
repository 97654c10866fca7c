"""Whittle's likelihood at scattered points."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import spatlat as sl
from spatlat.engine.spec import Spec
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.points.whittle import periodogram
from spatlat.methods.points.whittle import scale as whittle_scale
from spatlat.methods.points.whittle.estimator import whittle_start
from spatlat.methods.points.whittle.likelihood import Peak, PointWhittle
from spatlat.methods.points.whittle.periodogram import Periodogram
from spatlat.methods.points.whittle.sampling import Box
from spatlat.methods.points.whittle.sandwich import whittle_covariance
from spatlat.models.carma import as_point_model

MODEL = as_point_model(sl.Matern(1.5) + sl.Nugget())
TRUTH = {"range": 1.5, "sigma2": 2.0, "nugget": 0.2, "const": 3.0}


def sample(model=MODEL, truth=TRUTH, sides=(26, 22), count=700, seed=0):
    coords = np.random.default_rng(seed).uniform(0, sides, (count, len(sides)))
    return coords, as_point_model(model).simulate(truth, coords, seed)


def assert_near(fit, truth):
    truth = pd.Series(truth)
    assert ((fit.params - truth).abs() / fit.bse)[truth.index].le(3.3).all(), fit.summary()


@pytest.fixture(scope="module")
def plain():
    coords, values = sample()
    return coords, values, sl.fit(MODEL, sl.Points(coords, values), "whittle")


def test_likelihood_is_equation_6_of_the_paper(monkeypatch):
    model, cutoff = sl.CARMA(2, 1, nvars=2), 3.0
    truth = dict(zip(model.labels, [-3, -0.6, 0.8, 0.9, 0.7, 0.1, 1, 0.5], strict=True))
    coords, values = sample(model, truth, (15, 11), 200)
    x, sides = values - values.mean(axis=0), np.ptp(coords, axis=0)
    omega = (np.indices((41, 41)).reshape(2, -1).T - 20) * 2 * np.pi / sides
    omega = omega[(np.hypot(*omega.T) < cutoff) & omega.any(axis=1)]
    d = np.sqrt(sides.prod()) / len(x) * np.exp(-1j * omega @ coords.T) @ x
    bias = sides.prod() / len(x) ** 2 * x.T @ x

    def paper(params):
        f = model.spectral_density(params, omega)

        def objective(log_eta):
            total = f + np.exp(log_eta) * bias
            trace = np.einsum("jp,jpq,jq->j", d.conj(), np.linalg.inv(total), d).real
            return np.log(trace.mean() / 2) + np.linalg.slogdet(total)[1].mean() / 2

        return optimize.minimize_scalar(objective, bounds=(-12, 4)).fun

    def ours(params):
        return sl.loglike(model, params, points, "whittle", taper=0, cutoff=cutoff)

    points, other = sl.Points(coords, values), truth | {"lambda[2]": -1.5, "phi[2,1]": 0.2}
    count = PointWhittle(PointProblem.posed(model, points, Spec()), 0, cutoff).count
    expected = -count / 2 * (paper(other) - paper(truth))
    assert ours(other) - ours(truth) == pytest.approx(expected, abs=0.02)
    monkeypatch.setattr(periodogram, "_RING", 1e-6)  # each ring then has a single radius
    assert ours(other) - ours(truth) == pytest.approx(expected, abs=1e-4)
    assert ours(truth | {"sigma2[1]": 1e6, "sigma2[2]": 5e5}) == pytest.approx(ours(truth))


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("isotropic", [True, False])
def test_periodogram_matches_a_direct_sum(ndim, isotropic):
    rng = np.random.default_rng(ndim)
    coords, x = rng.uniform(0, (9, 7, 8)[:ndim], (300, ndim)), rng.standard_normal((300, 2))
    x[:100, 0] = x[250:, 1] = np.nan
    gram = Periodogram(Box(coords, False), x, isotropic, 1, 3)
    sides = np.ptp(coords, axis=0)
    omega = (np.argwhere(gram.inside) - np.array(gram.inside.shape) // 2) * 2 * np.pi / sides
    taper = np.prod(np.sin(np.pi * (coords - coords.min(axis=0)) / sides) ** 2, axis=1)
    weighted = np.nan_to_num(x) * taper[:, None] * 225**0.5 / [200, 250]
    d = np.exp(-1j * omega @ coords.T) @ weighted
    np.testing.assert_allclose(gram.bias, weighted.T @ weighted)
    for ring, power in enumerate(gram.power):
        own = gram.ring == ring
        np.testing.assert_allclose(power, (d[own].conj().T @ d[own]).real / own.sum(), atol=1e-5)
        lengths = np.linalg.norm(omega[own], axis=1)
        np.testing.assert_allclose(lengths, np.linalg.norm(gram.omega[ring]), rtol=0.05)


def test_variables_that_share_places_need_not_share_rows():
    coords, x = np.random.default_rng(0).random((2, 200, 2))
    long = np.vstack([x * [1, np.nan], x * [np.nan, 1]])
    wide = Periodogram(Box(coords, False), x, True, None, None)
    split = Periodogram(Box(np.vstack([coords, coords]), False), long, True, None, None)
    np.testing.assert_allclose(split.bias, wide.bias)
    np.testing.assert_allclose(split.gain, wide.gain)


def test_fit_maximises_the_likelihood_and_vecchia_agrees(plain):
    coords, values, fit = plain
    points = sl.Points(coords, values)
    assert_near(fit, TRUTH)
    assert sl.loglike(MODEL, fit.params, points, "whittle") == pytest.approx(fit.llf, abs=1e-3)
    for factor in (0.95, 1.05):
        assert sl.loglike(MODEL, fit.params * factor, points, "whittle") < fit.llf
    exact = sl.fit(MODEL, points, "exact", fixed={"range": fit.params["range"]})
    assert ((fit.params - exact.params).abs() <= 0.5 * exact.bse).all()
    assert fit.bse["sigma2"] > 1.2 * exact.bse["sigma2"]  # the range's error carries over
    assert fit.bse["const"] == pytest.approx(exact.bse["const"], rel=0.1)


@pytest.mark.parametrize("rows", [20_000, 100])
def test_units_origin_and_order_do_not_matter(plain, rows, monkeypatch):
    monkeypatch.setattr(whittle_scale, "_ALL_ROWS", rows)
    monkeypatch.setattr(whittle_scale, "_SUBSET", 300)
    coords, values, _ = plain
    order, units = np.random.default_rng(1).permutation(len(coords)), [1e3, 1e-8, 1e-8, 1e-4]
    first = sl.fit(MODEL, sl.Points(coords, values), "whittle")
    second = sl.fit(MODEL, sl.Points(1e6 + 1e3 * coords[order], values[order] / 1e4), "whittle")
    np.testing.assert_allclose(second.params / units, first.params, rtol=1e-5)
    np.testing.assert_allclose(second.bse / units, first.bse, rtol=1e-4)


def test_errors_of_a_least_squares_mean_match_dense_algebra(plain, monkeypatch):
    monkeypatch.setattr(whittle_scale, "_ALL_ROWS", 100)
    coords, values, _ = plain
    z = np.random.default_rng(2).standard_normal(len(coords))
    fit = sl.fit(MODEL, sl.Points(coords, values), "whittle", exog={"east": coords[:, 0], "z": z})
    field = PointProblem.posed(MODEL, sl.Points(coords, values), Spec()).field
    lags = (coords[:, None] - coords).reshape(-1, 2)
    cov = field.covariance(fit.params.to_numpy()[:3], lags).reshape(len(z), -1)
    solve = np.linalg.pinv(np.column_stack([np.ones(len(z)), coords[:, 0], z]))
    np.testing.assert_allclose(fit.params[3:], solve @ values[:, 0])
    np.testing.assert_allclose(fit.bse[3:], np.diag(solve @ cov @ solve.T) ** 0.5, rtol=0.02)


def test_sandwich_matches_the_spread_of_estimates():
    rng, errors, theta = np.random.default_rng(3), [], np.array([1.5, 2, 0.2])
    for _ in range(60):
        coords = np.sort(rng.beta(1.5, 2.5, 1500) * 700)
        values, steps = rng.standard_normal(1500), np.exp(-np.diff(coords) / 1.5)
        for i, step in enumerate(steps):  # an exponential field on a line is Markov
            values[i + 1] = step * values[i] + np.sqrt(1 - step**2) * values[i + 1]
        points = sl.Points(coords, 2**0.5 * values + rng.normal(0, 0.2**0.5, 1500))
        whittle = PointWhittle(
            PointProblem.posed(sl.Matern(0.5) + sl.Nugget(), points, Spec()), 0, 3
        )
        peak = whittle._climb(Peak(theta * [1, 1, 0], 1, 1, 0, True), 0.01)
        variance = whittle_covariance(whittle, peak, peak.theta + theta * [0, 0, 1], False)[0, 0]
        errors.append(np.log(peak.theta[0] / 1.5) * peak.theta[0] / variance**0.5)
    assert 0.75 < np.sqrt(np.mean(np.square(errors))) < 1.25


def test_robust_errors_grow_with_uneven_variance(plain):
    coords, values, fit = plain
    robust = sl.fit(MODEL, sl.Points(coords, values), "whittle", cov_type="robust")
    assert (robust.bse / fit.bse).between(0.8, 1.4).all()
    points = sl.Points(coords, (values - 3) * np.where(coords[:, :1] < 7, 8, 1))
    with pytest.warns(sl.FitWarning, match="robust"):
        gaussian = sl.fit(MODEL, points, "whittle", taper=0)
    robust = sl.fit(MODEL, points, "whittle", taper=0, cov_type="robust")
    assert robust.bse["sigma2"] > 1.5 * gaussian.bse["sigma2"]


@pytest.mark.parametrize(("sides", "count"), [((500,), 900), ((13, 12, 11), 1200)])
def test_one_and_three_dimensions(sides, count):
    assert_near(sl.fit(MODEL, sl.Points(*sample(sides=sides, count=count)), "whittle"), TRUTH)


def test_two_variables_that_share_no_place():
    model = sl.CARMA(1, 0, nvars=2)
    truth = dict(zip(model.labels, [-1.5, 0.8, 1, 0.5], strict=True))
    coords, values = sample(model, truth, (20, 20), 1200)
    values[:600, 0] = values[600:, 1] = np.nan
    assert_near(sl.fit(model, sl.Points(coords, values), "whittle"), truth)


def test_anisotropy():
    model = as_point_model(sl.Matern(1.5, anisotropic=True) + sl.Nugget())
    truth = dict(zip(model.labels, [2, 2.5, 0.6, 1, 0.1], strict=True))
    assert_near(sl.fit(model, sl.Points(*sample(model, truth, count=1000)), "whittle"), truth)


@pytest.mark.parametrize("label", TRUTH)
def test_fixed(plain, label):
    coords, values, free = plain
    fit = sl.fit(MODEL, sl.Points(coords, values), "whittle", fixed={label: TRUTH[label]})
    assert fit.params[label] == TRUTH[label]
    assert fit.bse[label] == 0 or np.isnan(fit.bse[label])
    assert_near(fit, {k: x for k, x in TRUTH.items() if k != label})
    if label != "range":
        assert fit.params["range"] == pytest.approx(free.params["range"], rel=2e-3)


def test_degrees_give_kilometres(plain):
    coords, values, flat = plain
    points = sl.Points(coords / 111.195 + [179.9, 0], values, lonlat=True)
    fit = sl.fit(MODEL, points, "whittle")
    assert fit.params["range"] == pytest.approx(flat.params["range"], rel=1e-4)
    # On the globe, Vecchia's approximation takes the points in another order.
    assert ((fit.params - flat.params).abs() < 0.3 * flat.bse).all()


def test_start_is_near_or_absent(plain):
    coords, values, fit = plain

    def start(model, at):
        return whittle_start(PointProblem.posed(model, sl.Points(at, values[: len(at)]), Spec()))

    np.testing.assert_allclose(start(MODEL, coords)[:2], fit.params[:2], rtol=0.4)
    assert start(MODEL, coords[:50]) is None
    assert start(MODEL, coords[:, :1] * [1, 2]) is None
    assert start(sl.Nugget(), coords) is None


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda c: c[:, :1] * [1, 2], {}, sl.DataError, "on a line"),
        (lambda c: c * [1, 1e-4], {}, sl.DataError, "too narrow"),
        (lambda c: c[:20], {}, sl.DataError, "at least 30"),
        (np.copy, {"cutoff": 0.01}, sl.DataError, "too few frequencies"),
        (np.copy, {"cutoff": 1e9}, sl.ModelError, "too many frequencies"),
        (np.copy, {"cutoff": np.nan}, sl.ModelError, "cutoff is"),
        (np.copy, {"taper": 2}, sl.ModelError, "taper is"),
        (np.copy, {"neighbors": 5}, sl.ModelError, "are taper, cutoff"),
        (np.copy, {"start": {"range": -1}}, sl.ModelError, "range"),
    ],
)
def test_refusals(plain, change, options, error, message):
    coords = change(plain[0])
    with pytest.raises(error, match=message):
        sl.fit(MODEL, sl.Points(coords, plain[1][: len(coords)]), "whittle", **options)


def test_the_whole_globe_is_refused(plain):
    points = sl.Points(plain[0] * [13, 3], plain[1], lonlat=True)
    with pytest.raises(sl.DataError, match="flat map"):
        sl.fit(MODEL, points, "whittle")


def test_variables_in_separate_regions_have_no_known_correlation(plain):
    coords, values, _ = plain
    table = np.where(np.column_stack([coords[:, 0] < 8, coords[:, 0] > 18]), values, np.nan)
    with pytest.warns(sl.FitWarning):
        fit = sl.fit(MODEL, sl.Points(coords, table), "whittle")
    assert not fit.bse["sigma2[2,1]"] < 10
