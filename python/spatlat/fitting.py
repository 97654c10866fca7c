"""The entry points that take a model and data."""

import warnings
from typing import Any

from spatlat._blas import one_blas_thread
from spatlat._types import Params
from spatlat.data.grid import as_grid
from spatlat.errors import FitWarning, ModelError
from spatlat.estimators.likelihood import Likelihood
from spatlat.estimators.problem import Problem
from spatlat.models.base import GridModel, Model, as_numbers
from spatlat.results import Results


def fit(
    model: Model,
    data: Any,
    method: str = "auto",
    mean: bool = True,
    *,
    start: "Params | None" = None,
    fixed: "Params | None" = None,
    **method_options: Any,
) -> Results:
    """Estimate a model's parameters, with standard errors.

    Parameters
    ----------
    data
        An array, masked array, memmap or `Grid`. NaN and masked cells are missing.
    method
        The name of an estimator. `"auto"` picks the best that is affordable.
    mean
        Whether to estimate the mean, `const`. If False it is taken as zero.
    start, fixed
        Values by label: where the search starts, and parameters that are held constant.

    A doubtful fit is returned with its `warnings` set, and emits a `FitWarning`.
    """
    with one_blas_thread():
        results = Results(_problem(model, data, method, mean, start, fixed, method_options).solve())
    for text in results.warnings:
        warnings.warn(text, FitWarning, stacklevel=2)
    return results


def loglike(
    model: Model, params: Params, data: Any, method: str = "auto", **method_options: Any
) -> float:
    """The log-likelihood that `method` maximises. The mean is `params["const"]`, or else zero."""
    problem = _problem(model, data, method, True, None, None, method_options)
    theta = problem.model._valid_theta(params)
    with one_blas_thread():
        likelihood = problem.estimator(float(params.get("const", 0.0)))
        assert isinstance(likelihood, Likelihood)
        return likelihood.loglike(theta)


def _problem(
    model: Model,
    data: Any,
    method: str,
    mean: bool,
    start: "Params | None",
    fixed: "Params | None",
    options: dict[str, Any],
) -> Problem:
    if not isinstance(model, GridModel):
        raise ModelError(
            f'The first argument must be a model, such as sl.SAR("rook"), not {type(model)}.'
        )
    if mean not in (True, False):
        raise ModelError('mean must be True or False; for a known mean use fixed={"const": 3.5}.')
    grid = as_grid(data)
    return Problem(
        model._in(grid.ndim),
        grid,
        method,
        bool(mean),
        {} if start is None else as_numbers(start, "start"),
        {} if fixed is None else as_numbers(fixed, "fixed"),
        options,
    )
