"""The scale and the nugget, which Whittle's likelihood cannot see, from Vecchia's."""

import math
from dataclasses import replace

import numpy as np

from spatlat._types import Array
from spatlat.data.points import Points
from spatlat.data.sites import z_order
from spatlat.data.transform import named_transform
from spatlat.errors import DataError, ModelError
from spatlat.estimators.optimise import Jet
from spatlat.estimators.points.coordinates import Coordinates
from spatlat.estimators.points.problem import PointProblem
from spatlat.estimators.points.vecchia import PointVecchia
from spatlat.estimators.points.whittle_likelihood import PointWhittle, search
from spatlat.estimators.points.whittle_sampling import cell_of, cell_shape
from spatlat.models.points.component import positive
from spatlat.models.points.simple import Noise

_ALL_ROWS = 20_000
_SUBSET, _PATCH = 8000, 200  # values in a subset, and in each of its patches


def local_problem(whittle: PointWhittle) -> PointProblem:
    """The problem itself if it is small; otherwise its residuals in patches all over the region.

    Patches keep the near neighbours, which tell a nugget from the field.
    """
    problem, box = whittle.problem, whittle.periodogram.box
    if len(whittle.rows) <= _ALL_ROWS:
        return problem
    shape = cell_shape(box.sides, len(whittle.rows) / _PATCH)
    rank = np.random.default_rng(0).permutation(math.prod(shape))[cell_of(box.unit, shape)]
    chosen, quota = [], _SUBSET // problem.points.nvars
    for column in problem.values.T:
        seen = np.flatnonzero(~np.isnan(column[whittle.rows]))
        ranks = rank[seen]
        own = seen[ranks <= np.searchsorted(np.cumsum(np.bincount(ranks)), quota)]
        if len(own) > 2 * quota:  # a cell holds a dense cluster
            codes = z_order(np.pad(box.unit[:, own].T, ((0, 0), (0, 3 - len(shape)))))
            order = rank[own] - rank[own].max() + codes / (codes.max() + 1)
            own = own[order <= np.partition(order, quota)[quota]]
        chosen.append(own)
    rows, points = whittle.rows[np.unique(np.concatenate(chosen))], problem.points
    subset = Points(points.coords[rows], problem.regression.residuals[rows], points.lonlat)
    labels = problem.field.labels
    start, fixed = ({k: x[k] for k in labels if k in x} for x in (problem.start, problem.fixed))
    bare = replace(problem, points=subset, start=start, fixed=fixed, mean=False, design=None)
    bare = replace(bare, transform=named_transform(None))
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
    nugget = Coordinates(field, problem.scales, problem.fixed | held)
    # The compiled likelihood gives each component a factor of its own; these are tied together.
    owners: list[int] = []
    for part in field.parts:
        owners += range(free, free + len(nugget.domains)) if isinstance(part, Noise) else [0] * free
    tie = np.eye(free + len(nugget.domains))[owners]

    def parameters(v: Array) -> Array:
        return whittle.rescaled(nugget.theta(v[free:]), v[0] if free else 1)

    def objective(v: Array) -> Jet | None:
        theta, slopes = parameters(v), list(nugget.slopes(v[free:]))
        field.check(theta)
        for i, (part, own) in enumerate(field.each(shape)):
            if free and not isinstance(part, Noise):
                lengths, matrices = part.split(own)
                slopes[i] = np.zeros((1, len(lengths))), matrices[None]
        if (found := vecchia.evaluate(theta, slopes)) is None:
            return None
        scale, information = 2 / vecchia.count, tie.T @ found.information @ tie
        return Jet(-scale * found.llf, -scale * found.gradient @ tie, scale * information)

    first = np.append(np.ones(free), nugget.of(starts[0]))
    if len(first) == 0:
        return parameters(first), 1.0, True
    if free and not field.has_noise and (sums := vecchia.sums(shape, None)):
        first[0] = np.clip(sums.products[0, 0] / vecchia.count, 1e-9, 1e9)
    domains = [positive(1, 1e12)] * free + nugget.domains
    v, best = search(objective, domains, first, vecchia.count, 1e-3)
    if not math.isfinite(best.value):
        raise singular(problem)
    return parameters(v), v[0] if free else 1.0, best.converged


def singular(problem: PointProblem) -> ModelError:
    return ModelError(
        f"The covariance of {problem.model} is singular at Whittle's estimate, so its scale cannot "
        "be found. Add a positive nugget, or use a rougher model."
    )
