"""The latent field that suits a model and its places, and where to search for its parameters."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.points import Points
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.counts.fields import Conditioned, Independent, Intrinsic, Latent, Markov
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.grids.conditioning import Cells, half_table
from spatlat.methods.mixed.blocks import Combination
from spatlat.methods.mixed.markov import rim_size
from spatlat.methods.mixed.sites import grid_search, point_search, site_of, variance_domain
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.regions.precision import domains_of, precision_of
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.separable import SeparableLaw
from spatlat.models.grids.sums import NuggetLaw
from spatlat.models.law import Domain
from spatlat.models.points.law import PointLaw
from spatlat.models.regions.bym import BYMLaw

_MOST_CONDITIONED = 300_000
_LONGEST_RIM = 1200  # cells, whose precision is dense
LEAST_MARGIN = 2e-3
_JITTER = 1e-8  # of the variance, without which a smooth field's precision has no digits


class Placed(NamedTuple):
    latent: Latent
    #: That of each row.
    nodes: Array
    domains: list[Domain]
    #: The best of them is followed.
    starts: list[Array]


def placed(law: Any, data: Any, rows: Array, residuals: Array) -> Placed:
    """`rows` are the flat positions of the values that are modelled. `residuals` are rough values
    of the field there, and NaN where nothing was observed."""
    variance, every = float(np.nanmean(residuals**2)), np.arange(len(rows))
    parts = getattr(law, "terms", None) or getattr(law, "components", [law])
    if all(isinstance(part, NuggetLaw) for part in parts):
        return Placed(Independent(len(rows)), every, [variance_domain(variance)], [np.r_[variance]])
    if isinstance(law, PointLaw):
        return _at_points(law, data, rows, residuals)
    if isinstance(law, GridLaw):
        cells = np.column_stack(np.unravel_index(rows, data.shape))
        return _on_grid(law, parts, cells - cells.min(axis=0), residuals)
    if isinstance(law, BYMLaw):
        domains = [Domain(1e-3, 1 - 1e-3), variance_domain(variance)]
        return Placed(
            Intrinsic(law.scaled_car(), ~np.isnan(residuals)),
            every,
            domains,
            [np.r_[0.5, variance]],
        )
    latent, domains = Markov(precision_of(law), np.arange(2)), domains_of(law, variance)
    domains[1] = variance_domain(variance)
    rho, scales = np.array([0.5, 0.9]) * min(domains[0].high, 1 / law.filter.norm), (1, 4)
    return Placed(latent, every, domains, [np.r_[r, k * variance] for r in rho for k in scales])


def edge_margin(law: Any, theta: Array) -> float:
    """How far an autoregression is from the edge of stationarity; 1 for any other field."""
    return min(f.margin(theta) for f in law.filters) if is_autoregression(law) else 1.0


def _check_clear(law: Any, theta: Array) -> None:
    """Nearer the edge, the covariances along the rim take too long."""
    if edge_margin(law, theta) < LEAST_MARGIN:
        raise ModelError(f"{law} is too near the edge of stationarity.")


def _neighbours(count: int) -> int:
    if count > _MOST_CONDITIONED:
        raise DataError(
            f"Counts over this field take at most {_MOST_CONDITIONED:,} places, not {count:,}; "
            "pool them, or on a grid use sl.AR1xAR1()."
        )
    return min(30 if count <= 500 else 20 if count <= 2000 else 10, max(count - 1, 1))


def _on_grid(law: GridLaw, parts: list[Any], cells: Array, residuals: Array) -> Placed:
    shape, order = (
        tuple((cells.max(axis=0) + 1).tolist()),
        np.argsort(np.isnan(residuals), kind="stable"),
    )
    seen_first = cells[order], residuals[~np.isnan(residuals)]
    field, *others = (part for part in parts if not isinstance(part, NuggetLaw))
    markov = isinstance(field, SeparableLaw) or (
        is_autoregression(field) and rim_size(field, shape) <= _LONGEST_RIM
    )
    if markov and not others and math.prod(shape) <= 2 * len(cells):
        site = site_of(law, None, *seen_first)
        if isinstance(block := site.parts[0][0], Combination):
            nodes = site.rows[np.argsort(order)]
            return Placed(
                Markov(block, site.parts[0][1], partial(_check_clear, field)),
                nodes,
                site.domains,
                site.starts,
            )
    values = np.full(shape, np.nan)
    values[tuple(cells.T)] = 0
    lattice = Cells(values)
    terms = lattice.terms(_neighbours(len(cells)))
    # Many cells have their neighbours in the same pattern.
    lags = np.where(terms < 0, 0, lattice.places[terms] - lattice.places[terms[:, :1]])
    lags, pattern = np.unique(lags, axis=0, return_inverse=True)
    absent, k = (lags == 0) & (np.arange(lags.shape[1]) > 0), np.arange(lags.shape[1])

    def factor(theta: Array) -> tuple[Array, Array, float]:
        if not law.regular(theta):
            raise ModelError(f"These parameters do not make {law} stationary.")
        table = half_table(lattice.table(law, law.without_noise(theta)))
        near = table[np.abs(lags[:, None] - lags[..., None])] * ~(
            absent[:, None] | absent[..., None]
        )
        near[:, k, k] = table[0] * (1 + _JITTER)
        weights = np.linalg.solve(near, np.broadcast_to((k == 0)[:, None], (*lags.shape, 1)))[
            ..., 0
        ]
        weights = (weights / np.sqrt(weights[:, :1]))[pattern.ravel()]
        return weights, weights[:, 0], law.noise(theta)

    return Placed(Conditioned(terms, factor), np.arange(len(cells)), *grid_search(law, *seen_first))


def _at_points(law: PointLaw, data: Points, rows: Array, residuals: Array) -> Placed:
    """Rows at one place share a node, and have a nugget each."""
    coords, nodes = np.unique(data.coords[rows], axis=0, return_inverse=True)
    if len(coords) < 3:
        raise DataError(f"The points lie at {len(coords)} places, which is too few for a field.")
    nodes, seen = nodes.ravel(), ~np.isnan(residuals)
    level = np.bincount(nodes, np.nan_to_num(residuals)) / np.maximum(np.bincount(nodes, seen), 1)
    problem = PointProblem.posed(law.model, Points(coords, level, lonlat=data.lonlat), Spec())
    domains, starts = point_search(problem, float(np.nanmean(residuals**2)))
    sites, field = problem.sites, law.field
    terms = problem.nearness(starts[0]).terms(_neighbours(len(coords)))

    def weighted(theta: Array) -> tuple[Array, Array]:
        field.check(theta)
        kernel = field.kernel(field.without_noise(theta), sites.span, roughness=_JITTER)
        return _core.point_factor(kernel, sites.compiled, terms)

    values = weighted(starts[0])[1]
    own = np.arange(len(values)), np.count_nonzero(values >= 0, axis=1) - 1

    def factor(theta: Array) -> tuple[Array, Array, float]:
        weights = weighted(theta)[0]
        return weights, weights[own], field.noise(theta).item()

    return Placed(Conditioned(values, factor), np.argsort(sites.row)[nodes], domains, starts)
