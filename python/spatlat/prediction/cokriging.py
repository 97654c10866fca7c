"""Universal cokriging, its leave-one-out errors, and conditional simulation, at points.

The parameters are taken as known; the coefficients of the mean are not. A target is a new
measurement. If it completes a visit, as a variable that was not measured there does, it shares that
visit's noise; otherwise its noise is fresh.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial import KDTree

from spatlat import _core
from spatlat._progress import progress_bar
from spatlat._types import Array
from spatlat.data.places import positions
from spatlat.data.sites import Sites
from spatlat.engine.fit import Fit
from spatlat.errors import DataError, whole_number
from spatlat.methods.points.exact import cholesky
from spatlat.methods.points.problem import PointProblem
from spatlat.models.points.gaussian import gaussian_draws, root
from spatlat.models.points.nearness import Nearness

_ALL_VALUES = 2000  # up to this many, every value is a neighbour
#: Beyond this, for their number squared times that of the targets, variances try neighbourhoods.
_ALL_WORK = 3e10
_BATCH = 1 << 15
_MOST_IN_BLOCK = 100_000


class Cokriging:
    def __init__(
        self,
        fit: Fit[PointProblem],
        neighbors: int | None,
        signal: bool = False,
        progress: bool = False,
        places: int = 0,
    ) -> None:
        """`places` says how many will be predicted, where they may be many."""
        self.progress = progress
        self.fit, self.problem, self.sites = fit, fit.problem, fit.problem.sites
        self.nvars, self.signal, self.data = (
            self.problem.data.nvars,
            signal,
            fit.problem.centred(fit.correction.shift),
        )
        self.given, self.reach = neighbors is not None, self.problem.reach()
        self._many = len(self.sites) ** 2 * places * self.nvars > _ALL_WORK
        self._all = not self.given and len(self.sites) <= _ALL_VALUES
        if self.given:
            self.reach = whole_number("neighbors", neighbors, 1, 10**6), 0, 0
        theta = self.problem.field.without_noise(fit.theta) if signal else fit.theta
        self.variances = self.problem.field.sills(theta)

    @property
    def warnings(self) -> list[str]:
        fell_back = self._all and self._root is None
        return [
            "The covariance of all the values is singular, so each place is predicted from those "
            "around it. Some values lie all but at one place; add sl.Nugget()."
        ] * fell_back

    def predict(self, coords: Array, terms: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation, [n, variables], on the model's scale."""
        mean, std = (
            self.fit.problem.regression.trend(self.fit.correction.shift, terms),
            np.empty((len(coords), self.nvars)),
        )
        for rows, targets, found in self._batches(coords, self.data):
            variance, doubt = self._left(found, targets, terms[rows])
            mean[rows] += found[:, 1].reshape(-1, self.nvars)
            std[rows] = np.sqrt(variance + doubt).reshape(-1, self.nvars)
        return mean, std + 0 * mean  # an unknown covariate makes both NaN

    def leave_out(self, whole_place: bool) -> tuple[Array, Array]:
        """Each value's error and its standard deviation, with the mean fitted again without it."""
        sites, ids = self.sites, np.arange(len(self.sites))
        keys = sites.place if whole_place else ids
        skips = np.column_stack([np.searchsorted(keys, keys, side) for side in ("left", "right")])
        if self._root is not None:
            inverse, white = lapack.dtrtri(self._root, lower=1)[0], self._whiten(self.data)
            basis = np.linalg.qr(white[:, 1:])[0]
            inverse -= basis @ (basis.T @ inverse)
            precision, pulls = inverse.T @ inverse, inverse.T @ white[:, 0]
            errors, variances = np.empty((2, len(sites)))
            for start, stop in np.unique(skips, axis=0):
                block = precision[start:stop, start:stop]
                cov = np.linalg.inv(
                    block + np.diag(1e-12 / self.variances[sites.variable[start:stop]])
                )
                errors[start:stop], variances[start:stop] = cov @ pulls[start:stop], np.diag(cov)
            return errors, np.sqrt(np.abs(variances))
        reach = self.reach if self.given else self.problem.reach(0.6)
        where = sites.compiled, self._near.points[sites.visit], skips.astype(np.int32), reach
        found = _core.cokrige(self.kernel(), sites.compiled, self._near.index, *where, self.data)
        variance, lever = self._left(found, sites, self.problem.terms)
        variance = np.maximum(variance + sites.errors, 1e-14 * self.variances[sites.variable])
        kept = np.maximum(1 - lever / variance, 1e-3)
        return (self.data[:, 0] - found[:, 1]) / kept, np.sqrt(variance / kept)

    def simulate(self, coords: Array, terms: Array, draws: int, rng: np.random.Generator) -> Array:
        """[draws, n, variables]: the prediction, plus the error it makes on a simulated field."""
        sites, field, theta = self.sites, self.problem.field, self.fit.theta
        at = np.vstack([sites.positions[sites.firsts], positions(coords, self.problem.data.lonlat)])
        smooth = gaussian_draws(field, field.without_noise(theta), at, draws, rng)
        noise = rng.standard_normal(smooth.shape) @ root(field.noise(theta)).T
        seen = (smooth + noise)[:, sites.visit, sites.variable].T
        if sites.errors.any():
            seen = seen + np.sqrt(sites.errors)[:, None] * rng.standard_normal(seen.shape)
        data = np.column_stack([self.data, seen])
        shifts = rng.standard_normal((draws, len(self.fit.correction.shift)))
        shifts = shifts @ root(self.fit.correction.cov).T if shifts.size else shifts
        out = smooth[:, len(sites.firsts) :] + self.fit.problem.regression.trend(
            self.fit.correction.shift, terms
        )
        for rows, targets, found in self._batches(coords, data):
            own, fakes = np.split(found, [1 + self.data.shape[1]], axis=1)
            values = own[:, 1] - fakes.T + shifts @ self._lever(own, targets, terms[rows]).T
            if not self.signal:
                fresh = len(sites.firsts) + rows[targets.row]
                values += noise[
                    :, np.where(targets.visit < 0, fresh, targets.visit), targets.variable
                ]
            out[:, rows] += values.reshape(draws, -1, self.nvars)
        return out

    def summed(
        self, kernel: _core.PointKernel, coords: Array, terms: Array, shares: Array
    ) -> Array:
        """For each variable, the variance of the error of Σ shares[:, variable] × signal."""
        sites, variances, every = self.sites, np.empty(self.nvars), self._targets(coords)
        groups = list(self._groups(coords, len(coords)))
        for q, own in enumerate(shares.T):
            weights, targets = np.zeros(len(sites)), every.take(every.variable == q)
            for rows, around in groups:
                some = targets.take(rows)
                if around:
                    weights += _core.cokriging_weights(kernel, *around(some, 1, own[rows]))
                else:
                    cross = _core.point_covariances(kernel, some.compiled, sites.compiled, 0)
                    weights += lapack.dpotrs(self._root, own[rows] @ cross, lower=1)[0]
            if len(used := np.flatnonzero(weights)) > _MOST_IN_BLOCK:
                raise DataError(f"A polygon holds over {_MOST_IN_BLOCK:,} values; split it up.")
            both, signed = sites.take(used).joined(targets), np.append(weights[used], -own)
            lever = own @ self.problem.regression.columns(terms, targets.variable)
            lever -= weights @ self.data[:, 1:]
            variances[q] = _core.sum_variance(kernel, both.compiled, signed)
            variances[q] += lever @ self.fit.correction.cov @ lever + weights**2 @ sites.errors
        return np.maximum(variances, 0)

    def _batches(self, coords: Array, data: Array) -> Iterator[tuple[Array, Sites, Array]]:
        """Rows of the places, their targets, and for each of those the variance that the data
        explain and their kriged columns."""
        kernel, step = self.kernel(coords), _BATCH // self.nvars
        if exact := self._root is not None:
            weights, step = lapack.dpotrs(self._root, data, lower=1)[0], step // 16
        with progress_bar("kriging", len(coords), self.progress) as bar:
            for rows, around in self._groups(coords, step):
                targets = self._targets(coords[rows])
                if around:
                    found = _core.cokrige(kernel, *around(targets, self.nvars, data))
                if exact:
                    cross = _core.point_covariances(
                        kernel, targets.compiled, self.sites.compiled, 0
                    )
                    near = around and self._is_near(found[:, 0], cross, targets)
                    known = found[:, 0] if near else self._explained(cross)
                    found = np.column_stack([known, cross @ weights])
                yield rows, targets, found
                bar.update(len(rows))

    @cached_property
    def _near(self) -> Nearness:
        return self.problem.nearness(self.fit.theta)

    def _groups(self, coords: Array, step: int) -> Iterator[tuple[Array, Any]]:
        """Rows of the places, with what gives their neighbourhoods; None for all the data."""
        at, rows = positions(coords, self.problem.data.lonlat), np.arange(len(coords))
        tiers: list[tuple[Array, Any]] = [(rows, self.reach)]
        local = (self._root is None or self._many) and len(rows) > 0
        if local and self.given:
            centres = self._near.placed(at)
        elif local:
            # Across a gap, many values are needed on each side to average their noise away.
            wide = self.problem.reach(3)
            anchors, far = self._near.anchors(at, (self.reach[0] * 5 // 8, wide[0] * 7 // 8))
            rows, centres = np.argsort(anchors, kind="stable"), self._near.points[anchors]
            tiers = [(rows[~far[rows]], self.reach), (rows[far[rows]], wide)]
        for chosen, reach in tiers:
            for some in (chosen[i : i + step] for i in range(0, len(chosen), step)):
                yield some, partial(self._around, centres[some], reach) if local else None

    def _around(self, centres: Array, reach: Any, targets: Sites, each: int, last: Array) -> Any:
        where = np.repeat(centres, each, axis=0), np.zeros((len(targets), 2), np.int32), reach
        return self.sites.compiled, self._near.index, targets.compiled, *where, last

    def _span(self, coords: Array | None) -> tuple[float, float]:
        both, lonlat = self.sites.positions, self.problem.data.lonlat
        if coords is not None and len(coords):
            corners = positions(np.array([coords.min(axis=0), coords.max(axis=0)]), lonlat)
            both = np.vstack([both.min(axis=0), both.max(axis=0), corners])
        longest = math.hypot(*np.ptp(both, axis=0)) + 13_000 * lonlat
        return 1e-10 * self.sites.span[1], max(longest, self.sites.span[1])

    def kernel(self, coords: Array | None = None) -> _core.PointKernel:
        return self.problem.field.kernel(self.fit.theta, self._span(coords))

    @cached_property
    def _root(self) -> Array | None:
        """The Cholesky factor of the data's covariance, if they are few."""
        return cholesky(self.kernel(), self.sites) if self._all else None

    def _is_near(self, known: Array, cross: Array, targets: Sites) -> bool:
        """Whether neighbourhoods leave hardly more variance than all the values do, judged on a
        sample of the targets and on those that they leave most."""
        left = self.variances[targets.variable] - known
        some = np.r_[: len(left) : 31, np.argsort(left / (left + known))[-4:]]
        return bool((self._explained(cross[some]) - known[some] <= 0.03 * left[some]).all())

    def _explained(self, cross: Array) -> Array:
        white = self._whiten(cross.T)
        return np.einsum("ij,ij->j", white, white)

    def _whiten(self, columns: Array) -> Array:
        return solve_triangular(self._root, columns, lower=True, check_finite=False)

    @cached_property
    def _open_visits(self) -> tuple[KDTree, Array]:
        """The places, and for each of them and each variable the visit it would complete, or −1."""
        sites = self.sites
        starts = np.flatnonzero(np.diff(sites.place, prepend=-1))
        single = sites.visit[starts] == sites.visit[np.append(starts[1:], len(sites)) - 1]
        visits = np.full((len(starts) + 1, self.nvars), -1)
        visits[:-1][single] = sites.visit[starts][single, None]
        visits[sites.place, sites.variable] = -1
        lacking = np.flatnonzero((visits[:-1] >= 0).any(axis=1))
        return KDTree(sites.positions[starts[lacking]]), visits[np.append(lacking, -1)]

    def _visits(self, at: Array) -> Array:
        """[places, variables]"""
        if self.signal or self.nvars == 1:
            return np.full((len(at), self.nvars), -1)
        tree, visits = self._open_visits
        return visits[tree.query(at, distance_upper_bound=1e-11 * self.sites.span[1])[1]]

    def _targets(self, coords: Array) -> Sites:
        row, variable = np.divmod(np.arange(len(coords) * self.nvars), self.nvars)
        at = positions(coords, self.problem.data.lonlat)
        return Sites(at[row], row, variable, row, self._visits(at).ravel())

    def _lever(self, found: Array, targets: Sites, terms: Array) -> Array:
        """The part of the trend that the kriging weights fail to carry over."""
        return self.problem.regression.columns(terms[targets.row], targets.variable) - found[:, 2:]

    def _left(self, found: Array, targets: Sites, terms: Array) -> tuple[Array, Array]:
        """The variance of simple kriging, and what the uncertain mean adds to it."""
        lever = self._lever(found, targets, terms)
        return (
            np.maximum(self.variances[targets.variable] - found[:, 0], 0),
            np.maximum(np.sum(lever @ self.fit.correction.cov * lever, axis=1), 0),
        )


def cokriged_at(
    fit: Fit[PointProblem],
    coords: Array,
    terms: Array,
    neighbors: int | None,
    signal: bool,
    theta: Array,
) -> tuple[Array, Array]:
    """As if the fit had found those parameters."""
    return Cokriging(fit.moved(theta), neighbors, signal, False, len(coords)).predict(coords, terms)
