"""The simulations and worked examples of Rikimaru (2017), whose β is −φ and whose scale is σ."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

import spatlat as sl
from bench.cases.published import beside
from bench.harness import Row, case
from bench.montecarlo import windows

RUNS, PUBLISHED_RUNS = 300, 60

LINE = sl.SAR([(1,), (-1,)])
PLANE = sl.SAR(sl.Stencil([(1, 0), (-1, 0)]) * sl.Stencil([(0, 1), (0, -1)]))
TRUTH = {"β[1,0]": 0.1, "β[-1,0]": 0.8, "β[0,1]": 0.2, "β[0,-1]": 0.7, "σ": 0.01}

#: (side, method) → the means and the SDs.
TABLES = {
    (30, "circulant"): (
        [0.09855, 0.7962, 0.2066, 0.6926, 0.01000],
        [0.05916, 0.05971, 0.05855, 0.05726, 0.000984],
    ),
    (30, "guyon"): (
        [0.08698, 0.8133, 0.2007, 0.7015, 0.01006],
        [0.06322, 0.06732, 0.06084, 0.06143, 0.001020],
    ),
    (40, "circulant"): (
        [0.10037, 0.7978, 0.1999, 0.6970, 0.01005],
        [0.04614, 0.04810, 0.03570, 0.03562, 0.0006973],
    ),
    (40, "guyon"): (
        [0.09560, 0.8046, 0.1978, 0.7001, 0.01007],
        [0.04753, 0.05059, 0.03635, 0.03662, 0.0007050],
    ),
}

#: Example 3.2, as (β₁, β₋₁, σ): the models that share a spectrum, and the maxima for one series.
EQUIVALENTS = {
    "models": [
        (0.1, 0.77775, 0.01),
        (0.77775, 0.1, 0.01),
        (1.04244, 0.09683, 0.01139),
        (0.09683, 1.04244, 0.01139),
    ],
    "estimates": [
        (0.10146, 0.77066, 0.00973),
        (0.77066, 0.10146, 0.00973),
        (1.04858, 0.09804, 0.01116),
        (0.09804, 1.04858, 0.01116),
    ],
}


def to_params(model: sl.SAR, values: Sequence[float]) -> dict[str, float]:
    return dict(zip(model.labels, [*(-b for b in values[:-1]), values[-1] ** 2], strict=True))


def to_betas(params: pd.Series) -> np.ndarray:
    return np.append(-params.to_numpy()[:-1], params["sigma2"] ** 0.5)


def information(model: sl.SAR, values: Sequence[float]) -> np.ndarray:
    """About (β, σ), in one cell."""
    slopes = np.append(-np.ones(len(values) - 1), 2 * values[-1])
    return model.fisher_information(to_params(model, values)).to_numpy() * np.outer(slopes, slopes)


def nearest(model: sl.SAR, params: pd.Series, values: Sequence[float]) -> np.ndarray:
    """Of the parameter sets with this spectrum, the nearest to `values`, as (β, σ)."""
    sets = model.equivalents(params) if model.is_stationary(params) else [params]
    return min(map(to_betas, sets), key=lambda found: np.linalg.norm(found - values))


@case
def tables() -> Iterator[Row]:
    """Tables 2.1 and 2.2: a separable SAR, with `interior` and the Cramér–Rao bound added."""
    values = list(TRUTH.values())
    truth = to_params(PLANE, values)
    for side in (30, 40):
        grids = list(windows(PLANE, truth, (side, side), RUNS))
        for method in ("circulant", "guyon", "interior"):
            name = f"{side}², {method}"
            fits = [sl.fit(PLANE, x, method, mean=False, start=truth) for x in grids]
            found = np.array([nearest(PLANE, res.params, values) for res in fits])
            for i, (label, draws) in enumerate(zip(TRUTH, found.T, strict=True)):
                if (side, method) in TABLES:
                    mean, sd = (row[i] for row in TABLES[side, method])
                    yield beside(f"{name}, {label}: mean", "mean", draws, mean, PUBLISHED_RUNS, sd)
                    yield beside(f"{name}, {label}: SD", "sd", draws, sd, PUBLISHED_RUNS)
                else:
                    sd = draws.std(ddof=1)
                    yield Row(
                        f"{name}, {label}: mean", draws.mean(), note=f"± {sd / RUNS**0.5:.2g}"
                    )
                    yield Row(f"{name}, {label}: SD", sd)
            failed = sum(not res.converged for res in fits) / RUNS
            yield Row(f"{name}: not converged", failed, note="share of runs; they are kept")
        bounds = np.diag(np.linalg.inv(side**2 * information(PLANE, values))) ** 0.5
        for label, bound in zip(TRUTH, bounds, strict=True):
            yield Row(f"{side}², Cramér–Rao bound, {label}: SD", bound)


@case
def equivalents() -> Iterator[Row]:
    """Example 3.2: four parameter sets share a spectrum, so the likelihood has four maxima."""
    for what, published in EQUIVALENTS.items():
        first = pd.Series(to_params(LINE, published[0]))
        for i, values in enumerate(published[1:], 2):
            found = nearest(LINE, first, values)
            note = f"{found.round(5).tolist()}; published {list(values)}"
            gap = np.abs(found - values).max()
            yield Row(f"{what}: set {i} from set 1, largest gap", gap, high=2e-5, note=note)
    x = LINE.simulate(to_params(LINE, EQUIVALENTS["models"][0]), 1000, seed=2017)
    maxima = LINE.equivalents(sl.fit(LINE, x, "circulant", mean=False).params)
    heights = [sl.loglike(LINE, params, x, "circulant") for params in maxima]
    yield Row("a new series of 1000: maxima", len(maxima), 4, 4)
    yield Row("range of their log-likelihoods", np.ptp(heights), high=1e-6)


@case
def singular() -> Iterator[Row]:
    """Example 3.4: the information is singular where β₁ = β₋₁; here both are .3, and σ = .5."""
    beta, sigma = 0.3, 0.5
    found = information(LINE, [beta, beta, sigma])
    root = (1 - 4 * beta**2) ** 0.5
    for name, entry, printed, factor in [
        ("a", found[0, 0], (8 * beta**2 - 1 + root**3) / (beta**2 * root**3), 0.5),
        ("b", found[0, 2], -2 * (1 - root) / (sigma * beta * root), -0.5),
        ("c", found[2, 2], 4 / sigma**2, 0.5),
    ]:
        note = f"{entry:.5g}; published {printed:.5g}"
        note += "" if np.isclose(entry, printed) else ": DOES NOT REPRODUCE as printed"
        yield Row(f"{name} over its printed formula", entry / printed, note=note)
        yield Row(f"{name} over {factor} times that", entry / printed / factor, 0.999, 1.001)
    yield Row("rank of the 3 × 3 information", np.linalg.matrix_rank(found, tol=1e-8), 2, 2)
