"""Universal kriging and conditional simulation on a grid."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from spatlat import _core
from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.data.design import checked_exog
from spatlat.data.grid import Grid, aligned, padded
from spatlat.data.neighbours import minus
from spatlat.engine.regression import inverse_root
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.conditioning import Cells, half_table
from spatlat.methods.grids.gls import DenseSolver, solver
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.grids.roughness import roughness
from spatlat.models.law import MAX_CELLS
from spatlat.prediction.base import Prediction

Pad = int | Sequence[int] | Sequence[Sequence[int]]

# Up to so many targets: the side of a block that shares its neighbours, and how many of those are
# nearest to its centre, nearest at each coarser scale, and nearest to each corner.
_NEAREST = ((3000, 2, 90, 40, 0), (10_000, 2, 60, 24, 0), (np.inf, 6, 48, 12, 16))
_BATCH = 1 << 17


class Kriging:
    """The parameters are taken as known; the coefficients of the mean are not."""

    def __init__(
        self,
        problem: GridProblem,
        theta: Array,
        beta: Array,
        signal: bool,
        pad: Pad = 0,
        exog: Any = None,
        only: Array | bool = True,
    ) -> None:
        """`only` marks the cells that are worth predicting."""
        self.problem, self.theta = problem, theta
        model = self.problem.model
        model.valid_theta(dict(zip(model.labels, self.theta, strict=True)))
        widths = _widths(pad, self.problem.grid)
        self.grid = padded(self.problem.grid, widths)
        own = self.problem.design.exog if self.problem.design else {}
        own = {name: np.asarray(x) for name, x in own.items()}
        self.exog = checked_exog(aligned(self.grid, exog), self.grid.shape)
        if unknown := set(self.exog) - {
            *own,
            *(self.problem.design.variables if self.problem.design else ()),
        }:
            raise DataError(f"The fit has no covariate {unknown.pop()!r}.")
        self.exog = self.exog if widths.any() else own | self.exog
        self.cells = Cells(self.grid.values)
        #: The variance of the noise that is left out of the prediction.
        self.noise = model.noise(self.theta) if signal else 0.0
        self.targets = np.flatnonzero((np.isnan(self.grid.values) | (self.noise > 0)) & only)

        self.free = np.isnan(self.problem.held)
        rows = self.problem.design.matrix if self.problem.design else self._rows(self.cells.flat)
        self.transform = inverse_root(rows[:, self.free])
        design = rows[:, self.free] @ self.transform
        # The fitted mean is taken out first, so that a large offset costs no digits.
        self.beta = beta
        self.residuals = self.grid.values.take(self.cells.flat) - rows @ self.beta
        self.rows = self._rows(self.targets)
        self.system = solver(model, self.theta, self.cells, design, len(self.targets))

    @property
    def warnings(self) -> list[str]:
        blind = np.count_nonzero(np.isnan(self.rows).any(axis=1))
        unknown = (
            f"{blind} cells lack a covariate, or have a level that no observed cell has, so their "
            "predictions are NaN."
        )
        return [*dict.fromkeys(self.system.warnings), *[unknown] * bool(blind)]

    def predict(self, progress: bool) -> Prediction:
        mean, std = minus(self.grid.values, 0), np.zeros(self.grid.shape)
        if len(self.targets):
            with progress_bar("kriging", None, progress) as bar:
                kriged = self._krige(self.residuals, bar.update)
            mean.ravel()[self.targets] = self.rows @ self.beta + kriged
        with progress_bar("variances", len(self.targets), progress) as bar:
            for start in range(0, len(self.targets), _BATCH):
                batch = slice(start, start + _BATCH)
                std.ravel()[self.targets[batch]] = np.sqrt(self._variances(batch))
                bar.update(len(self.targets[batch]))
        return Prediction(mean, std, self.grid.coords, self.warnings)

    def follow_roughness(self, std: Array) -> Array:
        """Scaled by the roughness around each cell; less so, where the data say little of it."""
        residuals = np.full(self.grid.shape, np.nan)
        residuals.flat[self.cells.flat] = self.residuals
        if not len(self.targets) or self.grid.ndim > 3 or (level := roughness(residuals)) is None:
            return std
        unexplained = std**2 / self.system.table[self.cells.reach]
        return std * level ** np.clip(1 - unexplained, 0, 0.5)

    def simulate(self, draws: int, seed: Seed, progress: bool) -> Array:
        """To the prediction, add the error that kriging makes on a simulated field."""
        model, rng = self.problem.model, np.random.default_rng(seed)
        draw = model.sampler(
            model.without_noise(self.theta) if self.noise else self.theta, self.grid.shape
        )
        fields = np.repeat(minus(self.grid.values, 0)[None], draws, axis=0)
        with progress_bar("simulating", draws, progress) as bar:
            for field in fields:
                truth = draw(rng)
                seen = truth.take(self.cells.flat) + rng.normal(
                    0, self.noise**0.5, self.cells.count
                )
                kriged = self._krige(self.residuals - seen, lambda: None)
                field.ravel()[self.targets] = (
                    self.rows @ self.beta + truth.take(self.targets) + kriged
                )
                bar.update()
        return fields

    def _rows(self, flat: Array) -> Array:
        if self.problem.design:
            return self.problem.design.at(self.grid, self.exog, flat)
        return np.ones((len(flat), len(self.free)))

    def _krige(self, residuals: Array, step: Any) -> Array:
        a, beta = self.system.solve(residuals, step)
        field = self.system.spread(a)
        field.ravel()[self.cells.flat] -= self.noise * a
        return field.take(self.targets) + self.rows[:, self.free] @ (self.transform @ beta)

    def _variances(self, batch: slice) -> Array:
        system, cells, flat = self.system, self.cells, self.targets[batch]
        places, own = cells.place(flat), system.table[cells.reach] - self.noise
        if isinstance(system, DenseSolver):
            found = []
            for some in np.array_split(places, 1 + len(places) * cells.count // (1 << 22)):
                covariances = system.covariances(some)
                covariances[cells.places[:, None] == some] = own
                white = system.whiten(covariances)
                found.append(
                    np.column_stack([own - (white**2).sum(axis=0), white.T @ system.white])
                )
            local = np.concatenate(found)
        else:
            local = self._by_blocks(flat, places, own)
        # The part of the trend that the kriging weights fail to carry over is uncertain too.
        lever = self.rows[batch][:, self.free] @ self.transform - local[:, 1:]
        variances = np.maximum(local[:, 0], 0) + np.sum(lever @ system.beta_cov * lever, axis=1)
        return np.maximum(variances, 0) + 0 * self.rows[batch].sum(axis=1)

    def _by_blocks(self, flat: Array, places: Array, own: float) -> Array:
        cells, system = self.cells, self.system
        side, nearest, sparser, beside = next(
            row[1:] for row in _NEAREST if len(self.targets) < row[0]
        )
        shapes = (np.clip(np.round(k / cells.stretch), 1, cells.shape) for k in range(side, 0, -1))
        sides = next(x for x in shapes if x.prod() <= side**2).astype(int)
        blocks = np.array(np.unravel_index(flat, cells.shape)) // sides[:, None]
        keys = np.ravel_multi_index(tuple(blocks), cells.shape)
        order = np.argsort(keys, kind="stable")
        ends = np.flatnonzero(np.diff(keys[order], append=-1)).astype(np.int32) + 1
        centres = (blocks.T[order[ends - 1]] * sides + (sides - 1) / 2) * cells.stretch
        corners = np.array([*product(*({-x, x} for x in (sides - 1) / 2 * cells.stretch))])
        groups = centres.astype(np.float32), ends, places[order], half_table(system.table), own
        rule = nearest, sparser, beside, corners.astype(np.float32)
        given = cells.tree, cells.places, system.design, *groups, *rule
        return _core.local_kriging(*given)[np.argsort(order)]


def _widths(pad: Pad, grid: Grid) -> Array:
    """[d, 2]: the cells to add before and after each axis."""
    try:
        given = np.asarray(pad)
        widths = np.broadcast_to(given[:, None] if given.ndim == 1 else given, (grid.ndim, 2))
    except ValueError:
        widths = np.full((1, 1), -1)
    if widths.dtype.kind not in "iu" or widths.min() < 0:
        raise ModelError(
            "pad must be a number of cells, one for each axis, or a (before, after) pair for each "
            f"axis, not {pad!r}."
        )
    if np.prod(2.0 * (widths.sum(axis=1, dtype=float) + grid.shape) - 1) > MAX_CELLS:
        raise ModelError(
            f"Kriging tabulates every lag of the grid, and stops at {MAX_CELLS:,} of them; predict "
            "a smaller region."
        )
    return widths
