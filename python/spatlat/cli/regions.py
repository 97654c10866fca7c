"""The commands on regions: the features of a vector file, and their neighbours."""

import re
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from spatlat.cli import features, outputs, rates
from spatlat.cli.arguments import REGION_MODELS
from spatlat.cli.choices import FIT_FLAGS, MODEL_FLAGS, READ_FLAGS, again, given, refuse, saved
from spatlat.data.parsing.formula import named_in, sides
from spatlat.engine.spec import PER_VALUE
from spatlat.errors import DataError, ModelError, listing, quietly, warn
from spatlat.files import vectors
from spatlat.files.options import Options
from spatlat.files.reading import missing_codes
from spatlat.files.series import naming
from spatlat.files.table_output import unused
from spatlat.files.tabular import columns
from spatlat.files.tabular.text import to_numbers

_VECTORS = ", or .gpkg, .shp or .geojson"
_OWN = ("model", "stencil", "neighbors", "value", "kind", "sheet", "crs")
_ELSEWHERE = (*READ_FLAGS, *MODEL_FLAGS, "select", "lazy", "scheduler", "at", "cells", "steps")
_ELSEWHERE += ("where", "max_gap", "exog", "layers", "wrap", "validate", "shape", "params")


def are_meant(args: Namespace) -> bool:
    """Polygons always are; points, if a model of regions is asked for."""
    names = getattr(args, "models", None) or [getattr(args, "model", None) or ""]
    asked = {name.lower() for name in names} & set(REGION_MODELS)
    if not features.is_vector(args.file):
        if args.file and asked - {"car"}:
            raise ModelError(
                f"{min(asked - {'car'})} is a model of regions; give a vector file, such as .gpkg."
            )
        return False
    if asked or "W" in saved(args)["model"] or args.kind in ("regions", "points"):
        return args.kind != "points"
    with naming(args.file):
        return vectors.holds_polygons(args.file, args.sheet, args.encoding)


@dataclass(frozen=True)
class Regions:
    args: Namespace
    #: As they are in the file.
    features: Any
    #: The same rows, labelled by their ids, with the columns that the fit uses made ready.
    table: Any
    response: str
    formula: str

    @classmethod
    def read(cls, args: Namespace) -> "Regions":
        refuse(args, [flag for flag in _ELSEWHERE if flag not in _OWN], "to regions")
        missing = missing_codes([] if args.missing == ["none"] else args.missing)
        options = Options(sheet=args.sheet, encoding=args.encoding, crs=args.crs)
        named = saved(args)["call"].get("columns", {}) | given(args, PER_VALUE)
        with naming(args.file):
            found = vectors.read_features(args.file, options)
            response, formula = _response(args, found)
            numbers = [response, *(columns.find(found, x) for x in named.values() if x)]
            used = [*numbers, *named_in(formula, list(found))]
            numbers += [x for x in used if _is_mistyped(found[x], formula)]
            table = vectors.tidied(found, used, numbers, missing)
            return cls(args, found, table.set_axis(_ids(args, found, used)), response, formula)

    @cached_property
    def weights(self) -> Any:
        args, shapes = self.args, self.table.geometry
        if len(chosen := given(args, ["stencil", "neighbors", "distance"])) > 1:
            raise ModelError("Give one of --stencil, --neighbors and --distance.")
        if chosen.get("stencil") not in (None, "queen", "rook"):
            raise ModelError(f"For regions --stencil is queen or rook, not {args.stencil!r}.")
        kind = "knn" if "neighbors" in chosen else "distance" if "distance" in chosen else None
        if (broken := ~shapes.is_valid & shapes.notna()).any():
            ids = listing(shapes.index[broken], 5)
            warn([f"The outline of {ids} is invalid, and was mended to find its neighbours."])
            mended = shapes[broken].make_valid().buffer(0)
            shapes = shapes.mask(broken, mended)
        try:
            return sl.region_weights(
                shapes,
                kind or chosen.get("stencil", "queen"),
                args.neighbors,
                args.distance,
                not args.binary,
            )
        except (DataError, ModelError) as error:
            raise type(error)(_with_flags(str(error))) from None

    def model(self, name: str) -> Any:
        if name not in REGION_MODELS:
            raise ModelError(
                f"The file holds regions, which {name} does not suit; use "
                f"{', '.join(REGION_MODELS)}."
            )
        if name == "durbin":
            return sl.SpatialLag(self.weights, durbin=True)
        kinds = {"lag": "SpatialLag", "error": "SpatialError", "car": "SpatialCAR"}
        return getattr(sl, kinds.get(name, name.upper()))(self.weights)

    def call(self) -> dict[str, Any]:
        named = {k: columns.find(self.table, x) for k, x in given(self.args, PER_VALUE).items()}
        return given(self.args, FIT_FLAGS) | named | {"formula": self.formula}

    def fitted(self) -> Any:
        args = self.args
        if args.load:
            call: dict[str, Any] = again(args) | {"formula": self.formula}
            return sl.load(args.load, self.table, **call)
        usual = "error" if args.family in (None, "gaussian") else "bym"
        return sl.fit(self.model(args.model or usual), self.table, **self.call())

    def findings(self, results: Any) -> dict[str, pd.DataFrame]:
        """Effects where they are not the coefficients; and the tests that point to a model."""
        found, args = dict[str, pd.DataFrame](), self.args
        if not hasattr(results, "impacts"):
            return found
        if (effects := results.impacts())["indirect"].any():
            found["impacts"] = effects
        if not given(args, ["load", "transform", "weights"]):
            with suppress(DataError, ModelError), quietly():
                tests = sl.dependence_tests(self.weights, self.table, formula=self.formula)
                found["dependence_tests"] = tests
        return found

    def in_order(self, values: Any) -> Any:
        if isinstance(values, pd.Series):
            values = values.reindex(self.table.index)
        return np.ravel(values)


def fit(args: Namespace) -> None:
    results = (regions := Regions.read(args)).fitted()
    outputs.conclude(args, results, findings=regions.findings(results))


def compare(args: Namespace) -> pd.DataFrame:
    regions, gaussian = Regions.read(args), args.family in (None, "gaussian")
    usual = ["lag", "error", "sac", "car"] if gaussian else ["bym", "car"]
    if gaussian and named_in(sides(regions.formula).terms, list(regions.table)):
        usual += ["durbin", "slx"]
    models = [regions.model(name.lower()) for name in args.models or usual]
    return sl.compare(models, regions.table, **regions.call())


def fill(args: Namespace) -> None:
    outputs.check_tabular(args, _VECTORS, shapes=True)
    counts, results = rates.are_predicted(args), (regions := Regions.read(args)).fitted()
    found, name, table = results.predict(), regions.response, regions.features.copy()
    if counts:
        new = rates.columns(args, found, table)
        features.write_table(
            args.output, table.assign(**{k: regions.in_order(x) for k, x in new.items()})
        )
    else:
        seen = regions.table[name].to_numpy(float)
        if not (gaps := np.isnan(seen)).any():
            warn([f"{name} has no gaps, so there is nothing to fill."])
        else:
            table[name] = np.where(gaps, regions.in_order(found.mean), seen)
        spread, std = unused(f"{name}_std", table), np.where(gaps, regions.in_order(found.std), 0)
        table.insert(table.columns.get_loc(name) + 1, spread, std)
        features.write_table(args.output, table)
        if args.std:
            features.write_table(args.std, regions.features.assign(**{spread: std}))
    outputs.conclude(args, results, found)


def simulate(args: Namespace) -> None:
    outputs.check_tabular(args, _VECTORS, shapes=True)
    args.conditional = args.conditional or None
    refuse(args, ["conditional"], "to regions")
    draw = (regions := Regions.read(args)).fitted().simulate(args.seed)
    table = regions.features.assign(**{regions.response: regions.in_order(draw)})
    features.write_table(args.output, table)


def _response(args: Namespace, table: Any) -> tuple[str, str]:
    """The column of values, and a formula that has it on the left."""
    left, _, terms = sides(args.formula or "1")
    if len(values := {columns.find(table, x) for x in [*(args.value or ()), left] if x}) > 1:
        raise ModelError(f"Regions take one column of values, not {listing(sorted(values))}.")
    if left in values:
        return str(left), args.formula
    if not values:
        taken = [*named_in(terms, list(table)), *given(args, [*PER_VALUE, "id"]).values()]
        others = [x for x in table if x not in taken and x != table.geometry.name]
        values = {columns.choose_value(table[others], [])}
    name, scale = values.pop(), sides(args.formula or "1").transform
    return name, f"{scale}(`{name}`) ~ {terms}" if scale else f"`{name}` ~ {terms}"


def _is_mistyped(column: pd.Series, formula: str) -> bool:
    """Text that is mostly numbers, and is not declared to be levels."""
    if column.dtype.kind != "O" or re.search(rf"\bC\(\W*{re.escape(str(column.name))}\b", formula):
        return False
    return bool(0.8 < to_numbers(column.dropna()).notna().mean() < 1)


def _ids(args: Namespace, table: Any, used: list[str]) -> pd.Index:
    """By default the first column that names every region, or else the features' numbers."""
    if args.id:
        columns.check_filled(table, [name := columns.find(table, args.id)])
        if (twice := table[name].duplicated()).any():
            raise DataError(
                f"Column {name!r} repeats {listing(table[name][twice].unique(), 5)}; "
                "--id needs a column that tells the regions apart."
            )
        return pd.Index(table[name].to_numpy())
    for name, x in table.drop(columns=[*used, table.geometry.name]).items():
        like = x.dtype.kind == "O" or columns.key(name) in (*columns.SITES, "fips", "geoid")
        measured = like and (to_numbers(x) % 1 > 0).any()
        if like and not measured and not x.hasnans and x.astype(str).is_unique:
            return pd.Index(x.astype(str).to_numpy())
    return table.index


def _with_flags(message: str) -> str:
    flags = {"kind='knn'": "--neighbors K", "kind='distance'": "--distance D"}
    flags |= {"distance=": "--distance", "kind='": "The stencil '", "k must": "--neighbors must"}
    for argument, flag in flags.items():
        message = message.replace(argument, flag)
    return message
