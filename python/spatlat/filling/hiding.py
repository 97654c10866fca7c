"""Trying the fillers of a cube on observed cells, hidden under the gaps' own shapes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter

from spatlat._types import Array
from spatlat.data.grid import Grid
from spatlat.data.origin import like
from spatlat.errors import DataError, ModelError
from spatlat.filling.rivals import ALONE, FIELD, STACK, Answer, Task, earned, rough_guess
from spatlat.prediction.base import Gaussian
from spatlat.prediction.folds import CrossValidation, judged_by, moved_gaps

_TRIED = 250_000  # cells; of a large cube, a thirtieth
_SCREENED = 24_000
_FEWEST = 30  # hidden cells


@dataclass(frozen=True)
class Verdict:
    #: For each filler that was tried, its `mae` and its `weight`.
    table: pd.DataFrame
    #: The factor on the blend's standard deviations with which its 95% intervals hold, by a layer's
    #: position; and for a layer that was not tried.
    factors: tuple[pd.Series, float]
    #: The cells that were hidden, each with the half that it is in, and the blend's answer there.
    cells: tuple[Any, Array, Gaussian] | None

    def widening(self, grid: Grid, axis: int) -> Array:
        """Those factors, to broadcast over a cube."""
        own, usual = self.factors
        along = own.reindex(list(grid.coords.values())[axis], fill_value=usual)
        return along.to_numpy().reshape(-1, *[1] * (grid.ndim - 1 - axis))

    def validation(self) -> CrossValidation | None:
        return self.cells and judged_by(*self.cells)


def tried(task: Task) -> Verdict | None:
    """None if too few cells can be hidden, or if the cube is best filled as one field."""
    part = _telling_part(task)
    hidden = part.wanted
    if np.count_nonzero(hidden) < _FEWEST:
        return _untried(task)
    whole, truth = part.grid, part.grid.values[hidden].astype(float)
    part = replace(part, grid=like(whole, np.where(hidden, np.nan, whole.values)))
    try:
        answers = {STACK: part.by_stack()}
    except DataError:
        return None
    if np.isnan(answers[STACK].mean[hidden]).any():
        return None
    # Bands may have different units, so each layer's errors count by its own spread.
    units = _spreads(replace(part, grid=whole))
    rivals = _promising(part, whole.values, answers[STACK], units)
    # A rough guess has no covariates, and is at its worst as one field.
    rivals = [FIELD] * bool(task.exog or rivals) + rivals
    for name in dict.fromkeys(rivals):
        try:
            answers[name] = part.by(name)
        except (DataError, ModelError):
            continue
    # Hiding costs the field more neighbours in time than it will lack, so it wins a near tie.
    misses = {name: np.abs(x.mean[hidden] - truth).mean() for name, x in answers.items()}
    if misses.get(FIELD, np.inf) < 1.05 * misses.get(ALONE, 0):
        del answers[ALONE]
    means, stds = (np.array([x[k][hidden] for x in answers.values()]) for k in (0, 1))
    means, stds = (np.where(np.isnan(means), x[0], x) for x in (means, stds))
    weights = earned((means - truth) / units[hidden])
    if dict(zip(answers, weights, strict=True)).get(FIELD, 0) > 0.75:
        return None
    mean, std = weights @ means, weights @ stds
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.nan_to_num(np.abs(mean - truth) / std)
    # Each half is judged with the other's widening, so the coverage that is reported can be wrong.
    cells = np.nonzero(hidden)
    along = cells[part.layers.axes[-1]]
    layer = list(whole.coords.values())[part.axis][cells[part.axis]]
    half = np.argsort(np.argsort(along, kind="stable")) * 2 // len(along)
    for mine in half == 0, half == 1:
        own, usual = _factors(scores[~mine], layer[~mine])
        std[mine] *= own.reindex(layer[mine], fill_value=usual).to_numpy()
    fold = np.full(hidden.shape, -1, np.int8)
    fold[hidden] = half
    errors = np.abs([task.transform.moments(*x)[0] - truth for x in zip(means, stds, strict=True)])
    table = pd.DataFrame({"mae": errors.mean(axis=1), "weight": weights}, list(answers))
    return Verdict(
        table, _factors(scores, layer), (whole, fold, Gaussian(task.transform, mean, std))
    )


def _untried(task: Task) -> Verdict | None:
    """Between two whole layers, nothing shows one field how fast it changes in time."""
    layers = task.layers
    seen = ~np.isnan(layers.images(task.grid.values))
    known = seen.any(axis=(1, 2))
    two = np.count_nonzero(known) == 2 and layers.count == layers.length
    if not two or not layers.images(task.wanted)[~known].any():
        return None
    try:
        replace(task, progress=False).stack_fit()
    except DataError:
        return None
    table = pd.DataFrame({"mae": np.nan, "weight": 1.0}, [STACK])
    return Verdict(table, (pd.Series(dtype=float), 1.0), None)


def _factors(scores: Array, layer: Array) -> tuple[pd.Series, float]:
    """Neighbouring errors are alike, so it takes many to move a factor: that of all the layers
    from 1, and each layer's from that. Cloudy dates are often less sure than the model thinks."""
    usual = float(np.clip(np.quantile(scores, 0.95) / 1.96, 0.5, 4))
    usual **= len(scores) / (len(scores) + 500)
    groups = pd.Series(scores).groupby(layer)
    own, trust = (groups.quantile(0.95) / 1.96).clip(0.5, 4), groups.size() / (groups.size() + 1000)
    return usual * (own / usual) ** trust, usual


def _spreads(task: Task) -> Array:
    """Those within a factor of three of the middle one count as equal."""
    layers = task.layers
    images = layers.images(task.grid.values)
    spreads = np.array([np.std(x[~np.isnan(x)]) if np.isfinite(x).any() else 0 for x in images])
    ratios = spreads / np.median(spreads[spreads > 0])
    units = np.where(spreads > 0, ratios / np.clip(ratios, 1 / 3, 3), 1)
    return layers.cube(np.broadcast_to(np.maximum(units, 1e-3)[:, None, None], images.shape))


def _telling_part(task: Task) -> Task:
    """Where the most can be hidden. Its `wanted` cells are those."""
    layers = task.layers
    seen = ~np.isnan(layers.images(task.grid.values))
    gaps, counts = layers.images(task.wanted) & ~seen, seen.sum(axis=(1, 2))
    hidden, kept = np.zeros_like(seen), np.flatnonzero(counts)
    # A place that no layer sees, such as the sea, does not tell the fillers apart.
    passing = gaps & seen.any(axis=0)
    for shapes in passing, gaps:
        hidden = hidden if np.count_nonzero(hidden) >= _FEWEST else moved_gaps(shapes, seen)
    if alone := np.count_nonzero(hidden) < _FEWEST and gaps[counts == 0].any():
        hidden[kept[1:-1][:: max(len(kept) // 4, 3)]] = True  # whole layers are all that is lost
        hidden &= seen
    elif np.count_nonzero(hidden) < _FEWEST and gaps.any():
        hidden = moved_gaps(_repeated(gaps), seen)
    cells: list[Any] = [slice(None)] * task.grid.ndim
    if not alone and layers.count == layers.length:
        cells[task.axis] = kept
    task = replace(task, wanted=layers.cube(hidden))
    return task.part(_densest(task, cells, max(_TRIED, seen.size // 30), 48))


def _repeated(gaps: Array) -> Array:
    """A few dead pixels, copied to nearby places until there are enough to judge by."""
    found, steps = gaps.copy(), np.minimum(gaps.shape[1:], 64)
    for k in range(1, 2 * _FEWEST):
        if np.count_nonzero(found) < 2 * _FEWEST:  # these two ratios spread the copies evenly
            found |= np.roll(gaps, (k * np.array([0.7549, 0.5698]) % 1 * steps).astype(int), (1, 2))
    return found


def _densest(task: Task, cells: list[Any], size: int, most: int) -> list[Any]:
    """Within those cells, about `size` of them in at most `most` layers, with many wanted ones."""
    found = [np.arange(n)[x] for x, n in zip(cells, task.grid.shape, strict=True)]
    if math.prod(map(len, found)) <= size:
        return found
    counts, layers = task.wanted, task.layers
    plane = layers.axes[1:][-2:]
    for axis in (i for i in layers.axes if i not in plane):
        others = tuple(i for i in range(counts.ndim) if i != axis)
        along = counts.sum(axis=others)[found[axis]]
        length = min(len(along), most if axis == task.axis else 2)
        first = np.convolve(along, np.ones(length), "valid").argmax()
        found[axis] = found[axis][first : first + length]
        counts, size = counts.take(found[axis], axis), size // length
    counts = counts.sum(axis=tuple(i for i in layers.axes if i not in plane), dtype=float)
    sides = np.minimum(counts.shape, max(math.isqrt(size), size // min(counts.shape), 16))
    sides[counts.shape.index(min(counts.shape))] = min(*counts.shape, max(math.isqrt(size), 16))
    centre = np.unravel_index(uniform_filter(counts, sides, mode="constant").argmax(), counts.shape)
    for axis, middle, side, n in zip(plane, centre, sides, counts.shape, strict=True):
        found[axis] = np.arange(side) + np.clip(middle - side // 2, 0, n - side)
    return found


def _promising(task: Task, truth: Array, stack: Answer, units: Array) -> list[str]:
    """The rivals whose rough guesses, in a small box, would improve on the stack's answer."""
    cells = _densest(task, [slice(None)] * truth.ndim, _SCREENED, 8)
    small, box = task.part(cells), np.ix_(*cells)
    layers, guesses = small.layers, {FIELD: rough_guess(small.grid, small.wanted)}
    values, wanted = layers.images(small.grid.values), layers.images(small.wanted)
    alone = np.full(values.shape, np.nan)
    for t in np.argsort(-np.minimum(wanted.sum((1, 2)), np.isfinite(values).sum((1, 2))))[:2]:
        alone[t] = rough_guess(layers.as_grid(values[t]), wanted[t])
    guesses[ALONE] = layers.cube(alone)
    found, best = [], stack.mean[box]
    for name, guess in guesses.items():
        errors = ((np.array([best, guess]) - truth[box]) / units[box])[:, small.wanted]
        errors = errors[:, ~np.isnan(errors[1])]
        if errors.size and (weights := earned(errors))[1] > 0.25:
            found.append(name)
            best = np.where(np.isnan(guess), best, weights[0] * best + weights[1] * guess)
    return found
