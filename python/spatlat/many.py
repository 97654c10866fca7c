"""One model, fitted to each of many grids."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from spatlat._progress import progress_bar, working
from spatlat.data.grid import Grid, as_grid
from spatlat.data.origin import like, origin
from spatlat.data.parsing.decoding import is_labelled, on_reading, unmasked
from spatlat.data.parsing.labelled import Labels
from spatlat.errors import DataError, ModelError, quietly, warn
from spatlat.fitting import fit
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.grids.many import Row, compiled_rows, tally
from spatlat.models.base import Model, law_of

# A batch is what may be converted or loaded at once, and a step of the progress bar.
_BATCH_GRIDS, _BATCH_CELLS = 2048, 1 << 24


@working("fitting")
def fit_many(model: Model, stack: Any, method: str = "auto", **options: Any) -> pd.DataFrame:
    """Fit the model to each grid, as `fit` would. Returns a table with a row for each grid.

    The columns are the parameters, their standard errors as `<label>_se`, `llf`, `nobs`,
    `converged` and `doubtful`. A grid that cannot be fitted gives NaN, and one `FitWarning` counts
    the failed and doubtful grids by cause. A plain SAR or CAR is fitted in compiled threads.

    Parameters
    ----------
    stack
        An array whose first axis counts the grids; a `DataArray`, whose first dimension labels the
        rows; or a list of grids, of any shapes.
    method, **options
        As for `fit`.
    """
    law = law_of(model)
    index, template, stack = None, None, on_reading(stack)
    if is_labelled(stack):
        index, template, stack = _unlabelled(stack)
    elif isinstance(stack, str | Mapping | pd.DataFrame) or not isinstance(stack, Iterable):
        raise DataError(
            "The stack must be an array whose first axis counts the grids, or a list of grids, "
            f"not a {type(stack).__name__}."
        )
    if not hasattr(stack, "ndim"):
        stack = list(stack)
    elif stack.ndim < 2 or (is_autoregression(law) and stack.ndim != law.ndim + 1):
        raise DataError(
            f"The stack has shape {stack.shape}, but needs one axis to count the grids and then "
            f"the axes that {model} is for."
        )
    if len(stack) == 0:
        raise DataError("The stack holds no grids.")
    cells = math.prod(getattr(stack[0], "shape", ()))
    rows = fit_rows(model, _loaded(stack, cells), len(stack), cells, method, options, template)
    warn(tally(rows, "grids"))
    table = tabulate(rows, (*model.labels, *["const"] * bool(options.get("mean", True))))
    return table if index is None else table.set_axis(index)


def fit_rows(
    model: Model,
    grids: Iterator[Any],
    count: int,
    cells: int,
    method: str,
    options: dict[str, Any],
    template: Grid | None = None,
) -> list[Row]:
    rows: list[Row] = []
    objection = None
    with progress_bar("Fitting", count, True) as bar:
        while batch := list(islice(grids, _batch_size(cells))):
            quick = [None] * len(batch) if options else compiled_rows(law_of(model), batch, method)
            bar.update(len(batch) - quick.count(None))
            for grid, row in zip(batch, quick, strict=True):
                if row is None:
                    try:
                        data = like(template, as_grid(grid).values) if template else grid
                        row = _fitted(model, data, method, options)
                    except (DataError, ModelError) as error:
                        row = Row([str(error)])
                        objection = error if isinstance(error, ModelError) else objection
                    bar.update()
                rows.append(row)
    if objection and not any(row.labels for row in rows):  # the fault is in the call
        raise objection
    return rows


def _fitted(model: Model, data: Any, method: str, options: dict[str, Any]) -> Row:
    with quietly():
        res = fit(model, data, method, **options)
    values = [*res.params, *res.bse]
    return Row(
        list(res.warnings), tuple(res.params.index), values, res.llf, res.nobs, res.converged
    )


def tabulate(rows: Sequence[Row], otherwise: Sequence[str]) -> pd.DataFrame:
    """Grids can differ in their labels, as when a formula's factor lacks a level in some."""
    kinds = dict.fromkeys(row.labels for row in rows if row.labels)
    labels = list(dict.fromkeys(label for kind in kinds for label in kind) or otherwise)
    values = np.full((len(rows), 2 * len(labels)), np.nan)
    for kind in kinds:
        chosen = [i for i, row in enumerate(rows) if row.labels == kind]
        columns = [labels.index(label) + half for half in (0, len(labels)) for label in kind]
        values[np.ix_(chosen, columns)] = [rows[i].values for i in chosen]
    estimates = pd.DataFrame(values, columns=[*labels, *(f"{label}_se" for label in labels)])
    facts = [(row.llf, row.nobs, row.converged, bool(row.notes)) for row in rows]
    names = ["llf", "nobs", "converged", "doubtful"]
    return pd.concat([estimates, pd.DataFrame(facts, columns=names)], axis=1)


def _batch_size(cells: int) -> int:
    return min(_BATCH_GRIDS, max(1, _BATCH_CELLS // max(cells, 1)))


def _loaded(stack: Any, cells: int) -> Iterator[Any]:
    """A Dask or Zarr array is read a batch at a time; reading each grid alone would be slow."""
    size = _batch_size(cells)
    for start in range(0, len(stack), size):
        batch = stack[start : start + size]
        yield from unmasked(batch) if hasattr(batch, "chunks") and size > 1 else batch


def _unlabelled(stack: Any) -> tuple[pd.Index, Grid, Any]:
    """A DataArray's row labels, the lattice of its grids, and its decoded values."""
    labels = Labels(stack)
    if stack.ndim < 2 or stack.size == 0:
        raise DataError(f"The stack holds no grids: its shape is {stack.shape}.")
    template = Grid(stack[0])
    layer = origin(template).labels
    assert layer is not None
    labels.dims = [stack.dims[0], *layer.dims]
    return (
        stack.get_index(stack.dims[0]),
        template,
        layer.lattice.spread(labels.values(stack)),
    )
