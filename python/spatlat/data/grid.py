"""Values on a regular lattice."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.ndimage import distance_transform_edt

from spatlat import _core
from spatlat._extras import require
from spatlat._types import Array, Shape
from spatlat.data.geography.circles import closed_axes, eastward
from spatlat.data.origin import Origin, like, origin
from spatlat.data.parsing.decoding import floats, is_dask, is_labelled, on_reading, unmasked
from spatlat.data.parsing.labelled import Labels
from spatlat.data.parsing.lattice import Lattice, is_even
from spatlat.data.parsing.long_form import even_spacing, place_rows
from spatlat.data.tiled import LOADABLE, Tiled, stays_outside
from spatlat.errors import DataError


class Grid:
    """An array with the distance between its cells and the positions along its axes.

    Parameters
    ----------
    values
        Anything like an array. NaN and masked cells are missing. Native float32 and float64
        arrays are used in place, whatever their strides; other types are converted once. An xarray
        `DataArray` brings its coordinates, loses its axes of length one, and gives xarray results.
    spacing
        The distance between neighbouring cells: one number, or one for each axis. By default it is
        read from `coords`, or is 1.
    coords
        A name and evenly spaced positions for each axis, in axis order. By default the axes of a
        plane are `row` and `col`, others are `axis0`, `axis1`, …, and positions start at 0.
    wrap
        The axes that close on themselves, by number or name, so that predictions have no seam. By
        default a longitude that spans the globe does; with False, none does.
    """

    #: The numbers of the axes that close on themselves.
    wrap: tuple[int, ...] = ()

    def __init__(
        self,
        values: Any,
        spacing: float | Sequence[float] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
        wrap: int | str | Sequence[int | str] | None = None,
    ) -> None:
        labels = Labels(values) if is_labelled(values) else None
        if labels:
            values = labels.values(values)
            if coords is None:
                values, coords = labels.placed(values), labels.lattice.coords
        #: An array; or, for one that stays outside memory, an object that `np.asarray` loads.
        self.values: Any = _as_floats(values)
        given = None if coords is None else _checked_coords(coords, self.shape)
        if spacing is None and given is not None:
            spacing = [_step(name, along) for name, along in given.items()]
        self.spacing = checked_spacing(spacing, self.ndim)
        index = values.index if isinstance(values, pd.Series) else None
        self._origin = Origin(labels=labels, index=index, coords=given)
        close(self, wrap, eastward(labels.blank.coords) if labels else ())

    @classmethod
    def from_table(cls, table: pd.DataFrame, value: str, axes: Sequence[str]) -> "Grid":
        """Read long form: a row for each cell, with its position in the columns `axes`.

        Rows may come in any order, and cells with no row are missing.
        """
        values, coords, cells = place_rows(table, value, axes)
        grid = cls(values, coords=coords)
        origin(grid).table, origin(grid).name = table.drop(columns=value).set_axis(cells), value
        return grid

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def coords(self) -> dict[str, Array]:
        """The name of each axis, and the positions along it."""
        if self._origin.coords is not None:
            return self._origin.coords
        axes = zip(axis_names(self.ndim), self.spacing, self.shape, strict=True)
        return {name: step * np.arange(n) for name, step, n in axes}

    @property
    def _covariate_shape(self) -> Shape:
        return self.shape

    def _observed(self) -> Array:
        return np.flatnonzero(~np.isnan(self.values))

    def _variables(self, cells: Array, names: Sequence[str] | None) -> dict[str, Any]:
        table = pd.DataFrame() if self._origin.table is None else self._origin.table
        columns = {
            name: table[name].reindex(cells).reset_index(drop=True)
            for name in table.columns
            if isinstance(name, str) and (names is None or name in names)
        }
        indices = zip(self.coords.items(), np.unravel_index(cells, self.shape), strict=True)
        return columns | {name: along[index] for (name, along), index in indices}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        wrap = f", wrap={self.wrap}" * bool(self.wrap)
        return f"Grid(shape={self.shape}, spacing={self.spacing}{wrap})"


def close(grid: Grid, wrap: Any, longitudes: Sequence[str] = ()) -> None:
    """Set the axes that wrap round. `longitudes` names any that are not called so."""
    if wrap is not None or origin(grid).coords is not None:
        origin(grid).turns = closed_axes(wrap, grid.coords, longitudes)
        grid.wrap = tuple(origin(grid).turns)


def as_grid(data: Any) -> Grid:
    if hasattr(data, "lonlat"):
        raise DataError(f"This needs a grid, not {data!r}; fit a model to it, and call predict().")
    return data if isinstance(data, Grid) else Grid(data)


def in_memory(grid: Grid) -> Grid:
    return like(grid, np.asarray(grid.values)) if isinstance(grid.values, Tiled) else grid


def part_of(grid: Grid, cells: Sequence[Any], values: Array) -> Grid:
    """The `values` of these slices or indices along each axis, as a grid without labels."""
    coords = {name: x[part] for (name, x), part in zip(grid.coords.items(), cells, strict=True)}
    wrap = [axis for axis in grid.wrap if values.shape[axis] == grid.shape[axis]]
    return Grid(values, grid.spacing, coords, wrap)


def wrapped(grid: Grid, values: Any, role: str | None = None) -> Any:
    """An array over this grid, of the kind that the user gave."""
    if isinstance(values, Tiled):
        values = values.mapped(_one_layer, values.tiling(), 1, float)[0]
    elif isinstance(values, np.ndarray) and is_dask(getattr(grid.values, "source", None)):
        values = require("dask.array", "dask").from_array(values)
    labels = origin(grid).labels
    return labels.wrap(values, role) if labels else values


def wrapped_coords(grid: Grid) -> dict[str, Array]:
    """The positions of the cells that `wrapped` keeps."""
    labels = origin(grid).labels
    return Lattice(grid.coords, labels.lattice.slots if labels else {}).given_coords


def aligned(grid: Grid, exog: Any) -> Any:
    labels = origin(grid).labels
    return labels.aligned(exog) if labels and isinstance(exog, Mapping) else exog


def padded(grid: Grid, widths: Array) -> Grid:
    """With missing cells before and after each axis, and the positions carried on."""
    if not widths.any():
        return grid
    coords = {}
    for (name, along), step, (before, after) in zip(
        grid.coords.items(), grid.spacing, widths, strict=True
    ):
        step *= -1 if along[-1] < along[0] else 1
        ends = (
            along[0] + step * np.arange(-before, 0),
            along[-1] + step * np.arange(1, after + 1),
        )
        coords[name] = np.concatenate([ends[0], along, ends[1]])
    wider = Grid(np.pad(grid.values, widths, constant_values=np.nan), grid.spacing, coords, False)
    labels, table = origin(grid).labels, origin(grid).table
    origin(wider).labels = labels and labels.padded(widths, coords)
    if table is not None:
        sites = np.add(np.unravel_index(table.index, grid.shape), widths[:, :1])
        origin(wider).table = table.set_axis(np.ravel_multi_index(tuple(sites), wider.shape))
    return wider


def unrolled(grid: Grid, margins: Mapping[int, int]) -> tuple[Grid, Array]:
    """An open grid that goes on round each closed axis, for so many cells past both ends of a turn;
    and the flat index of the cell that each of its own repeats."""
    cells, coords = np.arange(grid.values.size).reshape(grid.shape), dict(grid.coords)
    for axis, margin in margins.items():
        turn, name = origin(grid).turns[axis], list(coords)[axis]
        if turn < grid.shape[axis]:  # either copy of a repeated meridian may have been observed
            first, last = np.moveaxis(cells, axis, 0)[:1], np.moveaxis(cells, axis, 0)[-1:]
            np.copyto(first, last, where=np.isnan(grid.values.flat[first]))
        along = np.arange(-margin, turn + margin) % turn
        cells, coords[name] = cells.take(along, axis), coords[name][along]
    wide = Grid(grid.values.flat[cells], grid.spacing, coords, False)
    if (table := origin(grid).table) is not None:
        origin(wide).table = table.reindex(cells.ravel()).reset_index(drop=True)
    return wide, cells


def gap_depths(grid: Grid, reach: float) -> Array:
    """How many cells each is from an observed one; round a closed axis, if within `reach`."""
    turns = origin(grid).turns
    margins = {axis: int(min(reach, turn // 2)) + 1 for axis, turn in turns.items()}
    depths = distance_transform_edt(
        np.isnan((unrolled(grid, margins)[0] if turns else grid).values)
    )
    for axis, margin in margins.items():
        depths = depths.take(margin + np.arange(grid.shape[axis]) % turns[axis], axis)
    return depths


def axis_names(ndim: int) -> list[str]:
    return ["row", "col"] if ndim == 2 else [f"axis{i}" for i in range(ndim)]


def describe(shape: Shape) -> str:
    return " x ".join(map(str, shape))


def observed_box(values: Array) -> tuple[slice, ...]:
    """The smallest box that holds every observed cell. Reads little more than the empty border."""
    if not (box := _core.observed_box(values)):
        raise all_missing()
    return box


def trimmed(values: Any) -> Any:
    """Without its border of missing cells. For tiles, that waits for the first pass over them."""
    return values if isinstance(values, Tiled) else values[observed_box(values)]


def all_missing() -> DataError:
    return DataError("Every cell of the grid is missing (NaN or masked).")


def check_cells(cells: _core.Moments, values: Array) -> None:
    """Refuse a grid that cannot be fitted, judging by the moments that a pass over it gathered."""
    if 1e-280 < cells.variance < 1e280:
        return
    if isinstance(values, Tiled) and values.size > LOADABLE:
        fault = "is constant" if cells.variance < 1 else "has infinite or huge values"
        raise DataError(f"The grid {fault}, so no correlation can be estimated.")
    if (infinite := np.count_nonzero(np.isinf(values))) > 0:
        raise DataError(
            f"The grid has infinite values in {infinite} of its cells; set them to NaN to treat "
            "them as missing."
        )
    if np.nanmin(values) == np.nanmax(values):
        raise DataError(
            f"The grid is constant (every observed cell is {np.nanmin(values):g}), so it has no "
            "correlation to estimate."
        )
    size = "small" if cells.variance < 1 else "large"
    raise DataError(f"The values are too {size} to square in double precision; rescale them.")


def checked_spacing(spacing: float | Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    try:
        steps = np.broadcast_to(np.asarray(1.0 if spacing is None else spacing, dtype=float), ndim)
    except (TypeError, ValueError):
        raise DataError(f"spacing must be one number or {ndim}, not {spacing!r}.") from None
    if not all(0 < step < np.inf for step in steps):
        raise DataError(f"spacing must be positive and finite, not {spacing!r}.")
    return tuple(steps.tolist())


def _one_layer(block: Array, *_: Any) -> Array:
    return block[None]


def _as_floats(data: Any) -> Any:
    if isinstance(data, pd.DataFrame) and any(
        str(name).strip().lower() in ("row", "col", "x", "y", "lat", "lon") for name in data
    ):
        raise DataError(
            "The table looks like long form, with a row for each cell; read it with "
            "Grid.from_table(table, value=, axes=), or pass table.to_numpy() if it is a matrix."
        )
    if (
        isinstance(data, pd.Series)
        and isinstance(data.dtype, np.dtype)
        and data.dtype.kind in "fiu"
    ):
        data = data.to_numpy(float, copy=True)
    elif isinstance(data, pd.DataFrame | pd.Series):
        numeric = all(kind.kind in "fiub" for kind in pd.DataFrame(data).dtypes)
        data = data.to_numpy(float if numeric else object, copy=True, na_value=np.nan)
    data = on_reading(data)
    if isinstance(data, str | PathLike):
        raise DataError(f"The data are the text {str(data)[:80]!r}; for a file, use sl.read(path).")
    try:
        outside = isinstance(data, Tiled) or stays_outside(data)
        values: Any = data if outside else np.asarray(unmasked(data))
    except DataError:
        raise
    except ValueError:
        raise DataError("The grid's rows differ in length; it must be rectangular.") from None
    if outside and not isinstance(data, Tiled):
        values = Tiled(data)
    if (
        not outside
        and values.dtype == object
        and all(
            cell is None or isinstance(cell, int | float | np.integer | np.floating)
            for cell in values.flat
        )
    ):
        values = values.astype(float)
    if values.dtype.kind not in "fiub":
        what = "text" if values.dtype.kind in "UST" else f"{values.dtype} values"
        raise DataError(f"The grid holds {what}; it must hold real numbers, with NaN for missing.")
    if not 1 <= values.ndim <= _core.max_ndim:
        raise DataError(f"A grid has 1 to {_core.max_ndim} dimensions, not {values.ndim}.")
    if values.size == 0:
        raise DataError(f"The grid is empty: its shape is {values.shape}.")
    return values if outside else floats(values)


def _step(name: str, along: Array) -> float:
    if along.dtype.kind in "fiu" and len(along) > 2 and is_even(along):
        return abs(float(np.diff(along.astype(float)).mean()))
    return even_spacing(name, along)


def _checked_coords(coords: Mapping[str, ArrayLike], shape: Shape) -> dict[str, Array]:
    if not isinstance(coords, Mapping):
        raise DataError("coords must map the name of each axis to the positions along it.")
    checked = {str(name): np.asarray(along) for name, along in coords.items()}
    if [along.shape for along in checked.values()] != [(n,) for n in shape]:
        raise DataError(f"coords must give a position for each cell along each axis of {shape}.")
    return checked
