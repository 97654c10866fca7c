"""Layers with no value at all, from their neighbours in time."""

import numpy as np
from scipy.optimize import nnls

from spatlat._types import Array

_NEAREST = 6


def interpolate(mean: Array, std: Array, known: Array, wanted: Array) -> None:
    """Fill the `wanted` layers of [layers, rows, columns] from the `known` ones, which are whole.

    Each cell is kriged along the layers, with one variogram for all: a nugget and a power.
    """
    step = 1 + int(np.sqrt(mean[0].size / 2000))
    level, spread = (x[:, ::step, ::step][known] for x in (mean, std))
    apart = range(1, min(_NEAREST + 1, len(known)))
    lags = np.concatenate([known[k:] - known[:-k] for k in apart])
    halves = np.concatenate(
        [
            np.mean((level[k:] - level[:-k]) ** 2 + spread[k:] ** 2 + spread[:-k] ** 2, (1, 2)) / 2
            for k in apart
        ]
    )
    unit = halves.mean() or 1.0
    lags, which, counts = np.unique(lags, return_inverse=True, return_counts=True)
    halves = np.bincount(which, halves) / counts / unit
    weights = np.sqrt(counts) / (halves + halves.mean() + 1e-12) / np.sqrt(lags)

    def fitted(power: float) -> tuple[float, float, Array]:
        """The ridge shares the variogram between its parts, where the data cannot."""
        terms = np.column_stack([weights, weights * (lags / lags[0]) ** power])
        sizes, miss = nnls(np.vstack([terms, 1e-2 * np.eye(2)]), np.r_[weights * halves, 0, 0])
        return round(miss, 6), power, sizes + 1e-9

    _, power, (nugget, slope) = min(map(fitted, (1.0, 0.5, 1.5, 0.25)), key=lambda fit: fit[0])
    for t in wanted:
        near = known[np.argsort(np.abs(known - t), kind="stable")[:_NEAREST]]
        distances = np.abs(np.r_[near, t] - near[:, None]) / lags[0]
        table = (nugget + slope * distances**power) * (distances > 0)
        system = np.pad(table[:, :-1], (0, 1), constant_values=1)
        system[-1, -1] = 0
        found = np.linalg.solve(system, right := np.r_[table[:, -1], 1])
        # The variogram rests on few dates, and that widens the errors.
        variance = unit * (found @ right) * (1 + 2 / (len(known) - 1))
        mean[t] = sum(w * mean[k] for w, k in zip(found, near, strict=False))
        carried = sum((w * std[k]) ** 2 for w, k in zip(found, near, strict=False))
        std[t] = np.sqrt(variance + carried)
