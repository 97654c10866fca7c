"""A lag or error model, bound to a value for each site."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spatlat import _core
from spatlat._types import Array, Sampler
from spatlat.data import passes
from spatlat.data.design import Design
from spatlat.data.grid import Grid, aligned, as_grid, check_cells, in_memory
from spatlat.data.origin import origin
from spatlat.engine.estimator import check_options
from spatlat.engine.problem import Problem
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.methods.regions.exact import RegionLikelihood
from spatlat.models.base import Model
from spatlat.models.regions.law import WeightsLaw


@dataclass(frozen=True, eq=False)
class RegionProblem(Problem[WeightsLaw, Grid]):
    kind = "weights"

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self:
        grid = in_memory(as_grid(data))
        design = Design(grid, aligned(grid, spec.exog), spec.formula, spec.mean)
        law = cls.bound(model, {}).on(origin(grid).index, ~np.isnan(grid.values))
        count, n = len(design.matrix), law.filter.n
        if count != n == grid.values.size:
            raise DataError(
                f"{n - count} of the {n} values are missing, and W must have a row for each "
                "observed site alone. Drop those rows and columns, or use "
                "sl.lattice_weights(~np.isnan(data))."
            )
        if count != n:
            raise DataError(f"W has {n} rows, but the data have {count} observed values.")
        return cls(law, grid, spec, design)

    def method(self) -> RegionLikelihood:
        if (method := self.spec.method) not in ("auto", "exact"):
            raise ModelError(f"For {self.model}, method must be 'auto' or 'exact', not {method!r}.")
        check_options(RegionLikelihood, self.spec.options)
        check_cells(_core.lag_products(y := self.observed[:, 0], []).cells, y)
        return RegionLikelihood(self.model, y, self.regression.stacked())

    def placed(self, values: Array) -> Array:
        """Shaped like the data, with NaN where they have it."""
        array = np.full(self.data.shape, np.nan)
        array[~np.isnan(self.data.values)] = values
        return array

    def innovations(self, rho: float, beta: Array) -> Array:
        y, trend = self.observed[:, 0], self.regression.terms @ beta
        return y - trend - rho * (self.model.filter.W @ (y if self.model.spills else y - trend))

    def noise(self, theta: Array, beta: Array) -> Array:
        return self.innovations(theta[0], beta)

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        draw = self.model.sampler(theta, self.regression.terms @ beta, np.ones(len(self.observed)))
        return lambda rng: self.placed(draw(rng))

    def has_mean_of(self, other: Self) -> bool:
        return self.model.spills == other.model.spills and super().has_mean_of(other)

    def layout(self) -> dict[str, Any]:
        return {"checks": passes.fingerprint(self.data.values)}
