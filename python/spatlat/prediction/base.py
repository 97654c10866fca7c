"""What every `predict` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

from scipy.special import ndtri

from spatlat._types import Array
from spatlat.data.transform import Transform
from spatlat.errors import ModelError
from spatlat.prediction.widening import Widening

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from spatlat.plots.charts import Chart


@dataclass(frozen=True, repr=False)
class Prediction:
    """The predictive `mean` and `std`: arrays for a grid, and DataFrames for points."""

    mean: Any
    std: Any
    #: The positions along each axis of a grid, or the coordinates of the points.
    coords: dict[str, Array]
    #: Reasons to doubt the prediction, in plain words.
    warnings: list[str]
    #: The quantile for a Gaussian score, if it is not mean + score × std.
    _at_score: Callable[[float], Any] | None = field(default=None, kw_only=True)

    def quantile(self, level: float) -> Any:
        """Shaped like `mean`. Unlike `std`, it allows for the parameters having been estimated.

        After a transform the distribution is skewed, and so are these.
        """
        _check_chance("A quantile's level", level)
        score = float(ndtri(level))
        return self._at_score(score) if self._at_score else self.mean + score * self.std

    def conf_int(self, alpha: float = 0.05) -> tuple[Any, Any]:
        """The lower and upper limits that hold a new value with chance 1 − alpha."""
        _check_chance("alpha", alpha)
        return self.quantile(alpha / 2), self.quantile(1 - alpha / 2)

    def plot(self) -> "Figure":
        """Maps of `mean` and `std`; for a panel, the first few series with their 95% bands."""
        from spatlat.plots.charts import figure

        return figure(self._charts(), columns=2)

    def _charts(self) -> "list[Chart]":
        from spatlat.plots.prediction import prediction_charts

        return prediction_charts(self.mean, self.std, self.coords, self.conf_int)

    def __repr__(self) -> str:
        shape = getattr(self.mean, "shape", None) or tuple(map(len, self.coords.values()))
        return f"<{type(self).__name__} of shape {shape}, with mean and std>"


def brought_back(
    transform: Transform,
    mean: Array,
    std: Array,
    coords: dict[str, Array],
    warnings: list[str],
    wrap: Callable[[Array], Any],
    widening: Widening | None = None,
) -> Prediction:
    """From a Gaussian prediction on the model's scale to one on the data's."""
    level, spread = map(wrap, transform.moments(mean, std))
    at_score = partial(_at_score, transform, mean, std, wrap, widening)
    return Prediction(level, spread, coords, warnings, _at_score=at_score)


def _at_score(
    transform: Transform,
    mean: Array,
    std: Array,
    wrap: Callable[[Array], Any],
    widening: Widening | None,
    score: float,
) -> Any:
    return wrap(transform.back(mean + (widening.factor(score) if widening else score) * std))


def _check_chance(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ModelError(f"{name} must be one number between 0 and 1, not {value!r}.")
