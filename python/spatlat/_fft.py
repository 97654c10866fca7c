"""The one place that knows which FFT is used.

Periodograms of large grids use FFTW (GPL), through pyFFTW, and fall back on SciPy where it is
absent. The other transforms use SciPy, whose threads leave every bit of the result unchanged.
"""

from collections.abc import Iterable
from importlib.util import find_spec

import numpy as np
import scipy.fft

from spatlat import _core
from spatlat._types import Array, Shape

_LARGE = 1 << 16  # below this many cells, planning and threads cost more than they save


def rfftn(x: Array, shape: Shape | None = None) -> Array:
    """The transform of `x`, padded with zeros to `shape`."""
    return scipy.fft.rfftn(x, shape, workers=_workers(x))


def irfftn(x: Array, shape: Shape) -> Array:
    return scipy.fft.irfftn(x, shape, workers=_workers(x))


def convolve(x: Array, eigenvalues: Array, torus: Shape) -> Array:
    """A circular filter on a torus that has `x` in one corner and zeros elsewhere; the same corner.

    Going an axis at a time skips the rows that are all zero, or that are not wanted.
    """
    workers, outer = _workers(eigenvalues), range(x.ndim - 1)
    image = scipy.fft.rfft(x, torus[-1], workers=workers)
    for axis in reversed(outer):
        image = scipy.fft.fft(image, torus[axis], axis, overwrite_x=True, workers=workers)
    image *= eigenvalues
    for axis in outer:
        image = scipy.fft.ifft(image, axis=axis, overwrite_x=True, workers=workers)
        image = image[(slice(None),) * axis + (slice(x.shape[axis]),)]
    return scipy.fft.irfft(image, torus[-1], workers=workers)[..., : x.shape[-1]].copy()


def power(x: Array) -> Array:
    """|DFT x|² of a contiguous float64 array, on the frequencies of `rfftn`."""
    if x.size >= _LARGE and find_spec("pyfftw"):
        import pyfftw

        image = pyfftw.empty_aligned(half_shape(x.shape), dtype=complex)
        flags = ["FFTW_ESTIMATE", "FFTW_UNALIGNED"]  # so that the plan never varies
        pyfftw.FFTW(x, image, axes=tuple(range(x.ndim)), flags=flags).execute()
    else:
        image = rfftn(x)
    parts = image.view(float).reshape(*image.shape, 2)
    return np.einsum("...i,...i->...", parts, parts)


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


def _workers(x: Array) -> int:
    return _core.thread_count() if x.size >= _LARGE else 1
