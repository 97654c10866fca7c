"""The mean of a SAR or CAR on a large grid, by generalised least squares in one pass."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from spatlat import _core
from spatlat._types import Array
from spatlat.data.design import Design, checked_exog
from spatlat.data.grid import Grid, in_memory
from spatlat.data.parsing.decoding import floats, is_dask
from spatlat.data.tiled import Box, Tiled, Tiling, within
from spatlat.models.grids.rational import RationalLaw

#: From so many cells, leaving out the edge moves no estimate by a tenth of its error.
LARGE = 160_000
_MOST_TERMS = 16


class Plain(Design):
    """Covariates that are each a term as they stand. Their rows are gathered, and checked, only if
    they are asked for."""

    def __init__(self, grid: Grid, exog: Mapping[str, Any], mean: bool) -> None:
        self.exog, self.mean, self._grid = dict(exog), mean, grid
        self.formula = self._terms = self._unsteady = None
        self._plain, self.variables, self._levels = list(exog), list(exog), {}
        self.labels = self._named(["const"] * mean)

    @classmethod
    def of(cls, grid: Grid, exog: Any, mean: bool) -> "Plain | None":
        if not isinstance(exog, Mapping) or not exog:
            return None
        lazy = {k: x for k, x in exog.items() if is_dask(x) and x.shape == grid.shape}
        lazy = lazy if isinstance(grid.values, Tiled) else {}
        loaded = checked_exog({k: x for k, x in exog.items() if k not in lazy}, grid.shape)
        found = {str(k): lazy[k] if k in lazy else loaded[str(k)] for k in exog}
        return (
            cls(grid, found, mean) if all(x.dtype.kind in "fiub" for x in found.values()) else None
        )

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]
        self.exog = {name: np.asarray(x) for name, x in self.exog.items()}
        return Design(in_memory(self._grid), self.exog, None, self.mean).matrix

    @cached_property
    def sizes(self) -> Array:
        return np.linalg.norm(self.matrix, axis=0)


class _Sums(NamedTuple):
    products: Array
    sites: float
    blind: float


class OnePass:
    """`usable` is False where the general way must be taken, which also names any fault."""

    def __init__(self, model: RationalLaw, values: Any, design: Design, held: Array) -> None:
        self._model, self._values, self._held = model, values, held
        self._const = np.array([label == "const" for label in design.labels])
        self.usable = len(design.labels) <= _MOST_TERMS and values.ndim < _core.max_ndim
        if not self.usable:
            return
        self._arrays = (
            list(design.exog.values()) if isinstance(design, Plain) else _spread(values, design)
        )
        # Sums are taken about typical values, so that a large offset costs no digits.
        middle = tuple(slice(n // 2, n // 2 + 32) for n in values.shape)
        some = (np.asarray(x[middle], float) for x in (values, *self._arrays))
        self._shifts = np.array(
            [np.median(y) if (y := x[np.isfinite(x)]).size else 0 for x in some]
        )
        groups = model.expansion.columns[1:]
        if isinstance(values, Tiled):
            work = partial(_of_tile, self._shifts, groups, model.expansion.offsets)
            sums = self._beside.total(self._beside.each(work, self._tiling(model.reach)), _added)
        else:
            sums = _Sums(
                *_core.lagged_products(_alike([values, *self._arrays]), self._shifts, groups)
            )
        self.sites, self._sums = sums.sites, _core.LaggedProducts(len(groups) + 1, *sums[:2])
        self.usable = (
            not sums.blind and sums.sites > 1000 and bool(np.isfinite(sums.products).all())
        )
        # From the values and each term, to the shifted variables and the constant.
        count = len(self._shifts)
        raw = np.vstack([np.eye(count), self._shifts])
        self._y, self._terms = raw[:, 0], np.tile(np.eye(count + 1)[:, -1:], len(held))
        self._terms[:, ~self._const] = raw[:, 1:]
        self.usable = self.usable and self._has_full_rank()

    def fitted(self, phi: Array) -> tuple[Array, Array]:
        """The coefficients at φ, and their covariance at unit scale."""
        free, beta = np.isnan(self._held), np.nan_to_num(self._held)
        root, cov = self._root(phi), np.zeros((len(beta),) * 2)
        if free.any():
            directions, triangle = np.linalg.qr(root @ self._terms[:, free])
            back = solve_triangular(triangle, np.eye(len(triangle)))
            beta[free] = back @ (directions.T @ (root @ (self._y - self._terms @ beta)))
            cov[np.ix_(free, free)] = back @ back.T
        return beta, cov

    @cached_property
    def start(self) -> Array:
        """The coefficients after a few quick turns, on a coarse rule of frequencies."""
        model = self._model
        phi, quadrature = np.zeros(len(model.labels) - 1), model.quadrature
        rule = quadrature.rule(quadrature.first_level, [0.0] * model.ndim)
        for _ in range(2):
            weights = self._y - self._terms @ self.fitted(phi)[0]
            statistic = self._sums.statistic(weights, model.conditional).squeeze()
            found = model.expansion.newton(model.conditional, statistic, rule, phi)
            phi = found if model.regular(found) else phi
        return self.fitted(phi)[0]

    def residuals(self, beta: Array) -> Any:
        """Those of tiles are tiles."""
        weights, level = np.r_[1, -beta[~self._const]], -float(beta[self._const].sum())
        if not isinstance(self._values, Tiled):
            return _core.combine_layers(_alike([self._values, *self._arrays]), weights, level)
        return Tiled(
            self._beside.mapped(partial(_left, weights, level), self._values.tiling(), 1, float)[0]
        )

    @property
    def _beside(self) -> Tiled:
        return self._values.beside({f"x{i}": x for i, x in enumerate(self._arrays)})

    def _tiling(self, reach: Sequence[int]) -> Tiling:
        cuts = self._values.tiling(least=[2 * r for r in reach]).cuts
        return Tiling(cuts, tuple(r * (len(x) > 2) for r, x in zip(reach, cuts, strict=True)))

    def _root(self, phi: Array) -> Array:
        """Of the form, in whatever units the variables have."""
        form = self._sums.form(self._model.expansion.coefficients(phi), self._model.conditional)
        sizes = np.sqrt(np.abs(form.diagonal())) + 1e-300
        values, vectors = np.linalg.eigh(form / sizes / sizes[:, None])
        return np.sqrt(np.abs(values))[:, None] * vectors.T * sizes

    def _has_full_rank(self) -> bool:
        """Products square a near dependence, the values' on the covariates included."""
        root = self._root(np.zeros(len(self._model.labels) - 1))
        return bool(np.linalg.cond(root / np.linalg.norm(root, axis=0).clip(1e-300)) < 1e4)


def _spread(values: Array, design: Design) -> list[Array]:
    seen, found = ~np.isnan(values), []
    for label, column in zip(design.labels, design.matrix.T, strict=True):
        if label != "const":
            found.append(np.zeros(values.shape))
            found[-1][seen] = column
    return found


def _alike(arrays: Sequence[Array]) -> list[Array]:
    arrays = [floats(x) for x in arrays]
    return [x.astype(np.result_type(*arrays), copy=False) for x in arrays]


def _of_tile(
    shifts: Array,
    groups: Any,
    offsets: Array,
    block: Array,
    window: Box,
    core: Box,
    **beside: Array,
) -> _Sums:
    """Of the sites in the core."""
    ends = zip(within(core, window), offsets.min(axis=0), offsets.max(axis=0), strict=True)
    box = tuple(slice(max(x.start + low, 0), x.stop + high) for x, low, high in ends)
    return _Sums(
        *_core.lagged_products(_alike([x[box] for x in (block, *beside.values())]), shifts, groups)
    )


def _added(one: _Sums, other: _Sums) -> _Sums:
    return _Sums(one.products + other.products, one.sites + other.sites, one.blind + other.blind)


def _left(weights: Array, level: float, block: Array, *_: Box, **beside: Array) -> Array:
    return _core.combine_layers(_alike([block, *beside.values()]), weights, level)[None]
