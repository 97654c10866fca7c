"""NumPy's own files: .npy and .npz."""

import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from spatlat._types import Array, Shape
from spatlat.data.grid import Grid, axis_names
from spatlat.data.parsing.decoding import float_type
from spatlat.data.tiled import Box, balanced
from spatlat.errors import DataError
from spatlat.files.codes import without_codes
from spatlat.files.gridded import layers, placing, selecting
from spatlat.files.gridded.layers import EASTWARD, NORTHWARD, Source
from spatlat.files.guarded import guarded
from spatlat.files.options import Options

#: Names of coordinates, in the order that axes of the same length are taken to have.
_AXES = ("time", "t", "date", "depth", "level", "z", *NORTHWARD, "row", *EASTWARD, "col", "column")
#: The array of an archive that names the axes, where their coordinates leave a doubt.
_DIMS = "dims"


def read_npy(path: Path, options: Options) -> Grid:
    with layers.reading("an array of numbers written by numpy.save"):
        mapped: Any = npy.open_memmap(path, mode="r")
    axes = dict.fromkeys(axis_names(mapped.ndim))
    values, source, index = _selected(mapped, axes, options)
    if options.lazy:
        read = partial(_npy_block, path.absolute(), index, options.missing)
        block = balanced(values.shape, 1 << 16)
        return source.grid(layers.lazily(read, values.shape, float_type(values.dtype), block))
    if options.missing:
        layers.check_size(values.shape, values.dtype, "add --lazy to read it a chunk at a time")
        return source.grid(layers.unpacked(values, options.missing))
    if isinstance((grid := source.grid(values)).values, np.ndarray):
        without_codes(grid.values, options.missing, "The array")
    return grid


def _npy_block(path: Path, index: Box, missing: Sequence[float] | None, box: Box) -> Array:
    return layers.unpacked(np.array(np.load(path, mmap_mode="r")[index][box]), missing)


def read_npz(path: Path, options: Options) -> Grid:
    with layers.reading("an archive written by numpy.savez"), zipfile.ZipFile(path) as archive:
        headers = {x[:-4]: _header(archive, x) for x in archive.namelist() if x.endswith(".npy")}
        shapes = {name: shape for name, (shape, dtype) in headers.items() if not dtype.hasobject}

        def load(name: str) -> Array:
            layers.check_size(*headers[name])
            with archive.open(f"{name}.npy") as member:
                return npy.read_array(member, allow_pickle=False)

        numeric = [name for name in shapes if shapes[name] and headers[name][1].kind in "fiub"]
        deepest = [x for x in numeric if len(shapes[x]) == max(len(shapes[y]) for y in numeric)]
        likely = [name for name in deepest if name not in _coordinates(deepest, shapes)] or deepest
        name = layers.choose(options.value, numeric, likely, "array")
        whole = shapes.pop(name)
        shapes.pop(f"{name}_std", None)
        stored = load(name)
        lines = {x: load(x) for x, shape in shapes.items() if len(shape) == 1 and shape[0] in whole}
        dims = load(_DIMS) if shapes.get(_DIMS) == (len(whole),) else None
        if dims is not None and dims.dtype.kind == "U":
            sizes = zip(dims.tolist(), whole, strict=True)
            axes = {x: lines[x] if shapes.get(x) == (n,) else None for x, n in sizes}
        else:
            axes = labelled_axes(whole, lines)
        stored, source, index = _selected(stored, axes, options)
        source.name = name
        for other, shape in shapes.items():
            if not shape:
                source.extras[other] = load(other)
            elif len(shape) > 1 and other.lower() in _AXES and shape == whole[-len(shape) :]:
                source.extras[other] = load(other)[index[-len(shape) :]]
    if "crs_wkt" in source.extras:
        source.crs = str(source.extras.pop("crs_wkt"))
    return source.grid(layers.unpacked(stored, options.missing))


def write_npy(path: Path, source: Source, found: dict[str, Array]) -> None:
    with guarded() as opened:
        np.save(opened(path, "w"), found[source.name])


def write_npz(path: Path, source: Source, found: dict[str, Array]) -> None:
    axes = {
        k: x.astype(str) if x.dtype.kind in "OT" else x
        for k, x in placing.labels_of(source).items()
        if x is not None
    }
    extras = placing.planes_of(source) | source.extras
    if crs := source.crs if source.frame is None else placing.crs_of(source):
        extras["crs_wkt"] = np.array(crs)
    guessed = None
    with suppress(DataError):
        guessed = list(labelled_axes(source.shape, axes))
    if guessed != list(source.axes):
        extras[_DIMS] = np.array(list(source.axes))
    # numpy.savez takes names as keywords, and so cannot write an array called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in (axes | extras | found).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def _coordinates(names: list[str], shapes: dict[str, Shape]) -> list[str]:
    """Of arrays as deep as the data, only an east and a north together are surely no data."""
    if names and len(shapes[names[0]]) == 1:
        return [x for x in names if x.lower() in _AXES and f"{x}_std" not in names]
    east, north = ([x for x in names if x.lower() in kind] for kind in (EASTWARD, NORTHWARD))
    return east + north if east and north else []


def _header(archive: zipfile.ZipFile, member: str) -> tuple[Shape, np.dtype[Any]]:
    with archive.open(member) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    return shape, dtype


def labelled_axes(shape: Shape, lines: dict[str, Array]) -> dict[str, Array | None]:
    """Arrays label the axes of their length: those named as coordinates, or else sorted ones."""
    names = axis_names(len(shape))
    found: dict[int, str] = {}
    for n in set(shape):
        axes = [i for i, size in enumerate(shape) if size == n]
        fitting = [name for name, line in lines.items() if len(line) == n]
        known = sorted(
            (name for name in fitting if name.lower() in _AXES),
            key=lambda x: _AXES.index(x.lower()),
        )
        ordered = [name for name in fitting if len(shape) > 1 and _is_sorted(lines[name])]
        match = next((x for x in (known, ordered) if len(x) == len(axes)), [])
        if match:
            found.update(zip(axes, match, strict=True))
        elif known and n > 1:
            raise DataError(
                f"Cannot tell which axes of the array go with {', '.join(known)}; save exactly "
                f"one array of coordinates for each axis of length {n}."
            )
    if any(name in found.values() for i, name in enumerate(names) if i not in found):
        names = [f"dim{i}" for i in range(len(shape))]
    return {
        found.get(i, name): lines[found[i]] if i in found else None for i, name in enumerate(names)
    }


def _is_sorted(line: Array) -> bool:
    return bool(
        line.dtype.kind in "fiumM"
        and ((line[1:] > line[:-1]).all() or (line[1:] < line[:-1]).all())
    )


def _selected(
    values: Array, axes: dict[str, Array | None], options: Options
) -> tuple[Array, Source, tuple[slice, ...]]:
    selecting.check_axes(options.select, list(axes))
    index = tuple(
        selecting.locate(name, options.select[name], n, labels)
        if name in options.select
        else slice(None)
        for (name, labels), n in zip(axes.items(), values.shape, strict=True)
    )
    axes = {
        k: x if x is None else x[part] for (k, x), part in zip(axes.items(), index, strict=True)
    }
    values = np.asarray(values[index])
    return values, Source(axes, values.shape), index
