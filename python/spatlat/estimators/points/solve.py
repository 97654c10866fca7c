"""From a problem at points to its fit: the choice of method, the search and the standard errors."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from spatlat._types import Array
from spatlat.errors import ModelError
from spatlat.estimators.base import invert
from spatlat.estimators.points.doubts import check_data, review
from spatlat.estimators.points.exact import PointExact
from spatlat.estimators.points.likelihood import PointLikelihood
from spatlat.estimators.points.problem import PointFit, PointProblem
from spatlat.estimators.points.starts import plain_starts, with_choices
from spatlat.estimators.points.vecchia import PointVecchia
from spatlat.estimators.points.whittle import fit_whittle, whittle_loglike, whittle_start

_METHODS: dict[str, Callable[..., Any]] = {
    "exact": PointExact,
    "vecchia": PointVecchia,
    "whittle": fit_whittle,
}
_EXACT_VALUES = 1000
_VECCHIA_VALUES = 2_000_000
_PILOT_VISITS = 2500


def chosen_method(problem: PointProblem) -> str:
    """`auto` takes the best method that is affordable and knows the options."""
    count, names = problem.counts.sum(), [problem.method]
    if problem.method == "auto":
        names = ["exact"] * int(count <= _EXACT_VALUES) + ["vecchia", "whittle"]
        if count > _VECCHIA_VALUES and problem.field.is_isotropic(plain_starts(problem)[0]):
            names.reverse()
    elif not isinstance(problem.method, str) or problem.method not in _METHODS:
        raise ModelError(
            f"method={problem.method!r} does not suit scattered points; use 'auto', 'exact', "
            "'vecchia' or 'whittle'."
        )
    known = {name: list(inspect.signature(_METHODS[name]).parameters)[1:] for name in names}
    for name in names:
        if set(problem.options) <= set(known[name]) - {"visits"}:
            return name
    options = [option for option in known[names[0]] if option != "visits"]
    raise ModelError(
        f"method={names[0]!r} has no option {min(set(problem.options) - set(options))!r}; it has "
        f"{', '.join(options)}."
    )


def fit_points(problem: PointProblem) -> PointFit:
    if problem.cov_type not in ("gaussian", "robust"):
        raise ModelError(
            f"For points, cov_type must be 'gaussian' or 'robust', not {problem.cov_type!r}."
        )
    check_data(problem)
    if (method := chosen_method(problem)) == "whittle":
        fit = fit_whittle(problem, **problem.options)
    else:
        likelihood = likelihood_of(problem, method)
        fit = _conclude(likelihood, *likelihood.maximise(_start(problem), 1e-5))
    review(fit)
    return fit


def likelihood_of(problem: PointProblem, method: str) -> PointLikelihood:
    return _METHODS[method](problem, **problem.options)


def point_loglike(problem: PointProblem, theta: Array) -> float:
    """The coefficients of the mean are those that the problem fixes."""
    if (method := chosen_method(problem)) == "whittle":
        return whittle_loglike(problem, theta, **problem.options) + problem.log_jacobian
    if (found := likelihood_of(problem, method).evaluate(theta)) is None:
        raise _singular(problem, "at these parameters")
    return found.llf + problem.log_jacobian


def _start(problem: PointProblem) -> Array:
    """The best of Whittle's estimate and some plain guesses, improved on a sample of the terms.

    Where the guesses come in two families, each leads to a mode, and the higher one is taken.
    """
    pilot, families = PointVecchia(problem, visits=_PILOT_VISITS), [plain_starts(problem, True)]
    if not np.array_equal(others := plain_starts(problem), families[0]):
        families.append(others)
    if len({tuple(start) for start in others}) == 1:
        problem.field.check(others[0])
    elif (estimate := whittle_start(problem)) is not None:
        families[0].append(with_choices(problem, estimate))
    starts = [max(family, key=pilot.loglike) for family in families]
    modes = [pilot.maximise(start, 1e-2)[0] for start in starts if pilot.loglike(start) > -np.inf]
    if not modes:
        problem.field.check(others[0])
        raise _singular(problem, "at every start")
    return max(modes, key=pilot.loglike)


def _conclude(likelihood: PointLikelihood, theta: Array, converged: bool) -> PointFit:
    problem = likelihood.problem
    if not problem.fixed.keys() & set(problem.field.labels):
        theta = np.concatenate([part.canonical(own) for part, own in problem.field.each(theta)])
    u = problem.coordinates.of(theta)
    slopes, jacobian = problem.coordinates.slopes(u), problem.coordinates.jacobian(u)
    if (found := likelihood.evaluate(theta, slopes)) is None:
        raise _singular(problem, "near the estimate")
    cov = invert(likelihood.information(theta, slopes, found))
    corrections = found.correction, found.correction_cov
    fit = PointFit(
        problem,
        likelihood.name,
        theta,
        jacobian @ cov @ jacobian.T,
        *corrections,
        found.llf,
        converged,
    )
    if len(u) == 0:
        return fit
    near = likelihood if isinstance(likelihood, PointVecchia) else PointVecchia(problem)
    information, scores, _ = near.by_visit(theta, slopes, fit.centred_data()[:, 0])
    influence = near.by_region(scores) @ invert(information) @ jacobian.T
    robust = influence.T @ influence * len(influence) / max(len(influence) - 1, 1)
    free = np.diag(fit.cov) > 0
    excess = np.sqrt(np.median(np.diag(robust)[free] / np.diag(fit.cov)[free]))
    if problem.cov_type == "robust":
        fit.cov = robust
    elif excess > 1.7 and len(scores) >= 200:
        fit.warnings.append(
            "The data are far from Gaussian, or vary more in some regions than in others: robust "
            f"standard errors are about {excess:.1f} times these. Use cov_type='robust'."
        )
    return fit


def _singular(problem: PointProblem, where: str) -> ModelError:
    return ModelError(
        f"The covariance of {problem.model} is singular {where}: some values are all but "
        "determined by others close by. Add a positive nugget, or use a rougher model."
    )
