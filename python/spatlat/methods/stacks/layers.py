"""A cube as a list of images."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from spatlat import _core
from spatlat._types import Array
from spatlat.data.grid import Grid, as_grid, describe, unrolled
from spatlat.data.origin import origin
from spatlat.data.parsing.decoding import is_labelled
from spatlat.errors import DataError, ModelError, listing
from spatlat.files.gridded.schedules import evened, marked

_NAMES = ("time", "t", "date", "day", "doy", "month", "year", "band", "bands", "channel", "layer")
_MOST_LEVELS = 12


def as_cube(data: Any) -> Grid:
    """As a grid; but a labelled cube's dates need keep no schedule, as a folder's need not."""
    if is_labelled(data) and sum(n > 1 for n in getattr(data, "shape", ())) > 2:
        for dim, index in data.indexes.items():
            times = data[dim].to_numpy()
            ordered = index.is_unique and index.is_monotonic_increasing
            if times.dtype.kind == "M" and ordered and marked(times):
                grid = Grid(data.assign_coords({dim: evened(times)}))
                labels: Any = origin(grid).labels
                labels.blank = labels.blank.assign_coords({dim: data[dim]})
                return grid
    return as_grid(data)


def layer_axis(grid: Grid, layers: Any) -> int | None:
    """The axis of dates or bands: the one given, or one labelled so, or else the first of three."""
    names = list(grid.coords)
    if layers is None:
        dated = _dated(grid)
        known = [i for i, name in enumerate(names) if name.lower() in _NAMES or name in dated]
        return None if grid.ndim < 3 else known[0] if known else 0 if grid.ndim == 3 else None
    if grid.ndim < 2:
        raise ModelError("layers= needs a grid of two axes or more.")
    if isinstance(layers, str) and layers in names:
        return names.index(layers)
    if (
        isinstance(layers, Integral)
        and not isinstance(layers, bool)
        and layers in range(-grid.ndim, grid.ndim)
    ):
        return int(layers) % grid.ndim
    raise ModelError(f"layers must be an axis's number or name ({listing(names)}), not {layers!r}.")


def _dated(grid: Grid) -> list[str]:
    labels = origin(grid).labels
    return [str(x) for x in labels.dims if labels.blank[x].dtype.kind in "mM"] if labels else []


class Layers:
    """The last two axes but that of the layers make the plane, and any others make more layers.

    The plane is widened: round a seam, and then to lengths that transform quickly.
    """

    def __init__(self, grid: Grid, axis: int) -> None:
        others = [i for i in range(grid.ndim) if i != axis]
        self.axes = [*others[:-2], axis, *others[-2:]]
        self._shape = [grid.shape[i] for i in self.axes]
        self.plane = (1, *(grid.shape[i] for i in others))[-2:]
        self.count, self.length = math.prod(grid.shape) // math.prod(self.plane), grid.shape[axis]
        self._seams = (0, *(grid.shape[i] // 4 * (i in grid.wrap) for i in others))[-2:]
        self._turns = (1, *(origin(grid).turns.get(i, grid.shape[i]) for i in others))[-2:]
        self._spacing = (1.0, *(grid.spacing[i] for i in others))[-2:]
        sides = zip(self.plane, self._seams, strict=True)
        self.wide = tuple(_core.smooth_length(n + 2 * seam) for n, seam in sides)

    def images(self, values: Array) -> Array:
        """[layers, rows, columns]"""
        return np.transpose(values, self.axes).reshape(self.count, *self.plane)

    def cube(self, images: Array) -> Array:
        return np.transpose(images.reshape(self._shape), np.argsort(self.axes))

    def as_grid(self, image: Array) -> Grid:
        grid = Grid(image, self._spacing, wrap=np.flatnonzero(self._seams).tolist())
        origin(grid).turns = {axis: self._turns[axis] for axis in grid.wrap}
        return grid

    def widened(self, image: Array) -> Array:
        """Flat, with NaN beyond the edges."""
        if margins := {axis: seam for axis, seam in enumerate(self._seams) if seam}:
            image = unrolled(self.as_grid(image), margins)[0].values
        wide = np.full(self.wide, np.nan, np.float32)
        wide[: len(image), : image.shape[1]] = image
        return wide.ravel()

    def narrowed(self, wide: Array) -> Array:
        """A view, from [..., cells]."""
        rows, cols = (
            slice(seam, seam + n) for seam, n in zip(self._seams, self.plane, strict=True)
        )
        return wide.reshape(*wide.shape[:-1], *self.wide)[..., rows, cols]

    def covariates(self, exog: dict[str, Array]) -> Iterator[tuple[str, int | None, Array]]:
        """Each image of each covariate: its name, and the layer that it is for, or None for all."""
        for name, values in exog.items():
            images = self.images(values)
            same = all(_equal(image, images[0]) for image in images[1:])
            for t, image in enumerate(images[:1] if same else images):
                label = name if same else f"{name} {t}"
                for level, numbers in _numbers(name, image):
                    if np.fmax.reduce(numbers, axis=None) > np.fmin.reduce(numbers, axis=None):
                        yield label + level, None if same else t, numbers

    def __repr__(self) -> str:
        return f"{self.count:,} layer{'s' * (self.count != 1)} of {describe(self.plane)}"


def _equal(one: Array, other: Array) -> bool:
    return bool(((one == other) | (pd.isna(one) & pd.isna(other))).all())


def _numbers(name: str, image: Array) -> list[tuple[str, Array]]:
    if image.dtype.kind in "fiub":
        if np.isinf(image).any():
            raise DataError(f"The covariate {name!r} has infinite values; set them to NaN.")
        return [("", image.astype(float))]
    codes, levels = pd.factorize(image.ravel(), sort=True)
    if len(levels) > _MOST_LEVELS:
        raise DataError(f"A stack takes at most {_MOST_LEVELS} levels, and {name!r} has more.")
    codes = np.where(codes < 0, np.nan, codes).reshape(image.shape)
    return [(f"={x}", (codes == k) + 0 * codes) for k, x in enumerate(levels) if k]
