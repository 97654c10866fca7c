"""The simulations of Robinson and Vidal Sanz (2006), section 6."""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

import spatlat as sl
from bench.cases.published import beside
from bench.harness import Row, case
from bench.montecarlo import windows

RUNS, PUBLISHED_RUNS = 250, 100
TABLE_7_RUNS = 50  # its steps come near the edge of invertibility, where 4-D fits are slow

#: By dimension, the steps of recursions 1 and 2: the fewest that their Theorem 1 needs.
STEPS = {2: (2, 2), 3: (3, 2), 4: (4, 3)}

#: (table, dimension, ρ, side) → g → the bias and SD of the start, recursion 1 and recursion 2.
TABLES = {
    (2, 2, 0.05, 11): {
        2: [(-0.0081, 0.0275), (-0.0065, 0.0291), (-0.0064, 0.0290)],
        5: [(-0.0081, 0.0275), (-0.0046, 0.0280), (-0.0046, 0.0279)],
    },
    (2, 2, 0.05, 19): {
        4: [(-0.0046, 0.0147), (-0.0032, 0.0145), (-0.0032, 0.0145)],
        9: [(-0.0046, 0.0147), (-0.0028, 0.0145), (-0.0027, 0.0145)],
    },
    (3, 2, 0.1, 11): {
        2: [(-0.0184, 0.0265), (-0.0083, 0.0331), (-0.0087, 0.0324)],
        5: [(-0.0184, 0.0277), (-0.0088, 0.0277), (-0.0089, 0.0276)],
    },
    (3, 2, 0.1, 19): {
        4: [(-0.0097, 0.0148), (-0.0064, 0.0144), (-0.0064, 0.0144)],
        9: [(-0.0047, 0.0148), (-0.0058, 0.0145), (-0.0058, 0.0145)],
    },
    (4, 3, 0.015, 5): {
        1: [(-0.0053, 0.0125), (-0.0038, 0.0168), (-0.0040, 0.0165)],
        2: [(-0.0053, 0.0125), (0.0023, 0.0197), (-0.0020, 0.0197)],
    },
    (4, 3, 0.015, 7): {
        1: [(-0.0044, 0.0091), (-0.0015, 0.0113), (-0.0015, 0.011)],
        3: [(-0.0044, 0.0091), (0.0000, 0.0113), (-0.0002, 0.0110)],
    },
    (5, 3, 0.03, 7): {
        1: [(-0.0089, 0.0091), (-0.0001, 0.0151), (0.0006, 0.0179)],
        3: [(-0.0089, 0.0091), (0.0006, 0.0132), (0.0000, 0.0123)],
    },
    (6, 4, 0.015, 7): {
        1: [(-0.0050, 0.0050), (0.0005, 0.0066), (0.0005, 0.0066)],
        3: [(-0.0050, 0.0050), (0.0006, 0.0060), (0.0006, 0.0060)],
    },
    (7, 4, 0.03, 7): {
        1: [(-0.0123, 0.0048), (0.0010, 0.0072), (0.0011, 0.0075)],
        3: [(-0.0123, 0.0048), (0.0004, 0.0072), (0.0005, 0.0071)],
    },
}


def moving_average(ndim: int) -> sl.ARMA:
    """One coefficient on the queen stencil; in 4-D, on the 3-D stencil one time step back."""
    if ndim < 4:
        return sl.ARMA(ma="queen", ndim=ndim, tie="all")
    return sl.ARMA(ma=[(-1, *k) for k in product((-1, 0, 1), repeat=3) if any(k)], tie="all")


class Design:
    """Seeded draws that several estimators share."""

    def __init__(self, ndim: int, rho: float, side: int, runs: int) -> None:
        self.model, self.rho = moving_average(ndim), rho
        self.grids = list(windows(self.model, {"ma": rho, "sigma2": 1}, (side,) * ndim, runs))

    def errors(self, method: str, **options: Any) -> tuple[np.ndarray, float]:
        """The error in ρ of every run, and the share of runs that did not converge."""
        fits = [sl.fit(self.model, x, method, mean=False, **options) for x in self.grids]
        errors = np.array([res.params["ma"] for res in fits]) - self.rho
        return errors, 1 - sum(res.converged for res in fits) / len(fits)


@case
def tables() -> Iterator[Row]:
    """Tables 2–7: bias and SD of ρ at the grid start and after each recursion."""
    for (table, ndim, rho, side), columns in TABLES.items():
        design = Design(ndim, rho, side, TABLE_7_RUNS if table == 7 else RUNS)
        start = design.errors("robinson", initial="grid", steps=0)
        for g, published in columns.items():
            found = {"start": start}
            for recursion, steps in enumerate(STEPS[ndim], 1):
                found[f"recursion {recursion}"] = design.errors(
                    "robinson", initial="grid", g=g, recursion=recursion, steps=steps
                )
            for (stage, (errors, halved)), (bias, sd) in zip(found.items(), published, strict=True):
                name = f"Table {table}, {side}^{ndim}, g = {g}, {stage}"
                yield beside(f"{name}: bias", "mean", errors, bias, PUBLISHED_RUNS, sd)
                yield beside(f"{name}: SD", "sd", errors, sd, PUBLISHED_RUNS)
                if halved:
                    yield Row(f"{name}: last step halved", halved, note="share of runs")


@case
def edge_bias() -> Iterator[Row]:
    """With default options on 7³ at ρ = .03, `robinson` removes the bias of `whittle`."""
    design = Design(3, 0.03, 7, 1000)
    for method, low, high in [("whittle", -0.011, -0.007), ("robinson", -0.004, 0.004)]:
        errors = design.errors(method)[0]
        error = errors.std(ddof=1) / len(errors) ** 0.5
        yield Row(f"{method}: bias", errors.mean(), low, high, f"± {error:.2g}")


def recursion(
    x: np.ndarray, start: np.ndarray, g: int, corrected: int, steps: int, update: bool
) -> float:
    """ρ after (4.1) or (4.2) in 2-D or 3-D, with the factor n / (n − |h|) on `corrected` axes."""
    n, d = len(x), x.ndim
    lags = np.arange(-g, g + 1)
    power = np.abs(np.fft.fftn(x, (2 * n,) * d, range(d))) ** 2
    periodogram = np.fft.ifftn(power).real[np.ix_(*[lags] * d)] / x.size
    omega = 2 * np.pi * np.arange(n) / n
    for axis in range(d):
        factor = n / (n - abs(lags)) if axis < corrected else 1
        periodogram = np.tensordot(periodogram, factor * np.exp(1j * np.outer(omega, lags)), (0, 1))
    v = np.ravel(reduce(np.multiply.outer, [1 + 2 * np.cos(omega)] * d) - 1)
    theta, low, high = start, -1 / (3**d - 1), 1 / (3 ** (d - 1) + 1)
    for step in range(steps):
        rho, sigma2 = theta
        slopes = np.array([2 * v / (1 + rho * v), np.full(len(v), 1 / sigma2)])
        if update or not step:
            curvature = slopes @ slopes.T
        misfit = periodogram.real.ravel() / (sigma2 * (1 + rho * v) ** 2) - 1
        move = np.linalg.solve(curvature, slopes @ misfit)
        while not (low < rho + move[0] < high and sigma2 + move[1] > 0):
            move /= 2
        theta = theta + move
    return theta[0]


@case
def one_axis() -> Iterator[Row]:
    """Tables 2–5 with the edge correction on every axis, as the text has it, and on fewer."""
    squares: dict[str, list[float]] = {}
    for (table, ndim, rho, side), columns in TABLES.items():
        if ndim == 4:
            continue
        design = Design(ndim, rho, side, 1000)
        fit = partial(sl.fit, design.model, method="robinson", mean=False, initial="grid")
        starts = [fit(x, steps=0).params.to_numpy() for x in design.grids]
        for (g, published), axes, which in product(columns.items(), range(ndim + 1), (1, 2)):
            steps, (bias, sd) = STEPS[ndim][which - 1], published[which]
            runs = zip(design.grids, starts, strict=True)
            errors = np.array([recursion(*run, g, axes, steps, which == 2) for run in runs]) - rho
            reading = f"{axes} of {ndim} axes"
            variance = errors.var(ddof=1) / len(errors) + sd**2 / PUBLISHED_RUNS
            squares.setdefault(reading, []).append((errors.mean() - bias) ** 2 / variance)
            if which == 2 and ndim == 2 and axes:
                name = f"Table {table}, {side}^2, g = {g}, {reading}"
                yield beside(f"{name}: bias", "mean", errors, bias, PUBLISHED_RUNS, sd)
                yield beside(f"{name}: SD", "sd", errors, sd, PUBLISHED_RUNS)
    for reading, z2 in squares.items():
        note = f"{len(z2)} biases; the largest |z| is {max(z2) ** 0.5:.1f}"
        yield Row(f"corrected on {reading}: sum of z²", sum(z2), note=note)
