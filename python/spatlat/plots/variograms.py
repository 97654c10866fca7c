"""The sample variogram of a fit to points, against the model's."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.inference.variograms import View, binned_pairs, places_of, views_of
from spatlat.methods.points.problem import PointProblem
from spatlat.plots.charts import COLOURS, Chart, legend, note, short

_BINS, _MOST_PAIRS = 15, 2 * 10**7
_ADVICE = (
    "How much two values differ, by how far apart they lie. The line starts at the nugget and "
    "levels off at the sill. The dots on the left matter most for prediction; those on the right "
    "can lie far from the line of a right model."
)


def variogram_charts(fit: Fit[PointProblem], residuals: Array, suffix: str) -> list[Chart]:
    """One for each column of the residuals; and another where a third axis has its own range."""
    points, field = fit.problem.data, fit.problem.field
    places = places_of(points)
    views = views_of(points, 1, split=not field.is_isotropic(fit.theta))
    if points.ndim > 1:
        lags = np.geomspace(1e-4, 1, 9) * np.ptp(places[:, views[0].columns], axis=0).max()
        turned = [_model(fit, places, views[0], [angle], lags) for angle in (0, 45, 90)]
        if not np.allclose(turned, turned[0], rtol=1e-6, atol=0):
            views = views_of(points, 4, split=True)
    charts = []
    for i, (name, values) in enumerate(zip(points.columns, residuals.T, strict=False)):
        for view in views:
            table, step = binned_pairs(places, values, view, _BINS, _MOST_PAIRS)
            title = "Variogram" + f" along {view.name}" * (len(views) > 1)
            title += f": {name}" * (points.nvars > 1) + suffix
            title += ", from a sample of the pairs" * (step > 1)
            charts.append(_chart(title, table, fit, view, i))
    return charts


def _model(fit: Fit[PointProblem], places: Array, view: View, angles: Any, lags: Array) -> Array:
    """[lags, variables]: the semivariance, averaged over those angles."""
    field, axes = fit.problem.field, np.eye(places.shape[1])[view.columns]
    if view.globe:
        x, y, z = places[:, :3].mean(axis=0)
        lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        axes = np.array([[-np.sin(lon), np.cos(lon), 0], north]) @ axes
    units = view._replace(angles=np.array(angles)).units @ axes[:2] if len(axes) > 1 else axes
    covariance = np.mean([field.covariance(fit.theta, np.outer(lags, u)) for u in units], axis=0)
    return (field.variance(fit.theta) - covariance).diagonal(0, 1, 2)


def _chart(title: str, table: pd.DataFrame, fit: Fit[PointProblem], view: View, i: int) -> Chart:
    problem, several = fit.problem, len(view.angles) > 1

    def draw(axes: Any) -> None:
        across = "distance" + ", in km" * view.globe
        along = len(view.columns) == 1
        axes.set(xlabel=short(f"lag in {view.name}") if along else across, ylabel="semivariance")
        if len(table) < 2 or not table["lag"].max():
            note(axes, "There are too few values to draw this.")
            return
        lags = np.linspace(1e-4, 1.02, 120) ** 2 * table["lag"].max()
        sector, entries = np.linspace(-0.45, 0.45, 10) * 180 / len(view.angles), []
        errors = problem.known_errors[~np.isnan(problem.observed[:, i]), i].mean()
        for colour, angle in zip(COLOURS, view.angles, strict=False):
            own = table[table["direction"] == angle] if several else table
            fitted = _model(fit, places_of(problem.data), view, angle + sector, lags)[:, i] + errors
            axes.plot(own["lag"], own["gamma"], "o", color=colour, markersize=4, fillstyle="none")
            name = f"{angle:g}°" + f" ({problem.data.axes[int(angle > 0)]})" * (not angle % 90)
            entries.append((axes.plot(lags, fitted, color=colour)[0], name))
        axes.set(xlim=(0, None), ylim=(0, 1.05 * axes.get_ylim()[1]))
        axes.locator_params(axis="x", nbins=5)
        dot = Line2D([], [], color=COLOURS[0], marker="o", markersize=4, fillstyle="none", ls="")
        legend(axes, entries if several else [(dot, "data"), (entries[0][0], "model")])

    return Chart(title, _ADVICE, draw)
