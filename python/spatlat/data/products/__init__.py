"""The lagged products of a grid and its covariates, in memory or in tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.data.grid import all_missing
from spatlat.data.parsing.decoding import floats
from spatlat.data.passes import Offsets, Sums, joined, span_of
from spatlat.data.tiled import Box, Tiled, Tiling, moved, within

Stencils = Sequence[Sequence[Offsets]]


@dataclass(frozen=True)
class Products:
    """The variables are the values, the covariates, and a constant 1. The first stencil is empty.

    See detail/covariates.hpp.
    """

    #: For each stencil, [variables · columns]².
    sums: list[Array]
    #: The observed cells that lack a covariate.
    blind: float = 0
    box: Box | None = None  # of the observed cells

    @property
    def count(self) -> float:
        return float(self.sums[0][-1, -1])

    def __add__(self, other: "Products") -> "Products":
        with np.errstate(invalid="ignore", over="ignore"):  # infinite cells are refused later
            sums = [a + b for a, b in zip(self.sums, other.sums, strict=True)]
        return Products(sums, self.blind + other.blind, joined(self.box, other.box))

    def __neg__(self) -> "Products":
        return replace(self, sums=[-x for x in self.sums])

    def sites(self, stencil: int) -> float:
        first = -len(self.sums[stencil]) // len(self.sums[0])
        return float(self.sums[stencil][first, first])

    def gram(self, weights: Array, stencil: int) -> Sums:
        """What `passes.gram` would find in that combination of the variables."""
        own = self._terms(weights, stencil)
        terms = [self._terms(weights, 0)[:, 0], own.reshape(3, -1)]
        return Sums(0, np.hstack(terms), own.shape[1:])

    def lag_products(self, weights: Array, stencils: Sequence[int]) -> Sums:
        """Likewise `passes.lag_products`, where each of those stencils is a lag or is empty."""
        terms = [self._terms(weights, s)[:, 0, -1] for s in (0, *stencils)]
        return Sums(0, np.transpose(terms), (len(stencils),))

    def _terms(self, weights: Array, stencil: int) -> Array:
        count, columns = len(weights), len(self.sums[stencil]) // len(weights)
        sums = self.sums[stencil].reshape(count, columns, count, columns)
        half = np.tensordot(weights, sums, 1)
        return np.array([weights @ half, half[:, -1] + half[:, -1].T, sums[-1, :, -1]])


class Layers:
    """A grid and arrays of its shape. Sums are taken about typical values, so that a large offset
    costs no digits."""

    def __init__(self, values: Any, arrays: Sequence[Any], shifts: Array | None = None) -> None:
        self._values, self._arrays = values, arrays
        self.shifts = np.array([*map(typical, (values, *arrays))]) if shifts is None else shifts

    def products(self, stencils: Stencils) -> Products:
        found: Products = self._total(partial(_products, self.shifts, stencils), stencils)
        if found.box is None:
            raise all_missing()
        return found

    def gap_form(self, groups: Sequence[Offsets], b: Array, conditional: bool) -> Array:
        """See detail/energy.hpp. The blocks do not depend on how an array is chunked."""
        sides = _core.gap_block(self._values.shape)
        work = partial(_gap_form, self.shifts, (groups, b, conditional), sides)
        return self._total(work, [groups], sides)

    def combined(self, weights: Array, level: float) -> Tiled:
        """Of the arrays as they are, without their shifts."""
        values, arrays = self._values, self._arrays
        if not isinstance(values, Tiled):
            return Tiled(values).then(partial(_with_arrays, weights, level, arrays))
        work = partial(_with_blocks, weights, level)
        return Tiled(self._beside().mapped(work, values.tiling(), 1, float)[0])

    def _beside(self) -> Tiled:
        return self._values.beside({f"x{i}": x for i, x in enumerate(self._arrays)})

    def _total(self, work: Any, stencils: Stencils, sides: Shape | None = None) -> Any:
        values = self._values
        if not isinstance(values, Tiled):
            whole = Tiled(values).observed
            return work(values, whole, whole, **{f"x{i}": x for i, x in enumerate(self._arrays)})
        span = span_of(stencils, values.ndim)
        cuts = values.tiling(span).cuts
        if sides:
            steps = zip(values.shape, sides, strict=True)
            cuts = tuple((*range(0, max(n - k // 2, 1), 2 * k), n) for n, k in steps)
        halo = tuple(s * (len(x) > 2) for s, x in zip(span, cuts, strict=True))
        return values.total(self._beside().each(work, Tiling(cuts, halo)))


def typical(values: Any) -> float:
    """A guess, from a few cells in the middle."""
    some = np.asarray(values[tuple(slice(n // 2, n // 2 + 8) for n in values.shape)], float)
    some = np.sort(some[np.isfinite(some)])
    return float(some[len(some) // 2]) if len(some) else 0.0


def _alike(arrays: Sequence[Array]) -> list[Array]:
    arrays = [floats(x) for x in arrays]
    return [x.astype(np.result_type(*arrays), copy=False) for x in arrays]


def _ends(box: Box) -> tuple[list[int], list[int]]:
    return [part.start for part in box], [part.stop for part in box]


def _products(
    shifts: Array, stencils: Stencils, block: Array, window: Box, core: Box, **beside: Array
) -> Products:
    sites = within(core, window)
    found = _core.lagged_products(
        _alike([block, *beside.values()]), shifts, stencils, *_ends(sites)
    )
    box = _core.observed_box(block[sites])
    return Products(*found, moved(box, _ends(core)[0]) if box else None)


def _gap_form(
    shifts: Array, filter_: Any, sides: Shape, block: Array, window: Box, core: Box, **beside: Array
) -> Array:
    layers, squares = _alike([block, *beside.values()]), _core.squares_of(*filter_)
    return _core.gap_form(layers, shifts, squares, *_ends(within(core, window)), sides)


def _with_arrays(
    weights: Array, level: float, arrays: Sequence[Array], block: Array, box: Box
) -> Array:
    return _core.combine_layers(_alike([block, *(x[box] for x in arrays)]), weights, level)


def _with_blocks(weights: Array, level: float, block: Array, *_: Box, **beside: Array) -> Array:
    return _core.combine_layers(_alike([block, *beside.values()]), weights, level)[None]
