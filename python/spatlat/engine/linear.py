"""Small symmetric matrices, in any units."""

import numpy as np

from spatlat._types import Array


def invert(information: Array) -> Array:
    """The inverse, whatever the units of the parameters. A singular direction comes out huge."""
    if information.shape == (1, 1) and information[0, 0] > 0:
        return 1 / information
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    vectors /= scale[:, None]
    return (vectors / np.maximum(values, 1e-14)) @ vectors.T


def sandwich(bread: Array, meat: Array | None, free: Array) -> Array:
    """bread⁻¹ meat bread⁻¹, or bread⁻¹ alone, over the free parameters; zero elsewhere."""
    block = np.ix_(free, free)
    inverse, cov = invert(bread[block]), np.zeros(bread.shape)
    cov[block] = inverse if meat is None else inverse @ meat[block] @ inverse
    return cov
