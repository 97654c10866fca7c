"""Whole fits, standard errors included, against the cost of reading the array."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft

import spatlat as sl
from bench.cases.gaps import other_images
from bench.harness import Row, case, data_file, peak_bytes, seconds, versus
from spatlat import _fft

_nudges = count()


def fitter(model: Any, x: np.ndarray, **options: Any) -> Callable[[], object]:
    """Each call changes one cell, so that nothing cached by an earlier fit can be reused."""
    cell = np.unravel_index(np.argmin(np.isnan(x)), x.shape)
    original = x[cell]

    def call() -> object:
        x[cell] = original + 1e-3 * (next(_nudges) % 100)
        return sl.fit(model, x, **options).bse

    return call


def rook_field(shape: tuple[int, ...], family: Any = sl.SAR) -> np.ndarray:
    model = family("rook", ndim=len(shape), tie="all")
    return model.simulate({"ar": 0.4 / len(shape), "sigma2": 1}, shape, seed=1)


@case
def small() -> Iterator[Row]:
    """A Matérn field with a nugget at 100 points: `fit` and `summary()`, with their profiles."""
    model, times = sl.Matern(0.5) + sl.Nugget(), []
    for seed in range(20):
        at = np.random.default_rng(seed).uniform(size=(100, 2))
        values = model.simulate({"range": 0.25, "sigma2": 1, "nugget": 0.1}, at, 100 + seed)
        call = partial(lambda points: sl.fit(model, points).summary(), sl.Points(at, values))
        times += seconds(call, repeat=2, clock=time.process_time)
    yield Row("mean CPU seconds", float(np.mean(times)), high=0.3, note=f"at most {max(times):.2f}")


@case
def rook() -> Iterator[Row]:
    """Time of a rook fit over that of x.sum()."""
    for family in (sl.SAR, sl.CAR):
        plane, cube = rook_field((4096, 4096), family), rook_field((256, 256, 256), family)
        gappy = np.where(np.random.default_rng(2).random(plane.shape) < 0.05, np.nan, plane)
        for what, x, most in [
            ("4096²", plane, 2),
            ("4096², 5% missing", gappy, 4),
            ("256³", cube, 3),
            ("4096², Fortran order", plane.T, None),
            ("4096², float32", plane.astype(np.float32), None),
        ]:
            ours, read = seconds(fitter(family("rook", ndim=x.ndim), x), x.sum, repeat=15)
            yield Row(f"{family.__name__}, {what}", ours / read, None, most, versus(ours, read))


@case
def covariates() -> Iterator[Row]:
    """A rook fit with two covariates, 1024²: its time over that of summing the three arrays."""
    rng = np.random.default_rng(3)
    exog = {"a": rng.normal(size=(1024, 1024)), "b": rook_field((1024, 1024))[::-1].copy()}
    moves = []
    for family in (sl.SAR, sl.CAR):
        whole = rook_field((1024, 1024), family) + exog["a"] - exog["b"]
        gappy = np.where(rng.random(whole.shape) < 0.05, np.nan, whole)
        for what, x in ("complete", whole), ("5% missing", gappy):
            arrays, call = [x, *exog.values()], fitter(family("rook"), x, exog=exog)
            ours, read = seconds(call, lambda a=arrays: [x.sum() for x in a], repeat=15)
            yield Row(f"{family.__name__}, {what}", ours / read, None, 15, versus(ours, read))
            quick = sl.fit(family("rook"), x, exog=exog)
            with mock.patch("spatlat.methods.grids.problem.LARGE", np.inf):
                exact = sl.fit(family("rook"), x, exog=exog)
            moves.append(((quick.params - exact.params) / exact.bse).abs().max())
    yield Row("largest move from the solver's estimates, in standard errors", max(moves), high=0.1)


@case
def wheat() -> Iterator[Row]:
    """Milliseconds to build the model and fit the wheat trial."""
    x = sl.datasets.wheat()
    (best,) = seconds(lambda: fitter(sl.SAR("rook"), x)(), repeat=100)
    yield Row("SAR, 20 x 25", 1e3 * best, high=5)


@case
def scaling() -> Iterator[Row]:
    """Memory, and growth from 1295² to ten times the cells."""
    small, large = rook_field((1295, 1295)), rook_field((4096, 4096))
    calls = [fitter(sl.SAR("rook"), x) for x in (large, small)]
    slow, quick = seconds(*calls)
    yield Row("time at ten times the cells", slow / quick, high=12, note=versus(slow, quick))
    more, less = (peak_bytes(call) for call in calls)
    yield Row("extra memory over the array's", more / large.nbytes, high=0.1, note=f"{more} bytes")
    growth = (large.nbytes + more) / (small.nbytes + less)
    yield Row("memory, the array included, at ten times the cells", growth, high=12)


@case
def power() -> Iterator[Row]:
    """CPU time of |FFT|² by FFTW, over that by scipy.fft, which stands in where it is absent."""
    for shape, padded in [
        *((s, s) for s in [(256, 256), (1000, 1000), (2048, 2048), (4096, 4096), (128, 128, 128)]),
        ((1024, 1024), (2048, 2048)),
    ]:
        x = np.random.default_rng(0).normal(size=shape)
        calls = partial(_fft.power, x, padded), partial(_fft.scipy_power, x, padded)
        ours, theirs = seconds(*calls, clock=time.process_time)
        what = " x ".join(map(str, shape)) + ", padded to twice that" * (padded != shape)
        yield Row(what, ours / theirs, high=1, note=versus(ours, theirs))


@case
def arma() -> Iterator[Row]:
    """Time of an ARMA fit on 2048² over that of one scipy.fft.rfftn."""
    model = sl.ARMA([(-1, 0), (0, -1)], [(-1, 0), (0, -1)])
    x = model.simulate(
        dict(zip(model.labels, [0.3, 0.2, 0.2, 0.3, 1], strict=True)), (2048, 2048), 1
    )
    for method, most in [("whittle", 3), ("taper", 3), ("robinson", 6)]:
        ours, fft = seconds(fitter(model, x, method=method), lambda: scipy.fft.rfftn(x), repeat=5)
        yield Row(method, ours / fft, high=most, note=versus(ours, fft))


@case
def images() -> Iterator[Row]:
    """Ratios of CPU time on real images, where a CAR is at the edge of stationarity."""
    with np.load(data_file("modis_lst.npz")) as file:
        modis = file["train"]
    for name, x in {"MODIS": modis, **other_images()}.items():
        calls = (fitter(model, x.astype(float)) for model in (sl.CAR(), sl.SAR()))
        car, sar = seconds(*calls, clock=time.process_time)
        yield Row(f"CAR over SAR, {name}", car / sar, high=3, note=versus(car, sar))
    call, x = fitter(sl.Matern() + sl.Nugget(), modis), np.ones((600, 1000))
    (ours,) = seconds(call, repeat=2, clock=time.process_time)
    (fft,) = seconds(lambda: scipy.fft.rfftn(x), repeat=50, clock=time.process_time)
    what = "`Matern() + Nugget()` on MODIS, over an FFT of 600 x 1000"
    yield Row(what, ours / fft, high=800, note=versus(ours, fft))


@case
def rikimaru() -> Iterator[Row]:
    """Milliseconds to fit Rikimaru's separable model on 40² (published: 600 to 900)."""
    model = sl.SAR(sl.Stencil([(1, 0), (-1, 0)]) * sl.Stencil([(0, 1), (0, -1)]))
    x = model.simulate(
        dict(zip(model.labels, [-0.1, -0.8, -0.2, -0.7, 1], strict=True)), (40, 40), 1
    )
    for method in ("interior", "circulant", "guyon"):
        yield Row(method, 1e3 * seconds(fitter(model, x, method=method), repeat=30)[0], high=2)
