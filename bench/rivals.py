"""Ways to call other packages."""

import contextlib
import importlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import Skip

# Idle threads of R's BLAS spin, which would count against it as CPU time.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# spdep's own cell2nb takes minutes at this size; its time would not be counted anyway.
_ROOK_WEIGHTS = """
suppressMessages(library(spatialreg))
d <- read.csv(commandArgs(TRUE)[1]); n <- as.integer(sqrt(nrow(d)))
nb <- lapply(seq_len(n * n), function(i) {
  c(i - n, i - 1L, i + 1L, i + n)[c(i > n, i %% n != 1, i %% n != 0, i <= n * (n - 1))]
})
nb <- structure(nb, class = "nb", region.id = as.character(seq_len(n * n)), sym = TRUE)
w <- spdep::nb2listw(nb, style = "W")
"""


def package(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Skip(f"{name} is not installed") from None


def spreg_moments(x: np.ndarray) -> Callable[[], object]:
    """A call that fits spreg's moment estimator. Building its weights is not part of it."""
    weights = package("libpysal").weights.lat2W(*x.shape)
    weights.transform = "r"
    noise = np.random.default_rng(0).normal(size=(x.size, 1))  # spreg needs a regressor
    rival = package("spreg").GM_Error_Het

    def call() -> object:
        with contextlib.redirect_stdout(io.StringIO()):
            return rival(x.reshape(-1, 1), noise, weights)

    return call


def spatialreg(call: str, coefficient: str, **columns: np.ndarray) -> tuple[float, float]:
    """Seconds and the spatial coefficient of an R call on a square grid `d` with weights `w`."""
    probe = ["Rscript", "-e", "library(spatialreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise Skip("R with spatialreg is not installed (Debian: r-cran-spatialreg)")
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "grid.csv"), Path(folder, "fit.R")
        cells = np.column_stack([column.ravel() for column in columns.values()])
        np.savetxt(table, cells, delimiter=",", header=",".join(columns), comments="")
        timed = f't <- system.time(fit <- {call})[["elapsed"]]; cat(t, fit${coefficient})'
        script.write_text(_ROOK_WEIGHTS + timed)
        done = subprocess.run(
            ["Rscript", script, table], capture_output=True, text=True, check=True
        )
    elapsed, estimate = map(float, done.stdout.split()[-2:])
    return elapsed, estimate


_DEBIASED = """
import sys, time, numpy as np
from debiased_spatial_whittle.grids.base import RectangularGrid
from debiased_spatial_whittle.inference.likelihood import DebiasedWhittle, Estimator
from debiased_spatial_whittle.inference.periodogram import ExpectedPeriodogram, Periodogram
from debiased_spatial_whittle.models.univariate import ExponentialModel
z, best = np.load(sys.argv[1]), np.inf
for _ in range(3):
    start, p, model = time.perf_counter(), Periodogram(), ExponentialModel(rho=5.0, sigma=z.std())
    Estimator(DebiasedWhittle(p, ExpectedPeriodogram(RectangularGrid(z.shape), p)))(model, z)
    best = min(best, time.perf_counter() - start)
print(best, float(model.rho), float(model.sigma) ** 2)
"""


def debiased_whittle(x: np.ndarray) -> list[float]:
    """Seconds, range and variance from debiased-spatial-whittle, which needs its own NumPy."""
    python = Path("build/debiased-peer/bin/python")
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    install = [str(python), "-m", "pip", "install", "-q", "debiased-spatial-whittle==2.2.0"]
    if subprocess.run(install, capture_output=True).returncode:
        raise Skip("debiased-spatial-whittle cannot be installed")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), x)
        done = subprocess.run(
            [python, "-c", _DEBIASED, path], capture_output=True, text=True, check=True
        )
    return [float(word) for word in done.stdout.split()[-3:]]


def in_r(library: str, code: str, table: pd.DataFrame, **env: str) -> list[float]:
    """The numbers that the code prints, given the table as `d`."""
    if not shutil.which("Rscript"):
        raise Skip("Rscript is not on the path")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "plots.csv", index=False)
        start = f"library({library}); d <- read.csv('{path}', stringsAsFactors = TRUE); "
        done = subprocess.run(
            ["Rscript", "-e", start + code], capture_output=True, text=True, env=os.environ | env
        )
    if done.returncode:
        raise Skip(f"R could not run {library}")
    return [float(word) for word in done.stdout.split()]


_GIVEN_WEIGHTS = """
links <- read.csv('{links}'); nb <- unname(split(links$j, factor(links$i, seq_len(nrow(d)))))
nb <- structure(nb, class = 'nb', region.id = as.character(seq_len(nrow(d))), sym = TRUE)
w <- spdep::nb2listw(nb, style = '{style}'); invisible(lm(y ~ x, d))
t <- system.time(fit <- {call}); cat(t[[1]] + t[[2]], format(logLik(fit)[1], digits = 15))
"""


def spatialreg_on(links: Any, style: str, call: str, table: pd.DataFrame) -> list[float]:
    """CPU seconds and the log-likelihood of an R call on `d`, with weights `w` from those links."""
    with tempfile.TemporaryDirectory() as folder:
        i, j = links.sorted_indices().tocoo().coords
        pd.DataFrame({"i": i + 1, "j": j + 1}).to_csv(path := Path(folder, "w.csv"), index=False)
        code = _GIVEN_WEIGHTS.format(links=path, style=style, call=call)
        return in_r("spatialreg", code, table, **_ONE_THREAD)[-2:]
