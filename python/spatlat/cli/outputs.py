"""What the commands print and write."""

import json
from argparse import Namespace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat._types import Array
from spatlat.cli.choices import given
from spatlat.data.files import rasters, tables
from spatlat.data.files.table_output import write_frame, write_grid_table
from spatlat.data.files.writing import check_destination
from spatlat.errors import DataError, warn
from spatlat.results.saving import plain


def check_outputs(args: Namespace) -> None:
    """Before any work is done."""
    paths = given(args, ["output", "std", "report", "save"])
    for flag, path in paths.items():
        known = {"report": (".html", ".htm"), "save": (".json",)}.get(
            flag, (*tables.SUFFIXES, *rasters.SUFFIXES)
        )
        if path.suffix.lower() not in known:
            raise DataError(f"Cannot write {path}: the name must end in {', '.join(known)}.")
        check_destination(path, args.force)
        partial = given(args, ["select", "sheet"] + ["value"] * (path.suffix in rasters.SUFFIXES))
        if partial and args.file and path.resolve() == args.file.resolve():
            raise DataError(f"Only a part of {path} is read, so replacing it would lose the rest.")
    for (a, first), (b, second) in combinations(paths.items(), 2):
        if first.resolve() == second.resolve():
            raise DataError(f"--{a} and --{b} name the same file; give two names.")


def check_tabular(args: Namespace, cure: str = "") -> None:
    for path in given(args, ["output", "std"]).values():
        if path.suffix.lower() not in tables.SUFFIXES:
            raise DataError(
                f"Cannot write {path}: the result is a table, so use .csv or .xlsx{cure}."
            )


def conclude(args: Namespace, results: sl.Results, prediction: sl.Prediction | None = None) -> None:
    if args.save:
        results.save(args.save)
    if args.report:
        results.report(args.report, prediction, title=getattr(args, "file", Path("wheat")).name)
    if not args.json:
        print(results.summary())
        return
    report = {"model": repr(results.model), "method": results.method}
    report |= {"params": results.params.to_dict(), "bse": results.bse.to_dict()}
    names = "llf", "aic", "bic", "nobs", "converged", "warnings"
    print_json(report | {name: getattr(results, name) for name in names})


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=2))


def write_grid(args: Namespace, grid: sl.Grid, mean: Array, std: Array | None = None) -> None:
    def write(path: Path, values: Array, spread: Array | None) -> bool:
        writer = (
            write_grid_table if path.suffix.lower() in tables.SUFFIXES else rasters.write_raster
        )
        return writer(path, grid, values, spread)

    whole = write(args.output, mean, std)
    if std is not None and args.std:
        write(args.std, std, None)
    elif std is not None and not whole:
        beside = args.output.with_stem(f"{args.output.stem}_std")
        if beside.exists() and not args.force:
            warn([f"{beside} exists, so the standard deviations were not written; add --std OUT."])
        else:
            write(beside, std, None)


def write_maps(args: Namespace, grid: sl.Grid, mean: dict[Any, Array], std: Any = None) -> None:
    """Predictions at points, on a grid."""
    if args.output.suffix.lower() not in tables.SUFFIXES:
        (name,) = mean
        write_grid(args, grid, mean[name], std and std[name])
        return
    cells = pd.MultiIndex.from_product(list(grid.coords.values()), names=list(grid.coords))
    layers = [x and pd.DataFrame({k: v.ravel() for k, v in x.items()}) for x in (mean, std)]
    write_columns(args, cells.to_frame(index=False), *layers)


def write_columns(args: Namespace, places: pd.DataFrame, mean: Any, std: Any = None) -> None:
    """The columns that say where or when, then each variable and its standard deviation."""
    columns = {name: np.asarray(column) for name, column in places.items()}
    for name in mean:
        columns[f"{name}_mean" if name in places else name] = mean[name].to_numpy()
        if std is not None:
            columns[f"{name}_std"] = std[name].to_numpy()
    write_frame(args.output, pd.DataFrame(columns))
    if std is not None and args.std:
        write_frame(args.std, places.assign(**{str(k): x.to_numpy() for k, x in std.items()}))
