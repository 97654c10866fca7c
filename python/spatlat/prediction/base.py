"""What every `predict` returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from spatlat._progress import working
from spatlat._types import Array
from spatlat.data.origin import Data
from spatlat.data.points import Points
from spatlat.data.transform import Transform
from spatlat.errors import ModelError, listing
from spatlat.prediction.frames import as_frame
from spatlat.prediction.widening import Widening

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spatlat.plots.charts import Chart


class Distribution(Protocol):
    """Of what is predicted, on the data's scale. Its answers are laid out as the mean is."""

    def quantile(self, score: float) -> Any:
        """At the level that a Gaussian score has."""

    def exceedance(self, threshold: Any) -> Any:
        """For a number, or one for each variable."""


@dataclass(frozen=True, repr=False)
class Prediction:
    """The predictive `mean` and `std`: arrays for a grid, and DataFrames for points."""

    mean: Any
    std: Any
    #: The positions along each axis of a grid, or the coordinates of the points.
    coords: dict[str, Array]
    #: Reasons to doubt the prediction, in plain words.
    warnings: list[str]
    #: None for the Gaussian with that mean and std.
    _distribution: Distribution | None = field(default=None, kw_only=True)
    #: A GeoSeries, if the places came as one.
    _geometry: Any = field(default=None, kw_only=True)

    def quantile(self, level: float) -> Any:
        """Shaped like `mean`. Unlike `std`, it allows for the parameters having been estimated.

        After a transform the distribution is skewed, and so are these.
        """
        _check_chance("A quantile's level", level)
        score = float(ndtri(level))
        if self._distribution is None:
            return self.mean + score * self.std
        return self._distribution.quantile(score)

    def exceedance(self, threshold: float | Mapping[Any, float]) -> Any:
        """The chance of a value greater than the threshold: shaped like `mean`, and the inverse of
        `quantile`. A mapping gives a threshold for each variable, or for each site of a panel.
        """
        threshold = _checked_threshold(threshold, self.mean)
        if self._distribution is not None:
            return self._distribution.exceedance(threshold)
        known, gap = self.std == 0, self.mean - threshold  # these may be lazy
        return ndtr(gap / (self.std + known)) * ~known + (known & (gap > 0))

    def to_frame(self) -> pd.DataFrame:
        """A row for each place or cell: its coordinates, `mean` and `std`.

        Several variables have `zinc_mean`, `zinc_std` and so on. Places that had a geometry give a
        GeoDataFrame.
        """
        return as_frame(self.mean, self.std, self.coords, self._geometry)

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and upper limits that hold a new value with chance 1 − alpha."""
        _check_chance("alpha", alpha)
        return self.quantile(alpha / 2), self.quantile(1 - alpha / 2)

    @working("plotting")
    def plot(self) -> "Figure":
        """Maps of `mean` and `std`; for a panel, the first few series with their 95% bands."""
        from spatlat.plots.charts import figure

        return figure(self._charts(), columns=2)

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.prediction import prediction_charts

        return prediction_charts(self.mean, self.std, self.coords, self.conf_int, self._geometry)

    def __repr__(self) -> str:
        shape = getattr(self.mean, "shape", None) or tuple(map(len, self.coords.values()))
        return f"<{type(self).__name__} of shape {shape}, with mean and std>"


_Kind = TypeVar("_Kind", bound=Prediction)


def extended(found: Prediction, kind: type[_Kind], **more: Any) -> _Kind:
    """The prediction as a subclass. `more` holds its further fields, and any that are to change."""
    return kind(**{x.name: getattr(found, x.name) for x in fields(Prediction)} | more)


@dataclass(frozen=True)
class Gaussian:
    """A `Distribution` that is Gaussian on the model's scale, but for any widening."""

    transform: Transform
    mean: Array
    std: Array
    wrap: Callable[[Array], Any] = np.asarray
    widening: Widening | None = None

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation on the data's scale."""
        return self.transform.moments(self.mean, self.std)

    def quantile(self, score: float) -> Any:
        factor = self.widening.factor(score) if self.widening else score
        with np.errstate(over="ignore"):
            return self.wrap(self.transform.back(self.mean + factor * self.std))

    def exceedance(self, threshold: Any) -> Any:
        gap = self.mean - self.transform.cut(threshold)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            score = np.where((gap == 0) & (self.std == 0), -np.inf, gap / self.std)
        return self.wrap(self.widening.chance(score) if self.widening else ndtr(score))


def brought_back(
    transform: Transform,
    mean: Array,
    std: Array,
    coords: dict[str, Array],
    warnings: list[str],
    wrap: Callable[[Array], Any],
    widening: Widening | None = None,
    *,
    data: Data | None = None,
    geometry: Any = None,
) -> Prediction:
    """From a Gaussian prediction on the model's scale to one on the data's.

    Given the `data`, it adds to the warnings if it lies far above them. The caller emits those.
    """
    level, spread = transform.moments(mean, std)
    if data is not None and transform.name:
        largest = np.nanmax(data.values, axis=0 if (points := isinstance(data, Points)) else None)
        warnings = warnings + far_above(transform, level, largest, points)
    law = Gaussian(transform, mean, std, wrap, widening)
    return Prediction(
        wrap(level), wrap(spread), coords, warnings, _distribution=law, _geometry=geometry
    )


def far_above(transform: Transform, level: Array, largest: Any, points: bool = False) -> list[str]:
    """`largest` is the largest datum, or that of each variable."""
    if not (far := (level > 10 * largest) & (largest > 0)).any():
        return []
    cure = "Look for a covariate far outside its range in the data, or set bounds=."
    if transform.name == "log":
        cure = (
            "The usual cause is a tiny number in place of zero, whose logarithm inflates the "
            "variance. "
            + "Mark such values as detection limits, with sl.Points(..., below=), or use " * points
            + "Use " * (not points)
            + "transform='sqrt'. The median, quantile(0.5), suffers less than the mean."
        )
    top = np.broadcast_to(largest, level.shape)[far].max()
    return [f"Some predictions are over ten times the largest value in the data, {top:.4g}. {cure}"]


def _checked_threshold(given: Any, mean: Any) -> Any:
    numbers = [given]
    if by_name := isinstance(given, Mapping | pd.Series) and isinstance(
        mean, Mapping | pd.DataFrame
    ):
        if absent := [name for name in mean if name not in given]:
            raise ModelError(f"The threshold is missing for {listing(absent, 5)}.")
        numbers = [given[name] for name in mean]
    if not all(isinstance(x, Real) and not np.isnan(float(x)) for x in numbers):
        raise ModelError(
            "The threshold must be one number, or map the name of each variable to one; "
            f"not {given!r}."
        )
    return np.array(numbers, float) if by_name else float(given)


def _check_chance(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ModelError(f"{name} must be one number between 0 and 1, not {value!r}.")
