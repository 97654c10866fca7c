"""Likelihoods of several models on the same values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.engine.estimator import Likelihood
from spatlat.engine.fit import Fit, solve
from spatlat.engine.linear import invert
from spatlat.engine.problem import Problem
from spatlat.errors import DataError, ModelError, warn
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.grids.autoregressive.yule_walker import YuleWalker


class _Unlike(DataError, ModelError):
    """The fault may be in the data or in the transform."""


def on_same_values(
    problems: Sequence[Problem[Any, Any]], known: Fit[Any] | None = None
) -> list[Fit[Any]]:
    """Fit each by one method to the values that all can use; by REML only if the means agree."""
    first = problems[0]
    if any(problem.kind == "stack" for problem in problems):
        raise ModelError("Stack() has no likelihood to compare; compare cross_validate() instead.")
    if len({type(problem) for problem in problems}) > 1:
        raise ModelError("Models of regions and of grids cannot be compared in one call.")
    if not all(map(first.has_mean_of, problems)):
        problems = [problem.changed(reml=False) for problem in problems]
    fits = [known if known and x is known.settled else solve(x) for x in first.alike(problems)]
    method = fits[0].solution.method
    if np.isnan([fit.solution.llf for fit in fits]).any():
        raise ModelError(f"method={method!r} has no likelihood to compare; use method='auto'.")
    if len({fit.solution.nobs for fit in fits}) > 1 and first.kind == "grid":
        raise ModelError(f"method={method!r} uses other cells for each model; use method='auto'.")
    return fits


def ranking(fits: Sequence[Fit[Any]], scales: bool = False) -> pd.DataFrame:
    """Each row names its model; its mean, if those differ; and with `scales`, its transform."""
    first, differ = fits[0].solution, len({fit.problem.term_names for fit in fits}) > 1
    names = [
        f"{x.problem.model}" + f"; mean {' + '.join(x.problem.term_names)}" * differ for x in fits
    ]
    for i, name in enumerate(fit.problem.spec.transform.name for fit in fits):
        names[i] += f"; {name}" * bool(scales and name)
    count = [x.solution.estimated for x in fits]
    table = pd.DataFrame(
        [{"aic": x.aic, "bic": x.bic, "llf": x.height} for x in fits],
        pd.Index(names, name="model"),
    )
    if first.method == "yule_walker":  # Akaike's final prediction error
        k = np.array([fit.problem.request.free(len(fit.theta) - 1).sum() for fit in fits])
        table["fpe"] = [fit.theta[-1] for fit in fits] * (first.nobs + k) / (first.nobs - k)
        table["akaike_bic"] = [
            cast(YuleWalker, x.estimator).akaike_bic(x.theta, k[i]) for i, x in enumerate(fits)
        ]
    converged = [fit.solution.converged for fit in fits]
    table = table.assign(k=count, nobs=first.nobs, method=first.method, converged=converged)
    return table.assign(reml=first.reml).sort_values(["aic", "bic"], kind="stable")


def likelihood_ratio(full: Fit[Any], restricted: Problem[Any, Any]) -> HypothesisTest:
    problem, spec = full.settled, full.settled.spec
    if type(restricted) is not type(problem) or not problem.has_data_of(restricted):
        raise _Unlike("A likelihood-ratio test needs two fits to the same data.")
    if spec.transform.name != restricted.spec.transform.name:
        raise _Unlike(
            "Fits of the same data with different transforms are not nested; compare their aic."
        )
    if spec.cov_type == "cluster":
        raise ModelError("The likelihood takes the noise as white; with clusters use wald_test.")
    if (df := full.solution.estimated - len(restricted.labels) + len(restricted.spec.fixed)) < 1:
        raise ModelError(
            "The hypothesis restricts nothing: a nested model must have fewer free parameters."
        )
    problem.check_holds(restricted)
    restricted = restricted.changed(method=spec.method, options=spec.options, reml=spec.reml)
    statistic = 0.0
    if not (isinstance(full.estimator, Likelihood) and full.estimator.is_true):
        # The mean is not fitted by this llf. It is independent of the rest, so its restrictions
        # add their Wald statistic.
        statistic = _wald_on_mean(full, restricted)
        own = {k: x for k, x in restricted.spec.fixed.items() if k in restricted.model.labels}
        shared = {k: x for k, x in spec.fixed.items() if k in problem.mean_labels}
        restricted = replace(
            problem, model=restricted.model, spec=replace(spec, start={}, fixed=own | shared)
        )
    big, small = on_same_values([problem, restricted], full)
    if not (big.solution.converged and small.solution.converged):
        warn(["A search did not converge, so the likelihood ratio is unreliable."])
    kept = set(small.problem.labels) - set(small.problem.spec.fixed)
    dropped = np.array([label not in kept for label in problem.model.labels])
    statistic += 2 * (big.height - small.height) / inflation(big, dropped)
    if statistic < -0.01:
        raise ModelError(
            "The restricted model fits better than this one, so either it is not nested in it or "
            "this fit missed its maximum; for models that are not nested use compare()."
        )
    on_edge = problem.on_edge(restricted)
    return HypothesisTest(max(statistic, 0.0), df, None, big.solution.reml, on_edge)


def _wald_on_mean(full: Fit[Any], restricted: Problem[Any, Any]) -> float:
    labels, fixed = full.problem.mean_labels, restricted.spec.fixed
    if not (free := set(restricted.mean_labels) - set(fixed)) <= set(labels):
        raise ModelError("The restricted model has covariates that this one lacks.")
    held = np.flatnonzero(np.isnan(full.problem.held) & ~np.isin(labels, list(free)))
    gap = (full.beta - [fixed.get(label, 0.0) for label in labels])[held]
    held += len(full.theta)
    return float(gap @ invert(full.solution.cov[np.ix_(held, held)]) @ gap)


def inflation(fit: Fit[Any], among: Array) -> float:
    """How much more those estimates vary than llf implies: 1 for a true likelihood."""
    likelihood, request = fit.estimator, fit.problem.request
    chosen = np.flatnonzero(request.free(len(fit.theta)) & among)
    if not isinstance(likelihood, Likelihood) or not len(chosen):
        return 1.0
    if likelihood.is_true and request.cov_type != "robust":
        return 1.0
    if np.isnan(cov := _block(fit.solution.cov, chosen)).any():
        return 1.0
    naive = _block(likelihood.implied_cov(fit.theta, request), chosen)
    return float(np.trace(invert(naive) @ cov)) / len(cov)


def _block(cov: Any, chosen: Array) -> Array:
    if isinstance(cov, np.ndarray):
        return cov[np.ix_(chosen, chosen)]
    return (cov @ np.equal.outer(np.arange(len(cov.diagonal())), chosen).astype(float))[chosen]
