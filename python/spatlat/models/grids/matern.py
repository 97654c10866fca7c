"""The Matérn covariance on a lattice."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from spatlat._types import Array, Shape
from spatlat.data.neighbours import semivariance
from spatlat.errors import ModelError
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.matern_correlation import correlation
from spatlat.models.law import Domain

_MAX_NU = 50


class MaternLaw(GridLaw):
    scaled = False
    continuous = True

    def __init__(self, model: Any, nu: float | None, anisotropic: bool | str) -> None:
        if nu is not None:
            self.check_value("nu", float(nu) if isinstance(nu, Real) else math.nan)
        self.model, self.nu, self.anisotropic = model, nu, anisotropic
        self._globe = False
        self._bind((1.0, 1.0), 1e3)

    def _bind(self, spacing: tuple[float, ...], diameter: float) -> None:
        self.ndim, self._spacing, self._diameter = len(spacing), np.array(spacing), diameter
        self.reach = (0,) * self.ndim
        #: With a range for each axis, the number of each axis's range; and else empty.
        self.groups = [max(i - self._globe, 0) for i in range(self.ndim)] * (
            self.anisotropic == "axes"
        )
        skewed = bool(self.anisotropic) and not self.groups
        self._rotates = skewed and self.ndim == 2
        stretches = [f"ratio[{i}]" for i in range(1, self.ndim)] * skewed
        ranges = [f"range[{i}]" for i in sorted(set(self.groups))] or ["range"]
        shape = ["ratio", "angle"] if self._rotates else stretches
        self.labels = (*ranges, *["nu"] * (self.nu is None), *shape, "sigma2")

    def in_ndim(self, ndim: int) -> Self:
        return self if ndim == self.ndim else self.on((1000,) * ndim, (1.0,) * ndim)

    def on(self, shape: Shape, spacing: tuple[float, ...]) -> Self:
        law = self._copy()
        law._bind(spacing, math.hypot(*np.multiply(shape, spacing)))
        return law

    def on_globe(self, ndim: int) -> Self:
        """Longitude and latitude share a range, and a third axis always has its own."""
        law = self._copy()
        law._globe, law.anisotropic = True, "axes" if ndim == 3 else self.anisotropic
        return law

    def check_value(self, label: str, value: float) -> None:
        if label == "nu" and not 0 < value <= _MAX_NU:
            raise ModelError(f"nu must be above 0 and at most {_MAX_NU}, not {value:g}.")
        if label != "angle" and value <= 0:
            raise ModelError(f"{label} must be positive, not {value:g}.")

    def stationary(self, theta: Array) -> bool:
        return all(x > 0 for label, x in zip(self.labels, theta, strict=True) if label != "angle")

    def domains(self, variance: float) -> list[Domain]:
        step, skew = self._spacing.min(), 1e3 * self._spacing.max() / self._spacing.min()
        known = {
            "range": Domain(0.05 * step, 10 * self._diameter, True, self._diameter),
            "nu": Domain(0.05, 10, True),
            "angle": Domain(),
            "sigma2": Domain(1e-9 * variance, 1e9 * variance, True, variance),
        }
        for i, step in zip(self.groups, self._spacing, strict=False):
            known[f"range[{i}]"] = known["range"]._replace(low=0.05 * step)
        return [known.get(label, Domain(1 / skew, skew, True)) for label in self.labels]

    def starts(self, values: Array, variance: float) -> list[Array]:
        """The ranges at which the model's semivariances between adjacent cells are the data's."""
        nu, steps = self.nu or 1.0, np.eye(self.ndim, dtype=int)
        x = np.geomspace(
            0.5 * self._spacing.min() / self._diameter, 3 * math.sqrt(max(nu / 2.5, 1)), 200
        )
        drops = 1 - correlation(nu, x)[0]

        def distance(lag: Array) -> float:
            found = semivariance(values, lag) / variance
            return float(np.interp(found if found > 0 else 0.2, drops, x)) / math.sqrt(2 * nu)

        ranges = self._spacing / [distance(step) for step in steps]
        start = {"range": np.exp(np.log(ranges).mean()), "nu": nu, "sigma2": variance}
        if self._rotates:
            cross = (distance(steps[0] + steps[1]) ** 2 - distance(steps[0] - steps[1]) ** 2) / 4
            cross /= self._spacing.prod()
            gap = ranges[1] ** -2 - ranges[0] ** -2
            skew = min(math.hypot(gap, 2 * cross) / np.sum(ranges**-2.0), 0.9)
            start["ratio"] = max(math.sqrt((1 + skew) / (1 - skew)), 1.1)
            start["angle"] = math.atan2(-2 * cross, gap) / 2
            start["range"] *= math.sqrt(start["ratio"])
        elif self.groups:
            start |= {f"range[{i}]": min(r, 3 * self._diameter) for i, r in enumerate(ranges)}
        elif self.anisotropic:
            start |= {"range": ranges[0]} | {
                f"ratio[{i}]": ranges[0] / r for i, r in enumerate(ranges)
            }
        start["range"] = min(start["range"], 3 * self._diameter)
        return [np.array([start[label] for label in self.labels])]

    def canonical(self, phi: Array) -> Array:
        """`range` is the longer of the two, and `angle` lies in (−π/2, π/2]."""
        if not self._rotates:
            return phi
        out = phi.copy()
        if phi[-3] < 1:
            out[0], out[-3], out[-2] = phi[0] / phi[-3], 1 / phi[-3], phi[-2] + math.pi / 2
        out[-2] -= math.pi * math.ceil(out[-2] / math.pi - 0.5)
        return out

    def geometry(self, theta: Array) -> tuple[float, Array]:
        """nu, and the matrix that turns a lag in cells into the correlation's argument."""
        nu = float(self.nu or theta[self.labels.index("nu")])
        matrix = np.eye(self.ndim)
        if self._rotates:
            cos, sin = math.cos(theta[-2]), math.sin(theta[-2])
            matrix = np.array([[cos, sin], [-sin * theta[-3], cos * theta[-3]]])
        elif self.groups:
            matrix = np.diag(theta[0] / theta[self.groups])
        elif self.anisotropic:
            matrix = np.diag([1, *theta[len(theta) - self.ndim : -1]])
        return nu, math.sqrt(2 * nu) / theta[0] * matrix * self._spacing

    def covariance(self, theta: Array, lags: Array) -> Array:
        return self.at_lags(theta, lags / self._spacing)[0]

    def at_lags(self, theta: Array, lags: Array, gradient: bool = False) -> Array:
        return self._evaluate(theta, list(np.moveaxis(lags, -1, 0)), gradient)

    def _evaluate(self, theta: Array, lags: Sequence[Array], gradient: bool) -> Array:
        """`lags` has an array for each axis, and they broadcast together."""
        nu, matrix = self.geometry(theta)
        sigma2 = theta[-1]
        axes = [sum(w * h for w, h in zip(row, lags, strict=True) if w) for row in matrix]
        squared = np.asarray(sum(u * u for u in axes))
        rho, *slopes = correlation(nu, np.sqrt(squared), gradient, gradient and self.nu is None)
        if not gradient:
            return sigma2 * rho[None]
        out, fall = np.empty((len(theta) + 1, *rho.shape)), sigma2 * slopes[0]  # −dγ / d log x
        out[0], out[1], out[-1] = sigma2 * rho, fall / theta[0], rho
        if self.nu is None:
            out[1 + self.labels.index("nu")] = sigma2 * slopes[1] - fall / (2 * nu)
        for i in self.groups:
            out[1 + i] = fall * axes[i] ** 2 / np.maximum(squared, 1e-300) / theta[i]
        if self.anisotropic and not self.groups:
            pull, first = fall / np.maximum(squared, 1e-300), 2 + (self.nu is None)
            for i, u in enumerate(axes[1:], first):
                out[i] = -pull * u * u / theta[i - 1]
            if self._rotates:
                out[-2] = pull * axes[0] * axes[1] * (theta[-3] - 1 / theta[-3])
        return out

    def lag_table(self, theta: Array, reach: Shape, gradient: bool = False) -> Array:
        lags = [h.astype(float) for h in np.ogrid[*(slice(-r, r + 1) for r in reach),]]
        table = np.empty((1 + gradient * len(theta), *(2 * r + 1 for r in reach)))
        half, rows = reach[0], max(1, (1 << 16) // table[0, 0].size)
        for i in range(half, 2 * half + 1, rows):
            table[:, i : i + rows] = self._evaluate(
                theta, [lags[0][i : i + rows], *lags[1:]], gradient
            )
        table[:, :half] = np.flip(table[:, half + 1 :], tuple(range(1, table.ndim)))
        return table

    def extent(self, theta: Array, reach: Shape) -> Shape:
        nu, matrix = self.geometry(theta)
        far = (24 + 3 * nu) * np.linalg.norm(np.linalg.inv(matrix), axis=1)  # correlation < 1e-10
        return tuple(np.minimum(np.ceil(far), reach).astype(int).tolist())

    def density(self, theta: Array, omega: Array) -> Array:
        """The continuous spectrum, with the aliases that the lattice folds onto each frequency.

        The nearest aliases are added one by one; the rest add a constant, to within about 1e-3.
        """
        (nu, matrix), d = self.geometry(theta), self.ndim
        inverse, folds = np.linalg.inv(matrix), {1: 20, 2: 3, 3: 2}.get(d, 1)
        near = ((omega + np.pi) % (2 * np.pi) - np.pi) @ inverse
        squared, total = 1 + np.sum(near**2, axis=-1), np.zeros(omega.shape[:-1])
        for alias in (
            2 * np.pi * np.array(list(product(range(-folds, folds + 1), repeat=d))) @ inverse
        ):
            total += (squared + 2 * near @ alias + alias @ alias) ** (-nu - d / 2)
        peak = (4 * np.pi) ** (d / 2) * special.poch(nu, d / 2) / abs(np.linalg.det(matrix))
        edge = (2 * folds + 1) * np.pi / np.abs(_directions(d) @ matrix).max(axis=1)
        beyond = special.betainc(nu, d / 2, 1 / (1 + edge**2)).mean()
        return theta[-1] * (peak * total + beyond)


@lru_cache
def _directions(ndim: int) -> Array:
    """Unit vectors that are spread evenly, or nearly so."""
    if ndim == 2:
        angles = (np.arange(512) + 0.5) * np.pi / 512
        return np.column_stack([np.cos(angles), np.sin(angles)])
    draws = np.random.default_rng(0).standard_normal((4096, ndim))
    return draws / np.linalg.norm(draws, axis=1, keepdims=True)
