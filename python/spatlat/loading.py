"""Opening a saved fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat.data.geography.systems import as_crs
from spatlat.data.points import Points, as_named, in_system
from spatlat.engine.fit import Fit
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError, listing, warn
from spatlat.inference.intervals import Intervals
from spatlat.kinds import KINDS, kind_of
from spatlat.methods.sites.covariance import PanelCovariance
from spatlat.models.base import Model
from spatlat.models.records import needs_function, rebuilt
from spatlat.results.base import SavedResults
from spatlat.results.saving import migrated, read_document, setup_of, solution_of
from spatlat.tabular import Names, given, per_value

_OTHER_DATA = (
    "These are not the data or covariates that the saved fit was made from; its estimates, errors "
    "and likelihood are still those of the originals."
)


@working("loading")
def load(
    path: str | os.PathLike[str],
    data: Any = None,
    *,
    exog: Any = None,
    formula: str | None = None,
    model: Model | None = None,
    axes: Names = None,
    coords: Names = None,
    random: Any = None,
    by: str | None = None,
    weights: Any = None,
    exposure: Any = None,
    trials: Any = None,
) -> Any:
    """Open a fit that `save` wrote. Given the data again, it also predicts, simulates and plots.

    Nothing is fitted again. Other data of the same kind may be given, with a warning.

    Parameters
    ----------
    exog, formula, axes, coords
        Those of the fit. A formula is code, so the one in the file is never evaluated.
    random, by
        By default those of the fit. A kinship is not saved, and must be given again.
    weights, exposure, trials
        By default the fit's columns. Arrays are not saved, and must be given again.
    model
        Needed only for a `SpectralModel`, whose function is not saved.
    """
    document = read_document(path := Path(path))
    try:
        document = migrated(document)
        call, layout = document["call"], document["data"]
        kind = {kind.kind: kind for kind in KINDS}[layout["kind"]]
        solution = solution_of(document, own := kind.bound(rebuilt(document["model"]), layout))
        choices = {k: call[k] for k in ("mean", "formula", "fixed", "cov_type", "transform")}
        choices |= {"bounds": call.get("bounds"), "family": call.get("family", "gaussian")}
        columns = dict(call.get("columns", {}))
        spec = Spec.of(method=solution.method, reml=solution.reml, **choices, **call["options"])
        intervals, kept = Intervals(solution, None), document["intervals"]
        if kept is not None:
            intervals.restore(kept)
        document["facts"] = {str(name): str(fact) for name, fact in document["facts"].items()}
        checks, names, learns = _checks(document), list(call["exog"]), call["learns"]
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"{path} is damaged ({reason}); save the fit again.") from None
    if model is not None:
        if not needs_function(own.model) or (law := kind.bound(model, layout)).labels != own.labels:
            raise ModelError(f"model= is only for giving a SpectralModel its function, not {own}.")
        solution = replace(solution, model=law)
    if data is None:
        return SavedResults(solution, intervals, document)

    if needs_function(own.model) and model is None:
        raise ModelError(f"A saved fit holds no code; pass the {own} again, as model=.")
    model = solution.model.model
    if "random" in layout:
        terms = Spec.of(random=list(layout["random"]) if random is None else random).random or {}
        if lost := [
            k for k, related in layout["random"].items() if related and terms.get(k) is None
        ]:
            raise ModelError(f"Give the kinship again, as random={{{lost[0]!r}: kinship}}.")
        spec = replace(spec, random=terms, by=by or layout["by"])
    elif random or by:
        raise ModelError("The saved fit is not a mixed model; leave out random= and by=.")
    named = exog, formula, call["transform"], axes, coords, spec.by
    source, (data, exog, formula, scale) = data, given(model, data, *named)
    again = {"weights": weights, "exposure": exposure, "trials": trials}
    again = {name: columns.get(name) if x is None else x for name, x in again.items()}
    if odd := [name for name, x in again.items() if (x is None) == (name in columns)]:
        raise ModelError(
            f"The saved fit had {odd[0]}=; give them again."
            if odd[0] in columns
            else f"The saved fit has no {odd[0]}=; leave it out."
        )
    spec = replace(spec, **per_value(source, data, again))
    if isinstance(data, Points) and layout.get("crs") and data.ndim > 1:
        data = in_system(data, as_crs(layout["crs"]), layout.get("axes", data.axes))
    if isinstance(data, Points) and layout.get("lonlat"):
        data = as_named(data)
    if scale != call["transform"]:
        raise ModelError(f"The saved fit has no transform; leave {scale} out of the formula.")
    if isinstance(exog, Mapping | pd.DataFrame):
        exog = {name: exog[name] for name in exog if str(name) in names or not formula}
    if hasattr(data, "lonlat") != ("lonlat" in layout) or kind_of(model, data, spec) is not kind:
        raise DataError(f"The saved fit is to {kind.kind} data, and these are of another kind.")
    if formula != spec.formula:
        raise ModelError(
            f"The saved fit has the formula {spec.formula!r}; a formula is code, and is never "
            "run from a file, so read it and give the same as formula= or --formula."
            if spec.formula
            else "The saved fit has no formula; leave it out."
        )
    problem = kind.restored(model, data, replace(spec, exog=exog), document)
    now = setup_of(problem)
    if problem.labels != solution.labels:
        odd = sorted(set(problem.labels) ^ set(solution.labels)) or ["their order"]
        raise DataError(
            f"These data do not give the saved fit's parameters (they differ in {listing(odd, 5)})"
            + f"; it had exog= for {listing(names)}" * bool(names)
            + "."
        )
    same = (found := _checks(now)).shape == checks.shape and np.allclose(found, checks, 1e-6, 0)
    same = same and now["data"].get("start") == layout.get("start")
    if not same and (learns or (kind.kind == "panel" and "time" in (formula or ""))):
        raise DataError(f"The formula {formula!r} depends on the original data; give those.")
    doubts = [_OTHER_DATA] * (not same)
    solution = replace(solution, model=problem.model, warnings=solution.warnings + doubts)
    if document["cov"] is None and same and kind.kind == "panel":
        solution = replace(solution, cov=PanelCovariance(problem, solution.values))
    warn(doubts)
    fit = Fit(problem, solution)
    if same:  # other data say nothing of how well these estimates are known
        intervals = Intervals(solution, fit)
        if kept is not None:
            intervals.restore(kept)
    return KINDS[kind](fit, intervals)


def _checks(setup: dict[str, Any]) -> Any:
    parts = setup["data"]["checks"], setup["data"].get("spacing", ()), setup["call"]["sizes"]
    return np.concatenate([np.array(part, float) for part in parts])
