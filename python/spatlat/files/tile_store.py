"""A Zarr store that tiles write to one by one, from any process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array, Shape
from spatlat.data.grid import Grid
from spatlat.data.parsing.lattice import Lattice
from spatlat.data.tiled import Box
from spatlat.errors import DataError
from spatlat.files.gridded import cube_writing
from spatlat.files.rasters import source_of
from spatlat.files.writing import check_destination, drafted


@dataclass(frozen=True)
class Store:
    path: Path
    names: tuple[str, str]
    #: Which of the stored axes are the grid's; the others have length one.
    own: tuple[bool, ...]
    lattice: Lattice

    def write(self, box: Box, layers: Array) -> None:
        if not self.path.exists():
            raise DataError(f"A worker cannot see {self.path.parent}; write to a shared folder.")
        cells: list[Any] = list(box)
        for axis, name in enumerate(self.lattice.coords):
            if (slots := self.lattice.slots.get(name)) is not None:  # only these are stored
                start, stop, _ = box[axis].indices(len(self.lattice.coords[name]))
                cells[axis] = np.flatnonzero((start <= slots) & (slots < stop))
                layers = layers.take(slots[cells[axis]] - start, axis + 1)
        parts = iter(cells)
        index = tuple(next(parts) if own else 0 for own in self.own)
        for name, layer in zip(self.names, layers, strict=True):
            store = cube_writing.draft_store(self.path)
            require("zarr", "dask").open_array(store, path=name, mode="r+").oindex[index] = layer

    def read(self, path: Path) -> list[Any]:
        """Lazily: as Dask arrays, or Zarr's own where there is no Dask."""
        if self.path.exists():  # it waits for other outputs, to take its name with them
            path = self.path
        arrays = [require("zarr", "dask").open_array(path / name, mode="r") for name in self.names]
        if not find_spec("dask"):
            return arrays
        index = tuple(slice(None) if own else 0 for own in self.own)
        dask = require("dask.array", "dask")
        return [self.lattice.spread(dask.from_zarr(array)[index]) for array in arrays]


def checked_store(out: str | os.PathLike[str], overwrite: bool) -> Path:
    if (path := Path(out)).suffix.lower() != ".zarr":
        raise DataError(f"Cannot write {path}: the name must end in .zarr.")
    if path.exists() and not overwrite:
        raise DataError(f"{path} exists; choose another name, or pass overwrite=True.")
    check_destination(path)
    return path.absolute()


@contextmanager
def tile_store(path: Path, grid: Grid, tile: Shape, dtype: Any) -> Iterator[Store]:
    """The store takes its name only when the block ends well."""
    zarr, source = require("zarr", "dask"), source_of(grid)
    squeezed = len(source.shape) > grid.ndim
    own = tuple(n != 1 or not squeezed for n in source.shape)
    sides, names = iter(tile), (source.name, f"{source.name}_std")
    chunks = tuple(next(sides) if kept else 1 for kept in own)
    # Two tiles must not share a chunk.
    chunks = tuple(
        1 if x in source.lattice.slots else n for x, n in zip(source.axes, chunks, strict=True)
    )
    frame, attrs = cube_writing.described(source, names)
    with drafted(path) as draft:
        draft.mkdir()
        cube_writing.to_zarr3(frame, store := cube_writing.draft_store(draft))
        group = zarr.open_group(store)
        for name, tags in zip(names, (attrs, cube_writing.of_std(source.name, attrs)), strict=True):
            group.create_array(
                name,
                shape=source.shape,
                chunks=chunks,
                dtype=dtype,
                fill_value=np.nan,
                dimension_names=list(source.axes),
                attributes={key: np.asarray(tag).tolist() for key, tag in tags.items()},
            )
        cube_writing.consolidate(store)
        yield Store(draft, names, own, source.lattice)
