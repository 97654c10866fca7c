"""The public models of points: `CARMA`, and sums of it, `Matern` and `Nugget`."""

import copy
import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spatlat._blas import one_blas_thread
from spatlat._types import Array, Params, Seed
from spatlat.data.places import checked_coords, positions
from spatlat.errors import ModelError, whole_number
from spatlat.models.base import Model, as_numbers
from spatlat.models.matern import Matern
from spatlat.models.points.carma_term import CarmaTerm
from spatlat.models.points.component import Component
from spatlat.models.points.field import Field
from spatlat.models.points.gaussian import gaussian_draws
from spatlat.models.points.poisson import poisson_draw
from spatlat.models.points.simple import MaternTerm, Noise
from spatlat.models.sums import Nugget, Sum

MAX_VARIABLES = 12


class PointModel(Model):
    """A sum of independent fields on continuous space. Variables count from 1 in the labels."""

    _scaled = False

    def __init__(self, *terms: Model) -> None:
        self._terms = [part for term in terms for part in _parts(term)]
        if sum(isinstance(term, Nugget) for term in self._terms) > 1:
            raise ModelError("Two nuggets cannot be told apart; use one.")
        self._bind(*(self._stated(name) for name in ("nvars", "ndim")))

    def __add__(self, other: Model) -> "PointModel":
        return PointModel(self, other) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: Model) -> "PointModel":
        return PointModel(other, self) if isinstance(other, Model) else NotImplemented

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))

    def autocovariance(self, params: Params, lags: ArrayLike) -> Array:
        """`[..., m, m]`: the covariances of the variables at places `lags[..., d]` apart."""
        field, theta, points = self._with_points(params, lags, "lags")
        values = field.covariance(theta, points.reshape(-1, field.ndim))
        return values.reshape(*points.shape[:-1], field.nvars, field.nvars)

    def spectral_density(self, params: Params, omega: ArrayLike) -> Array:
        """`[..., m, m]` at `omega[..., d]`. Its integral is the covariance, less any nugget."""
        field, theta, points = self._with_points(params, omega, "omega")
        values = field.spectrum(theta, points.reshape(-1, field.ndim))
        return values.reshape(*points.shape[:-1], field.nvars, field.nvars)

    @one_blas_thread()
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
        places = checked_coords(coords, lonlat)[0]
        model = self._for(params, places.shape[1], lonlat)
        field, theta, rng = model._field, model._theta(params), np.random.default_rng(seed)
        if sheet == "poisson":
            values = poisson_draw(field, theta, places, lonlat, intensity, rng)
        elif sheet != "gaussian":
            raise ModelError(f"sheet must be 'gaussian' or 'poisson', not {sheet!r}.")
        elif intensity is not None:
            raise ModelError("intensity= applies only with sheet='poisson'.")
        else:
            values = gaussian_draws(field, theta, positions(places, lonlat), 1, rng)[0]
        given = model._numbers(params, "params")
        return values + [given.get(label, 0.0) for label in model._mean_labels(["const"])]

    def _stated(self, name: str) -> int | None:
        stated = {getattr(term, name) for term in self._terms if isinstance(term, CARMA)} - {None}
        if len(stated) > 1:
            raise ModelError(f"The terms of a sum must agree on {name}.")
        return stated.pop() if stated else None

    def _bind(self, nvars: int | None, ndim: int | None) -> None:
        #: The numbers of variables and dimensions; None until the data say.
        self.nvars, self.ndim = nvars, ndim
        m, d = nvars or 1, ndim or 2
        self._indexed = m > 1 or any(isinstance(term, CARMA) for term in self._terms)
        self._field = Field([_component(term, m, d, self._indexed) for term in self._terms])
        self.labels = self._field.labels

    def _on(self, nvars: int, ndim: int, lonlat: bool = False) -> Self:
        """This model, for such data."""
        for name, actual in (("nvars", nvars), ("ndim", ndim)):
            if (stated := self._stated(name)) not in (None, actual):
                raise ModelError(f"{self} has {name}={stated}, but the data have {actual}.")
        if nvars > MAX_VARIABLES:
            raise ModelError(f"A model takes at most {MAX_VARIABLES} variables, not {nvars}.")
        if lonlat and any(isinstance(t, Matern) and t.anisotropic for t in self._terms):
            raise ModelError("Anisotropy needs planar coordinates; project the degrees first.")
        model = copy.copy(self)
        model._bind(nvars, ndim)
        return model

    def _for(self, params: Params, ndim: int, lonlat: bool = False) -> Self:
        """This model, for as many variables as the parameters describe."""
        labels = " ".join(map(str, as_numbers(params, "params")))
        counts = re.findall(r"\b(?:sigma2|nugget)\[(\d+)", labels)
        return self._on(self.nvars or max(map(int, counts), default=1), ndim, lonlat)

    def _mean_labels(self, terms: Sequence[str]) -> list[str]:
        """Each term of the mean, for each variable in turn."""
        m = self._field.nvars
        return [
            f"{term}[{i + 1}]" if m > 1 or (self._indexed and term == "const") else term
            for i in range(m)
            for term in terms
        ]

    def _numbers(self, values: Any, name: str) -> dict[str, float]:
        """With one variable, `const` and `nugget` need no index."""
        short = {"const": "const[1]", "nugget": "nugget[1,1]"}
        aliases = short if self._indexed and self._field.nvars == 1 else {}
        return {aliases.get(k, k): value for k, value in as_numbers(values, name).items()}

    def _theta(self, params: Params, others: Sequence[str] = ()) -> Array:
        given = self._numbers(params, "params")
        known = given if hasattr(params, "iloc") else [*self._mean_labels(["const"]), *others]
        self._refuse_unknown(given, list(known))
        theta = super()._theta(given, list(given))
        self._field.check(theta)
        return theta

    def _with_points(self, params: Params, at: ArrayLike, name: str) -> tuple[Field, Array, Array]:
        array = _finite(at, name)
        if array.ndim == 0 or (self.ndim == 1 and array.shape[-1] != 1):
            array = array[..., None]
        if not 1 <= array.shape[-1] <= 3:
            raise ModelError(f"{name} must have an entry for each dimension on its last axis.")
        model = self._for(params, array.shape[-1])
        return model._field, model._theta(params), array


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
        self.nvars = None if nvars is None else whole_number("nvars", nvars, 1, MAX_VARIABLES)
        self.ndim = None if ndim is None else whole_number("ndim", ndim, 1, 3)
        super().__init__(self)

    def __repr__(self) -> str:
        return f"CARMA({self.p}, {self.q}{f', waves={self.waves}' * bool(self.waves)})"

    def kernel(self, params: Params, r: ArrayLike) -> Array:
        """`[..., m, m]`: G at the distances `r[...]`."""
        model, lags = self._for(params, self.ndim or 2), _finite(r, "r")
        theta, term = model._theta(params), model._field.parts[0]
        assert isinstance(term, CarmaTerm)
        values = term.kernel(theta, np.abs(lags).ravel()) / np.sqrt(theta[-term.nvars :])
        return values.reshape(*lags.shape, term.nvars, term.nvars)


def as_point_model(model: Any) -> PointModel:
    return model if isinstance(model, PointModel) else PointModel(model)


def _finite(values: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite.")
    return array


def _parts(model: Any) -> list[Model]:
    if isinstance(model, CARMA | Matern | Nugget):
        return [model]
    if isinstance(model, PointModel):
        return model._terms
    if isinstance(model, Sum):
        return [part for component in model.components for part in _parts(component)]
    raise ModelError(
        f"{model!r} is no model of scattered points; use sl.CARMA(), sl.Matern(), sl.Nugget() or a "
        "sum of them."
    )


def _component(term: Model, nvars: int, ndim: int, indexed: bool) -> Component:
    if isinstance(term, CARMA):
        return CarmaTerm(term.p, term.q, term.waves, nvars, ndim)
    if isinstance(term, Matern):
        return MaternTerm(term, nvars, ndim)
    return Noise(nvars, ndim, indexed)
