"""The values at points as one list.

A *visit* is the values at one place that share their noise. If no variable was measured twice at a
place, all its values are one visit; otherwise each row is a visit.
"""

import math
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatlat import _core
from spatlat._types import Array


class Sites:
    """For each value: its `row` of the table, its `variable`, `place`, `visit` and position, and
    the known variance of its error."""

    def __init__(
        self,
        positions: Array,
        row: Array,
        variable: Array,
        place: Array,
        visit: Array,
        errors: Array | None = None,
    ) -> None:
        self.errors = np.zeros(len(row)) if errors is None else errors
        self.positions, self.row, self.place = positions, row, place
        self.variable, self.visit = variable.astype(np.int32), visit.astype(np.int32)

    @classmethod
    def of(cls, positions: Array, values: Array) -> "Sites":
        """The entries of `values[rows, variables]` that are not NaN.

        Places go from coarse to fine. The order depends neither on that of the rows, nor on the
        units or the origin of the coordinates.
        """
        seen = ~np.isnan(values)
        rows = np.flatnonzero(seen.any(axis=1))
        codes = z_order(positions[rows])
        order = np.argsort(codes)
        if (np.diff(codes[order]) == 0).any():
            order = np.lexsort((*values[rows].T, *positions[rows].T, codes))
        rows, codes = rows[order], codes[order]
        starts = np.append(True, np.diff(positions[rows], axis=0).any(axis=1))
        place = _coarse_to_fine(codes[starts])[np.cumsum(starts) - 1]
        order = np.argsort(place, kind="stable")
        rows, place, starts = rows[order], place[order], starts[order]
        repeated = np.add.reduceat(seen[rows], np.flatnonzero(starts), dtype=int).max(axis=1) > 1
        visit = np.cumsum(starts | repeated[place]) - 1
        which, variable = np.nonzero(seen[rows])
        order = np.argsort(visit[which] * values.shape[1] + variable, kind="stable")
        which, variable = which[order], variable[order]
        return cls(positions[rows[which]], rows[which], variable, place[which], visit[which])

    def __len__(self) -> int:
        return len(self.row)

    def __reduce__(self) -> tuple[type["Sites"], tuple[Array, ...]]:
        """The compiled parts cannot be pickled, and are built again when needed."""
        return Sites, self._parts()

    def _parts(self) -> tuple[Array, ...]:
        return self.positions, self.row, self.variable, self.place, self.visit, self.errors

    def take(self, chosen: Array | slice) -> "Sites":
        return Sites(*(part[chosen] for part in self._parts()))

    def joined(self, other: "Sites") -> "Sites":
        return Sites(*map(np.concatenate, zip(self._parts(), other._parts(), strict=True)))

    @cached_property
    def firsts(self) -> Array:
        """The first value of each visit."""
        return np.flatnonzero(np.diff(self.visit, prepend=-1)).astype(np.int32)

    @cached_property
    def compiled(self) -> _core.Sites:
        return _core.Sites(self.positions, self.variable, self.visit, self.errors)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The least distance between two places, and a bound on the greatest."""
        places = self.positions[np.flatnonzero(np.diff(self.place, prepend=-1))]
        longest = math.hypot(*np.ptp(places, axis=0)) or 1.0
        if len(places) > 20_000:  # a longer table then costs less than the search
            return 1e-10 * longest, longest
        nearest = KDTree(places).query(places, [2])[0].min()
        return float(np.clip(nearest, 1e-10 * longest, longest)), longest


def z_order(positions: Array) -> Array:
    """Codes along a curve that fills space: near codes are near points."""
    low, extent = positions.min(axis=0), np.ptp(positions, axis=0).max() or 1.0
    # The odd margins keep the points of a regular grid off the borders between cells.
    cells = (((positions - low) / extent * 0.97312345 + 0.01234567) * (1 << 17)).astype(np.int64)
    for shift, mask in _SPREAD:
        cells = (cells | cells << shift) & mask
    return cells[:, 0] << 2 | cells[:, 1] << 1 | cells[:, 2]


# Shifts and masks that put two zeros between the bits of a number.
_SPREAD = [
    (2 * width, sum(1 << (3 * width * (bit // width) + bit % width) for bit in range(17)))
    for width in (16, 8, 4, 2, 1)
]


def _coarse_to_fine(codes: Array) -> Array:
    """Ranks for sorted codes: the first point of each large cell, then of each smaller one."""
    level = (np.frexp(np.append(2**52, codes[1:] ^ codes[:-1]))[1] + 2) // 3
    shuffled = np.random.default_rng(0).permutation(len(codes))
    ranks = np.empty(len(codes), dtype=np.int64)
    ranks[shuffled[np.argsort(-level[shuffled].astype(np.int8), kind="stable")]] = range(len(codes))
    return ranks
