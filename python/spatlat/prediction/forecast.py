"""Forecasts, filled gaps and simulations of a panel, as [times, sites] on the model's scale."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cholesky

from spatlat._types import Array
from spatlat.data.origin import origin
from spatlat.data.panel import Panel, future
from spatlat.engine.fit import Fit
from spatlat.errors import DataError, ModelError, listing
from spatlat.methods.sites.problem import PanelProblem
from spatlat.methods.sites.record import Completed, Record
from spatlat.models.sites.dynamics import inverse, thin


class Forecaster:
    """A fit's parameters, applied to its own panel or to another of the same sites."""

    def __init__(
        self, fit: Fit[PanelProblem], panel: Panel | None = None, exog: Any = None
    ) -> None:
        self.problem = problem = fit.problem
        self.dynamics, self.coefficients = (
            problem.model.dynamics(fit.theta),
            problem.means.matrix(fit.beta),
        )
        self.panel, self.record = problem.data, problem.whole
        if panel is not None:
            if panel.sites != problem.data.sites:
                raise DataError(
                    f"The new data must have the fit's sites: {listing(self.panel.sites)}."
                )
            if len(panel.times) < problem.model.p:
                raise DataError(f"The new data must have at least {problem.model.p} times.")
            origin(panel).times.steps_since(origin(problem.data).times)
            self.panel, self.record = panel, self._record(panel, exog)
            if np.isnan(self.trend()[~np.isnan(panel.values)]).any():
                raise DataError(
                    "A covariate is missing, or at a new level, where the data are not."
                )

    def trend(self) -> Array:
        """NaN where a covariate is not known."""
        return self.record.trend(self.coefficients, known_only=True).T

    def future(self, steps: int, exog: Any) -> tuple[Panel, Array]:
        """The times that follow, and the mean at them."""
        panel = future(self.panel, steps)
        trend = self._record(panel, exog).trend(self.coefficients, known_only=True).T
        if np.isnan(trend).any():
            when = panel.times[np.isnan(trend).any(axis=1).argmax()]
            raise DataError(
                f"A covariate is missing at {when}, or has a level that the fit never saw."
            )
        return panel, trend

    def predicted(self, steps: int | None, exog: Any) -> tuple[Panel, Array, Array]:
        """The times, the mean and the standard deviation: so far ahead, or else in the gaps."""
        if steps is None:
            return self.panel, *self.filled()
        panel, trend = self.future(steps, exog)
        with np.errstate(over="ignore", invalid="ignore"):
            mean, std = self.ahead(steps)
        if not np.isfinite(std).all():
            raise ModelError(f"The fit is explosive, and overflows within {steps:,} steps.")
        return panel, mean + trend, std

    def completed(self) -> Completed:
        return Completed(self.record, self.dynamics, self.coefficients)

    def filled(self) -> tuple[Array, Array]:
        whole, std = self.completed(), np.zeros(self.record.values.shape)
        std[self.record.gaps] = np.sqrt(whole.covariances[0])
        mean = self.with_data(whole.series)
        return mean, np.where(np.isnan(mean), np.nan, std.T)

    def with_data(self, series: Array) -> Array:
        return np.where(
            np.isnan(self.record.values.T), series.T + self.trend(), self.record.values.T
        )

    def ahead(self, steps: int) -> tuple[Array, Array]:
        """Departures from the mean, and their standard deviations."""
        dynamics, (state, doubt) = self.dynamics, self._state()
        sites = dynamics.sites
        mean, variance = dynamics.run(state, np.zeros((steps, sites))), np.empty((steps, sites))
        impulse = dynamics.advance(np.zeros((len(state), sites)), dynamics.noise(np.eye(sites)))
        total = np.zeros(sites)
        for step in range(steps):
            total += np.einsum("jk,jk->j", impulse[:sites], impulse[:sites])
            doubt, impulse = dynamics.advance(doubt), dynamics.advance(impulse)
            variance[step] = total + (doubt[:sites] ** 2).sum(axis=1)
        return mean, np.sqrt(variance)

    def paths(self, steps: int, count: int, rng: np.random.Generator) -> Array:
        """[count, steps, sites]: departures from the mean."""
        dynamics, (state, doubt) = self.dynamics, self._state()
        states = state[:, None] + doubt @ rng.standard_normal((doubt.shape[1], count))
        normal = rng.standard_normal((dynamics.sites, steps * count))
        errors = dynamics.noise(normal).reshape(-1, steps, count).swapaxes(0, 1)
        return dynamics.run(states, errors).transpose(2, 0, 1)

    def errors(self) -> Array:
        """One step ahead; NaN at the first p times, and wherever a value that enters is missing."""
        dynamics, gaps = self.dynamics, np.isnan(self.record.values)
        series = np.where(gaps, 0, self.record.values - self.trend().T)
        errors, p = np.full(series.shape, np.nan), dynamics.order
        errors[:, p:] = np.where(gaps[:, p:] | self._lacking(), np.nan, dynamics.errors(series))
        return errors.T

    def one_step(self, others: bool) -> tuple[Array, Array]:
        """Each value from the past; and from the other sites at its time, if `others`."""
        errors, precision = self.errors(), self.dynamics.precision
        variances = inverse(self.dynamics.root).diagonal()
        if others:
            variances, lacking = 1 / precision.diagonal(), np.isnan(errors.T)
            errors = (thin(precision) @ np.nan_to_num(errors.T)).T * variances
            errors[(thin(1.0 * (precision != 0)) @ lacking).T > 0] = np.nan
        return self.record.values.T - errors, np.sqrt(variances) + 0 * errors

    def _lacking(self) -> Array:
        """[sites, times from p on]: whether an equation needs a past value that is missing."""
        gaps, p, ar = np.isnan(self.record.values), self.dynamics.order, self.dynamics.ar
        lacking = np.zeros(gaps[:, p:].shape, bool)
        for i, lag in enumerate(np.hsplit(ar, p) if p and gaps.any() else [], 1):
            lacking |= thin(1.0 * (lag != 0)) @ gaps[:, p - i : -i] > 0
        return lacking

    def _state(self) -> tuple[Array, Array]:
        """The last p times, newest first, and a root of their covariance."""
        whole, p, (sites, times) = self.completed(), self.dynamics.order, self.record.gaps
        total, count = self.record.values.shape[1], self.dynamics.sites
        state, late = whole.series[:, total - p :].T[::-1].ravel(), times >= total - p
        doubt = np.zeros((len(state), late.sum()))
        if late.any():
            root = cholesky(whole.covariances[2], lower=True)
            doubt[(total - 1 - times[late]) * count + sites[late]] = root
        return state, doubt

    def _record(self, panel: Panel, exog: Any) -> Record:
        problem = self.problem
        values = np.ascontiguousarray(problem.spec.transform.forward(panel.values).T)
        return replace(problem.whole, values=values, given_terms=problem.terms(panel, exog))
