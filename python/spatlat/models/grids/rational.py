"""Laws whose spectrum is a product of powers of lattice filters."""

import math
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array, Sampler, Shape
from spatlat.errors import ModelError
from spatlat.models.grids.embedding import filtered_window
from spatlat.models.grids.expansion import Expansion, Precision
from spatlat.models.grids.filter import CLEAR, Filter
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.noise import Noise, noise_source
from spatlat.models.grids.quadrature import Peaks, Quadrature, Rule, average, fft_rule, peak_of
from spatlat.models.grids.reflection import reflections
from spatlat.models.grids.stencil import Stencil

_MAX_TORUS = 1 << 22

_expanded = lru_cache(maxsize=16)(Expansion)  # equal models are often built again and again


class Averages(NamedTuple):
    """Averages over frequency at unit scale, with ∂ = ∂ log S / ∂φ."""

    log: float  # ⟨log S⟩
    slope: Array  # ⟨∂⟩
    scatter: Array  # ⟨∂ ∂'⟩
    level: int
    peaks: Peaks


class RationalLaw(GridLaw):
    """S = sigma2 Π |F|^power. φ stands for the parameters without sigma2."""

    def __init__(
        self, model: Any, ar: Stencil | None, ma: Stencil | None, conditional: bool = False
    ) -> None:
        self.model, self.ar, self.ma, self.conditional = model, ar, ma, conditional
        self.filters: list[Filter] = []
        labels: list[str] = []
        for prefix, stencil, power in (("ar", ar, -1 if conditional else -2), ("ma", ma, 2)):
            for factor in stencil._factors if stencil else ():
                self.filters.append(Filter(list(factor.values()), power, len(labels)))
                labels += [prefix + suffix for suffix in factor]
        self.labels = (*labels, "sigma2")
        self.ndim = len(self.filters[0].reach)
        self.reach = tuple(np.max([f.reach for f in self.filters], axis=0).tolist())
        self.quadrature = Quadrature([g for f in self.filters for g in f.groups], self.reach)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RationalLaw) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.ar, self.ma, self.conditional

    @cached_property
    def expansion(self) -> Expansion:
        """The autoregressive filter, multiplied out."""
        return _expanded(self.ar, self.ndim)

    @cached_property
    def precision(self) -> Precision:
        return self.expansion.precision(self.conditional)

    @property
    def spectrum(self) -> list[_core.Filter]:
        return [f.core for f in self.filters]

    def stationary(self, theta: Array) -> bool:
        return not any(f.power < 0 and f.has_zero(theta) for f in self.filters)

    def regular(self, phi: Array) -> bool:
        return not any(f.has_zero(phi, CLEAR) for f in self.filters)

    def density(self, theta: Array, omega: Array) -> Array:
        factors = [np.abs(f.at(theta, omega)) ** f.power for f in self.filters]
        return theta[-1] * np.prod(factors, axis=0)

    def peaks(self, phi: Array) -> Peaks:
        peaks: list[float | None] = [0.0] * self.ndim
        # Positive autoregressive weights always peak at zero.
        awkward = (f for f in self.filters if f.weights(phi).max() > 0 or not f.is_small(phi))
        margins = [(*f.margin(phi), f.reach) for f in awkward]
        for modulus, omega, reach in sorted(margins, key=lambda found: -found[0]):
            if modulus < 0.5:  # a gentler peak needs no help
                for axis in np.flatnonzero(reach):
                    peaks[axis] = peak_of(omega[axis])
        return tuple(peaks)

    def averages(self, phi: Array) -> Averages:
        return _settled_averages(self, tuple(phi))

    def score_moments(self, theta: Array) -> tuple[Array, Array]:
        if not self.regular(theta):
            raise ModelError("The information is infinite: the moving average's spectrum is zero.")
        averages = self.averages(theta[:-1])
        scatter = with_scale(averages.slope, averages.scatter, theta[-1])
        return theta[-1] * scatter[-1], scatter

    def values(self, theta: Array, rule: Rule, gradient: bool = False) -> Array:
        values = _core.spectrum_values(self.spectrum, theta[:-1], rule, gradient).T
        values = values.reshape(-1, *(len(axis.nodes) for axis in rule))
        return np.concatenate([theta[-1] * values, values[:1]]) if gradient else theta[-1] * values

    def window_variance(self, theta: Array, shape: Shape) -> float:
        """N times the variance of the mean of a complete grid."""
        rule = self.quadrature.window_rule(self.averages(theta[:-1]).level, shape)
        return average(self.values(theta, rule)[0], rule)

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        poles = self._pole_averages(theta)
        rule = (
            self.quadrature.lag_rule(poles.level, poles.peaks, reach) if max(reach) < 4096 else []
        )
        nodes = math.prod(len(axis.nodes) for axis in rule)
        if not rule or nodes * max(reach) > 1e7:
            if (support := _support(self, tuple(theta[:-1]), 1e-13)) is not None:
                return self._short_table(theta, reach, support, gradient)
            if not rule:
                raise ModelError(f"{self} is too near the edge of stationarity for lags this long.")
        table: Array = self.values(theta, rule, gradient)
        for axis, r in zip(rule, reach, strict=True):
            waves = np.exp(1j * np.outer(axis.nodes, np.arange(-r, r + 1)))
            table = np.tensordot(table, axis.weights[:, None] * waves, axes=(1, 0))
        return np.ascontiguousarray(table.real)

    def extent(self, theta: Array, reach: Shape) -> Shape:
        support = _support(self, tuple(theta[:-1]), 1e-13) if math.prod(reach) > 4096 else None
        if support is None:
            return reach
        # Derivatives reach a little further than the covariance, which may be zero by chance.
        return tuple(np.minimum(reach, np.add(support, 2 * np.array(self.reach))).tolist())

    def _pole_averages(self, theta: Array) -> Averages:
        """Only autoregressions make S hard to integrate."""
        phi = theta[:-1].copy()
        for f in self.filters:
            if f.power > 0:
                phi[f.span] = 0
        return self.averages(phi)

    def _short_table(self, theta: Array, reach: Shape, support: Shape, gradient: bool) -> Array:
        support = tuple(np.add(support, 2 * np.array(self.reach)))
        torus = _fft.fast_shape(2 * np.array(support) + 2)
        kept = tuple(np.minimum(reach, support))
        spectra = self.values(theta, fft_rule(torus), gradient)
        table = np.array([_fft.unwrap(_fft.irfftn(s, torus), kept) for s in spectra])
        return np.pad(table, [(0, 0), *((r - k, r - k) for r, k in zip(reach, kept, strict=True))])

    def sampler(self, theta: Array, shape: Shape) -> Sampler:
        return self.filtered_noise(theta, shape, "gaussian") or super().sampler(theta, shape)

    def filtered_noise(self, theta: Array, shape: Shape, noise: Noise) -> Sampler | None:
        """A sampler on a torus larger by the correlation length, if that is affordable."""
        draw, support = noise_source(noise), _support(self, tuple(theta[:-1]), 1e-6)
        if support is None:
            return None
        torus = _fft.fast_shape(np.add(shape, support))
        response = self.response(theta, torus)
        return lambda rng: filtered_window(draw(rng, torus), response, shape)

    def response(self, theta: Array, torus: Shape) -> Array:
        """The filter that turns unit noise into the field, on the frequencies of `rfftn`."""
        response = _core.transfer_function(self.spectrum, theta[:-1], fft_rule(torus))
        return math.sqrt(theta[-1]) * response.reshape(_fft.half_shape(torus))

    def starts(self, values: Array, variance: float) -> list[Array]:
        # Zero is a saddle for an untied stencil, and a ridge where AR and MA terms cancel.
        untied = [f for f in self.filters if not (f.symmetric or f.one_sided)]
        mixed = self.ar is not None and self.ma is not None
        leans = (1, -1) if any(np.count_nonzero(f.reach) > 1 for f in untied) else (1,)
        starts = []
        for lean, share in product(leans, (0.5, -0.3) if mixed else (0,)):
            phi = np.zeros(len(self.labels) - 1)
            for f in self.filters:
                phi[f.span] = (share if f.power < 0 else share / 4) / f.widths.sum()
                if f in untied:
                    tilt = np.array([group[0] for group in f.groups]) @ (0.7 * lean) ** np.arange(
                        self.ndim
                    )
                    phi[f.span] += 0.1 * f.sign * tilt / np.abs(tilt).max() / f.widths.sum()
            starts.append(phi)
        return starts

    def canonical(self, phi: Array) -> Array:
        chosen = phi.copy()
        for f in self.filters:
            chosen[f.span] = reflections(f, phi)[0].coefficients
        return chosen


def with_scale(slope: Array, scatter: Array, sigma2: float) -> Array:
    """Extend ⟨∂∂'⟩ by the row and column of sigma2."""
    out = np.empty((len(slope) + 1,) * 2)
    out[:-1, :-1] = scatter
    out[-1, :-1] = out[:-1, -1] = slope / sigma2
    out[-1, -1] = sigma2**-2
    return out


@lru_cache(maxsize=8)
def _settled_averages(model: RationalLaw, coefficients: tuple[float, ...]) -> Averages:
    """Climb the levels until two agree."""
    phi, quadrature = np.array(coefficients), model.quadrature
    peaks = model.peaks(phi)
    found = None
    for level in range(quadrature.first_level, quadrature.last_level + 1):
        rule = quadrature.rule(level, peaks)
        (log, slope, _), _, scatter = _core.spectral_sums(model.spectrum, phi, rule, None)
        previous, found = found, Averages(log, slope, scatter, level, peaks)
        if previous and np.abs(scatter - previous.scatter).max() < 1e-6 * scatter.max():
            return found._replace(level=previous.level)
    assert found is not None
    return found


@lru_cache(maxsize=8)
def _support(model: RationalLaw, phi: tuple[float, ...], tolerance: float) -> Shape | None:
    """The lags beyond which every correlation is below the tolerance; None if they are too long."""
    torus = np.array([8 * r or 1 for r in model.reach])
    while torus.prod() <= _MAX_TORUS:
        shape = tuple(torus.tolist())
        table = np.abs(_fft.irfftn(model.values(np.r_[phi, 1], fft_rule(shape))[0], shape))
        alive = table > tolerance * table.flat[0]
        support = np.zeros(model.ndim, dtype=int)
        for axis, n in enumerate(shape):
            lags = np.flatnonzero(np.moveaxis(alive, axis, 0).reshape(n, -1).any(axis=1))
            support[axis] = np.minimum(lags, n - lags).max()
        short = support + model.reach > torus // 2
        if not short.any():
            return tuple(support.tolist())
        torus[short] = _fft.fast_shape(torus[short] * (2 if model.ndim < 3 else 1.5))
    return None
