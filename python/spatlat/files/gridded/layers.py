"""What the readers of arrays share: choosing a layer, limits, and unpacking."""

import math
import os
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array, Shape
from spatlat.data.geography.circles import eastward
from spatlat.data.grid import Grid, axis_names, close, describe
from spatlat.data.origin import origin
from spatlat.data.parsing.decoding import is_code
from spatlat.data.parsing.lattice import LATITUDES, LONGITUDES, Lattice
from spatlat.data.tiled import Box, Windows
from spatlat.errors import DataError, listing
from spatlat.files.codes import without_codes
from spatlat.files.gridded.schedules import UNEVEN, evened

EASTWARD = ("x", *LONGITUDES, "easting")
NORTHWARD = ("y", *LATITUDES, "northing")
CHUNK_BYTES = 1 << 25


@dataclass
class Source:
    """All that a result needs to be written as its input was. It holds no open file."""

    #: The labels along every axis, with those of length one; None where the file has none.
    axes: dict[str, Array | None]
    shape: Shape
    name: str = "value"
    attrs: dict[str, Any] = field(default_factory=dict)
    file_attrs: dict[str, Any] = field(default_factory=dict)
    #: The coordinate reference system, as well-known text.
    crs: str | None = None
    #: Of a GeoTIFF: the arguments of `rasterio.open` that place it on the ground.
    placement: dict[str, Any] | None = None
    #: Of NetCDF or Zarr: a Dataset of the coordinates, bounds and grid mapping, undecoded.
    frame: Any = None
    #: Of NetCDF or Zarr: "netcdf3", "netcdf4", "zarr2" or "zarr3".
    version: str | None = None
    #: Of an .npz: its scalars, and its coordinates that have several dimensions.
    extras: dict[str, Array] = field(default_factory=dict)
    #: Of an image of several bands: the description, units and tags of each.
    bands: list[Any] = field(default_factory=list)
    #: Where the file's slices stand in the grid.
    lattice: Lattice = field(default_factory=Lattice)

    @property
    def kept(self) -> dict[str, Array]:
        """The labels along the axes of the grid, which are those longer than one."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        names = [name for name, n in sizes.items() if n != 1] or list(sizes)[-1:]
        return {k: np.arange(sizes[k]) if (x := self.axes[k]) is None else x for k in names}

    def grid(self, values: Array) -> Grid:
        kept = self.kept
        uneven = str(self.file_attrs.get(UNEVEN, self.extras.get(UNEVEN)))
        lattice = Lattice.of({k: evened(x) if k == uneven else x for k, x in kept.items()})
        named = list(self.axes) != axis_names(len(self.shape))
        placed = named or any(self.axes[name] is not None for name in kept)
        values = lattice.spread(values.reshape([len(along) for along in kept.values()]))
        grid = Grid(values, coords=lattice.coords if placed else None)
        close(grid, None, eastward({} if self.frame is None else self.frame.variables, self.crs))
        self.lattice, origin(grid).source = lattice, self
        return grid


def head(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def choose(asked: Sequence[str], names: Sequence[str], likely: Sequence[str], what: str) -> str:
    """The name asked for, or else the only likely one that is not another's standard deviation."""
    if asked:
        alike = [name for name in names if name.casefold() == asked[0].casefold()]
        if asked[0] not in names and len(alike) != 1:
            raise DataError(f"There is no {what} {asked[0]!r}; choose from {listing(names)}.")
        return asked[0] if asked[0] in names else alike[0]
    spreads = {f"{name}_std" for name in likely}
    likely = [name for name in likely if name not in spreads]
    if not likely:
        raise DataError(
            f"The file has no {what} of numbers to fit; check that it is the right one."
        )
    if len(likely) > 1:
        raise DataError(
            f"Cannot tell which of the {what}s {listing(likely)} to read; add "
            f"--value {shlex.quote(likely[0])}, or another of them."
        )
    return likely[0]


def check_size(shape: Sequence[int], dtype: Any, cure: str = "cut out a part of it") -> None:
    """Refuse, from its description alone, an array that cannot be unpacked in this machine."""
    stored = np.dtype(dtype).itemsize
    # The stored numbers, the floats made of them, and two masks.
    needed = math.prod(map(int, shape)) * (stored + 8 + 2)
    if needed > (memory := _memory()):
        raise DataError(
            f"The file declares an array of {describe(tuple(shape))} cells, which needs "
            f"{needed / 1e9:,.1f} GB where this machine has {memory / 1e9:,.1f} GB; {cure}."
        )


def lazily(read: Callable[[Box], Array], shape: Shape, dtype: Any, block: Shape) -> Any:
    """A Dask array, from a function that opens the file itself and so can go to any worker."""
    dask = require("dask.array", "dask")
    chunks = dask.core.normalize_chunks("auto", shape, CHUNK_BYTES, dtype, block)
    meta = np.empty((0,) * len(shape), dtype)
    return dask.from_array(Windows(read, shape, dtype), chunks, False, meta=meta)


def _memory() -> int:
    """Where the system does not say, as on Windows, a large workstation's."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if os.name == "posix" else 2**38


def unpacked(
    stored: Array,
    missing: Sequence[float] | None,
    hidden: Array | None = None,
    scale: Any = 1,
    offset: Any = 0,
) -> Array:
    """Floats, with NaN where `hidden`. It may reuse `stored`. Codes are sought before scaling."""
    if stored.dtype.kind not in "fiub":
        raise DataError(f"The array holds {stored.dtype} values; it must hold real numbers.")
    scaled = scale != 1 or offset != 0
    # CF: the type of the scale and offset is the type of the result.
    types = [np.asarray(x).dtype for x, idle in ((scale, 1), (offset, 0)) if x != idle]
    with np.errstate(invalid="ignore"):  # signalling NaNs
        values = np.require(stored, np.result_type(stored.dtype, np.float32), "W")
        if hidden is not None:
            values[hidden] = np.nan
        values = without_codes(values, missing, "The array")
        if scaled:
            values = values.astype(np.result_type(values.dtype, *types), copy=False)
            values *= scale
            values += offset
            for code in missing or ():
                values[is_code(values, code)] = np.nan
    return values


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """The libraries have no one exception for a bad file: they raise whatever their parser met."""
    try:
        yield
    except (DataError, ImportError, PermissionError):
        raise
    except MemoryError:
        raise DataError("The array does not fit in the free memory; cut out a part.") from None
    except Exception as error:
        raise DataError(
            f"The file is cut short, damaged or not {kind}; copy or save it again."
        ) from error
