"""Tests of whether correlation remains that the model does not explain."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import sparse

from spatlat import _core
from spatlat._types import Array, Offset, Shape
from spatlat.data.neighbours import shifted
from spatlat.engine.estimator import Request
from spatlat.engine.fit import Fit
from spatlat.engine.linear import invert
from spatlat.errors import DataError, ModelError, whole_number
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.grids.autoregressive.pseudo import Pseudo
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.grids.whitening import innovations
from spatlat.methods.regions.problem import RegionProblem
from spatlat.models.grids.expansion import differences
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.stencil import is_earlier


def goodness_of_fit(fit: Fit[GridProblem], lags: int | None) -> HypothesisTest:
    model, residuals = fit.problem.model, fit.problem.in_memory().residuals(fit.beta)
    lags = None if lags is None else whole_number("lags", lags, 1, 100)
    if isinstance(model, RationalLaw) and model.conditional:
        return _conditional(model, fit.theta, residuals, lags)
    usual = max({1: 10, 2: 3}.get(model.ndim, 1), *model.reach)
    reach = tuple(
        min(lags or max(usual, r + 1), n // 3)
        for r, n in zip(model.reach, residuals.shape, strict=True)
    )
    free = fit.problem.request.free(len(model.labels))
    free[-1] &= not model.scaled
    steps = 1e-3 * np.minimum(
        np.nan_to_num(np.sqrt(np.diag(fit.solution.cov)[: len(fit.theta)]), nan=1e-2),
        np.abs(fit.theta) + 1e-3,
    )
    return _portmanteau(
        lambda theta: _scores(innovations(model, theta, residuals), _half_box(reach)),
        fit.theta,
        np.diag(steps)[free],
    )


def on_regions(fit: Fit[RegionProblem], lags: int | None) -> HypothesisTest:
    """From the correlations of innovations that are one link apart, two, and so on."""
    problem, W = fit.problem, fit.problem.model.filter.W
    links, n = (abs(W) + abs(W.T)) > 0, W.shape[0]
    within, rings = sparse.eye_array(n, dtype=bool, format="csr"), []
    for _ in range(3 if lags is None else whole_number("lags", lags, 1, 100)):
        further = within + within @ links
        rings += [further != within] * (further.nnz > within.nnz)
        within = further

    y = problem.completed(fit.theta, fit.beta, drawn=True)

    def scores(theta: Array) -> Array:
        e = problem.innovations(theta, fit.beta, y)
        e = (e - e.mean()) / e.std()
        # Centring gives every pair a correlation of −1 / (n − 1).
        return np.array([(e @ (x @ e) + x.nnz / (n - 1)) / np.sqrt(2 * x.nnz) for x in rings])

    count = len(fit.theta) - 1
    steps = np.eye(count, count + 1) * 1e-4 / problem.model.filter.norm
    return _portmanteau(scores, fit.theta, steps[problem.request.free(count)])


def independence(pseudo: Pseudo) -> HypothesisTest:
    pseudo.check_size()
    phi, widths = pseudo.regress(Request())[:-1], pseudo.model.filters[0].widths
    # A product of two cells enters the regression twice, if both their sites are used.
    statistic = pseudo.nobs * widths @ phi**2 / (1 + pseudo.adjacency())
    return HypothesisTest(float(statistic), len(phi))


def _portmanteau(scores: Callable[[Array], Array], theta: Array, moves: Array) -> HypothesisTest:
    """The innovations' squared correlations, less the directions that estimation can absorb.

    This is Neyman's C(α) test, so it holds for any estimator that converges at the usual rate.
    """
    centre = scores(theta)
    slopes = np.array([scores(theta + move) - centre for move in moves]).reshape(-1, len(centre))
    directions = slopes[np.linalg.norm(slopes, axis=1) > 1e-9]  # a pure scale moves nothing
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    absorbed, _, rank, _ = np.linalg.lstsq(directions.T, centre, rcond=1e-3)
    if rank >= len(centre):
        raise ModelError("The test needs more lags than the model has coefficients; raise lags=.")
    return HypothesisTest(
        float(np.sum((centre - absorbed @ directions) ** 2)), len(centre) - int(rank)
    )


def _conditional(
    model: RationalLaw, theta: Array, residuals: Array, reach: int | None
) -> HypothesisTest:
    """A CAR's residuals are uncorrelated beyond its stencil, whatever the estimates."""
    offsets, weights = model.expansion.offsets, model.expansion.weights(theta)
    own = dict(zip(map(tuple, offsets.tolist()), weights / weights[len(weights) // 2], strict=True))
    around = (
        _half_box((reach,) * model.ndim) if reach else map(tuple, differences(offsets).tolist())
    )
    lags = [h for h in around if is_earlier(h) and h not in own]
    if not lags:
        raise ModelError("The test needs lags beyond the stencil; raise lags=.")
    e = innovations(model, theta, residuals)
    scores = _scores(e, lags)
    pairs = [np.isfinite(e + shifted(e, h)) for h in lags]
    # Isserlis's theorem, summed over the pairs that are observed.
    cov = np.zeros((len(lags),) * 2)
    for (i, h), (j, g), (k, rho) in product(enumerate(lags), enumerate(lags), own.items()):
        for move, other in ((k, np.add(k, g) - h), (np.subtract(k, g), np.subtract(k, g) - h)):
            if tuple(other) in own:
                both = np.count_nonzero(pairs[i] & shifted(pairs[j], tuple(move), fill=False))
                cov[i, j] += rho * own[tuple(other)] * both
    counts = np.sqrt([pair.sum() for pair in pairs])
    return HypothesisTest(
        float(scores @ invert(cov / np.outer(counts, counts)) @ scores), len(lags)
    )


def _scores(e: Array, lags: list[Offset]) -> Array:
    """The correlation at each lag, times the root of its number of pairs."""
    sums = _core.lag_products(e, [(0,) * e.ndim, *lags])
    if sums.pairs.min() < 5 or not lags:
        raise DataError("The grid is too small, or has too many gaps, for a test at these lags.")
    means = sums.about(0) / sums.pairs
    return (means / means[0] * np.sqrt(sums.pairs))[1:]


def _half_box(reach: Shape) -> list[Offset]:
    return [h for h in product(*(range(-r, r + 1) for r in reach)) if is_earlier(h)]
