"""Which values are near each other, as a model's correlation measures it."""

from functools import cached_property
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.sites import Sites

_STEP = 0.4  # of a rounded metric, relative to itself


class Frame:
    """Coordinates that move with the places, so that no rotation, shift or change of units can
    alter a choice of neighbours. Where the places are symmetric, the largest of `marks` decides."""

    def __init__(self, places: Array, metric: Array, marks: Array) -> None:
        self.centre = places.mean(axis=0)
        stretch = np.eye(places.shape[1])[:, : len(metric) or None]
        stretch = stretch @ metric.T if metric.size else stretch
        white, sizes, turn = np.linalg.svd((places - self.centre) @ stretch, full_matrices=False)
        rank = int(np.count_nonzero(sizes > 1e-8 * sizes[0])) or 1
        white, sizes, axes = white[:, :rank], sizes[:rank] if sizes[0] else np.ones(1), []
        for _ in range(rank):
            lengths = np.einsum("ij,ij->i", white, white)
            farthest = np.flatnonzero(lengths >= (1 - 1e-7) * lengths.max())
            axis = white[farthest[marks[farthest].argmax()]]
            axes.append(axis := axis / np.linalg.norm(axis))
            white = white - np.outer(white @ axis, axis)
        root: Any = np.linalg.qr(sizes[:, None] * np.transpose(axes), mode="r")
        root *= np.sign(root.diagonal())[:, None] / abs(root[0, 0])
        #: The metric, in a form that only the places decide. Equal ones give equal neighbours.
        self.shape = _rounded(root) if metric.size else root
        self._map = stretch @ (turn[:rank].T / sizes) @ np.transpose(axes) @ self.shape.T

    def __call__(self, positions: Array) -> Array:
        return (positions - self.centre) @ self._map


def _rounded(root: Array) -> Array:
    """So that estimates which differ a little share their neighbours."""
    diagonal = np.exp(_STEP * np.round(np.log(root.diagonal()) / _STEP))
    step = _STEP * np.minimum.accumulate(diagonal[::-1])[::-1]
    above = np.triu(root, 1) * (diagonal / root.diagonal())[:, None]
    return np.diag(diagonal) + step * np.round(above / step) + 0.0


class Nearness:
    """Visits go from coarse to fine: each is the farthest from all before it (Guinness 2018).
    With no frame they keep their own order and coordinates."""

    def __init__(self, sites: Sites, frame: Frame | None = None, marks: Any = None) -> None:
        self.sites, self._frame = sites, frame
        at = sites.positions[sites.firsts]
        at = frame(at) if frame else at[:, : 3 if np.ptp(at[:, 2]) else 2]
        self._low, self._extent = at.min(axis=0), np.ptp(at, axis=0).max() or 1.0
        #: Of each visit.
        self.points = self._single(at)
        #: The visits, from coarse to fine.
        self.order = np.arange(len(at))
        if frame:
            mixed = np.lexsort((marks, *self.points.T))[
                np.random.default_rng(0).permutation(len(at))
            ]
            points = self.points[mixed]
            first = np.argmin(np.sum((points - points.mean(axis=0, dtype=float)) ** 2, axis=1))
            tree = _core.NeighbourTree(points, np.zeros(len(at), np.int32))
            self.order = mixed[tree.spread_out(int(first))]

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("index", "_tree")}

    @cached_property
    def index(self) -> _core.PointIndex:
        ranks, visit = np.argsort(self.order).astype(np.int32), self.sites.visit
        return _core.PointIndex(self.sites.compiled, self.points[visit], ranks[visit])

    def terms(self, neighbours: int, visits: Array | slice = slice(None)) -> Array:
        """For each visit, its first value and the nearest earlier ones of each variable."""
        return self.index.earlier(self.sites.firsts[visits], neighbours)

    def placed(self, positions: Array) -> Array:
        """As `points` are."""
        assert self._frame
        return self._single(self._frame(positions))

    def closest(self, points: Array, count: int) -> Array:
        """[points, count]: the ranks of the nearest visits, nearest first."""
        every = np.full(len(points), len(self.order), np.int32)
        return _core.find_terms(self._tree, every, points, every, min(count, len(self.order)))[
            :, 1:
        ]

    def anchors(self, positions: Array, within: tuple[int, int]) -> tuple[Array, Array]:
        """For each position a visit close by, which many share; and whether it lies in a gap. The
        anchor's nearest so many, the second number in a gap, hold the position's own nearest."""
        ordered, points = self.points[self.order], self.placed(positions)
        nearest, which = np.unique(self.closest(points, 1).ravel(), return_inverse=True)
        radii = np.square(ordered[self.closest(ordered[nearest], 16)[:, -1]] - ordered[nearest])
        far = (
            np.square(points - ordered[nearest[which]]).sum(axis=1)
            > 1.001 * radii.sum(axis=1)[which]
        )
        anchors = np.empty(len(points), int)
        for chosen, count in zip((~far, far), within, strict=True):
            own, back = np.unique(nearest[which[chosen]], return_inverse=True)
            first = self.closest(ordered[own], count // 4).min(axis=1)
            distinct, slots = np.unique(first, return_inverse=True)
            held = (self.closest(ordered[distinct], count)[slots] == own[:, None]).any(axis=1)
            anchors[chosen] = np.where(held, first, own)[back]
        return self.order[anchors], far

    @cached_property
    def _tree(self) -> _core.NeighbourTree:
        return _core.NeighbourTree(self.points[self.order], np.zeros(len(self.order), np.int32))

    def _single(self, at: Array) -> Array:
        """The data land in [1, 2], where floats are evenly spaced, so rounding breaks no ties."""
        return np.clip(1 + (at - self._low) / self._extent, -1e15, 1e15).astype(
            np.float32, order="C"
        )
