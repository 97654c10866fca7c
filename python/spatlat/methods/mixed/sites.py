"""For one site: the block that suits its model and its data, and where to search."""

import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.data.places import positions
from spatlat.data.points import Points
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Block, Dense, Filtered, White
from spatlat.methods.mixed.separable import Markov, Separable
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.points.starts import plain_starts
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.separable import MOST_RHO, SeparableLaw
from spatlat.models.grids.sums import NuggetLaw
from spatlat.models.law import Domain
from spatlat.models.points.law import PointLaw
from spatlat.models.regions.law import WeightsLaw

_MOST_DENSE = 5000  # values at a site, or plots along an axis
#: Starts: the correlations, and the nugget's share of the variance.
_PLAIN = [((0.4, 0.4), 0.0), ((0.85, 0.85), 0.0)]
_WITH_NUGGET = [((0.6, 0.6), 0.25), ((0.9, 0.9), 0.6), ((0.2, 0.2), 0.0)]
_WITH_NUGGET += [((0.9, -0.5), 0.6), ((-0.5, 0.9), 0.6)]
FLOOR = 1e-8  # of the data's variance: a variance this small stands for zero


class Site(NamedTuple):
    block: Block
    #: The row of the block for each of the site's places.
    rows: Array
    domains: list[Domain]
    #: Each is followed to its maximum, where that is cheap; else the first is.
    starts: list[Array]
    #: Whether the starts are rather a ladder, of which the best is followed.
    ladder: bool = False


def site_of(law: Any, data: Any, places: Array, residuals: Array) -> Site:
    """`places` are rows of points or of regions, or a grid's [cells, axes]. `residuals` has a value
    for the first so many of them."""
    variance = float(np.mean(residuals**2))
    if isinstance(law, WeightsLaw):
        return _regions(law, variance)
    if isinstance(law, PointLaw):
        return _points(law, data, places, residuals)
    if isinstance(law, NuggetLaw):
        rows = np.arange(len(places))
        return Site(White(len(rows)), rows, [variance_domain(variance)], [np.array([variance])])
    places = places - places.min(axis=0)
    shape = tuple((places.max(axis=0) + 1).tolist())
    parts = getattr(law, "components", [law])
    fields = [part for part in parts if not isinstance(part, NuggetLaw)]
    axes = _axes(fields[0]) if len(fields) == 1 else None
    if axes is None:
        return _on_grid(law, places, residuals, None)
    first = int(parts[0] is not fields[0])
    nugget = None if len(parts) == 1 else 0 if first else len(law.labels) - 1
    rho = first + np.arange(len(axes))
    natural = partial(_natural, rho, axes, law.ndim, nugget, isinstance(fields[0], RationalLaw))
    domains = [variance_domain(variance)] * len(law.labels)
    domains[first : first + len(axes)] = [Domain(-MOST_RHO, MOST_RHO)] * len(axes)
    starts = []
    # Zero is a stationary point where no two informative plots touch.
    for value, share in _PLAIN if nugget is None else _WITH_NUGGET:
        start = np.full(len(law.labels), share * variance)
        start[rho], start[rho[-1] + 1] = np.resize(value, len(rho)), 1
        start[rho[-1] + 1] = (1 - share) * variance / natural(start)[0][-2]
        starts.append(start)
    if (len(places) <= _MOST_DENSE and math.prod(shape) > 2 * len(places)) or max(
        shape
    ) > _MOST_DENSE:
        return _on_grid(law, places, residuals, domains)._replace(starts=starts, ladder=False)
    block = (Markov if nugget is None else Separable)(shape, natural)
    return Site(block, np.ravel_multi_index(tuple(places.T), shape), domains, starts)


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


def _natural(
    rho: Array, axes: list[int], ndim: int, nugget: int | None, innovation: bool, theta: Array
) -> tuple[Array, Array]:
    """`rho` and `nugget` are positions in θ. A SAR's sigma2 is that of its innovations."""
    if not (np.abs(theta[rho]) < 1).all():
        raise ModelError("A correlation must lie within ±1.")
    chain, rest = np.zeros((ndim + 2, len(theta))), 1 - theta[rho] ** 2
    chain[axes, rho] = 1
    chain[-2, rho[-1] + 1] = 1 / rest.prod() if innovation else 1
    if nugget is not None:
        chain[-1, nugget] = 1
    values = chain @ theta
    chain[-2, rho] = innovation * 2 * theta[rho] / rest * values[-2]
    return values, chain


def _dense(
    law: Any, size: int, covariance: Callable[[Array], Array], domains: list[Domain], starts: Any
) -> Site:
    units = [x.unit if x.low <= FLOOR * x.unit else 0 for x in domains]
    return Site(Dense(size, covariance, np.array(units)), np.arange(size), domains, starts, True)


def _check_size(law: Any, size: int) -> None:
    if size > _MOST_DENSE:
        raise ModelError(
            f"As a mixed model, {law} takes at most {_MOST_DENSE:,} values at a site, not "
            f"{size:,}; use sl.AR1xAR1() on a full field, or make the random terms fixed."
        )


def _on_grid(law: GridLaw, cells: Array, residuals: Array, domains: list[Domain] | None) -> Site:
    _check_size(law, len(cells))
    reach, variance = cells.max(axis=0), float(np.mean(residuals**2))
    flat = np.ravel_multi_index(tuple(cells.T), tuple(2 * reach + 1))
    index = np.subtract.outer(flat, flat) + np.prod(2 * reach + 1) // 2

    def covariance(theta: Array) -> Array:
        if not law.regular(theta):
            raise ModelError(f"These parameters do not make {law} stationary.")
        return law.lag_table(theta, tuple(reach.tolist()))[0].ravel()[index]

    values = np.full(reach + 1, np.nan)
    values[tuple(cells[: len(residuals)].T)] = residuals
    starts = [law.unit(phi) for phi in law.starts(values, variance)]
    for start in starts if law.scaled else ():
        start[-1] = variance / law.lag_table(start, (0,) * law.ndim).item()
    found = domains or law.domains(variance) or [Domain()] * len(law.labels)
    return _dense(law, len(cells), covariance, _with_variances(law, found, variance), starts)


def _with_variances(law: Any, domains: list[Domain], variance: float) -> list[Domain]:
    return [
        variance_domain(variance) if re.search("sigma2|nugget", label) else domain
        for label, domain in zip(law.labels, domains, strict=True)
    ]


def _points(law: PointLaw, data: Points, rows: Array, residuals: Array) -> Site:
    _check_size(law, len(rows))
    plain = Points(data.coords[rows[: len(residuals)]], residuals, lonlat=data.lonlat)
    problem = PointProblem.posed(law.model, plain, Spec())
    at, (i, j) = positions(data.coords[rows], data.lonlat), np.triu_indices(len(rows), 1)
    lags, scales, starts = (
        np.vstack([at[i] - at[j], 0 * at[:1]]),
        problem.scales,
        plain_starts(problem),
    )

    def covariance(theta: Array) -> Array:
        law.field.check(theta)
        values = law.field.covariance(law.field.without_noise(theta), lags)[:, 0, 0]
        matrix = np.eye(len(rows)) * (values[-1] + law.field.noise(theta).item())
        matrix[i, j] = matrix[j, i] = values[:-1]
        return matrix

    known = {
        "range": Domain(scales.spacing / 100, 100 * scales.diameter, True, scales.spacing),
        "nu": Domain(0.05, 10, True),
        "ratio": Domain(0.01, 100, True),
    }
    units = np.median(np.abs(starts), axis=0)
    domains = [
        known.get(re.sub(r"^\d+\.|\[.*", "", label), Domain(unit=unit or 1))
        for label, unit in zip(law.labels, units, strict=True)
    ]
    domains = _with_variances(law, domains, float(np.mean(residuals**2)))
    return _dense(law, len(rows), covariance, domains, starts)


def _regions(law: WeightsLaw, variance: float) -> Site:
    low, high = 0.999 * np.array(law.filter.interval)
    domains = [Domain(low, high, unit=high), variance_domain(variance)]
    block = Filtered(law.filter.W)
    return Site(block, np.arange(block.size), domains, [np.array([0.3 * high, variance])])
