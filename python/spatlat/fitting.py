"""The entry points that take a model and data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat._types import Params, Seed
from spatlat.data.grid import as_grid, trimmed
from spatlat.data.panel import Panel
from spatlat.data.points import Points
from spatlat.engine.fit import solve
from spatlat.engine.spec import Spec
from spatlat.errors import ModelError, warn
from spatlat.inference.comparison import on_same_values, ranking
from spatlat.inference.goodness import independence
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.inference.mcmc import Prior, posterior
from spatlat.inference.sites import portmanteau
from spatlat.kinds import KINDS, kind_of, posed, specified
from spatlat.methods.grids.autoregressive.pseudo import Pseudo
from spatlat.methods.mixed.problem import MixedProblem
from spatlat.methods.regions.dependence import dependence
from spatlat.methods.regions.problem import RegionProblem
from spatlat.methods.sites.problem import PanelProblem
from spatlat.models.base import GridModel, Model, law_of
from spatlat.models.grids.stencil import StencilSpec
from spatlat.models.rational import CAR
from spatlat.models.site_ar import SiteAR
from spatlat.models.stack import Stack
from spatlat.models.weights import SpatialError, WeightsModel
from spatlat.results.base import Results
from spatlat.results.grid import GridResults
from spatlat.results.panel import PanelResults
from spatlat.results.points import PointResults
from spatlat.results.stack import StackResults
from spatlat.results.weights import WeightsResults
from spatlat.tabular import Names


@overload
def fit(model: Model, data: Panel, *args: Any, **options: Any) -> PanelResults: ...
@overload
def fit(model: Model, data: Points, *args: Any, **options: Any) -> PointResults: ...
@overload
def fit(model: GridModel, data: Any, *args: Any, **options: Any) -> GridResults: ...
@overload
def fit(model: Stack, data: Any, *args: Any, **options: Any) -> StackResults: ...
@overload
def fit(model: WeightsModel, data: Any, *args: Any, **options: Any) -> WeightsResults: ...
@working("fitting")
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
    reml: bool | None = None,
    random: str | Sequence[str] | Mapping[str, Any] | None = None,
    by: str | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    weights: Any = None,
    family: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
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
    reml
        Whether to maximise the restricted likelihood, which allows for the mean being estimated. By
        default `exact` and `vecchia` do, on grids and at points.
    random
        Columns, or interactions such as `"rep:row"`, whose levels have random effects; or a mapping
        from each to None or to a kinship DataFrame. Any list, even an empty one, makes this a mixed
        model, whose results have `means`, `differences` and `anova`.
    by
        A column of sites, each with a field and spatial parameters of its own.
    bounds
        `(low, high)` on the data's scale, with None for an open end. Predictions, their intervals
        and simulations stay inside: a value beyond a bound counts as the bound. The estimates are
        not changed.
    weights
        For regions, case weights: a value's variance is `sigma2 / weight`. Like the next two, it is
        a column's name, or numbers shaped like the data.
    family, exposure, trials
        `"poisson"` or `"negbin"` for counts, whose mean is their `exposure` times a rate; or
        `"binomial"` for successes in `trials`. The model is then of the rate's logarithm, or logit.
    """
    named = {"method": method, "mean": mean, "exog": exog, "formula": formula, "start": start}
    named |= {"fixed": fixed, "cov_type": cov_type, "transform": transform, "reml": reml}
    named |= {"random": random, "by": by, "bounds": bounds, "weights": weights}
    named |= {"family": family, "exposure": exposure, "trials": trials}
    problem = posed(
        model, *specified(model, data, axes=axes, coords=coords, **named, **method_options)
    )
    results = KINDS[type(problem)](solve(problem))
    warn(results.warnings)
    return results


@working("finding the likelihood")
def loglike(
    model: Model, params: Params, data: Any, method: str = "auto", **method_options: Any
) -> float:
    """The log-likelihood that a fit by `method` reports as `llf`, at these parameters.

    `params` also holds `const`, and the coefficients of any `exog=` or `formula=`; one that is
    absent is zero. Other arguments are those of `fit`.
    """
    problem = posed(model, *specified(model, data, method=method, **method_options))
    theta = problem.model.theta(params, problem.mean_labels)
    known = problem.model.numbers(params, "params")
    problem = problem.changed(fixed={k: known.get(k, 0.0) for k in problem.mean_labels})
    estimator = (problem := problem.linearised(theta)).estimator()
    if not (value := estimator.loglike(theta)) > -np.inf:
        raise estimator.refusal(theta)
    return float(value + problem.log_jacobian(estimator.nobs))


@working("comparing")
def compare(
    models: Sequence[Model], data: Any, method: str = "auto", **options: Any
) -> pd.DataFrame:
    """Fit each model by the same method to the same cells, and rank them by AIC, then BIC.

    Other arguments are those of `fit`. For causal autoregressions the table also holds the final
    prediction error, `fpe`, and Akaike's (1978) Bayesian criterion, `akaike_bic`.
    """
    if not isinstance(models, Sequence) or not models:
        raise ModelError("compare needs a list of models.")
    data, spec = specified(models[0], data, method=method, **options)
    if any(kind_of(model, data, spec) is MixedProblem for model in models):
        spec = replace(spec, random=spec.random or {})
    fits = on_same_values([posed(model, data, spec) for model in models])
    warn(f"{fit.problem.model}: {text}" for fit in fits for text in fit.solution.warnings)
    return ranking(fits)


@working("sampling")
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
    found = solve(posed(model, *specified(model, data, **options)))
    warn(found.solution.warnings)
    return posterior(found, draws, tune, prior, seed)


@working("testing")
def dependence_tests(
    W: Any, table: Any, formula: str | None = None, *, exog: Any = None
) -> pd.DataFrame:
    """Test the residuals of least squares for dependence between regions, and for its kind.

    The rows are Moran's I, with a two-sided p-value, and the Lagrange multiplier tests `lm_error`,
    `lm_lag`, `robust_lm_error` and `robust_lm_lag`; each robust one allows for the other kind. The
    arguments are those of `SpatialError` and of `fit`.
    """
    model = SpatialError(W)
    return dependence(
        RegionProblem.posed(model, *specified(model, table, formula=formula, exog=exog))
    )


@working("testing")
def independence_test(
    data: Any, stencil: StencilSpec = "rook", *, lags: int | None = None
) -> HypothesisTest:
    """Test that a grid's cells are uncorrelated, against a CAR (Dimitriou-Fakalou 2006).

    For a `Panel`, test that it has no serial dependence at up to `lags` times, by default 10.
    """
    if isinstance(data, Panel):
        return portmanteau(solve(PanelProblem.posed(SiteAR(0), data, Spec())), lags)
    if lags is not None:
        raise ModelError("lags= is for a panel; on a grid, the stencil says what is tested.")
    grid = as_grid(data)
    return independence(
        Pseudo(law_of(CAR(stencil, ndim=grid.ndim)), trimmed(np.asarray(grid.values)), None)
    )
