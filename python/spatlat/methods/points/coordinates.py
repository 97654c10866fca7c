"""The free coordinates u of a search, and the parameters that they stand for."""

from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from spatlat._types import Array
from spatlat.models.points.component import Component, Scales
from spatlat.models.points.field import Field, Slopes


class _Block:
    """A component's own coordinates; or, if any of its parameters is fixed, the others."""

    def __init__(self, part: Component, scales: Scales, held: Array) -> None:
        self.part, self.held, self.free = part, held, np.isnan(held)
        self.plain = not self.free.all()
        domains = part.label_domains(scales) if self.plain else part.domains(scales)
        self.domains = [domain for domain, free in zip(domains, self.free, strict=True) if free]

    def of(self, theta: Array) -> Array:
        return (
            (theta * self.part.signs())[self.free] if self.plain else self.part.coordinates(theta)
        )

    def theta(self, u: Array) -> Array:
        if not self.plain:
            return self.part.parameters(u)
        theta = self.held.copy()
        theta[self.free] = u * self.part.signs()[self.free]
        return theta

    def split(self, u: Array) -> Array:
        return np.append(*self.part.split(self.theta(u)))

    def slopes(self, function: Callable[[Array], Array], u: Array) -> Array:
        """Central differences, which give ten digits for these small algebraic maps."""
        sizes = [x if d.log else d.unit for d, x in zip(self.domains, u, strict=True)]
        rows = [
            (function(u + step) - function(u - step)) / (2 * step.sum())
            for step in np.diag(1e-5 * np.array(sizes))
        ]
        return np.array(rows) if rows else np.zeros((0, len(function(u))))


class Coordinates:
    def __init__(self, field: Field, scales: Scales, fixed: Mapping[str, float]) -> None:
        self.field = field
        held = np.array([fixed.get(label, np.nan) for label in field.labels])
        self._blocks = [_Block(part, scales, own) for part, own in field.each(held)]
        self.domains = [domain for block in self._blocks for domain in block.domains]
        ends = accumulate((len(block.domains) for block in self._blocks), initial=0)
        #: Each component's stretch of u.
        self.spans = [slice(*pair) for pair in pairwise(ends)]

    def of(self, theta: Array) -> Array:
        parts = zip(self._blocks, self.field.spans, strict=True)
        return np.concatenate([block.of(theta[span]) for block, span in parts])

    def theta(self, u: Array) -> Array:
        return np.concatenate([block.theta(own) for block, own in self._each(u)])

    def jacobian(self, u: Array) -> Array:
        """dθ/du"""
        return block_diag(*(block.slopes(block.theta, own).T for block, own in self._each(u)))

    def slopes(self, u: Array) -> Slopes:
        """What `Field.kernel` needs to differentiate the covariance in u."""
        out = []
        for block, own in self._each(u):
            shape, matrices = block.part.split(block.theta(own))
            rows = block.slopes(block.split, own)
            out.append(
                (rows[:, : len(shape)], rows[:, len(shape) :].reshape(len(own), *matrices.shape))
            )
        return out

    def _each(self, u: Array) -> list[tuple[_Block, Array]]:
        return [(block, u[span]) for block, span in zip(self._blocks, self.spans, strict=True)]
