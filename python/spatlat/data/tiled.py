"""Grids that are never in memory at once: Dask arrays, and large arrays in files."""

import copy
import math
import mmap
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._blas import one_blas_thread
from spatlat._extras import require
from spatlat._types import Array, Shape
from spatlat.data.parsing.decoding import floats, is_dask
from spatlat.errors import DataError, ModelError

Box = tuple[slice, ...]
#: From a block of values and its place in the whole grid, to other values.
Step = Callable[[Array, Box], Array]
#: From a block, its place, and the place of the part that is not halo, to anything.
#: Blocks of the arrays that lie beside it follow as keywords.
Work = Callable[..., Any]

#: Up to this many cells, a grid is treated as a whole wherever tiles would be an approximation.
WHOLE = 1 << 18
#: The most cells that are ever loaded, for a method that cannot work by tiles.
LOADABLE = 1 << 25
_BLOCK = 1 << 22


def stays_outside(data: Any) -> bool:
    """Dask arrays do; and so do memory maps and Zarr or HDF5 arrays, if they are large."""
    if is_dask(data):
        return True
    base = data
    while isinstance(base, np.ndarray):
        base = base.base
    stored = isinstance(base, mmap.mmap) or hasattr(data, "chunks")
    return stored and math.prod(data.shape) > LOADABLE


def balanced(shape: Shape, cells: int) -> Shape:
    """A box of about that many cells, as nearly a cube as the grid allows."""
    sides, room = list(shape), float(cells)
    for done, axis in enumerate(np.argsort(shape, kind="stable")):
        sides[axis] = min(shape[axis], max(1, round(room ** (1 / (len(shape) - done)))))
        room /= sides[axis]
    return tuple(sides)


@dataclass(frozen=True)
class Tiling:
    """Where each axis is cut, its ends included; and how far a block reaches into the next."""

    cuts: tuple[tuple[int, ...], ...]
    halo: Shape
    #: The axes round which a halo goes on, so that a window can start before 0 or pass the end.
    wrap: Shape = ()

    @classmethod
    def regular(
        cls, shape: Shape, tile: Shape, halo: Shape | None = None, wrap: Shape = ()
    ) -> "Tiling":
        """A short last tile joins the one before."""
        pairs = zip(shape, tile, strict=True)
        cuts = tuple((0, *range(t, n - (t - 1) // 2, t), n) for n, t in pairs)
        depths = (
            min(depth, along[-1] // 2) if axis in wrap else depth * (len(along) > 2)
            for axis, (along, depth) in enumerate(zip(cuts, halo or (0,) * len(shape), strict=True))
        )
        return cls(cuts, tuple(depths), wrap)

    @property
    def chunks(self) -> tuple[Shape, ...]:
        return tuple(tuple(b - a for a, b in pairwise(along)) for along in self.cuts)

    def indices(self) -> Iterator[Shape]:
        return product(*(range(len(along) - 1) for along in self.cuts))

    def core(self, index: Shape) -> Box:
        return tuple(slice(at[i], at[i + 1]) for at, i in zip(self.cuts, index, strict=True))

    def window(self, index: Shape) -> Box:
        wide = zip(self.core(index), self.halo, self.cuts, strict=True)
        return tuple(
            slice(part.start - depth, part.stop + depth)
            if axis in self.wrap
            else slice(max(part.start - depth, 0), min(part.stop + depth, along[-1]))
            for axis, (part, depth, along) in enumerate(wide)
        )


class Tiled:
    """A box of an array, and steps to apply to each block of it when it is read.

    Work on a Dask array goes to Dask's current scheduler; any other array is read block by block.
    """

    def __init__(self, source: Any, steps: tuple[Step, ...] = (), box: Box | None = None) -> None:
        if not all(n == n for n in source.shape):
            raise DataError("The array's size is not known; call its compute_chunk_sizes().")
        self.source, self._steps = source, steps
        self._box = box or tuple(slice(0, n) for n in source.shape)
        self.shape: Shape = tuple(part.stop - part.start for part in self._box)
        self.ndim, self.size, self.dtype = len(self.shape), math.prod(self.shape), source.dtype
        #: The smallest box that holds every observed cell, once a pass has found it.
        self.observed: Box = tuple(slice(0, n) for n in self.shape)
        #: What passes over it would find, where that is known without them.
        self.known: Mapping[Any, Any] = {}
        self._beside: Mapping[str, Any] = {}

    @classmethod
    def of(cls, values: Any) -> "Tiled":
        return values if isinstance(values, Tiled) else cls(values)

    def __repr__(self) -> str:
        return f"<array of shape {self.shape}, read by tiles>"

    def __getitem__(self, box: Box) -> "Tiled":
        part = Tiled(self.source, self._steps, self._absolute(box))
        part.known = self.known if part.shape == self.shape else {}
        return part

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        loaded = type(self.source) is np.ndarray and not stays_outside(self.source)
        if self.size > LOADABLE and not loaded:
            raise ModelError(
                f"This needs all {self.size:,} cells in memory at once. Load the array yourself or "
                "take a part of it; or else use method='auto', the default standard errors, and no "
                "covariate but a polynomial in the axes."
            )
        block = self.source[self._box]
        return np.array(_prepared(block, self._steps, self._box), dtype, copy=copy or None)

    def then(self, step: Step) -> "Tiled":
        return Tiled(self.source, (*self._steps, step), self._box)

    def beside(self, arrays: Mapping[str, Any]) -> "Tiled":
        """With arrays that broadcast against it, whose blocks are read along with its own."""
        other = copy.copy(self)
        other._beside = arrays
        return other

    def same_as(self, other: Any) -> bool:
        if not isinstance(other, Tiled) or len(self._steps) != len(other._steps):
            return False
        names = [x.name if is_dask(x) else id(x) for x in (self.source, other.source)]
        return names[0] == names[1] and self._box == other._box

    def tiling(self, least: Sequence[int] | None = None, multiple: Shape | None = None) -> Tiling:
        """The array's own chunks, with cuts moved to multiples, and dropped where too close."""
        own = Tiling.regular(self.shape, balanced(self.shape, _BLOCK)).chunks
        chunks = self.source[self._box].chunks if is_dask(self.source) else own
        ones, cuts = (1,) * self.ndim, []
        for sizes, width, unit in zip(chunks, least or ones, multiple or ones, strict=True):
            kept, end, width = [0], sum(sizes), max(width, 1)
            for cut in (np.cumsum(sizes[:-1], dtype=int) // unit * unit).tolist():
                if cut - kept[-1] >= width <= end - cut:
                    kept.append(cut)
            cuts.append((*kept, end))
        return Tiling(tuple(cuts), (0,) * self.ndim)

    def each(self, work: Work, tiling: Tiling) -> Iterator[Any]:
        """What `work` makes of each block, in row-major order; for Dask, as delayed values."""
        call = _Call(work, tiling, self._steps, self._box, tuple(self._beside))
        if not is_dask(self.source):
            for index in tiling.indices():
                window = tiling.window(index)
                others = [read_box(x, window, self.shape) for x in self._beside.values()]
                own = read_box(self.source, self._absolute(window), self.source.shape)
                yield call([own, *others], index)
            return
        # Mapping over blocks lets Dask join the work to the reading, so that no chunk is kept.
        meta, ones = np.empty((0,) * self.ndim, object), (1,) * self.ndim
        own, *others = self._blocks(tiling)
        boxes = own.map_blocks(call.boxed, *others, chunks=ones, meta=meta)
        yield from (self.task(np.ndarray.item)(box) for box in boxes.to_delayed().flat)

    def task(self, function: Callable[..., Any]) -> Any:
        """The function, to be called on what `each` gives."""
        return require("dask", "dask").delayed(function) if is_dask(self.source) else function

    def total(self, parts: Iterable[Any], add: Callable[[Any, Any], Any] = operator.add) -> Any:
        """The sum of what `each` or a `task` gives. Its order is fixed, whatever the scheduler."""
        levels: list[list[Any]] = [[] for _ in range(16)]
        for part in parts:
            for level in levels:
                level.append(part)
                if len(level) < 8:
                    break
                part = self.task(reduce)(add, level.copy())
                level.clear()
        whole = self.task(reduce)(add, [part for level in levels[::-1] for part in level])
        return whole.compute() if is_dask(self.source) else whole

    def mapped(self, work: Work, tiling: Tiling, layers: int, dtype: Any) -> Any:
        """A Dask array `[layers, *shape]`, from work that returns the layers over a core."""
        own, *others = self._blocks(tiling)
        return own.map_blocks(
            _Call(work, tiling, self._steps, self._box, tuple(self._beside)).layered,
            *others,
            chunks=((layers,), *tiling.chunks),
            new_axis=0,
            meta=np.empty((0,) * (1 + self.ndim), dtype),
        )

    def _blocks(self, tiling: Tiling) -> list[Any]:
        """As Dask arrays with a chunk for each window: its own, then those beside it."""
        dask = require("dask.array", "dask")
        arrays = [_lazy(self.source)[self._box]]
        for other in map(_lazy, self._beside.values()):
            lengths = (1,) * (self.ndim - other.ndim) + other.shape
            chunks = tuple(
                x if n > 1 else (1,) for x, n in zip(tiling.chunks, lengths, strict=True)
            )
            other = other.reshape(lengths).rechunk(chunks, method="tasks")
            arrays.append(dask.broadcast_to(other, self.shape, tiling.chunks))
        arrays = [x.rechunk(tiling.chunks, method="tasks") for x in arrays]
        if not any(tiling.halo):
            return arrays
        ends = {i: "periodic" if i in tiling.wrap else "none" for i in range(self.ndim)}
        return [dask.overlap.overlap(x, tiling.halo, ends, allow_rechunk=False) for x in arrays]

    def _absolute(self, box: Box) -> Box:
        return moved(box, [part.start for part in self._box])


def moved(box: Box, by: Iterable[int]) -> Box:
    return tuple(slice(part.start + k, part.stop + k) for part, k in zip(box, by, strict=True))


def within(box: Box, outer: Box) -> Box:
    """The same cells, counted from the corner of `outer`."""
    return moved(box, [-part.start for part in outer])


@dataclass(frozen=True)
class _Call:
    """All that a worker needs to be sent."""

    work: Work
    tiling: Tiling
    steps: tuple[Step, ...]
    box: Box
    beside: tuple[str, ...]

    def __call__(self, blocks: Sequence[Any], index: Shape) -> Any:
        window, threads = self.tiling.window(index), _core.thread_count()
        # A scheduler's threads already fill the cores.
        pooled = threading.current_thread() is not threading.main_thread()
        _core.set_thread_count(1 if pooled else threads)
        try:
            with one_blas_thread():
                place = moved(window, [part.start for part in self.box])
                own, core = _prepared(blocks[0], self.steps, place), self.tiling.core(index)
                others = dict(zip(self.beside, map(floats, blocks[1:]), strict=True))
                return self.work(own, window, core, **others)
        finally:
            _core.set_thread_count(threads)

    def boxed(self, *blocks: Any, block_id: Shape = ()) -> Array:
        box = np.empty((1,) * blocks[0].ndim, object)
        box.flat[0] = self(blocks, block_id)
        return box

    def layered(self, *blocks: Any, block_id: Shape = ()) -> Array:
        return self(blocks, block_id[1:])


class Windows:
    """An array that is only ever read a box at a time. Dask would copy one that it knew how to."""

    def __init__(self, read: Callable[[Box], Array], shape: Shape, dtype: Any) -> None:
        self._read, self.shape, self.dtype, self.ndim = read, shape, dtype, len(shape)

    def __getitem__(self, box: Box) -> Array:
        return self._read(box)


def _lazy(array: Any) -> Any:
    if is_dask(array):
        return array
    windows = Windows(array.__getitem__, array.shape, array.dtype)
    return require("dask.array", "dask").from_array(windows, "auto", name=False, meta=np.ndarray)


def read_box(array: Any, box: Box, shape: Shape) -> Any:
    """Of an array that broadcasts to that shape. Past an end, the box goes on from the other."""
    for axis, (part, n) in enumerate(zip(box, shape, strict=True)):
        if part.start < 0 or part.stop > n:
            cuts = [part.start, *(x for x in (0, n) if part.start < x < part.stop), part.stop]
            runs = [slice(a % n, a % n + b - a) for a, b in pairwise(cuts)]
            parts = [read_box(array, (*box[:axis], run, *box[axis + 1 :]), shape) for run in runs]
            return np.concatenate([floats(x) for x in parts], axis)
    if array.shape == shape:
        return array[box]
    sides = zip(box[len(box) - array.ndim :], array.shape, strict=True)
    block = floats(array[tuple(part if n > 1 else slice(None) for part, n in sides)])
    return np.broadcast_to(block, [part.stop - part.start for part in box])


def _prepared(block: Any, steps: tuple[Step, ...], place: Box) -> Array:
    return reduce(lambda values, step: step(values, place), steps, floats(block))
