"""Bundled data."""

from importlib.resources import files as _files

import numpy as _np
import pandas as _pd

from spatlat._types import Array as _Array
from spatlat.data.points import Points as _Points

__all__ = ["us_precipitation", "wheat"]


def wheat() -> _Array:
    """Grain yields, in pounds a plot, of the 1910 Rothamsted wheat uniformity trial.

    A 20 x 25 array, with north at the top and west at the left. Collected by Mercer and Hall
    (1911); this copy follows Cressie (1993), by way of the R package spData (CC0).
    """
    with _files(__name__).joinpath("wheat.csv").open() as file:
        row, col, grain = _np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    return grain[_np.lexsort((col, row))].reshape(20, 25)


def us_precipitation() -> _Points:
    """Millimetres of precipitation at 7,010 US stations, in `nov` and `dec` 1996 and `jan` 1997.

    Collected by the stations' observers, and compiled by D. Nychka and the Geophysical Statistics
    Project at NCAR for C. Daly's PRISM maps (public domain). Infilled values are left out, as in
    Matsuda and Yuan (2020). Rows are labelled by station.
    """
    with _files(__name__).joinpath("us_precipitation.csv").open() as file:
        table = _pd.read_csv(file, dtype={"station": str}).set_index("station")
    return _Points.from_table(table, ["nov", "dec", "jan"], ["lon", "lat"], lonlat=True)
