"""How many times faster spatlat is than other packages, on the same data."""

import contextlib
import io
from collections.abc import Iterator

import numpy as np

import spatlat as sl
from bench.cases.speed import fitter, rook_field
from bench.harness import Row, case, seconds, versus
from bench.rivals import package, spatialreg


@case
def spreg() -> Iterator[Row]:
    """A one-coefficient rook SAR on 300², against spreg's moment estimator."""
    x = rook_field((300, 300))
    weights = package("libpysal").weights.lat2W(300, 300)
    weights.transform = "r"
    noise = np.random.default_rng(0).normal(size=(x.size, 1))  # spreg needs a regressor
    rival = package("spreg").GM_Error_Het
    fit = fitter(sl.SAR("rook", tie="all"), x)
    with contextlib.redirect_stdout(io.StringIO()):
        (theirs,) = seconds(lambda: rival(x.reshape(-1, 1), noise, weights), repeat=3)
    (ours,) = seconds(fit)
    yield Row("GM_Error_Het", theirs / ours, low=100, note=versus(ours, theirs))


@case
def spautolm() -> Iterator[Row]:
    """The same fit, against R's spatialreg."""
    x = rook_field((300, 300))
    theirs, rho = spatialreg('spautolm(y ~ 1, d, listw = w, method = "Matrix")', "lambda", y=x)
    model = sl.SAR("rook", tie="all")
    (ours,) = seconds(fitter(model, x))
    note = f"{versus(ours, theirs)}; 4φ = {4 * sl.fit(model, x).params['ar']:.4f} and {rho:.4f}"
    yield Row("spautolm", theirs / ours, low=1000, note=note)
