"""The scale and the nugget, which Whittle's likelihood cannot see, from Vecchia's."""

import math

import numpy as np

from spatlat._types import Array
from spatlat.data.points import Points
from spatlat.data.sites import z_order
from spatlat.engine.chart import search
from spatlat.engine.optimise import Jet
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.points.coordinates import Coordinates
from spatlat.methods.points.setting import PointSetting
from spatlat.methods.points.vecchia import PointVecchia
from spatlat.methods.points.whittle.likelihood import PointWhittle
from spatlat.methods.points.whittle.sampling import cell_of, cell_shape
from spatlat.models.points.component import positive
from spatlat.models.points.simple import Noise

_ALL_ROWS = 20_000
_SUBSET, _PATCH = 8000, 200  # values in a subset, and in each of its patches


def local_problem(whittle: PointWhittle) -> PointSetting:
    """The problem itself if it is small; otherwise its residuals in patches all over the region.

    Patches keep the near neighbours, which tell a nugget from the field.
    """
    problem, box = whittle.problem, whittle.periodogram.box
    if len(whittle.rows) <= _ALL_ROWS:
        return problem
    shape = cell_shape(box.sides, len(whittle.rows) / _PATCH)
    rank = np.random.default_rng(0).permutation(math.prod(shape))[cell_of(box.unit, shape)]
    chosen, quota = [], _SUBSET // problem.data.nvars
    for column in problem.observed.T:
        seen = np.flatnonzero(~np.isnan(column[whittle.rows]))
        ranks = rank[seen]
        own = seen[ranks <= np.searchsorted(np.cumsum(np.bincount(ranks)), quota)]
        if len(own) > 2 * quota:  # a cell holds a dense cluster
            codes = z_order(np.pad(box.unit[:, own].T, ((0, 0), (0, 3 - len(shape)))))
            order = rank[own] - rank[own].max() + codes / (codes.max() + 1)
            own = own[order <= np.partition(order, quota)[quota]]
        chosen.append(own)
    rows, points = whittle.rows[np.unique(np.concatenate(chosen))], problem.data
    subset = Points(points.coords[rows], problem.regression.residuals[rows], points.lonlat)
    labels = problem.field.labels
    start, fixed = (
        {k: x[k] for k in labels if k in x} for x in (problem.spec.start, problem.spec.fixed)
    )
    bare = type(problem)(problem.model, subset, Spec(mean=False, start=start, fixed=fixed))
    vars(bare)["scales"] = problem.scales
    try:
        _ = bare.sites
    except DataError:
        _ = problem.sites  # the same error, with the rows of the whole table
        raise
    return bare


def recover(
    whittle: PointWhittle, vecchia: PointVecchia, shape: Array, starts: list[Array]
) -> tuple[Array, float, bool]:
    """`shape` times the best factor, with the best nugget; the factor; and whether it converged."""
    problem, field, free = whittle.problem, whittle.problem.field, int(not whittle.pinned)
    held = {k: x for k, x, own in zip(field.labels, shape, whittle.noise, strict=True) if not own}
    nugget = Coordinates(field, problem.scales, problem.spec.fixed | held)
    # The compiled likelihood gives each component a factor of its own; these are tied together.
    owners: list[int] = []
    for part in field.parts:
        owners += range(free, free + len(nugget.domains)) if isinstance(part, Noise) else [0] * free
    tie = np.eye(free + len(nugget.domains))[owners]

    def parameters(v: Array) -> Array:
        return whittle.rescaled(nugget.theta(v[free:]), v[0] if free else 1)

    def objective(v: Array) -> Jet | None:
        theta, slopes = parameters(v), list(nugget.slopes(v[free:]))
        for i, (part, own) in enumerate(field.each(shape)):
            if free and not isinstance(part, Noise):
                lengths, matrices = part.split(own)
                slopes[i] = np.zeros((1, len(lengths))), matrices[None]
        jet = vecchia.along(theta, slopes)
        return jet and Jet(jet.value, jet.gradient @ tie, tie.T @ jet.hessian @ tie)

    first = np.append(np.ones(free), nugget.of(starts[0]))
    if len(first) == 0:
        return parameters(first), 1.0, True
    if free and not field.has_noise and (sums := vecchia.sums(shape, None)):
        first[0] = np.clip(sums.forms.products[0, 0] / vecchia.nobs, 1e-9, 1e9)
    domains = [positive(1, 1e12)] * free + nugget.domains
    v, value, converged = search(objective, domains, first, vecchia.nobs, 1e-3)
    if not math.isfinite(value):
        raise singular(problem)
    return parameters(v), v[0] if free else 1.0, converged


def singular(problem: PointSetting) -> ModelError:
    return ModelError(
        f"The covariance of {problem.model} is singular at Whittle's estimate, so its scale cannot "
        "be found. Add a positive nugget, or use a rougher model."
    )
