"""A field's law, once for each site, and the variances of the random terms."""

from collections.abc import Sequence
from typing import Any

from spatlat.errors import ModelError
from spatlat.models.law import Law


class MixedLaw(Law):
    scaled = False

    def __init__(self, field: Any, sites: Sequence[str] | None, random: Sequence[str]) -> None:
        self.field, self.model, self.sites, self.random = field, field.model, sites, tuple(random)
        marks = [""] if sites is None else [f"[{site}]" for site in sites]
        #: The field's own label for each of its parameters at each site.
        self.own = {label + mark: label for mark in marks for label in field.labels}
        self.labels = (*self.own, *(f"var[{name}]" for name in random))

    def __repr__(self) -> str:
        return repr(self.field)

    def may_vanish(self, label: str) -> bool:
        return "nugget" in self.own.get(label, "nugget")

    def check_value(self, label: str, value: float) -> None:
        if label in self.own:
            self.field.check_value(self.own[label], value)
        elif value < 0:
            raise ModelError(f"{label} is a variance and cannot be negative, as {value:g} is.")
