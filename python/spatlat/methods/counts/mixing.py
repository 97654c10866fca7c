"""Averaging over the field's parameters, so that errors allow for their having been estimated.

It matters most where a variance is estimated at zero, which would leave the rates no room at all.
The weights are those of a posterior that is flat in each standard deviation, in the logarithm of
any other positive parameter, and in the rest as they stand.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from spatlat._types import Array

_SAMPLED = 1500  # nodes of the field, up to which the parameters are sampled
_TRIED, _DRAWS, _KEPT = 240, 20, 8


class Mixture(NamedTuple):
    """Of β at the estimates and its error; and the mean and variance of η in each row."""

    beta: Array
    beta_cov: Array
    eta: Array
    variances: Array
    #: A few values of θ, each with its weight.
    thetas: list[tuple[float, Array]]


class _Chart:
    """The coordinates in which the prior is flat."""

    def __init__(self, laplace: Any, theta: Array, free: Array) -> None:
        self.theta, self.free = theta, free
        low, high, logged, unit = np.array(laplace.domains(), float)[free].T
        named = [bool(re.search("sigma2|nugget|alpha", x)) for x in laplace.model.labels]
        self.rooted = np.array(named)[free] & (logged > 0)
        self.logged = (logged > 0) & ~self.rooted
        self.low, self.high, self.centre = map(self._of, (low, high, theta[free]))
        #: No proposal is wider than this.
        self.widest = np.where(self.logged, 1.5, np.minimum((self.high - self.low) / 2, unit))
        self.widest[self.rooted] = np.maximum(self.centre, 2 * np.sqrt(unit))[self.rooted]

    def _of(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.select([self.rooted, self.logged], [np.sqrt(values), np.log(values)], values)

    def parameters(self, u: Array) -> Array:
        theta = self.theta.copy()
        theta[self.free] = np.select(
            [self.rooted, self.logged], [u * u, np.exp(u * self.logged)], u
        )
        return theta

    def root(self, information: Array, sizes: Array) -> Array:
        """Of the covariance, from the information in logarithms or units."""
        slope = np.where(
            self.rooted, 2 / self.centre.clip(1e-300), np.where(self.logged, 1, 1 / sizes)
        )
        slope = slope * self.widest
        values, vectors = np.linalg.eigh(information * np.outer(slope, slope))
        return self.widest[:, None] * vectors / np.sqrt(np.abs(values) + 1)


def mixture(laplace: Any, theta: Array, free: Array, information: Array, sizes: Array) -> Mixture:
    if (found := laplace.posterior(theta)) is None:
        raise laplace.refusal(theta)
    centre, nodes = found[1], [(1.0, theta, found[1])]
    if free.any():
        chart = _Chart(laplace, theta, free)
        root = chart.root(information, sizes[free])
        rule = _sampled if laplace.latent.size <= _SAMPLED else _on_axes
        nodes = list(rule(laplace, chart, root)) or nodes
    weights = np.array([node[0] for node in nodes]) / sum(node[0] for node in nodes)
    eta = weights @ np.array([x.eta for *_, x in nodes])
    variances, cov = 0 * eta, 0 * centre.beta_cov
    for w, (*_, x) in zip(weights, nodes, strict=True):
        variances += w * (x.variances + (x.eta - eta) ** 2)
        cov += w * (x.beta_cov + np.outer(x.beta - centre.beta, x.beta - centre.beta))
    # Systematic resampling, in the order of the fields' sizes.
    order = np.argsort([x.variances.mean() for *_, x in nodes], kind="stable")
    picks = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(_KEPT) + 0.5) / _KEPT)]
    few = [
        (n / _KEPT, nodes[i][1]) for i, n in zip(*np.unique(picks, return_counts=True), strict=True)
    ]
    return Mixture(centre.beta, cov, eta, variances, few)


def _on_axes(laplace: Any, chart: _Chart, root: Array) -> Iterator[tuple[float, Array, Any]]:
    """With many data the posterior is nearly Gaussian: two points on each of its axes."""
    for step in np.sqrt(len(root)) * np.vstack([root.T, -root.T]):
        theta = chart.parameters(np.clip(chart.centre + step, chart.low, chart.high))
        if found := laplace.posterior(theta):
            yield 1.0, theta, found[1]


def _sampled(laplace: Any, chart: _Chart, root: Array) -> Iterator[tuple[float, Array, Any]]:
    """Importance sampling: about the estimates, along any ridge, then with the moments found."""
    proposals, points, found = [], [], []
    planned = [(chart.centre, root)]
    for theta, *bend in laplace.ridge():
        other = _Chart(laplace, theta, chart.free)
        planned.append((other.centre, other.root(*bend)))
    # Multiples of irrational numbers spread more evenly than random ones.
    steps = 2 ** (np.arange(1, len(root) + 1) / (len(root) + 1))
    for k in range(rounds := len(planned) + 1):
        centre, root = planned[k][0], 1.3 * planned[k][1]
        scores = ndtri((0.5 + (np.arange(_TRIED) + 1 + k * _TRIED)[:, None] * steps) % 1)
        drawn = centre + scores @ root.T
        inside = np.flatnonzero(((chart.low < drawn) & (drawn < chart.high)).all(axis=1))[:_DRAWS]
        proposals.append((centre, root, inside[-1] + 1 if len(inside) == _DRAWS else _TRIED))
        for u in drawn[inside[np.argsort(drawn[inside, -1])]]:  # each starts from the last mode
            if there := laplace.posterior(chart.parameters(u)):
                points.append(u)
                found.append(there)
        if not points:
            return
        heights = np.array([height for height, _ in found])
        weights = np.exp(heights - heights.max()) / sum(_density(points, *x) for x in proposals)
        weights /= weights.sum()
        if k == rounds - 2:
            centre, trust = weights @ points, 1 - min(3 * weights @ weights, 1)
            cov = trust * (points - centre).T * weights @ (points - centre)
            cov += (1.01 - trust) * planned[0][1] @ planned[0][1].T
            planned.append((centre, np.linalg.cholesky(cov)))
    for weight, u, (_, there) in zip(weights, points, found, strict=True):
        yield weight, chart.parameters(u), there


def _density(points: list[Array], centre: Array, root: Array, count: int) -> Array:
    squares = np.sum(np.linalg.solve(root, (points - centre).T) ** 2, axis=0)
    return count * np.exp(-squares / 2) / abs(np.linalg.det(root))
