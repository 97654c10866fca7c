"""Reading NetCDF, HDF5 and Zarr, through xarray."""

import mmap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.grid import Grid, axis_names
from spatlat.data.parsing.decoding import STORAGE, storage
from spatlat.data.tiled import Box, balanced
from spatlat.errors import DataError
from spatlat.files.gridded import layers, selecting
from spatlat.files.gridded.arrays import labelled_axes
from spatlat.files.gridded.layers import EASTWARD, NORTHWARD, Source
from spatlat.files.options import Options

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
    with layers.reading("NetCDF, HDF5 or Zarr"):
        return decoded(np.array(variable[box]), variable.attrs, missing)


@contextmanager
def _variable(path: Path, options: Options) -> Iterator[tuple[Any, Source]]:
    """The chosen slice as a lazy DataArray, as it is stored."""
    zarr = path.suffix.lower() == ".zarr"
    with layers.reading("Zarr" if zarr else "NetCDF or HDF5"), ExitStack() as files:
        group, _, asked = _in_groups(path, options.value).rpartition("/")
        dataset, version = _open(path, group or None)
        name = _choose(files.enter_context(dataset), [asked] if asked else [])
        for parent in PurePosixPath(group.strip("/")).parents if version == "netcdf4" else ():
            above = files.enter_context(_open(path, f"/{parent}".rstrip("."))[0])
            wanted = {*dataset[name].dims, *_linked(dataset[name])} - set(dataset.variables)
            dataset = dataset.assign({k: x for k, x in above.variables.items() if k in wanted})
        if all(dim.startswith("phony_dim") for dim in dataset[name].dims):
            dataset = _with_dimensions(dataset, name)
        array = dataset[name]
        linked = {x for v in (array, *array.coords.values()) for x in _linked(v)}
        part = dataset[[name, *(x for x in dataset.variables if x in linked - {name})]]
        for other, variable in part.variables.items():
            _check_chunks(path / group / other, variable.encoding)
        selecting.check_axes(options.select, array.dims)
        for dim, at in options.select.items():
            dates = selecting.calendar_dates(part.variables.get(dim))
            index = selecting.locate(dim, at, part.sizes[dim], _labels(part, dim), dates)
            part = part.isel({dim: index})
        yield part[name], _source(part, name, version)


def decoded(stored: Array, attrs: Mapping[str, Any], missing: Sequence[float] | None) -> Array:
    """The CF rules. xarray's own decoder leaves out the valid range."""
    stored, hidden, scale, offset = storage(stored, attrs)
    return layers.unpacked(stored, missing, hidden, scale, offset)


def _in_groups(path: Path, asked: Sequence[str]) -> str:
    """The variable asked for, with its group. One at the root is left for `_choose` to find."""
    name = asked[0] if asked else ""
    if path.is_dir() or "/" in name or layers.head(path, 3) == b"CDF":
        return name
    h5py, depths = require("h5py", "io"), {}

    def note(key: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "fiub" and not item.is_scale:
            depths[key] = min(2, sum(n > 1 for n in item.shape or ()))

    with h5py.File(path) as file:
        file.visititems(note)
    if name:
        likely = [x for x in depths if x.rpartition("/")[2].casefold() == name.casefold()]
    else:
        names = [x for x in depths if x.rpartition("/")[2].lower() not in EASTWARD + NORTHWARD]
        likely = [x for x in names if depths[x] == max(depths[y] for y in names)]
    if any("/" not in x for x in likely) or all("/" not in x for x in depths):
        return name
    return layers.choose([] if likely else asked, list(depths), likely, "variable")


def _with_dimensions(dataset: Any, name: str) -> Any:
    """Plain HDF5 names no dimensions, so vectors label the axes as they do in an .npz."""
    variable = dataset.variables[name].copy(deep=False)
    lines = {
        key: x.to_numpy()
        for key, x in dataset.variables.items()
        if key != name and x.ndim == 1 and x.size in variable.shape
    }
    axes = labelled_axes(variable.shape, lines)
    variable.dims = tuple(axes)
    found = {k: x for k, x in dataset.variables.items() if not x.ndim}
    found |= {k: (k, x, dataset[k].attrs) for k, x in axes.items() if x is not None}
    return type(dataset)(found | {name: variable}, attrs=dataset.attrs)


def _open(path: Path, group: str | None) -> tuple[Any, str]:
    xarray = require("xarray", "io")
    if path.suffix.lower() == ".zarr":
        return _open_store(path, group)
    if (magic := layers.head(path, 4))[:3] == b"CDF":
        if group:
            raise DataError(f"A NetCDF-3 file has no groups; leave out {group}/.")
        if magic == b"CDF\x05":
            _check_length(path)
            return xarray.open_dataset(path.absolute(), engine="netcdf4", **_RAW), "netcdf4"
        # scipy maps the file, and fails if it is shorter than its header says.
        return xarray.open_dataset(path.absolute(), engine="scipy", **_RAW), "netcdf3"
    require("h5netcdf", "io")
    if group:
        with require("h5py", "io").File(path) as file:
            if group not in file:
                raise DataError(f"There is no group {group!r}; check the name.")
    engine = {"engine": "h5netcdf", "group": group, "phony_dims": "sort"}
    return xarray.open_dataset(path.absolute(), **engine, **_RAW), "netcdf4"


def _check_length(path: Path) -> None:
    """The NetCDF library reads zeros past the end of a file, but fails past the end of memory."""
    with path.open("rb") as file:
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with require("netCDF4", "io").Dataset("mapped", memory=mapped) as dataset:
        dataset.set_auto_maskandscale(False)
        for variable in dataset.variables.values():
            if variable.size:
                variable[(-1,) * variable.ndim]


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
        names = axis_names(root.ndim)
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
    if (dates := selecting.calendar_dates(axis)) is not None and dates.dtype.kind == "M":
        return dates
    packing = {k: v for k, v in axis.attrs.items() if k in ("scale_factor", "add_offset")}
    return decoded(labels.copy(), packing, []) if packing else labels


def _portable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """HDF5 has kinds of attribute that NetCDF lacks; they become text."""
    found = dict(attrs)
    for key, x in attrs.items():
        if isinstance(x, np.ndarray | np.generic) and (x.dtype.kind in "bV" or x.ndim > 1):
            found[key] = str(x.tolist())
    return found


def _source(part: Any, name: str, version: str) -> Source:
    array, frame = part[name], part.drop_vars(name)
    for variable in frame.variables.values():
        layers.check_size(variable.shape, variable.dtype)
    frame = frame.compute().drop_encoding().copy(deep=True)
    frame.set_close(None)
    for holder in (frame, *frame.variables.values()):
        holder.attrs = _portable(holder.attrs)
    return Source(
        {dim: _labels(frame, dim) for dim in array.dims},
        array.shape,
        name,
        _portable({k: v for k, v in array.attrs.items() if k not in STORAGE}),
        dict(frame.attrs),
        frame=frame,
        version=version,
    )
