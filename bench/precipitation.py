"""Held-out precipitation, and the kernel smoother that Matsuda and Yuan (2020) compare with."""

import numpy as np
from scipy.spatial import KDTree

import spatlat as sl
from spatlat._types import Array
from spatlat.data.places import positions


def split(seed: int) -> tuple[sl.Points, Array]:
    """The data less 500 values of each month; and those values, with NaN elsewhere."""
    data, rng = sl.datasets.us_precipitation(), np.random.default_rng(seed)
    table, test = data.to_frame(), np.full(data.values.shape, np.nan)
    for month, name in enumerate(data.columns):
        rows = rng.choice(np.flatnonzero(table[name].notna()), 500, replace=False)
        test[rows, month] = data.values[rows, month]
        table[name] = table[name].where(np.isnan(test[:, month]))
    return sl.Points.from_table(table, list(data.columns), data.axes, lonlat=True), test


def smooth(
    train: sl.Points, month: int, bandwidth: float, rows: Array | slice = slice(None)
) -> Array:
    """The mean of a month's 200 nearest values, with Gaussian weights of that many km."""
    at, seen = positions(train.coords, True), ~np.isnan(train.values[:, month])
    distances, nearest = KDTree(at[seen]).query(at[rows], 200)
    weights = np.exp((distances[:, :1] ** 2 - distances**2) / (2 * bandwidth**2))
    return np.average(train.values[seen, month][nearest], axis=1, weights=weights)


def best_bandwidths(train: sl.Points, test: Array) -> list[float]:
    """They are chosen on the held-out values, which favours the smoother."""
    ladder = np.geomspace(5, 100, 41)
    return [ladder[np.argmin([_mse(train, test, q, h) for h in ladder])] for q in range(3)]


def smoother_mse(train: sl.Points, test: Array) -> Array:
    return np.array([_mse(train, test, q, h) for q, h in enumerate(best_bandwidths(train, test))])


def _mse(train: sl.Points, test: Array, month: int, bandwidth: float) -> float:
    rows = ~np.isnan(test[:, month])
    return float(np.mean((smooth(train, month, bandwidth, rows) - test[rows, month]) ** 2))
