"""An autoregression's filter and inverse spectrum as finite sums."""

from functools import lru_cache

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.models.grids.stencil import Stencil


@lru_cache(maxsize=16)  # equal models are often built again and again
def expanded(stencil: Stencil | None, ndim: int) -> _core.Expansion:
    """A stencil's filter, multiplied out."""
    return _core.Expansion([list(f.values()) for f in stencil._factors] if stencil else [], ndim)


def differences(offsets: Array) -> Array:
    """Every lag between two of the offsets."""
    return np.unique((offsets[:, None] - offsets).reshape(-1, offsets.shape[1]), axis=0)
