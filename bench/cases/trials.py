"""Field trials: speed, agreement with R, and the sizes of the tests."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import spatlat as sl
from bench.harness import Row, case, data_file, peak_bytes, seconds, versus
from bench.rivals import in_r

AR = sl.AR1xAR1()


def layout(
    shape: tuple[int, int], varieties: int, rho: tuple[float, float], seed: int, spread: float = 0
) -> pd.DataFrame:
    """Varieties whose effects have that spread, at random over a field of variance 1."""
    rng = np.random.default_rng([1997, seed])
    table = pd.DataFrame(np.argwhere(np.ones(shape)) + 1, columns=["row", "col"])
    gen = rng.permutation(len(table)) % varieties
    field = AR.simulate({"rho_row": rho[0], "rho_col": rho[1], "sigma2": 1}, shape, rng)
    y = 10 + field.ravel() + spread * rng.standard_normal(varieties)[gen]
    return table.assign(gen=[f"V{i:04}" for i in gen], y=y)


def fit(table: pd.DataFrame, model: Any = AR, formula: str = "y ~ C(gen)", **more: Any) -> Any:
    return sl.fit(model, table, formula=formula, axes=["row", "col"], **more)


def analyse(table: pd.DataFrame, **options: Any) -> None:
    res = fit(table, **options)
    res.means("gen"), res.sed("gen")


@case
def speed() -> Iterator[Row]:
    """CPU seconds from a table to the means, their errors and the SED, with AR1 × AR1."""
    table, large = (
        layout((40, 50), 500, (0.4, 0.6), 0, 1),
        layout((100, 100), 2500, (0.4, 0.6), 0, 1),
    )
    noisy = table.assign(y=table["y"] + np.random.default_rng(0).normal(0, 0.5, 2000))
    ours, random, nugget = seconds(
        partial(analyse, table),
        partial(analyse, table, formula="y ~ 1", random=["gen"]),
        partial(analyse, noisy, model=AR + sl.Nugget()),
        repeat=3,
        clock=time.process_time,
    )
    yield Row("2,000 plots, 500 varieties", ours, high=0.4)
    yield Row("with the varieties random", random)
    yield Row("with a nugget", nugget)
    call = partial(analyse, large)
    yield Row(
        "10,000 plots, 2,500 varieties", *seconds(call, repeat=1, clock=time.process_time), high=5
    )
    yield Row("its memory, in GB", peak_bytes(call) / 1e9, high=1)
    surface = "gam(y ~ gen + te(row, col, k = 10), data = d, method = 'REML')"
    (theirs,) = in_r("mgcv", f"cat(system.time({surface})[[1]])", table)
    yield Row("2,000 plots: mgcv's surface, over ours", theirs / ours, note=versus(ours, theirs))


@case
def peers() -> Iterator[Row]:
    """The largest relative differences from R on the Slate Hall trial (Kempton and Fox 1997). With
    blocks, Kenward and Roger's adjustment makes our errors the larger."""
    table = pd.read_csv(data_file("trials/kempton_slatehall.csv")).rename(columns={"yield": "y"})
    errors = "sqrt(diag(as.matrix(vcov(m))))[-1]"
    res = fit(table, sl.Nugget(), random=["rep", "rep:row", "rep:col"])
    blocks = "m <- lmer(y ~ gen + (1|rep) + (1|rep:row) + (1|rep:col), d); v <- VarCorr(m); "
    shown = f"cat(sigma(m)^2, v$rep, v$`rep:row`, v$`rep:col`, logLik(m), {errors})"
    yield from _compared("lme4, lattice square", res, in_r("lme4", blocks + shown, table), 4)
    res = fit(table, fixed={"rho_row": 0})
    along = "m <- gls(y ~ gen, d, corAR1(form = ~ col | row)); "
    shown = f"cat(coef(m$modelStruct$corStruct, FALSE), sigma(m)^2, logLik(m), {errors})"
    yield from _compared("nlme, AR1 along rows", res, in_r("nlme", along + shown, table), 2)


def _compared(name: str, res: Any, theirs: list[float], count: int) -> Iterator[Row]:
    ours = res.params[res.bse > 0].iloc[:count]
    yield Row(f"{name}: parameters", np.abs(ours / theirs[:count] - 1).max(), high=0.005)
    yield Row(f"{name}: REML likelihood", abs(res._fit.height / theirs[count] - 1), high=1e-6)
    ratios = res.differences("gen", "G01")["se"] / theirs[count + 1 :]
    yield Row(f"{name}: errors of differences", np.abs(ratios - 1).max(), high=0.03)


@case
def sizes() -> Iterator[Row]:
    """1,000 trials of 60 equal varieties in 10 × 12 plots: how often a test at 5% rejects, and how
    often a 95% interval for a difference holds zero."""
    for rho in ((0.0, 0.0), (0.4, 0.6)):
        runs = []
        for seed in range(1000):
            res = fit(layout((10, 12), 60, rho, seed))
            pattern = res.lr_test({"rho_row": rho[0], "rho_col": rho[1]}).pvalue
            held = (res.differences("gen", "V0000")["pvalue"] > 0.05).mean()
            runs.append((pattern < 0.05, res.anova()["pvalue"].item() < 0.05, held))
        pattern, varieties, held = np.mean(runs, axis=0)
        yield Row(f"correlations {rho}: the test of them", pattern, high=0.07)
        yield Row(f"correlations {rho}: anova", varieties, 0.03, 0.07)
        yield Row(f"correlations {rho}: differences", held, 0.93, 0.97)
    runs = []
    for seed in range(300):
        res = sl.trial(layout((10, 12), 40, (0.4, 0.6), seed), "y", "gen")
        held = (res.differences("gen", "V0000")["pvalue"] > 0.05).mean()
        runs.append((False, res.anova()["pvalue"].item() < 0.05, held))
    _, varieties, held = np.mean(runs, axis=0)
    note = "300 trials of 40 varieties"
    yield Row("after `sl.trial` has chosen the model: anova", varieties, note=note)
    yield Row("after `sl.trial` has chosen the model: differences", held, note=note)
