"""A Gaussian model of regions, bound to a value or a gap for each."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from spatlat import _core
from spatlat._types import Array, Sampler
from spatlat.data import passes
from spatlat.data.design import Design, covariates, variables_at
from spatlat.data.grid import Grid, aligned, as_grid, check_cells, in_memory
from spatlat.data.origin import like, origin
from spatlat.data.parsing.formula import named_in
from spatlat.engine.estimator import check_options
from spatlat.engine.problem import Problem
from spatlat.engine.regression import Regression
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError, listing
from spatlat.methods.regions.base import FilterLikelihood
from spatlat.methods.regions.durbin import check_rank, lagged_terms
from spatlat.methods.regions.exact import RegionLikelihood
from spatlat.methods.regions.general import GeneralLikelihood
from spatlat.models.base import Model
from spatlat.models.regions.law import WeightsLaw


@dataclass(frozen=True, eq=False)
class RegionProblem(Problem[WeightsLaw, Grid]):
    """Its vectors, and its design, have a row for each region of W, whether observed or not."""

    kind = "weights"

    #: The mask of the data that are regions of W.
    kept: Array = field(kw_only=True)

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self:
        grid, law = in_memory(as_grid(data)), cls.bound(model, {})
        labels, observed = origin(grid).index, ~np.isnan(grid.values)
        if not observed.any():
            raise DataError("Every value is missing.")
        kept, law = law.kept(labels, observed), law.on(labels, observed)
        if kept.sum() != (n := law.filter.n):
            raise DataError(
                f"W has {n} rows, but the data have {observed.sum()} observed values"
                + f" among {observed.size}; it needs a row for each, or for each that is observed"
                * (not observed.all())
                + "."
            )
        if (huge := np.isinf(grid.values[kept])).any():
            raise DataError(
                f"The value is infinite at {listing(_names(law, grid, kept)[huge], 5)}; set it to "
                "NaN to treat it as missing."
            )
        problem = cls(law, grid, spec, _design(law, grid, kept, spec), kept=kept)
        if problem.lagged or not problem.seen.all():
            check_rank(problem.terms[problem.seen], problem.term_names)
        return problem

    def on_part(self, data: Grid, spec: Spec) -> Self:
        return replace(self, data=data, spec=spec)

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.data.values[self.kept])

    @property
    def names(self) -> pd.Index:
        return _names(self.model, self.data, self.kept)

    @cached_property
    def lagged(self) -> list[int]:
        """The terms whose spatial lags follow the others."""
        return lagged_terms(self.model, super().term_names)

    @property
    def term_names(self) -> tuple[str, ...]:
        own = super().term_names
        return (*own, *(f"W.{own[i]}" for i in self.lagged))

    @cached_property
    def terms(self) -> Array:
        assert self.design is not None
        own = self.design.matrix
        return np.hstack([own, self.model.filter.W @ own[:, self.lagged]]) if self.lagged else own

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.observed, self.terms[self.seen], self.held, ["value"])

    @cached_property
    def root(self) -> Array:
        """The square roots of the case weights."""
        if self.spec.weights is None:
            return np.ones(len(self.seen))
        weights = self.spec.weights[self.kept]
        if (bad := ~((weights > 0) & (weights < np.inf))).any():
            raise DataError(
                f"weights= must be positive and finite, even where the response is missing, but "
                f"is not at {listing(self.names[bad], 5)}. To leave a value out, set it to NaN."
            )
        return np.sqrt(weights)

    def method(self) -> FilterLikelihood:
        if (method := self.spec.method) not in ("auto", "exact"):
            raise ModelError(f"For {self.model}, method must be 'auto' or 'exact', not {method!r}.")
        check_options(RegionLikelihood, self.spec.options)
        check_cells(_core.lag_products(y := self.observed[:, 0], []).cells, y)
        if type(self.model) is WeightsLaw and self.seen.all() and self.spec.weights is None:
            return RegionLikelihood(self.model, y, self.regression.stacked())
        return self.general()

    def general(self) -> GeneralLikelihood:
        regression, residuals = self.regression, np.zeros(len(self.seen))
        y = self.terms @ regression.ordinary
        y[self.seen], residuals[self.seen] = self.observed[:, 0], regression.residuals[:, 0]
        columns = np.column_stack([residuals, self.terms @ regression.basis])
        return GeneralLikelihood(self.model, y, columns, self.seen, self.root)

    def placed(self, values: Array) -> Array:
        """Shaped like the data, with NaN where they have it."""
        array = np.full(self.data.shape, np.nan)
        array[self.kept] = np.where(self.seen, values, np.nan)
        return array

    def shift(self, beta: Array) -> Array:
        return self.regression.correction(beta, np.zeros((len(beta),) * 2)).shift

    def completed(self, theta: Array, beta: Array, drawn: bool = False) -> Array:
        """The values, with each gap at its conditional mean, or `drawn` about it from one seed."""
        y = np.zeros(len(self.seen))
        y[self.seen] = self.observed[:, 0]
        if not self.seen.all():
            general = self.general()
            y[~self.seen] = general.conditional(theta, self.shift(beta))[0]
            if drawn:
                white = np.random.default_rng(0).normal(0, theta[-1] ** 0.5, len(general.gaps))
                noise = general.among.noise(np.array(self.model.coefficients(theta)))
                y[~self.seen] += noise.coloured(white)
        return y

    def innovations(self, theta: Array, beta: Array, y: Array) -> Array:
        rho, lam = self.model.coefficients(theta)
        noise = y - self.terms @ beta - rho * (self.model.filter.W @ y)
        return self.model.whitened(lam, noise, self.root)

    def noise(self, theta: Array, beta: Array) -> Array:
        return self.innovations(theta, beta, self.completed(theta, beta, drawn=True))

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        draw = self.model.sampler(theta, self.terms @ beta, self.root)
        return lambda rng: self.placed(draw(rng))

    def has_mean_of(self, other: Self) -> bool:
        if self.model.spills != other.model.spills or not super().has_mean_of(other):
            return False
        return not self.lagged or np.array_equal(self.terms, other.terms)

    def check_holds(self, restricted: Self) -> None:
        small, fixed, W = restricted.model, restricted.spec.fixed, self.model.filter.W
        kinds = {kind for kind, i in small.structure.items() if fixed.get(small.labels[i]) != 0}
        terms = restricted.terms[:, restricted.held != 0]
        if not np.array_equal(self.kept, restricted.kept):
            fault = "they have other regions"
        elif kinds and abs(small.filter.W - W).max() > 1e-9 * self.model.filter.norm:
            fault = "their W differ"
        elif not np.allclose(ratio := self.root / restricted.root, ratio[0], 1e-9, 0):
            fault = "their case weights differ"
        elif not self._spans(terms):
            fault = "the smaller has covariates that this one lacks"
        elif kinds <= self.model.structure.keys():
            return
        elif kinds == {"error"} and self.model.spills and self._spans(W @ terms):
            return  # the common factor: γ = −ρβ
        else:
            fault = "their kinds of dependence differ"
        raise ModelError(
            f"{small} is not nested in {self.model}, since {fault}; for models that are not "
            "nested use compare()."
        )

    def layout(self) -> dict[str, Any]:
        checks = passes.fingerprint(self.data.values)
        if self.spec.weights is not None:
            checks = np.append(checks, passes.fingerprint(self.root))
        return {"checks": checks}

    def _spans(self, terms: Array) -> bool:
        basis = np.linalg.qr(self.terms)[0]
        left = np.linalg.norm(terms - basis @ (basis.T @ terms), axis=0)
        return bool((left <= 1e-6 * np.linalg.norm(terms, axis=0)).all())


def _names(law: WeightsLaw, grid: Grid, kept: Array) -> pd.Index:
    """For messages: the regions' labels, or else their positions in the data."""
    if (labels := origin(grid).index) is not None:
        return labels[kept]
    return pd.Index(np.flatnonzero(kept)) if law.ids is None else law.ids


def _design(law: WeightsLaw, grid: Grid, kept: Array, spec: Spec) -> Design:
    exog = aligned(grid, spec.exog)
    try:
        return Design(like(grid, np.where(kept, 0.0, np.nan)), exog, spec.formula, spec.mean)
    except DataError:
        frame = variables_at(grid, exog := covariates(grid, exog), np.flatnonzero(kept))
        for name in [*exog, *(named_in(spec.formula, list(frame)) if spec.formula else ())]:
            if (bad := (frame[name].isna() | frame[name].isin([np.inf, -np.inf])).to_numpy()).any():
                raise DataError(
                    f"The covariate {name!r} is missing or not finite at "
                    f"{listing(_names(law, grid, kept)[bad], 5)}. Every region of W needs its "
                    "covariates; fill them in, or drop those rows and build W without them."
                ) from None
        raise
