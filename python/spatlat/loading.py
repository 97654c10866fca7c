"""Opening a saved fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat.data.grid import as_grid
from spatlat.data.origin import like, origin
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.data.transform import named_transform
from spatlat.errors import DataError, ModelError, listing, warn
from spatlat.estimators.base import Estimate
from spatlat.estimators.points.problem import PointFit
from spatlat.estimators.sites.problem import PanelFit
from spatlat.estimators.sites.solve import completed
from spatlat.estimators.solution import Solution
from spatlat.estimators.solve import restored
from spatlat.estimators.weights import WeightsFit
from spatlat.models.base import Model, law_of
from spatlat.models.carma import point_law
from spatlat.models.law import Law, as_numbers
from spatlat.models.records import needs_function, rebuilt
from spatlat.problems import grid_problem, panel_problem, point_problem, with_design
from spatlat.results.base import Results
from spatlat.results.grid import GridResults
from spatlat.results.panel import PanelResults
from spatlat.results.points import PointResults
from spatlat.results.saving import SavedResults, read_document, solution_of
from spatlat.results.setups import setup_of
from spatlat.results.weights import WeightsResults
from spatlat.tabular import Names, given

_OTHER_DATA = (
    "These are not the data or covariates that the saved fit was made from; its estimates, errors "
    "and likelihood are still those of the originals."
)


def load(
    path: str | os.PathLike[str],
    data: Any = None,
    *,
    exog: Any = None,
    formula: str | None = None,
    model: Model | None = None,
    axes: Names = None,
    coords: Names = None,
) -> Any:
    """Open a fit that `save` wrote. Given the data again, it also predicts, simulates and plots.

    Nothing is fitted again. Other data of the same kind may be given, with a warning.

    Parameters
    ----------
    exog, formula, axes, coords
        Those of the fit. A formula is code, so the one in the file is never evaluated.
    model
        Needed only for a `SpectralModel`, whose function is not saved.
    """
    document = read_document(path := Path(path))
    try:
        own = _bound(rebuilt(document["model"]), document["data"])
        saved = SavedResults(solution_of(document, own), document)
        call, kind = _call(document["call"]), document["data"]["kind"]
        checks = np.r_[np.array(document["data"]["checks"], float), call["sizes"]]
        restore = _RESTORERS[kind]
        saved._facts()
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"{path} is damaged ({reason}); save the fit again.") from None
    if model is not None:
        if (
            not needs_function(own.model)
            or (law := _bound(model, document["data"])).labels != own.labels
        ):
            raise ModelError(f"model= is only for giving a SpectralModel its function, not {own}.")
        saved = SavedResults(replace(saved._solution, model=law), document)
    if data is None:
        return saved

    if needs_function(own.model) and model is None:
        raise ModelError(f"A saved fit holds no code; pass the {own} again, as model=.")
    data, exog, formula, scale = given(
        own.model, data, exog, formula, call["transform"], axes, coords
    )
    if scale != call["transform"]:
        raise ModelError(f"The saved fit has no transform; leave {scale} out of the formula.")
    if isinstance(exog, Mapping | pd.DataFrame):
        used = [name for name in exog if str(name) in call["names"] or not formula]
        exog = {name: exog[name] for name in used}
    if kind not in ({Points: ["points"], Panel: ["panel"]}.get(type(data), ["grid", "weights"])):
        raise DataError(f"The saved fit is to {kind} data, and these are of another kind.")
    if formula != call["formula"]:
        raise ModelError(
            f"The saved fit has the formula {call['formula']!r}; a formula is code, and is never "
            "run from a file, so read it and give the same as formula= or --formula."
            if call["formula"]
            else "The saved fit has no formula; leave it out."
        )
    with one_blas_thread():
        results = restore(saved._solution, data, call | {"exog": exog}, document["data"])
        now = setup_of(results)
    found = np.r_[now["data"]["checks"], now["call"]["sizes"]]
    same = found.shape == checks.shape and np.allclose(found, checks, 1e-6, 0)
    same = same and now["data"].get("start") == document["data"].get("start")
    steps = [np.array(x["data"].get("spacing", ()), float) for x in (now, document)]
    same = same and steps[0].shape == steps[1].shape and np.allclose(steps[0], steps[1], 1e-6, 0)
    if not same and (call["learns"] or (kind == "panel" and "time" in (formula or ""))):
        raise DataError(f"The formula {formula!r} depends on the original data; give those.")
    solution = replace(saved._solution, warnings=saved.warnings + [_OTHER_DATA] * (not same))
    if document["cov"] is None and same:
        solution = replace(solution, cov=results._solution.cov)
    Results.__init__(results, solution)
    warn([_OTHER_DATA] * (not same))
    return results


def _bound(model: Any, data: dict[str, Any]) -> Law:
    """The model's law, for data that are laid out as the saved fit's were."""
    if data["kind"] == "grid":
        return law_of(model).on(tuple(data["shape"]), tuple(data["spacing"]))
    if data["kind"] == "points":
        return point_law(model).on(len(data["variables"]), len(data["axes"]), data["lonlat"])
    if data["kind"] == "panel":
        coords = None if data["coords"] is None else np.array(data["coords"], float)
        return law_of(model).on(data["sites"], coords, data["lonlat"])
    return law_of(model)


def _call(saved: dict[str, Any]) -> dict[str, Any]:
    call = {name: saved[name] for name in ("mean", "formula", "learns")}
    call |= {"sizes": np.array(saved["sizes"], float), "names": list(saved["exog"])}
    call |= {"_trend": bool(saved["trend"])}
    call |= {"fixed": as_numbers(saved.get("fixed", {}), "fixed")}
    call |= {"cov_type": saved.get("cov_type"), "transform": saved.get("transform")}
    return call | {"options": dict(saved.get("options", {}))}


def _choices(call: dict[str, Any], *more: str) -> dict[str, Any]:
    return {name: call[name] for name in ("mean", "exog", "formula", "fixed", "cov_type", *more)}


def _check_labels(labels: tuple[str, ...], saved: Solution, call: dict[str, Any]) -> None:
    if labels != saved.labels:
        odd = sorted(set(labels) ^ set(saved.labels)) or ["their order"]
        cure = f"; it had exog= for {listing(call['names'])}" * bool(call["names"])
        raise DataError(
            f"These data do not give the saved fit's parameters (they differ in {listing(odd, 5)})"
            f"{cure}."
        )


def _grid(saved: Solution, data: Any, call: dict[str, Any], layout: dict[str, Any]) -> Results:
    scale, grid = named_transform(call["transform"]), as_grid(data)
    if (
        origin(grid).coords is None
        and grid.spacing == (1,) * len(layout["spacing"])
        and not call["formula"]
    ):
        grid = like(grid, grid.values)  # a bare array says nothing of its spacing
        grid.spacing = tuple(layout["spacing"])
    seen, n = scale.of(grid), len(saved.model.labels)
    problem = grid_problem(saved.model.model, seen, saved.method, **_choices(call, "_trend"))
    _check_labels(problem.labels, saved, call)
    slope = scale.mean_log_slope(grid.values)
    estimate = Estimate(saved.values[:n], saved.cov[:n, :n], saved.llf - saved.nobs * slope)
    estimate.converged, estimate.df = saved.converged, saved.df
    parts = estimate, saved.values[n:], saved.cov[n:, n:]
    try:
        fit = restored(replace(problem, options=call["options"]), *parts)
    except DataError:  # other data may have gaps that the method does not take
        fit = restored(replace(problem, method="auto"), *parts)
    return GridResults(fit, scale, grid)


def _points(saved: Solution, data: Points, call: dict[str, Any], layout: dict[str, Any]) -> Results:
    names, wanted = [str(name) for name in data.columns], layout["variables"]
    if data.lonlat != layout["lonlat"] or (names != wanted and set(names) & set(wanted)):
        raise DataError(
            f"The saved fit is to {listing(wanted)}, in that order, with lonlat={layout['lonlat']}."
        )
    problem = point_problem(saved.model.model, data, saved.method, **_choices(call, "transform"))
    problem, n = replace(problem, options=call["options"]), len(saved.model.labels)
    _check_labels(problem.labels, saved, call)
    basis, move = problem.regression.basis, saved.values[n:] - problem.regression.ordinary
    # The rows of the basis are in the units of the covariates, which may be far apart.
    sizes = np.linalg.norm(basis, axis=1, keepdims=True)
    inverse = np.linalg.pinv(basis / (sizes := np.where(sizes > 0, sizes, 1)), 0) / sizes.T
    mean = inverse @ move, inverse @ saved.cov[n:, n:] @ inverse.T
    field, llf = (saved.values[:n], saved.cov[:n, :n]), saved.llf - problem.log_jacobian
    return PointResults(PointFit(problem, saved.method, *field, *mean, llf, saved.converged))


def _panel(saved: Solution, data: Panel, call: dict[str, Any], layout: dict[str, Any]) -> Results:
    names = [str(site) for site in data.sites]
    if sorted(names) != sorted(layout["sites"]):
        raise DataError(f"The saved fit is to the sites {listing(layout['sites'])}; give those.")
    order = pd.Index(names).get_indexer(layout["sites"])
    data = like(data, data.values[:, order])
    data.sites = tuple(data.sites[i] for i in order)
    origin(data).columns = {name: column[:, order] for name, column in origin(data).columns.items()}
    data.coords = None if layout["coords"] is None else np.array(layout["coords"], float)
    data.lonlat = layout["lonlat"]
    if (order != np.arange(len(order))).any() and call["exog"] is not None:
        raise DataError(f"With exog=, give the sites in the order {listing(layout['sites'])}.")
    problem = panel_problem(saved.model.model, data, **_choices(call, "transform"))
    _check_labels(problem.labels, saved, call)
    whole = completed(problem, saved.values)
    gram = whole.gram(problem.is_centred)
    return PanelResults(PanelFit(problem, saved.values, whole.llf, saved.converged, gram))


def _weights(saved: Solution, data: Any, call: dict[str, Any], layout: dict[str, Any]) -> Results:
    grid, design = with_design(data, call["mean"], call["exog"], call["formula"])
    model: Any = saved.model
    model = model.on(origin(grid).index, ~np.isnan(grid.values))
    _check_labels((*model.labels, *design.labels), saved, call)
    if len(design.matrix) != model.filter.n:
        raise DataError(f"The saved {model} does not match {len(design.matrix):,} values.")
    trace, square = np.array(layout["traces"], float)
    return WeightsResults(WeightsFit(model, grid, design, saved, (trace, square)))


_RESTORERS = {"grid": _grid, "points": _points, "panel": _panel, "weights": _weights}
