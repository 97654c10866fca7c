"""What the rest of the package may ask of any model."""

import copy
import math
import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatlat._types import Array, Params, Shape
from spatlat.errors import ModelError, listing

#: The most cells of any array that a model makes on its own account.
MAX_CELLS = 1 << 29


class Domain(NamedTuple):
    """The interval in which a parameter is sought, on a linear or a logarithmic scale."""

    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    unit: float = 1.0  # a typical size, on a linear scale


class Law:
    """The mathematics of a model, which its public face keeps out of the user's sight."""

    #: The public face, bound to the data as this law is.
    model: Any
    labels: tuple[str, ...]
    #: Whether the last parameter is a variance that scales the whole covariance.
    scaled = True

    def __repr__(self) -> str:
        return repr(self.model)

    def _copy(self) -> Self:
        """A copy to bind to data, with a face of its own."""
        law = copy.copy(self)
        law.model = copy.copy(self.model)
        law.model._law = law
        return law

    def numbers(self, values: Any, name: str) -> dict[str, float]:
        """The values of the argument `name`, by label."""
        return as_numbers(values, name)

    def theta(self, params: Params, others: Sequence[str] = ()) -> Array:
        """The parameters as a vector. `const` and `others` may be present too."""
        given = as_numbers(params, "params")
        if missing := [label for label in self.labels if label not in given]:
            raise ModelError(f"{self} needs {listing(self.labels)}; {missing[0]} is missing.")
        if not isinstance(params, pd.Series):  # a fit's Series also holds its covariates
            self.refuse_unknown(given, ["const", *others])
        theta = np.array([given[label] for label in self.labels])
        for label, value in zip(self.labels, theta, strict=True):
            self.check_value(label, value)
        return theta

    def refuse_unknown(self, labels: Iterable[str], also: Sequence[str]) -> None:
        known = {*self.labels, *also}
        if unknown := [label for label in labels if label not in known]:
            raise ModelError(
                f"{self} has no parameter {unknown[0]!r}; it has {listing(self.labels)}."
            )

    def check_value(self, label: str, value: float) -> None:
        if label == "sigma2" and value <= 0:
            raise ModelError(f"sigma2 is a variance and must be positive, not {value:g}.")

    def split(self, theta: Array) -> tuple[Array, float]:
        """The parameters that shape the covariance, and its scale."""
        return (theta[:-1], float(theta[-1])) if self.scaled else (theta, 1.0)


def as_numbers(values: Any, name: str) -> dict[str, float]:
    if not hasattr(values, "items"):
        raise ModelError(f"{name} must be a mapping or Series from labels to numbers.")
    numbers = {}
    for label, value in values.items():
        try:
            numbers[label] = float(value)
        except (TypeError, ValueError):
            numbers[label] = np.nan
        if not np.isfinite(numbers[label]):
            raise ModelError(f"{name}[{label!r}] must be a finite number, not {value!r}.")
    return numbers


def numbered_labels(parts: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The labels of a sum. Those that would clash get the number of their part: `2.range`."""
    counts = Counter(label for labels in parts for label in labels)
    return tuple(
        label if counts[label] == 1 else f"{i}.{label}"
        for i, labels in enumerate(parts, 1)
        for label in labels
    )


def spans(parts: Sequence[Sequence[str]]) -> list[slice]:
    """Where each part's labels lie among those of the sum."""
    return [slice(*pair) for pair in pairwise(accumulate(map(len, parts), initial=0))]


def checked_shape(shape: int | Sequence[int]) -> Shape:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Iterable) else [shape]))
    except TypeError:
        sizes = ()
    if not sizes or min(sizes) < 1:
        raise ModelError(f"shape must hold positive whole numbers, not {shape!r}.")
    if np.prod(sizes, dtype=float) > MAX_CELLS:
        raise ModelError(f"A simulation has at most {MAX_CELLS:,} cells; {sizes} has more.")
    return sizes


def finite(values: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite.")
    return array


def as_points(values: ArrayLike, name: str, ndim: int | None) -> Array:
    """Lags or frequencies, as `[..., d]`. On a line they need no last axis."""
    array = finite(values, name)
    return array[..., None] if array.ndim == 0 or (ndim == 1 and array.shape[-1] != 1) else array
