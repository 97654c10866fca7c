"""The quarter-plane moving average of Dimitriou-Fakalou (2006), section 6.3."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

import spatlat as sl
from bench.cases.published import beside
from bench.harness import Row, case
from bench.montecarlo import windows

MODEL = sl.ARMA(ma=[(-1, 0), (0, -1)])
TRUTH = {"ma[-1,0]": 0.1, "ma[0,-1]": 0.2, "sigma2": 1.0}

#: Of a and b on 30 × 10, from 100 runs.
MSE = {
    "exact": (0.00407530, 0.00377371),
    "fixed": (0.00490841, 0.00490302),
    "root": (0.00772686, 0.00699162),
}
#: Table 6.1: by side, the biases of a and b from 30 runs.
BIAS = {
    10: {"exact": (-0.0065, 0.0122), "root": (-0.0293, 0.0347)},
    15: {"exact": (-0.0084, -0.0124), "root": (-0.0009, -0.0077)},
    20: {"exact": (0.000666667, -0.015), "root": (-0.009666667, -0.018)},
}


def yao_brockwell(x: np.ndarray, top: int, sides: int) -> np.ndarray:
    """Maximise the likelihood without the innovations of `top` rows and `sides` columns a side."""
    width = x.shape[1]
    column = np.arange(x.size) % width

    def deviance(turned: np.ndarray) -> float:
        a, b = (turned[0] + turned[1]) / 2, (turned[0] - turned[1]) / 2
        band = np.zeros((width + 1, x.size), order="F")
        band[0], band[width] = 1 + a * a + b * b, a
        band[1], band[width - 1] = b * (column < width - 1), a * b * (column > 0)
        root = lapack.dpbtrf(band, lower=True)[0]
        white = lapack.dtbtrs(root, x.reshape(-1, 1), uplo="L")[0].ravel()
        terms = (2 * np.log(root[0]) + white**2).reshape(x.shape)
        return terms[top:, sides : width - sides].mean()

    # In terms of a + b and a − b, the invertible region |a| + |b| < 1 is a box.
    total, difference = minimize(deviance, [0, 0], bounds=[(-0.99, 0.99)] * 2, tol=1e-10).x
    return np.array([total + difference, total - difference]) / 2


def estimate(x: np.ndarray, selection: str) -> np.ndarray:
    """The estimates of a and b, with the mean and the variance of the noise known."""
    if selection == "exact":
        return sl.fit(MODEL, x, "exact", mean=False, fixed={"sigma2": 1}).params.to_numpy()[:2]
    if selection == "fixed":
        return yao_brockwell(x, 1, 1)
    # The thesis prints ceilings in (6.3.14), but rounds down where it quotes the values.
    return yao_brockwell(x, math.isqrt(x.shape[0]), math.isqrt(x.shape[1] // 2))


def errors(grids: list[np.ndarray], selection: str) -> np.ndarray:
    """A row for a and a row for b."""
    return (np.array([estimate(x, selection) for x in grids]) - list(TRUTH.values())[:2]).T


@case
def mse() -> Iterator[Row]:
    """Mean square errors on 30 × 10: `exact`, and Yao and Brockwell's with two selections."""
    grids = list(windows(MODEL, TRUTH, (30, 10), 600))
    for selection, published in MSE.items():
        for name, found, figure in zip("ab", errors(grids, selection), published, strict=True):
            yield beside(f"{selection}, {name}: MSE", "mean", found**2, figure, 100)
    gap = max(np.abs(yao_brockwell(x, 0, 0) - estimate(x, "exact")).max() for x in grids[:20])
    yield Row("with nothing dropped: largest gap from `exact`", gap, high=1e-4)


@case
def bias() -> Iterator[Row]:
    """Table 6.1: the bias on square grids of `exact` and of the square-root selection."""
    for side, columns in BIAS.items():
        grids = list(windows(MODEL, TRUTH, (side, side), 300))
        for selection, published in columns.items():
            for name, found, figure in zip("ab", errors(grids, selection), published, strict=True):
                yield beside(f"{side}², {selection}, {name}: bias", "mean", found, figure, 30)
