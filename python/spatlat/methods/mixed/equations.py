"""The mixed-model equations, laid out for the core.

A cell of a site that has no value gets a fixed effect of its own, which leaves the likelihood of
the others. Of a field and its nugget, one is the residual and the other has an effect for each
cell. The columns of W are the gaps, those effects, the random terms, and the mean.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatlat import _core
from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Scaled
from spatlat.methods.mixed.effects import Effect
from spatlat.methods.mixed.sites import Site
from spatlat.models.law import spans


class System:
    """All that does not depend on θ. `members` says which places each site has; `terms` has a row
    for each place, and `values` one for the first so many."""

    def __init__(
        self,
        sites: Sequence[Site],
        members: Sequence[Array],
        effects: Sequence[Effect],
        terms: Any,
        values: Array,
    ) -> None:
        self.sites, self.effects, self.count = sites, effects, len(values)
        self.spans = _spans([site.size for site in sites])
        size, places = self.spans[-1].stop, terms.shape[0]
        #: The row of each place.
        self.rows = np.zeros(places, int)
        for site, own, span in zip(sites, members, self.spans, strict=True):
            self.rows[own] = span.start + site.rows
        self.y = np.zeros(size)
        self.y[self.rows[: self.count]] = values
        self.gaps = np.delete(np.arange(size), self.rows[: self.count])
        paired = np.repeat([len(site.parts) > 1 for site in sites], [site.size for site in sites])
        #: The rows that have an effect of their own.
        self.latent = np.flatnonzero(paired)
        eye = sparse.eye_array(size, format="csc")
        own = eye[:, np.append(self.gaps, self.latent)]
        self.design = sparse.hstack([own, eye[:, self.rows] @ terms], format="csr").sorted_indices()
        self.parameters = _spans([len(site.domains) for site in sites])
        #: Where the random terms begin, the columns of each, and where the mean begins.
        self.first = own.shape[1]
        self.random = _spans([self.first, *(len(x.levels) for x in effects)])[1:]
        self.lead = self.random[-1].stop if effects else self.first
        self.width = self.design.shape[1]
        #: Each block, with the positions of its parameters in θ.
        self.blocks = [
            (block, span.start + own)
            for site, span in zip(sites, self.parameters, strict=True)
            for block, own in site.parts
        ]
        for i, effect in enumerate(effects, self.parameters[-1].stop):
            self.blocks.append((Scaled(len(effect.levels), effect.kinship), np.array([i])))
        self._compiled: dict[Any, _core.MixedSystem] = {}

    def solved(
        self, noises: list[_core.Noise], theta: Array, width: int, y: Array
    ) -> _core.MixedEquations:
        """With the first so many columns. The nugget is the residual unless it is tiny, since the
        other way has more fill, and this way would then lose the digits of its score."""
        places: list[tuple[int, bool]] = []
        column = len(self.gaps)
        for site, rows in zip(self.sites, self.spans, strict=True):
            own = [(rows.start, True)]
            if len(site.parts) > 1:
                nugget = theta[self.blocks[len(places) + 1][1][0]]
                own.insert(
                    int(nugget * noises[len(places)].precisions().mean() < 1e-3), (column, False)
                )
                column += site.size
            places += own
        places += [(span.start, False) for span in self.random]
        if (key := (width, *places)) not in self._compiled:
            terms = [(noise, *place) for noise, place in zip(noises, places, strict=True)]
            design = self.design if width == self.width else self.design[:, :width]
            self._compiled[key] = _core.MixedSystem(design, terms, self.first)
        return _core.MixedEquations(self._compiled[key], noises, y)


class Equations:
    """At one θ, in which every variance is positive. Raises a `ModelError` if it is not valid."""

    def __init__(self, system: System, theta: Array, reml: bool) -> None:
        self.system, self.theta, self.reml = system, theta, reml
        #: For each parameter, its number in the core.
        self._order = np.argsort(np.concatenate([own for _, own in system.blocks]))
        try:
            self._noises = [block.noise(theta[own]) for block, own in system.blocks]
            self._whole = system.solved(self._noises, theta, system.width, system.y)
            fitted = self._whole if reml else self._without_mean
        except _core.Singular:
            raise ModelError(
                "The mixed-model equations are singular at these parameters."
            ) from None
        self.solution, self.weights = self._whole.solution, self._whole.weights
        self.height = self._height(fitted, reml * (system.width - system.lead))

    @property
    def llf(self) -> float:
        return self._height(self._without_mean, 0)

    @property
    def residuals(self) -> Array:
        """The field and the nugget."""
        system, total = self.system, self._whole.residuals.copy()
        total[system.latent] += self.solution[len(system.gaps) : system.first]
        return total

    @cached_property
    def score(self) -> Array:
        traces = (self._whole if self.reml else self._without_mean).traces(self._slopes)
        return (self._average[0] - traces)[self._order] / 2

    @property
    def information(self) -> Array:
        return self._average[1][np.ix_(self._order, self._order)]

    @cached_property
    def expected(self) -> Array:
        """The expected information of the restricted likelihood."""
        return self._whole.expected_information(self._slopes)[np.ix_(self._order, self._order)]

    def errors(self, random: Sequence[int] = ()) -> Array:
        """The covariance of the errors of those random terms, and of the mean."""
        return self._whole.errors(self.columns(random))

    def columns(self, random: Sequence[int]) -> Array:
        system = self.system
        return np.r_[*(system.random[i] for i in random), system.lead : system.width]

    def variances(self) -> Array:
        return self._whole.variances()

    def inflation(self, directions: Array) -> Array:
        """What Kenward and Roger (1997) add to the covariance of the mean, where θ has uncorrelated
        errors of these sizes."""
        fixed = self.system.width - self.system.lead
        return self._whole.inflation(self._slopes, directions[:, self._order.argsort()], fixed)

    def studentised(self) -> Array:
        """(Py)ᵢ / √Pᵢᵢ; NaN for a value that the mean fits exactly."""
        return self.weights / np.sqrt(self._whole.projection_diagonal())

    def pulled(self, y: Array) -> tuple[Array, Array]:
        """For other values: Py, and y′PV̇Py for each parameter."""
        other = self.system.solved(self._noises, self.theta, self.system.width, y)
        return other.weights, other.average_information(self._slopes)[0][self._order]

    def draw(self, rng: np.random.Generator) -> Array:
        """New fields, nuggets and random effects, summed in each row."""
        system = self.system
        draws = (
            noise.coloured(rng.standard_normal(block.size))
            for noise, (block, _) in zip(self._noises, system.blocks, strict=True)
        )
        total = np.concatenate([sum(next(draws) for _ in site.parts) for site in system.sites])
        effects = np.zeros(system.width)
        for span, own in zip(system.random, draws, strict=True):
            effects[span] = own
        return total + system.design @ effects

    @cached_property
    def _without_mean(self) -> _core.MixedEquations:
        return self.system.solved(self._noises, self.theta, self.system.lead, self.system.y)

    @cached_property
    def _slopes(self) -> list[Array]:
        return [block.slopes(self.theta[own]) for block, own in self.system.blocks]

    @cached_property
    def _average(self) -> tuple[Array, Array]:
        return self._whole.average_information(self._slopes)

    def _height(self, fitted: _core.MixedEquations, spent: int) -> float:
        constant = (self.system.count - spent) * math.log(2 * math.pi)
        return -(fitted.log_det + self._whole.squares + constant) / 2


def _spans(sizes: Sequence[int]) -> list[slice]:
    return spans([[""] * size for size in sizes])
