"""A stretch of a panel on the model's scale, and its gaps given the rest."""

import math
import operator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import DataError, ModelError
from spatlat.methods.sites.network import MAX_FACTOR, Network
from spatlat.models.sites.dynamics import Dynamics, lagged


@dataclass(frozen=True)
class Record:
    values: Array  # [sites, times]
    #: The terms of the mean, each [sites or 1, times], with NaN where one is not known.
    given_terms: list[Array]
    #: No equation explains a gap in the first p times; it has this mean and precision instead.
    prior_mean: Array
    prior_precision: Array

    def during(self, times: slice) -> "Record":
        values, terms = self.values[:, times], [term[:, times] for term in self.given_terms]
        return replace(self, values=np.ascontiguousarray(values), given_terms=terms)

    @cached_property
    def cells(self) -> Array:
        """The gaps, as time × sites + site."""
        return np.flatnonzero(np.isnan(self.values.T))

    @cached_property
    def gaps(self) -> tuple[Array, Array]:
        """The site and the time of each."""
        times, sites = np.divmod(self.cells, len(self.values))
        return sites, times

    @cached_property
    def terms(self) -> list[Array]:
        """Any number will do at a gap, since only the departure from the mean matters there."""
        return [
            np.where(np.isnan(x), np.nanmean(x), x) if np.isnan(x).any() else x
            for x in self.given_terms
        ]

    def trend(self, coefficients: Array, known_only: bool = False) -> Array:
        terms = self.given_terms if known_only else self.terms
        parts = (row[:, None] * term for term, row in zip(terms, coefficients, strict=True))
        return reduce(operator.iadd, parts) if terms else np.zeros(self.values.shape)

    def widths(self, order: int) -> Array:
        """For each gap, how many others lie in its time and the `order` before."""
        times = self.gaps[1]
        return np.arange(len(times)) - np.searchsorted(times, times - order) + 1.0


class Completed:
    """A record's departures from its mean, with each gap at its expectation given the rest.

    With a `network`, the Gram matrix holds only on its pattern, and the last times have no
    covariance.
    """

    def __init__(
        self,
        record: Record,
        dynamics: Dynamics,
        coefficients: Array,
        network: Network | None = None,
    ) -> None:
        self.record, self.dynamics, self._network = record, dynamics, network
        self.series, gaps = record.trend(coefficients), record.gaps
        early = gaps[1] < dynamics.order
        anchor = record.prior_mean[gaps[0]] - self.series[gaps]
        self._precision = precision = early * record.prior_precision[gaps[0]]
        np.subtract(record.values, self.series, out=self.series)
        self._gaps: _core.PanelGaps | _core.LinkedGaps | None = None
        self._of_gaps = 0.0
        if len(early) == 0:
            return
        links = network.links if network else None
        if not links and record.widths(dynamics.order).sum() > MAX_FACTOR:
            raise DataError(
                f"{len(early):,} missing values, {len(early) / self.series.shape[1]:,.0f} at a "
                "time, would need over 8 GB; drop the emptiest sites or times."
            )
        prior, times = record.prior_precision, self.series.shape[1]
        if network and links:
            self._gaps = _core.LinkedGaps(links, dynamics.weights[network.where], prior)
        else:
            self._gaps = _core.PanelGaps(dynamics.weights, prior, times, record.cells)
        if not math.isfinite(self._gaps.log_det):
            raise ModelError("The values of prec must make a positive definite matrix.")
        self._pull = self._filled(self.series, anchor)
        filled = self.series[gaps]
        self._of_gaps = (
            np.count_nonzero(~early) * math.log(2 * math.pi)
            + np.log(precision[early]).sum()
            - precision @ (filled - anchor) ** 2
            - self._gaps.log_det
        )

    @cached_property
    def llf(self) -> float:
        """Of the observed values, given the first p times."""
        errors, dynamics = self.dynamics.errors(self.series), self.dynamics
        level = errors.shape[1] * dynamics.log_det - errors.size * math.log(2 * math.pi)
        squares = dynamics.squares(errors)
        return float(level - squares + self._of_gaps) / 2

    def draw(self, rng: np.random.Generator) -> Array:
        """The series, with the gaps drawn. No draw can follow `covariances`."""
        series = self.series.copy()
        if self._gaps:
            series[self.record.gaps] = self._gaps.draw(self._pull, rng.normal(size=len(self._pull)))
        return series

    def response(self, change: Array) -> Array:
        """How the series falls when its mean rises by `change`, which is overwritten."""
        self._filled(change, change[self.record.gaps])
        return change

    def _filled(self, series: Array, anchor: Array) -> Array:
        """Puts the gaps' expectations in the series, and returns the pull on them."""
        gaps, network = self.record.gaps, self._network
        series[gaps] = 0
        if network and network.links:
            gradient = network.links.gradient(self.dynamics.weights[network.where], series)
        else:
            gradient = self.dynamics.gradient(series)[gaps]
        pull = self._precision * anchor - gradient
        assert self._gaps
        series[gaps] = self._gaps.draw(pull, np.zeros(len(pull)))
        return pull

    @cached_property
    def covariances(self) -> tuple[Any, ...]:
        """The gaps' variances; what they add to the Gram matrix; those of the last p times."""
        found = self._gaps.covariances() if self._gaps else (np.zeros(0), 0.0, np.zeros((0, 0)))
        self._gaps = None
        return found

    def gram(self, centred: bool = False) -> Array:
        """The expectation of `gram_matrix`."""
        extra, times = self.covariances[1], self.series.shape[1] - self.dynamics.order
        if not (network := self._network):
            gram = gram_matrix(self.series, self.dynamics.order, centred)
            gram += extra / times
            return gram
        (rows, cols), gram = network.where, np.zeros((network.width, network.width))
        extra = extra[rows, cols] if np.ndim(extra) == 2 else extra
        gram[rows, cols] = (network.products(self.series) + extra) / times
        if centred:
            mean = np.concatenate(
                [x.mean(axis=1) for x in lagged(self.series, self.dynamics.order)]
            )
            gram[rows, cols] -= mean[rows] * mean[cols]
        return gram


def gram_matrix(series: Array, order: int, centred: bool) -> Array:
    """The mean of y y' for y = (x_t, …, x_{t−p}); about the mean of y, if `centred`."""
    (sites, total), p = series.shape, order
    back = lagged(series, p)
    gram: Array = np.empty((p + 1, sites, p + 1, sites))
    for i in range(p + 1):
        for k in range(i, p + 1):
            if i == 0:
                block = back[0] @ back[k].T
            else:  # the block before it on its diagonal, moved one time back
                block = gram[i - 1, :, k - 1] + np.outer(back[i][:, 0], back[k][:, 0])
                block -= np.outer(back[i - 1][:, -1], back[k - 1][:, -1])
            gram[i, :, k], gram[k, :, i] = block, block.T
    gram = gram.reshape((p + 1) * sites, -1)
    gram /= total - p
    if centred:
        mean = np.concatenate([x.mean(axis=1) for x in back])
        gram -= np.outer(mean, mean)
    return gram
