"""The methods, and how one is chosen."""

from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.data.grid import trimmed
from spatlat.data.tiled import WHOLE, Tiled
from spatlat.engine.estimator import check_options
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.autoregressive.car_moments import CARMoments
from spatlat.methods.grids.autoregressive.circulant import Circulant
from spatlat.methods.grids.autoregressive.coding import Coding
from spatlat.methods.grids.autoregressive.conditional import Conditional
from spatlat.methods.grids.autoregressive.guyon import Guyon
from spatlat.methods.grids.autoregressive.interior import Interior
from spatlat.methods.grids.autoregressive.pseudo import Pseudo
from spatlat.methods.grids.autoregressive.yule_walker import YuleWalker
from spatlat.methods.grids.base import GridEstimator, is_autoregression
from spatlat.methods.grids.joint.banded import BandedExact, bandwidth
from spatlat.methods.grids.joint.base import JointLikelihood
from spatlat.methods.grids.joint.exact import Exact
from spatlat.methods.grids.joint.finite import Finite
from spatlat.methods.grids.joint.separable import SeparableExact
from spatlat.methods.grids.joint.vecchia import Vecchia
from spatlat.methods.grids.spectral.debiased import Debiased
from spatlat.methods.grids.spectral.kent_mardia import KentMardia
from spatlat.methods.grids.spectral.ma_moments import MAMoments
from spatlat.methods.grids.spectral.modified import Modified
from spatlat.methods.grids.spectral.robinson import Robinson
from spatlat.methods.grids.spectral.taper import Taper
from spatlat.methods.grids.spectral.tiles import TileAverage
from spatlat.methods.grids.spectral.whittle import Whittle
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
    Conditional,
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
) -> GridEstimator[Any]:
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
    check_options(chosen, options)
    return chosen(model, values, mean, **options)


def _automatic(
    model: GridLaw, values: Array, mean: float | None, options: dict[str, Any]
) -> GridEstimator[Any]:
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


def shared_method(
    models: list[GridLaw], values: Array, method: str, joint: bool
) -> tuple[str, dict[str, Any]]:
    """A method that suits every model, and the options that give each the same cells."""
    if method == "auto":
        method = general_method(models, values)
        if joint:
            method = method if is_joint(method) else "vecchia"
        elif all(map(YuleWalker.suits, models)):
            method = "yule_walker"
        elif all(map(Interior.suits, models)):
            method = "interior"
        elif method != "exact" and all(map(is_autoregression, models)):
            method = "guyon"
    if method not in ("interior", "yule_walker", "conditional"):
        return method, {}
    stencils = [model.expansion.offsets.tolist() for model in models if is_autoregression(model)]
    return method, {"within": sorted({tuple(k) for stencil in stencils for k in stencil})}


def is_joint(name: str) -> bool:
    """Whether the method has a Gram matrix, and so fits the mean by GLS and can do REML."""
    return any(method.name == name and issubclass(method, JointLikelihood) for method in METHODS)


def _needs_tiles(values: Any) -> bool:
    return isinstance(values, Tiled) and values.size > WHOLE
