"""Tests of site autoregressions (Dimitriou-Fakalou 2006, chapter 5)."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from spatlat._types import Array
from spatlat.engine.fit import Fit
from spatlat.errors import DataError, ModelError, listing, whole_number
from spatlat.inference.hypotheses import HypothesisTest
from spatlat.methods.sites.problem import PanelProblem
from spatlat.methods.sites.record import gram_matrix
from spatlat.methods.sites.steps import maximise
from spatlat.models.base import law_of
from spatlat.models.site_ar import SiteAR
from spatlat.models.sites.law import SiteLaw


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


def portmanteau(fit: Fit[PanelProblem], lags: int | None) -> HypothesisTest:
    """Hosking's (1980) statistic. Gaps are drawn once from the fit, which is then redone."""
    problem, p = fit.problem, fit.problem.model.p
    if lags is None:
        lags = max(p + 1, min(max(10, p + 5), problem.times // 5))
    lags = whole_number("lags", lags, p + 1, max(problem.times // 2, p + 1))
    theta = fit.solution.values
    series = problem.completed(theta).draw(np.random.default_rng(0))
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


def _changed(problem: PanelProblem, *tie: str, **changes: Any) -> PanelProblem:
    """Groups and fixed values lapse with their labels; the ratio test tells if that was sound."""
    model, panel = problem.model, problem.data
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
    fixed = {label: x for label, x in problem.spec.fixed.items() if label in kept}
    return replace(problem, model=changed, spec=replace(problem.spec, start={}, fixed=fixed))
