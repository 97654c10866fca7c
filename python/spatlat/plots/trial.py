"""The charts of a field trial, and of other fits with random terms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.grid import observed_box
from spatlat.data.origin import origin
from spatlat.data.points import Points
from spatlat.methods.mixed.problem import MixedProblem, is_stacked
from spatlat.models.regions.law import WeightsLaw
from spatlat.plots import OUTLYING
from spatlat.plots.charts import COLOURS, Chart, note, quantiles, short
from spatlat.plots.maps import grid_map, point_map
from spatlat.plots.regions import Regions

_SITES, _NAMED, _LAGS = 12, 30, 20  # the most that are drawn
_VARIOGRAM_ADVICE = (
    "How much two plots differ, once treatments and random terms are taken out, by how far apart "
    "they lie. It should rise smoothly to a plateau. A ridge along one edge suggests random rows "
    "or columns, a saw-tooth the direction of harvest, and a steady climb a slope across the field."
)


def trial_charts(problem: MixedProblem, resid: Array, trend: Array, scores: Array) -> list[Chart]:
    """The arrays are shaped like the data, and `scores` are the standardised residuals."""
    data, charts = problem.data, []
    if isinstance(data, Points):
        coords = dict(zip(data.axes, data.coords.T, strict=True))
        charts = [
            point_map(str(data.columns[0]), "data", data.values[:, 0], coords, data.lonlat),
            point_map("Standardised residuals", "innovations", scores, coords, data.lonlat),
        ]
    elif data.ndim > 1 or not isinstance(problem.model.field, WeightsLaw):
        name, sites = str(origin(data).name or "Data"), _stacked_sites(problem)
        coords = dict(list(data.coords.items())[bool(sites) :])
        layers = [np.asarray(x, float) for x in (data.values, resid, trend, scores)]
        for i, site in list(sites.items())[:_SITES]:
            suffix = f", {site}" + f" (one of {len(sites)} sites)" * (len(sites) > _SITES)
            charts += _one_field(name, suffix, coords, [x[i] for x in layers])
        charts = charts or _one_field(name, "", coords, layers)
    elif regions := Regions.of(data):
        charts = [
            regions.map("Data", "data", data.values),
            regions.map("Standardised residuals", "innovations", scores),
        ]
    return [*charts, quantiles({"": scores}, noun="residual")]


def _stacked_sites(problem: MixedProblem) -> dict[int, Any]:
    """If the first axis runs over sites, the name of each that has values, by its place."""
    if not is_stacked(problem.data, problem.spec.by):
        return {}
    layers = problem.cells // problem.data.values[0].size
    return dict(zip(layers, problem.design.frame[problem.spec.by], strict=True))


def _one_field(
    name: str, suffix: str, coords: Mapping[str, Array], layers: list[Array]
) -> list[Chart]:
    box = observed_box(layers[0])
    coords = {k: along[part] for (k, along), part in zip(coords.items(), box, strict=True)}
    values, resid, trend, scores = (x[box] for x in layers)
    charts = [grid_map(name + suffix, "data", values, coords)]
    if np.nanmax(np.abs(trend)) > 1e-6 * np.nanmax(np.abs(resid)):
        charts.append(grid_map(f"Fitted trend{suffix}", "trend", trend, coords))
    rings = np.abs(scores) > OUTLYING
    charts.append(grid_map(f"Standardised residuals{suffix}", "residuals", scores, coords, rings))
    if resid.ndim == 2 and min(resid.shape) > 1:
        # A plot that alone fixes its treatment has no residual of its own.
        gamma = variogram(np.where(np.isnan(scores), np.nan, resid))
        charts.append(_surface(f"Residual variogram{suffix}", gamma, list(coords)))
    return charts


def variogram(resid: Array) -> Array:
    """Half the mean squared difference, by rows apart and columns apart, up to half the field."""
    rows, cols = (min(max(n // 2, 1), _LAGS) for n in resid.shape)
    gamma = np.full((rows + 1, cols + 1), np.nan)
    for i, j in np.ndindex(gamma.shape):
        upper, lower = resid[: len(resid) - i], resid[i:]
        width = resid.shape[1] - j
        gaps = np.append(upper[:, :width] - lower[:, j:], upper[:, j:] - lower[:, :width])
        if len(gaps := gaps[~np.isnan(gaps)]):
            gamma[i, j] = np.mean(gaps**2) / 2
    return gamma


def _surface(title: str, gamma: Array, names: list[str]) -> Chart:
    def draw(axes: Any) -> None:
        known = ~np.isnan(gamma)
        rows, cols = lags = np.ix_(known.any(axis=1), known.any(axis=0))
        style = {"cmap": "viridis", "edgecolor": "0.2", "linewidth": 0.3}
        if min(rows.size, cols.size) > 1:
            axes.plot_surface(cols, rows, gamma[lags], rstride=1, cstride=1, **style)
        if min(rows.size, cols.size) < 2 or not known[lags].all():
            axes.plot(*np.nonzero(known)[::-1], gamma[known], ".", color="0.2")
        axes.view_init(elev=24, azim=-125)
        axes.set_zlim(0, gamma[known].max(initial=0) or 1)
        for axis, name in zip((axes.yaxis, axes.xaxis), names, strict=True):
            axis.set_label_text(f"lag in {short(name)}")
            axis.get_major_locator().set_params(nbins=5, integer=True)
            axis.labelpad = -3
        axes.zaxis.get_major_locator().set_params(nbins=5)
        axes.tick_params(labelsize=8, pad=-1)
        axes.tick_params("z", pad=4)

    return Chart(title, _VARIOGRAM_ADVICE, draw, projection="3d")


def means_chart(ranked: pd.DataFrame, value: str) -> Chart:
    """`ranked` has `mean` and `se`, with the greatest mean first."""
    ranked = ranked.dropna(subset="mean")
    ranks, few = np.arange(1, len(ranked) + 1), len(ranked) <= _NAMED

    def draw(axes: Any) -> None:
        if ranked.empty:
            note(axes, "No mean can be estimated.")
            return
        style = {"color": COLOURS[0], "ecolor": COLOURS[5], "markersize": 3 if few else 2}
        axes.errorbar(ranked["mean"], ranks, xerr=ranked["se"], fmt="o", elinewidth=1, **style)
        axes.set(xlabel=short(value), ylabel="" if few else "rank")
        axes.invert_yaxis()
        if few:
            size = min(9, 180 / len(ranked))
            axes.set_yticks(ranks, [short(name) for name in ranked.index], fontsize=size)
            return
        best = [f"{i}. {short(name)}" for i, name in enumerate(ranked.index[:8], 1)]
        place = {"transform": axes.transAxes, "va": "top", "fontsize": 8}
        axes.text(0.03, 0.97, "\n".join(best), **place)

    advice = (
        "Each treatment's mean, adjusted for where its plots lay, with one standard error on each "
        "side. Judge a gap between two of them by the standard error of a difference."
    )
    return Chart("Ranked means", advice, draw)
