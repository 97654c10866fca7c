"""Maximum likelihood for the spatial lag and error models (Ord 1975; Anselin 1988)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._blas import one_blas_thread
from spatlat._types import Array, Params
from spatlat.data.design import Design
from spatlat.data.grid import Grid, check_cells
from spatlat.errors import DataError, ModelError
from spatlat.estimators.base import sandwich
from spatlat.estimators.solution import Solution
from spatlat.estimators.weights_search import FARTHEST, Maximum, asymmetry, at_fixed, maximise
from spatlat.models.law import as_numbers
from spatlat.models.regions.law import WeightsLaw


@dataclass(frozen=True)
class WeightsFit:
    model: WeightsLaw
    grid: Grid
    design: Design
    solution: Solution
    traces: tuple[float, float]  # of G = W (I − ρW)⁻¹ and, unless ρ is fixed, of G²


class _Regression:
    """The least squares problem at any ρ, reduced by one QR factorisation to a few rows."""

    def __init__(
        self, model: WeightsLaw, y: Array, X: Array, offset: Array, sigma2: float | None
    ) -> None:
        W, self.n, self.sigma2 = model.filter.W, len(y), sigma2
        plain = np.column_stack([X, y - offset])
        lagged = np.column_stack([0 * X, W @ y]) if model.spills else W @ plain
        self.plain, self.lagged = np.hsplit(np.linalg.qr(np.hstack([plain, lagged]), mode="r"), 2)

    def solve(self, rho: float) -> tuple[Array, Array, Array]:
        """β, the rotated innovations, and the triangular factor of the filtered covariates."""
        filtered = self.plain - rho * self.lagged
        Q, R = np.linalg.qr(filtered)
        beta = np.linalg.solve(R[:-1, :-1], R[:-1, -1])
        return beta, Q[:, -1] * R[-1, -1], R[:-1, :-1]

    def variance(self, errors: Array) -> float:
        return self.sigma2 or max(float(errors @ errors) / self.n, 1e-300)

    def profile(self, rho: float) -> tuple[float, float]:
        beta, errors, _ = self.solve(rho)
        sigma2 = self.variance(errors)
        slope = errors @ (self.lagged @ np.append(-beta, 1)) / sigma2
        return _gaussian(errors, sigma2, self.n), float(slope)


@one_blas_thread()
def fit_weights(
    model: WeightsLaw,
    grid: Grid,
    design: Design,
    method: str,
    start: dict[str, float],
    fixed: dict[str, float],
    cov_type: str,
    options: dict[str, Any],
) -> WeightsFit:
    """The search covers every valid ρ and the rest is solved for, so `start` is only checked."""
    y, weights = _response(model, grid, design, method), model.filter
    _check_request(model, design, start, fixed, cov_type, options)
    check_cells(_core.lag_products(y, []).cells, y)
    labels = (*model.labels, *design.labels)
    values = np.array([fixed.get(label, 0.0) for label in labels])
    free = np.array([label not in fixed for label in labels])
    beta, X = values[2:], design.matrix[:, free[2:]]
    regression = _Regression(model, y, X, design.matrix @ beta, fixed.get("sigma2"))
    rounding = 1e-13 * np.linalg.norm(y)
    if free[1] and np.linalg.norm(regression.solve(0)[1]) < rounding:
        raise DataError("The covariates fit the data exactly, so there is no noise to model.")

    found = maximise(weights, regression.profile) if free[0] else at_fixed(weights, fixed["rho"])
    beta[free[2:]], errors, R = regression.solve(found.rho)
    values[:2] = found.rho, regression.variance(errors)
    cov = _covariance(model, found, values[1], design.matrix @ beta, X, R, free)
    doubts = _doubts(model, found, np.sqrt(cov[0, 0])) if free[0] else []
    if free[1] and not doubts and np.linalg.norm(errors) < rounding:
        raise DataError(f"{model} fits the data exactly at rho={found.rho:g}: there is no noise.")
    solution = Solution(
        model,
        "exact",
        labels,
        values,
        cov,
        found.log_det + _gaussian(errors, values[1], len(y)),
        len(y),
        int(free.sum()),
        found.converged,
        doubts,
    )
    return WeightsFit(model, grid, design, solution, (found.trace, found.square))


@one_blas_thread()
def weights_loglike(
    model: WeightsLaw, params: Params, grid: Grid, design: Design, method: str
) -> float:
    """A coefficient of the mean that `params` lacks is zero."""
    y = _response(model, grid, design, method)
    rho, sigma2 = model.theta(params, design.labels)
    given = as_numbers(params, "params")
    trend = design.matrix @ np.array([given.get(label, 0.0) for label in design.labels])
    log_det = model.filter.valid_factor(rho).log_det
    return log_det + _gaussian(model.innovations(rho, y, trend), sigma2, len(y))


def _gaussian(errors: Array, sigma2: float, n: int) -> float:
    return float(-(n * np.log(2 * np.pi * sigma2) + errors @ errors / sigma2) / 2)


def _covariance(
    model: WeightsLaw,
    found: Maximum,
    sigma2: float,
    trend: Array,
    X: Array,
    R: Array,
    free: Array,
) -> Array:
    """The inverse of the expected information.

    β is eliminated first, which keeps it accurate however large the mean is next to the noise.
    """
    weights, n = model.filter, len(trend)
    root, pull, about_rho = np.linalg.inv(R), np.zeros(len(R)), 0.0
    if free[0]:
        about_rho = 2 * found.square + asymmetry(weights, found.factor)
    if free[0] and model.spills:
        spill = weights.W @ found.factor.lu.solve(trend).real
        both = np.asarray(np.linalg.qr(np.column_stack([X, spill]), mode="r"))
        pull = np.linalg.solve(both[:-1, :-1], both[:-1, -1])
        about_rho += both[-1, -1] ** 2 / sigma2
    # Over ρ and log sigma2.
    inner = sandwich(np.array([[about_rho, found.trace], [found.trace, n / 2]]), None, free[:2])
    chosen = 2 + np.flatnonzero(free[2:])
    jacobian = np.zeros((len(free), 2))
    jacobian[0, 0], jacobian[1, 1], jacobian[chosen, 0] = 1, sigma2, -pull
    cov = jacobian @ inner @ jacobian.T
    cov[np.ix_(chosen, chosen)] += sigma2 * root @ root.T
    return cov


def _doubts(model: WeightsLaw, found: Maximum, error: float) -> list[str]:
    doubts = [] if found.converged else ["The search for rho did not converge."]
    beyond = found.rho + np.sign(found.rho) * max(error, 1e-6 * abs(found.rho))
    size = abs(beyond) * model.filter.norm
    if size >= FARTHEST or (size >= 1 and model.filter.factor(beyond) is None):
        doubts.append(
            "rho is within a standard error of the boundary of its valid interval, so the "
            "standard errors are unreliable. Look for a trend that the mean lacks."
        )
    return doubts


def _response(model: WeightsLaw, grid: Grid, design: Design, method: str) -> Array:
    if method not in ("auto", "exact"):
        raise ModelError(f"For {model}, method must be 'auto' or 'exact', not {method!r}.")
    if clash := set(model.labels) & set(design.labels):
        raise ModelError(f"Rename the covariate {clash.pop()!r}: the model has such a parameter.")
    y, n = grid.values[~np.isnan(grid.values)].astype(float), model.filter.n
    if len(y) != n and grid.values.size == n:
        raise DataError(
            f"{n - len(y)} of the {n} values are missing, and W must have a row for each observed "
            "site alone. Drop those rows and columns, or use sl.lattice_weights(~np.isnan(data))."
        )
    if len(y) != n:
        raise DataError(f"W has {n} rows, but the data have {len(y)} observed values.")
    if np.isinf(y).any():
        raise DataError(f"The data have {np.isinf(y).sum()} infinite values.")
    return y


def _check_request(
    model: WeightsLaw,
    design: Design,
    start: dict[str, float],
    fixed: dict[str, float],
    cov_type: str,
    options: dict[str, Any],
) -> None:
    if cov_type != "gaussian":
        raise ModelError(f"For {model}, cov_type must be 'gaussian', not {cov_type!r}.")
    if options:
        raise ModelError(f"A fit of {model} has no option {next(iter(options))!r}.")
    for given in (start, fixed):
        model.refuse_unknown(given, design.labels)
        for label, value in given.items():
            model.check_value(label, value)
    if abs(start.get("rho", 0)) * model.filter.norm >= 1:
        model.filter.valid_factor(start["rho"])
