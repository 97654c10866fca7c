"""Surveys as they are really laid out, against dense kriging."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import spatlat as sl

pytestmark = pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
ROUGH = sl.Matern(0.5) + sl.Nugget()
HELD = {"range": 0.3, "sigma2": 1.0, "nugget": 0.1, "const": 0.0}


def surface(rng, ndim=2):
    """A field with the covariance exp(−distance), as a function of the place."""
    waves = rng.standard_normal((600, ndim)) / abs(rng.standard_normal((600, 1)))
    phase = rng.uniform(0, 2 * np.pi, 600)
    return lambda at: np.cos(at @ waves.T + phase).sum(axis=1) / 300**0.5


def layout(name, rng, count=2400):
    if name == "lines":
        return np.argwhere(np.ones((count // 6, 6))) / [count // 6 - 1, 5]
    if name == "even":
        return rng.uniform(0, 1, (count, 2))
    spread = 0.002 * (name == "clusters")
    return np.repeat(rng.uniform(0, 1, (40, 2)), count // 40, 0) + rng.normal(0, spread, (count, 2))


def kriged(at, y, new, noise=0.1):
    """The mean and the covariance of the signal, under HELD."""
    cross = np.exp(-cdist(at, new) / 0.3)
    weights = np.linalg.solve(np.exp(-cdist(at, at) / 0.3) + np.diag(noise + 0 * y), cross)
    return y @ weights, np.exp(-cdist(new, new) / 0.3) - weights.T @ cross


def layers(found):
    return np.ravel(found.mean), np.ravel(found.std)


@pytest.mark.parametrize("name", ["even", "lines", "clusters", "repeats"])
def test_local_kriging_is_nearly_exact_in_any_layout(name):
    rng = np.random.default_rng(0)
    at, new = layout(name, rng), rng.uniform(0, 1, (200, 2))
    y, error = surface(rng)(at / 0.3) + 0.3 * rng.normal(size=2400), rng.uniform(0, 0.2, 2400)
    res = sl.fit(ROUGH, sl.Points(at, y, error=error), fixed=HELD)
    (mean, std), (exact, cov) = (
        layers(res.predict(new, signal=True)),
        kriged(at, y, new, 0.1 + error**2),
    )
    assert np.mean((mean - exact) ** 2) < 0.012 * cov.diagonal().mean()
    ratios = std / cov.diagonal() ** 0.5
    assert 1 - 1e-9 < ratios.min() < ratios.max() < 1.05
    assert_allclose(layers(res.predict(new[7:8], signal=True))[0], mean[7])


def test_many_values_without_a_nugget_come_back():
    rng = np.random.default_rng(1)
    at = np.vstack([layout("clusters", rng), layout("even", rng, 200)])
    y = surface(rng)(at / 0.3)
    mean, std = layers(sl.fit(sl.Matern(0.5), sl.Points(at, y)).predict())
    assert_allclose(mean, y, atol=1e-7)
    assert std.max() < 1e-6


@pytest.mark.parametrize(
    ("name", "anisotropic"),
    [("lines", False), ("even", True), ("lines", "axes"), ("clusters", "axes")],
)
def test_turning_or_changing_units_moves_no_prediction(name, anisotropic):
    rng = np.random.default_rng(2)
    at, new = layout(name, rng), rng.uniform(0, 1, (200, 2))
    y = surface(rng)(at / [0.5, 0.06]) + 0.3 * rng.normal(size=2400)
    turn = (
        np.diag([3e5, 0.01]) if anisotropic == "axes" else 1e3 * np.array([[0.6, 0.8], [-0.8, 0.6]])
    )
    model = sl.Matern(0.5, anisotropic) + sl.Nugget()
    (mean, std), other = (
        layers(sl.fit(model, sl.Points(at @ x + 7 * x[0], y)).predict(new @ x + 7 * x[0]))
        for x in (np.eye(2), turn)
    )
    assert (np.abs(np.subtract(other, [mean, std])) < 0.02 * std).all()


def test_each_axis_has_the_range_of_the_dense_likelihood():
    rng = np.random.default_rng(3)
    at = rng.uniform(0, 1, (120, 3)) * [3e5, 3e5, 30]
    y = surface(rng, 3)(at / [1e5, 2e5, 9]) + 0.2 * rng.normal(size=120)
    res = sl.fit(sl.Matern(0.5, "axes") + sl.Nugget(), sl.Points(at, y), mean=False)

    def llf(p):
        cov = p[3] * np.exp(-cdist(at / p[:3], at / p[:3])) + p[4] * np.eye(120)
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y)) / 2

    assert list(res.params.index[:3]) == ["range[0]", "range[1]", "range[2]"]
    assert res.llf == pytest.approx(llf(p := res.params.to_numpy()), abs=1e-6)
    assert (
        max(llf(p * (1 + side * x)) for x in np.eye(5) for side in (-0.01, 0.01)) < res.llf + 1e-4
    )


def test_on_a_grid_ranges_by_axis_are_those_at_its_points():
    model = sl.Matern(1.5, "axes") + sl.Nugget()
    truth = {"range[0]": 2, "range[1]": 5, "sigma2": 1, "nugget": 0.1}
    values = model.simulate(truth, (14, 15), seed=0)
    points = sl.Points(np.argwhere(np.ones((14, 15))), values.ravel())
    assert_allclose(sl.fit(model, values, "exact").params, sl.fit(model, points).params, rtol=5e-3)


@pytest.mark.parametrize("anisotropic", [False, "axes"])
def test_time_beside_degrees_has_a_range_of_its_own(anisotropic, tmp_path):
    rng = np.random.default_rng(4)
    at = rng.uniform([175, 60, 0], [185, 65, 20], (150, 3))
    lon, lat = np.radians(at[:, :2].T)
    km = 6371.0088 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    y = surface(rng, 4)(np.c_[km / 300, at[:, 2] / 8])
    at[:, 0] = (at[:, 0] + 180) % 360 - 180
    points = sl.Points(at[:140], y[:140], lonlat=True)
    res = sl.fit(sl.Matern(0.5, anisotropic), points, mean=False)
    scaled = np.c_[km / res.params["range[0]"], at[:, 2] / res.params["range[1]"]]
    cov = np.exp(-cdist(scaled, scaled))
    assert res.params["range[0]"] / res.params["range[1]"] == pytest.approx(300 / 8, rel=0.3)
    res.save(tmp_path / "fit.json")
    found = layers(sl.load(tmp_path / "fit.json", points).predict(at[140:]))[0]
    assert_allclose(found, cov[140:, :140] @ np.linalg.solve(cov[:140, :140], y[:140]), atol=1e-6)
    lagged = res.model.autocovariance(res.params, [[res.params["range[0]"], 0, 0]])
    assert lagged.item() == pytest.approx(res.params["sigma2"] / np.e)
    with pytest.raises(sl.ModelError, match="third axis"):
        sl.fit(sl.CARMA(), points)


def test_a_test_of_isotropy_uses_the_same_neighbours_for_both():
    rng = np.random.default_rng(5)
    at = layout("even", rng, 700)
    points = sl.Points(at, surface(rng)(at / [0.3, 0.22]) + 0.2 * rng.normal(size=700))
    model = sl.Matern(0.5, True) + sl.Nugget()
    near, exact = (
        sl.fit(model, points, x).lr_test(sl.fit(ROUGH, points, x)) for x in ("vecchia", "exact")
    )
    assert near.statistic == pytest.approx(exact.statistic, abs=0.7)


@pytest.mark.parametrize("count", [200, 2200])
def test_a_smooth_surface_is_mapped_with_honest_errors(count):
    at = np.random.default_rng(6).uniform(0, 1, (count + 200, 2))
    y = np.exp(at[:, 0]) * np.sin(2 * at[:, 1])
    mean, std = layers(sl.fit(sl.Matern(), sl.Points(at[200:], y[200:])).predict(at[:200]))
    assert np.abs(mean - y[:200]).mean() < 1e-4
    assert np.mean(np.abs(mean - y[:200]) < 2 * std) > 0.9


def test_fill_maps_a_bowl():
    at = np.random.default_rng(0).uniform(size=(620, 2))
    y = np.sum(at**2, axis=1)
    assert_allclose(layers(sl.fill(sl.Points(at[20:], y[20:]), at=at[:20]))[0], y[:20], atol=1e-3)


@pytest.mark.parametrize("count", [80, 2400])
def test_the_mean_over_a_polygon(count):
    shapely = pytest.importorskip("shapely")
    rng = np.random.default_rng(7)
    at = layout("even", rng, count)
    y = surface(rng)(at / 0.3) + 0.3 * rng.normal(size=count)
    mean, cov = kriged(at, y, (np.argwhere(np.ones((40, 40))) + 0.5) / 40 * [0.3, 0.2] + 0.2)
    box = shapely.box(0.2, 0.2, 0.5, 0.4)
    res = sl.fit(ROUGH, sl.Points(at, y), fixed=HELD)
    assert layers(res.predict([box])) == (
        pytest.approx(mean.mean(), abs=0.2 * cov.mean() ** 0.5),
        pytest.approx(cov.mean() ** 0.5, rel=0.05),
    )
    draws = rng.multivariate_normal(mean, cov, 2000, method="cholesky")
    amounts = np.exp(draws + 0.05).mean(axis=1)
    res = sl.fit(ROUGH, sl.Points(at, np.exp(y)), fixed=HELD, transform="log")
    found = res.predict([box])
    assert layers(found) == (
        pytest.approx(amounts.mean(), rel=0.02),
        pytest.approx(amounts.std(), rel=0.15),
    )
    assert_allclose(np.ravel(found.conf_int()), np.quantile(amounts, [0.025, 0.975]), rtol=0.08)
    simulated = res.simulate([box], 0, conditional=True, draws=200)
    assert (simulated.mean(), simulated.std()) == pytest.approx(
        (amounts.mean(), amounts.std()), rel=0.15
    )


def test_fill_finds_the_anisotropy_and_the_transform():
    rng = np.random.default_rng(8)
    at = layout("even", rng, 400)
    y = np.exp(surface(rng)(at / [0.8, 0.08]))
    table = pd.DataFrame({"x": at[:, 0], "y": at[:, 1], "zinc": np.append(y[:250], [np.nan] * 150)})
    filled = sl.fill(sl.Points.from_table(table, "zinc", ["x", "y"]))
    assert filled.candidates.index[0].endswith("; log")
    assert filled.results.params["ratio"] > 4
    assert_allclose(layers(filled)[0][:250], y[:250])
    assert not layers(filled)[1][:250].any()
    low, high = (np.ravel(x) for x in filled.conf_int())
    assert_allclose(low[:250], y[:250])
    assert 0.9 < np.mean(((low < y) & (y < high))[250:]) < 1


def test_fill_chooses_from_a_sample_of_many_points_and_fits_them_all():
    rng = np.random.default_rng(9)
    at = layout("even", rng, 4300)
    filled = sl.fill(
        sl.Points(at, surface(rng)(at / 3) + rng.normal(0, 0.1, 4300)), at=[[0.5, 0.5]]
    )
    assert filled.candidates["nobs"].max() < 4000 < filled.results.nobs
    assert filled.results.params["nugget"] == pytest.approx(0.01, rel=0.15)


def test_constant_values_are_filled_with_the_constant():
    image = np.where(np.eye(6), np.nan, 2.5)
    for data, where in ((image, {}), (sl.Points(np.eye(3), [2.5] * 3), {"at": np.ones((2, 3))})):
        with pytest.warns(sl.FitWarning, match="Every value is the same"):
            filled = sl.fill(data, **where)
        assert (np.unique(filled.mean), np.unique(filled.std), filled.results) == (2.5, 0, None)
    with pytest.raises(sl.ModelError, match="at= is for"):
        sl.fill(image, at=[[0, 0]])


def test_a_map_leaves_out_the_doubts_that_bear_only_on_the_estimates():
    at = np.random.default_rng(0).uniform(0, 10, (25, 2))
    filled = sl.fill(sl.Points(at, np.random.default_rng(1).normal(size=25)))
    left_out = set(filled.results.warnings) - set(filled.warnings)
    assert left_out
    assert all(x.startswith(("The fit is on the boundary", "The information")) for x in left_out)
    assert any(x.startswith("Only 25 values") for x in filled.warnings)
