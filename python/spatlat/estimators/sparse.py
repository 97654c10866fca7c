"""The determinant of a sparse filter matrix."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import splu


class Factor(NamedTuple):
    log_det: float
    lu: Any  # SciPy's SuperLU object


def factorise(matrix: Any) -> Factor | None:
    """None unless every pivot is positive, as it is between the identity and singularity."""
    try:
        lu = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()
    return Factor(float(np.log(pivots).sum()), lu) if pivots.min() > 0 else None
