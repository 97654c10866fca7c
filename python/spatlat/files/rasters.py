"""Images and cubes: every format that holds an array rather than a table."""

from pathlib import Path
from typing import Any

import numpy as np

from spatlat.data.grid import Grid, describe
from spatlat.data.origin import origin
from spatlat.errors import DataError
from spatlat.files.gridded import arrays, cube_writing, cubes, geotiff, xyz
from spatlat.files.gridded.layers import Source
from spatlat.files.options import Options
from spatlat.files.tabular.typed import TableForm
from spatlat.files.writing import drafted

_TIFF = (".tif", ".tiff")
_FORMATS = {
    ".npy": (arrays.read_npy, arrays.write_npy),
    ".npz": (arrays.read_npz, arrays.write_npz),
    **dict.fromkeys(_TIFF, (geotiff.read_image, geotiff.write_geotiff)),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), (cubes.read_cube, cube_writing.write_netcdf)),
    ".zarr": (cubes.read_cube, cube_writing.write_zarr),
}
_READERS = {suffix: pair[0] for suffix, pair in _FORMATS.items()} | {
    **dict.fromkeys((".asc", ".vrt"), geotiff.read_image),
    **dict.fromkeys((".h5", ".hdf5", ".he5"), cubes.read_cube),
    ".xyz": xyz.read_xyz,
}
#: Those that can be written, and those that can be read.
SUFFIXES, READABLE = tuple(_FORMATS), tuple(_READERS)


def read_raster(path: Path, options: Options) -> Grid:
    suffix = path.suffix.lower()
    _check_options(suffix, options)
    if path.is_dir() != (suffix == ".zarr"):
        raise DataError(
            "A .zarr store is a folder and the other formats are files; check the name."
        )
    if path.is_file() and path.stat().st_size == 0:
        raise DataError("The file is empty.")
    return _READERS[suffix](path, options)


def write_raster(path: Path, grid: Grid, mean: Any, std: Any = None) -> bool:
    """Write values over `grid`, whole or not at all. False if there was no room for `std`."""
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise DataError(f"Cannot write {path}: the name must end in one of {', '.join(SUFFIXES)}.")
    source = source_of(grid)
    found = {}
    for name, values in ((source.name, mean), (f"{source.name}_std", std)):
        if values is not None:
            if np.shape(values) != grid.shape:
                raise DataError(
                    f"The values to write must have the grid's {describe(grid.shape)} cells."
                )
            found[name] = source.lattice.given(np.asarray(values)).reshape(source.shape)
    # The mask, scale and overviews of an earlier image would spoil the new one.
    with drafted(path, (".aux.xml", ".msk", ".ovr") if suffix in _TIFF else ()) as draft:
        _FORMATS[suffix][1](draft, source, found)
    return std is None or suffix != ".npy"


def source_of(grid: Grid) -> Source:
    if isinstance(source := origin(grid).source, Source):
        return source
    if labels := origin(grid).labels:
        blank = labels.blank
        frame = blank.coords.to_dataset().drop_encoding()
        attrs, name = blank.attrs | blank.encoding, str(blank.name or "value")
        axes = {x: blank[x].to_numpy() if x in blank.coords else None for x in blank.dims}
        return Source(axes, blank.shape, name, attrs, frame=frame, lattice=labels.lattice)
    placed = origin(grid).coords is not None or set(grid.spacing) != {1.0}
    name = source.value if isinstance(source, TableForm) else "value"
    return Source({k: x if placed else None for k, x in grid.coords.items()}, grid.shape, name)


def _check_options(suffix: str, options: Options) -> None:
    if options.encoding is not None:
        raise DataError("--encoding does not apply to an array; leave it out.")
    tabular = ("coords", "time", "site", "lonlat", "dayfirst", "sheet", "crs", "error", "below")
    unused = [name for name in tabular if getattr(options, name) is not None]
    unused += ["axes"] * bool(options.axes) + ["kind"] * (options.kind not in (None, "grid"))
    unused += ["value"] * (bool(options.value) and suffix in (".npy", ".xyz"))
    unused += [x for x in ("select", "lazy") if getattr(options, x) and suffix == ".xyz"]
    if unused:
        raise DataError(
            f"--{unused[0]} does not apply to the grid in a {suffix} file; leave it out."
        )
    if len(options.value) > 1:
        raise DataError(
            f"A grid has one value in each cell; choose one of {', '.join(options.value)}."
        )
