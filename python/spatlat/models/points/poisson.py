"""Draws of a CARMA field that is driven by a compound Poisson sheet."""

import numpy as np

from spatlat._types import Array
from spatlat.models.points.field import Field


def poisson_draw(
    field: Field,
    theta: Array,
    coords: Array,
    lonlat: bool,
    intensity: float | None,
    rng: np.random.Generator,
) -> Array:
    raise NotImplementedError
