"""The Gibbs sampler of Matsuda and Yuan (2020), with random knots and sub-regions."""

from typing import Any

from spatlat._types import Array, Seed
from spatlat.estimators.points.problem import PointFit


def gibbs(
    fit: PointFit, coords: Array, terms: Array, seed: Seed, progress: bool, **options: Any
) -> tuple[Array, Array]:
    """The mean and the standard deviation, [n, variables], on the model's scale."""
    raise NotImplementedError
