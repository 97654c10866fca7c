"""The entry points that take a model and data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat._types import Params, Seed
from spatlat.data.grid import as_grid, trimmed
from spatlat.data.origin import origin
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.data.tiled import Tiled
from spatlat.data.transform import named_transform
from spatlat.errors import ModelError, warn
from spatlat.estimators.base import is_autoregression
from spatlat.estimators.likelihood import Likelihood
from spatlat.estimators.points.solve import fit_points, point_loglike
from spatlat.estimators.pseudo import Pseudo
from spatlat.estimators.sites.solve import completed, fit_panel
from spatlat.estimators.solve import solve
from spatlat.estimators.weights import fit_weights, weights_loglike
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.inference.comparison import on_same_cells, ranked, ranking
from spatlat.inference.goodness import independence
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.mcmc import Prior, grid_surface, posterior
from spatlat.inference.points import on_same_points, point_surface
from spatlat.inference.sites import on_same_times, portmanteau
from spatlat.models.base import GridModel, Model, law_of
from spatlat.models.grids.stencil import StencilSpec
from spatlat.models.law import as_numbers
from spatlat.models.rational import CAR
from spatlat.models.site_ar import SiteAR
from spatlat.models.weights import WeightsModel
from spatlat.problems import (
    grid_problem,
    is_panel,
    is_scattered,
    numbers,
    panel_problem,
    point_problem,
    with_design,
)
from spatlat.results.base import Results
from spatlat.results.grid import GridResults
from spatlat.results.panel import PanelResults
from spatlat.results.points import PointResults
from spatlat.results.weights import WeightsResults
from spatlat.tabular import Names, given, used_exog


@overload
def fit(model: Model, data: Panel, *args: Any, **options: Any) -> PanelResults: ...
@overload
def fit(model: Model, data: Points, *args: Any, **options: Any) -> PointResults: ...
@overload
def fit(model: GridModel, data: Any, *args: Any, **options: Any) -> GridResults: ...
@overload
def fit(model: WeightsModel, data: Any, *args: Any, **options: Any) -> WeightsResults: ...
def fit(
    model: Model,
    data: Any,
    method: str = "auto",
    mean: bool = True,
    exog: Any = None,
    formula: str | None = None,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    cov_type: str = "gaussian",
    transform: str | None = None,
    *,
    axes: Names = None,
    coords: Names = None,
    **method_options: Any,
) -> Results:
    """Estimate a model's parameters, with standard errors.

    A doubtful fit is returned with its `warnings` set, and emits a `FitWarning`.

    Parameters
    ----------
    data
        An array, memmap, `DataArray`, Dask array or `Grid`, where NaN and masked cells are
        missing; `Points`; a `Panel`; or a DataFrame, whose column of values the formula names.
    method
        The name of an estimator. `"auto"` picks the best that is affordable.
    mean
        Whether to estimate the mean, `const`. If False it is taken as zero.
    exog
        Covariates: a mapping from names to arrays shaped like the data, or a DataFrame. With a
        formula it supplies that formula's variables.
    formula
        The mean, such as `"yield ~ row + C(variety)"`, over the data's axes, the columns of their
        table, and `exog`. The left side may be left out, and `log(y)` or `sqrt(y)` there means
        `transform`. It is evaluated as Python code.
    start, fixed
        Values by label: where the search starts, and parameters that are held constant.
    cov_type
        `"gaussian"`; `"robust"`, which allows for noise of any kurtosis; `"hessian"`, from the
        observed curvature; or `"cluster"`, which lets the noise of a space-time autoregression be
        correlated in space.
    transform
        `"sqrt"` or `"log"`: the model describes that function of the data, and so do `params` and
        `resid`. Predictions, simulations and `llf` are brought back to the data's scale.
    axes, coords
        The columns of a DataFrame that place its rows: on a grid, or as points. For a panel, `axes`
        names the times and the sites. Regions, and a GeoDataFrame of points, need neither.
    """
    law_of(model)  # refuses what is no model
    data, exog, formula, transform = given(model, data, exog, formula, transform, axes, coords)
    exog = used_exog(exog, formula)
    results: Results
    choices = method, mean, exog, formula, start, fixed, cov_type
    with one_blas_thread():
        if is_panel(model, data):
            results = PanelResults(
                fit_panel(panel_problem(model, data, *choices, transform, **method_options))
            )
        elif is_scattered(model, data):
            problem = point_problem(model, data, *choices, transform, **method_options)
            results = PointResults(fit_points(problem))
        elif isinstance(model, WeightsModel):
            if transform is not None:
                raise ModelError(f"{model} makes no predictions; transform the data yourself.")
            asked = method, numbers(start, "start"), numbers(fixed, "fixed"), cov_type
            grid, design = with_design(data, mean, exog, formula)
            law = law_of(model).on(origin(grid).index, ~np.isnan(grid.values))
            results = WeightsResults(fit_weights(law, grid, design, *asked, method_options))
        else:
            scale, grid = named_transform(transform), as_grid(data)
            posed = grid_problem(model, scale.of(grid), *choices, **method_options)
            results = GridResults(solve(posed), scale, grid)
    warn(results.warnings)
    return results


def loglike(
    model: Model, params: Params, data: Any, method: str = "auto", **method_options: Any
) -> float:
    """The log-likelihood that `method` maximises. The mean is `params["const"]`, or else zero.

    With `exog=` or `formula=`, `params` holds their coefficients too.
    """
    data, method_options = _settled(model, data, method_options)
    if is_panel(model, data):
        in_time, known = (
            panel_problem(model, data, method, **method_options),
            numbers(params, "params"),
        )
        level = [known.get(label, 0.0) for label in in_time.means.labels]
        theta = np.append(in_time.model.theta(params, in_time.means.labels), level)
        with one_blas_thread():
            return completed(in_time, theta).llf + in_time.log_jacobian
    if is_scattered(model, data):
        at_points = point_problem(model, data, method, **method_options)
        theta = at_points.model.theta(params, at_points.mean_labels)
        known = at_points.model.numbers(params, "params")
        means = {label: known.get(label, 0.0) for label in at_points.mean_labels}
        with one_blas_thread():
            return point_loglike(replace(at_points, fixed=means), theta)
    if isinstance(model, WeightsModel):
        with one_blas_thread():
            grid, design = with_design(data, **method_options)
            law = law_of(model).on(origin(grid).index, ~np.isnan(grid.values))
            return weights_loglike(law, params, grid, design, method)
    problem = grid_problem(model, data, method, **method_options)
    theta = problem.model.theta(params, problem.mean_labels)
    known = as_numbers(params, "params")
    beta = np.array([known.get(label, 0.0) for label in problem.mean_labels])
    with one_blas_thread():
        if problem.design:
            estimator = problem.estimator(0.0, problem.residuals(beta))
        else:
            estimator = problem.estimator(beta.sum())
        if not isinstance(estimator, Likelihood | YuleWalker):
            raise ModelError(f"method={method!r} maximises no likelihood.")
        value = float(estimator.loglike(theta))
    if value == -float("inf"):
        raise ModelError(
            f"method={estimator.name!r} has no likelihood at these parameters: they must make "
            f"{model} stationary, with a positive spectrum."
        )
    return value


def compare(
    models: Sequence[Model], data: Any, method: str = "auto", **options: Any
) -> pd.DataFrame:
    """Fit each model by the same method to the same cells, and rank them by AIC, then BIC.

    Other arguments are those of `fit`. For causal autoregressions the table also holds the final
    prediction error, `fpe`.
    """
    if not isinstance(models, Sequence) or not models:
        raise ModelError("compare needs a list of models.")
    data, options = _settled(models[0], data, options)
    if (in_time := is_panel(models[0], data)) or is_scattered(models[0], data):
        with one_blas_thread():
            if in_time:
                found = on_same_times([panel_problem(m, data, method, **options) for m in models])
            else:
                found = on_same_points([point_problem(m, data, method, **options) for m in models])
        warn(f"{fit.model}: {text}" for fit in found for text in fit.warnings)
        return ranked([repr(fit.model) for fit in found], found)
    scale, grid = named_transform(options.pop("transform", None)), as_grid(data)
    seen = scale.of(grid)
    if not isinstance(grid.values, Tiled) and not all(is_autoregression(law_of(m)) for m in models):
        options["_trend"] = False  # so that all fit the mean in one way
    with one_blas_thread():
        fits = on_same_cells([grid_problem(model, seen, method, **options) for model in models])
    warn(f"{fit.problem.model}: {text}" for fit in fits for text in fit.estimate.warnings)
    slope = scale.mean_log_slope(grid.values)
    for fit in fits:
        fit.estimate.llf += fit.estimator.nobs * slope
    return ranking(fits)


def sample(
    model: Model,
    data: Any,
    draws: int = 500,
    seed: Seed = None,
    *,
    tune: int = 100,
    prior: Prior | None = None,
    **options: Any,
) -> Any:
    """Draw from the posterior by MCMC; returns ArviZ data, with a chain for each walker.

    Each walker makes `tune` steps that are dropped and `draws` that are kept. `prior` gives a log
    density from a dict of parameters. By default it is flat over the valid region, and flat in the
    logarithm of variances and ranges. Other arguments are those of `fit`.
    """
    data, options = _settled(model, data, options)
    if is_panel(model, data):
        raise ModelError(f"{model} has no sampler; use fit(), and conf_int(method='bootstrap').")
    with one_blas_thread():
        if is_scattered(model, data):
            surface = point_surface(fit_points(point_problem(model, data, **options)))
        else:
            surface = grid_surface(solve(grid_problem(model, data, **options)))
        warn(surface.solution.warnings)
        return posterior(surface, draws, tune, prior, seed)


def _settled(model: Model, data: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    options = dict(options)
    named = (options.pop(k, None) for k in ("exog", "formula", "transform", "axes", "coords"))
    data, exog, formula, transform = given(model, data, *named)
    found = {"exog": used_exog(exog, formula), "formula": formula, "transform": transform}
    return data, options | {name: value for name, value in found.items() if value is not None}


def independence_test(
    data: Any, stencil: StencilSpec = "rook", *, lags: int | None = None
) -> HypothesisTest:
    """Test that a grid's cells are uncorrelated, against a CAR (Dimitriou-Fakalou 2006).

    For a `Panel`, test that it has no serial dependence at up to `lags` times, by default 10.
    """
    if isinstance(data, Panel):
        with one_blas_thread():
            return portmanteau(fit_panel(panel_problem(SiteAR(0), data)), lags)
    if lags is not None:
        raise ModelError("lags= is for a panel; on a grid, the stencil says what is tested.")
    grid = as_grid(data)
    return independence(
        Pseudo(law_of(CAR(stencil, ndim=grid.ndim)), trimmed(np.asarray(grid.values)), None)
    )
