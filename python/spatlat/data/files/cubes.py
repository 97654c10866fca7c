"""Reading NetCDF and Zarr, through xarray."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.files import layers
from spatlat.data.files.codes import is_code
from spatlat.data.files.layers import EASTWARD, NORTHWARD, Source
from spatlat.data.files.options import Options
from spatlat.data.grid import Grid
from spatlat.data.labelled import STORAGE
from spatlat.data.tiled import Box, balanced
from spatlat.errors import DataError

# Coordinates are written back as they were stored, and none is loaded before its size is known.
_RAW = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "create_default_indexes": False,
    "cache": False,
}
#: Attributes that name the variables which describe another.
_LINKS = ("bounds", "climatology", "grid_mapping")


def read_cube(path: Path, options: Options) -> Grid:
    with _variable(path, options) as (array, source):
        if options.lazy:
            kind = decoded(np.zeros(1, array.dtype), array.attrs, []).dtype
            stored = array.encoding.get("preferred_chunks", {})
            sides = zip(array.dims, array.shape, balanced(array.shape, 1 << 16), strict=True)
            block = tuple(min(stored.get(dim, side), n) for dim, n, side in sides)
            read = partial(_block, array.variable, options.missing)
            return source.grid(layers.lazily(read, array.shape, kind, block))
        cure = "add --select to read a slice of it, or --lazy to read a chunk at a time"
        layers.check_size(array.shape, array.dtype, cure)
        return source.grid(_block(array.variable, options.missing, ()))


def _block(variable: Any, missing: Sequence[float] | None, box: Box) -> Array:
    with layers.reading("NetCDF or Zarr"):
        return decoded(np.array(variable[box]), variable.attrs, missing)


@contextmanager
def _variable(path: Path, options: Options) -> Iterator[tuple[Any, Source]]:
    """The chosen slice as a lazy DataArray, as it is stored."""
    group, _, asked = (options.value or ("",))[0].rpartition("/")
    with layers.reading("Zarr" if path.suffix.lower() == ".zarr" else "NetCDF"):
        dataset, version = _open(path, group or None)
        with dataset:
            name = _choose(dataset, [asked] if asked else [])
            array = dataset[name]
            linked = {x for v in (array, *array.coords.values()) for x in _linked(v)}
            part = dataset[[name, *(x for x in dataset.variables if x in linked - {name})]]
            for other, variable in part.variables.items():
                _check_chunks(path / group / other, variable.encoding)
            layers.check_axes(options.select, array.dims)
            for dim, wanted in options.select.items():
                index = layers.locate(dim, wanted, part.sizes[dim], _labels(part, dim))
                part = part.isel({dim: index})
            yield part[name], _source(part, name, version)


def decoded(stored: Array, attrs: Mapping[str, Any], missing: Sequence[float] | None) -> Array:
    """The CF rules. xarray's own decoder leaves out the valid range."""
    if stored.dtype.kind not in "fiub":
        raise DataError(f"The variable holds {stored.dtype} values; it must hold real numbers.")
    signed = stored.dtype
    if signed.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        stored = stored.view(signed.str.replace("i", "u"))

    def numbers(name: str) -> list[Any]:
        given = np.ravel(attrs.get(name, []))
        if given.dtype.kind in "US":
            given = np.array(" ".join(given.astype(str)).replace(",", " ").split(), dtype=float)
        if given.dtype.kind == "i" and stored.dtype != signed:
            given = given.astype(signed).view(stored.dtype)
        return list(given)

    scale, offset = (numbers("scale_factor") or [1])[0], (numbers("add_offset") or [0])[0]
    hidden = np.zeros(stored.shape, dtype=bool)
    for code in numbers("_FillValue") + numbers("missing_value"):
        hidden |= is_code(stored, code)
    lows = numbers("valid_range")[:1] + numbers("valid_min")
    highs = numbers("valid_range")[1:] + numbers("valid_max")
    for limit, upper in [(x, False) for x in lows] + [(x, True) for x in highs]:
        if stored.dtype.kind == "f":
            hidden |= (stored > limit if upper else stored < limit) & ~is_code(stored, limit)
            continue
        if limit.dtype.kind == "f" and (scale, offset) != (1, 0):
            # Against the rules but common: limits on packed integers in unpacked units.
            limit, upper = np.rint((float(limit) - offset) / scale), upper == (scale > 0)
        hidden |= stored > limit if upper else stored < limit
    return layers.unpacked(stored, missing, hidden, scale, offset)


def _open(path: Path, group: str | None) -> tuple[Any, str]:
    xarray = require("xarray", "io")
    if path.suffix.lower() == ".zarr":
        return _open_store(path, group)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise DataError("The file is in the CDF-5 format; convert it with nccopy -k nc4.")
    if magic[:3] == b"CDF":  # scipy maps the file, and fails if it is shorter than its header says
        if group:
            raise DataError(f"A NetCDF-3 file has no groups; leave out {group}/.")
        return xarray.open_dataset(path.absolute(), engine="scipy", **_RAW), "netcdf3"
    require("h5netcdf", "io")
    if group:
        with require("h5py", "io").File(path) as file:
            if group not in file:
                raise DataError(f"There is no group {group!r}; check the name.")
    engine = {"engine": "h5netcdf", "group": group, "phony_dims": "sort"}
    return xarray.open_dataset(path.absolute(), **engine, **_RAW), "netcdf4"


def _open_store(path: Path, group: str | None) -> tuple[Any, str]:
    xarray, zarr = require("xarray", "io"), require("zarr", "io")
    store = zarr.storage.LocalStore(path.absolute(), read_only=True)
    if group and not (path / group).is_dir():
        raise DataError(f"There is no group {group!r}; check the name.")
    root = zarr.open(store, mode="r", path=group)
    bare = isinstance(root, zarr.Array)
    if not bare:  # consolidated metadata could tell another story than the arrays that are read
        root = zarr.open_group(store, mode="r", path=group, use_consolidated=False)
    for array in [root] if bare else root.array_values():
        if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
            raise DataError("The store holds pickled objects, which can run code; save it without.")
    version = f"zarr{root.metadata.zarr_format}"
    if bare:
        encoding = {key: getattr(root, key) for key in ("chunks", "shards", "compressors")}
        _check_chunks(path / (group or ""), encoding)
        names = layers.axis_names(root.ndim)
        stored = xarray.core.indexing.LazilyIndexedArray(
            xarray.backends.zarr.ZarrArrayWrapper(root)
        )
        variable = xarray.Variable(names, stored, dict(root.attrs))
        variable.encoding["preferred_chunks"] = dict(zip(names, root.chunks, strict=True))
        return xarray.Dataset({"value": variable}), version
    try:
        engine = {"engine": "zarr", "group": group, "consolidated": False}
        return xarray.open_dataset(store, **engine, **_RAW), version
    except KeyError:
        raise DataError(
            "The arrays in the store do not name their dimensions; write it with xarray."
        ) from None


def _check_chunks(folder: Path, encoding: Mapping[str, Any]) -> None:
    """Blosc, the usual codec of Zarr 2, reads past the end of a short chunk without a word."""
    layers.check_size(
        encoding.get("chunks") or encoding.get("chunksizes") or (), "u1", "rechunk it"
    )
    codecs = encoding.get("compressors") or [None]
    if encoding.get("shards") or "Blosc" not in type(codecs[-1]).__name__:
        return
    for chunk in folder.rglob("*"):
        if chunk.name[-1].isdigit() and chunk.is_file():
            with chunk.open("rb") as file:
                declared = int.from_bytes(file.read(16)[12:], "little")
            if chunk.stat().st_size < max(declared, 16):
                raise DataError(f"The chunk {chunk} is cut short; copy or save the store again.")


def _linked(variable: Any) -> list[str]:
    return [x for key in _LINKS for x in str(variable.attrs.get(key, "")).replace(":", " ").split()]


def _choose(dataset: Any, asked: list[str]) -> str:
    linked = {name for variable in dataset.variables.values() for name in _linked(variable)}
    arrays = {k: x for k, x in dataset.data_vars.items() if x.ndim and x.dtype.kind in "fiub"}
    names = [name for name in arrays if name not in linked]
    if not names:
        raise DataError(
            "The file has no variable of numbers here; if it is in a group, add --value GROUP/NAME."
        )
    likely = [name for name in names if name.lower() not in EASTWARD + NORTHWARD] or names
    planes = [name for name in likely if sum(n > 1 for n in arrays[name].shape) > 1]
    return layers.choose(asked, names, planes or likely, "variable")


def _labels(dataset: Any, dim: str) -> Array | None:
    """Dates where the calendar is ours, and otherwise what the file holds."""
    if dim not in dataset.variables or (axis := dataset.variables[dim]).dims != (dim,):
        return None
    layers.check_size(axis.shape, axis.dtype)
    labels = axis.to_numpy()
    if labels.dtype.kind not in "fiu":
        return labels
    if " since " in str(axis.attrs.get("units")):
        xarray = require("xarray", "io")
        with suppress(ValueError, OverflowError, ImportError), warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)
            alone = xarray.Dataset({"dates": axis.to_base_variable()})
            if (dates := xarray.decode_cf(alone)["dates"].to_numpy()).dtype.kind == "M":
                return dates
    packing = {k: v for k, v in axis.attrs.items() if k in ("scale_factor", "add_offset")}
    return decoded(labels.copy(), packing, []) if packing else labels


def _source(part: Any, name: str, version: str) -> Source:
    array, frame = part[name], part.drop_vars(name)
    for variable in frame.variables.values():
        layers.check_size(variable.shape, variable.dtype)
    frame = frame.compute().drop_encoding().copy(deep=True)
    frame.set_close(None)
    described = [frame[x].attrs for x in _linked(array) if x in frame.variables]
    return Source(
        {dim: _labels(frame, dim) for dim in array.dims},
        array.shape,
        name,
        {k: v for k, v in array.attrs.items() if k not in STORAGE},
        dict(part.attrs),
        next((x[k] for x in described for k in ("crs_wkt", "spatial_ref") if k in x), None),
        frame=frame,
        version=version,
    )
