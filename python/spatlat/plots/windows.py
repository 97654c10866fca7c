"""The maps of a moving-window fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.plots.charts import Chart
from spatlat.plots.maps import _plane, grid_map

_INK = 8000  # the area, in square points, that dots may cover


def window_charts(
    params: Mapping[str, Any], bse: Mapping[str, Any], doubtful: Any, coords: dict[str, Array]
) -> list[Chart]:
    shape = tuple(map(len, coords.values()))
    fitted = np.isfinite(np.asarray(params["sigma2"])).reshape(shape)
    marked = np.asarray(doubtful).reshape(shape) & fitted
    charts = []
    for label, values in params.items():
        # One huge standard error, from the edge of stationarity, would flatten the rest.
        spread = np.where(marked, np.nan, np.asarray(bse[label]).reshape(shape))
        title = f"Standard error of {label}" + ", where not doubtful" * bool(marked.any())
        charts += [
            _dotted(grid_map(label, "mean", np.asarray(values), coords), marked, coords),
            grid_map(title, "std", spread, coords),
        ]
    return charts


def _dotted(chart: Chart, marked: Array, coords: dict[str, Array]) -> Chart:
    """With a dot on each marked window of the plane or line that `grid_map` shows."""
    shown = _plane([name for name, along in coords.items() if len(along) > 1] or list(coords)[-1:])
    cut = tuple(slice(None) if name in shown else len(x) // 2 for name, x in coords.items())
    found = zip((name for name in coords if name in shown), np.nonzero(marked[cut]), strict=True)
    at = {name: coords[name][index] for name, index in found}
    if not (count := len(at[shown[0]])):
        return chart

    def draw(axes: Any) -> None:
        chart.draw(axes)
        if len(shown) == 1:
            rug = axes.get_xaxis_transform()
            axes.plot(at[shown[0]], np.full(count, 0.03), "r.", markersize=3, transform=rug)
        else:
            size = min(12, _INK / marked[cut].size)
            axes.scatter(at[shown[1]], at[shown[0]], size, "red", linewidths=0)

    return Chart(f"{chart.title} (red dots are doubtful)", chart.advice, draw)
