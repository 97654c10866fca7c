"""The file that `Results.save` writes. docs/saving.md describes it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import spatlat
from spatlat._types import Array
from spatlat.data.trend import Trend
from spatlat.engine.fit import Solution
from spatlat.engine.problem import Problem
from spatlat.errors import DataError, ModelError
from spatlat.files.writing import drafted
from spatlat.models.law import Law
from spatlat.models.records import record

FORMAT, VERSION = "spatlat fit", 2
_MOST_IN_TABLE = 1000  # parameters, where their covariance is not at hand as a table anyway


class NeedsData(ModelError, AttributeError):
    """So that `hasattr` can ask."""

    @classmethod
    def by(cls, what: str) -> "NeedsData":
        return cls(f"{what} needs the data; load the fit with them, as in sl.load(path, data).")


class _Variances:
    """Stands in for a covariance that was too large to save."""

    def __init__(self, bse: Array) -> None:
        self._bse = bse

    def diagonal(self) -> Array:
        return self._bse**2

    def __matmul__(self, right: Array) -> Array:
        raise NeedsData.by("The covariance of so many parameters")


def write_document(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    lines = [f' "{key}": {_as_json(value)}' for key, value in document.items()]
    with drafted(path) as draft:
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def read_document(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError):
        raise DataError(f"{path} is empty, cut short or not JSON; save the fit again.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit; write one with save() or --save.")
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{path} has format version {document.get('version')!r}, and this spatlat reads "
            f"up to version {VERSION}; upgrade spatlat."
        )
    return document


def migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Version 1 kept `reml` among the options, no intervals, and few choices for regions."""
    if document["version"] > 1:
        return document
    fixed = {label: x for label, x in document["params"].items() if document["bse"][label] == 0}
    call = {"fixed": fixed, "cov_type": "gaussian", "transform": None} | document["call"]
    call["options"] = dict(call.get("options", {}))
    reml = bool(call["options"].pop("reml", False))
    return document | {"version": 2, "reml": reml, "call": call, "intervals": None}


def solution_of(document: dict[str, Any], model: Law) -> Solution:
    labels = tuple(document["params"])
    values, bse = (np.array([document[key][k] for k in labels], float) for key in ("params", "bse"))
    if labels[: len(model.labels)] != model.labels or not np.isfinite(values).all():
        raise ValueError("the parameters are not the model's")
    cov: Any = _Variances(bse)
    if document["cov"] is not None:
        cov = np.array(document["cov"], float).reshape(len(labels), len(labels))
    return Solution(
        model,
        str(document["method"]),
        labels,
        values,
        cov,
        float(np.array(document["llf"], float)),
        int(document["nobs"]),
        int(document["estimated"]),
        bool(document["converged"]),
        [str(text) for text in document["warnings"]],
        float(document["df"] or np.inf),
        bool(document["reml"]),
    )


def document_of(
    solution: Solution, problem: Problem[Any, Any], facts: dict[str, str], intervals: dict[str, Any]
) -> dict[str, Any]:
    labels, cov = solution.labels, solution.cov
    if not isinstance(cov, np.ndarray):
        cov = cov @ np.eye(len(labels)) if len(labels) <= _MOST_IN_TABLE else None
    names = "llf", "nobs", "estimated", "converged", "reml", "warnings"
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"spatlat {spatlat.__version__}",
        "facts": facts,
        "method": solution.method,
        "params": dict(zip(labels, solution.values, strict=True)),
        "bse": dict(zip(labels, np.sqrt(solution.cov.diagonal()), strict=True)),
        **{name: getattr(solution, name) for name in names},
        "df": float(solution.df),
        **setup_of(problem),
        "model": record(solution.model.model),
        "cov": cov,
        "intervals": intervals,
    }


def setup_of(problem: Problem[Any, Any]) -> dict[str, Any]:
    """What is kept of the call and the data: enough to be set up again, and no values."""
    call = {name: getattr(problem.spec, name) for name in ("mean", "fixed", "cov_type", "options")}
    call |= {"transform": problem.spec.transform.name, "trend": isinstance(problem.design, Trend)}
    call |= {"formula": None, "exog": [], "learns": False, "sizes": []}
    if bounds := problem.spec.transform.bounds:
        call["bounds"] = bounds
    if problem.spec.columns or problem.spec.family != "gaussian":
        call |= {"family": problem.spec.family, "columns": problem.spec.columns}
    if design := problem.design:
        call |= {name: getattr(design, name) for name in ("formula", "learns", "sizes")}
        call["exog"] = list(design.exog)
    return {"call": call, "data": {"kind": problem.kind} | problem.layout()}


def plain(value: Any) -> Any:
    """As JSON can hold it: lists for arrays, and null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _as_json(value: Any) -> str:
    try:
        return json.dumps(plain(value), allow_nan=False)
    except TypeError as error:
        raise ModelError(f"An option of this fit cannot be saved: {error}.") from None
