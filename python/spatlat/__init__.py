"""Spatial correlation models: fast fits with honest standard errors.

The names in `__all__` are the public interface. Submodules other than `datasets` are private.
"""

from spatlat import datasets
from spatlat.data.grid import Grid
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.errors import DataError, FitWarning, ModelError
from spatlat.filling import Filled, fill
from spatlat.fitting import compare, fit, independence_test, loglike, sample
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.models.arma import ARMA
from spatlat.models.autoregression import CAR, SAR
from spatlat.models.matern import Matern
from spatlat.models.points.model import CARMA
from spatlat.models.sites.model import SiteAR
from spatlat.models.spectral import SpectralModel
from spatlat.models.stencil import Stencil
from spatlat.models.sums import Nugget
from spatlat.models.weights import SpatialError, SpatialLag, lattice_weights
from spatlat.prediction.base import Prediction
from spatlat.results.base import Results

__version__ = "0.1.0"

__all__ = [
    "ARMA",
    "CAR",
    "CARMA",
    "SAR",
    "DataError",
    "Filled",
    "FitWarning",
    "Grid",
    "HypothesisTest",
    "Matern",
    "ModelError",
    "Nugget",
    "Panel",
    "Points",
    "Prediction",
    "Results",
    "SiteAR",
    "SpatialError",
    "SpatialLag",
    "SpectralModel",
    "Stencil",
    "compare",
    "datasets",
    "fill",
    "fit",
    "independence_test",
    "lattice_weights",
    "loglike",
    "sample",
]
