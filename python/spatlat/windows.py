"""A model fitted in a window that moves over a grid."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from spatlat._progress import working
from spatlat._types import Array, Shape
from spatlat.data.grid import as_grid, describe
from spatlat.data.origin import origin
from spatlat.data.parsing.labelled import Labels
from spatlat.data.tiled import LOADABLE
from spatlat.errors import DataError, ModelError, warn, whole_number
from spatlat.many import fit_rows, tabulate
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.grids.many import Row, tally
from spatlat.methods.grids.table import one_pass_method
from spatlat.models.base import Model, law_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class WindowFits:
    """Maps with a cell for each window: arrays, or DataArrays if the grid was one."""

    #: For each label, the map of its estimates. It is NaN where a window could not be fitted.
    params: dict[str, Any]
    #: For each label, the map of its standard errors.
    bse: dict[str, Any]
    #: The positions of the windows' centres along each axis.
    coords: dict[str, Array]
    #: The cells that each fit used; zero where there is no fit.
    nobs: Any
    #: True where a window could not be fitted, or its fit came with a warning.
    doubtful: Any
    #: How many windows those are, by cause.
    warnings: list[str]

    @working("plotting")
    def plot(self) -> "Figure":
        """Each parameter's map, beside that of its standard error. Dots mark doubtful windows."""
        from spatlat.plots.charts import figure
        from spatlat.plots.windows import window_charts

        return figure(window_charts(self.params, self.bse, self.doubtful, self.coords), columns=2)

    def __repr__(self) -> str:
        return f"<WindowFits of {', '.join(self.params)} in {describe(self.nobs.shape)} windows>"


@working("fitting")
def fit_windows(
    model: Model, grid: Any, window: int | Sequence[int], step: int | Sequence[int] | None = None
) -> WindowFits:
    """Fit a SAR or CAR in a window that moves over the grid, to map how its parameters change.

    Every window has its own mean, and is fitted by `interior` (SAR) or `guyon` (CAR). A window
    with fewer than ten usable cells for each coefficient and for `sigma2` gives NaN.

    Parameters
    ----------
    window
        Its width in cells: one number, or one for each axis.
    step
        How far it moves, in the same form; by default, half its width. Windows that overlap have
        correlated estimates.
    """
    if not isinstance(model, Model) or not is_autoregression(law := law_of(model)):
        raise ModelError(
            f"fit_windows takes a SAR or a CAR, not {model!r}; for other models, pass a list of "
            "windows to fit_many."
        )
    method = one_pass_method(law)
    grid = as_grid(grid)
    labels = (*law.in_ndim(grid.ndim).labels, "const")
    widths = _per_axis("window", window, grid.shape)
    halves = [max(1, width // 2) for width in widths]
    steps = _per_axis("step", halves if step is None else step, (2**31,) * grid.ndim)
    starts = [range(0, n - w + 1, s) for n, w, s in zip(grid.shape, widths, steps, strict=True)]
    spans = [[slice(i, i + w) for i in along] for along, w in zip(starts, widths, strict=True)]
    shape = tuple(map(len, starts))

    windows = _windows(grid.values, spans)
    needed = 10 * len(model.labels)
    scarce = Row([f"fewer than {needed} cells are usable"])
    rows = [
        scarce if row.labels and row.nobs < needed else row
        for row in fit_rows(model, windows, math.prod(shape), math.prod(widths), method, {})
    ]
    notes = tally(rows, "windows")
    if not any(row.labels for row in rows):
        cause = rows[0].notes[0].rstrip(".")
        raise DataError(f"No window could be fitted; try a larger one. In the first: {cause}.")
    warn(notes)

    def centres(along: Array, axis: int) -> Array:
        first, width = np.array(starts[axis]), widths[axis]
        along = along.astype(float) if along.dtype.kind in "iu" else along
        low, high = along[first + (width - 1) // 2], along[first + width // 2]
        is_text = along.dtype.kind != "M" and not hasattr(low[0], "__sub__")
        return low if is_text else low + (high - low) / 2

    table, wrap = tabulate(rows, labels), _map_maker(origin(grid).labels, starts, centres)
    maps = {name: wrap(table[name].to_numpy(copy=True).reshape(shape), name) for name in table}
    return WindowFits(
        {label: maps[label] for label in labels},
        {label: maps[f"{label}_se"] for label in labels},
        {name: centres(along, i) for i, (name, along) in enumerate(grid.coords.items())},
        maps["nobs"],
        maps["doubtful"],
        notes,
    )


def _windows(values: Any, spans: list[list[slice]]) -> Iterator[Any]:
    """An array that is not in memory is loaded whole if it can be, and else a strip at a time."""

    def loaded(part: Any) -> Any:
        return np.asarray(part) if part.size <= LOADABLE else part

    values = loaded(values)
    for outer in product(*spans[:-1]):
        strip = loaded(values[(*outer, slice(0, values.shape[-1]))])
        across = [slice(0, n) for n in strip.shape[:-1]]
        yield from (strip[(*across, span)] for span in spans[-1])


def _per_axis(name: str, given: Any, limits: Shape) -> Shape:
    listed = isinstance(given, list | tuple) or np.ndim(given) > 0
    each = given if listed else [given] * len(limits)
    if len(each) != len(limits):
        raise ModelError(f"{name} must be one number or {len(limits)}, not {given!r}.")
    return tuple(whole_number(name, n, 1, most) for n, most in zip(each, limits, strict=True))


def _map_maker(
    labels: Labels | None, starts: Sequence[range], centres: Callable[[Array, int], Array]
) -> Callable[[Array, str], Any]:
    """Gives a map the kind of the grid: an array, or a DataArray on the windows' centres."""
    if labels is None:
        return lambda values, name: values
    whole = labels.whole(labels.dims)
    along = [name for name, x in whole.coords.items() if set(x.dims) & set(labels.dims)]
    counts = {dim: slice(len(first)) for dim, first in zip(labels.dims, starts, strict=True)}
    blank = whole.drop_vars(along).isel(counts).copy()
    blank.attrs = {key: value for key, value in whole.attrs.items() if key == "grid_mapping"}
    for coordinate in blank.coords.values():
        coordinate.attrs.pop("GeoTransform", None)  # it describes the cells, not the windows
    for axis, dim in enumerate(labels.dims):
        blank[dim] = dim, centres(whole[dim].to_numpy(), axis), whole[dim].attrs
    return lambda values, name: blank.copy(data=values.reshape(blank.shape)).rename(name)
