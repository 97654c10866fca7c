"""A test of whether a mixed model leaves correlation among near values."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spatlat._types import Array
from spatlat.data.neighbours import shifted
from spatlat.data.places import positions
from spatlat.data.points import Points
from spatlat.errors import DataError
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.mixed.equations import Equations
from spatlat.methods.mixed.problem import MixedProblem, is_stacked
from spatlat.models.regions.law import WeightsLaw

_DRAWS = 200


def leftover_correlation(problem: MixedProblem, equations: Equations) -> HypothesisTest:
    """The scores for a covariance between near values, less the part that the model's own scores
    explain (Neyman's C(α) test). Their moments come from draws of the fit, with no refits."""
    system, rng, links = equations.system, np.random.default_rng(0), _links(problem)
    free = problem.request.free(len(equations.theta))

    def scores(y: Array) -> Array:
        weights, own = equations.pulled(y)
        weights = weights[system.rows]
        return np.append(own[free], [weights @ (link @ weights) for link in links])

    drawn = np.array([scores(equations.draw(rng)) for _ in range(_DRAWS)])
    spread = drawn.std(axis=0) + 1e-300
    seen, drawn = ((x - drawn.mean(axis=0)) / spread for x in (scores(system.y), drawn))
    count = int(free.sum())
    absorbed, _, rank, _ = np.linalg.lstsq(drawn[:, :count], drawn[:, count:], rcond=1e-4)
    left = drawn[:, count:] - drawn[:, :count] @ absorbed
    _, sizes, turn = np.linalg.svd(left, full_matrices=False)
    if not (df := int(np.count_nonzero(kept := sizes > 1e-2 * _DRAWS**0.5))):
        raise DataError("Too few values are neighbours to test the fit.")
    white = (turn @ (seen[count:] - seen[:count] @ absorbed))[kept] / sizes[kept]
    spare = _DRAWS - int(rank) - df
    return HypothesisTest(float(white @ white * spare / df / (1 + (1 + rank) / _DRAWS)), df, spare)


def _links(problem: MixedProblem) -> list[Any]:
    """Matrices that join the observed values at each of a few lags, or ranks of nearness."""
    data, size = problem.data, len(problem.cells)
    if isinstance(law := problem.model.field, WeightsLaw):
        return [law.filter.W, law.filter.W @ law.filter.W]
    if isinstance(data, Points):
        at = positions(data.coords[problem.cells], data.lonlat)
        near = KDTree(at).query(at, min(16, size))[1]
        others = [near[:, 2**k : 2 ** (k + 1)] for k in range(4)]
    else:
        ranks = np.nan_to_num(problem.placed(np.arange(size)), nan=-1).astype(int)
        steps = np.eye(ranks.ndim, dtype=int)[int(is_stacked(data, problem.spec.by)) :]
        lags = [*steps, *2 * steps, *(a + b for i, a in enumerate(steps) for b in steps[:i])]
        lags += [a - b for i, a in enumerate(steps) for b in steps[:i]]
        others = [shifted(ranks, tuple(x), fill=-1).ravel()[problem.cells, None] for x in lags]
    pairs = [(np.nonzero(x >= 0)[0], x[x >= 0]) for x in others]
    return [sparse.csr_array((np.ones(len(x[0])), x), (size, size)) for x in pairs]
