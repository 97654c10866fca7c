"""Counts, or a BYM's Gaussian values, bound to regions, cells or points."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spatlat._types import Array, Sampler
from spatlat.data import passes
from spatlat.data.design import Design
from spatlat.data.grid import aligned, as_grid, in_memory
from spatlat.data.matching import matched_exog
from spatlat.data.origin import like, origin
from spatlat.data.places import column_checks
from spatlat.data.points import Points
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.counts.families import Counts
from spatlat.methods.counts.laplace import Laplace
from spatlat.methods.counts.setting import CountSetting
from spatlat.models.base import Model, law_of
from spatlat.models.carma import point_law
from spatlat.models.counts import CountLaw
from spatlat.models.grids.law import GridLaw
from spatlat.models.regions.law import WeightsLaw


@dataclass(frozen=True, eq=False)
class CountProblem(CountSetting):
    kind = "counts"
    not_mixed = "This needs a Gaussian mixed model, and counts or a BYM are none; use wald_test."

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self:
        _check_choices(law_of(model), data, spec)
        at_points = isinstance(data, Points)
        data = data if at_points else in_memory(as_grid(data))
        counts = Counts.of(data, spec)
        counts.check_told()
        exog = (
            matched_exog(origin(data).index, spec.exog) if at_points else aligned(data, spec.exog)
        )
        told = like(data, counts.y.reshape(data.values.shape))
        design, every = Design(told, exog, spec.formula, spec.mean), np.arange(len(counts.y))
        whole = len(design.matrix) == len(every)
        terms = design.matrix if whole else design.at(data, design.exog, every)
        law: Any = cls.bound(model, _places(data) | {"family": spec.family})
        rows = np.flatnonzero(~np.isnan(terms).any(axis=1))
        if isinstance(graph := law.field, WeightsLaw):
            labels, given = origin(data).index, ~np.isnan(data.values)
            law = CountLaw(graph.on(labels, given), spec.family)
            if len(rows := np.flatnonzero(graph.kept(labels, given))) != graph.filter.n:
                raise DataError(
                    f"W has {graph.filter.n} rows, but the data have {len(rows)} values."
                )
        return cls(
            law, data, spec, design=design, rows=rows, terms=terms[rows], counts=counts.take(rows)
        )

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> CountLaw:
        field: Any = law_of(model)
        if "lonlat" in layout:
            field = point_law(model).on(1, len(layout["axes"]), layout["lonlat"])
        elif isinstance(field, GridLaw):
            field = field.on(tuple(layout["shape"]), tuple(layout["spacing"]))
        return CountLaw(field, layout["family"])

    def method(self) -> Laplace:
        if (method := self.spec.method) not in ("auto", "laplace"):
            raise ModelError(f"Here method must be 'auto' or 'laplace', not {method!r}.")
        if self.spec.options:
            raise ModelError(f"method='laplace' has no option {min(self.spec.options)!r}.")
        return Laplace(self)

    def estimator(self) -> Laplace:
        return self.method()

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        (latent, nodes, *_), own = self.placed, self.model.own(theta)
        field, (nugget, spread) = latent.sampler(own), self.noises(theta, latent.at(own).nugget)

        def draw(rng: np.random.Generator) -> Array:
            eta = self.terms @ beta + field(rng)[nodes] + rng.normal(0, nugget**0.5, len(nodes))
            return self.shaped(self.counts.draw(eta, spread, rng)).reshape(self.data.values.shape)

        return draw

    def noise(self, theta: Array, beta: Array) -> Array:
        return np.zeros(0)

    def with_values(self, values: Array) -> Self:
        counts = replace(self.counts, y=values.ravel()[self.rows])
        return replace(super().with_values(values), counts=counts)

    def log_jacobian(self, nobs: int) -> float:
        return 0.0

    def has_data_of(self, other: Self) -> bool:
        ours, theirs = self.counts, other.counts
        same = np.array_equal(ours.size, theirs.size, True) and ours.link.name == theirs.link.name
        return same and super().has_data_of(other)

    def on_edge(self, restricted: Self) -> bool:
        fixed = restricted.spec.fixed.get("phi") in (0, 1) and "phi" not in self.spec.fixed
        return fixed or self.model.dispersed > restricted.model.dispersed

    def layout(self) -> dict[str, Any]:
        data, size = self.data, self.counts.size[self.seen]
        at_points = isinstance(data, Points)
        checks = (
            column_checks(data.values, data.coords)
            if at_points
            else passes.fingerprint(data.values)
        )
        checks = np.r_[checks, size.sum(), size @ self.counts.y[self.seen]]
        return _places(data) | {"family": self.spec.family, "checks": checks}


def _places(data: Any) -> dict[str, Any]:
    if not isinstance(data, Points):
        return {"shape": data.shape, "spacing": data.spacing}
    layout = {"axes": data.axes, "lonlat": data.lonlat}
    return layout | ({} if data.crs is None else {"crs": data.crs.to_wkt()})


def _check_choices(law: Any, data: Any, spec: Spec) -> None:
    what = f"{law}" if spec.family == "gaussian" else f"family={spec.family!r}"
    refused: dict[str, Any] = {
        "random=": spec.random,
        "by=": spec.by,
        "transform": spec.transform.name,
    }
    refused["bounds="] = spec.transform.bounds
    if given := [name for name, x in refused.items() if x is not None]:
        raise ModelError(f"{what} takes no {given[0]}.")
    if isinstance(law, WeightsLaw):
        if isinstance(data, Points):
            raise DataError(f"{law} takes a table or a vector with a value for each region.")
        if law.spills or law.durbin or len(law.labels) != 2:
            raise ModelError(
                f"{what} takes sl.BYM(W), sl.SpatialCAR(W) or sl.SpatialError(W), not {law}."
            )
    if isinstance(data, Points) and (
        data.nvars > 1 or data.error is not None or np.any(data.below)
    ):
        raise DataError(
            f"{what} takes one variable, with no error= or below=; name it in the formula."
        )
