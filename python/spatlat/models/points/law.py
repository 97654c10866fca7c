"""The law of a sum of fields on continuous space."""

import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from spatlat._progress import working
from spatlat._types import Array, Params, Seed
from spatlat.data.geography.geometry import plain_coords
from spatlat.data.places import positions
from spatlat.errors import ModelError
from spatlat.models.grids.matern import MaternLaw
from spatlat.models.grids.sums import NuggetLaw, SumLaw, refuse_two_nuggets
from spatlat.models.law import Law, as_numbers, as_points
from spatlat.models.points.carma_term import CarmaTerm
from spatlat.models.points.component import Component
from spatlat.models.points.field import Field
from spatlat.models.points.gaussian import gaussian_draws
from spatlat.models.points.poisson import poisson_draw
from spatlat.models.points.simple import MaternTerm, Noise

MAX_VARIABLES = 12


class PointLaw(Law):
    """Its terms are the laws of CARMA and Matérn fields, and of a nugget."""

    scaled = False
    _lonlat = False

    def __init__(self, model: Any, terms: Sequence[Any]) -> None:
        self.model, self.terms = model, [part for term in terms for part in _parts(term)]
        refuse_two_nuggets(self.terms)
        self._bind(*(self._stated(name) for name in ("nvars", "ndim")))

    def __repr__(self) -> str:
        return " + ".join(repr(term.model) for term in self.terms)

    @working("simulating")
    def simulate(
        self,
        params: Params,
        coords: Any,
        seed: Seed = None,
        lonlat: bool = False,
        sheet: str = "gaussian",
        intensity: float | None = None,
    ) -> Array:
        places, lonlat = plain_coords(coords, lonlat)
        law = self.for_params(params, places.shape[1], lonlat)
        field, theta, rng = law.field, law.theta(params), np.random.default_rng(seed)
        if sheet == "poisson":
            values = poisson_draw(field, theta, places, lonlat, intensity, rng)
        elif sheet != "gaussian":
            raise ModelError(f"sheet must be 'gaussian' or 'poisson', not {sheet!r}.")
        elif intensity is not None:
            raise ModelError("intensity= applies only with sheet='poisson'.")
        else:
            values = gaussian_draws(field, theta, positions(places, lonlat), 1, rng)[0]
        given = law.numbers(params, "params")
        return values + [given.get(label, 0.0) for label in law.mean_labels(["const"])]

    def _stated(self, name: str) -> int | None:
        stated = {getattr(term, name) for term in self.terms if isinstance(term, CarmaLaw)} - {None}
        if len(stated) > 1:
            raise ModelError(f"The terms of a sum must agree on {name}.")
        return stated.pop() if stated else None

    def _bind(self, nvars: int | None, ndim: int | None) -> None:
        #: The numbers of variables and dimensions; None until the data say.
        self.nvars, self.ndim = nvars, ndim
        m, d = nvars or 1, ndim or 2
        self._indexed = m > 1 or any(isinstance(term, CarmaLaw) for term in self.terms)
        self.field = Field(
            [_component(term, m, d, self._indexed, self._lonlat) for term in self.terms]
        )
        self.labels = self.field.labels

    def on(self, nvars: int, ndim: int, lonlat: bool = False) -> Self:
        """This law, for such data."""
        for name, actual in (("nvars", nvars), ("ndim", ndim)):
            if (stated := self._stated(name)) not in (None, actual):
                raise ModelError(f"{self} has {name}={stated}, but the data have {actual}.")
        if nvars > MAX_VARIABLES:
            raise ModelError(f"A model takes at most {MAX_VARIABLES} variables, not {nvars}.")
        if lonlat and ndim == 2 and any(getattr(t, "anisotropic", 0) is True for t in self.terms):
            raise ModelError("Anisotropy needs planar coordinates; project the degrees first.")
        if lonlat and ndim == 3 and any(isinstance(term, CarmaLaw) for term in self.terms):
            raise ModelError(
                "CARMA has one range, but the third axis has other units than the degrees; use "
                "sl.Matern(anisotropic='axes')."
            )
        law = self._copy()
        law._lonlat = lonlat
        law._bind(nvars, ndim)
        return law

    def for_params(self, params: Params, ndim: int, lonlat: bool = False) -> Self:
        """This law, for as many variables as the parameters describe."""
        labels = " ".join(map(str, as_numbers(params, "params")))
        counts = re.findall(r"\b(?:sigma2|nugget)\[(\d+)", labels)
        return self.on(self.nvars or max(map(int, counts), default=1), ndim, lonlat)

    def mean_labels(self, terms: Sequence[str]) -> list[str]:
        """Each term of the mean, for each variable in turn."""
        m = self.field.nvars
        return [
            f"{term}[{i + 1}]" if m > 1 or (self._indexed and term == "const") else term
            for i in range(m)
            for term in terms
        ]

    def numbers(self, values: Any, name: str) -> dict[str, float]:
        """With one variable, `const` and `nugget` need no index."""
        short = {"const": "const[1]", "nugget": "nugget[1,1]"}
        aliases = short if self._indexed and self.field.nvars == 1 else {}
        return {aliases.get(k, k): value for k, value in as_numbers(values, name).items()}

    def theta(self, params: Params, others: Sequence[str] = ()) -> Array:
        given = self.numbers(params, "params")
        known = given if hasattr(params, "iloc") else [*self.mean_labels(["const"]), *others]
        self.refuse_unknown(given, list(known))
        theta = super().theta(given, list(given))
        self.field.check(theta)
        return theta

    def with_points(self, params: Params, at: ArrayLike, name: str) -> tuple[Field, Array, Array]:
        array = as_points(at, name, self.ndim)
        if not 1 <= array.shape[-1] <= 3:
            raise ModelError(f"{name} must have an entry for each dimension on its last axis.")
        law = self.for_params(params, array.shape[-1], self._lonlat)
        return law.field, law.theta(params), array


class CarmaLaw(PointLaw):
    def __init__(
        self, model: Any, orders: tuple[int, int, int], nvars: int | None, ndim: int | None
    ) -> None:
        self.orders, self.nvars, self.ndim = orders, nvars, ndim
        super().__init__(model, [self])


def _parts(model: Any) -> list[Law]:
    if isinstance(model, CarmaLaw | MaternLaw | NuggetLaw):
        return [model]
    if isinstance(model, PointLaw):
        return model.terms
    if isinstance(model, SumLaw):
        return [part for component in model.components for part in _parts(component)]
    raise ModelError(
        f"{model!r} is no model of scattered points; use sl.CARMA(), sl.Matern(), sl.Nugget() or a "
        "sum of them."
    )


def _component(term: Law, nvars: int, ndim: int, indexed: bool, lonlat: bool) -> Component:
    if isinstance(term, CarmaLaw):
        return CarmaTerm(*term.orders, nvars, ndim)
    if isinstance(term, MaternLaw):
        return MaternTerm(term, nvars, ndim, lonlat)
    return Noise(nvars, ndim, indexed)
