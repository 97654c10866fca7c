"""Product rules for averaging over frequency."""

from functools import reduce
from typing import TypeAlias

import numpy as np

from spatlat import _core
from spatlat._types import Array, Shape

Rule: TypeAlias = list[_core.FrequencyAxis]


def fft_rule(shape: Shape) -> Rule:
    """The frequencies of `rfftn`."""
    return [_core.fourier_axis(n, i == len(shape) - 1) for i, n in enumerate(shape)]


def node_weights(rule: Rule) -> Array:
    """The weight of each node, in row-major order."""
    return np.ravel(reduce(np.multiply.outer, [axis.weights for axis in rule]))


def node_points(rule: Rule) -> Array:
    """[..., d]: the frequency at each node."""
    return np.stack(np.meshgrid(*(axis.nodes for axis in rule), indexing="ij"), axis=-1)
