"""What a fit to scattered points leaves unexplained."""

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.engine.linear import invert
from spatlat.errors import DataError
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.points.vecchia import PointVecchia


def innovations(fit: Fit[PointProblem]) -> tuple[Array, Array]:
    """Each visit's score; and its standardised errors of prediction from the visits before it."""
    coordinates = fit.problem.coordinates
    slopes = coordinates.slopes(coordinates.of(fit.theta))
    return PointVecchia(fit.problem).by_visit(
        fit.theta, slopes, fit.problem.centred(fit.correction.shift)[:, 0]
    )[1:]


def leftover_correlation(fit: Fit[PointProblem]) -> HypothesisTest:
    """Products of each error with those of its 1st, 2nd-3rd, 4th-7th, … earlier neighbours.

    They are martingale differences, so their own scatter gives their variance, once the part that
    the scores explain is taken out.
    """
    sites, (scores, errors) = fit.problem.sites, innovations(fit)
    if len(errors) < 50 + 2 * scores.shape[1]:
        raise DataError(f"{len(errors)} places are too few to test the fit.")
    near = fit.problem.nearness(fit.theta)
    bands, ranks = 2 ** np.arange(5) - 1, np.argsort(near.order).astype(np.int32)
    products = np.zeros((len(errors), len(bands)))
    for q in range(errors.shape[1]):
        own = sites.visit[sites.variable == q]
        tree = _core.NeighbourTree(near.points[own], ranks[own])
        earlier = _core.find_terms(tree, own, near.points[own], ranks[own], 31)[:, 1:]
        values = np.append(errors[own, q], 0)
        products[own] += values[:-1, None] * np.add.reduceat(values[earlier], bands, axis=1)
    products -= scores @ (invert(scores.T @ scores) @ (scores.T @ products))
    total = products.sum(axis=0)
    return HypothesisTest(float(total @ invert(products.T @ products) @ total), len(bands))
