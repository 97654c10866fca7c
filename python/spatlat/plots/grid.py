"""The charts of a fit to a grid."""

import itertools
import math
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import describe, in_memory, observed_box, trimmed
from spatlat.data.neighbours import all_lags
from spatlat.data.tiled import LOADABLE, Tiled
from spatlat.engine.fit import Fit
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.grids.whitening import innovations
from spatlat.plots import curves
from spatlat.plots.charts import Chart, Curve, comparison, quantiles
from spatlat.plots.maps import grid_map

_LONGEST, _LAGS = 2048, 1 << 20  # limits on a window's side, and on its table of lags


def grid_charts(fit: Fit[GridProblem]) -> list[Chart]:
    problem, theta = fit.problem, fit.theta
    model, data, transform = problem.model, problem.data, problem.spec.transform.name
    if data.values.size <= LOADABLE:
        problem, data = problem.in_memory(), in_memory(data)
    box = window(data.values)
    residuals = np.array(problem.residuals(fit.beta)[box])
    whole = residuals.shape == trimmed(data.values).shape
    suffix = f", {transform} of the data" if transform else ""
    suffix += "" if whole else f", window of {describe(residuals.shape)} cells"
    covariance, doubt = _covariances(fit, residuals.shape)
    noise = innovations(model, theta, residuals)
    coords = {
        name: along[part] for (name, along), part in zip(data.coords.items(), box, strict=True)
    }
    left = grid_map(f"Innovations{suffix}", "innovations", noise, coords)
    if getattr(model, "conditional", False):
        left = left._replace(
            advice="Each cell less its prediction from its neighbours. In this model, adjacent "
            "ones tend to have opposite signs; broad patches are pattern that the model missed."
        )
    return [
        grid_map("Data in the window", "data", np.asarray(data.values[box]), coords)
        if isinstance(data.values, Tiled)
        else grid_map("Data", "data", data.values, data.coords),
        comparison(
            f"Correlation{suffix}",
            curves.CORRELATION_ADVICE,
            _along_axes(residuals, covariance, list(coords)),
            ("lag, in cells", "correlation"),
            doubt=doubt,
        ),
        comparison(
            f"Periodogram and spectrum{suffix}",
            curves.SPECTRUM_ADVICE,
            {"": curves.periodogram(residuals, covariance)},
            ("frequency, in cycles per cell", "power"),
            log=True,
            doubt=doubt,
        ),
        left,
        quantiles({"": noise}, suffix),
    ]


def window(values: Any) -> tuple[slice, ...]:
    """All the observed cells; or, of a large grid, a well observed box, central if that will do."""
    tiled = isinstance(values, Tiled)
    box = values.observed if tiled else observed_box(values)
    sides = [min(part.stop - part.start, _LONGEST) for part in box]
    while math.prod(2 * n - 1 for n in sides) > _LAGS:
        sides[int(np.argmax(sides))] = max(sides) - 1
    choices = []
    for part, n in zip(box, sides, strict=True):
        spare = part.stop - part.start - n
        shares = (2, 1, 3, 0, 4) if values.ndim < 4 else (2,)
        starts = dict.fromkeys(part.start + spare * share // 4 for share in shares)
        choices.append([slice(start, start + n) for start in starts])
    boxes = list(itertools.product(*choices))
    if boxes != [box] and not tiled:  # one that is sure to hold a value, however sparse the grid
        cell = np.unravel_index(np.isnan(values).argmin(), values.shape)
        corner = [min(int(i), part.stop - n) for i, part, n in zip(cell, box, sides, strict=True)]
        boxes.append(tuple(slice(i, i + n) for i, n in zip(corner, sides, strict=True)))
    counts = np.array([np.count_nonzero(~np.isnan(values[each])) for each in boxes])
    if not counts.any():
        raise DataError("The observed cells are too sparse to find a window; plot a fit to a part.")
    return boxes[int(np.argmax(counts >= 0.9 * counts.max()))]


def _covariances(fit: Fit[GridProblem], shape: tuple[int, ...]) -> tuple[Array, str]:
    """At every lag of that shape; or NaN, and the reason."""
    model, theta, reach = fit.problem.model, fit.theta, all_lags(shape)
    unknown = np.full([2 * r + 1 for r in reach], np.nan)
    if not model.stationary(theta):
        return unknown, "The fit is not stationary, so the model has no line here."
    try:
        extent = model.extent(theta, reach)
        table = model.lag_table(theta, extent)[0]
    except ModelError:
        return unknown, "The fit is barely stationary, so the model has no line here."
    return np.pad(table, [(r - e, r - e) for r, e in zip(reach, extent, strict=True)]), ""


def _along_axes(residuals: Array, covariance: Array, names: list[str]) -> dict[str, Curve]:
    zero = all_lags(residuals.shape)
    tables = curves.autocorrelation(residuals), covariance / covariance[zero]
    found = {}
    for axis, (name, n) in enumerate(zip(names, residuals.shape, strict=True)):
        if n > 1:
            ray: Any = (*zero[:axis], slice(n - 1, n + n // 2), *zero[axis + 1 :])
            found[f"as {name} changes"] = Curve(np.arange(n // 2 + 1), *(t[ray] for t in tables))
    count = max(map(curves.lags_worth_showing, found.values()), default=0)
    return {name: Curve(*(part[:count] for part in curve)) for name, curve in found.items()}
