"""The user's choices, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatlat.data.transform import Transform, named_transform
from spatlat.errors import ModelError, listing
from spatlat.models.law import as_numbers

FAMILIES = "gaussian", "poisson", "negbin", "binomial"
PER_VALUE = "weights", "exposure", "trials"


@dataclass(frozen=True)
class Spec:
    """The arguments of `fit`, which describes them. `formula` is a right-hand side."""

    method: str = "auto"
    mean: bool = True
    exog: Any = None
    formula: str | None = None
    start: dict[str, float] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    cov_type: str = "gaussian"
    transform: Transform = field(default_factory=Transform)
    reml: bool | None = None
    #: Each random term, and its kinship or None. Even an empty one asks for a mixed model.
    random: dict[str, Any] | None = None
    by: str | None = None
    family: str = "gaussian"
    #: Each has a number for each cell, point or region, and is shaped like a covariate.
    weights: Any = None
    exposure: Any = None
    trials: Any = None
    #: Which of those three were given, each with the name of its column or None.
    columns: dict[str, str | None] = field(default_factory=dict)
    #: Those of the method.
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> "Spec":
        """A name that is no field is an option of the method. `bounds` joins `transform`."""
        names = cls.__dataclass_fields__.keys() - {"options"}
        own = {name: given.pop(name) for name in names & given.keys()}
        if np.ndim(mean := own.get("mean", True)) or mean not in (True, False):
            raise ModelError(
                'mean must be True or False; for a known mean use fixed={"const": 3.5}.'
            )
        if (reml := own.get("reml")) is not None and (np.ndim(reml) or reml not in (True, False)):
            raise ModelError(f"reml must be True, False or None, not {reml!r}.")
        if not isinstance(own.get("method", ""), str):
            raise ModelError(f"method must be a name, such as 'auto', not {own['method']!r}.")
        for name in ("start", "fixed"):
            own[name] = {} if own.get(name) is None else as_numbers(own[name], name)
        if not isinstance(own.get("by"), str | None):
            raise ModelError(f"by must be the name of one column, not {own['by']!r}.")
        if not (isinstance(family := own.get("family", "gaussian"), str) and family in FAMILIES):
            raise ModelError(f"family must be one of {listing(FAMILIES)}, not {family!r}.")
        own["random"] = _random_terms(own.get("random"))
        transform = named_transform(own.get("transform"), given.pop("bounds", None))
        own |= {"mean": bool(mean), "transform": transform}
        return cls(**own, options=given)

    @property
    def has_covariates(self) -> bool:
        return self.exog is not None or self.formula is not None


def _random_terms(given: Any) -> dict[str, Any] | None:
    if given is None:
        return None
    terms = [given] if isinstance(given, str) else given
    if not isinstance(terms, list | tuple | Mapping) or not all(isinstance(x, str) for x in terms):
        raise ModelError(
            "random must list columns, as in ['rep', 'rep:row'], or map each to None or a kinship."
        )
    return dict(terms) if isinstance(terms, Mapping) else dict.fromkeys(terms)
