"""The law that is given by the user's own spectral density."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spatlat import _fft
from spatlat._types import Array, Params, Shape
from spatlat.errors import ModelError
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.quadrature import fft_rule
from spatlat.models.law import Domain, as_numbers


class SpectralLaw(GridLaw):
    scaled = False

    def __init__(
        self,
        model: Any,
        f: Callable[..., ArrayLike],
        start: Params,
        bounds: Mapping[str, tuple[float | None, float | None]] | None,
        ndim: int | None,
    ) -> None:
        if not callable(f):
            raise ModelError("SpectralModel needs a function f(params, omega).")
        self.model, self._f, self.start = model, f, as_numbers(start, "start")
        self.labels = tuple(self.start)
        if not self.labels or "const" in self.labels:
            raise ModelError(
                "start must name the density's parameters; const is kept for the mean."
            )
        self.refuse_unknown(bounds or (), ())
        self._bounds = dict.fromkeys(self.labels, (-math.inf, math.inf))
        for label, pair in {"sigma2": (0, None), **(bounds or {})}.items():
            if np.shape(np.array(pair, dtype=object)) != (2,):
                raise ModelError(f"bounds[{label!r}] must be a pair (low, high), not {pair!r}.")
            low, high = pair
            self._bounds[label] = (
                -math.inf if low is None else low,
                math.inf if high is None else high,
            )
        for label, value in self.start.items():
            self.check_value(label, value)
        names = list(inspect.signature(f).parameters)
        self._by_name = bool(inspect.getfullargspec(f).varkw) or {*self.labels} <= {*names[1:]}
        self._omega_first = names[:1] in (["omega"], ["w"])
        self._any_ndim = ndim is None
        self.ndim = ndim or 2
        self.reach = (1,) * self.ndim

    def in_ndim(self, ndim: int) -> Self:
        if not self._any_ndim or ndim == self.ndim:
            return super().in_ndim(ndim)
        law = self._copy()
        law.ndim, law.reach = ndim, (1,) * ndim
        return law

    def check_value(self, label: str, value: float) -> None:
        low, high = self._bounds.get(label, (-math.inf, math.inf))
        if not low < value < high:
            raise ModelError(f"{label} must lie between {low:g} and {high:g}, not {value:g}.")

    def starts(self, values: Array, variance: float) -> list[Array]:
        start = np.array(list(self.start.values()))
        if "sigma2" in self.labels and self._bounds["sigma2"] == (0, math.inf):
            own = self.lag_table(start, (0,) * self.ndim).item()
            start[self.labels.index("sigma2")] *= variance / own if 0 < own < math.inf else 1
        return [start]

    def domains(self, variance: float) -> list[Domain]:
        return [
            Domain(*self._bounds[label], self._bounds[label] == (0, math.inf), abs(value) or 1)
            for label, value in self.start.items()
        ]

    def stationary(self, theta: Array) -> bool:
        inside = zip(self.labels, theta, strict=True)
        if not all(self._bounds[label][0] < x < self._bounds[label][1] for label, x in inside):
            return False
        values = self.values(theta, fft_rule((2 * round(2 ** (12 / self.ndim) / 2),) * self.ndim))
        return bool(np.isfinite(values).all() and values.min() > 0)

    def density(self, theta: Array, omega: Array) -> Array:
        params = dict(zip(self.labels, theta, strict=True))
        with np.errstate(all="ignore"):  # a search may try invalid values; it sees the NaN
            if self._by_name:
                values = self._f(omega, **params)
            else:
                values = self._f(omega, params) if self._omega_first else self._f(params, omega)
        array = np.asarray(values)
        if array.dtype.kind not in "fiu" or array.shape not in ((), omega.shape[:-1]):
            raise ModelError(
                f"For omega of shape {omega.shape}, f must return real numbers of shape "
                f"{omega.shape[:-1]}, not {array.dtype} of shape {array.shape}."
            )
        return np.broadcast_to(array * (2 * np.pi) ** self.ndim, omega.shape[:-1])

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        # Pad the torus until the covariance half-way round it, and so the aliasing, is negligible.
        pad = 32 if self.ndim < 4 else 8
        while True:
            torus = _fft.fast_shape(2 * np.array(reach) + pad)
            wrapped = _fft.irfftn(self.values(theta, fft_rule(torus))[0], torus)
            far = max(np.abs(wrapped.take(n // 2, axis)).max() for axis, n in enumerate(torus))
            if not far > 1e-7 * wrapped.flat[0] or math.prod(torus) > 1 << 19:
                break
            pad = 2 * max(pad, *reach)
        tables = [wrapped]
        if gradient:
            tables += [_fft.irfftn(s, torus) for s in self.values(theta, fft_rule(torus), True)[1:]]
        return np.array([_fft.unwrap(table, reach) for table in tables])
