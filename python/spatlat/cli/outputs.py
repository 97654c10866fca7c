"""What the commands print and write."""

import json
from argparse import Namespace
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

import spatlat as sl
from spatlat._types import Array
from spatlat.cli.choices import given
from spatlat.data.origin import like, origin
from spatlat.errors import DataError, warn
from spatlat.files import folders, rasters, tables, vectors
from spatlat.files.gridded.cube_writing import of_std
from spatlat.files.table_output import unused, write_frame, write_grid_table, write_into
from spatlat.files.tabular.matrix import MatrixForm
from spatlat.files.tabular.typed import TableForm
from spatlat.files.writing import check_destination
from spatlat.results.saving import plain

_DEGREES = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_HEADINGS = {
    "impacts": "Effects of a unit rise: on the region itself, on the others, and in all",
    "dependence_tests": "Dependence left by least squares; the robust tests tell lag from error",
}


def check_outputs(args: Namespace) -> None:
    """Before any work is done."""
    paths = given(args, ["output", "std", "report", "save"])
    several = getattr(args, "file", None) and folders.is_several(args.file)
    for flag, path in paths.items():
        known = {"report": (".html", ".htm"), "save": (".json",)}.get(
            flag, (*tables.SUFFIXES, *rasters.SUFFIXES, *vectors.SUFFIXES)
        )
        if path.suffix.lower() not in known:
            only_read = path.suffix.lower() in set(rasters.READABLE) - set(rasters.SUFFIXES)
            cause = "that format is only read, so " * only_read
            raise DataError(f"Cannot write {path}: {cause}the name must end in {', '.join(known)}.")
        if several and _is_input(args, path):
            raise DataError(f"{path} is one of the images that are read; choose another name.")
        check_destination(path, args.force)
        raster = path.suffix.lower() in rasters.SUFFIXES
        if given(args, ["select", "sheet"] + ["value"] * raster):
            check_not_input(args, path)
    for (a, first), (b, second) in combinations(paths.items(), 2):
        if _same(first, second):
            raise DataError(f"--{a} and --{b} name the same file; give two names.")


def check_not_input(args: Namespace, path: Path) -> None:
    if args.file and _same(path, args.file):
        raise DataError(
            f"Only a part of {path} is written back, so replacing it would lose the rest."
        )


def check_not_vector(args: Namespace) -> None:
    for path in given(args, ["output", "std"]).values():
        if path.suffix.lower() in vectors.SUFFIXES:
            raise DataError(
                f"Cannot write {path}: a vector file holds results from points; write a table or "
                "an image, or add --kind points."
            )


def check_tabular(args: Namespace, cure: str = "", shapes: bool = False) -> None:
    """With `shapes`, a vector file will do too."""
    for path in given(args, ["output", "std"]).values():
        if path.suffix.lower() not in tables.SUFFIXES + vectors.SUFFIXES * shapes:
            raise DataError(
                f"Cannot write {path}: the result is a table, so use .csv or .xlsx{cure}."
            )


def conclude(
    args: Namespace,
    results: sl.Results | None,
    prediction: sl.Prediction | None = None,
    brief: bool = False,
    findings: dict[str, pd.DataFrame] | None = None,
) -> None:
    """There are no results where constant data were filled. `findings` follow the estimates."""
    if results is None:
        skipped = given(args, ["save", "report"]).values()
        warn(f"No model was fitted, so {path} is not written." for path in skipped)
        if args.json:
            print_json({"model": None, "warnings": prediction and prediction.warnings})
        return
    if args.save:
        results.save(args.save)
    if args.report:
        results.report(args.report, prediction, title=getattr(args, "file", Path("wheat")).name)
    scores = _scores(args, prediction)
    if not args.json:
        print(_brief(results) if brief else results.summary())
        for name, table in (findings or {}).items():
            print(f"\n{_HEADINGS[name]}", table.to_string(float_format="{:.4g}".format), sep="\n")
        if scores:
            print("\nOn hidden values:", ", ".join(f"{k} {x:.4g}" for k, x in scores.items()))
        return
    report: dict[str, Any] = {"model": repr(results.model), "method": results.method}
    report |= {"validation": scores} if scores else {}
    report |= {"params": results.params.to_dict(), "bse": results.bse.to_dict()}
    limits = results.conf_int()
    report |= {"conf_int": dict(zip(limits.index, limits.to_numpy(), strict=True))}
    report |= {"pvalues": results.pvalues.to_dict()}
    report |= {name: table.to_dict("index") for name, table in (findings or {}).items()}
    names = "llf", "aic", "bic", "nobs", "reml", "converged", "warnings"
    print_json(report | {name: getattr(results, name) for name in names})


def _scores(args: Namespace, filled: Any) -> dict[str, float]:
    """Those of `validation`, if it is asked for or has been worked out already."""
    asked = getattr(args, "validate", None)
    found = filled.validation if asked else filled and vars(filled).get("validation")
    if found is None:
        warn(["No value can be hidden under the gaps, so there is no validation."] * bool(asked))
        return {}
    scores = {name: getattr(found, name) for name in ("mae", "rmse", "crps", "coverage")}
    if isinstance(found.mae, pd.Series):
        return {f"{name}[{k}]": x[k] for k in found.mae.index for name, x in scores.items()}
    return scores


def _brief(results: Any) -> str:
    """Without the intervals, which can take far longer than a map."""
    table = pd.DataFrame({"estimate": results.params, "std err": results.bse})
    lines = [f"{name:<16}{fact}" for name, fact in results._facts().items()]
    return "\n".join([repr(results.model), *lines, table.to_string(float_format="{:.4g}".format)])


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=2))


def write_grid(args: Namespace, grid: sl.Grid, mean: Array, std: Array | None = None) -> None:
    whole = _write_layers(args.output, grid, mean, std)
    beside = args.output.with_stem(f"{args.output.stem}_std")
    path = None if std is None else args.std or (None if whole else beside)
    if args.output.exists() and beside.exists() and not (path and _same(path, beside)):
        warn([f"{beside} is left as it was, and does not belong with the new {args.output}."])
    if std is None or path is None:
        return
    if not args.std and path.exists() and (not args.force or _is_input(args, path)):
        warn([f"{path} exists, so the standard deviations were not written; add --std OUT."])
    else:
        _write_layers(path, _as_std(grid), std, None)


def _is_input(args: Namespace, path: Path) -> bool:
    return path.exists() and any(x.exists() and path.samefile(x) for x in folders.inputs(args.file))


def _same(first: Path, second: Path) -> bool:
    return first.resolve() == second.resolve()


def write_maps(
    args: Namespace, points: sl.Points, grid: sl.Grid, mean: dict[Any, Array], std: Any = None
) -> None:
    """Predictions at points, on a grid that lends only its place on the ground."""
    if args.output.suffix.lower() not in tables.SUFFIXES:
        (name,), source, grid = mean, rasters.source_of(grid), like(grid, grid.values)
        attrs = {k: v for k, v in source.attrs.items() if k == "grid_mapping"}
        crs = _DEGREES if points.lonlat else None
        crs = source.crs or (crs if points.crs is None else points.crs.to_2d().to_wkt())
        if source.placement and "transform" in source.placement and not source.crs:
            source = replace(source, placement=source.placement | {"crs": crs})
        origin(grid).source = replace(source, name=str(name), attrs=attrs, file_attrs={}, crs=crs)
        write_grid(args, grid, mean[name], std and std[name])
        return
    cells = pd.MultiIndex.from_product(list(grid.coords.values()), names=list(grid.coords))
    layers = [x and pd.DataFrame({k: v.ravel() for k, v in x.items()}) for x in (mean, std)]
    write_columns(args, origin(points).source, cells.to_frame(index=False), *layers)


def write_columns(
    args: Namespace, form: Any, places: pd.DataFrame, mean: Any, std: Any = None
) -> None:
    """Columns that say where or when, and each variable with its standard deviation after it.

    `form` is that of the input, whose order of columns is kept where it has them all.
    """
    form = form if isinstance(form, TableForm) else None
    labels, names = places.reset_index(drop=True), {}
    table, style = labels.copy(), form and form.typed.style
    for name in mean:
        names[name] = unused(f"{name}_mean", table) if name in table else name
        table[names[name]] = mean[name].to_numpy()
    if form and set(form.places) == set(table):
        table = table[list(form.places)].copy()
    for name in () if std is None else std:
        spread, after = unused(f"{name}_std", table), table.columns.get_loc(names[name]) + 1
        table.insert(after, spread, std[name].to_numpy())
        labels[spread] = table[spread]
    write_frame(args.output, table, style)
    if std is not None and args.std:
        write_frame(args.std, labels, style)


def write_back(args: Namespace, form: TableForm, mean: Any, std: Any, given: Any = None) -> None:
    """Results in the rows of a table that was read: in place of the values `given`, or added."""
    write_into(args.output, form, mean, std, given)
    if std is not None and args.std:
        names = [f"{name}_std" for name in form.values] if given is None else form.values
        write_into(args.std, replace(form, values=names, role="_std"), std, None, given)


def _write_layers(path: Path, grid: sl.Grid, mean: Array, std: Array | None) -> bool:
    tabular = path.suffix.lower() in tables.SUFFIXES
    return (write_grid_table if tabular else rasters.write_raster)(path, grid, mean, std)


def _as_std(grid: sl.Grid) -> sl.Grid:
    """The grid, with its variable renamed for a file of standard deviations."""
    grid, form = like(grid, grid.values), origin(grid).source
    if isinstance(form, TableForm):
        origin(grid).source = replace(form, role="_std")
    elif not isinstance(form, MatrixForm):
        source = rasters.source_of(grid)
        attrs = of_std(source.name, source.attrs)
        origin(grid).source = replace(source, name=f"{source.name}_std", attrs=attrs)
    return grid
