"""What every method takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.grid import check_cells, describe
from spatlat.errors import DataError
from spatlat.models.base import GridModel, Model

M = TypeVar("M", bound=GridModel)


@dataclass(frozen=True)
class Request:
    """The choices that apply to any method. Parameters go by their position in the model."""

    start: dict[int, float] = field(default_factory=dict)
    fixed: dict[int, float] = field(default_factory=dict)

    def free(self, count: int) -> Array:
        return np.array([i not in self.fixed for i in range(count)], dtype=bool)


@dataclass
class Estimate:
    theta: Array
    cov: Array  # zero in the rows and columns of fixed parameters
    llf: float  # NaN if the method has no likelihood
    converged: bool
    warnings: list[str] = field(default_factory=list)


class Estimator(ABC, Generic[M]):
    """A method, with the statistic that it has drawn from one grid.

    A subclass's constructor makes the pass over the data, and takes the method's options as
    keywords. `mean` is the known mean, or None for that of the observed cells.
    """

    name: ClassVar[str]
    takes_gaps: ClassVar[bool] = True

    #: The number of cells that the method uses.
    nobs: int
    #: The share of an observed cell's neighbours that are observed too.
    coverage = 1.0

    def __init__(self, model: M, values: Array, mean: float | None, cells: _core.Moments) -> None:
        self.model, self.values, self.cells = model, values, cells
        self.mean = cells.mean if mean is None else mean
        self.nobs = int(cells.count)
        check_cells(cells, values)
        if self.has_gaps and not self.takes_gaps:
            raise DataError(
                f"method={self.name!r} needs a complete grid, and this one has "
                f"{values.size - self.nobs} missing cells; method='auto' copes with gaps."
            )

    @classmethod
    @abstractmethod
    def suits(cls, model: Model) -> bool: ...

    @abstractmethod
    def estimate(self, request: Request) -> Estimate: ...

    @abstractmethod
    def mean_variance(self, theta: Array) -> float:
        """The variance of the mean of the observed cells."""

    @property
    def has_gaps(self) -> bool:
        return self.cells.count < self.values.size

    def check_size(self) -> None:
        """Refuse to estimate from too few cells."""
        needed = len(self.model.labels) + 1
        if self.cells.count < 3 * needed or self.nobs <= needed:
            raise DataError(
                f"The grid is too small or has too many gaps: method={self.name!r} can use "
                f"{self.nobs} of its {describe(self.values.shape)} cells, too few for the "
                f"{needed} parameters of {self.model}."
            )
