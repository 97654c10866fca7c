"""The charts of a stack."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat.engine.fit import Fit
from spatlat.methods.stacks.problem import StackProblem
from spatlat.plots.charts import Chart, quantiles, short
from spatlat.plots.maps import grid_map


def stack_charts(fit: Fit[StackProblem], correlations: Mapping[str, pd.DataFrame]) -> list[Chart]:
    """The maps are of the clearest layer."""
    images, noise = fit.problem.images, fit.problem.noise(fit.theta, fit.beta)
    clearest, axes = images.order[0], list(fit.problem.data.coords.items())
    coords = dict(axes[i] for i in images.layers.axes[1:][-2:])
    maps = [
        grid_map(f"{role.capitalize()}, layer {clearest}", role, values[clearest], coords)
        for role, values in {"data": images.values, "innovations": noise}.items()
    ]
    likeness = [_likeness(name, table) for name, table in correlations.items()]
    return [*maps, quantiles({"": noise.ravel()[:: 1 + noise.size // 10**6]}), *likeness]


def _likeness(name: str, table: pd.DataFrame) -> Chart:
    def draw(axes: Any) -> None:
        axes.figure.colorbar(axes.imshow(table, cmap="RdBu_r", vmin=-1, vmax=1), ax=axes)
        shown = np.arange(0, len(table), 1 + len(table) // 12)
        labels = [short(x) for x in table.index[shown]]
        axes.set_xticks(shown, labels, rotation=90)
        axes.set_yticks(shown, labels)
        axes.set(xlabel="layer", ylabel="layer")

    advice = "Dark pairs fill each other's gaps well. A pale row is a layer that is like no other."
    return Chart(f"Correlation of {name}", advice, draw)
