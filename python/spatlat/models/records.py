"""Models as plain lists and dictionaries, for saved fits. The layout is part of their format."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatlat.errors import ModelError
from spatlat.models.base import Model, Sum, law_of
from spatlat.models.carma import CARMA, PointModel
from spatlat.models.covariances import AR1xAR1, Matern, Nugget, SpectralModel
from spatlat.models.grids.stencil import Stencil
from spatlat.models.rational import ARMA, CAR, SAR
from spatlat.models.site_ar import SiteAR
from spatlat.models.stack import Stack
from spatlat.models.weights import (
    BYM,
    SAC,
    SLX,
    DurbinModel,
    SpatialCAR,
    SpatialError,
    SpatialLag,
    WeightsModel,
)

#: Each class, and the attributes that are also the arguments of its constructor.
_ARGUMENTS: dict[type, tuple[str, ...]] = {
    SAR: ("stencil",),
    CAR: ("stencil",),
    ARMA: ("ar", "ma"),
    Matern: ("nu", "anisotropic"),
    Nugget: (),
    Stack: (),
    AR1xAR1: (),
    CARMA: ("p", "q", "nvars", "ndim", "waves"),
    SiteAR: ("p", "neighbors", "lag_neighbors", "tie"),
    SpatialLag: ("W",),
    SpatialError: ("W",),
    SpatialCAR: ("W",),
    SLX: ("W",),
    SAC: ("W",),
    BYM: ("W",),
}
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}


def record(item: Any) -> Any:
    """Of a model, or of one of its arguments."""
    if isinstance(item, Stencil):
        return {"type": "Stencil", "factors": item._factors, "text": item._text}
    if sparse.issparse(item):
        parts = {"starts": item.indptr, "columns": item.indices, "values": item.data.astype(float)}
        return {"type": "matrix", **parts}
    if isinstance(item, SpectralModel):
        return {"type": "SpectralModel", "name": item._name, "start": item._law.start}
    for kind, names in _ARGUMENTS.items():
        if isinstance(item, kind):
            own = {name: record(getattr(item, name)) for name in names}
            return {"type": kind.__name__} | own | _optional(item)
    if isinstance(item, Sum):
        return {"type": "Sum", "terms": [record(term) for term in item.components]}
    if isinstance(item, PointModel):
        return {"type": "PointSum", "terms": [record(term.model) for term in item._law.terms]}
    if isinstance(item, Model):
        raise ModelError(f"{item} is not one of spatlat's models, so it cannot be saved.")
    return item


def rebuilt(item: Any) -> Any:
    """The inverse of `record`. Nothing in a record is evaluated or imported."""
    if not isinstance(item, dict):
        return item
    if (kind := item["type"]) == "Stencil":
        return _stencil(item["factors"], str(item["text"]))
    if kind == "matrix":
        parts = np.array(item["values"], float), item["columns"], item["starts"]
        matrix = sparse.csr_array(parts, shape=(len(item["starts"]) - 1,) * 2)
        matrix.check_format(full_check=True)
        return matrix
    if kind == "SpectralModel":
        return _without_function(str(item["name"]), item["start"])
    if kind in ("Sum", "PointSum"):
        return (Sum if kind == "Sum" else PointModel)(*map(rebuilt, item["terms"]))
    names = [*_ARGUMENTS[_CLASSES[kind]], *item.keys() & {"durbin"}]
    model = _CLASSES[kind](**{name: rebuilt(item[name]) for name in names})
    if "ids" in item:
        model._law.ids = pd.Index(item["ids"])
    return model


def needs_function(model: Model) -> bool:
    parts = model.components if isinstance(model, Sum) else [model]
    return any(isinstance(part, SpectralModel) for part in parts)


def _optional(model: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if isinstance(model, WeightsModel) and (ids := law_of(model).ids) is not None:
        found["ids"] = (ids if ids.dtype.kind in "iuf" else ids.map(str)).tolist()
    if isinstance(model, DurbinModel) and (model.durbin or isinstance(model, SLX)):
        found["durbin"] = model.durbin
    return found


def _stencil(factors: list[dict[str, Any]], text: str) -> Stencil:
    checked = [Stencil(factor) for factor in factors]
    stencil = checked[0]
    stencil._factors = tuple(
        dict(zip(factor, made._factors[0].values(), strict=True))
        for factor, made in zip(factors, checked, strict=True)
    )
    stencil._text = text
    return Stencil(stencil)


def _without_function(name: str, start: dict[str, float]) -> SpectralModel:
    def absent(params: Any, omega: Any) -> Any:
        raise ModelError(f"A saved fit holds no code, so {name} is absent; pass model= to load.")

    absent.__name__ = name
    return SpectralModel(absent, start)
