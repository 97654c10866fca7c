"""The law of counts over a field."""

from typing import Any

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.models.law import Law


class CountLaw(Law):
    """The field's parameters, and then the α in a negative binomial's variance, μ + αμ²."""

    scaled = False

    def __init__(self, field: Any, family: str) -> None:
        self.field, self.model, self.dispersed = field, field.model, family == "negbin"
        self.labels = (*field.labels, *["alpha"] * self.dispersed)

    def __repr__(self) -> str:
        return repr(self.field)

    def own(self, theta: Array) -> Array:
        """The field's."""
        return theta[: len(self.field.labels)]

    def check_value(self, label: str, value: float) -> None:
        if label != "alpha":
            self.field.check_value(label, value)
        elif value <= 0:
            raise ModelError(f"alpha must be positive, not {value:g}; at 0 use family='poisson'.")
