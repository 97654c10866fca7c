"""The methods, and how one is chosen."""

import inspect
from typing import Any

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.estimators.base import Estimator
from spatlat.estimators.circulant import Circulant
from spatlat.estimators.guyon import Guyon
from spatlat.estimators.interior import Interior
from spatlat.estimators.whittle import Whittle
from spatlat.models.base import GridModel

_ALL: tuple[Any, ...] = (Interior, Guyon, Circulant, Whittle)
METHODS = {method.name: method for method in _ALL}


def prepare(
    model: GridModel, values: Array, mean: float | None, method: str, options: dict[str, Any]
) -> Estimator[Any]:
    """Make the pass over the data that the method needs."""
    suitable = [name for name, candidate in METHODS.items() if candidate.suits(model)]
    if method == "auto":
        method = suitable[0]
    if method not in suitable:
        problem = f"does not suit {model}" if method in METHODS else "is unknown"
        raise ModelError(f"method={method!r} {problem}; use auto, {', '.join(suitable)}.")
    if options:
        known = list(inspect.signature(METHODS[method]).parameters)[3:]
        if unknown := [name for name in options if name not in known]:
            offered = f"its options are {', '.join(known)}" if known else "it has none"
            raise ModelError(f"method={method!r} has no option {unknown[0]!r}; {offered}.")
    return METHODS[method](model, values, mean, **options)
