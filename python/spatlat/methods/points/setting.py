"""What the methods at points need of a problem."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from spatlat._types import Array
from spatlat.data.places import positions
from spatlat.data.points import Points, observed
from spatlat.data.sites import Sites
from spatlat.engine.problem import Problem
from spatlat.engine.regression import Regression
from spatlat.errors import DataError
from spatlat.methods.points.coordinates import Coordinates
from spatlat.models.points.component import Scales
from spatlat.models.points.field import Field
from spatlat.models.points.law import PointLaw


@dataclass(frozen=True, eq=False)
class PointSetting(Problem[PointLaw, Points]):
    @property
    def field(self) -> Field:
        return self.model.field

    @cached_property
    def mean_labels(self) -> tuple[str, ...]:
        return tuple(self.model.mean_labels(self.term_names))

    @cached_property
    def observed(self) -> Array:
        return self.spec.transform.forward(self.data.values)

    @cached_property
    def counts(self) -> Array:
        return np.count_nonzero(~np.isnan(self.observed), axis=0)

    @cached_property
    def terms(self) -> Array:
        """[rows, terms of the mean]; NaN in a row with no values whose covariates are unknown."""
        if self.design is None:
            return np.ones((len(self.data), int(self.spec.mean)))
        if len(self.design.matrix) == len(self.data):
            return self.design.matrix
        return self.design.at(self.data, self.design.exog, np.arange(len(self.data)))

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.observed, self.terms, self.held, self.data.columns)

    @cached_property
    def scales(self) -> Scales:
        rows, coords = observed(self.data), self.data.coords
        coords = coords if len(rows) == len(coords) else coords[rows]
        places = positions(coords, True) if self.data.lonlat else coords
        diameter = math.hypot(*(np.ptp(column) for column in places.T)) or 1.0
        spread = np.sqrt(np.nanmean(self.regression.residuals**2, axis=0))
        spacing = diameter / len(rows) ** (1 / self.data.ndim)
        # Clusters, or one stray place, leave most of the box empty.
        few = np.unique(places[:: 1 + len(places) // 4000], axis=0)
        near = np.median(KDTree(few).query(few, [2])[0])
        near *= 3 * (1 + len(places) // 4000) ** (-1 / self.data.ndim)
        spacing /= 4 ** math.floor(math.log(max(spacing / near, 1), 4) + 0.1)
        return Scales(spacing, diameter, np.where(spread > 0, spread, 1))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.field, self.scales, self.spec.fixed)

    @cached_property
    def sites(self) -> Sites:
        """Without a nugget, a value that is given twice counts once."""
        sites = Sites.of(positions(self.data.coords, self.data.lonlat), self.observed)
        if self.field.has_noise or sites.visit[-1] == sites.place[-1]:
            return sites
        keys, values = sites.place * self.data.nvars + sites.variable, self.at(sites, self.observed)
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        if (differs := values != values[first][same]).any():
            i = int(differs.argmax())
            raise DataError(
                f"Rows {sites.row[first[same[i]]]} and {sites.row[i]} give different values of "
                f"{self.data.columns[sites.variable[i]]!r} at one place, which {self.model} "
                "cannot explain; add sl.Nugget() to it."
            )
        kept = sites.take(first)
        return Sites(kept.positions, kept.row, kept.variable, kept.place, kept.place)

    @cached_property
    def columns(self) -> Array:
        """[sites, 1 + k]: the least-squares residuals, then the design of their correction."""
        sites, regression = self.sites, self.regression
        columns = regression.columns(self.terms[sites.row], sites.variable)
        return np.column_stack([self.at(sites, regression.residuals), columns])

    def centred(self, shift: Array) -> Array:
        """`columns`, with the residuals from the corrected mean."""
        columns = self.columns.copy()
        columns[:, 0] -= columns[:, 1:] @ shift
        return columns

    @staticmethod
    def at(sites: Sites, table: Array) -> Array:
        return table[sites.row, sites.variable]

    def log_jacobian(self, nobs: int) -> float:
        if (transform := self.spec.transform).name is None:
            return 0.0
        slopes = np.column_stack([transform.log_slopes(x) for x in self.data.values.T])
        return float(np.nansum(slopes if self.field.has_noise else self.at(self.sites, slopes)))
