"""How many times faster spatlat is than other packages, on the same data."""

from collections.abc import Iterator

import spatlat as sl
from bench.cases.speed import fitter, rook_field
from bench.harness import Row, case, seconds, versus
from bench.rivals import debiased_whittle, spatialreg, spreg_moments


@case
def spreg() -> Iterator[Row]:
    """A one-coefficient rook SAR on 300², against spreg's moment estimator."""
    x = rook_field((300, 300))
    (theirs,) = seconds(spreg_moments(x), repeat=3)
    (ours,) = seconds(fitter(sl.SAR("rook", tie="all"), x))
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


@case
def debiased() -> Iterator[Row]:
    """An exponential covariance on 512². Only our time includes standard errors."""
    model = sl.Matern(0.5)
    x = model.simulate({"range": 10, "sigma2": 1}, (512, 512), seed=1)
    theirs, *estimates = debiased_whittle(x)
    found = sl.fit(model, x, "debiased", mean=False).params
    (ours,) = seconds(fitter(model, x, method="debiased", mean=False), repeat=3)
    yield Row("debiased-spatial-whittle", theirs / ours, low=5, note=versus(ours, theirs))
    yield Row("relative difference of the estimates", abs(found / estimates - 1).max(), high=1e-3)
