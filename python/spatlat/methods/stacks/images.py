"""The images that a stack is fitted to: which are kept, in what order, and who leans on whom."""

from functools import cached_property
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.errors import DataError
from spatlat.methods.stacks.gaps import Gaps
from spatlat.methods.stacks.layers import Layers
from spatlat.models.stacks.law import StackLaw

#: The fewest cells of an image that a spectrum can be had from.
FEWEST = 64
_CLEAREST, _NEAREST = 12, 8  # of the layers before it, each is regressed on so many


class Images:
    """First the covariates, and then the layers that have any value, from the clearest down."""

    def __init__(
        self, law: StackLaw, layers: Layers, values: Array, exog: dict[str, Array]
    ) -> None:
        self.layers, self.values = layers, layers.images(values)
        #: The number of observed cells in each layer of the data.
        self.counts = np.array([np.count_nonzero(np.isfinite(image)) for image in self.values])
        self.nobs, cells = int(self.counts.sum()), self.values[0].size
        if infinite := sum(np.count_nonzero(np.isinf(image)) for image in self.values):
            raise DataError(f"The grid has infinite values in {infinite} cells; set them to NaN.")
        #: The layers that are kept.
        self.order = np.argsort(-self.counts, kind="stable")[: np.count_nonzero(self.counts)]
        if cells < FEWEST or self.nobs < FEWEST or len(self.order) < 2:
            raise DataError(
                f"Stack() needs values in two layers, and {FEWEST} cells in a layer; these are "
                f"{layers}, with {self.nobs:,} values in {len(self.order)}."
            )
        covariates = list(layers.covariates(exog))
        #: Where the data's own layers begin.
        self.first = len(covariates)
        self._all = [image for *_, image in covariates] + [self.values[t] for t in self.order]
        #: The share of each that is observed; zero for a covariate.
        self.weights = np.r_[np.zeros(self.first), self.counts[self.order] / cells]
        names = [name for name, *_ in covariates] + [str(t) for t in self.order]
        self.law = law.on(layers.wide, names, self._parents([t for _, t, _ in covariates]))

    def _parents(self, dates: list[int | None]) -> Array:
        families: list[Any] = [[]] * self.first
        for k, t in enumerate(self.order):
            rest = np.arange(_CLEAREST, k)
            rest = rest[np.argsort(np.abs(self.order[rest] - t), kind="stable")[:_NEAREST]]
            own = [i for i, date in enumerate(dates) if date in (None, t)]
            families.append([*own, *(self.first + np.r_[: min(k, _CLEAREST), rest])])
        most = max(map(len, families))
        return np.array([family + [-1] * (most - len(family)) for family in families])

    @cached_property
    def gaps(self) -> Gaps:
        missing = [np.isnan(self.layers.widened(0 * image)) for image in self._all]
        return Gaps(self.law, np.array(missing))

    def levels(self) -> tuple[Array, Array]:
        """Each image's mean, and the size of its steps between neighbours. Where a layer shows few
        of those, or none, it takes the size of the others'."""
        mean = np.array([np.nanmean(image, dtype=float) for image in self._all])
        sizes, counts = np.array([_steps(image) for image in self._all]).T
        if not (known := (sizes > 0) & (self.weights > 0)).any():
            raise DataError("Each layer is constant, so there is no correlation to estimate.")
        usual = np.exp(np.average(np.log(sizes[known]), weights=counts[known]))
        trust = np.where(self.weights > 0, counts / (counts + 10), 1)
        return mean, usual * np.where(sizes > 0, sizes / usual, 1e-3) ** trust

    def standardised(self, mean: Array, scale: Array) -> Array:
        """[images, cells], with zero where they are missing."""
        x = np.empty(self.gaps.missing.shape, np.float32)
        for t, image in enumerate(self._all):
            x[t] = np.nan_to_num(self.layers.widened((image - mean[t]) / scale[t]), copy=False)
        return x

    def __getstate__(self) -> dict[str, Any]:
        """The gaps hold a compiled object."""
        return {name: value for name, value in vars(self).items() if name != "gaps"}


def _steps(image: Array) -> tuple[float, int]:
    """Their root mean square and their number; between scattered cells, if none are neighbours."""
    steps = np.concatenate([np.diff(image, axis=axis) for axis in (0, 1)], axis=None)
    if not len(steps := steps[~np.isnan(steps)]) or not steps.any():
        steps = np.diff(image[~np.isnan(image)])
    largest = float(np.abs(steps).max(initial=0))
    return largest and largest * float(np.sqrt(np.mean((steps / largest) ** 2))), len(steps)
