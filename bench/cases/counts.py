"""Counts over a latent field: the coverage of intervals, time and memory."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import spatlat as sl
from bench.cases.weights import voronoi
from bench.harness import Row, case, peak_bytes, seconds, versus
from bench.rivals import in_r


def disease(model: Any, params: dict[str, float], expected: float, family: str, seed: int) -> Any:
    """The table, with the true rate. Exposures vary by a factor of e either way."""
    rng = np.random.default_rng([18, seed])
    field = model.simulate(params, rng)
    x, size = rng.normal(size=len(field)), np.exp(rng.uniform(-1, 1, len(field))) / 1.175
    eta = -2 + 0.3 * x + field
    size = np.ceil(size * expected * np.exp(2))
    rate = expit(eta) if family == "binomial" else np.exp(eta)
    mean = size * rate * (rng.gamma(10, 0.1, len(x)) if family == "negbin" else 1)
    y = rng.binomial(size.astype(int), rate) if family == "binomial" else rng.poisson(mean)
    return pd.DataFrame({"y": y, "x": x, "n": size, "rate": rate})


def fitted(model: Any, table: pd.DataFrame, family: str = "poisson") -> Any:
    size = {"trials" if family == "binomial" else "exposure": "n"}
    return sl.fit(model, table, formula="y ~ x", family=family, **size)


@case
def coverage(runs: int = 200) -> Iterator[Row]:
    """The coverage of 95% intervals for the rates of 100 regions, in 200 runs; and the slope's."""
    links = voronoi(100)[0]
    bym, car = sl.BYM(links), sl.SpatialCAR(links / links.sum(axis=1)[:, None])
    strong, weak = {"phi": 0.7, "sigma2": 0.25}, {"phi": 0.7, "sigma2": 0.04}
    settings = [
        ("Poisson BYM", bym, strong, "poisson"),
        ("Poisson BYM, a weak field", bym, weak, "poisson"),
        ("binomial BYM", bym, strong, "binomial"),
        ("negative binomial CAR", car, {"rho": 0.9, "sigma2": 0.5}, "negbin"),
    ]
    for name, model, params, family in settings:
        for expected in 2, 50:
            found = []
            for seed in range(runs):
                table = disease(model, params, expected, family, seed)
                with warnings.catch_warnings(action="ignore"):
                    res = fitted(model, table, family)
                low, high = res.predict().conf_int()
                inside = (
                    abs(res.params[["const", "x"]] - [-2, 0.3]) < 1.959964 * res.bse[["const", "x"]]
                )
                found.append([((low < table["rate"]) & (table["rate"] < high)).mean(), *inside])
            rates, const, slope = np.mean(found, axis=0)
            yield Row(f"{name}, {expected} expected: rates", rates, 0.92, 0.98)
            yield Row(
                f"{name}, {expected} expected: slope", slope, 0.92, 0.98, f"intercept {const:.3f}"
            )


@case
def speed() -> Iterator[Row]:
    """A Poisson BYM with its rates, from the weights. mgcv's `bam` has a field of rank 300."""
    params = {"phi": 0.7, "sigma2": 0.25}
    table = disease(sl.BYM(links := voronoi(100_000)[0]), params, 10, "poisson", 0)
    start = time.perf_counter()
    added = peak_bytes(lambda: fitted(sl.BYM(links), table).predict())
    yield Row("seconds for 100,000 regions", time.perf_counter() - start, high=60)
    yield Row("their memory, in GB", added / 1e9, high=2)
    table = disease(sl.BYM(links := voronoi(3000)[0]), params, 10, "poisson", 0)
    (ours,) = seconds(lambda: fitted(sl.BYM(links), table).predict(), repeat=3)
    yield Row("seconds for 3,000 regions", ours, high=1)
    table["nb"] = [
        " ".join(map(str, row + 1)) for row in np.split(links.indices, links.indptr[1:-1])
    ]
    code = (
        "d$id <- factor(1:nrow(d)); nb <- lapply(strsplit(as.character(d$nb), ' '), as.integer); "
        "names(nb) <- levels(d$id); cat(system.time(bam(y ~ x + offset(log(n)) + "
        "s(id, bs = 'mrf', xt = list(nb = nb), k = 300), poisson, d))[[3]])"
    )
    (theirs,) = in_r("mgcv", code, table)
    yield Row("times faster than mgcv there", theirs / ours, low=20, note=versus(ours, theirs))
