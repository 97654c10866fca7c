"""The public models of points: `CARMA`, and sums of it, `Matern` and `Nugget`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatlat._types import Array, Params, Seed
from spatlat.errors import whole_number
from spatlat.models.base import Model
from spatlat.models.law import finite
from spatlat.models.points.carma_term import CarmaTerm
from spatlat.models.points.law import MAX_VARIABLES, CarmaLaw, PointLaw


class PointModel(Model):
    """A sum of independent fields on continuous space. Variables count from 1 in the labels."""

    _law: PointLaw

    def __init__(self, *terms: Model) -> None:
        self._law = PointLaw(self, [t._law if isinstance(t, Model) else t for t in terms])

    @property
    def nvars(self) -> int | None:
        """The number of variables; None until the data say."""
        return self._law.nvars

    @property
    def ndim(self) -> int | None:
        """The number of dimensions; None until the data say."""
        return self._law.ndim

    def __add__(self, other: Model) -> "PointModel":
        return PointModel(self, other) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: Model) -> "PointModel":
        return PointModel(other, self) if isinstance(other, Model) else NotImplemented

    def __repr__(self) -> str:
        return repr(self._law)

    def autocovariance(self, params: Params, lags: ArrayLike) -> Array:
        """`[..., m, m]`: the covariances of the variables at places `lags[..., d]` apart."""
        field, theta, points = self._law.with_points(params, lags, "lags")
        values = field.covariance(theta, points.reshape(-1, field.ndim))
        return values.reshape(*points.shape[:-1], field.nvars, field.nvars)

    def spectral_density(self, params: Params, omega: ArrayLike) -> Array:
        """`[..., m, m]` at `omega[..., d]`. Its integral is the covariance, less any nugget."""
        field, theta, points = self._law.with_points(params, omega, "omega")
        values = field.spectrum(theta, points.reshape(-1, field.ndim))
        return values.reshape(*points.shape[:-1], field.nvars, field.nvars)

    def simulate(
        self,
        params: Params,
        coords: Any,
        seed: Seed = None,
        *,
        lonlat: bool = False,
        sheet: str = "gaussian",
        intensity: float | None = None,
    ) -> Array:
        """`[n, m]`: the field at `coords[n, d]`. Its means are `const[i]`, or zero.

        With `sheet="poisson"`, a CARMA term is a sum of kernels at random knots, `intensity` of
        them to a unit of volume, with Gaussian weights. It has the same covariance, and heavier
        tails.
        """
        return self._law.simulate(params, coords, seed, lonlat, sheet, intensity)


class CARMA(PointModel):
    """A sheet of independent noise, smoothed by a matrix of exponentials (Matsuda and Yuan 2020).

    X(s) = const + ∫ G(|s − u|) dL(u), where G(r) = Σ A_k exp(`lambda[k]` r) has a unit diagonal at
    r = 0, and the sheet L has the variances `sigma2[i]` per unit of volume. For CARMA(2, 1), `phi`
    is A_1 and `psi` is A_2. For other orders A_k is B(λ_k) / a'(λ_k), with its columns rescaled,
    where B(z) = Σ B_j z^(2q − 2j) and `b0`, `b1`, … hold the B_j. All are lower triangular.

    Parameters
    ----------
    p, q
        The number of roots λ, and the degree of B, which must be less.
    nvars, ndim
        The numbers of variables and of dimensions; by default those of the data.
    waves
        How many pairs of the roots are complex, `lambda[k]` ± i `wave[k]`. They give damped waves.
    """

    def __init__(
        self,
        p: int = 2,
        q: int = 1,
        nvars: int | None = None,
        ndim: int | None = None,
        waves: int = 0,
    ) -> None:
        self.p = whole_number("p", p, 1, 5)
        self.q = whole_number("q", q, 0, self.p - 1)
        self.waves = whole_number("waves", waves, 0, self.p // 2)
        nvars = None if nvars is None else whole_number("nvars", nvars, 1, MAX_VARIABLES)
        ndim = None if ndim is None else whole_number("ndim", ndim, 1, 3)
        self._law = CarmaLaw(self, (self.p, self.q, self.waves), nvars, ndim)

    def __repr__(self) -> str:
        return f"CARMA({self.p}, {self.q}{f', waves={self.waves}' * bool(self.waves)})"

    def kernel(self, params: Params, r: ArrayLike) -> Array:
        """`[..., m, m]`: G at the distances `r[...]`."""
        law, lags = self._law.for_params(params, self.ndim or 2), finite(r, "r")
        theta, term = law.theta(params), law.field.parts[0]
        assert isinstance(term, CarmaTerm)
        values = term.kernel(theta, np.abs(lags).ravel()) / np.sqrt(theta[-term.nvars :])
        return values.reshape(*lags.shape, term.nvars, term.nvars)


def as_point_model(model: Any) -> PointModel:
    return model if isinstance(model, PointModel) else PointModel(model)


def point_law(model: Any) -> PointLaw:
    """The law of a model at points, where a Matérn model or a nugget may be used too."""
    return as_point_model(model)._law
