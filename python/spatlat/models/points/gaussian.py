"""Gaussian draws at points: exact for a few thousand values, and by Vecchia's product for more."""

import numpy as np
from scipy.linalg import lapack

from spatlat import _core
from spatlat._types import Array
from spatlat.data.sites import Sites
from spatlat.models.points.field import Field
from spatlat.models.points.nearness import Frame, Nearness

_DENSE_VALUES = 3000


def gaussian_draws(
    field: Field, theta: Array, positions: Array, draws: int, rng: np.random.Generator
) -> Array:
    """[draws, n, m] at those positions, with mean zero. Each row has noise of its own."""
    out = np.zeros((draws, len(positions), field.nvars))
    if len(positions) == 0:
        return out
    sites = Sites.of(positions, np.zeros(out.shape[1:]))
    kernel = field.kernel(theta, sites.span, roughness=0)
    values = rng.standard_normal((len(sites), draws))
    if len(sites) <= _DENSE_VALUES:
        values = root(_core.point_covariances(kernel, sites.compiled, sites.compiled, 0)) @ values
    else:
        near, marks = Nearness(sites), np.zeros(len(sites.firsts))
        if not field.is_isotropic(theta):
            places = sites.positions[sites.firsts]
            near = Nearness(sites, Frame(places, field.metric(theta, places), marks), marks)
        terms = near.terms(max(12, round(50 / field.nvars**0.75)), near.order)
        _core.simulate_in_order(kernel, sites.compiled, terms, values)
    out[:, sites.row, sites.variable] = values.T
    return out


def root(covariance: Array) -> Array:
    """R with R R' equal to the covariance, which may be singular."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    lower, pivots, rank, _ = lapack.dpstrf(covariance / scale / scale[:, None], lower=1, tol=1e-13)
    lower[:, rank:] = 0
    return scale[:, None] * np.tril(lower)[np.argsort(pivots)]
