"""What any prediction by tiles does around its own work: masks, transforms and the output."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from spatlat._progress import progress_bar
from spatlat._types import Array
from spatlat.data.grid import Grid, wrapped, wrapped_coords
from spatlat.data.parsing.decoding import float_type
from spatlat.data.tiled import Box, Tiled, Tiling, within
from spatlat.data.transform import Transform
from spatlat.errors import warn
from spatlat.files.tile_store import Store, tile_store
from spatlat.methods.grids.choosing import as_mask
from spatlat.prediction.base import Gaussian, Prediction, far_above

_BLIND = "Some cells lack a covariate, so their predictions are NaN."


@dataclass(frozen=True, kw_only=True)
class TileWork(ABC):
    """It is sent to every worker. Beside a block may lie `where`, and `exog0`, `exog1`, …"""

    transform: Transform
    max_gap: float
    #: Whether observed cells are predicted too.
    smooths: bool = False
    largest: float = math.inf  # of the data
    #: If either is given, the one layer is the quantile with that Gaussian score, or the chance of
    #: exceeding that threshold.
    score: float | None = None
    threshold: float | None = None

    @abstractmethod
    def gaussian(
        self, block: Array, wanted: Array, window: Box, beside: Mapping[str, Array]
    ) -> tuple[Array, Array, list[str]]:
        """The mean and the std over a window, on the model's scale, and any doubts."""

    def over(
        self, data: Grid, values: Tiled, tiling: Tiling, path: Any, progress: bool
    ) -> Prediction:
        """Lazily, or else written to a store. `values` are the data's, with what lies beside."""
        doubts, dtype = [], float_type(values.dtype)
        if path is None:
            mean, std = values.mapped(partial(self.layers, dtype), tiling, 2, dtype)
        else:
            count, tile = math.prod(map(len, tiling.chunks)), tuple(x[0] for x in tiling.chunks)
            with tile_store(path, data, tile, dtype) as store:
                written = values.each(partial(self._write, store, dtype), tiling)
                shown = progress_bar("kriging tiles", count, progress, written)
                doubts = sorted(values.total(shown, frozenset.union))
            mean, std = store.read(path)
        law = None if self.transform.is_identity else _ByTiles(data, values, self, tiling)
        mean, std = wrapped(data, mean), wrapped(data, std, "std")
        return Prediction(mean, std, wrapped_coords(data), doubts, _distribution=law)

    def layers(self, dtype: Any, block: Array, window: Box, core: Box, **beside: Array) -> Array:
        layers, doubts = self._layers(dtype, block, window, core, beside)
        warn(doubts)
        return layers

    def _write(
        self, store: Store, dtype: Any, block: Array, window: Box, core: Box, **beside: Array
    ) -> frozenset[str]:
        layers, doubts = self._layers(dtype, block, window, core, beside)
        store.write(core, layers)
        return frozenset(doubts)

    def _layers(
        self, dtype: Any, block: Array, window: Box, core: Box, beside: Mapping[str, Array]
    ) -> tuple[Array, list[str]]:
        inner, transform, gaps = within(core, window), self.transform, np.isnan(block)
        wanted = np.zeros(block.shape, bool)
        wanted[inner] = gaps[inner] | self.smooths
        if "where" in beside:
            wanted &= as_mask(beside["where"])
        if self.max_gap < math.inf:
            wanted &= not gaps.all() and distance_transform_edt(gaps) <= self.max_gap
        mean, std, doubts = self.gaussian(block, wanted, window, beside)
        law, known = Gaussian(transform, mean[inner], std[inner]), block[inner]
        if self.threshold is not None:
            found, known = [law.exceedance(self.threshold)], known.astype(float) > self.threshold
        elif self.score is not None:
            found = [law.quantile(self.score)]
        else:
            found = list(transform.moments(law.mean, law.std))
            doubts = doubts + far_above(transform, found[0], self.largest)
        layers, unknown = np.array(found, dtype), np.isnan(law.mean)
        np.copyto(layers[0], known, where=~wanted[inner])
        layers[:, unknown | (gaps & ~wanted)[inner]] = np.nan
        blind = "exog0" in beside and (unknown & wanted[inner]).any()
        return layers, doubts + [_BLIND] * bool(blind)


def with_companions(values: Tiled, where: Any, exog: Mapping[str, Any]) -> Tiled:
    beside = {f"exog{i}": x for i, x in enumerate(exog.values())}
    return values.beside(beside | ({} if where is None else {"where": where}))


@dataclass(frozen=True)
class _ByTiles:
    """A `Distribution` that predicts each tile again."""

    data: Grid
    values: Tiled
    work: TileWork
    tiling: Tiling

    def quantile(self, score: float) -> Any:
        return self._layer(replace(self.work, score=score))

    def exceedance(self, threshold: Any) -> Any:
        return self._layer(replace(self.work, threshold=threshold))

    def _layer(self, work: TileWork) -> Any:
        dtype = float_type(self.values.dtype)
        layers = self.values.mapped(partial(work.layers, dtype), self.tiling, 1, dtype)
        return wrapped(self.data, layers[0])
