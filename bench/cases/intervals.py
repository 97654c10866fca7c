"""Are the estimates efficient, and their standard errors honest?"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, cg

import spatlat as sl
from bench.harness import Row, case
from bench.montecarlo import Study, windows

RUNS = 2000


def cramer_rao(model: Any, truth: dict[str, float], shape: tuple[int, ...]) -> pd.Series:
    """From the information per cell; for the mean, 1 / 1'Σ⁻¹1."""
    cells = int(np.prod(shape))
    information = model.fisher_information(truth)
    bound = pd.Series(np.diag(np.linalg.inv(cells * information)), information.index)
    lags = np.stack(np.meshgrid(*(np.arange(1 - n, n) for n in shape), indexing="ij"), axis=-1)
    table = model.autocovariance(truth, lags)
    covariance = LinearOperator(
        (cells, cells), lambda v: fftconvolve(table, v.reshape(shape), "valid").ravel()
    )
    bound["const"] = 1 / cg(covariance, np.ones(cells))[0].sum()
    return bound**0.5


@case
def default() -> Iterator[Row]:
    """The default fit on 80² windows: RMSE over the Cramér–Rao bound, and 95% coverage."""
    for model, coefficients, missing in [
        (sl.SAR("rook"), [0.25, 0.15], 0),
        (sl.SAR("rook"), [0.24, 0.24], 0),
        (sl.SAR("queen"), [0.2, 0.15, -0.05, 0.08], 0),
        (sl.CAR("rook"), [0.25, 0.15], 0),
        (sl.CAR("rook"), [0.24, 0.24], 0),
        (sl.SAR("rook"), [0.25, 0.15], 0.2),
        (sl.CAR("rook"), [0.24, 0.24], 0.2),
    ]:
        truth = dict(zip((*model.labels, "const"), (*coefficients, 2, 10), strict=True))
        study = Study.of(
            partial(sl.fit, model), windows(model, truth, (80, 80), RUNS, missing), truth
        )
        name = f"{model} {coefficients}" + (f", {missing:.0%} missing" if missing else "")
        if not missing:
            ratios = study.rmse / cramer_rao(model, truth, (80, 80))
            yield Row(f"{name}: worst RMSE", ratios.max(), high=1.15, note=ratios.idxmax())
        worst = (study.coverage - 0.95).abs().idxmax()
        yield Row(f"{name}: worst coverage", study.coverage[worst], 0.93, 0.97, worst)
