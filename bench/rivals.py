"""Ways to call other packages."""

import importlib
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np

from bench.harness import Skip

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
