"""What the search for a site autoregression needs of a problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.panel import Panel
from spatlat.data.panel_design import PanelDesign
from spatlat.engine.problem import Problem
from spatlat.errors import DataError
from spatlat.methods.sites.network import Network, thin_pattern
from spatlat.methods.sites.record import Completed, Record
from spatlat.models.sites.entries import Entries
from spatlat.models.sites.law import SiteLaw


@dataclass(frozen=True)
class Block:
    """The parameters of one matrix: their stretch of the whole vector, and which are free."""

    entries: Entries
    span: slice
    free: Array

    @cached_property
    def spread(self) -> Any:
        """[entries, free parameters]"""
        return self.entries.spread[:, np.flatnonzero(self.free)]

    @property
    def size(self) -> int:
        return int(self.free.sum())

    @property
    def is_plain(self) -> bool:
        """Whether each entry is a free parameter of its own."""
        return self.size == len(self.entries.rows) and bool((self.spread.data == 1).all())

    def gather(self, matrix: Array) -> Array:
        """From a gradient in the entries to one in the free parameters."""
        return self.spread.T @ matrix[self.entries.rows, self.entries.cols]

    def moved(self, theta: Array, step: Array) -> Array:
        theta = theta.copy()
        theta[self.span][self.free] += step
        return theta


@dataclass(frozen=True, eq=False)
class PanelSetting(Problem[SiteLaw, Panel]):
    covariates: PanelDesign | None = None
    #: Times to leave out at the start, so that models of different orders explain the same ones.
    skip: int = 0

    @cached_property
    def means(self) -> Entries:
        return self.model.mean(self.term_names)

    @cached_property
    def mean_labels(self) -> tuple[str, ...]:
        return self.means.labels

    @cached_property
    def free(self) -> Array:
        return np.array([label not in self.spec.fixed for label in self.labels])

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """Of the lags, the precision and the mean."""
        ends = [0, len(self.model.ar.labels), len(self.model.labels), len(self.labels)]
        spans = map(slice, ends, ends[1:])
        matrices = self.model.ar, self.model.prec, self.means
        return tuple(Block(m, s, self.free[s]) for m, s in zip(matrices, spans, strict=True))

    @cached_property
    def is_centred(self) -> bool:
        """Whether each site has a free intercept, which centring the Gram matrix profiles out."""
        own = {f"const[{site}]" for site in self.model.names}
        return own <= set(self.means.labels) - self.spec.fixed.keys()

    @cached_property
    def whole(self) -> Record:
        values = np.ascontiguousarray(self.spec.transform.forward(self.data.values).T)
        spread = np.nanstd(values, axis=1)
        prior = np.nanmean(values, axis=1), np.where(spread > 0, spread, 1) ** -2
        return Record(values, self.terms(self.data, self.spec.exog), *prior)

    @cached_property
    def record(self) -> Record:
        """What the likelihood is of: the times from the first observed to the last."""
        seen = np.flatnonzero(~np.isnan(self.data.values).all(axis=1))
        return self.whole.during(slice(seen[0] + self.skip, seen[-1] + 1))

    @cached_property
    def network(self) -> Network | None:
        if (pattern := thin_pattern(self.model)) is None:
            return None
        record, envelope = self.record, self.record.widths(self.model.p).sum()
        return Network(pattern, len(record.values), record.values.shape[1], record.cells, envelope)

    @property
    def times(self) -> int:
        """How many are explained."""
        return self.record.values.shape[1] - self.model.p

    def terms(self, panel: Panel, exog: Any) -> list[Array]:
        if self.covariates:
            return self.covariates.at(panel, exog)
        if exog is not None:
            raise DataError("The fit has no covariates, so it takes no exog=.")
        return [np.ones((1, len(panel.times)))] * self.spec.mean

    def coefficients(self, theta: Array) -> Array:
        """[terms, sites]"""
        return self.means.matrix(theta[len(self.model.labels) :])

    def completed(self, theta: Array) -> Completed:
        dynamics = self.model.dynamics(theta)
        return Completed(self.record, dynamics, self.coefficients(theta), self.network)

    def log_jacobian(self, nobs: int) -> float:
        if (transform := self.spec.transform).name is None:
            return 0.0
        explained = transform.back(self.record.values[:, self.model.p :])
        return float(np.nansum(transform.log_slopes(explained)))
