"""`robinson`: Gauss–Newton steps on a truncated, unbiased periodogram.

Robinson and Vidal Sanz (2006). The objective can be unbounded below, so it is not minimised: a
fixed number of steps leads from a consistent start to an efficient estimate.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from spatlat import _fft
from spatlat._types import Array, Shape
from spatlat.data.neighbours import lag_sums, pair_counts
from spatlat.engine.estimator import Peak, Request
from spatlat.engine.linear import sandwich
from spatlat.errors import ModelError, whole_number
from spatlat.methods.grids.spectral.whittle import Whittle
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw

_MAX_GRID = 20_000


class Robinson(Whittle):
    """Options:

    g
        The longest lag kept along each axis; by default n // 2.
    recursion
        1 keeps the first curvature matrix (their 4.1); 2 updates it at each step (4.2).
    initial
        `"whittle"` starts from that estimate, `"grid"` from the best point of a regular grid.
    steps
        By default the fewest that their Theorem 1 needs, and at least two.
    """

    name = "robinson"
    reaches_peak = False

    def __init__(
        self,
        model: GridLaw,
        values: Array,
        mean: float | None,
        g: int | Sequence[int] | None = None,
        recursion: int = 2,
        initial: str = "whittle",
        steps: int | None = None,
    ) -> None:
        super().__init__(model, values, mean)
        cuts = np.array(values.shape) // 2 if g is None else np.atleast_1d(g)
        if (
            cuts.dtype.kind not in "iu"
            or cuts.shape not in ((1,), (values.ndim,))
            or (cuts < 0).any()
        ):
            raise ModelError(f"g must be a whole number of lags, or one for each axis, not {g!r}.")
        if (cuts >= values.shape).any() or not cuts.any():
            raise ModelError(f"g must be at least 1 and shorter than the grid, not {g!r}.")
        if recursion not in (1, 2) or initial not in ("whittle", "grid"):
            raise ModelError("recursion must be 1 or 2, and initial 'whittle' or 'grid'.")
        self.cuts = tuple(np.broadcast_to(cuts, values.ndim).tolist())
        self.recursion, self.initial = recursion, initial
        # The start errs by N^(−1/order).
        order = math.log(values.size, max(min(values.shape), 2)) * (2 if initial == "grid" else 1)
        least = math.floor((order / 2 if recursion == 1 else math.log2(order)) + 1e-9)
        self.steps = max(least, 2) if steps is None else whole_number("steps", steps, 0, 1000)

    def covariances(self, reach: Shape) -> Array:
        shape = self.values.shape
        # A kept lag may meet another round the torus.
        axes = zip(reach, self.cuts, shape, strict=True)
        cuts = tuple(min(r, g) if r + g < n else g for r, g, n in axes)
        torus = tuple(np.minimum(np.add(reach, cuts) + 1, shape).tolist())
        return _fft.unwrap(_fft.wrap(self._unbiased(cuts), torus), reach)

    @cached_property
    def periodogram(self) -> Array:
        return _fft.rfftn(_fft.wrap(self._unbiased(self.cuts), self.values.shape)).real.copy()

    def _unbiased(self, cuts: Shape) -> Array:
        pairs = pair_counts(np.broadcast_to(True, self.values.shape), cuts)
        return lag_sums(self.centred(), cuts) / pairs

    def maximise(self, request: Request) -> Peak:
        theta = self._first_estimate(request)
        free = request.free(len(theta))
        inverse, shortened = None, False
        for _ in range(self.steps):
            phi, sigma2 = self.model.split(theta)
            self.refine(phi)
            if inverse is None or self.recursion == 2:
                inverse = sandwich(2 * self.model.information(theta), None, free)
            parts = self._cached(phi, self.level)
            assert parts is not None
            slope = parts.log_det.gradient + parts.quadratic.gradient / sigma2
            if self.model.scaled:
                slope = np.append(slope, (1 - parts.quadratic.value / sigma2) / sigma2)
            move = self._guarded(theta, -inverse @ slope)
            theta, shortened = theta + move, not np.array_equal(move, -inverse @ slope)
        self.refine(self.model.split(theta)[0])
        return Peak(theta, self.quick_loglike(theta), not shortened)

    def _guarded(self, theta: Array, move: Array) -> Array:
        """Halve a step until it ends, and passes its midpoint, inside the valid region."""
        for _ in range(60):
            if all(self.quick_loglike(theta + s * move) > -math.inf for s in (1, 0.5)):
                return move
            move = move / 2
        return 0 * move

    def _first_estimate(self, request: Request) -> Array:
        whittle = Whittle(self.model, self.values, self.mean)
        if self.initial == "whittle":
            return whittle.maximise(request)[0]
        sigma2 = whittle.known_scale(request)
        points = (phi for phi in self._grid(request) if whittle.heights(phi))
        thetas = [whittle.with_scale(phi, sigma2) for phi in points]
        if not thetas:
            raise ModelError("No point of the starting grid is valid; use initial='whittle'.")
        return max(thetas, key=lambda theta: whittle.quick_loglike(theta))

    def _grid(self, request: Request) -> list[Array]:
        """Each coefficient takes about 4 N^(1/2d) values over the range it could have alone."""
        if not isinstance(self.model, RationalLaw):
            raise ModelError("initial='grid' needs a SAR, CAR or ARMA model; use 'whittle'.")
        count = 2 * self.values.size ** (0.5 / self.model.ndim)
        shares = np.arange(1 - math.ceil(count), math.ceil(count)) / count
        widths = np.concatenate([f.widths for f in self.model.filters])
        given = request.start | request.fixed
        axes = [[given[i]] if i in given else shares / width for i, width in enumerate(widths)]
        if math.prod(map(len, axes)) > _MAX_GRID:
            raise ModelError(
                f"A starting grid for {self.model} would have over {_MAX_GRID:,} points; use "
                "initial='whittle'."
            )
        return [np.array(point) for point in product(*axes)]
