"""The law of a stack: a spectrum that the layers share, and in each band a regression of each layer
on a few others."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from spatlat import _core
from spatlat._types import Array, Shape
from spatlat.models.law import Law
from spatlat.models.stacks.bands import Bands


class Parts(NamedTuple):
    """The parameters. All but the first two are of layers less their mean, over their scale."""

    mean: Array
    scale: Array
    heights: Array  # see `Bands.log_spectrum`
    deviations: Array  # [bands, layers], given the parents
    slopes: Array  # [bands, layers, parents]


class StackLaw(Law):
    labels: tuple[str, ...] = ()
    scaled = False

    def __init__(self, model: Any) -> None:
        self.model = model

    def on(self, shape: Shape, names: Sequence[str], parents: Array) -> Self:
        """`parents[t]` holds earlier layers, and then −1."""
        law = self._copy()
        vars(law).pop("bands", None)
        law._bind(shape, names, parents)
        return law

    def _bind(self, shape: Shape, names: Sequence[str], parents: Array) -> None:
        self.shape, self.names, self.parents = shape, names, parents.astype(np.int32)
        links = [f"{names[t]},{names[parents[t, k]]}" for t, k in np.argwhere(parents >= 0)]
        bands = range(self.bands.count)
        self.labels = (
            *(f"{part}[{name}]" for part in ("mean", "scale") for name in names),
            *(f"spectrum[{depth:g}]" for depth in self.bands.knots),
            *(f"tilt[{depth:g}]" for depth in self.bands.tilt_knots),
            *(f"sd[{name};{band}]" for band in bands for name in names),
            *(f"slope[{link};{band}]" for band in bands for link in links),
        )

    @cached_property
    def bands(self) -> Bands:
        return Bands(self.shape)

    def parts(self, theta: Array) -> Parts:
        layers, bands = len(self.names), self.bands
        sizes = layers, layers, len(bands.knots) + len(bands.tilt_knots), layers * bands.count
        mean, scale, heights, deviations, rest = np.split(theta, np.cumsum(sizes))
        slopes = np.zeros((bands.count, *self.parents.shape))
        slopes[:, self.parents >= 0] = rest.reshape(bands.count, -1)
        return Parts(mean, scale, heights, deviations.reshape(-1, layers), slopes)

    def joined(self, parts: Parts) -> Array:
        return np.concatenate([*parts[:4], parts.slopes[:, self.parents >= 0]], axis=None)

    def spectrum(self, parts: Parts, logs: Array | None = None) -> _core.CrossSpectrum:
        """`logs` stands in for the logarithm of the shared spectrum."""
        logs = self.bands.log_spectrum(parts.heights) if logs is None else logs
        slopes, scale = parts.slopes.reshape(self.bands.count, -1), np.exp(logs / 2)
        return _core.CrossSpectrum(self.parents, slopes, parts.deviations, scale.astype(np.float32))

    def root(self, parts: Parts, band: int) -> sparse.csr_array:
        """L, where L′L is the precision between the layers in a band."""
        child, k = np.nonzero(self.parents >= 0)
        entries = parts.slopes[band, child, k], (child, self.parents[child, k])
        links = sparse.csr_array(entries, shape=(len(self.names),) * 2)
        unit = sparse.eye_array(len(self.names))
        return sparse.csr_array((unit - links) / parts.deviations[band][:, None])

    def __getstate__(self) -> dict[str, Any]:
        """The bands hold a compiled object."""
        return {name: value for name, value in vars(self).items() if name != "bands"}
