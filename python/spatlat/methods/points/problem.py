"""A model of points, bound to some: the methods, how one is chosen, and where it starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from spatlat._types import Array, Sampler
from spatlat.data.design import Design
from spatlat.data.matching import matched_exog
from spatlat.data.origin import origin
from spatlat.data.places import column_checks, positions
from spatlat.data.points import plane_doubts
from spatlat.engine.estimator import Estimate, Estimator, check_options, estimated, options_of
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError, listing
from spatlat.methods.points.censoring import check_limits, with_stand_ins
from spatlat.methods.points.doubts import check_data
from spatlat.methods.points.exact import FEW_VALUES, PointExact
from spatlat.methods.points.setting import PointSetting
from spatlat.methods.points.starts import plain_starts, with_choices
from spatlat.methods.points.vecchia import PointVecchia
from spatlat.methods.points.whittle.estimator import TwoStepWhittle, whittle_start
from spatlat.models.base import Model
from spatlat.models.carma import point_law
from spatlat.models.points.gaussian import gaussian_draws

METHODS: dict[str, Any] = {m.name: m for m in (PointExact, PointVecchia, TwoStepWhittle)}
_EXACT_VALUES = 1000
_VECCHIA_VALUES = 2_000_000
_PILOT_VISITS = 2500


@dataclass(frozen=True, eq=False)
class PointProblem(PointSetting):
    kind = "points"

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self:
        law = point_law(model).on(data.nvars, data.ndim, data.lonlat)
        given = {name: law.numbers(getattr(spec, name), name) for name in ("start", "fixed")}
        exog = matched_exog(origin(data).index, spec.exog)
        design = Design(data, exog, spec.formula, spec.mean) if spec.has_covariates else None
        return cls(law, data, replace(spec, start=given["start"], fixed=given["fixed"]), design)

    @property
    def method_name(self) -> str:
        """`auto` takes the best method that is affordable and knows the options."""
        count, method, options = self.counts.sum(), self.spec.method, set(self.spec.options)
        if method != "auto" and method not in METHODS:
            raise ModelError(
                f"method={method!r} does not suit scattered points; use auto, {listing(METHODS)}."
            )
        names = ["exact"] * int(count <= _EXACT_VALUES) + ["vecchia", "whittle"]
        huge = count > _VECCHIA_VALUES and not (
            self.spec.reml or self.has_limits or self.known_errors.any()
        )
        if huge and self.field.is_isotropic(plain_starts(self)[0]):
            names.reverse()
        willing = (name for name in names if options <= set(options_of(METHODS[name])))
        return next(willing, names[0]) if method == "auto" else method

    def method(self) -> Estimator[Any]:
        check_options(method := METHODS[self.method_name], self.spec.options)
        return method(self, **self.spec.options)

    def linearised(self, theta: Array | None = None) -> Self:
        if not self.has_limits:
            return self
        if theta is not None:
            return with_stand_ins(self, theta, False)
        check_limits(self)
        check_data(self)
        rough = self if self.stand_ins else with_stand_ins(self, plain_starts(self)[2], False)
        return with_stand_ins(rough, rough._start(True), True)

    def solved(self) -> tuple[Estimator[Any], Estimate]:
        check_data(self)
        estimator, request = self.estimator(), self.request
        if not isinstance(estimator, TwoStepWhittle):
            request = replace(request, start=dict(enumerate(self._regular(estimator))))
        estimate = estimated(estimator, request)
        estimate.warnings[:0] = plane_doubts(self.data)
        return estimator, estimate

    def noise(self, theta: Array, beta: Array) -> Array:
        if self.counts.sum() > _EXACT_VALUES * 20:  # a fit this large checks its own errors
            return np.zeros(0)
        residuals = self.at(self.sites, self.observed - self.trend(beta))
        slopes = self.coordinates.slopes(self.coordinates.of(theta))
        errors = PointVecchia(self, visits=_PILOT_VISITS).by_visit(theta, slopes, residuals)[2]
        return errors[errors != 0]

    def trend(self, beta: Array) -> Array:
        return self.terms @ beta.reshape(self.regression.shape).T

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        at = positions(self.data.coords, self.data.lonlat)
        trend = self.trend(beta) + 0 * self.observed

        def draw(rng: np.random.Generator) -> Array:
            values = gaussian_draws(self.field, theta, at, 1, rng)[0] + trend
            if self.data.error is not None:
                values += np.sqrt(self.known_errors) * rng.standard_normal(values.shape)
            return values

        return draw

    def with_values(self, values: Array) -> Self:
        """A value that was measured is taken to have had the highest limit that lies under it."""
        other = replace(super().with_values(values), stand_ins=None)
        if self.data.error is not None:
            other.data.error = np.sqrt(self.known_errors)
        if (below := self.data.below) is not None:
            limits = np.empty(values.shape)
            for q, given in enumerate(self.given.T):
                known = np.append(-np.inf, np.sort(given[below[:, q]]))
                limits[:, q] = known[np.searchsorted(known, given, "right") - 1]
            other.data.values, other.data.below = np.maximum(values, limits), values < limits
        return other

    def has_data_of(self, other: Self) -> bool:
        same = (
            np.array_equal(*(getattr(x.data, name) for x in (self, other)))
            for name in ("coords", "error", "below")
        )
        return super().has_data_of(other) and all(same)

    @classmethod
    def alike(cls, problems: Sequence[Self]) -> list[Self]:
        if (method := problems[0].method_name) == "whittle":
            raise ModelError("Whittle's likelihood cannot rank models; use method='vecchia'.")
        problems = [problem.changed(method=method) for problem in problems]
        skewed = [x for x in problems if not x.field.is_isotropic(plain_starts(x)[0])]
        if method == "exact" or not skewed:
            return problems
        # Other neighbours would move a likelihood by as much as a test looks for.
        free = max(skewed, key=lambda x: len(x.labels) - len(x.spec.fixed))
        metric = free.field.metric(free._start(), free.sites.positions[free.sites.firsts])
        return [replace(problem, metric=metric) for problem in problems]

    def layout(self) -> dict[str, Any]:
        points = self.data
        layout = {"variables": [str(name) for name in points.columns], "axes": points.axes}
        layout |= {} if points.crs is None else {"crs": points.crs.to_wkt()}
        checks = column_checks(points.values, points.coords)
        for extra in (x for x in (points.error, points.below) if x is not None):
            checks = np.append(checks, column_checks(extra * 1.0, points.coords))
        return layout | {"lonlat": points.lonlat, "checks": checks}

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> Any:
        return point_law(model).on(len(layout["variables"]), len(layout["axes"]), layout["lonlat"])

    @classmethod
    def restored(cls, model: Model, data: Any, spec: Spec, document: dict[str, Any]) -> Self:
        wanted, lonlat = document["data"]["variables"], document["data"]["lonlat"]
        names = [str(name) for name in data.columns]
        if data.lonlat != lonlat or (names != wanted and set(names) & set(wanted)):
            raise DataError(
                f"The saved fit is to {listing(wanted)}, in that order, with lonlat={lonlat}."
            )
        problem = cls.posed(model, data, spec)
        theta = [document["params"].get(label) for label in problem.model.labels]
        return problem if None in theta else problem.linearised(np.array(theta))

    def _regular(self, estimator: Estimator[Any]) -> Array:
        """A smooth field may be singular to the dense likelihood where it is not to Vecchia's."""
        start = self._start()
        if estimator.name != "exact" or estimator.loglike(start) > -np.inf:
            return start
        rough = plain_starts(self.changed(start={}))[0]
        nearer = (start + share * (rough - start) for share in (1e-6, 1e-3, 0.1, 1))
        return next((x for x in nearer if estimator.loglike(x) > -np.inf), start)

    def _start(self, anew: bool = False) -> Array:
        """The best of Whittle's estimate and some plain guesses, improved on a sample of the terms.

        Where the guesses come in two families, each leads to a mode, and the higher one is taken.
        """
        if self.stand_ins and not anew:
            return self.stand_ins.theta
        few, neighbours = len(self.sites) <= FEW_VALUES, self.spec.options.get("neighbors")
        neighbours = neighbours if self.tolerance >= 1e-2 else None
        pilot = (
            PointExact(self)
            if few
            else PointVecchia(self, neighbours, visits=_PILOT_VISITS, coarse=600)
        )
        families = [plain_starts(self, True)]
        pilot.tolerance, free = max(1e-2, self.tolerance), self.request.free(len(self.model.labels))
        if not np.array_equal(others := plain_starts(self), families[0]):
            families.append(others)
        if len({tuple(start) for start in others}) == 1:
            self.field.check(others[0])
        elif (estimate := whittle_start(self)) is not None:
            families[0].append(with_choices(self, estimate))

        def height(theta: Array) -> float:
            if not few:
                pilot.follow(theta)
            return pilot.loglike(theta)

        starts = [max(family, key=height) for family in families]
        modes = [pilot.followed(x, free, 1 if few else 4) for x in starts if height(x) > -np.inf]
        if not modes:
            raise pilot.refusal(others[0])
        return max(modes, key=height) if len(modes) > 1 else modes[0]
