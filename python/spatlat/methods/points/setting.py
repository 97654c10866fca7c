"""What the methods at points need of a problem."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatlat import _core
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
from spatlat.models.points.nearness import Frame, Nearness
from spatlat.models.points.simple import Noise


class StandIns(NamedTuple):
    """For the values that are under a detection limit. The tables are shaped like the data."""

    values: Array
    variances: Array
    expected: Array  # each value, given all the data
    predicted: tuple[Array, Array]  # its mean and standard deviation, given the others
    height: float  # what the limits add to the Gaussian llf of the stand-ins
    theta: Array  # at which they were matched
    converged: bool


@dataclass(frozen=True, eq=False)
class PointSetting(Problem[PointLaw, Points]):
    stand_ins: StandIns | None = None
    #: In which neighbours are sought, if it is not to follow the parameters.
    metric: Array | None = None
    #: The gain in llf that is too small to search for.
    tolerance: float = 1e-5

    @property
    def field(self) -> Field:
        return self.model.field

    @cached_property
    def mean_labels(self) -> tuple[str, ...]:
        return tuple(self.model.mean_labels(self.term_names))

    @cached_property
    def given(self) -> Array:
        """The values and any limits, on the model's scale."""
        return self.spec.transform.forward(self.data.values)

    @cached_property
    def observed(self) -> Array:
        return self.stand_ins.values if self.stand_ins else self.given

    @cached_property
    def known_errors(self) -> Array:
        """Their variances on the model's scale, to first order."""
        if self.data.error is None:
            return np.broadcast_to(0.0, self.data.values.shape)
        return np.nan_to_num(self.data.error * np.exp(self.log_slopes)) ** 2

    @property
    def has_limits(self) -> bool:
        return self.data.below is not None and bool(self.data.below.any())

    @cached_property
    def censored(self) -> Array:
        """Those of the sites that are limits."""
        below = self.data.below
        return np.zeros(0, int) if below is None else np.flatnonzero(self.at(self.sites, below))

    @property
    def is_noisy(self) -> bool:
        """Whether two values at one place may differ."""
        return self.field.has_noise or self.has_limits or bool(self.known_errors.any())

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
        scatter = np.atleast_2d(np.cov((places - places[0]).T, bias=True))
        if self.data.lonlat:
            scatter = np.diag([*[scatter[:3, :3].trace() / 2] * 2, *scatter.diagonal()[3:]])
        if all(getattr(x, "by_axis", isinstance(x, Noise)) for x in self.field.parts):
            sizes = np.sqrt(scatter.diagonal())[
                [0, 1, 1, -1][: places.shape[1]] if self.data.lonlat else ...
            ]
            places = places / np.where(sizes > 0, sizes, 1)
        diameter = math.hypot(*(np.ptp(column) for column in places.T)) or 1.0
        spread = np.sqrt(np.nanmean(self.regression.residuals**2, axis=0))
        spacing = diameter / len(rows) ** (1 / self.data.ndim)
        # Clusters, or one stray place, leave most of the box empty.
        few = np.unique(places[:: 1 + len(places) // 4000], axis=0)
        near = np.median(KDTree(few).query(few, [2])[0])
        near *= 3 * (1 + len(places) // 4000) ** (-1 / self.data.ndim)
        spacing /= 4 ** math.floor(math.log(max(spacing / near, 1), 4) + 0.1)
        return Scales(spacing, diameter, np.where(spread > 0, spread, 1), scatter)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.field, self.scales, self.spec.fixed)

    @cached_property
    def sites(self) -> Sites:
        """Without a nugget, a value that is given twice counts once."""
        sites = Sites.of(positions(self.data.coords, self.data.lonlat), self.given)
        sites.errors = self.at(sites, self.known_errors)
        if self.stand_ins:
            sites.errors = sites.errors + self.at(sites, self.stand_ins.variances)
        if self.is_noisy or sites.visit[-1] == sites.place[-1]:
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
    def known_nearness(self) -> dict[bytes, Nearness]:
        return {}

    def nearness(self, theta: Array) -> Nearness:
        """The same object, for as long as the rounded metric is the same."""
        sites, known = self.sites, self.known_nearness
        if known and self.metric is None and self.field.is_isotropic(theta):
            return next(iter(known.values()))
        places, marks = sites.positions[sites.firsts], self._marks
        metric = self.field.metric(theta, places) if self.metric is None else self.metric
        frame = Frame(places, metric, marks)
        if (key := frame.shape.tobytes()) not in known:
            known.clear()
            known[key] = Nearness(sites, frame, marks)
        return known[key]

    @cached_property
    def _marks(self) -> Array:
        """A number for each visit that no change of units, or of the order of the rows, alters."""
        sizes = np.abs(self.given - np.nanmean(self.given, axis=0))
        sizes = self.at(self.sites, sizes / (np.nanmean(sizes, axis=0) + 1e-300))
        return np.add.reduceat(sizes, self.sites.firsts).astype(np.float32)

    def reach(self, effort: float = 1) -> tuple[int, int, float]:
        """For local kriging: the nearest values of each variable, those from each sparser subset,
        and the growth of a squared radius between subsets that marks a gap."""
        return _core.usual_reach(self.data.ndim, effort / self.data.nvars**0.6)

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

    @property
    def log_slopes(self) -> Array:
        return np.column_stack([self.spec.transform.log_slopes(x) for x in self.data.values.T])

    def log_jacobian(self, nobs: int) -> float:
        height = self.stand_ins.height if self.stand_ins else 0.0
        if self.spec.transform.name is None:
            return height
        slopes = self.log_slopes if self.data.below is None else self.log_slopes * ~self.data.below
        return height + float(np.nansum(slopes if self.is_noisy else self.at(self.sites, slopes)))
