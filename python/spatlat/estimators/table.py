"""The methods, and how one is chosen."""

import inspect
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import trimmed
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.errors import DataError, ModelError
from spatlat.estimators.banded import BandedExact, bandwidth
from spatlat.estimators.base import Estimator, is_autoregression
from spatlat.estimators.car_moments import CARMoments
from spatlat.estimators.circulant import Circulant
from spatlat.estimators.coding import Coding
from spatlat.estimators.debiased import Debiased
from spatlat.estimators.exact import Exact
from spatlat.estimators.finite import Finite
from spatlat.estimators.guyon import Guyon
from spatlat.estimators.interior import Interior
from spatlat.estimators.kent_mardia import KentMardia
from spatlat.estimators.ma_moments import MAMoments
from spatlat.estimators.modified import Modified
from spatlat.estimators.pseudo import Pseudo
from spatlat.estimators.robinson import Robinson
from spatlat.estimators.separable import SeparableExact
from spatlat.estimators.taper import Taper
from spatlat.estimators.tiles import TileAverage
from spatlat.estimators.vecchia import Vecchia
from spatlat.estimators.whittle import Whittle
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.models.grids.law import GridLaw
from spatlat.models.grids.rational import RationalLaw
from spatlat.models.grids.sums import SumLaw

#: Where several share a name, the first that suits the model and affords the grid is used.
METHODS: tuple[Any, ...] = (
    Interior,
    Guyon,
    SeparableExact,
    BandedExact,
    Exact,
    Vecchia,
    Debiased,
    TileAverage,
    Robinson,
    Taper,
    Whittle,
    Circulant,
    KentMardia,
    Finite,
    YuleWalker,
    Modified,
    MAMoments,
    Pseudo,
    Coding,
    CARMoments,
)

#: The most observed cells for which `auto` picks a dense likelihood.
SMALL = 1200


def prepare(
    model: GridLaw, values: Array, mean: float | None, method: str, options: dict[str, Any]
) -> Estimator[Any]:
    """Make the pass over the data that the method needs."""
    if method == "auto":
        return _automatic(model, values, mean, options)
    suitable = [candidate for candidate in METHODS if candidate.suits(model)]
    named = [candidate for candidate in suitable if candidate.name == method]
    if not named:
        problem = (
            f"does not suit {model}" if any(m.name == method for m in METHODS) else "is unknown"
        )
        names = ", ".join(dict.fromkeys(candidate.name for candidate in suitable))
        raise ModelError(f"method={method!r} {problem}; use auto, {names}.")
    if isinstance(values, Tiled) and not named[0].takes_tiles:
        values = trimmed(np.asarray(values))
    chosen = next(candidate for candidate in named if candidate.affords(model, values))
    if options:
        known = list(inspect.signature(chosen).parameters)[3:]
        if unknown := [name for name in options if name not in known]:
            shown = ", ".join(name for name in known if name != "within")
            offered = f"its options are {shown}" if shown else "it has none"
            raise ModelError(f"method={method!r} has no option {unknown[0]!r}; {offered}.")
    return chosen(model, values, mean, **options)


def _automatic(
    model: GridLaw, values: Array, mean: float | None, options: dict[str, Any]
) -> Estimator[Any]:
    """An autoregression takes its one-pass method, unless edges and gaps leave that too little."""
    if is_autoregression(model):
        try:
            quick = prepare(model, values, mean, one_pass_method(model), options)
        except DataError:
            if _needs_tiles(values) or not np.isnan(values).any():
                raise
        else:
            if one_pass_is_enough(model, quick.cells.count, quick.nobs, quick.coverage or 0):
                return quick
    return prepare(model, values, mean, general_method([model], values), options)


def one_pass_method(model: RationalLaw) -> str:
    return "guyon" if model.conditional else "interior"


def one_pass_is_enough(model: RationalLaw, cells: float, used: float, coverage: float) -> bool:
    share = coverage**2 if model.conditional else used / cells
    return cells > 100 and share >= (0.5 if cells <= SMALL else 0.1)


def general_method(models: list[GridLaw], values: Array) -> str:
    """The best affordable method that suits every model and uses the same cells for each."""
    if _needs_tiles(values):
        return "tiles"
    values = trimmed(np.asarray(values))
    count = values.size - int(np.count_nonzero(np.isnan(values)))

    def is_cheap(model: Any) -> bool:
        narrow = BandedExact.suits(model) and count * bandwidth(model, values.shape) ** 2 < 5e7
        return count <= SMALL or narrow

    if all(map(is_cheap, models)):
        return "exact"
    if any(isinstance(model, SumLaw) or model.continuous for model in models):
        return "vecchia"
    # A taper costs little on long axes, and there it beats `debiased` on strong correlation.
    return "taper" if count == values.size and min(values.shape) >= 128 else "debiased"


def regression_method(model: GridLaw, values: Array) -> tuple[str, dict[str, Any]]:
    """With covariates, REML where it is affordable: many would bias the plain likelihood."""
    method = general_method([model], values)
    return (method, {"reml": True}) if method in ("exact", "vecchia") else ("auto", {})


def _needs_tiles(values: Any) -> bool:
    return isinstance(values, Tiled) and values.size > WHOLE
