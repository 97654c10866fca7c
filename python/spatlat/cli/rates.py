"""What `fill` writes for counts: the rate of every place, beside counts that stay as they are."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat.cli import outputs
from spatlat.cli.choices import refuse, saved
from spatlat.data.origin import origin
from spatlat.files import rasters, tables
from spatlat.files.table_output import unused, write_into
from spatlat.files.tabular.matrix import MatrixForm
from spatlat.files.tabular.typed import TableForm


def are_predicted(args: Namespace) -> bool:
    family = saved(args)["call"].get("family", args.family)
    if not (counts := family not in (None, "gaussian")):
        refuse(args, ["threshold"], "except to counts")
    return counts


def columns(args: Namespace, found: sl.Prediction, taken: Any = ()) -> dict[str, Any]:
    """Their names fit a Shapefile, and hide none of those `taken`."""
    refuse(args, ["std"], "to a table of rates, which has them in a column")
    new = dict(zip(("rate_low", "rate_high"), found.conf_int(), strict=True))
    new = {"rate": found.mean, "rate_std": found.std} | new
    if args.threshold is not None:
        new["p_exceed"] = found.exceedance(args.threshold)
    return {unused(name, taken): _only(x) for name, x in new.items()}


def _only(values: Any) -> Any:
    """Points have a column, or a map, for their one variable."""
    return values[next(iter(values))] if isinstance(values, pd.DataFrame | dict) else values


def as_image(args: Namespace, found: sl.Prediction) -> tuple[Any, Any]:
    refuse(args, ["threshold"], "to an image or a matrix, which holds the rate and its std")
    return _only(found.mean), _only(found.std)


def write_cells(args: Namespace, grid: sl.Grid, found: sl.Prediction) -> None:
    form = origin(grid).source
    if isinstance(form, TableForm) and args.output.suffix.lower() in tables.SUFFIXES:
        write_rows(args, form, found)
        return
    outputs.check_not_input(args, args.output)
    if not isinstance(form, MatrixForm):
        origin(grid).source = replace(rasters.source_of(grid), name="rate", attrs={})
    outputs.write_grid(args, grid, *as_image(args, found))


def write_rows(args: Namespace, form: TableForm, found: sl.Prediction) -> None:
    new = columns(args, found, form.places)
    values = np.column_stack([np.ravel(x) for x in new.values()])
    write_into(args.output, replace(form, values=list(new)), values, None)
