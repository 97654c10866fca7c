"""The scale-free Whittle likelihood of Matsuda and Yuan (2020), and the search for its maximum."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spatlat._types import Array
from spatlat.data.points import observed
from spatlat.engine.chart import search
from spatlat.engine.optimise import Jet, Minimum
from spatlat.errors import DataError, ModelError
from spatlat.methods.points.coordinates import Coordinates
from spatlat.methods.points.setting import PointSetting
from spatlat.methods.points.whittle.periodogram import Periodogram
from spatlat.methods.points.whittle.sampling import Box
from spatlat.models.law import Domain
from spatlat.models.points.component import positive
from spatlat.models.points.simple import Noise

_TAU, _ETA = positive(1, 1e12), Domain(1e-6, 1e3, True)
_FEWEST = 30


class Peak(NamedTuple):
    """F = tau · gain · f(theta) + eta · K. The nugget in `theta` is zero."""

    theta: Array
    tau: float
    eta: float
    llf: float
    converged: bool


class PointWhittle:
    """Whittle's likelihood with a free factor on the spectrum; the paper's is its profile.

    It is of the least-squares residuals, and depends on neither the mean, the scale nor the nugget.
    """

    def __init__(self, problem: PointSetting, taper: float | None, cutoff: float | None) -> None:
        self.problem, field = problem, problem.field
        kinds = [isinstance(part, Noise) for part in field.parts for _ in part.labels]
        #: Which parameters are the nugget's, and which grow in proportion to the rest's variance.
        self.noise = np.array(kinds)
        self.scaled = np.array(["sigma2" in x for part in field.parts for x in part.labels])
        if self.noise.all():
            raise ModelError("method='whittle' cannot see a nugget alone; use method='vecchia'.")
        if problem.counts.min() < _FEWEST:
            raise DataError(
                f"method='whittle' needs at least {_FEWEST} values of each variable, not "
                f"{problem.counts.min()}; use method='exact' or 'vecchia'."
            )
        labels = np.array(field.labels)
        #: Whether a variance that the user fixed settles the scale.
        self.pinned = any(problem.spec.fixed.get(label) for label in labels[self.scaled])
        silent = dict.fromkeys(labels[self.noise], 0.0)
        self.coordinates = Coordinates(field, problem.scales, problem.spec.fixed | silent)
        if problem.spec.fixed.keys() & set(problem.mean_labels):
            problem = problem.changed(fixed={})
        coords, residuals = problem.data.coords, problem.regression.residuals
        #: The rows that hold a value.
        self.rows = observed(problem.data)
        if len(self.rows) < len(coords):
            coords, residuals = coords[self.rows], residuals[self.rows]
        probe = np.concatenate([part.start(1.0, np.eye(field.nvars)) for part in field.parts])
        box = Box(coords, problem.data.lonlat)
        self.periodogram = Periodogram(box, residuals, field.is_isotropic(probe), taper, cutoff)
        sizes = np.sqrt(np.diag(self.periodogram.bias))
        if not sizes.all() or np.linalg.cond(self.periodogram.bias / sizes / sizes[:, None]) > 1e10:
            raise DataError(
                "A variable is constant, or a combination of the others, where the taper leaves "
                "any weight; drop it, or use taper=0."
            )
        #: The number of independent values that the periodogram is worth.
        modes = self.periodogram.sizes.sum()
        self.count = field.nvars * modes / self.periodogram.sampling.inflation[0]

    def signal(self, theta: Array) -> Array:
        return self.periodogram.gain * self.problem.field.spectrum(theta, self.periodogram.omega)

    def slopes(self, u: Array) -> list[Array]:
        """The derivatives of `signal` in each coordinate."""
        sizes = [x if d.log else d.unit for d, x in zip(self.coordinates.domains, u, strict=True)]
        theta = self.coordinates.theta
        return [
            (self.signal(theta(u + step)) - self.signal(theta(u - step))) / (2 * step.sum())
            for step in np.diag(1e-5 * np.array(sizes))
        ]

    def jet(self, spectrum: Array, slopes: Sequence[Array]) -> Jet:
        """The mean over modes and variables of log|F| + tr(F⁻¹I), with its expected curvature."""
        m, sizes = spectrum.shape[-1], self.periodogram.sizes
        shares, root = sizes / (m * sizes.sum()), whitener(spectrum)
        ratio = root @ self.periodogram.power @ root.swapaxes(1, 2)
        value = shares @ np.sum(
            ratio.diagonal(0, 1, 2) - 2 * np.log(root.diagonal(0, 1, 2)), axis=1
        )
        weights = np.sqrt(shares)[:, None, None]
        rows = (weights * root @ np.array(slopes) @ root.swapaxes(1, 2)).reshape(len(slopes), -1)
        return Jet(float(value), rows @ (weights * (np.eye(m) - ratio)).ravel(), rows @ rows.T)

    def profile(self, theta: Array, tolerance: float = 1e-7) -> Peak:
        """The best tau and eta for these parameters."""
        signal, bias = self.signal(theta), self._bias()
        # The search starts where the field has the data's variance, whatever the scale of theta.
        variances = np.diag(self.problem.field.variance(theta * ~self.noise))
        unit = 1 / float(np.mean(variances / self.problem.scales.spread**2))
        signal = unit * signal
        best = search(
            lambda v: self.jet(v[0] * signal + v[1] * bias, [signal, bias]),
            [_TAU, _ETA],
            np.ones(2),
            self.count,
            tolerance,
        )
        tau, eta = best.x
        return Peak(theta * ~self.noise, unit * tau, eta, self._llf(best), best.converged)

    def maximise(self, families: Sequence[Sequence[Array]], tolerance: float) -> Peak:
        """A rough search from the best start of each family, then a full one from the best."""
        peaks = []
        for starts in families:
            distinct = {(theta * ~self.noise).tobytes(): theta for theta in starts}.values()
            for theta in distinct:
                self.problem.field.check(theta * ~self.noise)
            first = max((self.profile(theta, 1.0) for theta in distinct), key=lambda peak: peak.llf)
            peaks.append(self._climb(first, max(tolerance, 0.02)))
        best = max(peaks, key=lambda peak: peak.llf)
        if not math.isfinite(best.llf):
            raise ModelError("The spectrum cannot be computed at any start; try another start=.")
        return self._climb(best, tolerance) if tolerance < 0.02 else best

    def rescaled(self, theta: Array, factor: float) -> Array:
        return np.where(self.scaled, factor * theta, theta)

    def _climb(self, start: Peak, tolerance: float) -> Peak:
        """Unless the scale is pinned, the coordinates cover it and tau stays at one."""
        coordinates, bias, pinned = self.coordinates, self._bias(), self.pinned
        theta = start.theta if pinned else self.rescaled(start.theta, start.tau)
        size = len(coordinates.domains)

        def objective(v: Array) -> Jet:
            theta, tau = coordinates.theta(v[:size]), v[-1] if pinned else 1
            self.problem.field.check(theta)
            signal, slopes = self.signal(theta), [tau * x for x in self.slopes(v[:size])]
            return self.jet(tau * signal + v[size] * bias, [*slopes, bias] + [signal] * pinned)

        domains = [*coordinates.domains, _ETA] + [positive(start.tau, 1e12)] * pinned
        first = np.append(coordinates.of(theta), [start.eta] + [start.tau] * pinned)
        best = search(objective, domains, first, self.count, tolerance)
        v = best.x
        tau = v[-1] if pinned else 1.0
        return Peak(coordinates.theta(v[:size]), tau, v[size], self._llf(best), best.converged)

    def _bias(self) -> Array:
        return np.broadcast_to(self.periodogram.bias, self.periodogram.power.shape)

    def _llf(self, best: Minimum) -> float:
        return float(-self.count / 2 * (best.value + math.log(2 * np.pi)))


def whitener(spectrum: Array) -> Array:
    """R with R F R' = 1, for each of `spectrum[n, m, m]`."""
    if spectrum.shape[-1] == 1:
        return spectrum**-0.5
    return np.linalg.inv(np.linalg.cholesky(spectrum))
