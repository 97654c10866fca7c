"""For one site: the block that suits its model and its data, and where to search."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.data.places import positions
from spatlat.data.points import Points
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.mixed.blocks import Block, Dense, Scaled, filtered
from spatlat.methods.mixed.markov import Window, rim_size, separable
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.points.starts import plain_starts
from spatlat.methods.points.vecchia import PointVecchia
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.separable import MOST_RHO, SeparableLaw
from spatlat.models.grids.sums import NuggetLaw
from spatlat.models.law import Domain
from spatlat.models.points.law import PointLaw
from spatlat.models.regions.law import WeightsLaw

_MOST_DENSE = 5000  # values at a site, or cells on its rim
#: Starts: the correlations, and the nugget's share of the variance.
_PLAIN = [((0.4, 0.4), 0.0), ((0.85, 0.85), 0.0)]
_WITH_NUGGET = [((0.6, 0.6), 0.25), ((0.9, 0.9), 0.6), ((0.2, 0.2), 0.0)]
_WITH_NUGGET += [((0.9, -0.5), 0.6), ((-0.5, 0.9), 0.6)]
FLOOR = 1e-8  # of the data's variance: a variance this small stands for zero


class Site(NamedTuple):
    #: The field, and then a nugget if that is apart; each with the positions of its parameters.
    parts: list[tuple[Block, Array]]
    #: The row of the blocks for each of the site's places.
    rows: Array
    domains: list[Domain]
    #: Each is followed to its maximum, where that is cheap; else the first is.
    starts: list[Array]
    #: Whether the starts are rather a ladder, of which the best is followed.
    ladder: bool = False

    @property
    def size(self) -> int:
        return self.parts[0][0].size


def _single(block: Block, domains: list[Domain], starts: list[Array], ladder: bool = False) -> Site:
    return Site([(block, np.arange(len(domains)))], np.arange(block.size), domains, starts, ladder)


def site_of(law: Any, data: Any, places: Array, residuals: Array) -> Site:
    """`places` are rows of points or of regions, or a grid's [cells, axes]. `residuals` has a value
    for the first so many of them."""
    variance = float(np.mean(residuals**2))
    if isinstance(law, WeightsLaw):
        return _regions(law, variance)
    if isinstance(law, PointLaw):
        return _points(law, data, places, residuals)
    if isinstance(law, NuggetLaw):
        return _single(Scaled(len(places)), [variance_domain(variance)], [np.array([variance])])
    return _on_grid(law, places - places.min(axis=0), residuals)


def _on_grid(law: GridLaw, cells: Array, residuals: Array) -> Site:
    shape, variance = tuple((cells.max(axis=0) + 1).tolist()), float(np.mean(residuals**2))
    field, *others = (x for x in getattr(law, "components", [law]) if not isinstance(x, NuggetLaw))
    nugget = np.array([label.endswith("nugget") for label in law.labels])
    axes = None if others else _axes(field)
    if axes is None:
        domains, starts = grid_search(law, cells, residuals)
    else:
        domains, starts = _separable_search(nugget, isinstance(field, RationalLaw), variance)
    scattered = len(cells) <= _MOST_DENSE and math.prod(shape) > 2 * len(cells)
    if axes is not None and not scattered:
        block = separable(shape, axes, isinstance(field, RationalLaw))
    elif is_autoregression(field) and not (others or scattered):
        _check_size(law, rim_size(field, shape), "cells on the rim of")
        block = Window(field, shape)
    else:
        _check_size(law, len(cells))
        return _dense(_at_cells(law, cells), len(cells), domains, starts, axes is None)
    parts = [(block, np.flatnonzero(~nugget))]
    if nugget.any():
        parts.append((Scaled(block.size), np.flatnonzero(nugget)))
    return Site(parts, np.ravel_multi_index(tuple(cells.T), shape), domains, starts, axes is None)


def _separable_search(
    nugget: Array, innovation: bool, variance: float
) -> tuple[list[Domain], list[Array]]:
    """Zero is a stationary point where no two informative plots touch."""
    *rho, scale = np.flatnonzero(~nugget).tolist()
    correlation, starts = Domain(-MOST_RHO, MOST_RHO), []
    for value, share in _WITH_NUGGET if nugget.any() else _PLAIN:
        start = np.full(len(nugget), share * variance)
        start[rho] = np.resize(value, len(rho))
        start[scale] = (1 - share) * variance * np.prod(1 - innovation * start[rho] ** 2)
        starts.append(start)
    return [
        correlation if i in rho else variance_domain(variance) for i in range(len(nugget))
    ], starts


def variance_domain(variance: float) -> Domain:
    return Domain(FLOOR * variance, 1e9 * variance, True, variance)


def _axes(law: GridLaw) -> list[int] | None:
    """The axis of each correlation, if the model is a product of AR(1) filters."""
    if isinstance(law, SeparableLaw):
        return [0, 1]
    if not isinstance(law, RationalLaw) or law.ndim > 3:
        return None
    if not all(f.power == -2 and np.abs(f.offsets).sum() == 1 for f in law.filters):
        return None
    axes = [int(np.argmax(f.reach)) for f in law.filters]
    return axes if len(set(axes)) == len(axes) else None


def _dense(
    covariance: Callable[[Array], Array],
    size: int,
    domains: list[Domain],
    starts: Any,
    ladder: bool,
) -> Site:
    units = [x.unit if x.low <= FLOOR * x.unit else 0 for x in domains]
    return _single(Dense(size, covariance, np.array(units)), domains, starts, ladder)


def _check_size(law: Any, size: int, what: str = "values at") -> None:
    if size > _MOST_DENSE:
        raise ModelError(
            f"As a mixed model, {law} takes at most {_MOST_DENSE:,} {what} a site, not {size:,}; "
            "use sl.AR1xAR1() on a grid, or make the random terms fixed."
        )


def _at_cells(law: GridLaw, cells: Array) -> Callable[[Array], Array]:
    reach = cells.max(axis=0)
    flat = np.ravel_multi_index(tuple(cells.T), tuple(2 * reach + 1))
    index = np.subtract.outer(flat, flat) + np.prod(2 * reach + 1) // 2

    def covariance(theta: Array) -> Array:
        if not law.regular(theta):
            raise ModelError(f"These parameters do not make {law} stationary.")
        return law.lag_table(theta, tuple(reach.tolist()))[0].ravel()[index]

    return covariance


def grid_search(law: GridLaw, cells: Array, residuals: Array) -> tuple[list[Domain], list[Array]]:
    values, variance = np.full(cells.max(axis=0) + 1, np.nan), float(np.mean(residuals**2))
    values[tuple(cells[: len(residuals)].T)] = residuals
    starts = [law.unit(phi) for phi in law.starts(values, variance)]
    for start in starts if law.scaled else ():
        start[-1] = variance / law.lag_table(start, (0,) * law.ndim).item()
    domains = law.domains(variance) or [Domain()] * len(law.labels)
    return _with_variances(law, domains, variance), starts


def _with_variances(law: Any, domains: list[Domain], variance: float) -> list[Domain]:
    return [
        variance_domain(variance) if re.search("sigma2|nugget", label) else domain
        for label, domain in zip(law.labels, domains, strict=True)
    ]


def _points(law: PointLaw, data: Points, rows: Array, residuals: Array) -> Site:
    _check_size(law, len(rows))
    if data.below is not None and data.below.any():
        raise ModelError("A mixed model takes no detection limits; make the random terms fixed.")
    known_errors = np.zeros(len(rows)) if data.error is None else data.error[rows, 0] ** 2
    plain = Points(data.coords[rows[: len(residuals)]], residuals, lonlat=data.lonlat)
    problem = PointProblem.posed(law.model, plain, Spec())
    at, (i, j) = positions(data.coords[rows], data.lonlat), np.triu_indices(len(rows), 1)
    lags = np.vstack([at[i] - at[j], 0 * at[:1]])

    def covariance(theta: Array) -> Array:
        law.field.check(theta)
        values = law.field.covariance(law.field.without_noise(theta), lags)[:, 0, 0]
        matrix = np.diag(known_errors + values[-1] + law.field.noise(theta).item())
        matrix[i, j] = matrix[j, i] = values[:-1]
        return matrix

    return _dense(covariance, len(rows), *point_search(problem, float(np.mean(residuals**2))), True)


def point_search(problem: PointProblem, variance: float) -> tuple[list[Domain], list[Array]]:
    law, scales, starts = problem.model, problem.scales, plain_starts(problem)
    known = {
        "range": Domain(scales.spacing / 100, 100 * scales.diameter, True, scales.spacing),
        "nu": Domain(0.05, 10, True),
        "ratio": Domain(0.01, 100, True),
    }
    for label, domain in zip(law.labels, PointVecchia(problem).domains(), strict=True):
        if re.search(r"range\[|ratio\[", label):
            known[label] = domain
    units = np.median(np.abs(starts), axis=0)
    domains = [
        known.get(label) or known.get(re.sub(r"^\d+\.", "", label), Domain(unit=unit or 1))
        for label, unit in zip(law.labels, units, strict=True)
    ]
    return _with_variances(law, domains, variance), starts


def _regions(law: WeightsLaw, variance: float) -> Site:
    low, high = 0.999 * np.array(law.filter.interval)
    domains = [Domain(low, high, unit=high), variance_domain(variance)]
    return _single(filtered(law.filter.W), domains, [np.array([0.3 * high, variance])])
