"""Matsuda and Yuan's multivariate Whittle likelihood on a lattice, with gaps: stochastic EM."""

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.engine.estimator import Estimate, Estimator, Request
from spatlat.errors import ModelError, whole_number
from spatlat.methods.stacks.images import Images
from spatlat.models.law import Domain
from spatlat.models.stacks.bands import RATIO
from spatlat.models.stacks.law import Parts, StackLaw

_BORROWED = 100  # the weight of the next finer band in a band's estimate, as a number of waves
_STIFFNESS = 20  # of the spectrum's logarithm, against bending and against tilting


class Unknown:
    """Stands in for the covariance of parameters that have no standard errors."""

    def __init__(self, count: int) -> None:
        self._count = count

    def diagonal(self) -> Array:
        return np.full(self._count, np.nan)

    def __matmul__(self, right: Array) -> Array:
        return np.nan * right


class StackEM(Estimator[StackLaw]):
    """Each round draws the missing cells given the rest, and estimates as if they were observed."""

    name, cov_types = "whittle", ("gaussian",)

    def __init__(
        self, images: Images, rounds: int = 8, seed: Seed = 0, *, progress: bool = True
    ) -> None:
        self.model, self.nobs, self._images = images.law, images.nobs, images
        self._rounds, self._seed = whole_number("rounds", rounds, 1, 1000), seed
        self._progress = progress
        # The pairs of layers that share a regression, and each regression's table of them.
        count = len(parents := self.model.parents)
        own = np.arange(count)[:, None]
        family = np.hstack([np.where(parents < 0, own, parents), own])
        keys = np.minimum(family[:, None], family[..., None]) * count
        keys, table = np.unique(keys + np.maximum(family[:, None], family[..., None]), False, True)
        self._pairs = np.column_stack(np.divmod(keys, count)).astype(np.int32)
        self._table = table.reshape(count, -1, family.shape[1])

    def domains(self) -> list[Domain]:
        return [Domain()] * len(self.model.labels)

    def estimate(self, request: Request) -> Estimate:
        if request.fixed or request.start:
            raise ModelError("Stack() takes neither start= nor fixed=.")
        images, bands, rng = self._images, self.model.bands, np.random.default_rng(self._seed)
        mean, scale = images.levels()
        x = images.standardised(mean, scale)
        heights = np.r_[2 * np.log(RATIO) * bands.knots - np.log(4), 0 * bands.tilt_knots]
        alike = self._prior(self._likeness(x))
        parts = Parts(mean, scale, heights, *self._regressions(np.tile(alike, (bands.count, 1))))
        rounds = progress_bar("fitting", self._rounds, self._progress, range(self._rounds))
        for _ in rounds:
            (solver := images.gaps.at(parts)).move(x, 0.5, 20, rng)
            x -= (shift := x.mean(axis=1))[:, None]
            weights = images.weights.astype(np.float32)
            sums, power = bands.core.moments(solver.spectrum, x, self._pairs, weights)
            heights = self._heights(parts.heights, power)
            regressions = self._regressions(self._shrunk(sums))
            parts = Parts(parts.mean + scale * shift, scale, heights, *regressions)
        theta = self.model.joined(parts)
        return Estimate(theta, Unknown(len(theta)))

    def _likeness(self, x: Array) -> float:
        """A first guess at the correlation between layers, from differences of neighbours."""
        step, own = 1 + x.shape[1] // 50_000, self._images.weights > 0
        lost = self._images.gaps.missing[own]
        seen = ~(lost[:, :-1:step] | lost[:, 1::step])
        steps = (x[own, :-1:step] - x[own, 1::step]) * seen
        count, squares = seen.sum(axis=0), (steps**2).sum(axis=0)
        products = np.sum(steps.sum(axis=0) ** 2 - squares)
        return float(np.clip(products / (squares @ np.maximum(count - 1, 0) + 1e-9), 0, 0.95))

    def _prior(self, correlation: float) -> Array:
        """Every layer is as like any other, and unlike the covariates."""
        (one, other), own = self._pairs.T, self._images.weights > 0
        return np.where(one == other, 1, correlation * (own[one] & own[other]))

    def _shrunk(self, sums: Array) -> Array:
        """[bands, pairs]: covariances. Coarse bands have few waves, and lean on finer ones."""
        (one, other), weights, sizes = self._pairs.T, self._images.weights, self.model.bands.sizes
        deviations = np.sqrt(sums[0, one == other] / sizes[0] + 1e-12)
        correlations = sums[0] / sizes[0] / (deviations[one] * deviations[other])
        both = weights[one] * weights[other] * (one != other)
        alike = np.clip(correlations @ both / (both.sum() + 1e-12), 0, 0.999)
        last = self._prior(alike) * np.exp(2 * np.average(np.log(deviations), weights=weights))
        for band, size in enumerate(sizes):
            weight = _BORROWED if band else np.clip(size / 200, 5, _BORROWED)
            last = sums[band] = (sums[band] + weight * last) / (size + weight)
        return sums

    def _regressions(self, covariances: Array) -> tuple[Array, Array]:
        """The deviations and slopes."""
        used = np.hstack([self.model.parents >= 0, np.ones((len(self._table), 1), bool)])
        tables = covariances[:, self._table] * (used[:, None] & used[..., None])
        k = np.arange(used.shape[1])
        tables[..., k, k] = tables[..., k, k] * (1 + 1e-5) + ~used  # the sums have seven digits
        slopes = np.linalg.solve(tables[..., :-1, :-1], tables[..., :-1, -1:])[..., 0]
        return np.sqrt(tables[..., -1, -1] - np.sum(slopes * tables[..., :-1, -1], -1)), slopes

    def _heights(self, heights: Array, power: Array) -> Array:
        """A step of Fisher's scoring, from the whitened power of each wave."""
        bands, layers = self.model.bands, self._images.weights.sum()
        which, basis = bands.classes
        counts, knots = np.bincount(which) * layers, len(bands.knots)
        bends = np.diff(np.diff(np.eye(len(heights))[:knots], axis=0).T / np.diff(bands.knots))
        penalty = _STIFFNESS * (bends @ bends.T + np.diag(np.arange(len(heights)) >= knots))
        excess, hats = np.bincount(which, power) / counts, basis[:, :knots]
        # From far away, the logarithm of the local excess is a better step than the excess is.
        level = hats @ np.log((hats.T @ (counts * excess) + 1e-6) / (hats.T @ counts + 1e-6))
        working = level + excess * np.exp(-level) - 1
        information = basis.T * counts @ basis / 2 + penalty
        step = np.linalg.solve(information, basis.T @ (counts * working) / 2 - penalty @ heights)
        return np.clip(heights + np.clip(step, -3, 3), -12, 30)
