"""A site autoregression, bound to a panel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from spatlat._types import Array, Sampler
from spatlat.data.origin import like, origin
from spatlat.data.panel_design import PanelDesign
from spatlat.data.places import column_checks
from spatlat.engine.estimator import Estimate, Likelihood, Peak, Request, check_options
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError, listing
from spatlat.methods.sites.covariance import PanelCovariance
from spatlat.methods.sites.doubts import check_data, review
from spatlat.methods.sites.rounds import maximum
from spatlat.methods.sites.setting import PanelSetting
from spatlat.models.base import Model, law_of
from spatlat.models.law import Domain
from spatlat.models.sites.law import SiteLaw


class PanelLikelihood(Likelihood[SiteLaw]):
    """Of the observed values given the first p times, with a search of its own."""

    name = "exact"
    is_true = True

    def __init__(self, problem: PanelSetting) -> None:
        self.problem, self.model, self.beta = problem, problem.model, np.nan_to_num(problem.held)
        self.nobs = int(np.count_nonzero(~np.isnan(problem.record.values[:, self.model.p :])))

    def estimate(self, request: Request) -> Estimate:
        warnings = check_data(self.problem)
        last = maximum(self.problem)
        whole = last.whole or self.problem.completed(last.theta)
        self.beta = last.theta[len(self.model.labels) :]
        warnings += review(self.problem, whole, last.settled)
        cov = PanelCovariance(self.problem, last.theta, last.gram)
        return Estimate(last.theta, cov, whole.llf, last.settled, warnings)

    def maximise(self, request: Request) -> Peak:
        start, fixed = (
            {self.model.labels[i]: x for i, x in given.items()}
            for given in (request.start, request.fixed)
        )
        last = maximum(self.problem.changed(start=start, fixed=self.problem.spec.fixed | fixed))
        height = (last.whole or self.problem.completed(last.theta)).llf
        return Peak(last.theta[: len(self.model.labels)], height, last.settled)

    def loglike(self, theta: Array) -> float:
        """With the mean where the fit left it."""
        try:
            return self.problem.completed(np.append(theta, self.beta)).llf
        except ModelError:
            return -np.inf

    def refusal(self, theta: Array) -> ModelError:
        return ModelError("The values of prec must make a positive definite matrix.")

    def implied_cov(self, theta: Array, request: Request) -> PanelCovariance:
        problem = self.problem.changed(cov_type="gaussian")
        return PanelCovariance(problem, np.append(theta, self.beta))

    def domains(self) -> list[Domain]:
        prec = self.model.prec
        own = abs(prec.spread).T @ (prec.rows == prec.cols) > 0
        return [Domain()] * len(self.model.ar.labels) + [
            Domain(0, log=True) if diagonal else Domain() for diagonal in own
        ]


@dataclass(frozen=True, eq=False)
class PanelProblem(PanelSetting):
    kind = "panel"
    not_mixed = "A panel cannot be fitted as a mixed model; use wald_test."

    @classmethod
    def posed(cls, model: Model, data: Any, spec: Spec) -> Self:
        if not isinstance(law := law_of(model), SiteLaw):
            raise ModelError(f"{model!r} is no model of a panel; use sl.SiteAR().")
        if (empty := np.isnan(data.values).all(axis=0)).any():
            raise DataError(f"Site {data.sites[empty.argmax()]!r} has no values; drop it.")
        law = law.on(data.sites, data.coords, data.lonlat)
        if not spec.has_covariates:
            return cls(law, data, spec)
        covariates = PanelDesign(data, spec.exog, spec.formula, spec.mean)
        return cls(law, data, spec, covariates.design, covariates)

    def method(self) -> PanelLikelihood:
        if (method := self.spec.method) not in ("auto", "exact"):
            raise ModelError(
                f"method={method!r} does not suit {self.model}; use 'auto' or 'exact'."
            )
        check_options(PanelLikelihood, self.spec.options)
        return PanelLikelihood(self)

    def noise(self, theta: Array, beta: Array) -> Array:
        record = self.record.during(slice(max(200, (1 << 16) // self.series) + self.model.p))
        series = record.values - record.trend(self.means.matrix(beta))
        gaps, dynamics = np.isnan(series), self.model.dynamics(theta)
        errors = dynamics.errors(np.where(gaps, 0, series))
        whole = np.lib.stride_tricks.sliding_window_view(~gaps, self.model.p + 1, 1).all(axis=2)
        scales = np.sqrt((errors**2 * whole).sum(axis=1) / np.maximum(whole.sum(axis=1), 1))
        return (errors / np.where(scales > 0, scales, 1)[:, None])[whole]

    @property
    def series(self) -> int:
        return len(self.data.sites)

    def needs_refits(self, theta: Array) -> bool:
        """Least squares understates persistence, by much of its error in a short record."""
        radius = self.model.dynamics(theta).radius if len(self.labels) <= 300 else np.inf
        return radius < 1 and self.times * (1 - radius) < 100

    def sampler(self, theta: Array, beta: Array) -> Sampler:
        trend = self.whole.trend(self.means.matrix(beta)).T + 0 * self.data.values
        dynamics = self.model.dynamics(theta)
        return lambda rng: trend + dynamics.stationary(len(trend), rng)

    def check_holds(self, restricted: Self) -> None:
        if not _is_nested(restricted, self):
            raise ModelError(
                f"{restricted.model} is no special case of {self.model}; use sl.compare."
            )

    @classmethod
    def alike(cls, problems: Sequence[Self]) -> list[Self]:
        order = max(problem.model.p for problem in problems)
        return [x if x.model.p == order else replace(x, skip=order - x.model.p) for x in problems]

    def layout(self) -> dict[str, Any]:
        panel = self.data
        layout = {"sites": [str(site) for site in panel.sites], "coords": panel.coords}
        checks = column_checks(panel.values, np.arange(len(panel.values))[:, None])
        return layout | {"lonlat": panel.lonlat, "start": str(panel.times[0]), "checks": checks}

    @classmethod
    def bound(cls, model: Model, layout: dict[str, Any]) -> Any:
        return super().bound(model, layout).on(layout["sites"], _coords(layout), layout["lonlat"])

    @classmethod
    def restored(cls, model: Model, data: Any, spec: Spec, document: dict[str, Any]) -> Self:
        layout, names = document["data"], [str(site) for site in data.sites]
        if sorted(names) != sorted(layout["sites"]):
            raise DataError(
                f"The saved fit is to the sites {listing(layout['sites'])}; give those."
            )
        order = pd.Index(names).get_indexer(layout["sites"])
        if (order != np.arange(len(order))).any() and spec.exog is not None:
            raise DataError(f"With exog=, give the sites in the order {listing(layout['sites'])}.")
        data = like(data, data.values[:, order])
        data.sites, own = tuple(data.sites[i] for i in order), origin(data)
        own.columns = {name: column[:, order] for name, column in own.columns.items()}
        data.coords, data.lonlat = _coords(layout), layout["lonlat"]
        return cls.posed(model, data, spec)


def _coords(layout: dict[str, Any]) -> Array | None:
    return None if layout["coords"] is None else np.array(layout["coords"], float)


def _is_nested(small: PanelSetting, large: PanelSetting) -> bool:
    """Whether the large model holds an arbitrary member of the small one."""
    terms = small.term_names, large.term_names
    if small.model.p > large.model.p or not set(terms[0]) <= set(terms[1]):
        return False
    seen = ~np.isnan(large.whole.values)
    for name, term in zip(terms[0], small.whole.terms, strict=True):
        # Covariates of one name need not hold the same values.
        if ((term != large.whole.terms[terms[1].index(name)]) & seen).any():
            return False
    arbitrary = enumerate(small.labels)
    theta = np.array([small.spec.fixed.get(label, np.sqrt(i + 2.5)) for i, label in arbitrary])
    for inner, outer in zip(small.blocks, large.blocks, strict=True):
        matrix, own = np.zeros(outer.entries.shape), inner.entries.matrix(theta[inner.span])
        if inner is small.blocks[2]:
            matrix[[terms[1].index(term) for term in terms[0]]] = own
        else:
            matrix[:, : own.shape[1]] = own
        nearest = zip(outer.entries.labels, outer.entries.parameters(matrix), strict=True)
        held = np.array([large.spec.fixed.get(label, value) for label, value in nearest])
        if not np.allclose(outer.entries.matrix(held), matrix, 1e-9, 0):
            return False
    return True
