"""What any fit comes down to, whatever the kind of data."""

import math
from dataclasses import dataclass
from typing import Any

from spatlat._types import Array
from spatlat.models.law import Law


@dataclass(frozen=True)
class Solution:
    model: Law
    method: str
    labels: tuple[str, ...]  # the model's parameters, then the coefficients of the mean
    values: Array
    #: Zero in the rows and columns of fixed parameters. An array; or, where that could be too
    #: large, an object with `diagonal()` and `@`.
    cov: Any
    llf: float
    nobs: int
    estimated: int  # the number of parameters that were not fixed
    converged: bool
    warnings: list[str]
    df: float = math.inf  # the degrees of freedom of `cov`, for t and F tests
