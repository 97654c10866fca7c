"""Models in one to three dimensions, each with parameters and a spectrum written out by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import spatlat as sl
from reference import params, rational, rook

PAIR = [(-1, 0), (0, -1)]


class Case(NamedTuple):
    model: Any
    params: dict[str, float]
    spectrum: Callable

    def simulate(self, shape, seed=0):
        return self.model.simulate(self.params, shape, seed)


def case(model, values, *factors):
    return Case(model, params(model, *values), rational(values[-1], *factors))


def pair(a, b):
    return {(0, 0): 1, (-1, 0): a, (0, -1): b}


def car_density(p, omega):
    return p["sigma2"] / (1 - p["a"] * np.cos(omega).mean(axis=-1)) / (2 * np.pi) ** omega.shape[-1]


CASES = {
    "sar": case(sl.SAR("rook"), [0.2, -0.1, 1.7], (rook(0.2, -0.1), -2)),
    "car": case(sl.CAR("rook"), [0.25, 0.1, 1.7], (rook(0.25, 0.1), -1)),
    "ar": case(sl.SAR(PAIR), [0.4, -0.3, 1.7], (pair(-0.4, 0.3), -2)),
    "ma": case(sl.ARMA(ma=PAIR), [0.3, 0.2, 1.7], (pair(0.3, 0.2), 2)),
    "rook_ma": case(sl.ARMA(ma="rook"), [0.1, -0.15, 1.7], (rook(-0.1, 0.15), 2)),
    "arma": case(
        sl.ARMA(PAIR, PAIR), [0.3, 0.2, 0.2, 0.3, 1.7], (pair(-0.3, -0.2), -2), (pair(0.2, 0.3), 2)
    ),
    "product": case(
        sl.SAR(sl.Stencil([(-1, 0), (-2, 0)]) * sl.Stencil([(0, -1)])),
        [0.5, -0.3, 0.4, 1.7],
        ({(0, 0): 1, (-1, 0): -0.5, (-2, 0): 0.3}, -2),
        (pair(0, -0.4), -2),
    ),
    "untied": case(
        sl.SAR(sl.Stencil([(-1, 0), (1, 0)]) * sl.Stencil([(0, 1)])),
        [0.6, -0.2, 0.4, 1.7],
        ({(0, 0): 1, (-1, 0): -0.6, (1, 0): 0.2}, -2),
        ({(0, 0): 1, (0, 1): -0.4}, -2),
    ),
    "arma_1d": case(
        sl.ARMA([(-1,)], [(-1,)]),
        [0.6, 0.3, 1.7],
        ({(0,): 1, (-1,): -0.6}, -2),
        ({(0,): 1, (-1,): 0.3}, 2),
    ),
    "ma_3d": case(
        sl.ARMA(ma=[(-1, 0, 1), (0, -1, 0)]),
        [0.3, -0.2, 1.7],
        ({(0, 0, 0): 1, (-1, 0, 1): 0.3, (0, -1, 0): -0.2}, 2),
    ),
    "product_3d": case(
        sl.SAR(sl.Stencil([(-1, 0, 0)]) * sl.Stencil([(0, 0, -1)])),
        [0.3, -0.2, 1.7],
        ({(0, 0, 0): 1, (-1, 0, 0): -0.3}, -2),
        ({(0, 0, 0): 1, (0, 0, -1): 0.2}, -2),
    ),
    "spectral": case(
        sl.SpectralModel(car_density, {"a": 0.3, "sigma2": 1}, {"a": (-1, 1)}),
        [0.6, 1.7],
        (rook(0.15, 0.15), -1),
    ),
}


def noise(ndim):
    """A small grid with a different length on each axis."""
    return np.random.default_rng(ndim).normal(size={1: (61,), 2: (9, 12), 3: (6, 5, 4)}[ndim])
