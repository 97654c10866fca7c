"""The charts of a fit to counts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import Grid
from spatlat.data.points import Points
from spatlat.plots.charts import COLOURS, Chart
from spatlat.plots.maps import grid_map, point_map
from spatlat.plots.regions import Regions

_DOTS = 5000
_ADVICE = {
    "rate": "Each place's count over its exposure or its trials. Where those are small it is "
    "mostly chance, so the extremes tend to be small places.",
    "fitted": "The model's estimate at each place, which borrows from its neighbours and "
    "covariates. Compare the colour bars: it varies less than what was observed.",
    "residuals": "How far each value is from its fitted mean, in standard deviations. It should "
    "look like speckle, with few beyond ±2.",
    "against": "The dots scatter about the line, most for small places. They run steeper than it "
    "because the fit draws each place towards the rest.",
    "spread": "The dots should lie mostly between the dashed lines. Small counts make curved "
    "stripes, which is no fault; a dot far outside is a value worth checking.",
}


def count_charts(
    data: Grid | Points, raw_rate: Array, fitted_rate: Array, residuals: Array, noun: str = "rate"
) -> list[Chart]:
    """The arrays have a number for each cell, region or point. `noun` is "value" for Gaussians."""
    charts = []
    if mapped := _mapper(data):
        observed = mapped(f"Observed {noun}", "data", raw_rate)
        charts = [
            observed._replace(advice=_ADVICE.get(noun, observed.advice)),
            mapped(f"Fitted {noun}", "mean", fitted_rate)._replace(advice=_ADVICE["fitted"]),
            mapped("Residuals", "residuals", residuals)._replace(advice=_ADVICE["residuals"]),
        ]
    raw, fitted, left = (np.ravel(x) for x in (raw_rate, fitted_rate, residuals))
    rows = np.flatnonzero(np.isfinite(raw + fitted + left))
    if len(rows) > _DOTS:  # a sample, and those that fit worst
        rows = np.union1d(rows[:: 1 + len(rows) // _DOTS], rows[np.argsort(-abs(left[rows]))[:20]])

    def against(axes: Any) -> None:
        axes.plot(fitted[rows], raw[rows], "o", color=COLOURS[0], markersize=2.5, alpha=0.7)
        axes.axline((fitted[rows].mean(),) * 2, slope=1, color="0.4", linewidth=1)
        axes.set(xlabel=f"fitted {noun}", ylabel=f"observed {noun}")
        axes.locator_params(nbins=5)

    def spread(axes: Any) -> None:
        axes.plot(fitted[rows], left[rows], "o", color=COLOURS[0], markersize=2.5, alpha=0.7)
        for level in -2, 0, 2:
            axes.axhline(level, color="0.4", linewidth=1, linestyle="--" if level else "-")
        axes.set(xlabel=f"fitted {noun}", ylabel="Pearson residual")
        axes.locator_params(nbins=5)

    return [
        *charts,
        Chart("Observed against fitted", _ADVICE["against"], against),
        Chart("Residuals against fitted", _ADVICE["spread"], spread),
    ]


def _mapper(data: Grid | Points) -> Callable[[str, str, Array], Chart] | None:
    """None for regions that came without a geometry."""
    if isinstance(data, Points):
        coords = dict(zip(data.axes, data.coords.T, strict=True))
        return partial(point_map, coords=coords, lonlat=data.lonlat)
    if regions := Regions.of(data):
        return regions.map
    return partial(grid_map, coords=data.coords) if data.ndim > 1 else None
