"""Cross-validation: dividing the data, fitting again without each part, and scoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans, vq
from scipy.special import ndtr, ndtri

from spatlat._progress import progress_bar
from spatlat._types import Array, Seed
from spatlat.data.grid import Grid, in_memory
from spatlat.data.origin import like, origin
from spatlat.data.panel import Panel
from spatlat.data.places import positions
from spatlat.data.points import Points
from spatlat.data.transform import Transform
from spatlat.engine.fit import Fit, solve
from spatlat.errors import DataError, ModelError, listing, quietly, warn, whole_number
from spatlat.prediction.base import Gaussian, far_above


class Scorable(Protocol):
    """A predictive distribution on the data's scale."""

    def moments(self) -> tuple[Array, Array]: ...

    def quantile(self, score: float) -> Any: ...


#: From a fit, and the mask of the values that were hidden from it.
Predictor = Callable[[Fit[Any], Array], Scorable]

_SCORES = np.linspace(-5, 5, 101)  # the quantiles that the ranked probability score sums over
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """Scores on the data's scale: numbers, or Series where points have several variables."""

    #: The mean absolute error and the root mean squared error of the predictive mean.
    mae: Any
    rmse: Any
    #: The continuous ranked probability score, which judges the whole predictive distribution. It
    #: is in the data's units, and lower is better.
    crps: Any
    #: The share of the values that lie in their 95% intervals.
    coverage: Any
    #: A row for each value: its place, `fold`, `observed`, `mean`, `std`, the 95% limits `low` and
    #: `high`, and `crps`.
    table: pd.DataFrame
    #: Reasons to doubt the scores, in plain words.
    warnings: list[str]

    def __repr__(self) -> str:
        scores = {name: getattr(self, name) for name in ("mae", "rmse", "crps", "coverage")}
        if isinstance(self.mae, pd.Series):
            return repr(pd.DataFrame(scores))
        return f"<CrossValidation: {', '.join(f'{k}={x:.4g}' for k, x in scores.items())}>"


def cross_validated(
    fit: Fit[Any], predict: Predictor, folds: int, blocks: bool, seed: Seed, data: Any = None
) -> CrossValidation:
    """`data` are the fit's, unless some of its values say nothing and are to be left out."""
    data = fit.problem.data if data is None else data
    data = in_memory(data) if isinstance(data, Grid) else data
    if np.ndim(blocks) or blocks not in (True, False):
        raise ModelError(f"blocks must be True or False, not {blocks!r}; folds= gives their count.")
    return _held_out(fit, predict, data, _divided(data, folds, blocks, np.random.default_rng(seed)))


def under_gaps(fit: Fit[Any], predict: Predictor, filled: Array) -> CrossValidation | None:
    """On the observed cells that the `filled` gaps hide, once they are moved across the image.
    None if there are no gaps."""
    data = in_memory(fit.problem.data)
    seen = ~np.isnan(data.values)
    hidden = moved_gaps(filled & ~seen, seen)
    return _held_out(fit, predict, data, hidden - 1) if hidden.any() else None


def moved_gaps(gaps: Array, seen: Array) -> Array:
    """The observed cells that the gaps hide, once they are moved across the last two axes: all by
    one step, since layers may share their gaps. No image loses over half of its cells."""
    axes = tuple(range(seen.ndim))[-2:]
    moves = product(*([seen.shape[i] // k for k in (2, 3)] for i in axes))
    hidden = max((np.roll(gaps, x, axes) & seen for x in moves), key=np.count_nonzero)
    for index in np.ndindex(seen.shape[:-2]):
        image = hidden[index]
        image.flat[np.flatnonzero(image)[np.count_nonzero(seen[index]) // 2 :]] = False
    return hidden


def _held_out(fit: Fit[Any], predict: Predictor, data: Any, fold: Array) -> CrossValidation:
    scored, transform = fold >= 0, fit.problem.spec.transform
    if isinstance(data, Points) and data.below is not None:
        scored &= ~data.below
    truth, own = data.values[scored].astype(float), fold[scored]
    found, unsettled = np.empty((5, len(truth))), []
    for k in progress_bar("cross-validation", len(parts := np.unique(own)), True, parts):
        try:
            with quietly():
                rest = _without(fit, data, fold == k)
                found[:, own == k] = _scored(predict(rest, scored & (fold == k)), truth[own == k])
        except (DataError, ModelError) as error:
            raise type(error)(
                f"With fold {k} held out the fit fails; more folds leave it more data. {error}"
            ) from None
        unsettled += [k] * (not rest.solution.converged)
    return _summed(data, fold, scored, found, transform, unsettled)


def judged_by(data: Any, fold: Array, law: Gaussian) -> CrossValidation:
    """Of a prediction that has been made, for the values whose `fold` is not −1."""
    found = np.array(_scored(law, data.values[fold >= 0].astype(float)))
    return _summed(data, fold, fold >= 0, found, law.transform, [])


def _summed(
    data: Any, fold: Array, scored: Array, found: Array, transform: Transform, unsettled: list[int]
) -> CrossValidation:
    truth, own = data.values[scored].astype(float), fold[scored]
    scores = pd.DataFrame(found.T, columns=["mean", "std", "low", "high", "crps"])
    scores.insert(0, "observed", truth)
    scores.insert(0, "fold", own)
    places, known = _places(data, scored), ~np.isnan(found[0])
    if not known.any():
        raise DataError("No value can be predicted: each has a level that its fold alone has.")
    doubts = [
        f"{np.sum(~known):,} values have a level that their fold alone has. The other folds cannot "
        "predict them, so they are NaN and are not scored."
    ] * (not known.all())
    doubts += [f"The fits without folds {listing(unsettled)} did not converge."] * bool(unsettled)
    several = isinstance(data, Points) and data.nvars > 1
    variable = np.nonzero(scored)[-1] * several
    if transform.name:
        largest = np.nanmax(data.values, axis=0)[variable] if several else truth.max()
        doubts += far_above(transform, found[0], largest, isinstance(data, Points))
    warn(doubts)

    miss, inside = found[0] - truth, (found[2] <= truth) & (truth <= found[3])
    terms = pd.DataFrame(np.array([np.abs(miss), miss**2, found[4], inside]).T[known])
    means = terms.groupby(variable[known]).mean()
    means = means.reindex(range(data.nvars)).set_axis(data.columns) if several else means.iloc[0]
    mae, mse, crps, coverage = (
        means[i].rename(None) if several else float(means[i]) for i in terms
    )
    # An axis may have the name of a score.
    places = places.rename(columns={name: f"{name}_" for name in scores})
    table = pd.concat([places, scores.set_axis(places.index)], axis=1)
    return CrossValidation(mae, mse**0.5, crps, coverage, table, doubts)


def _divided(data: Any, folds: int, blocks: bool, rng: np.random.Generator) -> Array:
    """The fold of each value, and −1 for each gap. All the values at one place share a fold."""
    seen = ~np.isnan(data.values)
    cells = np.argwhere(seen)
    if isinstance(data, Points):
        places = positions(data.coords[:, : 2 if blocks else 3], data.lonlat)[cells[:, 0]]
    elif not blocks:
        places = cells
    elif isinstance(data, Panel):
        raise ModelError("A panel has no areas to hold out; backtest() tries it on later times.")
    else:
        places = (cells * data.spacing)[:, -2:]
    which: Any = slice(None)
    if isinstance(data, Points) or (blocks and data.ndim > 2):
        places, which = np.unique(places, axis=0, return_inverse=True)
    if len(places) < 2:
        raise DataError("All the values lie at one place, so none can be held out.")
    folds = whole_number("folds", folds, 2, len(places))
    if blocks:
        places = (places - places.mean(axis=0)) / np.ptp(places, axis=0).max()
        few = places[rng.permutation(len(places))[: max(20_000, folds)]]
        parts = vq(places, kmeans(few, few[:folds])[0])[0]
    else:
        parts = rng.permutation(len(places)) % folds
    fold = np.full(seen.shape, -1)
    fold[seen] = parts[which].ravel()
    return fold


def _without(fit: Fit[Any], data: Any, hidden: Array) -> Fit[Any]:
    """The same call on the rest of the data. Its search starts from the fit's estimates."""
    problem, rest = fit.problem, like(data, np.where(hidden, np.nan, data.values))
    if isinstance(rest, Points):
        if (lost := np.isnan(rest.values).all(axis=0)).any():
            raise DataError(f"It holds every value of {rest.columns[lost.argmax()]!r}.")
        rest.error = None if rest.error is None else rest.error * ~hidden
        rest.below = None if rest.below is None else rest.below & ~hidden
    spec = replace(problem.spec, start=fit.start if problem.restarts else {})
    if problem.design and spec.formula is None:  # a trend that `fill` chose
        spec = replace(spec, formula=problem.design.formula)
    return solve(problem.on_part(rest, spec))


def _scored(law: Scorable, truth: Array) -> list[Array]:
    """The mean, the standard deviation, the 95% limits and the ranked probability score."""
    crps = np.zeros(len(truth))
    for score, weight in zip(_SCORES, _WEIGHTS, strict=True):
        miss = law.quantile(score) - truth
        crps += 2 * weight * miss * ((miss > 0) - ndtr(score))
    limits = (law.quantile(ndtri(level)) for level in (0.025, 0.975))
    return [*law.moments(), *limits, crps]


def _places(data: Any, scored: Array) -> pd.DataFrame:
    cells = np.nonzero(scored)
    if isinstance(data, Panel):
        return pd.DataFrame({"time": data.times[cells[0]], "site": pd.Index(data.sites)[cells[1]]})
    if isinstance(data, Grid):
        return pd.DataFrame({k: x[i] for (k, x), i in zip(data.coords.items(), cells, strict=True)})
    table = pd.DataFrame(data.coords, origin(data).index, data.axes).iloc[cells[0]]
    return table.assign(variable=pd.Index(data.columns)[cells[1]]) if data.nvars > 1 else table
