"""The distribution of counts that a fit has not seen."""

from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr, ndtri

from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.methods.counts.families import Counts
from spatlat.methods.counts.laplace import Laplace
from spatlat.methods.counts.problem import CountProblem


class Drawn(NamedTuple):
    """Its quantiles are those of the sorted `draws`."""

    draws: Array
    mean: Array
    std: Array

    def quantile(self, score: float) -> Array:
        return self.draws[int(ndtr(score) * len(self.draws))]

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.std


def of_counts(whole: CountProblem, fit: Fit[CountProblem], hidden: Array) -> Drawn:
    """At the exposures that they have in the `whole` data."""
    problem, found = fit.problem, cast(Laplace, fit.estimator).mixture(fit.theta)
    eta = np.where(np.isnan(problem.terms).any(axis=1), np.nan, found.eta)
    parts = problem.shaped(eta), problem.shaped(found.variances), whole.shaped(whole.counts.size)
    eta, variances, size = (x.ravel()[hidden.ravel()] for x in parts)
    counts = Counts(whole.counts.family, 0 * eta, size)
    spread, rng = (
        sum(w * problem.spread(theta) for w, theta in found.thetas),
        np.random.default_rng(0),
    )
    count = int(np.clip(2e7 // len(eta), 200, 2000))
    etas = eta + ndtri((np.arange(count) + 0.5) / count)[:, None] * np.sqrt(variances)
    means, noises = counts.moments(etas, spread)
    draws = np.sort([counts.draw(x, spread, rng) for x in etas], axis=0)
    noise = np.broadcast_to(noises, etas.shape).mean(axis=0)
    return Drawn(draws, means.mean(axis=0), np.sqrt(means.var(axis=0) + noise))
