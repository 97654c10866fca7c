"""Dimitriou-Fakalou (2006): the quarter-plane moving average, CARs, and sea-level pressure."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

import spatlat as sl
from bench.cases.published import beside
from bench.harness import Row, Skip, case, data_file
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


@case
def small_cars() -> Iterator[Row]:
    """Section 4.5 on small grids: a rook CAR with two equal coefficients, from 200 runs."""
    model = sl.CAR("rook")
    for shape, phi in [((5, 17), 0.2), ((10, 10), 0.2), ((12, 15), 0.24), ((20, 20), 0.2)]:
        grids = list(windows(model, dict.fromkeys(model.labels, phi) | {"sigma2": 1}, shape, 200))
        for method in ("moments", "pseudo", "conditional"):
            fits = [sl.fit(model, x, method) for x in grids]
            errors = np.array([res.params.iloc[:2] for res in fits]) - phi
            covered = np.mean(abs(errors) <= 1.959964 * np.array([r.bse.iloc[:2] for r in fits]))
            valid = np.mean([res.converged and model.is_stationary(res.params) for res in fits])
            rootless = np.mean(["No stationary root" in " ".join(res.warnings) for res in fits])
            note = f"stationary {valid:.3f}; coverage {covered:.3f}"
            note += f"; no root {rootless:.3f}" * (method == "moments")
            name = f"{shape[0]} × {shape[1]} at {phi}, {method}: RMSE"
            yield Row(name, np.sqrt(np.mean(errors**2)), note=note)


def storm() -> np.ndarray:
    """Pressure in Pa, every six hours from 5 January 1996, at 50–60° N and 95–55° W by 2.5°."""
    if not (path := Path("/usr/share/ncarg/data/cdf/Pstorm.cdf")).exists():
        try:
            path = data_file(path.name)
        except Skip as reason:
            raise Skip(f"{reason}, or install Debian's libncarg-data") from None
    return np.asarray(sl.read(path).values, dtype=float)[:, 24::2, 18:35]


@case
def pressure() -> Iterator[Row]:
    """Sections 3.7.3 and 4.7, on another field of sea-level pressure with the same 5 × 17 grid."""
    x = storm()
    models = [sl.SAR("space_time", order=p) for p in range(1, 11)]
    table = sl.compare(models, x).loc[[repr(model) for model in models]].reset_index()
    for p, row in enumerate(table.itertuples(), 1):
        note = f"bic {row.bic:.0f}; akaike_bic {row.akaike_bic:.0f}; {row.nobs} values"
        yield Row(f"order {p}: FPE", row.fpe, note=note)
    for criterion in ("fpe", "bic", "akaike_bic"):
        yield Row(f"order chosen by {criterion}", table[criterion].argmin() + 1)

    order = int(table["akaike_bic"].argmin()) + 1
    model, lags = models[order - 1], range(1, order + 1)
    hypotheses = {
        "white noise": [f"{label} = 0" for label in model.labels[:-1]],
        "equal over time": [
            f"ar[-{i},{k}] = ar[-1,{k}]"
            for i in lags[1:]
            for k in ("0,0", "1,0", "-1,0", "0,1", "0,-1")
        ],
        "south = north": [f"ar[-{i},1,0] = ar[-{i},-1,0]" for i in lags],
        "west = east": [f"ar[-{i},0,1] = ar[-{i},0,-1]" for i in lags],
        "last lag is zero": [f"{x} = 0" for x in model.labels if x.startswith(f"ar[-{order},")],
    }
    plain, clustered = (
        sl.fit(model, x, "yule_walker", cov_type=c) for c in ("gaussian", "cluster")
    )
    for name, hypothesis in hypotheses.items():
        test, safe = plain.wald_test(hypothesis, use_f=True), clustered.wald_test(hypothesis)
        yield Row(f"{name}: F", test.statistic, note=f"{test}; clustered {safe}")
    for name, res in (("plain", plain), ("clustered", clustered)):
        count = (res.pvalues.iloc[: 5 * order] < 0.05).sum()
        yield Row(f"coefficients significant at 5%, {name}", count, note=f"of {5 * order}")
    for label in model.labels:
        if label.startswith("ar[-1,"):
            yield Row(label, plain.params[label])
    yield Row("the fit is causal", model.is_causal(plain.params))
    e = np.asarray(plain.innovations)[order:, 1:-1, 1:-1]
    neighbours = np.corrcoef(e[..., 1:].ravel(), e[..., :-1].ravel())[0, 1]
    yield Row("correlation of residuals, west to east", neighbours)

    car = sl.CAR("rook")
    for method in ("moments", "pseudo", "conditional", "exact"):
        res = sl.fit(car, x[-1], method, reml=False)
        north, east, sigma2 = res.params.iloc[:3]
        note = f"south–north {north:.3f}; sigma2 {sigma2:.0f}"
        note += f"; stationary {car.is_stationary(res.params)}"
        yield Row(
            f"last map, {method}: west–east", east, note=f"{note}; {len(res.warnings)} warnings"
        )
    test = sl.independence_test(x[-1])
    yield Row("last map: independence", test.statistic, note=str(test))
