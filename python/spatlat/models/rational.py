"""Models whose spectrum is a product of powers of lattice filters."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array, Shape
from spatlat.errors import ModelError
from spatlat.models.base import GridModel
from spatlat.models.embedding import filtered_window
from spatlat.models.quadrature import Peaks, Quadrature, Rule, average, fft_rule, peak_of
from spatlat.models.stencil import Group, Stencil

# A filter with a smaller modulus than _ZERO has a zero. Estimates stay _CLEAR of it, so that they
# are still valid after rounding.
_ZERO, _CLEAR = 1e-13, 1e-11
_MAX_TORUS = 1 << 22


class Filter:
    """F(ω) = 1 + sign Σ_g θ_g Σ_{k in g} exp(i k·ω), which enters the spectrum as |F|^power."""

    def __init__(self, groups: list[Group], power: int, first: int) -> None:
        self.groups, self.power, self.sign = groups, power, math.copysign(1, power)
        self.span = slice(first, first + len(groups))  # of the model's parameters
        self.widths = np.array([len(group) for group in groups])
        self.offsets = np.array([k for group in groups for k in group])
        self.reach = np.abs(self.offsets).max(axis=0)

    @cached_property
    def core(self) -> _core.Filter:
        return _core.Filter(self.groups, self.sign, self.power)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "core"}

    def weights(self, theta: Array) -> Array:
        """The filter's coefficient at each of its offsets."""
        return self.sign * np.repeat(theta[self.span], self.widths)

    def at(self, theta: Array, omega: Array) -> Array:
        return 1 + np.exp(1j * (omega @ self.offsets.T)) @ self.weights(theta)

    def margin(self, theta: Array) -> tuple[float, Array]:
        """The least |F|, and the frequency where it is reached."""
        return _core.margin(self.core, theta[self.span])

    def is_small(self, theta: Array, clearance: float = _CLEAR) -> bool:
        """A quick, sufficient test that F stays clear of zero and never winds around it."""
        return np.abs(theta[self.span]) @ self.widths < 1 - clearance

    def has_zero(self, theta: Array, tolerance: float = _ZERO) -> bool:
        return not (self.is_small(theta) or self.margin(theta)[0] > tolerance)


class Averages(NamedTuple):
    """Averages over frequency at unit scale, with ∂ = ∂ log S / ∂φ."""

    log: float  # ⟨log S⟩
    slope: Array  # ⟨∂⟩
    scatter: Array  # ⟨∂ ∂'⟩
    level: int
    peaks: Peaks


class RationalModel(GridModel):
    """S = sigma2 Π |F|^power. φ stands for the parameters without sigma2."""

    def __init__(self, *parts: tuple[str, Stencil, int]) -> None:
        """Each part is a prefix for labels, a stencil and the power of its filters."""
        self._parts = parts
        self._filters: list[Filter] = []
        labels: list[str] = []
        for prefix, stencil, power in parts:
            for factor in stencil._factors:
                self._filters.append(Filter(list(factor.values()), power, len(labels)))
                labels += [prefix + suffix for suffix in factor]
        self.labels = (*labels, "sigma2")
        self.ndim = parts[0][1].ndim
        self._reach = tuple(np.max([f.reach for f in self._filters], axis=0).tolist())
        self._quadrature = Quadrature([g for f in self._filters for g in f.groups], self._reach)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RationalModel) and self._parts == other._parts

    def __hash__(self) -> int:
        return hash(self._parts)

    @property
    def _spectrum(self) -> list[_core.Filter]:
        return [f.core for f in self._filters]

    def _stationary(self, theta: Array) -> bool:
        return not any(f.power < 0 and f.has_zero(theta) for f in self._filters)

    def _regular(self, phi: Array) -> bool:
        """Whether the spectrum is both finite and positive, as a likelihood needs."""
        return not any(f.has_zero(phi, _CLEAR) for f in self._filters)

    def _density(self, theta: Array, omega: Array) -> Array:
        factors = [np.abs(f.at(theta, omega)) ** f.power for f in self._filters]
        return theta[-1] * np.prod(factors, axis=0)

    def _peaks(self, phi: Array) -> Peaks:
        peaks: list[float | None] = [0.0] * self.ndim
        # Positive autoregressive weights always peak at zero.
        awkward = (f for f in self._filters if f.weights(phi).max() > 0 or not f.is_small(phi))
        margins = [(*f.margin(phi), f.reach) for f in awkward]
        for modulus, omega, reach in sorted(margins, key=lambda found: -found[0]):
            if modulus < 0.5:  # a gentler peak needs no help
                for axis in np.flatnonzero(reach):
                    peaks[axis] = peak_of(omega[axis])
        return tuple(peaks)

    def _averages(self, phi: Array) -> Averages:
        return _settled_averages(self, tuple(phi))

    def _information(self, theta: Array) -> Array:
        if not self._regular(theta):
            raise ModelError("The information is infinite: the moving average's spectrum is zero.")
        averages = self._averages(theta[:-1])
        return with_scale(averages.slope, averages.scatter, theta[-1]) / 2

    def _values(self, theta: Array, rule: Rule, gradient: bool = False) -> Array:
        """S on the rule's nodes in `[0]`; then its derivatives, if asked for."""
        values = _core.spectrum_values(self._spectrum, theta[:-1], rule, gradient).T
        values = values.reshape(-1, *(len(axis.nodes) for axis in rule))
        return np.concatenate([theta[-1] * values, values[:1]]) if gradient else theta[-1] * values

    def _window_variance(self, theta: Array, shape: Shape) -> float:
        """N times the variance of the mean of a complete grid."""
        rule = self._quadrature.window_rule(self._averages(theta[:-1]).level, shape)
        return average(self._values(theta, rule)[0], rule)

    def _lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        poles = self._pole_averages(theta)
        rule = (
            self._quadrature.lag_rule(poles.level, poles.peaks, reach) if max(reach) < 4096 else []
        )
        nodes = math.prod(len(axis.nodes) for axis in rule)
        if not rule or nodes * max(reach) > 1e7:
            if (support := _support(self, tuple(theta[:-1]), 1e-13)) is not None:
                return self._short_table(theta, reach, support, gradient)
            if not rule:
                raise ModelError(f"{self} is too near the edge of stationarity for lags this long.")
        table: Array = self._values(theta, rule, gradient)
        for axis, r in zip(rule, reach, strict=True):
            waves = np.exp(1j * np.outer(axis.nodes, np.arange(-r, r + 1)))
            table = np.tensordot(table, axis.weights[:, None] * waves, axes=(1, 0))
        return np.ascontiguousarray(table.real)

    def _pole_averages(self, theta: Array) -> Averages:
        """Only autoregressions make S hard to integrate."""
        phi = theta[:-1].copy()
        for f in self._filters:
            if f.power > 0:
                phi[f.span] = 0
        return self._averages(phi)

    def _short_table(self, theta: Array, reach: Shape, support: Shape, gradient: bool) -> Array:
        torus = _fft.fast_shape(2 * np.array(support) + 2)
        kept = tuple(np.minimum(reach, support))
        spectra = self._values(theta, fft_rule(torus), gradient)
        table = np.array([_fft.unwrap(_fft.irfftn(s, torus), kept) for s in spectra])
        return np.pad(table, [(0, 0), *((r - k, r - k) for r, k in zip(reach, kept, strict=True))])

    def _sampler(self, theta: Array, shape: Shape) -> Callable[[np.random.Generator], Array]:
        support = _support(self, tuple(theta[:-1]), 1e-6)
        if support is None:
            return super()._sampler(theta, shape)
        torus = _fft.fast_shape(np.add(shape, support))
        response = self._response(theta, torus)
        return lambda rng: filtered_window(rng.standard_normal(torus), response, shape)

    def _response(self, theta: Array, torus: Shape) -> Array:
        """The filter that turns unit noise into the field, on the frequencies of `rfftn`."""
        response = _core.transfer_function(self._spectrum, theta[:-1], fft_rule(torus))
        return math.sqrt(theta[-1]) * response.reshape(_fft.half_shape(torus))

    def _doubts(self, theta: Array, cov: Array, cells: _core.Moments) -> list[str]:
        doubts = []
        for f in (f for f in self._filters if not f.is_small(theta, 0.05)):
            modulus, omega = f.margin(theta)
            if modulus > 0.05:
                continue
            waves = np.exp(1j * (f.offsets @ omega)) * np.exp(-1j * np.angle(f.at(theta, omega)))
            slope = np.add.reduceat(waves.real, np.cumsum(f.widths) - f.widths)
            unresolved = modulus < 1e-3 or 4 * modulus**2 < slope @ cov[f.span, f.span] @ slope
            if unresolved or (f.power < 0 and self._misses_variance(theta, cells)):
                doubts.append(_EDGE[f.power > 0].format(modulus))
        return doubts

    def _misses_variance(self, theta: Array, cells: _core.Moments) -> bool:
        """Whether the data vary more than the model can explain, as they do around a trend."""
        averages = self._averages(theta[:-1])
        rule = self._quadrature.rule(averages.level, averages.peaks)
        spectrum = self._values(theta, rule)[0]
        variance = average(spectrum, rule)
        spread = math.sqrt(2 * average((spectrum / variance) ** 2, rule) / cells.count)
        return cells.variance > variance * max(1.25, 1 + 3 * spread)


_EDGE = (
    "The fit is at the edge of stationarity (the filter comes within {:.1g} of zero), so its "
    "standard errors, above all the mean's, cannot be trusted. Try removing a trend, adding a "
    "nugget, or a richer stencil.",
    "The fit is on the boundary of invertibility (the moving average comes within {:.1g} of zero), "
    "so its standard errors cannot be trusted. Try adding autoregressive terms.",
)


def with_scale(slope: Array, scatter: Array, sigma2: float) -> Array:
    """Extend ⟨∂∂'⟩ by the row and column of sigma2."""
    out = np.empty((len(slope) + 1,) * 2)
    out[:-1, :-1] = scatter
    out[-1, :-1] = out[:-1, -1] = slope / sigma2
    out[-1, -1] = sigma2**-2
    return out


@lru_cache(maxsize=8)
def _settled_averages(model: RationalModel, coefficients: tuple[float, ...]) -> Averages:
    """Climb the levels until two agree."""
    phi, quadrature = np.array(coefficients), model._quadrature
    peaks = model._peaks(phi)
    found = None
    for level in range(quadrature.first_level, quadrature.last_level + 1):
        rule = quadrature.rule(level, peaks)
        (log, slope, _), _, scatter = _core.spectral_sums(model._spectrum, phi, rule, None)
        previous, found = found, Averages(log, slope, scatter, level, peaks)
        if previous and np.abs(scatter - previous.scatter).max() < 1e-6 * scatter.max():
            return found._replace(level=previous.level)
    assert found is not None
    return found


@lru_cache(maxsize=8)
def _support(model: RationalModel, phi: tuple[float, ...], tolerance: float) -> Shape | None:
    """The lags beyond which every correlation is below the tolerance; None if they are too long."""
    torus = np.array([8 * r or 1 for r in model._reach])
    while torus.prod() <= _MAX_TORUS:
        shape = tuple(torus.tolist())
        table = np.abs(_fft.irfftn(model._values(np.r_[phi, 1], fft_rule(shape))[0], shape))
        alive = table > tolerance * table.flat[0]
        support = np.zeros(model.ndim, dtype=int)
        for axis, n in enumerate(shape):
            lags = np.flatnonzero(np.moveaxis(alive, axis, 0).reshape(n, -1).any(axis=1))
            support[axis] = np.minimum(lags, n - lags).max()
        short = support + model._reach > torus // 2
        if not short.any():
            return tuple(support.tolist())
        torus[short] = _fft.fast_shape(torus[short] * (2 if model.ndim < 3 else 1.5))
    return None
