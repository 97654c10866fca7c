"""From the arguments of a call to a problem that the estimators can solve."""

from contextlib import suppress
from typing import Any

import numpy as np

from spatlat._types import Params
from spatlat.data.design import Design
from spatlat.data.grid import Grid, aligned, as_grid, in_memory
from spatlat.data.matching import matched_exog
from spatlat.data.origin import origin
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.data.transform import named_transform
from spatlat.data.trend import Trend
from spatlat.errors import DataError, ModelError
from spatlat.estimators.base import is_autoregression
from spatlat.estimators.points.problem import PointProblem
from spatlat.estimators.problem import Problem
from spatlat.estimators.sites.problem import PanelProblem
from spatlat.models.base import Model, law_of
from spatlat.models.carma import PointModel, point_law
from spatlat.models.grids.law import GridLaw
from spatlat.models.law import as_numbers
from spatlat.models.site_ar import SiteAR


def numbers(values: "Params | None", name: str) -> dict[str, float]:
    return {} if values is None else as_numbers(values, name)


def with_design(
    data: Any, mean: bool = True, exog: Any = None, formula: str | None = None
) -> tuple[Grid, Design]:
    grid = in_memory(as_grid(data))
    return grid, Design(grid, aligned(grid, exog), formula, mean)


def grid_problem(
    model: Model,
    data: Any,
    method: str = "auto",
    mean: bool = True,
    exog: Any = None,
    formula: str | None = None,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    cov_type: str = "gaussian",
    _trend: bool | None = None,
    **options: Any,
) -> Problem:
    """`_trend` says whether a smooth formula is to be fitted as a `Trend`, by least squares."""
    if not isinstance(law := law_of(model), GridLaw):
        raise ModelError(f"This needs a model of a grid; for {model} use fit() or loglike().")
    grid = as_grid(data)
    design: Design | None = None
    if _trend is None:
        by_tiles = method == "tiles" or (method == "auto" and isinstance(grid.values, Tiled))
        one_pass = is_autoregression(law) and method in ("auto", "interior", "guyon")
        _trend = grid.values.size > WHOLE and (by_tiles or one_pass)
    if _trend and formula is not None and exog is None and origin(grid).table is None:
        with suppress(DataError):
            design = Trend(grid, formula, mean)
    if design is None and (exog is not None or formula is not None):
        grid, design = with_design(grid, mean, exog, formula)
    return Problem(
        law.on(grid.shape, grid.spacing),
        grid,
        method,
        _flag(mean),
        numbers(start, "start"),
        numbers(fixed, "fixed"),
        cov_type,
        options,
        design,
    )


def _flag(mean: Any) -> bool:
    if np.ndim(mean) or mean not in (True, False):
        raise ModelError('mean must be True or False; for a known mean use fixed={"const": 3.5}.')
    return bool(mean)


def is_scattered(model: Model, data: Any) -> bool:
    if isinstance(model, PointModel) and not isinstance(data, Points):
        raise DataError(f"{model} is a model of scattered points; pass sl.Points(coords, values).")
    return isinstance(data, Points)


def point_problem(
    model: Model,
    points: Points,
    method: str = "auto",
    mean: bool = True,
    exog: Any = None,
    formula: str | None = None,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    cov_type: str = "gaussian",
    transform: str | None = None,
    **options: Any,
) -> PointProblem:
    bound = point_law(model).on(points.nvars, points.ndim, points.lonlat)
    exog = matched_exog(origin(points).index, exog)
    return PointProblem(
        bound,
        points,
        method,
        _flag(mean),
        bound.numbers({} if start is None else start, "start"),
        bound.numbers({} if fixed is None else fixed, "fixed"),
        cov_type,
        options,
        None if exog is None and formula is None else Design(points, exog, formula, mean),
        named_transform(transform),
    )


def is_panel(model: Model, data: Any) -> bool:
    if isinstance(model, SiteAR) and not isinstance(data, Panel):
        raise DataError(f"{model} is a model of sites in time; pass sl.Panel(values, coords).")
    return isinstance(data, Panel)


def panel_problem(
    model: Model,
    panel: Panel,
    method: str = "auto",
    mean: bool = True,
    exog: Any = None,
    formula: str | None = None,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    cov_type: str = "gaussian",
    transform: str | None = None,
    **options: Any,
) -> PanelProblem:
    if not isinstance(model, SiteAR):
        raise ModelError(f"{model!r} is no model of a panel; use sl.SiteAR().")
    if method not in ("auto", "exact"):
        raise ModelError(f"method={method!r} does not suit {model}; use 'auto' or 'exact'.")
    if options:
        raise ModelError(f"method='exact' has no option {min(options)!r} for a panel.")
    bound = law_of(model).on(panel.sites, panel.coords, panel.lonlat)
    given = numbers(start, "start"), numbers(fixed, "fixed"), cov_type, named_transform(transform)
    return PanelProblem(bound, panel, _flag(mean), exog, formula, *given)
