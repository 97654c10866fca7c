"""From flags to data, models and fits."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

import spatlat as sl
from spatlat.cli.arguments import MODELS
from spatlat.data.origin import origin
from spatlat.data.parsing.formula import sides
from spatlat.errors import DataError, ModelError
from spatlat.files import vectors
from spatlat.files.gridded.layers import Source, choose
from spatlat.methods.grids.table import SMALL
from spatlat.results.saving import migrated, read_document

_STENCILS = ("stencil", "order", "tie", "nugget")
#: The flags that each model takes.
_FLAGS = dict.fromkeys(("sar", "car", "ma", "arma"), _STENCILS) | {
    "matern": ("nu", "anisotropic", "nugget"),
    "ar1xar1": ("nugget",),
    "stack": (),
    "carma": ("order", "nugget"),
    "sitear": ("order", "tie", "neighbors", "lag_neighbors"),
}
MODEL_FLAGS = ("model", *dict.fromkeys(flag for flags in _FLAGS.values() for flag in flags))
_COUNT_FLAGS = ("family", "exposure", "trials", "weights")
#: Any of these asks `fill` for one model, in place of its own choice.
CHOOSING_FLAGS = (
    "load",
    *MODEL_FLAGS,
    "method",
    "formula",
    "random",
    "transform",
    "cov_type",
    *_COUNT_FLAGS,
)
FIT_FLAGS = ("method", "formula", "random", "transform", "cov_type", "bounds", *_COUNT_FLAGS)
REGION_FLAGS = ("id", "distance", "binary")
READ_FLAGS = (
    "value",
    "axes",
    "kind",
    "coords",
    "time",
    "site",
    "lonlat",
    "dayfirst",
    "sheet",
    "crs",
    "error",
    "below",
)


def given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def refuse(args: Namespace, names: Sequence[str], where: str) -> None:
    for name in given(args, names):
        raise ModelError(f"--{name.replace('_', '-')} does not apply {where}; leave it out.")


def pairs(words: Sequence[str] | None, flag: str) -> dict[str, str]:
    if odd := [word for word in words or () if "=" not in word]:
        raise ModelError(f"{flag} takes NAME=VALUE, not {odd[0]!r}.")
    return dict(word.rsplit("=", 1) for word in words or ())


def read_data(args: Namespace) -> Any:
    """Anything but regions."""
    refuse(args, REGION_FLAGS, "except to regions")
    usual: Any = {"kind": "points"} if args.file.suffix.lower() in vectors.SUFFIXES else {}
    if args.value is None and (response := sides(getattr(args, "formula", None) or "").response):
        args.value = [response]
    select = {
        dim: int(at) if at.removeprefix("-").isdecimal() else at
        for dim, at in pairs(args.select, "--select").items()
    }
    missing = [] if args.missing == ["none"] else args.missing
    data = sl.read(
        args.file,
        **usual | given(args, READ_FLAGS),
        missing=missing,
        encoding=args.encoding,
        select=select,
        lazy=bool(args.lazy or args.scheduler),
    )
    together = args.command == "fill" and not given(args, CHOOSING_FLAGS)
    if not together and (names := band_names(data)) and not _is_stack(args):  # no field suits bands
        choose((), names, names, "band")
    return data


def band_names(data: Any) -> list[str]:
    """Of an image that is a cube only in that it has several bands."""
    source = origin(data).source
    if not isinstance(source, Source) or not source.bands or source.bands[0].variable:
        return []
    return np.asarray(source.axes.get("band", [])).astype(str).tolist()


def saved(args: Namespace) -> dict[str, Any]:
    """The document of --load, or an empty one."""
    if not getattr(args, "load", None):
        return {"call": {}, "model": {}}
    sl.load(args.load)  # which refuses a damaged one
    return migrated(read_document(args.load))


def _is_stack(args: Namespace) -> bool:
    return (
        getattr(args, "model", None) == "stack"
        or saved(args).get("data", {}).get("kind") == "stack"
    )


def again(args: Namespace) -> dict[str, Any]:
    """What may be said again to a saved fit."""
    own = ("formula", "random", *_COUNT_FLAGS[1:])
    flags = (*MODEL_FLAGS, *FIT_FLAGS, *REGION_FLAGS[1:])
    refuse(args, [flag for flag in flags if flag not in own], "to a saved fit")
    return given(args, own)


def fitted(args: Namespace, data: Any) -> Any:
    if args.load or args.model != "stack":
        refuse(args, ["layers"], "to a saved fit" if args.load else "except to --model stack")
    if args.load:
        return sl.load(args.load, data, **again(args))
    usual = {sl.Points: "matern", sl.Panel: "sitear"}.get(type(data), "sar")
    model = one_model(args, usual, getattr(data, "ndim", 2))
    return sl.fit(_suited(model, data), data, **given(args, (*FIT_FLAGS, "layers")))


def one_model(args: Namespace, usual: str, ndim: int) -> Any:
    if (name := args.model or usual) not in _FLAGS:
        raise ModelError(f"{name} is a model of regions; give a .gpkg, .shp or .geojson file.")
    refuse(args, [f for f in MODEL_FLAGS[1:] if f not in _FLAGS[name]], f"to --model {name}")
    return _model(name, given(args, _FLAGS[name]), ndim)


def several_models(args: Namespace, data: Any) -> list[Any]:
    usual = {
        sl.Points: ["matern", "carma:1", "carma:2"],
        sl.Panel: ["sitear:0", "sitear:1", "sitear:2", "sitear:3"],
    }.get(type(data), ["sar:rook", "sar:queen", "car:rook", "car:queen"])
    if isinstance(data, sl.Grid) and data.values.size <= SMALL:  # else the rest would be slow too
        usual.append("matern")
    models, used = [], set()
    for text in args.models or usual:
        name, *rest = text.lower().split(":")
        own = {
            "order" if w.isdecimal() else "stencil": int(w) if w.isdecimal() else w for w in rest
        }
        if name not in _FLAGS or len(own) < len(rest) or not set(own) <= set(_FLAGS[name]):
            raise ModelError(
                f"Cannot read the model {text!r}; write one of {', '.join(MODELS)}, then any "
                "stencil and order that it takes, as in car:queen:2."
            )
        used |= set(_FLAGS[name])
        model = _model(name, given(args, _FLAGS[name]) | own, getattr(data, "ndim", 2))
        models.append(_suited(model, data))
    refuse(args, [flag for flag in MODEL_FLAGS if flag not in used], "to any of the models")
    return models


def _model(name: str, flags: dict[str, Any], ndim: int) -> Any:
    model: Any
    nugget = flags.pop("nugget", name in ("matern", "carma"))
    if name == "stack":
        return sl.Stack()
    if name == "sitear":
        near = flags.get("neighbors")
        lagged, tie = flags.get("lag_neighbors", near), flags.get("tie")
        return sl.SiteAR(flags.get("order", 1), near, lagged, tie)
    if name == "carma":
        order = flags.get("order", 2)
        model = sl.CARMA(order, max(order - 1, 0))
    elif name == "ar1xar1":
        model = sl.AR1xAR1()
    elif name == "matern":
        model = sl.Matern(**flags)
    else:
        stencil = flags.pop("stencil", "rook")
        sides = {"ma": (None, stencil), "arma": (stencil, stencil)}.get(name, (stencil,))
        model = {"sar": sl.SAR, "car": sl.CAR}.get(name, sl.ARMA)(*sides, ndim=ndim, **flags)
    return model + sl.Nugget() if nugget else model


def _suited(model: Any, data: Any) -> Any:
    name = repr(model).partition("(")[0].lower()
    kind, fitting = {
        sl.Points: ("scattered points", ("matern", "carma")),
        sl.Panel: ("a panel", ("sitear",)),
    }.get(type(data), ("a grid", MODELS[:7]))
    if name not in fitting:
        raise DataError(
            f"The file was read as {kind}, which {name} does not suit; use "
            f"{' or '.join(fitting)}, or add --kind."
        )
    return model
