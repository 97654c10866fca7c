"""Small symmetric matrices, in any units."""

import numpy as np
from scipy.linalg.lapack import dsyevd

from spatlat._types import Array


def invert(information: Array) -> Array:
    """The inverse, whatever the units of the parameters. A singular direction comes out huge."""
    if information.size <= 1 and (information > 0).all():
        return 1 / information
    scale = np.sqrt(np.abs(information.diagonal()))
    scale[scale == 0] = 1
    # For a few parameters, NumPy's eigh spends most of its time on the way to this routine.
    values, vectors, failed = dsyevd(information / scale / scale[:, None], lower=1)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    vectors /= scale[:, None]
    return (vectors / np.maximum(values, 1e-14)) @ vectors.T


def sandwich(bread: Array, meat: Array | None, free: Array) -> Array:
    """bread⁻¹ meat bread⁻¹, or bread⁻¹ alone, over the free parameters; zero elsewhere."""
    if meat is None and free.all():
        return invert(bread)
    block = np.ix_(free, free)
    inverse, cov = invert(bread[block]), np.zeros(bread.shape)
    cov[block] = inverse if meat is None else inverse @ meat[block] @ inverse
    return cov
