"""A model, points and the user's choices; and what a fit makes of them."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from spatlat._types import Array
from spatlat.data.design import Design
from spatlat.data.places import positions
from spatlat.data.points import Points, observed
from spatlat.data.sites import Sites
from spatlat.data.transform import Transform
from spatlat.errors import DataError, ModelError
from spatlat.estimators.points.coordinates import Coordinates
from spatlat.estimators.points.regression import Regression
from spatlat.estimators.solution import Solution
from spatlat.models.points.component import Scales
from spatlat.models.points.field import Field
from spatlat.models.points.law import PointLaw


@dataclass(frozen=True)
class PointProblem:
    model: PointLaw
    points: Points
    method: str
    mean: bool
    start: dict[str, float]
    fixed: dict[str, float]
    cov_type: str
    options: dict[str, Any]
    design: Design | None
    transform: Transform

    def __post_init__(self) -> None:
        if len(set(self.labels)) < len(self.labels):
            raise ModelError(f"A covariate has the name of a parameter of {self.model}; rename it.")
        self.model.refuse_unknown([*self.start, *self.fixed], self.mean_labels)

    @property
    def field(self) -> Field:
        return self.model.field

    @cached_property
    def mean_labels(self) -> list[str]:
        return self.model.mean_labels(self.design.labels if self.design else ["const"] * self.mean)

    @property
    def labels(self) -> tuple[str, ...]:
        return (*self.model.labels, *self.mean_labels)

    @cached_property
    def values(self) -> Array:
        """[rows, variables], on the model's scale."""
        return self.transform.forward(self.points.values)

    @cached_property
    def counts(self) -> Array:
        return np.count_nonzero(~np.isnan(self.values), axis=0)

    @cached_property
    def terms(self) -> Array:
        """[rows, terms of the mean]; NaN in a row with no values whose covariates are unknown."""
        if self.design is None:
            return np.ones((len(self.points), int(self.mean)))
        if len(self.design.matrix) == len(self.points):
            return self.design.matrix
        return self.design.at(self.points, self.design.exog, np.arange(len(self.points)))

    @cached_property
    def regression(self) -> Regression:
        held = np.array([self.fixed.get(label, np.nan) for label in self.mean_labels])
        shape = self.points.nvars, self.terms.shape[1]
        return Regression(self.values, self.terms, held.reshape(shape), self.points.columns)

    @cached_property
    def scales(self) -> Scales:
        rows, coords = observed(self.points), self.points.coords
        coords = coords if len(rows) == len(coords) else coords[rows]
        places = positions(coords, True) if self.points.lonlat else coords
        diameter = math.hypot(*(np.ptp(column) for column in places.T)) or 1.0
        spread = np.sqrt(np.nanmean(self.regression.residuals**2, axis=0))
        spacing = diameter / len(rows) ** (1 / self.points.ndim)
        # Clusters, or one stray place, leave most of the box empty.
        few = np.unique(places[:: 1 + len(places) // 4000], axis=0)
        near = np.median(KDTree(few).query(few, [2])[0])
        near *= 3 * (1 + len(places) // 4000) ** (-1 / self.points.ndim)
        spacing /= 4 ** math.floor(math.log(max(spacing / near, 1), 4) + 0.1)
        return Scales(spacing, diameter, np.where(spread > 0, spread, 1))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.field, self.scales, self.fixed)

    @cached_property
    def sites(self) -> Sites:
        """Without a nugget, a value that is given twice counts once."""
        sites = Sites.of(positions(self.points.coords, self.points.lonlat), self.values)
        if self.field.has_noise or sites.visit[-1] == sites.place[-1]:
            return sites
        keys, values = sites.place * self.points.nvars + sites.variable, self.at(sites, self.values)
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        if (differs := values != values[first][same]).any():
            i = int(differs.argmax())
            raise DataError(
                f"Rows {sites.row[first[same[i]]]} and {sites.row[i]} give different values of "
                f"{self.points.columns[sites.variable[i]]!r} at one place, which {self.model} "
                "cannot explain; add sl.Nugget() to it."
            )
        kept = sites.take(first)
        return Sites(kept.positions, kept.row, kept.variable, kept.place, kept.place)

    @cached_property
    def data(self) -> Array:
        """[sites, 1 + k]: the least-squares residuals, then the design of their correction."""
        sites, regression = self.sites, self.regression
        columns = regression.columns(self.terms[sites.row], sites.variable)
        return np.column_stack([self.at(sites, regression.residuals), columns])

    @staticmethod
    def at(sites: Sites, table: Array) -> Array:
        return table[sites.row, sites.variable]

    @cached_property
    def log_jacobian(self) -> float:
        """What the transform adds to a log-likelihood, so that it is one of the data."""
        if self.transform.name is None:
            return 0.0
        slopes = np.column_stack([self.transform.log_slopes(x) for x in self.points.values.T])
        return float(np.nansum(slopes if self.field.has_noise else self.at(self.sites, slopes)))


@dataclass
class PointFit:
    problem: PointProblem
    method: str
    theta: Array
    cov: Array
    #: What `problem.regression` adds to least squares, and its covariance.
    correction: Array
    correction_cov: Array
    llf: float  # on the model's scale
    converged: bool
    warnings: list[str] = field(default_factory=list)

    def trend(self, terms: Array | None = None) -> Array:
        """[rows, variables]: the fitted mean for those terms; by default, at the data."""
        terms = self.problem.terms if terms is None else terms
        return self.problem.regression.trend(terms, self.correction)

    def centred_data(self) -> Array:
        """`problem.data`, with the residuals from the fitted mean."""
        data = self.problem.data.copy()
        data[:, 0] -= data[:, 1:] @ self.correction
        return data

    def solution(self) -> Solution:
        problem, basis = self.problem, self.problem.regression.basis
        all_count = problem.field.has_noise or self.method == "whittle"
        return Solution(
            problem.model,
            self.method,
            problem.labels,
            np.append(self.theta, problem.regression.coefficients(self.correction)),
            block_diag(self.cov, basis @ self.correction_cov @ basis.T)[: len(problem.labels)],
            self.llf + problem.log_jacobian,
            int(problem.counts.sum()) if all_count else len(problem.sites),
            len(problem.labels) - len(problem.fixed),
            self.converged,
            self.warnings,
        )
