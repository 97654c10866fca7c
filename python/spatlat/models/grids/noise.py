"""Distributions of the noise that drives a simulation."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from spatlat._types import Array, Shape
from spatlat.errors import ModelError

Source: TypeAlias = Callable[[np.random.Generator, Shape], Array]
Noise: TypeAlias = str | Source

_STANDARD: dict[str, Source] = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "exponential": lambda rng, shape: rng.standard_exponential(shape) - 1,
    "laplace": lambda rng, shape: rng.laplace(0, 0.5**0.5, shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
}


def noise_source(noise: Noise) -> Source:
    if isinstance(noise, str) and noise in _STANDARD:
        return _STANDARD[noise]
    if not callable(noise):
        raise ModelError(f"noise must be {', '.join(_STANDARD)} or a function, not {noise!r}.")

    def checked(rng: np.random.Generator, shape: Shape) -> Array:
        values = np.asarray(noise(rng, shape), dtype=float)
        if values.shape != shape or not np.isfinite(values).all():
            raise ModelError("noise(rng, shape) must return finite values of that shape.")
        return values

    return checked
