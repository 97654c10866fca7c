"""The gaps of a stack, given all that was observed in every layer."""

import numpy as np
from scipy.ndimage import uniform_filter

from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.engine.fit import Fit
from spatlat.errors import listing
from spatlat.methods.grids.roughness import roughness
from spatlat.methods.stacks.problem import StackProblem
from spatlat.prediction.base import Gaussian
from spatlat.prediction.stacks.dates import interpolate
from spatlat.prediction.stacks.spread import pooled

_PRIOR = 6  # the dates that it takes for a place to be trusted as much as the average
_COPIES = 4  # for the second differences of noise that is nearly white
_UNSETTLED = "The solver stopped short, so the middles of the widest gaps may be a little off."


class StackKriging:
    """The parameters are taken as known. Results are cubes like the data, on the model's scale."""

    def __init__(self, fit: Fit[StackProblem]) -> None:
        self.problem, self.images = fit.problem, fit.problem.images
        self.parts = fit.problem.model.parts(fit.theta)
        self.solver = self.images.gaps.at(self.parts)
        self.warnings: list[str] = []

    def predict(self, only: Array | bool, local: bool, progress: bool) -> tuple[Array, Array]:
        """The mean and the standard deviation. Missing cells stay so, but for the `only` ones."""
        images, parts, rng = self.images, self.parts, np.random.default_rng(0)
        # A large image pools more cells, and needs fewer draws.
        draws = int(np.clip(1200 / np.sqrt(np.prod(images.law.shape)), 4, 12))
        with progress_bar("filling", draws + 2, progress) as bar:
            x = images.standardised(parts.mean, parts.scale)
            self._settle(x)
            bar.update(2)
            squares, error = np.zeros_like(x), np.empty_like(x)
            for _ in range(draws):
                error.fill(0)
                self.solver.move(error, 0.2, 50, rng)
                for total, one in zip(squares, error, strict=True):
                    total += one**2 / draws
                bar.update()
        pooled(images, parts, squares)
        if local:
            error += x
            self._follow_roughness(squares, error)
        del error
        std = self.problem.placed(np.sqrt(squares, out=squares), 0 * parts.mean, parts.scale)
        del squares
        return self._finished(self.problem.placed(x, parts.mean, parts.scale), std, only)

    def simulate(self, draws: int, seed: Seed, progress: bool) -> Array:
        """A layer with no value at all stays missing."""
        rng, parts, fields = np.random.default_rng(seed), self.parts, []
        x = self.images.standardised(parts.mean, parts.scale)
        for _ in progress_bar("simulating", draws, progress, range(draws)):
            self._settle(x, rng)
            field, given = self.problem.placed(x, parts.mean, parts.scale), self.images.values
            fields.append(self.images.layers.cube(np.where(np.isnan(given), field, given)))
        return np.array(fields)

    def _settle(self, x: Array, rng: np.random.Generator | None = None) -> None:
        self.solver.move(x, 0.03, 400, rng)
        self.warnings = [_UNSETTLED] * (self.solver.shortfall > 10)

    def _follow_roughness(self, variances: Array, draw: Array) -> None:
        """Places that the other layers foretell badly on other dates are less sure; and so are the
        rougher parts of each layer. The completed `draw` is used up."""
        images, shape = self.images, self.images.law.shape
        images.law.bands.core.precision(self.solver.spectrum, draw)
        layers = [t for t, share in enumerate(images.weights) if share > 0]
        total, count = np.zeros((2, draw.shape[1]), np.float32)
        for t in layers:
            seen = ~images.gaps.missing[t]
            draw[t] *= seen / np.sqrt(np.mean(draw[t, seen] ** 2) + 1e-30)
            total += draw[t] ** 2
            count += seen
        total, count = (uniform_filter(x.reshape(shape), 3) for x in (total, count))
        ground = ((total + _PRIOR) / (count + _PRIOR)).ravel()
        for t in layers:
            if not (lost := images.gaps.missing[t]).any():
                continue
            own = roughness(
                np.where(lost, np.nan, draw[t] / np.sqrt(ground)).reshape(shape), _COPIES
            )
            variances[t] *= ground if own is None else ground * own.ravel()

    def _finished(self, mean: Array, std: Array, only: Array | bool) -> tuple[Array, Array]:
        images, layers = self.images, self.images.layers
        wanted = layers.images(np.broadcast_to(only, self.problem.data.shape))
        for t in images.order:
            np.copyto(mean[t], images.values[t], where=~np.isnan(images.values[t]))
        empty = (images.counts == 0) & wanted.any(axis=(1, 2))
        for first in range(0, layers.count, layers.length):
            own = slice(first, first + layers.length)
            if len(known := np.flatnonzero(images.counts[own])) > 1 and empty[own].any():
                interpolate(mean[own], std[own], known, np.flatnonzero(empty[own]))
                empty[own] = False
        self.warnings += [
            f"The layers {listing(np.flatnonzero(empty), 5)} have no value, and no two neighbours "
            "in time that have; they stay missing."
        ] * bool(empty.any())
        for t, image in enumerate(images.values):
            left = np.isnan(image) & ~wanted[t]
            mean[t][left] = std[t][left] = np.nan
        return layers.cube(mean), layers.cube(std)


def in_stack(fit: Fit[StackProblem], hidden: Array) -> Gaussian:
    """For cross-validation."""
    mean, std = StackKriging(fit).predict(hidden, True, False)
    return Gaussian(fit.problem.spec.transform, mean[hidden], std[hidden])
