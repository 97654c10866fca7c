"""What a saved fit keeps of its call and its data: enough to be set up again, and no values."""

from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data import passes
from spatlat.data.design import Design
from spatlat.data.grid import Grid
from spatlat.data.trend import Trend
from spatlat.results.base import Results
from spatlat.results.grid import GridResults
from spatlat.results.panel import PanelResults
from spatlat.results.points import PointResults
from spatlat.results.weights import WeightsResults


def setup_of(results: Results) -> dict[str, Any]:
    """`checks` are a few averages, which tell whether data are the same in any order of rows."""
    problem: Any
    if isinstance(results, WeightsResults):
        fit = results._fit
        call = {"mean": fit.design.mean, **_covariates(fit.design)}
        data = {"kind": "weights", "traces": fit.traces, "checks": _grid_checks(fit.grid)}
        return {"call": call, "data": data}
    if isinstance(results, GridResults):
        problem, grid, transform = results._fit.problem, results._data, results._transform
        data = {"kind": "grid", "shape": grid.shape, "spacing": grid.spacing}
        data["checks"], design = _grid_checks(grid), problem.design
    elif isinstance(results, PointResults):
        problem = results._problem
        points, transform, design = problem.points, problem.transform, problem.design
        data = {"kind": "points", "variables": [str(name) for name in points.columns]}
        data |= {"axes": points.axes, "lonlat": points.lonlat}
        data["checks"] = _column_checks(points.values, points.coords)
    else:
        assert isinstance(results, PanelResults)
        problem = results._problem
        panel, transform = problem.panel, problem.transform
        design = problem.design and problem.design.design
        data = {"kind": "panel", "sites": [str(site) for site in panel.sites]}
        data |= {"coords": panel.coords, "lonlat": panel.lonlat, "start": str(panel.times[0])}
        data["checks"] = _column_checks(panel.values, np.arange(len(panel.values))[:, None])
    call = {name: getattr(problem, name) for name in ("mean", "fixed", "cov_type")}
    call |= {"transform": transform.name, "options": getattr(problem, "options", {})}
    return {"call": call | _covariates(design), "data": data}


def _covariates(design: Design | None) -> dict[str, Any]:
    if design is None:
        return {"formula": None, "exog": [], "learns": False, "sizes": [], "trend": False}
    used = {"formula": design.formula, "exog": list(design.exog), "learns": design.learns}
    return used | {"sizes": design.sizes, "trend": isinstance(design, Trend)}


def _grid_checks(grid: Grid) -> Array:
    steps = np.eye(grid.ndim, dtype=int)
    diagonals = steps[1:] + steps[:-1]  # which change if an axis is reversed
    sums = passes.lag_products(grid.values, np.vstack([steps, diagonals]).tolist())
    cells = sums.cells
    # None of these is near zero, so each can be compared by its relative error.
    squares = cells.variance * cells.count
    near = 2 * squares + sums.about(cells.mean)
    return np.r_[cells.count, abs(cells.mean) + np.sqrt(cells.variance), squares, near]


def _column_checks(values: Array, places: Array) -> Array:
    sizes = np.abs(np.nan_to_num(values))
    return np.r_[np.count_nonzero(~np.isnan(values)), sizes.sum(0), np.abs(places).T @ sizes.sum(1)]
