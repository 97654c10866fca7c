"""Gaussian models of regions: their speed against R's spatialreg, and their intervals."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

import spatlat as sl
from bench.harness import Row, case, peak_bytes, seconds, versus
from bench.rivals import spatialreg, spatialreg_on
from spatlat.errors import quietly

#: Each model, its coefficients, and spatialreg's call.
MODELS: dict[str, tuple[Any, dict[str, float], str]] = {
    "lag": (sl.SpatialLag, {"rho": 0.6}, "lagsarlm({})"),
    "error": (sl.SpatialError, {"rho": 0.6}, "errorsarlm({})"),
    "Durbin": (partial(sl.SpatialLag, durbin=True), {"rho": 0.6}, "lagsarlm({}, Durbin = TRUE)"),
    "Durbin error": (
        partial(sl.SpatialError, durbin=True),
        {"rho": 0.6},
        "errorsarlm({}, Durbin = TRUE)",
    ),
    "SAC": (sl.SAC, {"rho": 0.5, "lambda": 0.3}, "sacsarlm({})"),
    "CAR": (sl.SpatialCAR, {"rho": 0.12}, "spautolm({}, family = 'CAR', interval = c(-.24, .145))"),
    "SLX": (sl.SLX, {}, "lmSLX(y ~ x, d, w)"),
}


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


def voronoi(n: int) -> tuple[Any, Any]:
    """Binary and standardised weights between the Voronoi cells of random points."""
    points = np.random.default_rng(0).random((n, 2))
    starts, columns = Delaunay(points).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(columns)), columns, starts)).sorted_indices()
    return links, (sparse.diags_array(1 / links.sum(axis=1)) @ links).sorted_indices()


def source(name: str, links: Any, W: Any) -> tuple[Any, pd.DataFrame, Any]:
    """The model's weights; a table with a correlated covariate; and a fit that holds the truth."""
    make, own, _ = MODELS[name]
    x, y = np.random.default_rng(1).normal(size=(2, W.shape[0]))
    table, weights = pd.DataFrame({"x": x + W @ x, "y": y}), links if name == "CAR" else W
    model = make(weights)
    truth = (
        own
        | {"sigma2": 1, "const": 1, "x": 2}
        | ({"W.x": -1} if getattr(model, "durbin", 0) else {})
    )
    return weights, table, sl.fit(model, table, formula="y ~ x", fixed=truth)


def fitted(name: str, weights: Any, table: pd.DataFrame, **options: Any) -> Any:
    """With a new model, since a model keeps what it learns about W."""
    return sl.fit(MODELS[name][0](weights), table, formula="y ~ x", **options)


@case
def models() -> Iterator[Row]:
    """How many times less CPU time than spatialreg's sparse Cholesky methods, on 25,000 Voronoi
    cells. SLX has no determinant, and is least squares in both."""
    (links, W), gaps = voronoi(25_000), []
    for name, (*_, call) in MODELS.items():
        weights, table, truth = source(name, links, W)
        table["y"] = truth.simulate(2)
        fit = partial(fitted, name, weights, table)
        (ours,) = seconds(fit, repeat=3, clock=time.process_time)
        method = "Matrix_J" if name == "CAR" else "Matrix"  # which fails on these binary weights
        call = call.format(f"y ~ x, d, listw = w, method = '{method}'")
        theirs, llf = spatialreg_on(links, "B" if name == "CAR" else "W", call, table)
        gaps.append(llf - fit().llf)
        yield Row(name, theirs / ours, low=5, note=versus(ours, theirs))
    yield Row("largest difference in log-likelihood", max(np.abs(gaps)), high=1e-3)


@case
def large() -> Iterator[Row]:
    """CPU seconds on 100,000 Voronoi cells."""
    W, table, truth = source("lag", *voronoi(100_000))
    table["y"] = truth.simulate(2)
    gappy = table.assign(y=table["y"].mask(np.random.default_rng(3).random(len(table)) < 0.1))
    calls = {
        "tests of dependence": lambda: sl.dependence_tests(W, table, formula="y ~ x"),
        "a Durbin model and its effects": lambda: fitted("Durbin", W, table).impacts(),
        "a lag model, and the missing tenth predicted": lambda: fitted("lag", W, gappy).predict(),
    }
    for what, call in calls.items():
        yield Row(what, *seconds(call, repeat=1, clock=time.process_time))


@case
def coverage() -> Iterator[Row]:
    """Of default 95% intervals, in 400 simulations on 100 Voronoi cells."""
    links, W = voronoi(100)
    for name in MODELS:
        weights, table, truth = source(name, links, W)
        model, inside = MODELS[name][0](weights), []
        for y in truth.simulate(4, draws=400):
            with quietly():
                low, high = (
                    sl.fit(model, table.assign(y=y), formula="y ~ x").conf_int().T.to_numpy()
                )
            inside.append((low <= truth.params) & (truth.params <= high))
        for label, share in pd.DataFrame(inside).mean().drop("sigma2").items():
            yield Row(f"{name}: {label}", share, 0.92, 0.98)
