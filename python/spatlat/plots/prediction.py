"""The charts of a prediction: its mean, and how sure that is."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.geography.geometry import are_polygons
from spatlat.data.tiled import LOADABLE
from spatlat.plots.charts import COLOURS, Chart
from spatlat.plots.maps import grid_map, point_map
from spatlat.plots.panel import time_axis
from spatlat.plots.regions import Regions
from spatlat.prediction.frames import is_panel

_SITES, _TIMES = 6, 500


def prediction_charts(
    mean: Any,
    std: Any,
    coords: dict[str, Array],
    limits: Callable[[], tuple[Any, Any]],
    geometry: Any,
) -> list[Chart]:
    """The arguments are the parts of a `Prediction`; `limits` gives its 95% interval."""
    is_table = isinstance(mean, pd.DataFrame)
    if is_panel(mean, coords):
        low, high = limits()
        sites = [site for site in mean if (std[site] > 0).any()] or list(mean)
        return [_band(site, mean[site], low[site], high[site]) for site in sites[:_SITES]]
    if is_table or isinstance(mean, Mapping):
        layers = [(f": {name}", mean[name], std[name]) for name in mean]
    elif mean.size > LOADABLE:  # and perhaps not in memory: take no more cells than can be seen
        step = math.ceil((mean.size / (1 << 22)) ** (1 / len(coords)))
        coords = {name: along[::step] for name, along in coords.items()}
        thin = (slice(None, None, step),) * mean.ndim
        layers = [("", mean[thin], std[thin])]
    else:
        layers = [("", mean, std)]
    draw: Any = partial(point_map if is_table else grid_map, coords=coords)
    if geometry is not None and (not is_table or are_polygons(geometry)):
        draw = Regions(geometry).map
    return [
        draw(title + name, role, np.asarray(values))
        for name, level, spread in layers
        for title, role, values in [
            ("Prediction", "mean", level),
            ("Standard deviation", "std", spread),
        ]
    ]


def _band(site: Any, mean: pd.Series, low: pd.Series, high: pd.Series) -> Chart:
    # Of a long series, the stretch that ends soon after the last value that is predicted.
    unsure = np.flatnonzero(high > low)
    end = min(len(mean), max(_TIMES, unsure[-1] + 20)) if len(unsure) else len(mean)
    part = slice(max(end - _TIMES, 0), end)
    y, bottom, top = (series.to_numpy()[part] for series in (mean, low, high))

    def draw(axes: Any) -> None:
        x = time_axis(axes, mean.index[part])
        axes.fill_between(x, bottom, top, color=COLOURS[5], alpha=0.4, linewidth=0)
        if len(x) == 1:  # a band needs two times
            axes.vlines(x, bottom, top, color=COLOURS[5], linewidth=4)
        axes.plot(x, y, ".-", color=COLOURS[0], linewidth=1, markersize=4 if len(x) < 50 else 1)

    title = f"Prediction and 95% band: {site}"
    title += f", {len(y)} of {len(mean):,} times" * (len(y) < len(mean))
    advice = "The line is the best estimate. The truth should lie in the band about 19 times in 20."
    return Chart(title, advice, draw)
