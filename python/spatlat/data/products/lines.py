"""The lagged products of a grid and a trend, with no array made for any of its terms."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.data.products import Products, Stencils


class LineSums:
    """The products of a stencil's columns of the values with products of functions of the axes.

    Each axis has functions that span every shift of its basis, so the trend's columns are linear in
    them. The core sums along one axis, and the lines are summed here.
    """

    def __init__(self, bases: Sequence[Array], shift: float, stencils: Stencils) -> None:
        self._shift, self._stencils = shift, stencils
        self._spans = [
            [_span(basis, {0, *(k[i] for x in groups for k in x)}) for i, basis in enumerate(bases)]
            for groups in stencils
        ]

    def __call__(self, block: Array, corner: Shape) -> Products:
        """For each stencil: its columns, and then the products of functions in row-major order."""
        along = block.ndim - 1 if block.shape[-1] >= 64 else int(np.argmax(block.shape))
        order = [*(axis for axis in range(block.ndim) if axis != along), along]
        parts = [
            [spans[axis][0][corner[axis] :][: block.shape[axis]] for axis in order]
            for spans in self._spans
        ]
        lead = [0] * (block.ndim == 1)  # the core wants two axes at least
        stencils = [
            [[lead + [k[axis] for axis in order] for k in group] for group in groups]
            for groups in self._stencils
        ]
        lines, functions = np.atleast_2d(block.transpose(order)), [x[-1][:, :-1] for x in parts]
        found = _core.line_products(lines, self._shift, stencils, functions)
        with np.errstate(invalid="ignore", over="ignore"):  # infinite cells are refused later
            return Products(
                [_over_lines(x, own, along) for x, own in zip(found, parts, strict=True)]
            )

    def of_surfaces(self, total: Products, surfaces: Array) -> Products:
        """`surfaces` is [functions of each axis..., surfaces]."""
        found, count = [], surfaces.shape[-1]
        for groups, spans, sums in zip(self._stencils, self._spans, total.sums, strict=True):
            k = len(groups) + 1
            change = np.zeros((1 + count, k, len(sums)))
            change[0, :, :k] = np.eye(k)
            for column, group in enumerate([[[0] * len(spans)], *groups]):
                for offset in group:
                    moves = [shifts[i].T for (_, shifts), i in zip(spans, offset, strict=True)]
                    change[1:, column, k:] += contracted(surfaces, moves).reshape(count, -1)
            change = change.reshape(-1, len(sums))
            with np.errstate(invalid="ignore", over="ignore"):
                found.append(change @ sums @ change.T)
        return Products(found, box=total.box)


def _span(basis: Array, steps: set[int]) -> tuple[Array, dict[int, Array]]:
    """Functions that span those shifts of a basis, the last being 1; and each shift in them."""
    sites = np.arange(-min(steps), len(basis) - max(steps))
    if not len(sites):
        return basis[:, :1], dict.fromkeys(steps, np.zeros((1, basis.shape[1])))
    found = beside_one(np.hstack([basis[sites + step] for step in sorted(steps)]))[:, ::-1]
    functions = np.zeros((len(basis), found.shape[1]))
    functions[sites] = found
    return functions, {step: found.T @ basis[sites + step] / len(sites) for step in steps}


def _over_lines(lines: Array, functions: Sequence[Array], along: int) -> Array:
    """`lines` is [size², lines]. The last of the functions are those of the lines' own axis."""
    *across, own = (x.shape[1] for x in functions)
    rows = reduce(np.kron, functions[:-1]) if across else np.ones((1, 1))
    count, size = rows.shape[1], math.isqrt(len(lines))
    sums = lines @ np.einsum("li,lj->ijl", rows, rows, order="C").reshape(-1, len(rows)).T
    sums = sums.reshape(size, size, count, count).swapaxes(1, 2).reshape(size * count, -1)
    places = np.arange(len(sums)).reshape(size, count)
    products = np.moveaxis(places[-own:].reshape(own, *across), 0, along)
    kept = np.append(places[:-own, -1], products)
    return sums[kept][:, kept]


def beside_one(columns: Array) -> Array:
    """Orthogonal columns of mean square 1 that span these, the first being 1."""
    basis, sizes, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    basis = basis[:, sizes > 1e-13 * np.linalg.norm(columns)]
    ones = np.ones((len(columns), 1))
    basis = np.linalg.qr(np.hstack([ones, basis]))[0][:, 1:]
    return np.hstack([ones, basis * np.sqrt(len(columns))])


def contracted(array: Array, matrices: Sequence[Array]) -> Array:
    """Each axis of the array, summed against the rows of its matrix."""
    return reduce(lambda left, matrix: np.tensordot(left, matrix, (0, 0)), matrices, array)
