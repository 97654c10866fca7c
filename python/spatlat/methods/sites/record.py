"""A stretch of a panel on the model's scale, and its gaps given the rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import DataError, ModelError
from spatlat.models.sites.dynamics import Dynamics

_MAX_ENVELOPE = 1e9  # numbers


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
        total = np.zeros(self.values.shape)
        terms = self.given_terms if known_only else self.terms
        for term, row in zip(terms, coefficients, strict=True):
            total += row[:, None] * term
        return total

    def widths(self, order: int) -> Array:
        """For each gap, how many others lie in its time and the `order` before."""
        times = self.gaps[1]
        return np.arange(len(times)) - np.searchsorted(times, times - order) + 1.0


class Completed:
    """A record's departures from its mean, with each gap at its expectation given the rest."""

    def __init__(self, record: Record, dynamics: Dynamics, coefficients: Array) -> None:
        self.record, self.dynamics = record, dynamics
        self.series, gaps = record.trend(coefficients), record.gaps
        early = gaps[1] < dynamics.order
        anchor = record.prior_mean[gaps[0]] - self.series[gaps]
        precision = early * record.prior_precision[gaps[0]]
        np.subtract(record.values, self.series, out=self.series)
        self._gaps, self._of_gaps = None, 0.0
        if len(early) == 0:
            return
        if record.widths(dynamics.order).sum() > _MAX_ENVELOPE:
            raise DataError(
                f"{len(early):,} missing values, {len(early) / self.series.shape[1]:,.0f} at a "
                "time, would need over 8 GB; drop the emptiest sites or times."
            )
        self.series[gaps] = 0
        self._pull = precision * anchor - dynamics.gradient(self.series)[gaps]
        times = self.series.shape[1]
        self._gaps = _core.PanelGaps(dynamics.weights, record.prior_precision, times, record.cells)
        if not math.isfinite(self._gaps.log_det):
            raise ModelError("The values of prec must make a positive definite matrix.")
        self.series[gaps] = filled = self._gaps.draw(self._pull, np.zeros(len(early)))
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
        squares = np.vdot(errors, dynamics.thin_precision @ errors)
        return float(level - squares + self._of_gaps) / 2

    def draw(self, rng: np.random.Generator) -> Array:
        """The series, with the gaps drawn. No draw can follow `covariances`."""
        series = self.series.copy()
        if self._gaps:
            series[self.record.gaps] = self._gaps.draw(self._pull, rng.normal(size=len(self._pull)))
        return series

    @cached_property
    def covariances(self) -> tuple[Array, Array | float, Array]:
        """The gaps' variances; what they add to the Gram matrix; those of the last p times."""
        found = self._gaps.covariances() if self._gaps else (np.zeros(0), 0.0, np.zeros((0, 0)))
        self._gaps = None
        return found

    def gram(self, centred: bool = False) -> Array:
        """The expectation of `gram_matrix`."""
        extra, times = self.covariances[1], self.series.shape[1] - self.dynamics.order
        gram = gram_matrix(self.series, self.dynamics.order, centred)
        gram += extra / times
        return gram


def gram_matrix(series: Array, order: int, centred: bool) -> Array:
    """The mean of y y' for y = (x_t, …, x_{t−p}); about the mean of y, if `centred`."""
    (sites, total), p = series.shape, order
    lagged = [series[:, p - i : total - i] for i in range(p + 1)]
    gram: Array = np.empty((p + 1, sites, p + 1, sites))
    for i in range(p + 1):
        for k in range(i, p + 1):
            if i == 0:
                block = lagged[0] @ lagged[k].T
            else:  # the block before it on its diagonal, moved one time back
                block = gram[i - 1, :, k - 1] + np.outer(lagged[i][:, 0], lagged[k][:, 0])
                block -= np.outer(lagged[i - 1][:, -1], lagged[k - 1][:, -1])
            gram[i, :, k], gram[k, :, i] = block, block.T
    gram = gram.reshape((p + 1) * sites, -1)
    gram /= total - p
    if centred:
        mean = np.concatenate([x.mean(axis=1) for x in lagged])
        gram -= np.outer(mean, mean)
    return gram
