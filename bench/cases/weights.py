"""Spatial lag and error fits on a 300² lattice, against R's spatialreg."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import spatlat as sl
from bench.harness import Row, case, peak_bytes, seconds, versus
from bench.rivals import spatialreg


def against(kind: type, function: str, coefficient: str) -> Iterator[Row]:
    W = sl.lattice_weights((300, 300), standardize=True)
    x, noise = np.random.default_rng(0).normal(size=(2, W.shape[0]))
    A, trend = sparse.eye_array(len(x)) - 0.8 * W, 1 + 2 * x
    y = spsolve(A.tocsc(), noise + (trend if kind is sl.SpatialLag else A @ trend))
    fits = []

    def fit() -> None:  # a new model each time, since a model keeps what it learns about W
        fits.append(sl.fit(kind(W), y, exog={"x": x}))

    yield Row("memory added by the fit, GB", peak_bytes(fit) / 1e9, high=1)
    (ours,) = seconds(fit, repeat=1)  # the rival is timed once too
    call = f'{function}(y ~ x, d, listw = w, method = "Matrix")'
    theirs, rho = spatialreg(call, coefficient, y=y, x=x)
    yield Row(f"times faster than {function}", theirs / ours, low=3, note=versus(ours, theirs))
    yield Row("difference in rho", abs(fits[-1].params["rho"] - rho), high=1e-4)


@case
def lag() -> Iterator[Row]:
    """A lag model with one covariate and standard errors; row-standardised rook weights."""
    yield from against(sl.SpatialLag, "lagsarlm", "rho")


@case
def error() -> Iterator[Row]:
    """The same for an error model."""
    yield from against(sl.SpatialError, "errorsarlm", "lambda")
