"""What the methods for grids share."""

from typing import Any, ClassVar, TypeGuard, TypeVar

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.grid import check_cells, describe
from spatlat.data.neighbours import all_lags, minus, pair_counts
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.engine.estimator import Estimate, Estimator
from spatlat.engine.linear import invert
from spatlat.engine.search import SmoothLikelihood
from spatlat.errors import DataError
from spatlat.methods.grids.doubts import grid_doubts
from spatlat.methods.grids.whitening import innovations, whitened
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.law import Domain, Law

M = TypeVar("M", bound=GridLaw)


class GridEstimator(Estimator[M]):
    """`mean` is the known mean, or None for that of the observed cells."""

    takes_gaps: ClassVar[bool] = True
    #: Whether the constructor can draw its statistic from a `Tiled` in place of an array.
    takes_tiles: ClassVar[bool] = False
    #: Whether `estimate` makes its own robust covariance, which then needs no `kurtosis_term`.
    corrects_kurtosis: ClassVar[bool] = False
    #: Whether the grid's edge adds an error that the standard errors leave out.
    feels_edge: ClassVar[bool] = False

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
        self.nobs, self.variance = int(self.cells.count), self.cells.variance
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

    def domains(self) -> list[Domain]:
        plain = [*[Domain()] * (len(self.model.labels) - 1), Domain(0, log=True)]
        return self.model.domains(self.variance) or plain

    def doubts(self, estimate: Estimate) -> list[str]:
        shape = self.values.shape if self.feels_edge else None
        return grid_doubts(self.model, estimate, self.cells, shape)

    def left_out(self, theta: Array) -> Array | float:
        if not (
            self.feels_edge and isinstance(self.model, RationalLaw) and self.model.regular(theta)
        ):
            return 0.0
        share = self.model.averages(theta[:-1]).edge_variance(self.values.shape)
        return np.append(np.full(len(theta) - 1, min(share, 3.0) * (share > 0.01)), 0)

    def widest_errors(self, theta: Array) -> Array:
        if isinstance(self.model, RationalLaw):
            return np.append(np.full(len(theta) - 1, 2.0), np.inf)
        return super().widest_errors(theta)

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

    def mean_cov(self, theta: Array) -> Array:
        """A mean that is given has no variance. A large table of lags would take too long."""
        dear = self.nobs > WHOLE and not isinstance(self.model, RationalLaw)
        if self.mean_is_known or dear:
            return super().mean_cov(theta)
        if not (self.model.regular(theta) and self.model.split(theta)[1] > 0):
            raise self.refusal(theta)
        return np.full((1, 1), self.mean_variance(theta))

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


class GridLikelihood(GridEstimator[M], SmoothLikelihood[M]):
    def starts(self) -> list[Array]:
        return self.model.starts(self.values, self.variance)

    def limits(self) -> list[Domain] | None:
        return self.model.domains(self.variance)

    def canonical(self, phi: Array) -> Array:
        return self.model.canonical(phi)

    def information(self, theta: Array) -> Array:
        return self.weight * self.model.information(theta)

    def score_variance(self, theta: Array) -> Array | None:
        return None if self.inflation == 1 else self.inflation * self.information(theta)


def is_autoregression(model: Law) -> TypeGuard[RationalLaw]:
    """Whether the inverse spectrum is a finite filter: a SAR or a CAR."""
    return isinstance(model, RationalLaw) and model.ma is None


def _check_extent(model: GridLaw, values: Array) -> None:
    needed = np.add(model.reach, 1)
    if isinstance(model, RationalLaw):
        needed = np.maximum(needed, np.ptp(model.expansion.offsets, axis=0) + 1)
    if (needed > values.shape).any():
        raise DataError(
            f"The grid is too small: its observed cells span {describe(values.shape)}, and {model} "
            f"needs at least {describe(tuple(needed))}."
        )
