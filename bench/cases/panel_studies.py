"""The sizes of the tests on panels, and the coverage of their intervals, in simulation."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import spatlat as sl
from bench.harness import Row, case
from spatlat._types import Array

SITES, TIMES, STEPS = 5, 300, 5
CHAIN = np.eye(SITES, k=1) + np.eye(SITES, k=-1)


def series(ar: Array, precision: Array, times: int, rng: np.random.Generator) -> Array:
    """A stationary first-order autoregression, made without the library."""
    values = rng.multivariate_normal(np.zeros(SITES), np.linalg.inv(precision), times + 100)
    for t in range(1, len(values)):
        values[t] += ar @ values[t - 1]
    return values[100:] + np.arange(SITES)


@case
def sizes() -> Iterator[Row]:
    """At the 5% level, for the full VAR(1) of 5 sites at 300 times."""
    # Every hypothesis holds: A = I / 2, K has a unit diagonal, and site 0 has no neighbours.
    rng, precision = np.random.default_rng(0), np.eye(SITES) - 0.4 * CHAIN
    precision[0, 1] = precision[1, 0] = 0
    runs, rejected = 2000, defaultdict(list)
    for _ in range(runs):
        fit = sl.fit(sl.SiteAR(1), sl.Panel(series(np.eye(SITES) / 2, precision, TIMES, rng)))
        white = sl.Panel(series(0 * CHAIN, precision, TIMES, rng))
        tests = {
            "common_ar_test": fit.common_ar_test(),
            "isolation_test": fit.isolation_test(0),
            "equal_variance_test": fit.equal_variance_test(),
            "goodness_of_fit": fit.goodness_of_fit(),
            "independence_test": sl.independence_test(white),
        }
        for name, test in tests.items():
            rejected[name].append(test.pvalue < 0.05)
    for name, found in rejected.items():
        yield Row(f"size of {name}", float(np.mean(found)), 0.035, 0.065, f"{runs:,} runs")


@case
def coverage() -> Iterator[Row]:
    """95% intervals from estimates: a chain of 5 sites at 300 times, with 10% missing."""
    rng, runs, covered = np.random.default_rng(1), 800, defaultdict(list)
    ar, precision = 0.5 * np.eye(SITES) + 0.15 * CHAIN, np.eye(SITES) - 0.4 * CHAIN
    for _ in range(runs):
        past, future = np.split(series(ar, precision, TIMES + STEPS, rng), [TIMES])
        gaps = rng.random(past.shape) < 0.1
        fit = sl.fit(sl.SiteAR(1, CHAIN, CHAIN), sl.Panel(np.where(gaps, np.nan, past)))
        ahead, filled = fit.predict(STEPS), fit.predict()
        inside = np.abs(ahead.mean.to_numpy() - future) < 1.96 * ahead.std.to_numpy()
        covered["forecasts 1 step ahead"].extend(inside[0])
        covered[f"forecasts {STEPS} steps ahead"].extend(inside[-1])
        inside = np.abs(filled.mean.to_numpy() - past) < 1.96 * filled.std.to_numpy()
        covered["fills"].extend(inside[gaps])
    for name, found in covered.items():
        yield Row(f"coverage of {name}", float(np.mean(found)), 0.93, 0.97, f"{runs:,} runs")
