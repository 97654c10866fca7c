"""The mean of a large grid from one pass: by generalised least squares under a SAR or CAR.

The lagged products of the values and the covariates give both the normal equations, for any filter,
and the statistic of the residuals, for any coefficients.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh, solve_triangular

from spatlat import _core
from spatlat._types import Array
from spatlat.data.design import Design
from spatlat.data.passes import key_of
from spatlat.data.products import Layers, Products
from spatlat.data.tiled import LOADABLE, Tiled
from spatlat.data.trend import Trend
from spatlat.engine.linear import invert
from spatlat.errors import DataError
from spatlat.methods.grids.plain import Plain
from spatlat.models.grids.rational import RationalLaw

#: From so many cells, leaving out the edge moves an estimate by about a tenth of its error.
LARGE = 160_000
_MOST_TERMS = 16
#: Below this share of the information that the plain mean has, the edge matters too much.
_LEAST_SHARE = 0.9
#: Below this share of what the squares keep of a constant, a covariate lies mostly outside them.
_LEAST_KEPT = 0.8


class OnePass:
    """Without a `model`, it fits by least squares. Terms are held as combinations of the variables
    of its `Products`."""

    def __init__(self, model: RationalLaw | None, values: Any, design: Design, held: Array) -> None:
        self.model, self._values, self._design, self._held = model, values, design, held
        self._groups = model.expansion.columns[1:] if model else []
        self._stencils = [x.groups for x in self._squares(None)] if model else [[]]
        self._const = _intercept(design)
        #: The terms that hardly change from cell to cell.
        self.smooth = self._const | isinstance(design, Trend)
        if isinstance(design, Trend):
            self._layers = design.layers(values)
        elif isinstance(design, Plain):
            self._layers = Layers(values, [*design.exog.values()])
        else:
            self._layers = Layers(values, _spread(values, design.matrix[:, ~self._const]))
        self.sums = self._centred_products()
        if isinstance(design, Trend):
            self._terms = np.vstack([np.zeros(len(held)), design.directions[1]])
        else:
            raw = np.vstack([np.eye(len(self._layers.shifts)), self._layers.shifts])
            self._terms = np.tile(np.eye(len(raw))[:, -1:], len(held))
            self._terms[:, ~self._const] = raw[:, 1:]
        self._y = np.r_[1, np.zeros(len(self._terms) - 2), self._layers.shifts[0]]
        self._gaps: tuple[Array, Array] | None = None

    @classmethod
    def of(
        cls, model: RationalLaw | None, values: Any, design: Design, held: Array
    ) -> "OnePass | None":
        """None where the general way must be taken, which also names any fault."""
        if isinstance(design, Trend):
            found = cls(model, values, design, held)
            found._check_trend()
            return found
        if not model or len(held) > _MOST_TERMS or values.ndim == _core.max_ndim:
            return None
        found = cls(model, values, design, held)
        sums = found.sums
        if sums.blind or not np.isfinite(sums.sums[0]).all() or not found._has_full_rank():
            return None
        enough = found.keeps_cells and found.keeps_terms
        return found if found.least_sites > 1000 and (enough or values.size > LOADABLE) else None

    @cached_property
    def keeps_terms(self) -> bool:
        """Whether no combination of the terms varies mostly beside gaps, or at the edge."""
        cells = self.sums.sums[0][1:, 1:]
        units = np.outer(self._sizes[1:], self._sizes[1:])
        for sums in self.sums.sums[1:]:
            step = len(sums) // len(self._sizes)
            kept = sums[step::step, step::step]
            ridge = 1e-12 * np.eye(len(cells))
            least = eigvalsh(kept / units + ridge, cells / units + ridge, check_finite=False)[0]
            if least < _LEAST_KEPT * kept[-1, -1] / cells[-1, -1]:
                return False
        return True

    @property
    def keeps_cells(self) -> bool:
        """Whether gaps spoil fewer than half the stencils."""
        return self.least_sites > self.sums.count / 2

    @property
    def least_sites(self) -> float:
        """How many sites have the whole of a stencil observed."""
        return min(map(self.sums.sites, range(len(self._stencils))))

    @cached_property
    def start(self) -> Array:
        """The coefficients by least squares."""
        return self._solved(self.sums.sums[0], self._held)[0]

    @cached_property
    def has_gaps(self) -> bool:
        assert self.sums.box
        return self.sums.count < math.prod(part.stop - part.start for part in self.sums.box)

    def is_safe(self, phi: Array) -> bool:
        """If a square has a negative weight, dropping it beside a gap can overstate information."""
        least = min(square.weight for square in self._squares(phi))
        return least > -1e-9 or not self.has_gaps

    def weighs(self, theta: Array, mean_variance: float) -> bool:
        """Whether the level, and a trend, take the model's weights. Under a long range the edges
        tell much about them, and least squares, which keeps the edges, does better."""
        if self.model is None or not self.smooth.any():
            return self.model is not None
        if self.smooth.all() and self.has_gaps and self._values.size > LOADABLE:
            return False  # the gaps would cost a second pass, and gain next to nothing
        if self.smooth.all() and not (self.is_safe(theta[:-1]) and self.keeps_terms):
            return False
        return mean_variance * self._form(theta[:-1])[-1, -1] > _LEAST_SHARE * theta[-1]

    def fitted(self, theta: Array, mean_variance: float) -> tuple[Array, Array]:
        """The coefficients at θ, and their covariance, given that of the plain mean of the cells.

        Correlation inflates the variance of a smooth term as it does a constant's (Grenander 1954).
        """
        weighs = self.weighs(theta, mean_variance)
        beta, cov = self._held, np.zeros((len(self._held),) * 2)
        if weighs or not self.smooth.all():
            beta, cov = self._solved(self._form(theta[:-1]) / theta[-1], self._held)
        if weighs:
            return beta, cov
        cells = self.sums.sums[0]
        beta, inverse = self._solved(cells, np.where(self.smooth, self._held, beta))
        carry = np.eye(len(beta)) - inverse @ self._terms.T @ cells @ self._terms
        return beta, carry @ cov @ carry.T + mean_variance * self.sums.count * inverse

    def doubts(self, phi: Array) -> list[str]:
        """Of covariates, on a grid too large for the general way."""
        if self.smooth.all():
            return []
        advice = f" A part of the grid with at most {LOADABLE:,} cells is fitted exactly."
        return [
            "A covariate varies mostly beside gaps or at the edge, which so large a fit leaves "
            f"out, so its coefficient is far less certain than the data allow.{advice}"
        ] * (not self.keeps_terms) + [
            "Beside large gaps this CAR's weights are only approximate, so the covariates' "
            f"standard errors may be too small, by as much as a fifth.{advice}"
        ] * (not self.is_safe(phi))

    def residuals(self, beta: Array) -> Tiled:
        if isinstance(self._design, Plain):
            self._design.check_unchanged()
        if isinstance(self._design, Trend):
            return self._design.removed(self._values, beta)
        return self._layers.combined(np.r_[1, -beta[~self._const]], -float(beta[self._const].sum()))

    def summed(self, beta: Array) -> Tiled:
        """The residuals, without their empty border. Their statistic is known, unless the mean
        explains so much that it would be lost in rounding."""
        sums, weights = self.sums, self._y - self._terms @ beta
        assert sums.box and self.model
        found, cells = self.residuals(beta)[sums.box], sums.sums[0]
        if weights @ cells @ weights < 1e-7 * (weights**2 @ cells.diagonal()):
            return found
        if self.model.conditional:
            lags = self.model.precision[0].tolist()
            where = [self._stencils.index([[tuple(k)]]) if any(k) else 0 for k in lags]
            found.known = {key_of(lags): sums.lag_products(weights, where)}
        else:
            found.known = {key_of(self._groups): sums.gram(weights, 1)}
        return found

    def _centred_products(self) -> Products:
        """A second pass is made only if the typical values prove far from typical."""
        layers, design = self._layers, self._design
        for last in False, True:
            if isinstance(design, Trend):
                found = design.products(self._values, layers.shifts[0], self._stencils)
            else:
                found = layers.products(self._stencils)
            moments = found.sums[0][: 1 if isinstance(design, Trend) else -1] / found.count
            means = moments[:, -1]
            near = not np.isfinite(moments).all() or (means**2 <= 0.999 * moments.diagonal()).all()
            if near or last:
                break
            layers.shifts[: len(means)] += means
        return found

    def _squares(self, phi: Array | None) -> list[_core.Square]:
        return _core.squares_of(*self._filter(phi))

    def _filter(self, phi: Array | None) -> tuple[Any, Array, bool]:
        model = self.model
        assert model
        b = np.ones(len(self._groups) + 1) if phi is None else model.expansion.coefficients(phi)
        return self._groups, b, model.conditional

    def _form(self, phi: Array) -> Array:
        """The gaps take a second pass, which serves while the filter hardly moves."""
        squares = self._squares(phi)
        form = _core.observed_form(squares, self.sums.sums)
        if not self.has_gaps:
            return form
        groups, b, conditional = self._filter(phi)
        widths = np.r_[1, [len(group) for group in groups]]
        if self._gaps is None or abs(b - self._gaps[0]) @ widths > 0.01 * abs(b @ widths):
            self._gaps = b, self._layers.gap_form(groups, b, conditional)
        return form + self._gaps[1]

    def _solved(self, form: Array, held: Array) -> tuple[Array, Array]:
        """The coefficients that are not held, which make the form least; and their covariance."""
        free, beta, cov = np.isnan(held), np.nan_to_num(held), np.zeros((len(held),) * 2)
        if free.any():
            sizes = self._sizes[:, None]
            directions, triangle = np.linalg.qr(sizes * self._terms[:, free])
            directions /= sizes
            back = solve_triangular(triangle, np.eye(len(triangle)), check_finite=False)
            inverse = invert(directions.T @ form @ directions)
            beta[free] = back @ (inverse @ (directions.T @ (form @ (self._y - self._terms @ beta))))
            cov[np.ix_(free, free)] = back @ inverse @ back.T
        return beta, cov

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.sqrt(np.abs(self.sums.sums[0].diagonal()))
        return np.where(sizes > 0, sizes, 1)

    def _has_full_rank(self) -> bool:
        """Products square a near dependence, the values' on the covariates included."""
        return bool(np.linalg.cond(self.sums.sums[0] / self._sizes / self._sizes[:, None]) < 1e8)

    def _check_trend(self) -> None:
        if not np.isfinite(self.sums.sums[0]).all():
            raise DataError(
                "The grid has infinite values; set them to NaN to treat them as missing."
            )
        directions = np.linalg.qr(self._terms[:, np.isnan(self._held)])[0]
        if directions.size and np.linalg.cond(directions.T @ self.sums.sums[0] @ directions) > 1e11:
            raise DataError("The covariates are collinear over the observed cells; drop a term.")


def _intercept(design: Design) -> Array:
    """Without an intercept, a covariate may have its name."""
    named = np.array([label == "const" for label in design.labels], bool)
    return named & ("const" not in design.variables)


def _spread(values: Array, columns: Array) -> list[Array]:
    found = np.zeros((columns.shape[1], *values.shape))
    found[:, ~np.isnan(values)] = columns.T
    return list(found)
