"""`whittle` at scattered points: speed, memory and the coverage of its intervals."""

import warnings
from collections.abc import Iterator

import finufft
import numpy as np
import pandas as pd

import spatlat as sl
from bench.harness import Row, case, peak_bytes, seconds, versus
from spatlat import _core
from spatlat._types import Array
from spatlat.methods.points.whittle.periodogram import TOLERANCE

MODEL = sl.CARMA(2, 1) + sl.Nugget()
TRUTH = {"lambda[1]": -1, "lambda[2]": -0.2, "phi[1,1]": 0.8, "sigma2[1]": 0.1, "nugget[1,1]": 0.1}


def _draw(coords: Array, rng: np.random.Generator) -> Array:
    """A sum of waves up to a frequency of 6, which repeats far beyond the points."""
    period = coords.max() + 60
    axis = 2 * np.pi / period * np.arange(-int(period), int(period) + 1)
    radii = np.linspace(0, 1.5 * axis[-1], 20_000)
    table = MODEL.spectral_density(TRUTH, np.outer(radii, [1, 0])).ravel()
    sizes = np.sqrt(np.interp(np.hypot.outer(axis, axis), radii, table)) * 2 * np.pi / period
    waves = sizes * (rng.standard_normal(sizes.shape) + 1j * rng.standard_normal(sizes.shape))
    field = finufft.nufft2d2(*np.ascontiguousarray(coords.T * 2 * np.pi / period), waves, eps=1e-5)
    return field.real + rng.normal(0, TRUTH["nugget[1,1]"] ** 0.5, len(coords))


@case
def million() -> Iterator[Row]:
    """A million points, against one transform to as many frequencies at the same tolerance."""
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 1000, (10**6, 2))
    points = sl.Points(coords, _draw(coords, rng))
    x, y = np.ascontiguousarray(coords.T * 2 * np.pi / 1000)
    values, threads = points.values[:, 0].astype(complex), _core.thread_count()
    yield Row("GB", peak_bytes(lambda: sl.fit(MODEL, points, "whittle")) / 1e9, high=1)
    ours, bare = seconds(
        lambda: sl.fit(MODEL, points, "whittle"),
        lambda: finufft.nufft2d1(x, y, values, (1001, 1001), eps=TOLERANCE, nthreads=threads),
        repeat=3,
    )
    yield Row("times its non-uniform FFT", ours / bare, high=10, note=versus(ours, bare))
    fit = sl.fit(MODEL, points, "whittle")
    for label, true in TRUTH.items():
        yield Row(label, fit.params[label], note=f"s.e. {fit.bse[label]:.2g}; true {true}")


@case
def intervals() -> Iterator[Row]:
    """Coverage of 95% intervals in 100 fits of 40,000 points, whose mean has a trend."""
    truth, errors, spreads = pd.Series(TRUTH | {"const[1]": 0, "x": 0}), [], []
    for run in range(100):
        rng = np.random.default_rng([2020, run])
        coords = rng.uniform(0, 200, (40_000, 2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sl.FitWarning)
            fit = sl.fit(MODEL, sl.Points(coords, _draw(coords, rng)), "whittle", formula="1 + x")
        errors.append(fit.params - truth)
        spreads.append(fit.bse)
    error, spread = pd.DataFrame(errors), pd.DataFrame(spreads)
    for label in truth.index:
        share = (error[label].abs() <= 1.959964 * spread[label]).mean()
        sd = error[label].std()
        note = (
            f"s.e. / SD {spread[label].median() / sd:.2f}, bias / SD {error[label].mean() / sd:.2f}"
        )
        yield Row(label, share, low=0.885, note=note)  # three binomial errors below 0.95
