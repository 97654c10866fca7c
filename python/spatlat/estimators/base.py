"""What every method takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeGuard, TypeVar

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.grid import check_cells, describe
from spatlat.data.neighbours import all_lags, minus, pair_counts
from spatlat.data.tiled import Tiled
from spatlat.errors import DataError
from spatlat.estimators.whitening import innovations, whitened
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Law

M = TypeVar("M", bound=GridLaw)


@dataclass(frozen=True)
class Request:
    """The choices that apply to any method. Parameters go by their position in the model."""

    start: dict[int, float] = field(default_factory=dict)
    fixed: dict[int, float] = field(default_factory=dict)
    cov_type: str = "gaussian"

    def free(self, count: int) -> Array:
        return np.array([i not in self.fixed for i in range(count)], dtype=bool)

    def impose(self, phi: Array) -> Array:
        """A copy of φ with the given starts and fixed values in place."""
        given = self.start | self.fixed
        return np.array([given.get(i, value) for i, value in enumerate(phi)])


@dataclass
class Estimate:
    theta: Array
    cov: Array  # zero in the rows and columns of fixed parameters
    llf: float = np.nan  # NaN if the method has no likelihood
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    df: float = np.inf  # the degrees of freedom of `cov`, for t and F tests


class Estimator(ABC, Generic[M]):
    """A method, with the statistic that it has drawn from one grid.

    A subclass's constructor makes the pass over the data, and takes the method's options as
    keywords. `mean` is the known mean, or None for that of the observed cells.
    """

    name: ClassVar[str]
    takes_gaps: ClassVar[bool] = True
    #: Whether the constructor can draw its statistic from a `Tiled` in place of an array.
    takes_tiles: ClassVar[bool] = False
    cov_types: ClassVar[tuple[str, ...]] = ("gaussian", "robust")
    #: Whether `estimate` makes its own robust covariance, which then needs no `kurtosis_term`.
    corrects_kurtosis: ClassVar[bool] = False
    #: Whether the grid's edge adds an error that the standard errors leave out.
    feels_edge: ClassVar[bool] = False

    #: The number of cells that the method uses.
    nobs: int
    #: The share of an observed cell's neighbours that are observed too, if the pass measured it.
    coverage: float | None = None
    #: The factor by which the method's weighting of cells raises every variance.
    inflation = 1.0

    def __init__(
        self, model: M, values: Any, mean: float | None, cells: _core.Moments | None = None
    ) -> None:
        if isinstance(values, Tiled):
            values = values[values.observed]
        self.model, self.values = model, values
        self.cells = cells or _core.lag_products(values, []).cells
        self.mean, self.mean_is_known = self.cells.mean if mean is None else mean, mean is not None
        self.nobs = int(self.cells.count)
        check_cells(self.cells, values)
        _check_extent(model, values)
        if not self.has_gaps:
            self.coverage = 1.0
        elif not self.takes_gaps:
            raise DataError(
                f"method={self.name!r} needs a complete grid, and this one has "
                f"{values.size - self.nobs} missing cells; method='debiased' or 'auto' takes gaps."
            )

    @classmethod
    def suits(cls, model: Law) -> bool:
        return isinstance(model, GridLaw)

    @classmethod
    def affords(cls, model: M, values: Array) -> bool:
        """Among the algorithms that share a name, whether this one can take this grid."""
        return True

    @abstractmethod
    def estimate(self, request: Request) -> Estimate: ...

    @property
    def has_gaps(self) -> bool:
        return self.cells.count < self.values.size

    def centred(self) -> Array:
        """The grid less its mean, with zeros in the gaps."""
        return _core.centred(self.values, self.mean).reshape(self.values.shape)

    def residuals(self) -> Array:
        """The grid less its mean, with NaN in the gaps."""
        return minus(self.values, self.mean)

    def mean_variance(self, theta: Array) -> float:
        """The variance of the mean of the observed cells."""
        model, count = self.model, self.cells.count
        if isinstance(model, RationalLaw):
            if not model.regular(theta):
                return float(model.density(theta, np.zeros(model.ndim))) / count
            if (q := self.coverage) is not None:
                # The observed cells are taken as a random share q of a solid region.
                cell = model.lag_table(theta, (0,) * model.ndim).item() if q < 1 else 0
                return (
                    q * model.window_variance(theta, self.values.shape) + (1 - q) * cell
                ) / count
        reach = model.extent(theta, all_lags(self.values.shape))
        pairs = pair_counts(~np.isnan(self.values), reach)
        return float(np.vdot(pairs, model.lag_table(theta, reach))) / count**2

    def kurtosis_term(self, theta: Array, free: Array) -> Array:
        """What noise that is not Gaussian adds to the covariance (Robinson and Vidal Sanz 2006).

        If the scale is a free parameter, only its variance changes.
        """
        regular = self.model.regular(theta)
        noise = (whitened if regular else innovations)(self.model, theta, self.residuals())
        excess = np.nanmean(noise**4) / np.nanmean(noise**2) ** 2 - 3
        direction = np.zeros(len(theta))
        if self.model.scaled and free[-1]:
            direction[-1] = theta[-1]
        else:
            slope, scatter = self.model.score_moments(theta)
            direction[free] = invert(scatter[np.ix_(free, free)]) @ slope[free]
        return excess * self.inflation / self.nobs * np.outer(direction, direction)

    def check_size(self) -> None:
        """Refuse to estimate from too few cells."""
        needed = len(self.model.labels) + 1
        if self.cells.count < 3 * needed or self.nobs <= needed:
            raise DataError(
                f"The grid is too small or has too many gaps: method={self.name!r} can use "
                f"{self.nobs} of its {describe(self.values.shape)} cells, too few for the "
                f"{needed} parameters of {self.model}."
            )


def is_autoregression(model: Law) -> TypeGuard[RationalLaw]:
    """Whether the inverse spectrum is a finite filter: a SAR or a CAR."""
    return isinstance(model, RationalLaw) and model.ma is None


def invert(information: Array) -> Array:
    """The inverse, whatever the units of the parameters. A singular direction comes out huge."""
    scale = np.sqrt(np.abs(np.diag(information)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    vectors /= scale[:, None]
    return (vectors / np.maximum(values, 1e-14)) @ vectors.T


def sandwich(bread: Array, meat: Array | None, free: Array) -> Array:
    """bread⁻¹ meat bread⁻¹, or bread⁻¹ alone, over the free parameters; zero elsewhere."""
    block = np.ix_(free, free)
    inverse, cov = invert(bread[block]), np.zeros(bread.shape)
    cov[block] = inverse if meat is None else inverse @ meat[block] @ inverse
    return cov


def _check_extent(model: GridLaw, values: Array) -> None:
    needed = np.add(model.reach, 1)
    if isinstance(model, RationalLaw):
        needed = np.maximum(needed, np.ptp(model.expansion.offsets, axis=0) + 1)
    if (needed > values.shape).any():
        raise DataError(
            f"The grid is too small: its observed cells span {describe(values.shape)}, and {model} "
            f"needs at least {describe(tuple(needed))}."
        )
