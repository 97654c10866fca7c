"""The file that `Results.save` writes. docs/saving.md describes it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

import spatlat
from spatlat._types import Array
from spatlat.errors import DataError, ModelError
from spatlat.estimators.solution import Solution
from spatlat.files.writing import drafted
from spatlat.models.law import Law
from spatlat.models.records import record
from spatlat.results.base import Results
from spatlat.results.setups import setup_of

FORMAT, VERSION = "spatlat fit", 1
_MOST_IN_TABLE = 1000  # parameters, where their covariance is not at hand as a table anyway


class _NeedsData(ModelError, AttributeError):
    """So that `hasattr` can ask."""


class SavedResults(Results):
    """A fit that was loaded without its data."""

    def __init__(self, solution: Solution, document: dict[str, Any]) -> None:
        super().__init__(solution)
        self._document = document

    def __getattr__(self, name: str) -> Any:
        if name in ("resid", "innovations", "predict", "simulate", "lr_test", "goodness_of_fit"):
            raise _needs_data(name)
        raise AttributeError(f"A fit that was loaded without its data has no {name!r}.")

    def _charts(self) -> Any:
        raise _needs_data("A plot")

    def _other_limits(self, wald: Array, alpha: float, method: str, *_: Any, **__: Any) -> Array:
        raise _needs_data(f"method={method!r}")

    def _facts(self) -> dict[str, str]:
        return {str(name): str(fact) for name, fact in self._document["facts"].items()}


class _Variances:
    """Stands in for a covariance that was too large to save."""

    def __init__(self, bse: Array) -> None:
        self._bse = bse

    def diagonal(self) -> Array:
        return self._bse**2

    def __matmul__(self, right: Array) -> Array:
        raise _needs_data("The covariance of so many parameters")


def save(results: Results, path: str | os.PathLike[str]) -> None:
    document = results._document if isinstance(results, SavedResults) else _document(results)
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
    if document.get("version") != VERSION:
        raise DataError(
            f"{path} has format version {document.get('version')!r}, and this spatlat reads "
            f"version {VERSION}; upgrade spatlat."
        )
    return document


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
    )


def _document(results: Results) -> dict[str, Any]:
    solution = results._solution
    tabled = isinstance(solution.cov, np.ndarray) or len(solution.labels) <= _MOST_IN_TABLE
    return {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"spatlat {spatlat.__version__}",
        "facts": results._facts(),
        "method": solution.method,
        "params": results.params.to_dict(),
        "bse": results.bse.to_dict(),
        **{k: getattr(solution, k) for k in ("llf", "nobs", "estimated", "converged")},
        "df": float(solution.df),
        "warnings": results.warnings,
        **setup_of(results),
        "model": record(results.model),
        "cov": results.cov_params().to_numpy() if tabled else None,
    }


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


def _needs_data(what: str) -> ModelError:
    return _NeedsData(f"{what} needs the data; load the fit with them, as in sl.load(path, data).")
