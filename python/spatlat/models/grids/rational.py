"""Laws whose spectrum is a product of powers of lattice filters."""

import math
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np

from spatlat import _core, _fft
from spatlat._types import Array, Sampler, Shape
from spatlat.errors import ModelError
from spatlat.models.grids.embedding import filtered_window
from spatlat.models.grids.expansion import expanded
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.noise import Noise, noise_source
from spatlat.models.grids.quadrature import Rule, fft_rule
from spatlat.models.grids.reflection import reflections
from spatlat.models.grids.stencil import Stencil

_MAX_TORUS = 1 << 22


class RationalLaw(GridLaw):
    """S = sigma2 Π |F|^power. φ stands for the parameters without sigma2."""

    def __init__(
        self, model: Any, ar: Stencil | None, ma: Stencil | None, conditional: bool = False
    ) -> None:
        self.model, self.ar, self.ma, self.conditional = model, ar, ma, conditional
        self.filters: list[_core.Filter] = []
        labels: list[str] = []
        for prefix, stencil, power in (("ar", ar, -1 if conditional else -2), ("ma", ma, 2)):
            for factor in stencil._factors if stencil else ():
                self.filters.append(_core.Filter(list(factor.values()), power, len(labels)))
                labels += [prefix + suffix for suffix in factor]
        self.labels = (*labels, "sigma2")
        self.ndim = len(self.filters[0].reach)
        self.reach = tuple(np.max([f.reach for f in self.filters], axis=0).tolist())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "quadrature"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RationalLaw) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self.ar, self.ma, self.conditional

    @cached_property
    def quadrature(self) -> _core.Quadrature:
        return _core.Quadrature(self.filters, self.ndim)

    @cached_property
    def expansion(self) -> _core.Expansion:
        """The autoregressive filter, multiplied out."""
        return expanded(self.ar, self.ndim)

    @cached_property
    def precision(self) -> tuple[Array, Array]:
        """The lags of 1/S, and the form in the filter's coefficients that gives their weights."""
        return self.expansion.precision(self.conditional)

    def stationary(self, theta: Array) -> bool:
        return not any(f.power < 0 and f.has_zero(theta) for f in self.filters)

    def regular(self, phi: Array) -> bool:
        return not any(f.has_zero(phi, _core.clear_modulus) for f in self.filters)

    def density(self, theta: Array, omega: Array) -> Array:
        factors = [np.abs(f.at(theta, omega)) ** f.power for f in self.filters]
        return theta[-1] * np.prod(factors, axis=0)

    def averages(self, phi: Array) -> _core.Averages:
        return _settled_averages(self, tuple(phi))

    def score_moments(self, theta: Array) -> tuple[Array, Array]:
        if not self.regular(theta):
            raise ModelError("The information is infinite: the moving average's spectrum is zero.")
        scatter = self.averages(theta[:-1]).scatter(theta[-1])
        return theta[-1] * scatter[-1], scatter

    def values(self, theta: Array, rule: Rule, gradient: bool = False) -> Array:
        values = _core.spectrum_values(self.filters, theta[:-1], rule, gradient)
        return _with_scale(values, [len(axis.nodes) for axis in rule], theta[-1])

    def window_variance(self, theta: Array, shape: Shape) -> float:
        """N times the variance of the mean of a complete grid."""
        return theta[-1] * self.averages(theta[:-1]).window_variance(shape)

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        rule = self._pole_averages(theta).lag_rule(reach) if max(reach) < 4096 else []
        nodes = math.prod(len(axis.nodes) for axis in rule)
        if not rule or nodes * max(reach) > 1e7:
            if (support := _support(self, tuple(theta[:-1]), 1e-13)) is not None:
                return self._short_table(theta, reach, support, gradient)
            if not rule:
                raise ModelError(f"{self} is too near the edge of stationarity for lags this long.")
        tables = _core.lag_tables(self.filters, theta[:-1], rule, reach, gradient)
        return _with_scale(tables, [2 * r + 1 for r in reach], theta[-1])

    def extent(self, theta: Array, reach: Shape) -> Shape:
        support = _support(self, tuple(theta[:-1]), 1e-13) if math.prod(reach) > 4096 else None
        if support is None:
            return reach
        # Derivatives reach a little further than the covariance, which may be zero by chance.
        return tuple(np.minimum(reach, np.add(support, 2 * np.array(self.reach))).tolist())

    def _pole_averages(self, theta: Array) -> _core.Averages:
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
        response = _core.transfer_function(self.filters, theta[:-1], fft_rule(torus))
        return math.sqrt(theta[-1]) * response.reshape(_fft.half_shape(torus))

    def starts(self, values: Array, variance: float) -> list[Array]:
        return [phi.copy() for phi in self._starts]

    @cached_property
    def _starts(self) -> list[Array]:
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


def _with_scale(columns: Array, shape: list[int], sigma2: float) -> Array:
    """The core's columns at unit scale, as arrays. Any derivatives gain the one in sigma2."""
    unit = columns.T.reshape(-1, *shape)
    return np.concatenate([sigma2 * unit, unit[:1]]) if len(unit) > 1 else sigma2 * unit


@lru_cache(maxsize=8)
def _settled_averages(model: RationalLaw, phi: tuple[float, ...]) -> _core.Averages:
    return model.quadrature.averages(np.array(phi))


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
