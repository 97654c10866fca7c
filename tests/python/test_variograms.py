"""Sample variograms against every pair by hand and gstat, and their chart against the model."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.spatial.distance import pdist

import spatlat as sl
from spatlat.inference import variograms

RNG = np.random.default_rng(0)
XYZ, Z = RNG.uniform(0, 10, (300, 3)), RNG.normal(size=300)
XYZ[280:] = XYZ[:20]


def by_hand(places, values, edges, chosen=True):
    apart, half = pdist(places), pdist(values[:, None]) ** 2 / 2
    kept = chosen & (apart <= edges[-1]) & ~np.isnan(half) & ((apart > edges[0]) | (edges[0] == 0))
    bins = np.maximum(np.searchsorted(edges, apart), 1)[kept]
    groups = pd.DataFrame({"lag": apart[kept], "gamma": half[kept]}).groupby(bins)
    return groups.mean().assign(pairs=groups.size()).to_numpy()


def numbers(table):
    return table[["lag", "gamma", "pairs"]].to_numpy()


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_points_with_repeats(ndim):
    places = XYZ[:, :ndim]
    edges = np.linspace(0, np.linalg.norm(np.ptp(places, axis=0)) / 3, 16)
    table = sl.variogram(sl.Points(places, Z + 1e6))
    assert list(table) == ["lag", "gamma", "pairs"]
    np.testing.assert_allclose(table, by_hand(places, Z, edges))
    table = sl.variogram(sl.Points(places, Z), [0.5, 1, 4, 50])
    np.testing.assert_allclose(table, by_hand(places, Z, [0.5, 1, 4, 50]))


def test_against_gstat():
    """variogram(z ~ 1, ~ x + y, d, boundaries = c(0, 2, 5), alpha = c(90, 45, 0, 135)), in 2.1."""
    table = sl.variogram(sl.Points(XYZ[:280, :2], Z[:280]), [0, 2, 5], directions=4)
    assert table["direction"].tolist() == [0, 0, 45, 45, 90, 90, 135, 135]
    assert table["pairs"].tolist() == [1052, 3866, 987, 3545, 1110, 3813, 1082, 3612]
    gamma = [0.95168, 1.017815, 0.931859, 1.017666, 0.958149, 1.004763, 1.090263, 1.024905]
    np.testing.assert_allclose(table["gamma"], gamma, atol=1e-6)


def test_each_variable_has_its_own_places():
    values = pd.DataFrame({"a": np.where(Z > 1, np.nan, Z), "b": XYZ[:, 2]})
    table = sl.variogram(sl.Points(XYZ[:, :2], values), [0, 1, 3])
    for name, own in table.groupby("variable"):
        expected = by_hand(XYZ[:, :2], values[name].to_numpy(), [0, 1, 3])
        np.testing.assert_allclose(numbers(own), expected)


def test_degrees_across_the_date_line_match_the_plane():
    km = XYZ[:, :2]
    degrees = np.column_stack([(km[:, 0] - 5) / 55.5975 % 360 - 180, 60 + (km[:, 1] - 5) / 111.195])
    found = sl.variogram(sl.Points(degrees, km[:, 0] + Z, lonlat=True), [0, 2, 5], 3)
    planar = sl.variogram(sl.Points(km, km[:, 0] + Z), [0, 2, 5], 3)
    np.testing.assert_allclose(found, planar, rtol=0.01)


@pytest.mark.parametrize("lonlat", [False, True])
def test_time_has_rows_of_its_own(lonlat):
    places = pd.DataFrame([(*at, day) for at in XYZ[:30, :2] for day in range(10)])
    places.columns = ["x", "y", "day"]
    table = sl.variogram(sl.Points(places, Z, lonlat), [0, 1, 3, 5000], 1 if lonlat else 2)
    timed = table["direction"] == "day"
    expected = by_hand(places[["day"]], Z, [0, 1, 3, 5000], pdist(places[["x", "y"]]) == 0)
    np.testing.assert_allclose(numbers(table[timed]), expected)
    assert table["pairs"][~timed].sum() == 10 * 30 * 29 / 2


@pytest.mark.parametrize(("shape", "directions"), [((40,), 1), ((17, 22), 4), ((5, 8, 9), 1)])
def test_a_grid_with_gaps_is_its_cells_as_points(shape, directions):
    rng, spacing = np.random.default_rng(1), [1.0, 0.7, 1.3][: len(shape)]
    values = np.where(rng.random(shape) < 0.3, np.nan, 1e5 + rng.normal(size=shape))
    points = sl.Points(np.argwhere(np.ones(shape)) * spacing, values.ravel())
    edges = [0, 1.05, 2.55, 6.01, 100]
    found = sl.variogram(sl.Grid(values, spacing), edges, directions)
    pd.testing.assert_frame_equal(found, sl.variogram(points, edges, directions))


def test_a_cube_by_direction():
    cube = np.random.default_rng(2).normal(size=(9, 10, 11))
    first = sl.variogram(cube, [0, 1], 2).set_index("direction")["gamma"]
    for axis, name in enumerate(["axis0", 0, 90]):
        assert first.loc[name] == pytest.approx(np.mean(np.diff(cube, axis=axis) ** 2) / 2)


def test_samples_say_so(monkeypatch):
    rng = np.random.default_rng(3)
    places = rng.random((3000, 2))
    values = places[:, 0] + 0.1 * rng.normal(size=3000)
    whole = sl.variogram(points := sl.Points(places, values), 5)
    monkeypatch.setattr(variograms.binned_pairs, "__defaults__", (300_000,))
    with pytest.warns(sl.FitWarning, match="sample of the pairs"):
        some = sl.variogram(points, 5)
    np.testing.assert_allclose(some[["lag", "gamma"]], whole[["lag", "gamma"]], rtol=0.04)

    image = rng.normal(size=(50, 61))
    expected = sl.variogram(sl.Grid(image[::2, ::2], 2))
    monkeypatch.setattr(variograms, "_MOST_CELLS", 800)
    for given in (image, pytest.importorskip("dask.array").from_array(image, 17)):
        with pytest.warns(sl.FitWarning, match="one in 4"):
            pd.testing.assert_frame_equal(sl.variogram(given), expected)


def test_bad_input():
    points = sl.Points(XYZ, Z)
    for bins in (0, 2.5, [1], [2, 1], [-1, 1], [0, np.nan], "many", ["a", "b"]):
        with pytest.raises(sl.ModelError, match="bins"):
            sl.variogram(points, bins)
    with pytest.raises(sl.ModelError, match="one direction"):
        sl.variogram(Z, directions=2)
    with pytest.raises(sl.DataError, match="from_table"):
        sl.variogram(points.to_frame())
    for few in (sl.Points([[0, 0], [1, 1]], [1, 2]), np.ones((1, 1))):
        with pytest.raises(sl.DataError, match="No two values"):
            sl.variogram(few)


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
@pytest.mark.parametrize("anisotropic", [False, True])
def test_the_chart_shows_the_table_and_the_model(anisotropic):
    model = sl.Matern(0.5, anisotropic) + sl.Nugget()
    known = {"range": 3, "sigma2": 2, "nugget": 0.5} | (
        {"ratio": 3, "angle": 0} if anisotropic else {}
    )
    points = sl.Points(XYZ[:280, :2], model.simulate(known, XYZ[:280, :2], seed=1))
    figure = sl.fit(model, points, fixed=known).plot()
    lines = next(x for x in figure.axes if x.get_title().startswith("Variogram")).lines
    pyplot.close(figure)
    table = sl.variogram(points, directions=4 if anisotropic else 1)
    dots = np.vstack([line.get_xydata() for line in lines[::2]])
    np.testing.assert_allclose(dots, table[["lag", "gamma"]])
    for line, angle in zip(lines[1::2], (0, 45, 90, 135), strict=False):
        turn = np.radians(angle + np.linspace(-22.5, 22.5, 201))
        rate = np.hypot(np.cos(turn), np.sin(turn) * known.get("ratio", 1)) / 3
        lag, gamma = line.get_data()
        np.testing.assert_allclose(gamma, 2.5 - 2 * np.exp(-np.outer(lag, rate)).mean(1), rtol=0.01)


@pytest.mark.filterwarnings("ignore::spatlat.FitWarning")
def test_degrees_and_time_have_a_chart_each():
    places = np.array([(*at, day) for at in XYZ[:40, :2] for day in range(15)])
    values = sl.Matern(0.5).simulate({"range": 1, "sigma2": 1}, places / [3, 3, 2], seed=0)
    res = sl.fit(sl.Matern(0.5, "axes"), sl.Points(places, values, lonlat=True))
    figure = res.plot()
    charts = {x.get_title(): x.lines for x in figure.axes}
    pyplot.close(figure)
    for title, reach in (("lon, lat", "range[0]"), ("z", "range[1]")):
        _, line = charts[f"Variogram along {title}"]
        lag, gamma = line.get_data()
        expected = res.params["sigma2"] * -np.expm1(-lag / res.params[reach])
        np.testing.assert_allclose(gamma, expected, atol=1e-6)
