"""Bundled data."""

from importlib.resources import files as _files

import numpy as _np

from spatlat._types import Array as _Array

__all__ = ["wheat"]


def wheat() -> _Array:
    """Grain yields, in pounds a plot, of the 1910 Rothamsted wheat uniformity trial.

    A 20 x 25 array, with north at the top and west at the left. Collected by Mercer and Hall
    (1911); this copy follows Cressie (1993), by way of the R package spData (CC0).
    """
    with _files(__name__).joinpath("wheat.csv").open() as file:
        row, col, grain = _np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return grain[_np.lexsort((col, row))].reshape(20, 25)
