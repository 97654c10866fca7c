"""The numbers behind the plots, read back from the axes; and the report."""

import base64
import io
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.backend_bases import MouseEvent
from PIL import Image
from scipy import linalg, sparse, stats
from scipy.spatial.distance import cdist, pdist

import spatlat as sl
from spatlat.plots import curves
from spatlat.plots.grid import window

matplotlib.use("agg")
SAR = {"ar[1,0]": 0.3, "ar[0,1]": 0.1, "sigma2": 2.0}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def panel_of(figure, title):
    return next(axes for axes in figure.axes if axes.get_title().startswith(title))


def xy(figure, title, line):
    return panel_of(figure, title).lines[line].get_xydata().T


def value_at(axes, x, y):
    event = MouseEvent("motion_notify_event", axes.figure.canvas, *axes.transData.transform((x, y)))
    return axes.images[0].get_cursor_data(event)


def test_grid_curves_with_gaps_a_trend_and_a_transform():
    x = sl.SAR("rook").simulate(SAR, (24, 30), seed=0) + 0.2 * np.arange(30)
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    res = sl.fit(sl.SAR("rook"), np.exp(x), formula="col", transform="log")
    figure, r = res.plot(), res.resid
    for axis, along in enumerate((r, r.T)):
        lags, observed = xy(figure, "Correlation", 2 * axis)
        products = [np.nanmean(along[h:] * along[: len(along) - h]) for h in lags.astype(int)]
        assert len(lags) > 10
        assert observed == pytest.approx(products / products[0])
        gamma = res.model.autocovariance(res.params, np.outer(lags, np.eye(2)[axis]))
        assert xy(figure, "Correlation", 2 * axis + 1)[1] == pytest.approx(
            gamma / gamma[0], abs=1e-9
        )
    noise = res.innovations
    assert value_at(panel_of(figure, "Data"), 7, 2) == pytest.approx(np.exp(x[2, 7]))
    assert panel_of(figure, "Data").yaxis_inverted()
    np.testing.assert_allclose(
        panel_of(figure, "Innov").images[0].get_array().filled(np.nan), noise
    )
    scores, values = xy(figure, "Q–Q", 0)
    ordered = np.sort(stats.zscore(noise[~np.isnan(noise)]))
    assert values == pytest.approx(ordered[(stats.norm.cdf(scores) * len(ordered)).astype(int)])
    assert (values[0], values[-1]) == pytest.approx((ordered[0], ordered[-1]))


@pytest.mark.parametrize("shape", [(40,), (9, 8), (4, 5, 3)])
def test_the_line_is_the_exact_expectation_of_the_periodogram(shape):
    """The periodogram is a quadratic form, so its mean is its sum over the columns of a root."""
    cells = np.indices(shape).reshape(len(shape), -1).T
    root = linalg.cholesky(np.exp(-cdist(cells, cells) / 3), lower=True)
    lags = np.indices([2 * n - 1 for n in shape]).T - np.subtract(shape, 1)
    table = np.exp(-np.linalg.norm(lags, axis=-1).T / 3)
    gaps = np.where(np.random.default_rng(1).random(shape) < 0.3, np.nan, 0)
    found = [curves.periodogram(column.reshape(shape) + gaps, table) for column in root.T]
    assert len(found[0].x) > 2
    assert sum(curve.observed for curve in found) == pytest.approx(found[0].fitted)


def test_a_right_model_lies_on_its_spectrum_and_a_wrong_one_does_not():
    x = sl.SAR("rook").simulate(SAR, (128, 128), seed=2)
    x[30:60, 20:70] = np.nan

    def misfit(**options):
        figure = sl.fit(sl.SAR("rook"), x, **options).plot()
        (frequency, observed), (_, fitted) = (xy(figure, "Periodogram", i) for i in (0, 1))
        return np.abs(np.log(observed / fitted))[frequency > 0.1].max()

    assert misfit() < 0.3
    assert misfit(fixed={"ar[1,0]": 0.05}) > 0.6


def test_maps_keep_places_whatever_the_order_and_direction_of_the_axes():
    x = sl.SAR("rook").simulate(SAR, (12, 10), seed=3)
    x[5, 5] = np.nan
    coords = {"time": [0], "lon": 10 + np.arange(12.0), "lat": 64.5 - np.arange(10.0)}
    res = sl.fit(sl.SAR("rook"), xr.DataArray(x[None], coords))
    prediction = res.predict()
    data, (mean, std) = res.plot().axes[0], prediction.plot().axes
    assert value_at(data, 13, 63.5) == value_at(mean, 13, 63.5) == x[3, 1]
    assert value_at(std, 15, 59.5) == prediction.std[0, 5, 5] > 0
    assert not data.yaxis_inverted()
    assert data.get_aspect() == pytest.approx(2)  # 1 / cos 60°


def test_a_volume_shows_its_middle_slice_and_a_series_a_line():
    x = np.random.default_rng(4).normal(size=(7, 8, 9))
    data = sl.fit(sl.SAR("rook", ndim=3), x).plot().axes[0]
    assert "axis0 = 3" in data.get_title()
    assert value_at(data, 6, 2) == x[3, 2, 6]
    figure = sl.fit(sl.SAR("rook", ndim=1), x.ravel()).plot()
    assert xy(figure, "Data", 0)[1] == pytest.approx(x.ravel())


def test_the_window_of_a_large_grid_is_small_and_avoids_the_gaps():
    x = np.zeros((1500, 1500), np.float32)
    assert window(x) == (slice(494, 1006), slice(493, 1006))
    x[1:, :950] = np.nan
    assert x[window(x)].shape == (512, 513)
    assert not np.isnan(x[window(x)]).any()


def test_a_grid_fit_that_is_not_stationary_says_so():
    x = np.random.default_rng(0).normal(size=(60, 60)).cumsum(0).cumsum(1)
    with pytest.warns(sl.FitWarning):
        figure = sl.fit(sl.CAR("rook"), x, method="pseudo").plot()
    for title in ("Correlation", "Periodogram"):
        assert "not stationary" in panel_of(figure, title).texts[0].get_text()
        assert np.isnan(xy(figure, title, 1)[1]).all()


def test_points_against_brute_force():
    rng = np.random.default_rng(5)
    places, table = rng.random((70, 2)), rng.normal(size=(70, 2)) @ [[1, 0.7], [0, 1]]
    table += np.sin(5 * places[:, :1])
    table[:10, 1] = np.nan
    res = sl.fit(sl.Matern(0.5), sl.Points(places, table))
    figure, r, distance, p = res.plot(), res.resid.to_numpy(), cdist(places, places), res.params
    for title, j in (("Correlation", 0), ("Cross", 1)):
        valid = ~np.isnan(np.outer(r[:, 0], r[:, j]))
        a, b = np.nonzero(valid if j else np.triu(valid))
        edges = np.median(distance[a, b]) * np.linspace(0, 1, 21) ** 2
        x, observed = xy(figure, title, 0)
        fitted = xy(figure, title, 1)[1]
        assert len(x) > 10
        for k in range(1, len(x)):
            high = np.searchsorted(edges, x[k])
            pairs = valid & (distance > edges[high - 1]) & (distance <= edges[high])
            u, v = (r[rows, column] for rows, column in zip(np.nonzero(pairs), (0, j), strict=True))
            assert observed[k] == pytest.approx(u @ v / np.sqrt((u @ u) * (v @ v)))
            assert fitted[k] == pytest.approx(
                fitted[0] * np.exp(-distance[pairs] / p["range"]).mean()
            )
    assert fitted[0] == pytest.approx(
        p["sigma2[2,1]"] / np.sqrt(p["sigma2[1,1]"] * p["sigma2[2,2]"])
    )

    grid = res.predict(grid={"x": [0, 0.2, 0.9], "y": [1, 0.5, 0.3, 0]})
    assert value_at(grid.plot().axes[2], 0.9, 0.5) == grid.mean[1][2, 1]
    at = res.predict(places[:5] + 0.01)
    dots = at.plot().axes[1].collections[0]
    np.testing.assert_allclose(dots.get_offsets(), places[:5] + 0.01)
    np.testing.assert_allclose(dots.get_array(), at.std[0])


def test_panel_against_the_lyapunov_equation():
    rng = np.random.default_rng(6)
    x, places = rng.normal(size=(300, 3)) @ (np.eye(3) + 0.4), rng.random((3, 2))
    for t in range(2, len(x)):
        x[t] += 0.5 * x[t - 1] + 0.3 * np.roll(x[t - 2], 1)
    times = pd.period_range("2000-01", periods=len(x), freq="M")
    res = sl.fit(sl.SiteAR(2), sl.Panel(pd.DataFrame(x * [1, 1e4, 1e-3], times), places))
    figure, r = res.plot(), res.resid.to_numpy()
    units = np.tile([1, 1e4, 1e-3], 2)
    step = np.vstack([np.hstack(res.coefs), np.eye(3, 6)]) * units / units[:, None]
    shocks = linalg.inv(res.precision * np.outer(units[:3], units[:3]))
    state = linalg.solve_discrete_lyapunov(step, np.pad(shocks, (0, 3)))
    lags, observed = xy(figure, "Autocorrelation", 0)
    for h in lags.astype(int):
        own = (np.linalg.matrix_power(step, h) @ state).diagonal() / state.diagonal()
        assert xy(figure, "Autocorrelation", 1)[1][h] == pytest.approx(own[:3].mean(), abs=1e-4)
        assert observed[h] == pytest.approx(
            np.mean((r[h:] * r[: 300 - h]).mean(0) / (r**2).mean(0))
        )
    for line, table in enumerate((r.T @ r, state[:3, :3])):
        correlation = table / np.sqrt(np.outer(table.diagonal(), table.diagonal()))
        expected = pdist(places), correlation[np.triu_indices(3, 1)]
        np.testing.assert_allclose(xy(figure, "Correlation between", line), expected, atol=1e-6)
    ratio = xy(figure, "Periodogram", 0)[1] / xy(figure, "Periodogram", 1)[1]
    assert np.median(ratio) == pytest.approx(1, abs=0.2)

    forecast = res.predict(5)
    axes = forecast.plot().axes[1]
    assert axes.lines[0].get_ydata() == pytest.approx(forecast.mean[1].to_numpy())
    limits = np.concatenate([limit[1] for limit in forecast.conf_int()])
    band = np.unique(axes.collections[0].get_paths()[0].vertices[:, 1])
    assert band == pytest.approx(np.sort(limits), rel=1e-3)


def test_an_explosive_fit_says_so_and_still_shows_the_data():
    x = np.random.default_rng(7).normal(size=(60, 2)) + 1.1 ** np.arange(60)[:, None]
    with pytest.warns(sl.FitWarning):
        res = sl.fit(sl.SiteAR(1), sl.Panel(x), mean=False)
    figure = res.plot()
    assert "not stationary" in panel_of(figure, "Autocorrelation").texts[0].get_text()
    assert np.isnan(xy(figure, "Autocorrelation", 1)[1]).all()
    assert np.isfinite(xy(figure, "Autocorrelation", 0)).all()


def test_the_slope_of_the_moran_plot_is_morans_i():
    W = sparse.kronsum(*(sparse.eye(n, k=1) + sparse.eye(n, k=-1) for n in (25, 20))).toarray()
    W /= W.sum(axis=1, keepdims=True)
    res = sl.fit(sl.SpatialError(W), sl.datasets.wheat())
    figure = res.plot()
    for name, values in (("data", sl.datasets.wheat()), ("innovations", res.innovations)):
        z = values.ravel() - values.mean()
        moran = (W * np.outer(z, z)).sum() / (z @ z)
        title = f"Moran scatter plot of {name}"
        assert np.polyfit(*xy(figure, title, 0), 1)[0] == pytest.approx(moran)
        assert panel_of(figure, title).lines[1].get_slope() == pytest.approx(moran)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_report_is_self_contained_and_names_stay_text(tmp_path):
    names = ['"><script>', "$a_$", "=1+1"]
    x = sl.SAR("rook").simulate(SAR, (12, 10), seed=8)
    grid = sl.Grid(x, coords={names[0]: np.arange(12), names[1]: np.arange(10)})
    res = sl.fit(sl.SAR("rook"), grid, exog={names[2]: x[::-1, ::-1] ** 2})
    res.warnings.append("<b>A doubt.</b>")
    settings = dict(matplotlib.rcParams)
    res.report(tmp_path / "fit.html", res.predict(), title=names[0])
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings
    page = Page(tmp_path / "fit.html")
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert all(link.startswith("data:") for link in links)
    images = [Image.open(io.BytesIO(base64.b64decode(link.split(",")[1]))) for link in links[1:]]
    assert [np.asarray(image).std() > 10 for image in images] == [True] * 7
    assert page.text.index(names[0]) < page.text.index("<b>A doubt.</b>") < page.text.index("=1+1")
    assert all(word in page.text for word in res.summary().split("ar[1,0]")[1].split()[:6])
    assert "No warnings" not in page.text


def test_a_report_that_cannot_be_written_leaves_nothing(tmp_path):
    res = sl.fit(sl.SAR("rook"), sl.datasets.wheat())
    with pytest.raises(sl.DataError, match="Cannot write"):
        res.report(tmp_path / "absent" / "fit.html")
    with pytest.raises(sl.ModelError, match="predict"):
        res.report(tmp_path / "fit.html", "A title")
    assert not list(tmp_path.iterdir())


def test_matplotlib_loads_late_and_a_report_needs_no_pyplot():
    code = """import sys, spatlat as sl
sl.fit(sl.SAR("rook"), sl.datasets.wheat())
assert "matplotlib" not in sys.modules
import spatlat.results.report, spatlat.plots.prediction, spatlat.plots.grid
assert "matplotlib.pyplot" not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)
