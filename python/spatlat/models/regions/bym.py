"""The law of Besag, York and Mollié's (1991) model."""

from typing import Any

from spatlat.errors import ModelError
from spatlat.models.regions.law import WeightsLaw


class BYMLaw(WeightsLaw):
    labels = ("phi", "sigma2")

    @property
    def links(self) -> Any:
        """1 between regions where either is the other's neighbour."""
        return ((self.filter.W != 0) + (self.filter.W.T != 0)).astype(float)

    def check_value(self, label: str, value: float) -> None:
        if label == "phi" and not 0 <= value <= 1:
            raise ModelError(f"phi is a share and must lie between 0 and 1, not {value:g}.")
        super().check_value(label, value)
