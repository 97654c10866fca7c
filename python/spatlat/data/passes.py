"""The one-pass statistics of a grid, whether it is in memory or in tiles.

Each is a sum over small windows. A block adds up the windows inside it, in place, and hands on only
its rims. The windows that cross a cut are those of the two rims joined, less those of each alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from operator import add
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.data.grid import all_missing, observed_box
from spatlat.data.tiled import Box, Tiled, moved

Offsets = Sequence[Sequence[int]]
#: For each axis: −1 for a block's last cells, 1 for its first, and 0 for all.
_Side = tuple[int, ...]


class Additive(Protocol):
    """A dataclass of sums over windows."""

    @property
    def box(self) -> Box | None: ...
    @property
    def count(self) -> float: ...
    def __add__(self, other: Self) -> Self: ...
    def __neg__(self) -> Self: ...


A = TypeVar("A", bound=Additive)


def gram(values: Any, groups: Sequence[Offsets]) -> Any:
    if not isinstance(values, Tiled):
        return _core.gram(values, groups)
    known = values.known.get(key_of(groups))
    return known or by_tiles(values, partial(_gram, groups), span_of([groups], values.ndim))


def lag_products(values: Any, lags: Offsets) -> Any:
    if not isinstance(values, Tiled):
        return _core.lag_products(values, lags)
    span = np.abs([[0] * values.ndim, *lags]).max(axis=0)
    known = values.known.get(key_of(lags))
    return known or by_tiles(values, partial(_lag_products, lags), tuple(span.tolist()))


def key_of(offsets: Any) -> Any:
    """Under which `Tiled.known` holds the sums of these groups, or lags."""
    return tuple(map(key_of, offsets)) if np.iterable(offsets) else offsets


def span_of(stencils: Sequence[Sequence[Offsets]], ndim: int) -> Shape:
    offsets = (k for groups in stencils for group in groups for k in group)
    return tuple(np.ptp([[0] * ndim, *offsets], axis=0).tolist())


def joined(one: Box | None, other: Box | None) -> Box | None:
    """The smallest box that holds both."""
    if not (one and other):
        return one or other
    pairs = zip(one, other, strict=True)
    return tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in pairs)


@dataclass(frozen=True)
class Sums:
    """Sums of products as quadratics in the mean, so that those of tiles can be added.

    With m the mean less `shift`, each is terms[0] − m terms[1] + m² terms[2]. The first is the sum
    of squares of all the cells. The members are those of `_core.Gram` and `_core.LagProducts`.
    """

    shift: float
    terms: Array
    shape: Shape
    box: Box | None = None  # of the observed cells

    @property
    def cells(self) -> _core.Moments:
        squares, twice, count = self.terms[:, 0]
        return _core.Moments(self.shift, count, twice / 2, squares)

    @property
    def count(self) -> float:
        return float(self.terms[2, 0])

    @property
    def pairs(self) -> Array:
        return self.terms[2, 1:]

    @property
    def sites(self) -> float:
        return float(self.terms[2, 1])

    def about(self, mean: float) -> Array:
        return self._terms_about(mean)[0, 1:].reshape(self.shape)

    def __add__(self, other: "Sums") -> "Sums":
        shift = self.shift if self.terms[2].any() else other.shift
        with np.errstate(invalid="ignore", over="ignore"):  # infinite cells are refused later
            terms = self._terms_about(shift) + other._terms_about(shift)
        return Sums(shift, terms, self.shape, joined(self.box, other.box))

    def __neg__(self) -> "Sums":
        return replace(self, terms=-self.terms)

    def _terms_about(self, shift: float) -> Array:
        move, (constant, linear, square) = shift - self.shift, self.terms
        with np.errstate(invalid="ignore", over="ignore"):  # infinite cells are refused later
            constant = constant - move * (linear - move * square)
            return np.array([constant, linear - 2 * move * square, square])


def _gram(groups: Sequence[Offsets], block: Array, _: Shape) -> Sums:
    found = _core.gram(block, groups)
    linear, square = np.outer(found.widths, found.sums), np.outer(found.widths, found.widths)
    return _sums(found.cells, found.products, linear + linear.T, found.sites * square)


def _lag_products(lags: Offsets, block: Array, _: Shape) -> Sums:
    found = _core.lag_products(block, lags)
    return _sums(found.cells, found.products, found.sums, found.pairs)


def _sums(cells: _core.Moments, *terms: Array) -> Sums:
    own = [cells.squares, 2 * cells.sum, cells.count]
    return Sums(cells.shift, np.column_stack([own, np.reshape(terms, (3, -1))]), terms[0].shape)


def by_tiles(values: Tiled, statistic: Callable[[Array, Shape], A], span: Shape) -> A:
    """`statistic` takes a block and the place of its corner. No window is wider than `span` + 1."""
    tiling = values.tiling(least=span)
    blocks = values.each(partial(_inside, statistic, span, values.shape), tiling)

    shared = values.task(partial)(statistic)  # so that each worker is sent it once

    def parts() -> Iterator[Any]:
        seen: dict[Shape, Any] = {}
        for index, found in zip(tiling.indices(), blocks, strict=True):
            seen[index] = found
            moves = product(
                *([0, -1] if i and s else [0] for i, s in zip(index, span, strict=True))
            )
            near = [(move, seen[tuple(map(add, index, move))]) for move in moves]
            corner = tuple(part.start for part in tiling.core(index))
            yield values.task(_with_seams)(shared, span, corner, near)
            seen.pop((index[0] - 2, *index[1:]), None)

    total: A = values.total(parts())
    if total.box is None:
        raise all_missing()
    values.observed = total.box
    return total


def _inside(
    statistic: Callable[[Array, Shape], Any],
    span: Shape,
    shape: Shape,
    block: Array,
    box: Box,
    _: Box,
) -> tuple[Any, dict[_Side, Array]]:
    corner = tuple(part.start for part in box)
    sums = statistic(block, corner)
    if sums.count:
        sums = replace(sums, box=moved(observed_box(block), corner))
    sides = [
        [0, *[1] * bool(s and part.start), *[-1] * bool(s and part.stop < n)]
        for s, part, n in zip(span, box, shape, strict=True)
    ]
    return sums, {side: block[_rim(side, span)].copy() for side in product(*sides) if any(side)}


def _with_seams(
    statistic: Callable[[Array, Shape], A],
    span: Shape,
    corner: Shape,
    near: list[tuple[Shape, tuple[A, dict[_Side, Array]]]],
) -> A:
    """A block's sums, and those of the windows that reach back from it into the blocks before."""
    parts, rims = [near[0][1][0]], {tuple(move): found[1] for move, found in near}

    def seam_of(axes: list[int], side: _Side) -> Array:
        if not axes:
            return rims[tuple(min(k, 0) for k in side)][side]
        halves = [(*side[: axes[0]], k, *side[axes[0] + 1 :]) for k in (-1, 1)]
        return np.concatenate([seam_of(axes[1:], half) for half in halves], axes[0])

    for move in list(rims)[1:]:
        seam = seam_of(np.flatnonzero(move).tolist(), (0,) * len(span))
        for side in product(*([0, 1, -1] if k else [0] for k in move)):
            place = zip(corner, move, side, span, strict=True)
            start = tuple(at + k * s * (half >= 0) for at, k, half, s in place)
            sums = statistic(seam[_rim(side, span)], start)
            parts.append(-sums if np.count_nonzero(side) % 2 else sums)
    return reduce(add, parts)


def _rim(side: _Side, span: Shape) -> Box:
    return tuple(
        (slice(None), slice(s), slice(-s, None))[k] for k, s in zip(side, span, strict=True)
    )


def fingerprint(values: Any) -> Array:
    """A few averages that tell one grid from another. None is near zero, so each can be compared
    by its relative error."""
    steps = np.eye(values.ndim, dtype=int)
    diagonals = steps[1:] + steps[:-1]  # which change if an axis is reversed
    sums = lag_products(values, np.vstack([steps, diagonals]).tolist())
    cells = sums.cells
    squares = cells.variance * cells.count
    near = 2 * squares + sums.about(cells.mean)
    return np.r_[cells.count, abs(cells.mean) + np.sqrt(cells.variance), squares, near]
