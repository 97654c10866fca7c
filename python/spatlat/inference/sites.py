"""Tests and comparisons of site autoregressions (Dimitriou-Fakalou 2006, chapter 5)."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from spatlat._types import Array, Seed
from spatlat.data.origin import like
from spatlat.data.transform import Transform
from spatlat.errors import DataError, ModelError, listing, warn, whole_number
from spatlat.estimators.sites.covariance import solution
from spatlat.estimators.sites.problem import PanelFit, PanelProblem
from spatlat.estimators.sites.record import gram_matrix
from spatlat.estimators.sites.solve import completed, fit_panel
from spatlat.estimators.sites.steps import maximise
from spatlat.estimators.solution import Solution
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.models.base import law_of
from spatlat.models.site_ar import SiteAR
from spatlat.models.sites.law import SiteLaw


def on_same_times(problems: Sequence[PanelProblem]) -> list[Solution]:
    order = max(problem.model.p for problem in problems)
    return [solution(fit_panel(replace(x, skip=order - x.model.p))) for x in problems]


def likelihood_ratio(fit: PanelFit, restricted: PanelProblem) -> HypothesisTest:
    """The restricted model is fitted to the times that the full one explains."""
    full = fit.problem
    same = np.array_equal(full.whole.values, restricted.whole.values, equal_nan=True)
    if not same or full.transform.name != restricted.transform.name:
        raise ModelError("A likelihood ratio needs two fits to the same data, on the same scale.")
    if (df := int(full.free.sum() - restricted.free.sum())) <= 0:
        raise ModelError("The hypothesis restricts nothing: its model has no fewer parameters.")
    if not _is_nested(restricted, full):
        raise ModelError(f"{restricted.model} is no special case of {full.model}; use sl.compare.")
    null = fit_panel(replace(restricted, skip=full.skip + full.model.p - restricted.model.p))
    if not (null.converged and fit.converged):
        warn(["A search did not converge, so the likelihood ratio is unreliable."])
    return HypothesisTest(max(2 * (fit.llf - null.llf), 0.0), df)


def common_ar(problem: PanelProblem) -> PanelProblem:
    return _changed(problem, "ar[own]", lag_neighbors=0)


def equal_variances(problem: PanelProblem) -> PanelProblem:
    return _changed(problem, "prec[own]")


def isolated(problem: PanelProblem, site: Hashable) -> PanelProblem:
    names, links = problem.model.names, problem.model.links.copy()
    if str(site) not in names:
        raise ModelError(f"There is no site {site!r}; the sites are {listing(names)}.")
    links[names.index(str(site))] = links[:, names.index(str(site))] = False
    return _changed(problem, neighbors=links)


def portmanteau(fit: PanelFit, lags: int | None) -> HypothesisTest:
    """Hosking's (1980) statistic. Gaps are drawn once from the fit, which is then redone."""
    problem, p = fit.problem, fit.problem.model.p
    if lags is None:
        lags = max(p + 1, min(max(10, p + 5), problem.times // 5))
    lags = whole_number("lags", lags, p + 1, max(problem.times // 2, p + 1))
    series, theta = completed(problem, fit.theta).draw(np.random.default_rng(0)), fit.theta
    if len(problem.record.cells):
        theta = maximise(problem, theta, gram_matrix(series, p, problem.is_centred))[0]
    errors = problem.model.dynamics(theta).errors(series)
    return serial_dependence(errors, lags, problem.blocks[0].size, problem.is_centred)


def serial_dependence(errors: Array, lags: int, spent: int, centre: bool) -> HypothesisTest:
    sites, times = errors.shape
    errors = errors - centre * errors.mean(axis=1, keepdims=True)
    try:
        if times < 2 * sites:
            raise np.linalg.LinAlgError
        root = cholesky(errors @ errors.T / times, lower=True)
    except np.linalg.LinAlgError:
        raise DataError(
            f"This test needs twice as many times as sites, none a function of the others; there "
            f"are {times:,} and {sites:,}."
        ) from None
    white = solve_triangular(root, errors, lower=True)
    terms = [
        ((white[:, h:] @ white[:, :-h].T) ** 2).sum() / (times - h) for h in range(1, lags + 1)
    ]
    return HypothesisTest(float(sum(terms)), lags * sites**2 - spent)


def panel_replicas(fit: PanelFit, seed: Seed) -> Iterator[Solution]:
    problem, rng = fit.problem, np.random.default_rng(seed)
    trend = problem.whole.trend(fit.coefficients).T + 0 * problem.panel.values
    plain = replace(problem, transform=Transform())
    while True:
        panel = like(problem.panel, trend + fit.dynamics.stationary(len(trend), rng))
        yield solution(fit_panel(replace(plain, panel=panel)))


def _changed(problem: PanelProblem, *tie: str, **changes: Any) -> PanelProblem:
    """Groups and fixed values lapse with their labels; `_is_nested` tells if that was sound."""
    model, panel = problem.model, problem.panel
    given = {"neighbors": model.neighbors, "lag_neighbors": model.lag_neighbors} | changes

    def tied(*more: Any) -> SiteLaw:
        changed = SiteAR(model.p, tie=[*model.shared, *tie, *more], **given)
        return law_of(changed).on(panel.sites, panel.coords, panel.lonlat)

    left = set(tied().labels)
    groups = {
        name: members
        for name, members in model.groups.items()
        if name in problem.means.groups or all(x.lstrip("-") in left for x in members)
    }
    changed = tied(groups)
    kept = {*changed.labels, *problem.means.labels}
    fixed = {label: x for label, x in problem.fixed.items() if label in kept}
    return replace(problem, model=changed, start={}, fixed=fixed)


def _is_nested(small: PanelProblem, large: PanelProblem) -> bool:
    """Whether the large model holds an arbitrary member of the small one."""
    terms = [list(x.design.labels) if x.design else ["const"] * x.mean for x in (small, large)]
    if small.model.p > large.model.p or not set(terms[0]) <= set(terms[1]):
        return False
    seen = ~np.isnan(large.whole.values)
    for name, term in zip(terms[0], small.whole.terms, strict=True):
        # Covariates of one name need not hold the same values.
        if ((term != large.whole.terms[terms[1].index(name)]) & seen).any():
            return False
    arbitrary = enumerate(small.labels)
    theta = np.array([small.fixed.get(label, np.sqrt(i + 2.5)) for i, label in arbitrary])
    for inner, outer in zip(small.blocks, large.blocks, strict=True):
        matrix, own = np.zeros(outer.entries.shape), inner.entries.matrix(theta[inner.span])
        if inner is small.blocks[2]:
            matrix[[terms[1].index(term) for term in terms[0]]] = own
        else:
            matrix[:, : own.shape[1]] = own
        nearest = zip(outer.entries.labels, outer.entries.parameters(matrix), strict=True)
        held = np.array([large.fixed.get(label, value) for label, value in nearest])
        if not np.allclose(outer.entries.matrix(held), matrix, 1e-9, 0):
            return False
    return True
