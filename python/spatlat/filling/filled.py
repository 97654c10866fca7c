"""What `fill` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from spatlat._progress import working
from spatlat.prediction.base import Prediction, extended
from spatlat.prediction.folds import CrossValidation

UNSETTLED = "The search for the model did not converge, so a better map may exist."
CONSTANT = "Every value is the same, so that value is given everywhere, as if it could not vary."


@dataclass(frozen=True, repr=False)
class Filled(Prediction):
    #: The fit of the model that was chosen; None if the data are constant.
    results: Any
    #: Every model that was tried, best first.
    candidates: pd.DataFrame
    _validate: Any = field(default=None, kw_only=True)

    @cached_property
    @working("validating")
    def validation(self) -> CrossValidation | None:
        """`mae`, `rmse`, `crps` and `coverage`, worked out when first asked for.

        On a grid they are of observed cells, hidden under the gaps' own shapes; at points, of ten
        folds. None if the data are constant, or a grid has no gaps.
        """
        return self._validate and self._validate()


def constant(found: Prediction) -> Filled:
    return extended(found, Filled, results=None, candidates=pd.DataFrame())
