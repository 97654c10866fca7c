"""Tables as data, and what a formula's left side says."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatlat.data.design import as_covariate, variables_at
from spatlat.data.geography.geometry import geometry_of
from spatlat.data.grid import Grid, aligned, as_grid, describe
from spatlat.data.matching import is_counter, matched, matched_exog, rows_of
from spatlat.data.origin import origin
from spatlat.data.panel import Panel
from spatlat.data.panel_design import by_time
from spatlat.data.parsing.formula import named_in, sides
from spatlat.data.places import degree_names
from spatlat.data.points import Points
from spatlat.errors import DataError, ModelError, listing, warn
from spatlat.files.tabular.columns import oriented
from spatlat.methods.mixed.problem import site_axis
from spatlat.models.base import law_of
from spatlat.models.site_ar import SiteAR
from spatlat.models.weights import WeightsModel

Names = str | Sequence[str] | None


class Given(NamedTuple):
    """`formula` is a right-hand side, and `exog` is in the order of the data."""

    data: Any
    exog: Any
    formula: str | None
    transform: str | None


def given(
    model: Any,
    data: Any,
    exog: Any,
    formula: str | None,
    transform: str | None,
    axes: Names = None,
    coords: Names = None,
    by: str | None = None,
) -> Given:
    response, scale, formula = (None, None, None) if formula is None else sides(formula)
    if scale and transform not in (None, scale):
        raise ModelError(f"The formula says {scale}, but transform={transform!r}; give one.")
    if isinstance(data, pd.DataFrame) and (response or axes is not None or coords is not None):
        data, exog = _from_table(model, data, exog, response, _names(axes), _names(coords), by)
    elif axes is not None or coords is not None:
        raise DataError(
            f"axes= and coords= name columns of a DataFrame, not {type(data).__name__}."
        )
    elif response:
        data = _with_response(data, response)
    if isinstance(data, Panel):
        exog = by_time(exog, data)
    elif isinstance(data, pd.Series):
        exog = matched_exog(data.index, exog)
    elif isinstance(data, pd.DataFrame) and isinstance(exog, Mapping):
        exog = {name: _like_matrix(data, name, x) for name, x in exog.items()}
    return Given(data, exog, formula, scale or transform)


def used_exog(exog: Any, formula: str | None) -> Any:
    """With a formula, `exog` supplies variables and adds no terms. A mapping of which the formula
    names nothing can only be meant as more terms."""
    if formula is None or not isinstance(exog, Mapping | pd.DataFrame):
        return exog
    names = named_in(formula, list(exog))
    if isinstance(exog, pd.DataFrame):
        warn(["The formula names no column of exog, so none is fitted."] * (not names))
        return exog[names]
    if names and (idle := [name for name in exog if name not in names]):
        warn([f"The formula does not name {listing(idle)} of exog, which is therefore not fitted."])
    return {name: exog[name] for name in names} or exog


def _from_table(
    model: Any,
    table: pd.DataFrame,
    exog: Any,
    response: str | None,
    axes: list[str],
    coords: list[str],
    by: str | None,
) -> tuple[Any, Any]:
    if response is None:
        raise ModelError("Name the column of values on the left of a formula, as in 'yield ~ 1'.")
    if response not in table:
        raise DataError(f"The table has no column {response!r}; it has {listing(table)}.")
    if response in (*axes, *coords):
        raise DataError(f"{response!r} cannot be both the value and a position.")
    if isinstance(model, SiteAR):
        if len(axes) != 2:
            raise DataError("For a panel, axes= names the column of times, then that of sites.")
        coords, lonlat = oriented(coords, None) if coords else ([], False)
        return Panel.from_table(table, response, axes[0], axes[1], coords or None, lonlat), exog
    if axes and coords:
        raise DataError("Give axes= for a grid or coords= for points, not both.")
    if axes:
        if isinstance(by, str):
            grid = _stacked(table, response, axes, by)
        else:
            grid = Grid.from_table(table, response, axes)
        return grid, _on_cells(grid, matched_exog(table.index, exog))
    if isinstance(model, WeightsModel) and not coords:
        return _regions(table, response, model), matched_exog(table.index, exog)
    if not coords and geometry_of(table) is None:
        raise DataError(
            "Say where the rows lie: axes=['row', 'col'] for a grid, or coords=['x', 'y'] for "
            f"points. The table has {listing(table)}."
        )
    degrees = True if degree_names(coords) else None
    return Points.from_table(table, response, coords or None, degrees), exog


def _stacked(table: pd.DataFrame, response: str, axes: list[str], by: str) -> Grid:
    """The sites' grids, along a new first axis."""
    if by not in table or by in (response, *axes):
        raise DataError(f"by={by!r} must name another column; the table has {listing(table)}.")
    if blank := table[by].isna().sum():
        raise DataError(f"{by!r} is blank in {blank} rows; fill it in, or drop them.")
    codes, sites = pd.factorize(table[by], sort=True)
    grids = []
    for code, site in enumerate(sites):
        try:
            grids.append(Grid.from_table(table[codes == code], response, axes))
        except DataError as error:
            raise DataError(f"At {by} {site}: {error}") from None
    axis = site_axis(by)
    with suppress(DataError):
        grid = Grid.from_table(table.assign(**{axis: codes}), response, [axis, *axes])
        same = (np.isclose(x.spacing, grid.spacing[1:]) | np.equal(x.shape, 1) for x in grids)
        if all(x.all() for x in same):
            return grid
    raise DataError(
        f"The steps of {listing(axes)} differ between the sites; number them 1, 2, 3, … at each."
    )


def _regions(table: pd.DataFrame, response: str, model: WeightsModel) -> Grid:
    """Rows that have no labels take those of a column that holds the weights' ids, if one does."""
    if not pd.api.types.is_numeric_dtype(table[response]):
        raise DataError(f"The column {response!r} does not hold numbers.")
    grid, ids = Grid(table[response]), law_of(model).ids
    origin(grid).table = pd.DataFrame(table).drop(columns=response).reset_index(drop=True)
    if ids is not None and is_counter(table.index) and not is_counter(ids):
        keys = [x for _, x in table.items() if x.dtype.name != "geometry" and set(x) == set(ids)]
        origin(grid).index = (
            pd.Index(keys[0]) if len({tuple(key) for key in keys}) == 1 else origin(grid).index
        )
    return grid


def _on_cells(grid: Grid, exog: Any) -> Any:
    """Covariates with a value for each row of the grid's table are laid out as the grid is."""
    cells, every = origin(grid).table.index, np.arange(grid.values.size)

    def placed(x: Any) -> Any:
        if np.shape(x) != cells.shape:
            return x
        return pd.Series(x).set_axis(cells).reindex(every).to_numpy().reshape(grid.shape)

    return {k: placed(x) for k, x in exog.items()} if isinstance(exog, Mapping) else exog


def _like_matrix(data: pd.DataFrame, name: str, x: Any) -> Any:
    if not isinstance(x, pd.DataFrame):
        return x
    x = matched(data.index, x, f"rows of the covariate {name!r}")
    return x.iloc[:, rows_of(data.columns, x.columns, f"columns of the covariate {name!r}", "data")]


def _with_response(data: Any, name: str) -> Any:
    """Points give up their other variables to the formula. Other data must bear the name."""
    if isinstance(data, Points):
        if (name,) == data.columns:
            return data
        table = data.to_frame()
        table = table.assign(
            **{k: x.array for k, x in origin(data).table.items() if k not in table}
        )
        known = {"error": data.error, "below": data.below} if name in data.columns else {}
        known = {k: x[:, data.columns.index(name)] for k, x in known.items() if x is not None}
        points = Points.from_table(table, name, data.axes, data.lonlat, crs=data.crs, **known)
        origin(points).source = origin(data).source
        origin(points).maybe_degrees = origin(data).maybe_degrees
        return points
    own, others = getattr(data, "name", None), None
    if isinstance(data, Grid | Panel):
        own = origin(data).name
        others = origin(data).columns if isinstance(data, Panel) else origin(data).table
    if own not in (None, name) or (others is not None and name in others):
        raise DataError(
            f"The formula's left side is {name!r}, but the data hold {own or 'another variable'}; "
            f"read them with value={name!r}, or pass the table."
        )
    return data


def _names(names: Names) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def per_value(source: Any, data: Any, named: Mapping[str, Any]) -> dict[str, Any]:
    """The `Spec`'s fields, from arguments that are each None, a column's name, or numbers.
    `source` is what the user gave, and `data` what `given` made of it."""
    named = {name: x for name, x in named.items() if x is not None}
    if named and isinstance(data, Panel):
        raise ModelError(f"A panel takes no {next(iter(named))}=.")
    found = {name: _numbers(source, data, name, x) for name, x in named.items()}
    return found | {"columns": {k: x if isinstance(x, str) else None for k, x in named.items()}}


def _numbers(source: Any, data: Any, name: str, given: Any) -> Any:
    data = data if isinstance(data, Points) else as_grid(data)
    shape = data.values.shape[:1] if isinstance(data, Points) else data.shape
    if isinstance(given, str):
        columns = variables_at(data, {}, np.arange(math.prod(shape)))
        if given not in columns:
            raise DataError(f"{name}={given!r} names no column; the data have {listing(columns)}.")
        given = columns[given].to_numpy().reshape(shape)
    elif isinstance(data, Points):
        given = matched(origin(data).index, given, name)
    elif isinstance(source, pd.DataFrame | pd.Series):
        given = matched(source.index, given, name)
        given = given if origin(data).table is None else _on_cells(data, {name: given})[name]
    else:
        given = aligned(data, {name: given})[name]
    try:
        given = pd.Series(np.ravel(array := as_covariate(name, given))).astype("Float64")
        array = given.to_numpy(float, na_value=np.nan).reshape(array.shape)
    except (TypeError, ValueError):
        raise DataError(f"{name}= must hold numbers.") from None
    if array.ndim and array.shape != shape:
        raise DataError(
            f"{name}= has shape {describe(array.shape)}, and the data {describe(shape)}."
        )
    return np.broadcast_to(array, shape)
