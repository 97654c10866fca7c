"""The public names. `spatlat` loads them all when the first one is used."""

from spatlat import datasets
from spatlat.data.grid import Grid
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.errors import DataError, FitWarning, ModelError
from spatlat.files.reading import read
from spatlat.filling import Filled, fill
from spatlat.fitting import compare, dependence_tests, fit, independence_test, loglike, sample
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.variograms import variogram
from spatlat.loading import load
from spatlat.many import fit_many
from spatlat.models.carma import CARMA
from spatlat.models.covariances import AR1xAR1, Matern, Nugget, SpectralModel
from spatlat.models.grids.stencil import Stencil
from spatlat.models.rational import ARMA, CAR, SAR
from spatlat.models.regions.links import region_weights
from spatlat.models.site_ar import SiteAR
from spatlat.models.stack import Stack
from spatlat.models.weights import (
    BYM,
    SAC,
    SLX,
    SpatialCAR,
    SpatialError,
    SpatialLag,
    lattice_weights,
)
from spatlat.prediction.base import Prediction
from spatlat.results.base import Results
from spatlat.trials.choosing import trial
from spatlat.windows import WindowFits, fit_windows

__all__ = [
    "ARMA",
    "BYM",
    "CAR",
    "CARMA",
    "SAC",
    "SAR",
    "SLX",
    "AR1xAR1",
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
    "SpatialCAR",
    "SpatialError",
    "SpatialLag",
    "SpectralModel",
    "Stack",
    "Stencil",
    "WindowFits",
    "compare",
    "datasets",
    "dependence_tests",
    "fill",
    "fit",
    "fit_many",
    "fit_windows",
    "independence_test",
    "lattice_weights",
    "load",
    "loglike",
    "read",
    "region_weights",
    "sample",
    "trial",
    "variogram",
]
