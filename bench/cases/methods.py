"""Every method's standard errors, and every test's size, against simulation."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

import spatlat as sl
from bench.harness import Row, case
from bench.montecarlo import Study, windows

PAST = [(-1, 0), (0, -1)]
SPECTRAL = "debiased robinson taper whittle kent_mardia"
STUDIES = [
    (sl.SAR("rook"), [0.25, 0.15], f"interior guyon circulant finite modified {SPECTRAL}"),
    (sl.SAR("rook"), [0.24, 0.24], "interior guyon debiased taper whittle"),
    (sl.CAR("rook"), [0.25, 0.15], "guyon circulant finite conditional pseudo coding moments"),
    (sl.SAR(PAST), [0.4, 0.3], "yule_walker"),
    (sl.ARMA(ma=PAST), [0.3, 0.4], f"exact moments modified {SPECTRAL}"),
    (sl.ARMA(PAST, PAST), [0.3, 0.2, 0.2, 0.3], "debiased robinson taper modified"),
    (sl.SAR(sl.Stencil(PAST[:1]) * sl.Stencil(PAST[1:])), [0.7, 0.5], "exact"),
    (sl.Matern(0.5), [3], "vecchia debiased"),
]


def truth_of(model: Any, coefficients: list[float]) -> dict[str, float]:
    return dict(zip((*model.labels, "const"), (*coefficients, 1, 0), strict=True))


def verdict(what: str, study: Study, seconds: float) -> Row:
    """The parameter whose mean standard error is furthest from the spread of its estimates."""
    ratios = study.bse.mean() / study.errors.std()
    worst, first = np.log(ratios).abs().idxmax(), study.errors.iloc[:, 0]
    note = (
        f"{worst}; least coverage {study.coverage.min():.3f}; "
        f"{first.name}: bias {first.mean():+.4f}, RMSE {study.rmse.iloc[0]:.4f}; "
        f"{study.failed:.0%} failed, {study.warned:.0%} warned; {1e3 * seconds:.0f} ms"
    )
    return Row(what, ratios[worst], 0.85, 1.15, note)


def run(model: Any, truth: Any, grids: list[np.ndarray], **options: Any) -> tuple[Study, float]:
    start = time.process_time()
    study = Study.of(partial(sl.fit, model, **options), iter(grids), truth)
    return study, (time.process_time() - start) / len(grids)


@case
def errors() -> Iterator[Row]:
    """Reported standard error over the true spread, on 400 windows of 40²."""
    for model, coefficients, methods in STUDIES:
        truth = truth_of(model, coefficients)
        grids = list(windows(model, truth, (40, 40), 400))
        for method in methods.split():
            yield verdict(
                f"{model} {coefficients}: {method}", *run(model, truth, grids, method=method)
            )


@case
def awkward() -> Iterator[Row]:
    """The same with gaps, and with exponential noise."""
    sar, car, ma = sl.SAR("rook"), sl.CAR("rook"), sl.ARMA(ma=PAST)
    for model, shape, method in [
        (sar, (20, 20), "exact"),
        (sar, (40, 40), "debiased"),
        (car, (60, 60), "pseudo"),
        (ma, (40, 40), "debiased"),
    ]:
        truth = truth_of(model, [0.25, 0.15])
        grids = list(windows(model, truth, shape, 400, missing=0.2))
        yield verdict(f"{model}, 20% missing: {method}", *run(model, truth, grids, method=method))
    for model, method in [(sar, "interior"), (ma, "robinson"), (car, "pseudo")]:
        truth = truth_of(model, [0.25, 0.15])
        grids = [model.simulate(truth, (64, 64), seed, noise="exponential") for seed in range(400)]
        study = run(model, truth, grids, method=method, cov_type="robust")
        yield verdict(f"{model}, exponential noise: {method}, robust", *study)


def weather(seed: int) -> np.ndarray:
    """100 x 5 x 17: an autoregression of order 1 in time, with noise that is smooth in space."""
    white = np.random.default_rng(seed).normal(size=(150, 11, 23))
    x = fftconvolve(white, np.outer(np.hanning(7), np.hanning(7))[None], "valid")
    for t in range(1, len(x)):
        x[t] += 0.5 * x[t - 1]
    return x[50:]


@case
def sizes() -> Iterator[Row]:
    """How often each test rejects a true hypothesis at the 5% level, in 2,000 runs."""
    sar, car, ma = sl.SAR("rook"), sl.CAR("rook"), sl.ARMA(ma=PAST)
    equal, corners = "ar[1,0] = ar[0,1]", "ar[1,1] = ar[1,-1] = 0"
    queen = sl.CAR("queen")
    tests: list[tuple[str, Any, float, float, Callable[[np.ndarray], Any]]] = [
        ("Wald, SAR", sar, 0.2, 0, lambda x: sl.fit(sar, x).wald_test(equal)),
        (
            "Wald, zero CAR terms",
            car,
            0.2,
            0,
            lambda x: sl.fit(queen, x, "pseudo").wald_test(corners),
        ),
        (
            "F, causal AR",
            sl.SAR(PAST),
            0.3,
            0,
            lambda x: sl.fit(sl.SAR("quadrant"), x, "yule_walker").wald_test(
                "ar[-1,-1] = 0", use_f=True
            ),
        ),
        ("ratio, SAR", sar, 0.2, 0, lambda x: sl.fit(sar, x).lr_test({"ar[1,0]": 0.2})),
        (
            "ratio, MA by taper",
            ma,
            0.3,
            0,
            lambda x: sl.fit(ma, x, "taper").lr_test({"ma[-1,0]": 0.3}),
        ),
        ("fit, SAR", sar, 0.2, 0, lambda x: sl.fit(sar, x).goodness_of_fit()),
        ("fit, MA", ma, 0.3, 0, lambda x: sl.fit(ma, x, "robinson").goodness_of_fit()),
        ("fit, CAR", car, 0.2, 0, lambda x: sl.fit(car, x).goodness_of_fit()),
        ("fit, CAR, 10% missing", car, 0.2, 0.1, lambda x: sl.fit(car, x).goodness_of_fit()),
        ("independence", car, 0, 0, sl.independence_test),
        ("independence, 10% missing", car, 0, 0.1, sl.independence_test),
    ]
    for what, model, phi, missing, test in tests:
        grids = windows(model, truth_of(model, [phi, phi]), (40, 40), 2000, missing)
        yield Row(what, np.mean([test(x).pvalue < 0.05 for x in grids]), 0.035, 0.065)

    model = sl.SAR("space_time", order=2)
    second = [f"{label} = 0" for label in model.labels if label.startswith("ar[-2")]
    for cov_type, limits in [("cluster", (0.035, 0.065)), ("gaussian", (None, None))]:
        fits = (
            sl.fit(model, weather(seed), "yule_walker", cov_type=cov_type) for seed in range(2000)
        )
        rate = np.mean([res.wald_test(second, use_f=True).pvalue < 0.05 for res in fits])
        yield Row(f"F, noise correlated in space, cov_type={cov_type}", rate, *limits)
