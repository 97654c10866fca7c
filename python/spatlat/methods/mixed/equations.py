"""The mixed-model equations, their likelihood, its score and its average information.

After Gilmour, Thompson and Cullis (1995). A cell of a block that has no value gets a fixed effect
of its own, which leaves the likelihood of the others. The columns of W are those effects, then the
random terms, then the mean; so the factor's leading block also gives the plain likelihood.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.methods.mixed.blocks import Inverse
from spatlat.methods.mixed.design import check_width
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
        self.effects, self.count = effects, len(values)
        self.spans = _spans([site.block.size for site in sites])
        size, places = self.spans[-1].stop, terms.shape[0]
        #: The row of each place.
        self.rows = np.zeros(places, int)
        for site, own, span in zip(sites, members, self.spans, strict=True):
            self.rows[own] = span.start + site.rows
        check_width(size - self.count + terms.shape[1])
        self.y = np.zeros(size)
        self.y[self.rows[: self.count]] = values
        self.gaps = np.delete(np.arange(size), self.rows[: self.count])
        eye = sparse.eye_array(size, format="csc")
        self.design = sparse.hstack([eye[:, self.gaps], eye[:, self.rows] @ terms], format="csr")
        self.transposed = self.design.T.tocsr()
        self.blocks = [
            site.block.with_design(self.design[span])
            for site, span in zip(sites, self.spans, strict=True)
        ]
        self.parameters = _spans([len(site.domains) for site in sites])
        self.random = _spans([len(self.gaps), *(len(x.levels) for x in effects)])[1:]
        self.incidence = [self.design[:, span] for span in self.random]
        self.lead = self.random[-1].stop if effects else len(self.gaps)
        self.width = self.design.shape[1]


class Equations:
    """At one θ, in which every variance is positive. Raises a `ModelError` if it is not valid."""

    def __init__(self, system: System, theta: Array, reml: bool) -> None:
        self.system, self.theta, self.reml = system, theta, reml
        self.blocks = [
            x.at(theta[own]) for x, own in zip(system.blocks, system.parameters, strict=True)
        ]
        self.variances = theta[system.parameters[-1].stop :]
        self._terms = list(zip(system.effects, system.random, self.variances, strict=True))
        matrix, log_det = np.zeros((system.width,) * 2), sum(x.log_det for x in self.blocks)
        for block in self.blocks:
            block.add_gram(matrix)
        for effect, span, variance in self._terms:
            if effect.kinship is None:
                np.einsum("ii->i", matrix)[span] += 1 / variance
            else:
                matrix[span, span] += effect.inverse / variance
            log_det += effect.log_det + len(effect.levels) * math.log(variance)
        self.factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(pivots := 2 * np.log(self.factor.diagonal())).all():
            raise ModelError("The mixed-model equations are singular at these parameters.")
        half = self._halved(system.transposed @ self.solve(system.y[:, None]))
        self.solution = self._halved(half, "T")[:, 0]
        self.residuals = system.y - system.design @ self.solution
        #: Py.
        self.weights = self.solve(self.residuals[:, None])
        self.squares = float(self.residuals @ self.weights[:, 0])
        for effect, span, variance in self._terms:
            own = self.solution[span]
            self.squares += (
                own @ (own if effect.kinship is None else effect.inverse @ own) / variance
            )
        log_det += pivots[: system.lead].sum() + system.count * math.log(2 * math.pi)
        self.llf = -(log_det + self.squares) / 2
        self.height = self.llf - reml * (pivots[system.lead :] - math.log(2 * math.pi)).sum() / 2

    @cached_property
    def inverse(self) -> Inverse:
        return Inverse(self.factor, self.system.width)

    def solve(self, right: Array) -> Array:
        """Σ⁻¹ times columns."""
        parts = [x.solve(right[own]) for x, own in zip(self.blocks, self.system.spans, strict=True)]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def moved(self, direction: Array, right: Array) -> Array:
        """The derivative of the values' covariance in that direction, times columns."""
        system, total = self.system, np.zeros(right.shape)
        for block, rows, own in zip(self.blocks, system.spans, system.parameters, strict=True):
            if direction[own].any():
                total[rows] = block.moved(direction[own], right[rows])
        steps = direction[system.parameters[-1].stop :]
        for effect, incidence, step in zip(system.effects, system.incidence, steps, strict=True):
            if step:
                total += incidence @ effect.times(step * (incidence.T @ right))
        return total

    def projected(self, columns: Array) -> Array:
        """A′PA."""
        solved = self.solve(columns)
        taken = self._halved(self.system.transposed @ solved)
        return columns.T @ solved - taken.T @ taken

    @cached_property
    def _variates(self) -> Array:
        return np.hstack([self.moved(step, self.weights) for step in np.eye(len(self.theta))])

    @cached_property
    def information(self) -> Array:
        return self.projected(self._variates) / 2

    @cached_property
    def expected(self) -> Array:
        """The expected information of the restricted likelihood, from dense matrices."""
        projection = self.solve(np.eye(len(self.system.y)))
        taken = self._halved(self.system.transposed @ projection)
        projection -= taken.T @ taken
        turns = np.array([self.moved(step, projection) for step in np.eye(len(self.theta))])
        return np.tensordot(turns, turns, ((1, 2), (2, 1))) / 2

    @cached_property
    def score(self) -> Array:
        inverse = self.inverse if self.reml else Inverse(self.factor, self.system.lead)
        traces = [block.traces(inverse) for block in self.blocks]
        for effect, span, variance in self._terms:
            if effect.kinship is None:
                left = inverse.upper.diagonal()[span].sum()
            else:
                left = np.vdot(inverse.whole(span), effect.inverse)
            traces.append(np.array([(len(effect.levels) - left / variance) / variance]))
        return (self.weights[:, 0] @ self._variates - np.concatenate(traces)) / 2

    def errors(self) -> Array:
        """The covariance of the errors of the random effects, and of the mean."""
        return self.inverse.whole(slice(len(self.system.gaps), None))

    def inflation(self, directions: Array) -> Array:
        """What Kenward and Roger (1997) add to the covariance of the mean, without their second
        derivatives, where θ has uncorrelated errors of these sizes."""
        system = self.system
        gains = self.solve(system.design @ self.inverse.whole(slice(None))[:, system.lead :])
        total = np.zeros((gains.shape[1],) * 2)
        return sum((2 * self.projected(self.moved(step, gains)) for step in directions), total)

    def studentised(self) -> Array:
        """(Py)ᵢ / √Pᵢᵢ; NaN for a value that the mean fits exactly."""
        parts = []
        for block in self.blocks:
            whole = block.precisions()
            left = whole - sum(
                (block.solve(x) ** 2).sum(axis=1) for x in block.spread(self.inverse)
            )
            parts.append(np.where(left > 1e-8 * whole, left, np.nan))
        return self.weights[:, 0] / np.sqrt(np.concatenate(parts))

    def _halved(self, right: Array, trans: str = "N") -> Array:
        if not right.size:
            return right
        return solve_triangular(self.factor, right, trans, lower=True, check_finite=False)


def _spans(sizes: Sequence[int]) -> list[slice]:
    return spans([[""] * size for size in sizes])
