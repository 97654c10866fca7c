"""The covariance of the estimates, worked out when it is first wanted and never formed whole."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatlat import _core
from spatlat._progress import working
from spatlat._types import Array
from spatlat.engine.linear import invert
from spatlat.methods.sites import information as info
from spatlat.methods.sites.setting import PanelSetting
from spatlat.methods.sites.symmetric import Inverse
from spatlat.models.sites.dynamics import Dynamics, inverse

_EXACT_WORK = 2e10  # operations, roughly: some ten seconds
_EXACT_VALUES = 5e8  # values times the coefficients of the mean: about as long
_IMPUTATIONS = 4


class PanelCovariance:
    """With complete data the three blocks are uncorrelated, and each inverts its information.

    With gaps, the observed information is found by differencing the score. Where that is too dear,
    each variance is divided by the share of its information that is observed: the correlation
    between imputations of the influence that stretches of time have on the estimate. A few
    imputations say little of a covariate that acts in few stretches, or mostly in gaps, so the
    mean's block is then found exactly.
    """

    def __init__(self, problem: PanelSetting, theta: Array, gram: Array | None = None) -> None:
        self._problem, self._theta = problem, theta
        self._gram = problem.completed(theta).gram(problem.is_centred) if gram is None else gram

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self._problem.model.dynamics(self._theta)

    @working("finding standard errors")
    def diagonal(self) -> Array:
        out, free = np.zeros(len(self._theta)), self._problem.free
        if self._problem.spec.cov_type == "robust":
            out[free] = (self._influence**2).sum(axis=1)
        else:
            out[free] = self._variances
        return out

    @working("finding standard errors")
    def __matmul__(self, right: Array) -> Array:
        out, free = np.zeros(right.shape), self._problem.free
        if self._problem.spec.cov_type == "robust":
            out[free] = self._influence @ (self._influence.T @ right[free])
        else:
            out[free] = self._gaussian(right[free])
        return out

    @cached_property
    def _variances(self) -> Array:
        if self._observed is not None:
            return self._observed.diagonal()
        variances = self._complete_variances * self._inflation[:, 0] ** 2
        if (means := self._of_means) is not None:
            variances[-len(means) :] = means.diagonal()
        return variances

    def _gaussian(self, right: Array) -> Array:
        if self._observed is not None:
            return self._observed @ right
        out = self._inflation * self._complete(self._inflation * right)
        if (means := self._of_means) is not None:
            out[-len(means) :] = means @ right[-len(means) :]
        return out

    @cached_property
    def _inverses(self) -> list[tuple[Inverse, float]]:
        """Each block's, and what it must be divided by."""
        problem, dynamics = self._problem, self._dynamics
        lags, precision, means = problem.blocks
        return [
            (info.lag_inverse(lags, dynamics, self._gram), problem.times),
            (info.precision_inverse(precision, dynamics), problem.times),
            (info.mean_inverse(means, problem.record.terms, dynamics), 1),
        ]

    @cached_property
    def _complete_variances(self) -> Array:
        return np.concatenate([block.diagonal() / count for block, count in self._inverses])

    def _complete(self, right: Array) -> Array:
        parts = np.split(right, np.cumsum([block.size for block in self._problem.blocks[:2]]))
        pairs = zip(self._inverses, parts, strict=True)
        return np.concatenate([block @ part / count for (block, count), part in pairs])

    @cached_property
    def _observed(self) -> Array | None:
        problem, theta = self._problem, self._theta
        record, state = problem.record, len(problem.data.sites) * (problem.model.p + 1)
        work = problem.times * state * (50 + state / 10) + 2e6
        work += 3 * (record.widths(problem.model.p) ** 2).sum()
        if not len(record.cells) or not 0 < work * problem.free.sum() <= _EXACT_WORK:
            return None
        here, steps = self._score(theta), 1e-3 * self._complete_variances**0.5
        count, slopes = len(here) - problem.blocks[2].size, np.empty((len(here),) * 2)
        for k, i in enumerate(np.flatnonzero(problem.free)[:count]):
            moved = theta + steps[k] * (np.arange(len(theta)) == i)
            slopes[k] = (here - self._score(moved)) / steps[k]
        slopes[count:] = np.hstack([slopes[:count, count:].T, self._mean_information()])
        return invert((slopes + slopes.T) / 2)

    def _mean_information(self) -> Array:
        """The score is linear in the mean, so one factor of the gaps serves for every column."""
        problem, whole = self._problem, self._problem.completed(self._theta)
        block, record = problem.blocks[2], problem.record
        found = np.empty((block.size, block.size))
        for column, unit in zip(found, np.eye(block.size), strict=True):
            change = record.trend(problem.coefficients(block.moved(0 * self._theta, unit)))
            column[:] = info.mean_score(block, record.terms, whole.dynamics, whole.response(change))
        return (found + found.T) / 2

    @cached_property
    def _of_means(self) -> Array | None:
        """Their covariance, where imputation is too rough for it."""
        problem = self._problem
        size = problem.blocks[2].size
        if (
            not len(problem.record.cells)
            or not 0 < size * problem.record.values.size <= _EXACT_VALUES
        ):
            return None
        shares, stretches = (x[-size:] for x in self._imputed)
        rough = stretches.min() < 20 or shares.min() < 0.7
        return invert(self._mean_information()) if rough else None

    def _score(self, theta: Array) -> Array:
        """Of the observed values, by Fisher's identity."""
        problem, whole = self._problem, self._problem.completed(theta)
        (lags, precision, means), gram, dynamics = problem.blocks, whole.gram(), whole.dynamics
        excess = inverse(dynamics.root) - info.error_covariance(dynamics, gram)
        return np.concatenate(
            [
                problem.times * info.lag_score(lags, dynamics, gram),
                problem.times * info.precision_score(precision, excess),
                info.mean_score(means, problem.record.terms, dynamics, whole.series),
            ]
        )

    @cached_property
    def _inflation(self) -> Array:
        if not len(self._problem.record.cells):
            return np.ones((self._problem.free.sum(), 1))
        return np.clip(self._imputed[0], 0.01, 1)[:, None] ** -0.5

    @cached_property
    def _imputed(self) -> tuple[Array, Array]:
        """For each parameter, the share of its information that is observed; and over how many
        stretches of time, in effect, that was judged."""
        problem, stretches = self._problem, int(np.clip(self._problem.times // 10, 2, 200))
        # A share near 1 errs by only a hundredth, even from two imputations.
        few = np.bincount(problem.record.gaps[0]).max() < problem.times / 10 and stretches == 200
        count = 2 if few else _IMPUTATIONS
        influences = [self._complete(scores) for scores in self._imputed_scores(stretches, count)]
        parts = np.mean(np.square(influences), axis=0)
        lost = (parts - np.mean(influences, axis=0) ** 2).sum(axis=1) * count / (count - 1)
        # The whole variance of a mean's influence is known, and need not be taken from few parts.
        seen, of_mean = parts.sum(axis=1), np.arange(len(parts))[::-1] < problem.blocks[2].size
        shares = 1 - lost / np.where(of_mean, self._complete_variances, seen)
        return shares, seen**2 / (parts**2).sum(axis=1)

    @cached_property
    def _influence(self) -> Array:
        """[parameters, stretches of time]"""
        gappy, times = len(self._problem.record.cells), self._problem.times
        stretches = int(np.clip(times // 10, 2, 200)) if gappy else min(times, 1000)
        scores = self._imputed_scores(stretches, _IMPUTATIONS if gappy else 1)
        return self._gaussian(np.mean(scores, axis=0))

    def _imputed_scores(self, stretches: int, count: int) -> list[Array]:
        whole, rng = self._problem.completed(self._theta), np.random.default_rng(0)
        return [self._scores(whole.draw(rng), stretches) for _ in range(count)]

    def _scores(self, series: Array, stretches: int) -> Array:
        """[parameters, stretches]: the score of a complete series, in parts."""
        problem, dynamics, n = self._problem, self._dynamics, self._dynamics.sites
        (lags, precision, means), errors = problem.blocks, dynamics.errors(series)
        ends = np.arange(stretches + 1) * problem.times // stretches
        j, k, weighted = precision.entries.rows, precision.entries.cols, dynamics.weighted(errors)
        lagged = _core.paired_sums(weighted, series, lags.entries.rows, n + lags.entries.cols, ends)
        excess = np.outer(np.diff(ends), self._error_covariance)
        excess -= _core.paired_sums(errors, errors, j, k, ends)
        whole, levels = (
            sparse.coo_array(dynamics.filter),
            np.zeros((*means.entries.shape, stretches)),
        )
        by_site = sparse.csr_array(
            (whole.data, (whole.col % n, np.arange(whole.nnz))), (n, whole.nnz)
        )
        for level, x in zip(levels, problem.record.terms, strict=True):
            cols = whole.col // n if len(x) == 1 else whole.col
            level += by_site @ _core.paired_sums(weighted, x, whole.row, cols, ends).T
        return np.vstack(
            [
                lags.spread.T @ lagged.T,
                precision.spread.T @ (excess * info.halves(precision)).T,
                means.spread.T @ levels[means.entries.rows, means.entries.cols],
            ]
        )

    @cached_property
    def _error_covariance(self) -> Array:
        """On the entries of the precision."""
        entries = self._problem.blocks[1].entries
        return inverse(self._dynamics.root)[entries.rows, entries.cols]
