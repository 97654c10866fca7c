"""The ways to fill a cube, and how much weight each earns on cells that are hidden from all."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spatlat._progress import progress_bar
from spatlat._types import Array
from spatlat.data.grid import Grid, part_of
from spatlat.data.transform import Transform
from spatlat.engine.fit import Fit, solve
from spatlat.engine.spec import Spec
from spatlat.errors import DataError, ModelError
from spatlat.filling.fields import of_field
from spatlat.filling.filled import Filled
from spatlat.methods.grids.problem import GridProblem
from spatlat.methods.stacks.layers import Layers
from spatlat.methods.stacks.problem import StackProblem
from spatlat.models.covariances import Matern, Nugget
from spatlat.models.stack import Stack
from spatlat.prediction.kriging import Kriging
from spatlat.prediction.stacks import StackKriging
from spatlat.results.stack import StackResults

STACK, FIELD, ALONE = "Stack()", "one field in space and time", "each image alone"
_FEE = 1.02  # what each part of a blend must cut the error by, but for the stack alone


class Answer(NamedTuple):
    """Cubes that are NaN where they say nothing."""

    mean: Array
    std: Array
    warnings: list[str]
    results: Any = None
    #: The table of the models that were tried for it.
    candidates: Any = None


@dataclass(frozen=True)
class Task:
    """A cube in memory, whose `wanted` cells are to be filled. The arrays all have its shape."""

    grid: Grid
    axis: int
    wanted: Array
    exog: dict[str, Array] = field(default_factory=dict)
    transform: Transform = field(default_factory=Transform)
    progress: bool = False

    @property
    def layers(self) -> Layers:
        return Layers(self.grid, self.axis)

    def part(self, cells: list[Any]) -> "Task":
        """Of these slices or indices along each axis."""
        index = np.ix_(*(np.arange(n)[x] for x, n in zip(cells, self.grid.shape, strict=True)))
        grid = part_of(self.grid, cells, self.grid.values[index])
        return Task(
            grid, self.axis, self.wanted[index], {k: x[index] for k, x in self.exog.items()}
        )

    def stack_fit(self) -> Fit[StackProblem]:
        spec = Spec(exog=self.exog, transform=self.transform, options={"layers": self.axis})
        return solve(StackProblem.posed(Stack(), self.grid, spec, self.progress))

    def by_stack(self) -> Answer:
        fit = self.stack_fit()
        mean, std = (kriging := StackKriging(fit)).predict(self.wanted, True, self.progress)
        return Answer(mean, std, kriging.warnings, StackResults(fit))

    def by_field(self) -> Answer:
        found = of_field(self.grid, self.transform, self.wanted, self.exog, self.progress)
        return Answer(*_gaussian(found), found.warnings, found.results, found.candidates)

    def by_images(self) -> Answer:
        layers, doubts = self.layers, []
        values, wanted = layers.images(self.grid.values), layers.images(self.wanted)
        mean, std = np.array(values, float), 0 * np.array(values, float)
        exog = {name: layers.images(x) for name, x in self.exog.items()}
        todo = np.flatnonzero((wanted & np.isnan(values)).any(axis=(1, 2)))
        for t in progress_bar("filling each image", len(todo), self.progress, todo):
            with suppress(DataError, ModelError):  # too few values, or constant: the stack has it
                own = {name: x[t] for name, x in exog.items()}
                found = of_field(layers.as_grid(values[t]), Transform(), wanted[t], own)
                mean[t], std[t] = _gaussian(found)
                doubts += found.warnings
        return Answer(layers.cube(mean), layers.cube(std), doubts)

    def by(self, name: str) -> Answer:
        ways: dict[str, Callable[[], Answer]]
        ways = {STACK: self.by_stack, FIELD: self.by_field, ALONE: self.by_images}
        return ways[name]()


def _gaussian(found: Filled) -> tuple[Array, Array]:
    law: Any = found._distribution
    return law.mean, law.std


def rough_guess(grid: Grid, wanted: Array) -> Array:
    """One Matérn field, fitted to a few cells: enough to tell whether a rival is worth trying."""
    options = {"terms": 1000, "neighbors": 12, "tolerance": 0.5}
    try:
        model = Matern(None, min(grid.shape) > 1) + Nugget()
        fit = solve(GridProblem.posed(model, grid, Spec("vecchia", reml=False, options=options)))
        return Kriging(fit.problem, fit.theta, fit.beta, False, only=wanted).predict(False).mean
    except (DataError, ModelError):
        return np.full(grid.shape, np.nan)


def earned(errors: Array) -> Array:
    """For [rivals, cells], the stack first: the weights, in tenths, with the least error."""
    errors = errors[:, :: 1 + errors.shape[1] // 20_000]
    blends = np.array([x for x in product(range(11), repeat=len(errors)) if sum(x) == 10]) / 10
    fees = _FEE ** (np.count_nonzero(blends, axis=1) - (blends[:, 0] == 1))
    return blends[np.argmin(np.abs(blends @ errors).mean(axis=1) * fees)]
