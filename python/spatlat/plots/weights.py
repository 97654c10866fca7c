"""The charts of a spatial lag or error fit."""

from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.methods.regions.problem import RegionProblem
from spatlat.plots.charts import COLOURS, Chart, legend, quantiles
from spatlat.plots.maps import grid_map
from spatlat.plots.regions import Regions

_ADVICE = {
    "data": "Each value against those of its neighbours. A rising line means that neighbours "
    "resemble each other.",
    "innovations": "The same for what the model leaves. The line should be nearly flat: a slope is "
    "resemblance that the model missed.",
}


def weights_charts(problem: RegionProblem, innovations: Array) -> list[Chart]:
    """There are maps only if the data say where the sites are."""
    grid, charts, regions = problem.data, [], Regions.of(problem.data)
    W = problem.model.filter.W[problem.seen][:, problem.seen]
    for role, values in {"data": grid.values, "innovations": innovations}.items():
        if regions:
            charts.append(regions.map(role.capitalize(), role, values))
        elif sum(n > 1 for n in grid.shape) > 1:
            charts.append(grid_map(role.capitalize(), role, values, grid.coords))
        charts.append(_moran(role, values[~np.isnan(grid.values)], W))
    return [*charts, quantiles({"": innovations})]


def _moran(role: str, values: Array, W: Any) -> Chart:
    """Anselin's (1996) scatter plot."""
    z = values.astype(float) - values.mean(dtype=float)
    z /= z.std() or 1
    lagged, step = W @ z, 1 + len(z) // 5000
    slope = z @ lagged / len(z)

    def draw(axes: Any) -> None:
        axes.plot(z[::step], lagged[::step], "o", color=COLOURS[0], markersize=2.5, alpha=0.6)
        line = axes.axline((0, lagged.mean()), slope=slope, color=COLOURS[1])
        axes.set(xlabel="standardised value", ylabel="weighted sum of its neighbours")
        legend(axes, [(line, f"slope {slope:.3f}")])

    return Chart(f"Moran scatter plot of {role}", _ADVICE[role], draw)
