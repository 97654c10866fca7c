"""Filling dates or bands: as a stack, as one field in space and time, one by one, or by a blend."""

from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.filling.filled import Filled
from spatlat.filling.hiding import Verdict
from spatlat.filling.rivals import ALONE, FIELD, STACK, Answer, Task
from spatlat.prediction.base import Prediction, extended
from spatlat.prediction.grids import Out, grid_prediction


def of_cube(task: Task, verdict: Verdict, out: Out) -> Filled:
    """Its warnings are left for the caller to emit."""
    found = blended(task, verdict.table["weight"].to_dict(), verdict.widening(task.grid, task.axis))
    whole = grid_prediction(task.grid, task.transform, *found[:3], out, True)
    return judged(whole, verdict, found.results, found.candidates)


def judged(found: Prediction, verdict: Verdict, results: Any, models: Any = None) -> Filled:
    """`models` are those that were tried as one field, the best first."""
    table = verdict.table
    if models is not None:
        own = models.assign(
            **{k: pd.Series(x, models.index[:1]) for k, x in table.loc[FIELD].items()}
        )
        table = pd.concat([table.drop(FIELD), own])
    table = table.sort_values(["weight", "mae"], ascending=[False, True], kind="stable")
    more = {"results": results, "_validate": verdict.validation}
    return extended(found, Filled, candidates=table.rename_axis("model"), **more)


def blended(task: Task, weights: dict[str, float], widening: Array) -> Answer:
    """Its results are those of the stack or of the one field, whichever weighs more."""
    first = max((STACK, FIELD), key=lambda name: weights.get(name, 0))
    found, total = task.by(first), weights[first]
    for name in STACK, FIELD, ALONE:
        if name == first or not weights.get(name):
            continue
        other, total = task.by(name), total + weights[name]
        for ours, theirs in zip(found[:2], other[:2], strict=True):
            _move(ours, theirs, weights[name] / total)
        models = found.candidates if other.candidates is None else other.candidates
        found = found._replace(warnings=[*found.warnings, *other.warnings], candidates=models)
    found.std[...] *= widening
    return found._replace(warnings=list(dict.fromkeys(found.warnings)))


def _move(ours: Array, theirs: Array, share: float) -> None:
    """Where one has no answer, the other's stands."""
    np.copyto(ours, theirs, where=np.isnan(ours))
    ours += share * np.nan_to_num(theirs - ours, copy=False)
