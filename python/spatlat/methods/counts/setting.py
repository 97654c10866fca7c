"""What Laplace's approximation needs of a problem."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from spatlat._types import Array
from spatlat.data.design import Design
from spatlat.data.transform import named_cells
from spatlat.engine.problem import Problem
from spatlat.errors import DataError, listing
from spatlat.methods.counts.families import Counts
from spatlat.methods.counts.places import LEAST_MARGIN, Placed, edge_margin, placed
from spatlat.models.counts import CountLaw
from spatlat.models.law import spans

_EDGE = (
    "The field is at the edge of stationarity, so the errors of its parameters and of the "
    "intercept cannot be trusted. Try sl.Matern(), or a trend."
)


@dataclass(frozen=True, eq=False)
class CountSetting(Problem[CountLaw, Any]):
    design: Design = field(kw_only=True)
    #: The flat positions of the cells, points or regions that are modelled, value or none.
    rows: Array = field(kw_only=True)
    #: [rows, terms]; NaN in a row with no value whose covariates are not known.
    terms: Array = field(kw_only=True)
    counts: Counts = field(kw_only=True)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.seen))

    @cached_property
    def seen(self) -> Array:
        return ~np.isnan(self.counts.y)

    @cached_property
    def basis(self) -> Array:
        """From the coefficients of orthonormal columns to those of the free terms."""
        root: Any = np.linalg.qr(self.terms[self.seen][:, np.isnan(self.held)], mode="r")
        return solve_triangular(root, np.eye(len(root))) if root.size else np.zeros((0, 0))

    @cached_property
    def predictors(self) -> tuple[Array, Array]:
        """Those columns, and what the fixed coefficients add to η."""
        terms = np.nan_to_num(self.terms)
        return terms[:, np.isnan(self.held)] @ self.basis, terms @ np.nan_to_num(self.held)

    @property
    def log_det(self) -> float:
        return float(-2 * np.log(np.abs(self.basis.diagonal())).sum())

    def coefficients(self, beta: Array, cov: Array) -> tuple[Array, Array]:
        """Of all the terms, from those of the orthonormal columns."""
        back = np.eye(len(self.held))[:, np.isnan(self.held)] @ self.basis
        return np.nan_to_num(self.held) + back @ beta, back @ cov @ back.T

    @cached_property
    def first_beta(self) -> Array:
        """Those of the regression with no field. Where they are infinite, so are any with one."""
        counts, (design, offset) = (
            self.counts.take(self.seen),
            (x[self.seen] for x in self.predictors),
        )
        beta = design.T @ (counts.empirical()[0] - offset)
        for _ in range(0 if counts.family == "gaussian" or not beta.size else 60):
            mean, weights = counts.moments(design @ beta + offset, 0)
            step = np.linalg.lstsq(
                design.T * weights @ design, design.T @ (counts.y - mean), 1e-30
            )[0]
            if (move := np.abs(design @ step).max()) < 1e-6:
                break
            beta = beta + step * min(1, 2 / move)
            if (lost := np.abs(design @ step) > 0.5).any() and (weights[lost] < 1e-10).all():
                sizes = np.abs(self.basis @ step) * self.design.sizes[np.isnan(self.held)]
                names = np.array(self.mean_labels)[np.isnan(self.held)][sizes > sizes.max() / 100]
                where = np.zeros(self.data.values.shape, bool)
                where.flat[self.rows[self.seen][lost]] = True
                raise DataError(
                    f"The coefficients of {listing(names, 4)} have no finite estimate: they can "
                    f"foretell the counts exactly in {named_cells(self.data, where)}. "
                    "Drop the term, or merge its level with another."
                )
        return beta

    @cached_property
    def scatter(self) -> tuple[Array, float]:
        """Rough values of the field, and their variance: what the counts' own noise leaves."""
        (link, noises), (design, offset) = self.counts.empirical(), self.predictors
        residuals = link - offset - design @ self.first_beta
        residuals -= np.nanmean(residuals)
        total, noise = float(np.nanmean(residuals**2)), float(np.nanmean(noises))
        if not total > 1e-24 * np.nanmean(link**2) and not noise:
            raise DataError("The covariates fit the data exactly, so there is no noise to model.")
        wanted = max(total - noise, min(noise, 1) / 4)
        residuals += 1e-6 * np.sqrt(wanted) * np.cos(np.arange(len(link)))  # they may all be zero
        residuals *= np.sqrt(wanted / np.nanmean(residuals**2))
        return residuals, wanted

    @cached_property
    def placed(self) -> Placed:
        return placed(self.model.field, self.data, self.rows, self.scatter[0])

    def noises(self, theta: Array, nugget: float) -> tuple[float, float]:
        """The variance of the independent effects, and the family's spread. For Gaussian values
        those effects are the noise itself."""
        if self.counts.family == "gaussian":
            return 0.0, max(nugget, 1e-9 * theta[-1])
        return nugget, theta[-1] if self.model.dispersed else 0.0

    def spread(self, theta: Array) -> float:
        """The family's, from the parameters alone."""
        return self.noises(theta, self.placed.latent.at(self.model.own(theta)).nugget)[1]

    def shaped(self, values: Array) -> Array:
        """From the rows to a number for each cell, point or region."""
        shape = self.data.values.shape[: 1 if hasattr(self.data, "lonlat") else None]
        found = np.full(shape, np.nan)
        found.ravel()[self.rows] = values
        return found

    def doubts(self, theta: Array) -> list[str]:
        law = self.model.field
        parts = getattr(law, "components", [law])
        own = zip(parts, spans([part.labels for part in parts]), strict=True)
        near = min(edge_margin(part, theta[span]) for part, span in own) < 15 * LEAST_MARGIN
        return self.counts.doubts() + [_EDGE] * bool(near)

    def __getstate__(self) -> dict[str, Any]:
        """The field holds compiled objects."""
        return {name: value for name, value in vars(self).items() if name != "placed"}
