"""Likelihoods of several models on the same cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.tiled import Tiled
from spatlat.errors import DataError, ModelError
from spatlat.estimators.base import invert, is_autoregression, sandwich
from spatlat.estimators.interior import Interior
from spatlat.estimators.joint import JointLikelihood
from spatlat.estimators.likelihood import Likelihood
from spatlat.estimators.problem import Fit, Problem
from spatlat.estimators.solution import Solution
from spatlat.estimators.solve import solve
from spatlat.estimators.table import general_method
from spatlat.estimators.yule_walker import YuleWalker
from spatlat.inference.hypotheses import HypothesisTest


def on_same_cells(problems: Sequence[Problem]) -> list[Fit]:
    """Fit each problem by one method that suits them all, to the cells that all can use."""
    method, values = problems[0].method, problems[0].grid.values
    models = [problem.model for problem in problems]
    if method == "auto":
        method = general_method(models, values)
        if all(map(YuleWalker.suits, models)):
            method = "yule_walker"
        elif all(map(Interior.suits, models)):
            method = "interior"
        elif method != "exact" and all(map(is_autoregression, models)):
            method = "guyon"
    options = {}
    if method in ("interior", "yule_walker"):
        stencils = [
            model.expansion.offsets.tolist() for model in models if is_autoregression(model)
        ]
        options["within"] = sorted({tuple(k) for stencil in stencils for k in stencil})
    fits = [solve(replace(p, method=method, options=p.options | options)) for p in problems]
    if np.isnan([fit.estimate.llf for fit in fits]).any():
        raise ModelError(f"method={method!r} has no likelihood to compare; use method='auto'.")
    if len({fit.estimator.nobs for fit in fits}) > 1:
        raise ModelError(f"method={method!r} uses other cells for each model; use method='auto'.")
    return fits


def ranked(
    names: Sequence[str], fits: Sequence[Solution], fpe: Array | None = None
) -> pd.DataFrame:
    count, llf = np.array([fit.estimated for fit in fits]), np.array([fit.llf for fit in fits])
    nobs, converged = fits[0].nobs, [fit.converged for fit in fits]
    table = pd.DataFrame(
        {"aic": 2 * (count - llf), "bic": np.log(nobs) * count - 2 * llf, "llf": llf},
        pd.Index(names, name="model"),
    )
    if fpe is not None:
        table["fpe"] = fpe
    table = table.assign(k=count, nobs=nobs, method=fits[0].method, converged=converged)
    return table.sort_values(["aic", "bic"], kind="stable")


def ranking(fits: Sequence[Fit]) -> pd.DataFrame:
    fpe, nobs = None, fits[0].estimator.nobs
    if isinstance(fits[0].estimator, YuleWalker):  # Akaike's final prediction error
        k = np.array([fit.problem.request.free(len(fit.estimate.theta) - 1).sum() for fit in fits])
        fpe = [fit.estimate.theta[-1] for fit in fits] * (nobs + k) / (nobs - k)
    return ranked([_name(fit, fits) for fit in fits], [fit.solution() for fit in fits], fpe)


def _name(fit: Fit, among: Sequence[Fit]) -> str:
    """The model; and the terms of its mean, if those of the others differ."""
    same = len({other.problem.mean_labels for other in among}) == 1
    return f"{fit.problem.model}" + (
        "" if same else f"; mean {' + '.join(fit.problem.mean_labels)}"
    )


def likelihood_ratio(full: Fit, restricted: Problem) -> HypothesisTest:
    problem = full.problem
    ours, theirs = problem.grid.values, restricted.grid.values
    same = isinstance(ours, Tiled) and ours.same_as(theirs)
    if not same and not np.array_equal(np.asarray(ours), np.asarray(theirs), equal_nan=True):
        raise DataError("A likelihood-ratio test needs two fits to the same data.")
    if problem.cov_type == "cluster":
        raise ModelError("The likelihood takes the noise as white; with clusters use wald_test.")
    options = {name: value for name, value in problem.options.items() if name != "reml"}
    restricted = replace(restricted, method=problem.method, options=options)
    if (df := full.estimated - len(restricted.labels) + len(restricted.fixed)) < 1:
        raise ModelError("The restricted model must have fewer free parameters than this one.")
    statistic = 0.0
    if not isinstance(full.estimator, JointLikelihood):
        # The other methods do not fit the mean by their own llf. It is independent of the rest, so
        # its restrictions add their Wald statistic.
        statistic = _wald_on_mean(full, restricted)
        own = {k: v for k, v in restricted.fixed.items() if k in restricted.model.labels}
        shared = {k: v for k, v in problem.fixed.items() if k in problem.mean_labels}
        restricted = replace(problem, model=restricted.model, start={}, fixed=own | shared)
    big, small = on_same_cells([replace(problem, options=options), restricted])
    kept = set(small.problem.labels) - set(small.problem.fixed)
    dropped = [label not in kept for label in problem.model.labels]
    statistic += 2 * (big.estimate.llf - small.estimate.llf) / inflation(big, dropped)
    if statistic < -0.01:
        raise ModelError(
            "The restricted model fits better than this one, so either it is not nested in it or "
            "this fit missed its maximum; for models that are not nested use compare()."
        )
    return HypothesisTest(max(statistic, 0.0), df)


def _wald_on_mean(full: Fit, restricted: Problem) -> float:
    labels, free = full.problem.mean_labels, set(restricted.mean_labels) - set(restricted.fixed)
    if not free <= set(labels):
        raise ModelError("The restricted model has covariates that this one lacks.")
    held = np.array([k not in free and k not in full.problem.fixed for k in labels], dtype=bool)
    gap = (full.beta - [restricted.fixed.get(label, 0.0) for label in labels])[held]
    return float(gap @ invert(full.beta_cov[np.ix_(held, held)]) @ gap)


def inflation(fit: Fit, among: Sequence[bool]) -> float:
    """How much more the estimates vary than llf implies: 1 for a true likelihood."""
    likelihood, theta = fit.estimator, fit.estimate.theta
    free = fit.problem.request.free(len(theta))
    block = np.ix_(free & among, free & among)
    cov = fit.estimate.cov[block]
    if not isinstance(likelihood, Likelihood) or cov.size == 0 or np.isnan(cov).any():
        return 1.0
    bread = likelihood.curvature if fit.problem.cov_type == "hessian" else likelihood.information
    naive = sandwich(bread(theta), None, free)[block]
    return float(np.trace(invert(naive) @ cov)) / len(cov)
