"""A model of a grid, bound to one; and the mean, where a method has no Gram matrix for it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import numpy as np

from spatlat._types import Array, Sampler
from spatlat.data import passes
from spatlat.data.design import Design
from spatlat.data.grid import Grid, aligned, as_grid, check_cells, in_memory, observed_box, trimmed
from spatlat.data.neighbours import minus
from spatlat.data.origin import like, origin
from spatlat.data.tiled import LOADABLE, WHOLE, Box, Tiled, balanced
from spatlat.data.trend import Trend
from spatlat.engine.estimator import Correction, Estimate, estimated
from spatlat.engine.problem import Problem
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids import table
from spatlat.methods.grids.autoregressive.yule_walker import YuleWalker
from spatlat.methods.grids.base import GridEstimator, is_autoregression
from spatlat.methods.grids.conditioning import Cells
from spatlat.methods.grids.gls import solver
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.methods.grids.one_pass import LARGE, OnePass
from spatlat.methods.grids.plain import Plain
from spatlat.methods.grids.whitening import innovations
from spatlat.models.base import Model, law_of
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw

_EXPLAINED = "The covariates explain the data exactly, so no correlation is left to fit."


@dataclass(frozen=True, eq=False)
class GridProblem(Problem[GridLaw, Grid]):
    kind = "grid"

    #: The data on the model's scale.
    grid: Grid = field(kw_only=True)
    #: Whether the covariates vary so slowly that a thinned likelihood loses nothing about them.
    smooth_mean: bool = False

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec, trend: bool | None = None) -> Self:
        """`trend` says whether a smooth formula is to be fitted as a `Trend`."""
        data = as_grid(data)
        grid, law = spec.transform.of(data), cls.bound(model, vars(data) | {"shape": data.shape})
        design: Design | None = None
        if trend is None:
            method, outside = spec.method, isinstance(grid.values, Tiled)
            by_tiles = method == "tiles" or (method == "auto" and outside)
            one_pass = is_autoregression(law) and method in ("auto", "interior", "guyon")
            trend = grid.values.size > WHOLE and (by_tiles or one_pass) and not spec.reml
        if trend and spec.formula is not None and spec.exog is None and origin(grid).table is None:
            with suppress(DataError):
                design = Trend(grid, spec.formula, spec.mean)
        if design is None and spec.formula is None and _takes_one_pass(law, grid, spec):
            design = Plain.of(grid, aligned(grid, spec.exog), spec.mean)
        if design is None and spec.has_covariates:
            grid = in_memory(grid)
            design = Design(grid, aligned(grid, spec.exog), spec.formula, spec.mean)
        return cls(law, data, spec, design, grid=grid)

    @cached_property
    def observed(self) -> Array:
        values = np.asarray(self.grid.values)
        return values[~np.isnan(values)].astype(float)[:, None]

    @cached_property
    def count(self) -> int:
        """The number of observed cells."""
        return int(passes.lag_products(self.grid.values, []).cells.count)

    @cached_property
    def method_name(self) -> str:
        """It stays "auto" where a pass over the data will decide."""
        spec, method = self.spec, self.spec.method
        if spec.cov_type == "cluster":
            if self.design:
                raise ModelError(
                    "cov_type='cluster' does not take covariates; subtract the trend first."
                )
            if not YuleWalker.suits(self.model) or method not in ("auto", "yule_walker"):
                raise ModelError(
                    "cov_type='cluster' needs method='yule_walker', and an autoregression on "
                    f"earlier cells alone, such as SAR('space_time'); this is {self.model}."
                )
            return "yule_walker"
        if method != "auto" or not (self.design or spec.reml):
            return method
        if found := self._one_pass:
            return (
                table.one_pass_method(found.model) if found.model and found.keeps_cells else method
            )
        # Many covariates would bias a likelihood that cannot be restricted.
        general = table.general_method([self.model], self.grid.values)
        many = len(self.mean_labels) > self.count / 100 and spec.reml is None
        return general if table.is_joint(general) else "vecchia" if spec.reml or many else "auto"

    def method(self) -> GridEstimator[Any]:
        """Its statistic is of the residuals from least squares."""
        if self._needs_loading:
            return self.in_memory().method()
        if self.design is None:
            known = self.spec.fixed.get("const") if self.spec.mean else 0.0
            estimator = self._prepared(self.grid.values, known)
        elif self._one_pass:
            estimator = self._about(self._one_pass, self._one_pass.start)
        else:
            if not np.isfinite(self.observed).all():
                check_cells(passes.lag_products(self.grid.values, []).cells, self.grid.values)
            # Fixed coefficients must not change the neighbours that a likelihood chooses.
            own = self.changed(fixed={}) if table.is_joint(self.method_name) else self
            residuals, size = own.regression.residuals[:, 0], np.ptp(self.observed)
            if size > 0 and np.abs(residuals).max() < 1e-10 * size:
                raise DataError(_EXPLAINED)
            estimator = self._prepared(self._cells.on_grid(residuals * (size != 0)), 0.0)
        if isinstance(estimator, JointLikelihood):
            estimator.regress(self.regression.stacked())
        vars(self)["count"] = int(estimator.cells.count)
        return estimator

    def solved(self) -> tuple[GridEstimator[Any], Estimate]:
        if self._needs_loading:
            return self.in_memory().solved()
        estimator, design = self.estimator(), self.design
        assert isinstance(estimator, GridEstimator)
        if self._one_pass:
            return self._settled(self._one_pass, estimator)
        estimate = self._estimated(estimator)
        if estimate.correction:
            if design and estimator.nobs < self.count and not self.smooth_mean:
                self._weigh(estimate)
        elif design:
            return self._by_turns(estimator, estimate)
        else:
            beta = np.full(len(self.held), estimator.mean)
            variance = estimator.mean_variance(estimate.theta) if np.isnan(self.held).any() else 0
            estimate.mean = beta, np.full((len(beta),) * 2, variance, float)
        return estimator, estimate

    def unweighted(self, theta: Array) -> tuple[str, ...]:
        """The terms of a mean with covariates that are left to least squares."""
        if not (mean := self._one_pass) or self._by_solver(mean, theta):
            return ()
        variance = self._about(mean, mean.start).mean_variance(theta) if mean.model else np.nan
        plain = mean.smooth & np.isnan(self.held) & (not mean.weighs(theta, variance))
        return tuple(compress(self.mean_labels, plain))

    def trend(self, beta: Array) -> Array:
        """The mean at the observed cells; it broadcasts against the grid."""
        if self.design is None:
            return np.asarray(beta.sum())
        trend = np.full(self.grid.shape, np.nan)
        trend[~np.isnan(np.asarray(self.grid.values))] = self.design.matrix @ beta
        return trend

    def residuals(self, beta: Array) -> Any:
        """Those of tiles are tiles."""
        values = self.grid.values
        if self._one_pass:
            found = self._one_pass.residuals(beta)
            return found if isinstance(values, Tiled) else np.asarray(found)
        if isinstance(values, Tiled) and not self.design:
            return values.then(partial(_less, float(beta.sum())))
        return minus(np.asarray(values), self.trend(beta))

    def noise(self, theta: Array, beta: Array) -> Array:
        """Of a window in the middle."""
        values, rational = self.grid.values, isinstance(self.model, RationalLaw)
        box = values.observed if isinstance(values, Tiled) else observed_box(values)
        sides = balanced(tuple(x.stop - x.start for x in box), 1 << (14 if rational else 12))
        starts = [(x.start + x.stop - n) // 2 for x, n in zip(box, sides, strict=True)]
        box = tuple(slice(i, i + n) for i, n in zip(starts, sides, strict=True))
        if self._one_pass:
            window = np.asarray(self._one_pass.residuals(beta)[box])
        else:
            window = minus(
                np.asarray(values[box]), self.trend(beta)[box] if self.design else beta.sum()
            )
        if np.isfinite(window).sum() < 20 or not self.model.regular(theta):
            return np.zeros(0)
        return innovations(self.model, theta, window)

    def within_reach(self, theta: Array, index: int, limits: Array) -> Array:
        """A coefficient goes as far as it can with the others as they are, or else at zero."""
        model, own = self.model, np.arange(len(theta)) == index
        if not isinstance(model, RationalLaw) or own[-1]:
            return limits

        def valid(value: float) -> bool:
            return any(
                model.stationary(x) and not any(f.one_sided and f.winds(x) for f in model.filters)
                for x in (np.where(own, value, theta), own * value)
            )

        def cut(inside: float, outside: float) -> float:
            for _ in range(30):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if valid(middle) else (inside, middle)
            return inside

        if not valid(theta[index]):
            return limits
        return np.array(
            [x if not np.isfinite(x) or valid(x) else cut(theta[index], x) for x in limits]
        )

    def in_memory(self) -> Self:
        outside = isinstance(self.grid.values, Tiled)
        return replace(self, grid=in_memory(self.grid)) if outside else self

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        problem = self.in_memory()
        self.model.valid_theta(dict(zip(self.model.labels, theta, strict=True)))
        draw = self.model.sampler(theta, self.grid.shape)
        gaps = np.where(np.isnan(problem.grid.values), np.nan, problem.trend(beta))
        return lambda rng: draw(rng) + gaps

    def with_values(self, values: Array) -> Self:
        return replace(super().with_values(values), grid=like(self.grid, values))

    def has_data_of(self, other: Self) -> bool:
        ours, theirs = self.data.values, other.data.values
        return (isinstance(ours, Tiled) and ours.same_as(theirs)) or super().has_data_of(other)

    @classmethod
    def alike(cls, problems: Sequence[Self]) -> list[Self]:
        first, models = problems[0], [problem.model for problem in problems]
        if not isinstance(first.data.values, Tiled) and not all(map(is_autoregression, models)):
            problems = [  # so that all fit the mean in one way
                cls.posed(x.model.model, x.data, x.spec, False)
                if isinstance(x.design, Trend)
                else x
                for x in problems
            ]
        joint = any(table.is_joint(problem.method_name) for problem in problems)
        method, options = table.shared_method(models, first.grid.values, first.spec.method, joint)
        return [x.changed(method=method, options=x.spec.options | options) for x in problems]

    def layout(self) -> dict[str, Any]:
        checks = passes.fingerprint(self.data.values)
        return {"shape": self.data.shape, "spacing": self.data.spacing, "checks": checks}

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> Any:
        law: Any = law_of(model)
        return law.on(tuple(layout["shape"]), tuple(layout["spacing"]))

    @classmethod
    def restored(cls, model: Model, data: Any, spec: Spec, document: dict[str, Any]) -> Self:
        grid, spacing = as_grid(data), tuple(document["data"]["spacing"])
        if origin(grid).coords is None and grid.spacing == (1,) * len(spacing) and not spec.formula:
            grid = like(grid, grid.values)  # a bare array says nothing of its spacing
            grid.spacing = spacing
        return cls.posed(model, grid, spec, bool(document["call"]["trend"]))

    @property
    def _cells(self) -> Cells:
        return Cells(self.grid.values[observed_box(self.grid.values)])

    @cached_property
    def _one_pass(self) -> OnePass | None:
        law, design, values, spec = self.model, self.design, self.grid.values, self.spec
        quick = _takes_one_pass(law, self.grid, spec)
        if not design or not (quick or isinstance(design, Trend)) or table.is_joint(spec.method):
            return None
        found = OnePass.of(
            law if quick and is_autoregression(law) else None, values, design, self.held
        )
        if found and found.sums.box and isinstance(values, Tiled):
            values.observed = found.sums.box
        return found

    @property
    def _needs_loading(self) -> bool:
        return isinstance(self.grid.values, Tiled) and bool(self.design) and not self._one_pass

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own pass."""
        return {name: value for name, value in vars(self).items() if name != "_one_pass"}

    def _about(self, mean: OnePass, beta: Array) -> GridEstimator[Any]:
        if mean.model and self.method_name != "auto":
            return self._prepared(mean.summed(beta), 0.0)
        return self._prepared(self.residuals(beta), 0.0)

    def _by_solver(self, mean: OnePass, theta: Array) -> bool:
        """Whether covariates must take the general way after all."""
        loadable = self.grid.values.size <= LOADABLE and not isinstance(self.design, Trend)
        return loadable and not mean.is_safe(theta[:-1])

    def _settled(
        self, mean: OnePass, estimator: GridEstimator[Any]
    ) -> tuple[GridEstimator[Any], Estimate]:
        """The method takes turns with the sums, until its estimates leave the mean where it is."""
        before, design = mean.start, self.design
        if isinstance(design, Trend) and estimator.variance < 1e-28 * np.sum(
            (before * design.sizes) ** 2
        ):
            raise DataError(_EXPLAINED)
        first = estimator, (estimate := self._estimated(estimator))
        earlier = np.full(len(estimate.theta), np.inf)
        for _ in range(20):
            beta, cov = mean.fitted(estimate.theta, estimator.mean_variance(estimate.theta))
            # Once the estimates stand still, what moves the mean is rounding.
            still = (estimate.theta - earlier) ** 2 <= 1e-8 * estimate.cov.diagonal()
            if still.all() or ((beta - before) ** 2 <= 1e-4 * cov.diagonal()).all():
                break
            estimator, before, earlier = self._about(mean, beta), beta, estimate.theta
            estimate = self._estimated(estimator)
        else:
            estimate.converged = False
        if self._by_solver(mean, estimate.theta):
            return self.in_memory()._by_turns(*first)
        estimate.mean = beta, cov
        estimate.warnings += mean.doubts(estimate.theta[:-1])
        return estimator, estimate

    def _prepared(self, values: Any, mean: float | None, method: str = "") -> GridEstimator[Any]:
        method = method or self.method_name
        return table.prepare(self.model, trimmed(values), mean, method, self.spec.options)

    def _estimated(self, estimator: GridEstimator[Any]) -> Estimate:
        estimator.check_size()
        estimate = estimated(estimator, self.request)
        if self.spec.cov_type == "robust" and not estimator.corrects_kurtosis:
            free = self.request.free(len(estimate.theta))
            estimate.cov += estimator.kurtosis_term(estimate.theta, free)
        return estimate

    def _weigh(self, estimate: Estimate) -> Any:
        """Give the estimate the GLS mean of all the cells, and return the solver."""
        columns = self.regression.stacked()
        system = solver(self.model, estimate.theta, self._cells, columns[:, 1:])
        estimate.correction = Correction(system.solve(columns[:, 0])[1], system.beta_cov)
        estimate.warnings += system.warnings
        return system

    def _by_turns(
        self, estimator: GridEstimator[Any], estimate: Estimate
    ) -> tuple[GridEstimator[Any], Estimate]:
        """The method takes turns with generalised least squares, until the mean has settled."""
        shift, count = np.zeros(self.regression.basis.shape[1]), self.count
        for _ in range(20):
            if not self.model.stationary(estimate.theta):
                raise ModelError(
                    f"method={estimator.name!r} gave estimates that are not stationary, so they "
                    "cannot weight the covariates; use method='auto'."
                )
            system, before = self._weigh(estimate), shift
            assert estimate.correction is not None
            shift = estimate.correction.shift
            residuals = self.regression.residuals[:, 0] - system.design @ shift
            estimator = self._prepared(system.cells.on_grid(residuals), 0.0, estimator.name)
            estimate = self._estimated(estimator)
            if settled := np.sum((system.white @ (shift - before)) ** 2) < 1e-4:
                break
        # The residuals have lost a degree of freedom for each term of the mean.
        estimate.correction = Correction(shift, system.beta_cov * count / (count - len(shift)))
        estimate.converged &= bool(settled) and not system.warnings
        estimate.warnings += system.warnings
        return estimator, estimate


def _takes_one_pass(law: GridLaw, grid: Grid, spec: Spec) -> bool:
    plain = not spec.reml and spec.cov_type != "cluster" and grid.values.size >= LARGE
    return plain and is_autoregression(law) and spec.method in ("auto", table.one_pass_method(law))


def _less(mean: float, block: Array, _: Box) -> Array:
    return minus(block, mean)
