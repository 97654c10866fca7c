"""Spatial correlation models: fast fits with honest standard errors.

The names in `__all__` are the public interface. Submodules other than `datasets` are private.
"""

from spatlat import datasets
from spatlat.data.grid import Grid
from spatlat.errors import DataError, FitWarning, ModelError
from spatlat.fitting import fit, loglike
from spatlat.models.autoregression import CAR, SAR
from spatlat.models.stencil import Stencil
from spatlat.results import Results

__version__ = "0.1.0"

__all__ = [
    "CAR",
    "SAR",
    "DataError",
    "FitWarning",
    "Grid",
    "ModelError",
    "Results",
    "Stencil",
    "datasets",
    "fit",
    "loglike",
]
