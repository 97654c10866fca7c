"""A mixed model, bound to a grid, to points or to regions."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from spatlat._types import Array, Sampler
from spatlat.data import passes
from spatlat.data.design import covariates, observed_cells, refuse_missing, variables_at
from spatlat.data.grid import aligned, as_grid, in_memory
from spatlat.data.matching import matched_exog
from spatlat.data.origin import origin
from spatlat.data.points import Points, plane_doubts
from spatlat.engine.estimator import Estimate, Estimator, Request, check_options
from spatlat.engine.problem import Problem
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError, listing
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.mixed.design import SparseDesign, centring
from spatlat.methods.mixed.effects import Effect
from spatlat.methods.mixed.equations import Equations, System
from spatlat.methods.mixed.law import MixedLaw
from spatlat.methods.mixed.likelihood import MixedLikelihood
from spatlat.methods.mixed.sites import Site, site_of
from spatlat.methods.points.problem import PointProblem
from spatlat.methods.regions.problem import RegionProblem
from spatlat.models.base import Model, law_of
from spatlat.models.covariances import Nugget
from spatlat.models.regions.law import WeightsLaw
from spatlat.models.weights import SpatialError


@dataclass(frozen=True, eq=False)
class MixedProblem(Problem[MixedLaw, Any]):
    kind = "mixed"

    design: SparseDesign = field(kw_only=True)
    effects: list[Effect] = field(kw_only=True)
    #: What a saved fit needs to bind the field's law.
    setting: dict[str, Any] = field(kw_only=True)

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self:
        law: Any
        if isinstance(data, Points):
            if data.nvars > 1:
                raise ModelError("A mixed model takes one variable; name it in the formula.")
            if data.error is not None and spec.transform.name:
                raise ModelError("A mixed model takes error= only with no transform.")
            plain = PointProblem.posed(model, data, Spec())
            law, setting, exog = (
                plain.model,
                plain.layout(),
                matched_exog(origin(data).index, spec.exog),
            )
            spec = replace(spec, start=law.numbers(spec.start, "start"))
            spec = replace(spec, fixed=law.numbers(spec.fixed, "fixed"))
        else:
            data = in_memory(as_grid(data))
            exog, first = aligned(data, spec.exog), int(is_stacked(data, spec.by))
            setting = {"shape": data.shape[first:], "spacing": data.spacing[first:]}
            if isinstance(law := law_of(model), WeightsLaw):
                extras = spec.by or law.durbin or spec.weights is not None
                if extras or not isinstance(model, SpatialError):
                    raise ModelError(
                        "For regions, a mixed model takes sl.SpatialError, and no by=, durbin= or "
                        "weights=."
                    )
                if not (regions := RegionProblem.posed(model, data, Spec())).seen.all():
                    raise DataError(
                        f"The data have no value for {listing(regions.names[~regions.seen], 5)}; "
                        "for a mixed model, build W from the rows that have values."
                    )
                law = regions.model
            else:
                law = GridProblem.bound(model, setting)
        if not len(cells := observed_cells(data)):
            raise DataError("Every value is missing.")
        exog = covariates(data, exog)
        frame, random = variables_at(data, exog, cells), spec.random or {}
        effects = [Effect(name, kinship, frame) for name, kinship in random.items()]
        grouping = {spec.by, *(name for effect in effects for name in effect.columns)}
        plain_terms = {name: x for name, x in exog.items() if name not in grouping}
        design = SparseDesign(frame, plain_terms, spec.formula, spec.mean)
        design.exog = exog
        for effect in effects:
            if any(set(effect.columns) == set(x.factors) == set(x.variables) for x in design.terms):
                raise ModelError(
                    f"{effect.name!r} cannot be both fixed and random; take it out of the formula, "
                    "or out of random=."
                )
        sites = None
        if spec.by is not None:
            if spec.by not in frame:
                raise DataError(
                    f"There is no column {spec.by!r} for by=; there are {listing(frame)}."
                )
            refuse_missing(frame[[spec.by]])
            sites = [str(site) for site in design.levels(spec.by)]
        mixed = MixedLaw(law, sites, list(random))
        return cls(mixed, data, spec, design=design, effects=effects, setting=setting)

    @classmethod
    def of(cls, other: Problem[Any, Any]) -> Self:
        """A problem of another kind, as a mixed model with no random terms."""
        if other.not_mixed:
            raise ModelError(other.not_mixed)
        spec = replace(other.spec, method="exact", options={})
        return cls.posed(other.model.model, other.data, spec)

    @property
    def sites(self) -> list[str] | None:
        return None if self.model.sites is None else list(self.model.sites)

    @property
    def log_det(self) -> float:
        return 0.0

    @cached_property
    def cells(self) -> Array:
        return observed_cells(self.data)

    def method(self) -> MixedLikelihood:
        if (method := self.spec.method) not in ("auto", "exact"):
            raise ModelError(f"A mixed model is fitted by method='exact', not {method!r}.")
        check_options(MixedLikelihood, self.spec.options)
        reml = self.spec.reml is not False and bool(np.isnan(self.held).any())
        searched = not set(self.model.own) <= {*self.spec.start, *self.spec.fixed}
        return MixedLikelihood(self.model, self.arranged(searched=searched), self._mean[:2], reml)

    def estimator(self) -> MixedLikelihood:
        return self.method()

    def solved(self) -> tuple[Estimator[Any], Estimate]:
        estimator, estimate = super().solved()
        if isinstance(self.data, Points):
            estimate.warnings += plane_doubts(self.data)
        if aliased := self.design.aliased:
            estimate.warnings.append(
                f"Dropped from the mean, as aliased with the terms before: {listing(aliased, 8)}."
            )
        return estimator, estimate

    def arranged(self, extra: Array | None = None, searched: bool = False) -> System:
        """With `extra` cells after the observed ones, to be predicted."""
        _, basis, values, residuals = self._mean
        cells, frame = self.cells, self.design.frame
        terms = sparse.hstack([*(x.matrix for x in self.effects), self.design.matrix @ basis])
        if extra is not None:
            new = variables_at(self.data, self.design.exog, extra)
            fixed = self.design.rows_at(new)[:, self.design.kept] @ basis
            rows = sparse.hstack([*(x.rows_at(new) for x in self.effects), fixed])
            terms, cells = sparse.vstack([terms, rows]), np.append(cells, extra)
            frame = pd.concat([frame, new])
        places, members = cells, [np.arange(len(cells))]
        if not isinstance(self.data, Points):
            places = np.column_stack(np.unravel_index(cells, self.data.shape))
            places = places[:, int(is_stacked(self.data, self.spec.by)) :]
        if self.spec.by is not None:
            codes = self.design.levels(self.spec.by).get_indexer(frame[self.spec.by])
            members = [np.flatnonzero(codes == i) for i in range(codes.max() + 1)]
        sites = []
        for i, own in enumerate(members):
            left = residuals[own[own < len(values)]]
            if self.sites and not np.abs(left).max() > 1e-8 * np.abs(residuals).max():
                raise DataError(
                    f"The mean fits every value at {self.spec.by} {self.sites[i]!r} exactly, so "
                    "nothing is left to estimate its field from."
                )
            sites.append(site_of(self.model.field, self.data, places[own], left))
            if searched and len(members) > 1 and len(sites[-1].starts) > 2:
                sites[-1] = _tried_alone(self.model.field, sites[-1], left)
        return System(sites, members, self.effects, terms.tocsr(), values)

    @cached_property
    def _mean(self) -> tuple[Array, Any, Array, Array]:
        """The least-squares coefficients, the basis of a correction to them, the residuals, and
        those again, scaled to the variance that they estimate."""
        y, free, terms = self.observed[:, 0], np.isnan(self.held), self.design.matrix
        if not np.isfinite(y).all() or not np.abs(y).max() < 1e100:
            raise DataError("Some values are infinite or huge; mark them as missing, with NaN.")
        names = [label for label, own in zip(self.mean_labels, free, strict=True) if own]
        basis = sparse.eye_array(len(free), format="csc")[:, free] @ centring(terms[:, free], names)
        beta, columns = np.nan_to_num(self.held), terms @ basis
        if free.any():
            factor = splu(sparse.csc_matrix(columns.T @ columns), "MMD_AT_PLUS_A", 0.0)
            for _ in range(2):  # the second pass mends the rounding of the first
                beta += basis @ factor.solve(columns.T @ (y - terms @ beta))
        residuals = y - terms @ beta
        if not np.abs(residuals).max() > 1e-13 * np.abs(y).max() + 1e-100:
            raise DataError("The values are constant, or the mean explains them exactly.")
        return beta, basis.tocsr(), residuals, residuals * np.sqrt(len(y) / (len(y) - free.sum()))

    def placed(self, values: Array) -> Array:
        """Shaped like the data, with NaN where they have it."""
        array = np.full(self.data.values.shape, np.nan)
        array.flat[self.cells] = values
        return array

    def equations(self, theta: Array) -> Equations:
        return (
            self.changed(start=dict(zip(self.model.labels, theta, strict=True)))
            .method()
            .equations(theta)
        )

    def noise(self, theta: Array, beta: Array) -> Array:
        return self.equations(theta).studentised()

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        equations, trend = self.equations(theta), self.design.matrix @ beta
        return lambda rng: self.placed(trend + equations.draw(rng)[equations.system.rows])

    def has_data_of(self, other: Self) -> bool:
        if self.spec.by == other.spec.by:
            return super().has_data_of(other)
        return np.array_equal(np.sort(self.observed, 0), np.sort(other.observed, 0))

    def check_holds(self, restricted: Self) -> None:
        white = restricted.spec.by is None and isinstance(restricted.model.model, Nugget)
        if self.spec.by != restricted.spec.by and not white:
            raise ModelError(
                "These fits are not nested, since by= makes sites independent and one field does "
                "not. Test whether sites share a parameter with wald_test, as in "
                "'rho_row[A] = rho_row[B]', or rank models that have the same by= with compare()."
            )
        if extra := [x.name for x in restricted.effects if not any(map(x.equals, self.effects))]:
            raise ModelError(
                f"This model lacks the restricted one's random term {extra[0]!r}, or gives it "
                "another kinship; for models that are not nested use compare()."
            )

    def on_edge(self, restricted: Self) -> bool:
        fixed, own = restricted.spec.fixed, restricted.model.labels
        shared = {} if restricted.sites else self.model.own
        theirs = {x: shared.get(x, x) for x in self.model.labels if x not in self.spec.fixed}
        absent = [x for x, name in theirs.items() if fixed.get(name, name in own) == 0]
        return any(map(self.model.may_vanish, absent))

    def layout(self) -> dict[str, Any]:
        kinships = [x.log_det for x in self.effects if x.kinship is not None]
        matrices = self.design.matrix, *(x.matrix for x in self.effects)
        sums = [x.T @ self.observed[:, 0] for x in matrices]
        groups = [x @ (2 + np.cos(np.arange(len(x)))) for x in sums]  # so that no two can swap
        checks = np.concatenate([passes.fingerprint(self.data.values), kinships, groups])
        random = {x.name: x.kinship is not None for x in self.effects}
        own = {"checks": checks, "random": random, "by": self.spec.by, "sites": self.sites}
        return self.setting | own

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> Any:
        law: Any = law_of(model)
        if not isinstance(law, WeightsLaw):
            law = (PointProblem if "lonlat" in layout else GridProblem).bound(model, layout)
        return MixedLaw(law, layout["sites"], list(layout["random"]))


def _tried_alone(law: Any, site: Site, residuals: Array) -> Site:
    """With its own best start first, since the sites' maxima lie in different places."""
    count, one = len(residuals), sparse.eye_array(1)
    system = System(
        [site], [np.arange(count)], [], sparse.csr_array(np.ones((count, 1))), residuals
    )
    alone = MixedLikelihood(MixedLaw(law, None, ()), system, (np.zeros(1), one), True)
    return site._replace(starts=[alone.coarse(0.01).maximise(Request()).theta, *site.starts[:2]])


def is_stacked(grid: Any, by: str | None) -> bool:
    """Whether the first axis of the grid runs over the sites."""
    return by is not None and next(iter(grid.coords)) in (by, site_axis(by))


def site_axis(by: str) -> str:
    return f"number of {by}"
