"""The Gibbs sampler of Matsuda and Yuan (2020), with random knots and sub-regions.

The kernel is known. Each iteration draws fresh knots and sub-regions, then the jumps of the sheet
at the knots, then the variances of the sheet and of the noise. It differs from the paper thus:

- A sub-region draws its jumps exactly, given its own values and a halo of those around it, with
  knots of its own. That replaces the sub-chain, and there is one mean, not one to a sub-region.
- Knots crowd where the places are, and thin out as far as the kernel reaches.
- The noise has a full covariance matrix, and there is none unless the model has a nugget.
- The unknown values are integrated out, not drawn: their conditional moments are averaged.
"""

import numpy as np
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.spatial import KDTree

from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.data.places import EARTH_RADIUS, flattened, positions
from spatlat.data.sites import z_order
from spatlat.engine.fit import Fit
from spatlat.errors import ModelError, whole_number
from spatlat.methods.points.problem import PointProblem
from spatlat.models.points.carma_term import CarmaTerm
from spatlat.models.points.gaussian import root
from spatlat.models.points.poisson import Kernel
from spatlat.models.points.simple import Noise
from spatlat.prediction.cokriging import Cokriging
from spatlat.prediction.knots import knot_design, sub_regions


def gibbs(
    fit: Fit[PointProblem],
    coords: Array,
    terms: Array,
    seed: Seed,
    progress: bool,
    *,
    draws: int = 30,
    burn_in: int = 10,
    knots: int | None = None,
    region_size: int = 48,
    halo: int = 12,
) -> tuple[Array, Array, list[str]]:
    """The mean and the standard deviation, [n, variables], on the model's scale; and any doubts.

    Parameters
    ----------
    draws, burn_in
        How many iterations are averaged, and how many are discarded before them.
    knots
        How many knots there are to a place: by default 6, or 24 if there is hardly any nugget to
        take up what they miss.
    region_size
        The most places, measured or wanted, in a sub-region.
    halo
        A sub-region also sees this many values of each variable around each of its places.
    """
    problem, parts = fit.problem, fit.problem.field.parts
    prior = np.diag(problem.field.variance(fit.theta))
    if knots is None:
        knots = 6 if (np.diag(problem.field.noise(fit.theta)) > 0.01 * prior).all() else 24
    draws = whole_number("draws", draws, 2, 10**6)
    burn_in = whole_number("burn_in", burn_in, 0, 10**6)
    knots = whole_number("knots", knots, 2, 100)
    size = whole_number("region_size", region_size, 4, 500)
    halo = whole_number("halo", halo, 1, 200)
    if {type(part) for part in parts} - {Noise} != {CarmaTerm}:
        raise ModelError(
            f"method='gibbs' needs CARMA terms and at most a nugget, not {problem.model}; use "
            "method='cokriging'."
        )
    if problem.sites.errors.any():
        raise ModelError("method='gibbs' takes neither error= nor below=; use method='cokriging'.")
    trend = fit.problem.regression.trend(fit.correction.shift, terms)
    if len(coords) == 0:
        return trend, trend, []
    chain = _Chain(fit, coords, knots, size, halo, np.random.default_rng(seed))
    with progress_bar("sampling", burn_in + draws, progress) as bar:
        for i in range(burn_in + draws):
            chain.step(keep=i >= burn_in)
            bar.update()
    doubts = [_TOO_WIDE] * bool(chain.widest > EARTH_RADIUS)
    averages = chain.sums[chain.target] / draws
    (within, square, mean), carried = averages.transpose(2, 0, 1)[:3], averages[..., 3:]
    between = square - mean**2
    if (between.mean(axis=0) > within.mean(axis=0) / 2 + 1e-8 * prior).any():
        doubts.append(_TOO_FEW)
    variables = np.tile(np.arange(trend.shape[1]), len(coords))
    design = problem.regression.columns(np.repeat(terms, trend.shape[1], axis=0), variables)
    lever = design.reshape(carried.shape) - carried
    variance = within + between + np.sum(lever @ fit.correction.cov * lever, axis=2)
    return trend + mean, np.sqrt(np.maximum(variance, 0)) + 0 * trend, doubts


_TOO_FEW = (
    "Over a third of the predictive variance comes from where the knots happen to fall, so the "
    "intervals are too wide; raise knots=, or use method='cokriging'."
)
_TOO_WIDE = (
    "Some sub-regions span so much of the globe that flattening them distorts distances by over "
    "15%; lower region_size= and halo=, or use method='cokriging'."
)


class _Chain:
    """A *place* is where a value was measured or is wanted."""

    def __init__(
        self,
        fit: Fit[PointProblem],
        coords: Array,
        knots: int,
        size: int,
        halo: int,
        rng: np.random.Generator,
    ) -> None:
        problem, sites, m = fit.problem, fit.problem.sites, fit.problem.data.nvars
        self.sites, self.data, self.lonlat = (
            sites,
            fit.problem.centred(fit.correction.shift),
            problem.data.lonlat,
        )
        self.knots, self.size, self.rng, self.widest = knots, size, rng, 0.0

        both = np.vstack([problem.data.coords[sites.row], coords])
        at, first, place = np.unique(
            positions(both, self.lonlat), axis=0, return_index=True, return_inverse=True
        )
        order = np.argsort(z_order(at), kind="stable")
        self.coords, at = both[first[order]], at[order] - at.min(axis=0)
        self.place, self.target = np.split(np.argsort(order)[place.ravel()], [len(sites)])
        self.wanted = np.isin(np.arange(len(at)), self.target)
        # A slight shake breaks the ties of a grid, which rounding would break by the units.
        self.at = at + 1e-7 * at.max() * np.random.default_rng(0).random(at.shape)
        self.near = np.hstack([self._nearest(sites.variable == q, halo) for q in range(m)])
        #: For each place and variable, the visit whose noise a new measurement shares, or −1.
        self.visits = Cokriging(fit, None)._targets(self.coords).visit.reshape(-1, m)

        self.kernels = [
            Kernel(part, own)
            for part, own in problem.field.each(fit.theta)
            if isinstance(part, CarmaTerm)
        ]
        #: [functions, variables, components of the sheets]
        self.weights = np.stack(
            [block_diag(*(k.weights[:, q] for k in self.kernels)) for q in range(m)], axis=1
        )
        #: The sheets' variances over the fitted ones, and the covariance of the noise.
        self.scales = np.ones(self.weights.shape[2])
        self.noise = self.fitted_noise = problem.field.noise(fit.theta)
        held = {label.partition("[")[0] for label in problem.spec.fixed}
        self.free_scales = not any("sigma2" in name for name in held)
        self.free_noise = problem.field.has_noise and "nugget" not in held
        #: [places, variables]: the variance, the squared mean, then the mean for each of `data`.
        self.sums = np.zeros((len(at), m, 2 + self.data.shape[1]))

    def step(self, keep: bool) -> None:
        """New sub-regions, knots and jumps; then new variances, which are given those."""
        drawn = [self._region(own, keep) for own in sub_regions(self.at, self.size, self.rng)]
        jumps, errors = map(np.vstack, zip(*drawn, strict=True))
        # The priors are centred on the fit, and weigh as much as a few observations.
        m, weight = len(self.noise), len(self.noise) + 2
        if self.free_scales:
            squares = weight + np.sum(jumps**2, axis=0)
            self.scales = squares / self.rng.chisquare(weight + len(jumps), len(squares))
        if self.free_noise:
            scatter = root(weight * self.fitted_noise + errors.T @ errors)
            normal = self.rng.standard_normal((weight + len(errors) + m + 1, m))
            self.noise = scatter @ np.linalg.solve(normal.T @ normal, scatter.T)

    def _nearest(self, chosen: Array, count: int) -> Array:
        """[places, count]: the nearest of the chosen values; more of them if places repeat."""
        values = np.flatnonzero(chosen).astype(np.int32)
        repeats = min(len(values) / len(np.unique(self.place[values])), 4)
        ranks = np.arange(min(round(count * repeats), len(values))) + 1
        return values[KDTree(self.at[self.place[values]]).query(self.at, ranks)[1]]

    def _region(self, own: Array, keep: bool) -> tuple[Array, Array]:
        """Draw the jumps and the noise that lie in a sub-region, and add up its predictions."""
        rng, m, values = self.rng, len(self.noise), np.unique(self.near[own])
        places = np.union1d(own, self.place[values])
        inside, place = np.isin(places, own), np.searchsorted(places, self.place[values])
        if not (keep or inside[place].any()):
            return np.zeros((0, len(self.scales))), np.zeros((0, m))
        variable, visit = self.sites.variable[values], self.sites.visit[values]
        at = flattened(self.coords[places], self.lonlat)
        self.widest = max(self.widest, self.lonlat * np.linalg.norm(at, axis=1).max())
        design, nearest = knot_design(self.kernels, at, self.knots, rng)

        # G Σ G' is smaller than G' G, and factors into places and variables.
        weights, flat = self.weights * np.sqrt(self.scales), design.reshape(-1, design.shape[2])
        gram = (flat @ flat.T).reshape(design.shape[:2] * 2)
        signal = np.tensordot(np.einsum("kpc,lqc->pqkl", weights, weights), gram, ([2, 3], [0, 2]))
        signal = signal.transpose(0, 2, 1, 3).reshape(m * len(places), -1)
        seen = variable * len(places) + place
        rows, noise = signal[seen], self.noise[variable]
        cov = rows[:, seen] + noise[:, variable] * (visit[:, None] == visit)
        cov.flat[:: len(cov) + 1] *= 1 + 1e-11
        lower = cholesky(cov, lower=True, check_finite=False)

        def solve(columns: Array, trans: int = 0) -> Array:
            return solve_triangular(lower, columns, trans, lower=True, check_finite=False)

        if keep and len(wanted := own[self.wanted[own]]):
            new = (np.searchsorted(places, wanted)[:, None] + len(places) * np.arange(m)).ravel()
            shared = visit[:, None] == self.visits[wanted].ravel()
            cross = solve(rows[:, new] + np.tile(noise, len(wanted)) * shared)
            means = cross.T @ solve(self.data[values])
            total = signal[new, new] + np.tile(np.diag(self.noise), len(wanted))
            moments = total - np.sum(cross**2, axis=0), means[:, 0] ** 2, means
            self.sums[wanted] += np.column_stack(moments).reshape(len(wanted), m, -1)

        # A draw from the prior, moved by what it fails to explain, is one from the posterior.
        _, first, visit = np.unique(visit, return_index=True, return_inverse=True)
        jumps = rng.standard_normal((design.shape[2], len(self.scales)))
        errors = rng.standard_normal((len(first), m)) @ root(self.noise).T
        field = np.einsum("kic,kpc->ip", design @ jumps, weights)
        pulls = solve(
            solve(self.data[values, 0] - field[place, variable] - errors[visit, variable]), 1
        )
        by_place = np.bincount(seen, pulls, len(signal)).reshape(m, -1)
        jumps += np.einsum("kpj,kpc->jc", by_place @ design, weights)
        np.add.at(errors, visit, pulls[:, None] * noise)
        measured = inside & np.isin(np.arange(len(places)), place)
        return jumps[measured[nearest]] * np.sqrt(self.scales), errors[inside[place[first]]]
