"""The entry points that take a model and data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from spatlat._blas import one_blas_thread
from spatlat._types import Params, Seed
from spatlat.data.design import Design
from spatlat.data.grid import Grid, as_grid, observed_box
from spatlat.data.neighbours import minus
from spatlat.data.places import check_aligned
from spatlat.data.points import Points
from spatlat.data.transform import named_transform
from spatlat.errors import DataError, ModelError, warn
from spatlat.estimators.likelihood import Likelihood
from spatlat.estimators.points.problem import PointProblem
from spatlat.estimators.points.solve import fit_points, point_loglike
from spatlat.estimators.problem import Problem
from spatlat.estimators.pseudo import Pseudo
from spatlat.estimators.solve import solve
from spatlat.estimators.weights import fit_weights, weights_loglike
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.inference.comparison import on_same_cells, ranked, ranking
from spatlat.inference.goodness import independence
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.mcmc import Prior, grid_surface, posterior
from spatlat.inference.points import on_same_points, point_surface
from spatlat.models.autoregression import CAR
from spatlat.models.base import GridModel, Model, as_numbers
from spatlat.models.points.model import PointModel, as_point_model
from spatlat.models.stencil import StencilSpec
from spatlat.models.weights import WeightsModel
from spatlat.results.base import Results
from spatlat.results.grid import GridResults
from spatlat.results.points import PointResults
from spatlat.results.weights import WeightsResults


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
    **method_options: Any,
) -> Results:
    """Estimate a model's parameters, with standard errors.

    Parameters
    ----------
    data
        An array, masked array, memmap or `Grid`, where NaN and masked cells are missing; or
        `Points`.
    method
        The name of an estimator. `"auto"` picks the best that is affordable.
    mean
        Whether to estimate the mean, `const`. If False it is taken as zero.
    exog
        Covariates: a mapping from names to arrays shaped like the data.
    formula
        The mean as a right-hand side, such as `"1 + row + C(variety)"`, over the grid's axes, the
        columns of its table, and `exog`. It is evaluated as Python code.
    start, fixed
        Values by label: where the search starts, and parameters that are held constant.
    cov_type
        `"gaussian"`; `"robust"`, which allows for noise of any kurtosis; `"hessian"`, from the
        observed curvature; or `"cluster"`, which lets the noise of a space-time autoregression be
        correlated in space.
    transform
        `"sqrt"` or `"log"`: the model describes that function of the data, and so do `params` and
        `resid`. Predictions, simulations and `llf` are brought back to the data's scale.

    A doubtful fit is returned with its `warnings` set, and emits a `FitWarning`.
    """
    results: Results
    choices = method, mean, exog, formula, start, fixed, cov_type
    with one_blas_thread():
        if _is_scattered(model, data):
            problem = _point_problem(model, data, *choices, transform, **method_options)
            results = PointResults(fit_points(problem))
        elif isinstance(model, WeightsModel):
            if transform is not None:
                raise ModelError(f"{model} makes no predictions; transform the data yourself.")
            given = method, _numbers(start, "start"), _numbers(fixed, "fixed"), cov_type
            grid, design = _with_design(data, mean, exog, formula)
            results = WeightsResults(fit_weights(model, grid, design, *given, method_options))
        else:
            scale, grid = named_transform(transform), as_grid(data)
            seen = grid._like(scale.forward(grid.values))
            results = GridResults(
                solve(_problem(model, seen, *choices, **method_options)), scale, grid
            )
    warn(results.warnings)
    return results


def loglike(
    model: Model, params: Params, data: Any, method: str = "auto", **method_options: Any
) -> float:
    """The log-likelihood that `method` maximises. The mean is `params["const"]`, or else zero.

    With `exog=` or `formula=`, `params` holds their coefficients too.
    """
    if _is_scattered(model, data):
        at_points = _point_problem(model, data, method, **method_options)
        theta = at_points.model._theta(params, at_points.mean_labels)
        given = at_points.model._numbers(params, "params")
        means = {label: given.get(label, 0.0) for label in at_points.mean_labels}
        with one_blas_thread():
            return point_loglike(replace(at_points, fixed=means), theta)
    if isinstance(model, WeightsModel):
        with one_blas_thread():
            return weights_loglike(model, params, *_with_design(data, **method_options), method)
    problem = _problem(model, data, method, **method_options)
    theta = problem.model._theta(params, problem.mean_labels)
    given = as_numbers(params, "params")
    beta = np.array([given.get(label, 0.0) for label in problem.mean_labels])
    with one_blas_thread():
        if problem.design:
            estimator = problem.estimator(0.0, minus(problem.grid.values, problem.trend(beta)))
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
    if _is_scattered(models[0], data):
        with one_blas_thread():
            found = on_same_points([_point_problem(m, data, method, **options) for m in models])
        warn(f"{fit.model}: {text}" for fit in found for text in fit.warnings)
        return ranked([repr(fit.model) for fit in found], found)
    grid = as_grid(data)
    with one_blas_thread():
        fits = on_same_cells([_problem(model, grid, method, **options) for model in models])
    warn(f"{fit.problem.model}: {text}" for fit in fits for text in fit.estimate.warnings)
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
    with one_blas_thread():
        if _is_scattered(model, data):
            surface = point_surface(fit_points(_point_problem(model, data, **options)))
        else:
            surface = grid_surface(solve(_problem(model, data, **options)))
        warn(surface.solution.warnings)
        return posterior(surface, draws, tune, prior, seed)


def independence_test(data: Any, stencil: StencilSpec = "rook") -> HypothesisTest:
    """Test that the cells are uncorrelated, against a CAR (Dimitriou-Fakalou 2006, chapter 4)."""
    grid = as_grid(data)
    return independence(
        Pseudo(CAR(stencil, ndim=grid.ndim), grid.values[observed_box(grid.values)], None)
    )


def _numbers(values: "Params | None", name: str) -> dict[str, float]:
    return {} if values is None else as_numbers(values, name)


def _with_design(
    data: Any, mean: bool = True, exog: Any = None, formula: str | None = None
) -> tuple[Grid, Design]:
    grid = as_grid(data)
    return grid, Design(grid, exog, formula, mean)


def _problem(
    model: Model,
    data: Any,
    method: str = "auto",
    mean: bool = True,
    exog: Any = None,
    formula: str | None = None,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    cov_type: str = "gaussian",
    **options: Any,
) -> Problem:
    if isinstance(model, WeightsModel):
        raise ModelError(f"This needs a model of a grid; for {model} use fit() or loglike().")
    if not isinstance(model, GridModel):
        raise ModelError(
            f'The first argument must be a model, such as sl.SAR("rook"), not {type(model)}.'
        )
    grid = as_grid(data)
    return Problem(
        model._on(grid.shape, grid.spacing),
        grid,
        method,
        _flag(mean),
        _numbers(start, "start"),
        _numbers(fixed, "fixed"),
        cov_type,
        options,
        None if exog is None and formula is None else Design(grid, exog, formula, mean),
    )


def _flag(mean: Any) -> bool:
    if np.ndim(mean) or mean not in (True, False):
        raise ModelError('mean must be True or False; for a known mean use fixed={"const": 3.5}.')
    return bool(mean)


def _is_scattered(model: Model, data: Any) -> bool:
    if isinstance(model, PointModel) and not isinstance(data, Points):
        raise DataError(f"{model} is a model of scattered points; pass sl.Points(coords, values).")
    return isinstance(data, Points)


def _point_problem(
    model: Model,
    points: Points,
    method: str = "auto",
    mean: bool = True,
    exog: Any = None,
    formula: str | None = None,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    cov_type: str = "gaussian",
    transform: str | None = None,
    **options: Any,
) -> PointProblem:
    bound = as_point_model(model)._on(points.nvars, points.ndim, points.lonlat)
    for _, column in exog.items() if hasattr(exog, "items") else ():
        check_aligned(points._index, column, "covariates")
    return PointProblem(
        bound,
        points,
        method,
        _flag(mean),
        bound._numbers({} if start is None else start, "start"),
        bound._numbers({} if fixed is None else fixed, "fixed"),
        cov_type,
        options,
        None if exog is None and formula is None else Design(points, exog, formula, mean),
        named_transform(transform),
    )
