"""The one place that knows which FFT is used.

Periodograms of large grids use FFTW (GPL), through pyFFTW, and fall back on SciPy where it is
absent. The other transforms use SciPy, whose threads leave every bit of the result unchanged.
"""

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cached_property, lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.fft

from spatlat import _core
from spatlat._types import Array, Shape

_LARGE = 1 << 16  # below this many cells, planning and threads cost more than they save
# FFTW takes about this many cells at once, so that they stay in the cache, or a whole grid of up to
# eight times as many. That holds a plan's buffers to about 4 MB.
_BLOCK = 1 << 15
_HAS_FFTW = find_spec("pyfftw") is not None


def rfftn(x: Array, shape: Shape | None = None) -> Array:
    """The transform of `x`, padded with zeros to `shape`."""
    return scipy.fft.rfftn(x, shape, workers=_workers(x))


def irfftn(x: Array, shape: Shape) -> Array:
    return scipy.fft.irfftn(x, shape, workers=_workers(x))


class Convolution:
    """A symmetric filter, from its table of lags, on a grid that has zeros all round it.

    It works on a torus, an axis at a time, and skips the rows that are all zero or are not wanted.
    Blocks stay in the cache while they are worked on.
    """

    def __init__(self, table: Array, shape: Shape, factor: float = 1) -> None:
        self._shape = (1, *shape) if len(shape) == 1 else shape
        table = table[None] if len(shape) == 1 else table
        self._torus = fast_shape(np.add(self._shape, np.array(table.shape) // 2))
        # By symmetry, the lags on one side of the first axis are enough.
        side = table[len(table) // 2 :]
        spectra = np.empty((math.prod(half_shape(self._torus[1:])), len(side)), complex)

        def across(rows: slice) -> None:
            count = len(side[rows])
            laid = np.roll(wrap(side[rows], (count, *self._torus[1:])), count // 2, 0)
            found = scipy.fft.rfftn(laid, axes=range(1, laid.ndim))
            spectra[:, rows] = factor * found.reshape(len(laid), -1).T

        _in_blocks(across, len(side), len(spectra))
        self._gains = scipy.fft.hfft(spectra, self._torus[0], workers=_workers(spectra))

    def __call__(self, x: Array) -> Array:
        """In the precision of `x`."""
        shape, torus, inner = self._shape, self._torus, range(1, len(self._shape) - 1)
        gains = self._single_gains if x.dtype == np.float32 else self._gains
        given, out = x.reshape(shape), np.empty(shape, x.dtype)
        image = np.empty((shape[0], len(gains)), np.result_type(x, np.complex64))

        def forward(rows: slice) -> None:
            part = scipy.fft.rfft(given[rows], torus[-1])
            for axis in inner:
                part = scipy.fft.fft(part, torus[axis], axis, overwrite_x=True)
            image[rows] = part.reshape(len(part), -1)

        def down(columns: slice) -> None:
            part = scipy.fft.fft(image[:, columns].T, torus[0])
            part *= gains[columns]
            image[:, columns] = scipy.fft.ifft(part, overwrite_x=True)[:, : shape[0]].T

        def back(rows: slice) -> None:
            part = image[rows].reshape(-1, *half_shape(torus[1:]))
            for axis in inner:
                part = scipy.fft.ifft(part, axis=axis, overwrite_x=True)
                part = part[(slice(None),) * axis + (slice(shape[axis]),)]
            out[rows] = scipy.fft.irfft(part, torus[-1])[..., : shape[-1]]

        _in_blocks(forward, shape[0], len(gains))
        _in_blocks(down, len(gains), torus[0])
        _in_blocks(back, shape[0], len(gains))
        return out.reshape(x.shape)

    @cached_property
    def _single_gains(self) -> Array:
        return self._gains.astype(np.float32)


def power(x: Array, shape: Shape | None = None, out: Array | None = None) -> Array:
    """|DFT x|² on the frequencies of `rfftn`, with `x` padded with zeros to `shape`."""
    shape = x.shape if shape is None else shape
    out = np.empty(half_shape(shape)) if out is None else out
    # FFTW is the slower where a length has a large prime factor.
    suits = all(n <= _BLOCK and scipy.fft.next_fast_len(n) == n for n in shape)
    if not (_HAS_FFTW and suits and math.prod(shape) >= _LARGE):
        return scipy_power(x, shape, out)
    # Each pass transforms the last axes and lays them first, so the axes end where they began.
    stop = x.ndim
    while stop:
        fitting = (i for i in range(stop) if math.prod(shape[i:stop]) <= _BLOCK * (1 if i else 8))
        start = next(fitting)
        others, own = x.shape[: start - stop], x.shape[start - stop :]
        image = np.empty(out.shape[start:stop] + others, complex) if start else out
        _transform(x.reshape(-1, *own), shape[start:stop], image.reshape(-1, math.prod(others)))
        x, stop = image, start
    return out


def scipy_power(x: Array, shape: Shape, out: Array | None = None) -> Array:
    out = np.empty(half_shape(shape)) if out is None else out
    _core.lay_across(rfftn(x, shape).reshape(1, -1), out.reshape(-1, 1))
    return out


def near_lags(spectrum: Array, shape: Shape, reach: Shape) -> Array:
    """`unwrap(irfftn(spectrum, shape), reach)` for a real spectrum, less the work on other lags."""
    if len(shape) == 1 or 2 * reach[0] >= shape[0] or spectrum.size < _LARGE:
        return unwrap(irfftn(spectrum, shape), reach)
    flat = spectrum.reshape(shape[0], -1)
    kept = np.empty((reach[0] + 1, flat.shape[1]), complex)

    def down(columns: slice) -> None:
        kept[:, columns] = scipy.fft.ihfft(flat[:, columns], axis=0)[: len(kept)]

    _in_blocks(down, flat.shape[1], shape[0])
    side = scipy.fft.irfftn(kept.reshape(-1, *spectrum.shape[1:]), shape[1:])
    for axis, r in enumerate(reach[1:], 1):
        side = side.take(np.arange(-r, r + 1), axis, mode="wrap")
    return np.concatenate([np.flip(side[1:]), side])


def half_shape(shape: Shape) -> Shape:
    return (*shape[:-1], shape[-1] // 2 + 1)


def fast_shape(at_least: Iterable[int]) -> Shape:
    return tuple(scipy.fft.next_fast_len(int(n), real=True) for n in at_least)


def unwrap(torus: Array, reach: Shape) -> Array:
    """Lags −reach … reach of a function on a torus, as a table with lag zero in the middle."""
    lags = (np.arange(-r, r + 1) % n for r, n in zip(reach, torus.shape, strict=True))
    return torus[np.ix_(*lags)]


def wrap(table: Array, shape: Shape) -> Array:
    """Lay a table of lags on a torus; lags that meet there add up."""
    for axis, n in enumerate(shape):
        table = np.moveaxis(table, axis, 0)
        folded = np.zeros((n, *table.shape[1:]))
        done = 0
        while done < len(table):
            at = (done - len(table) // 2) % n
            run = min(n - at, len(table) - done)
            folded[at : at + run] += table[done : done + run]
            done += run
        table = np.moveaxis(folded, 0, axis)
    return table


def _in_blocks(work: Callable[[slice], None], count: int, size: int) -> None:
    """Over so many items of that size."""
    step = max(1, _LARGE // size // 8 * 8 or _LARGE // size)
    blocks = [slice(first, first + step) for first in range(0, count, step)]
    workers = min(_core.thread_count(), len(blocks) // 3)
    with ThreadPoolExecutor(workers) if workers > 1 else nullcontext() as pool:
        list((pool.map if pool else map)(work, blocks))


def _transform(parts: Array, shape: Shape, target: Array) -> None:
    """The transform of each part becomes a column of `target`; squared, if that is real."""
    count = min(len(parts), max(4, _BLOCK // math.prod(shape)))

    def transform(first: int) -> None:
        plan = _plan(count, shape, np.isrealobj(parts), threading.get_ident())
        block = parts[first : first + count]
        if block.shape != plan.input_shape:
            plan.input_array.fill(0)
        plan.input_array[tuple(map(slice, block.shape))] = block
        plan.execute()
        image = plan.output_array.reshape(count, -1)[: len(block)]
        _core.lay_across(image, target[:, first : first + count])

    firsts = range(0, len(parts), count)
    workers = min(_core.thread_count(), len(firsts) // 16)
    with ThreadPoolExecutor(workers) if workers > 1 else nullcontext() as pool:
        list((pool.map if pool else map)(transform, firsts))


@lru_cache(maxsize=32)
def _plan(count: int, shape: Shape, real: bool, thread: int) -> Any:
    """A plan owns its aligned buffers, so each thread has its own. Being estimated and never timed,
    it is the same every time."""
    import pyfftw

    source = pyfftw.empty_aligned((count, *shape), float if real else complex)
    kept = half_shape(shape) if real else shape
    # An odd step between the parts keeps them out of each other's place in the cache.
    image = pyfftw.empty_aligned((count, math.prod(kept) | 1), complex)[:, : math.prod(kept)]
    axes = tuple(range(1, source.ndim))
    return pyfftw.FFTW(source, image.reshape(count, *kept), axes, flags=["FFTW_ESTIMATE"])


def _workers(x: Array) -> int:
    return _core.thread_count() if x.size >= _LARGE else 1
