"""A function for each command."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat.cli import choices, features, outputs, places, rates, regions
from spatlat.cli.choices import CHOOSING_FLAGS, FIT_FLAGS, MODEL_FLAGS, READ_FLAGS, given, refuse
from spatlat.cli.plot_tables import read_plots
from spatlat.data.grid import close, in_memory
from spatlat.data.origin import origin
from spatlat.data.tiled import LOADABLE, Tiled
from spatlat.data.transform import named_transform
from spatlat.errors import ModelError, quietly, whole_number
from spatlat.files import tables, vectors
from spatlat.files.table_output import unused, write_frame
from spatlat.files.tabular.typed import Style, TableForm
from spatlat.models.base import GridModel
from spatlat.models.carma import as_point_model
from spatlat.models.law import as_numbers
from spatlat.results.mixed import MixedResults
from spatlat.results.saving import read_document
from spatlat.results.trial import ranked

_GRID_FILL_FLAGS = ["where", "max_gap", "exog", "layers"]


def demo(args: Namespace) -> None:
    outputs.check_outputs(args)
    if not args.json:
        print("Grain yields of 500 wheat plots at Rothamsted (Mercer and Hall 1911)\n")
    outputs.conclude(args, sl.fit(sl.SAR("rook"), sl.datasets.wheat()))


def trial(args: Namespace) -> None:
    outputs.check_tabular(args)
    outputs.check_outputs(args)
    if args.output:
        outputs.check_not_input(args, args.output)
    table, call, style = read_plots(args)
    results = sl.trial(table, **call)
    if args.output:
        means = ranked(results, call["treatment"])
        name = unused(call["treatment"], means)
        write_frame(args.output, means.rename_axis(name).reset_index(), style)
    if args.report:
        results.report(args.report, title=args.file.name)
    print(results.summary())


def fit(args: Namespace) -> None:
    outputs.check_outputs(args)
    if regions.are_meant(args):
        regions.fit(args)
    else:
        outputs.conclude(args, choices.fitted(args, choices.read_data(args)))


def compare(args: Namespace) -> None:
    if regions.are_meant(args):
        table = regions.compare(args)
    else:
        data = choices.read_data(args)
        table = sl.compare(choices.several_models(args, data), data, **given(args, FIT_FLAGS))
    if args.json:
        outputs.print_json({"models": table.reset_index().to_dict("records")})
    else:
        print(table.to_string(float_format="{:.2f}".format))


def fill(args: Namespace) -> None:
    outputs.check_outputs(args)
    if regions.are_meant(args):
        regions.fill(args)
        return
    data = places.read_placed(args)
    at = _targets(args, data)
    if given(args, CHOOSING_FLAGS) or isinstance(data, sl.Panel):
        refuse(args, ["validate"], "to a panel, or with a model of your own")
    if rates.are_predicted(args):
        _fill_rates(args, data, at)
        return
    if isinstance(data, sl.Grid):
        _fill_grid(args, data)
        return
    refuse(args, [*_GRID_FILL_FLAGS, "wrap"], "except to a grid")
    found: sl.Prediction
    if chosen := isinstance(data, sl.Points) and not given(args, CHOOSING_FLAGS):
        found = filled = sl.fill(data, at=at, bounds=args.bounds)
        results = filled.results
    else:
        results = choices.fitted(args, data)
        if (mixed := isinstance(results, MixedResults)) and at is not None:
            raise ModelError("A mixed model fills only the data's own rows; write a table.")
        found = results.predict(**({} if mixed else _where(args, data, at)))
    mean, std = found.mean, found.std
    if isinstance(data, sl.Points) and at is None:
        gaps = np.isnan(data.values)
        known = np.zeros(gaps.shape) if data.error is None else data.error
        known = known if data.below is None else np.where(data.below, np.nan, known)
        mean, std = mean.where(gaps, data.values), std.where(gaps, known)
    _write(args, data, at, mean, std)
    outputs.conclude(args, results, found, brief=chosen)


def _fill_rates(args: Namespace, data: Any, at: Any) -> None:
    refuse(args, [*_GRID_FILL_FLAGS, "wrap"], "to counts")
    if isinstance(data, sl.Grid) and not given(args, ["load", "model", "stencil", "order", "tie"]):
        args.model = "matern"
    results = choices.fitted(args, data := in_memory(data) if isinstance(data, sl.Grid) else data)
    found, source = results.predict(**_where(args, data, at)), origin(data).source
    if isinstance(data, sl.Grid):
        rates.write_cells(args, data, found)
    elif places.is_map(args):
        outputs.write_maps(args, data, at, *({"rate": x} for x in rates.as_image(args, found)))
    elif at is None and not _has_features(args, data, at):
        rates.write_rows(args, source, found)
    else:
        own = [*origin(data).table, *data.columns]
        new = rates.columns(args, found, at if isinstance(at, pd.DataFrame) else own)
        _write(args, data, at, new if isinstance(at, sl.Grid) else pd.DataFrame(new))
    outputs.conclude(args, results, found)


def _fill_grid(args: Namespace, grid: sl.Grid) -> None:
    if args.wrap:
        close(grid, False if args.wrap == ["none"] else args.wrap)
    streams = isinstance(grid.values, Tiled) and args.output.suffix.lower() == ".zarr"
    if isinstance(grid.values, Tiled) and (args.std or not streams):
        if grid.values.size > LOADABLE:
            raise ModelError("An array this large is written to one .zarr store; give -o OUT.zarr.")
        grid, streams = in_memory(grid), False
    out = args.output if streams else None
    if given(args, CHOOSING_FLAGS):
        refuse(args, ["where", "max_gap", "exog"], "with a model of your own")
        if not given(args, ["load", "model", "stencil", "order", "tie"]):
            args.model = "matern"
        results = choices.fitted(args, grid)
        if isinstance(results, MixedResults):  # which has loaded the grid
            grid, streams, found = in_memory(grid), False, results.predict()
        else:
            found = results.predict(out=out, overwrite=args.force)
    else:
        more = {"bounds": args.bounds, "max_gap": args.max_gap} | places.layers(args, grid)
        found = sl.fill(grid, out=out, overwrite=args.force, **more, **given(args, ["layers"]))
        results = found.results
    if not streams:
        outputs.write_grid(args, grid, found.mean, found.std)
    outputs.conclude(args, results, found)


def simulate(args: Namespace) -> None:
    outputs.check_outputs(args)
    if args.seed is not None:
        whole_number("--seed", args.seed, 0, 2**128)
    if args.file is None:
        _simulate_model(args)
        return
    refuse(args, ["shape", "params"], "with FILE, which gives the size and the parameters")
    if regions.are_meant(args):
        regions.simulate(args)
        return
    data = places.read_placed(args)
    at = _targets(args, data)
    results = choices.fitted(args, data)
    if isinstance(results, MixedResults):
        args.conditional = args.conditional or None
        refuse(args, ["conditional", "at", "cells"], "to a mixed model")
        draw: Any = results.simulate(args.seed)
        if isinstance(data, sl.Points):
            draw = pd.DataFrame(np.reshape(draw, (-1, 1)), origin(data).index, list(data.columns))
    else:
        where = _where(args, data, at)
        draw = results.simulate(seed=args.seed, conditional=args.conditional, **where)
    if args.conditional and isinstance(data, sl.Points) and at is None:
        draw = draw.where(np.isnan(data.values), data.values)
    _write(args, data, at, draw)


def _where(args: Namespace, data: Any, at: Any) -> dict[str, Any]:
    return {sl.Points: {"coords": at}, sl.Panel: {"steps": args.steps}}.get(type(data), {})


def _targets(args: Namespace, data: Any) -> Any:
    if isinstance(data, sl.Points):
        refuse(args, ["steps"], "to points")
        if args.at or args.cells or places.is_map(args):
            outputs.check_not_input(args, args.output)
        return places.point_targets(args, data)
    outputs.check_not_vector(args)
    if isinstance(data, sl.Panel):
        refuse(args, ["at", "cells"], "to a panel")
        outputs.check_not_input(args, args.output)
        outputs.check_tabular(args)
    else:
        refuse(args, ["at", "cells", "steps"], "to a grid")
    return None


def _write(args: Namespace, data: Any, at: Any, mean: Any, std: Any = None) -> None:
    if isinstance(data, sl.Grid):
        outputs.write_grid(args, data, np.asarray(mean))
    elif isinstance(data, sl.Panel) and args.steps is not None:
        outputs.write_columns(args, origin(data).source, places.time_labels(mean), mean, std)
    elif _has_features(args, data, at):
        features.write_features(args, data, at, mean, std)
    elif isinstance(at, sl.Grid):
        outputs.write_maps(args, data, at, mean, std)
    elif at is None:
        outputs.write_back(args, origin(data).source, mean, std, data.values)
    else:
        _write_at(args, origin(data).source, at, mean, std)


def _has_features(args: Namespace, data: Any, at: Any) -> bool:
    paths = args.output, getattr(args, "std", None), args.at
    own = at is None and isinstance(origin(data).source, vectors.Layer)
    return own or any(map(features.is_vector, paths))


def _write_at(args: Namespace, source: Any, at: Any, mean: Any, std: Any = None) -> None:
    """The table of places with results added, in the style of the data's table."""
    with quietly():  # as it was read before
        form = tables.read_places(args.at, args.encoding)[1]
    style = source.typed.style if isinstance(source, TableForm) else form.typed.style
    style = Style("", "") if source is None else style
    if form.typed.style.decimal != style.decimal:
        outputs.write_columns(args, source, at, mean, std)
        return
    form.typed.style = style._replace(encoding=form.typed.style.encoding)
    outputs.write_back(args, replace(form, values=list(mean)), mean, std)


def _simulate_model(args: Namespace) -> None:
    """From given or saved parameters, with no data."""
    args.conditional = args.conditional or None
    reading = [flag for flag in READ_FLAGS if flag != "lonlat" or not args.at]
    refuse(args, [*reading, *FIT_FLAGS, "cells", "steps", "conditional"], "without FILE")
    refuse(args, ["missing", "select", "lazy", "scheduler", *choices.REGION_FLAGS], "without FILE")
    refuse(args, ["layers"] if args.at else ["layers", "encoding"], "without FILE")
    if (args.shape is None) == (args.at is None) or (args.params is None) == (args.load is None):
        raise ModelError("Give a FILE; or else --params or --load, and --shape or --at.")
    if not features.is_vector(args.at):
        outputs.check_not_vector(args)
    if args.load:
        refuse(args, MODEL_FLAGS, "to a saved fit")
        saved = sl.load(args.load)
        call, layout = (document := read_document(args.load))["call"], document["data"]
        if layout["kind"] != "grid" or call["formula"] or call["exog"] or args.at:
            raise ModelError("This saved fit needs its data; give them as FILE.")
        model, params = saved.model, saved.params
        scale = named_transform(call["transform"], call.get("bounds"))
    else:
        if args.model == "stack":
            raise ModelError("A stack is drawn from its fit to a cube; give that as FILE.")
        params = as_numbers(choices.pairs(args.params, "--params"), "--params")
        model = choices.one_model(args, "matern" if args.at else "sar", len(args.shape or "xy"))
        scale = named_transform(None)
    if args.at:
        outputs.check_tabular(args, shapes=(shapes := features.is_vector(args.at)))
        table = (
            vectors.read_places(args.at) if shapes else tables.read_frame(args.at, args.encoding)
        )
        values = as_point_model(model).simulate(params, table, args.seed, lonlat=bool(args.lonlat))
        names = [f"value{i + 1}" for i in range(values.shape[1])]
        draw = pd.DataFrame(values, None, names)
        if shapes:
            features.write_features(args, sl.Points(table, draw), table, draw, None)
        else:
            _write_at(args, None, table, draw)
    elif isinstance(model, GridModel):
        field = scale.back(model.simulate(params, args.shape, args.seed))
        outputs.write_grid(args, sl.Grid(field, layout["spacing"] if args.load else None), field)
    elif isinstance(model, sl.SiteAR):
        outputs.check_tabular(args)
        frame = pd.DataFrame(model.simulate(params, args.shape, args.seed)).add_prefix("site")
        outputs.write_columns(args, None, places.time_labels(frame), frame)
    else:
        raise ModelError(f"{model} is a model of points; give their places with --at FILE.")
