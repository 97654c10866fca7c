"""Fitting the usual models of a trial, and keeping the best."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatlat._progress import working
from spatlat.engine.fit import Fit, solve
from spatlat.errors import DataError, warn
from spatlat.files.tabular import columns
from spatlat.inference.comparison import ranking
from spatlat.kinds import posed, specified
from spatlat.models.base import Model
from spatlat.models.covariances import AR1xAR1, Nugget
from spatlat.results.trial import Design, TrialResults
from spatlat.trials import layout


@working("fitting")
def trial(
    table: pd.DataFrame,
    value: str,
    treatment: str,
    axes: Sequence[str] | None = None,
    random: str | Sequence[str] | Mapping[str, pd.DataFrame | None] | None = None,
    by: str | None = None,
) -> TrialResults:
    """Analyse a field trial, with the spatial model that has the least AIC by REML.

    The candidates are no pattern, `AR1xAR1()` and `AR1xAR1() + Nugget()`; then the best of these
    with random rows, columns or both. Replicates and blocks, in columns with names such as `rep`
    and `block`, are random in all of them. For any other model, use `fit`.

    Parameters
    ----------
    table
        A row for each plot. A plot that was lost may be left out, or have no value.
    value, treatment
        The columns of the measurement and of the varieties, which are labels even if numbers.
    axes
        The columns of a plot's row and column, if they are not named so.
    random
        More random terms, as in `fit`. The treatment is fixed unless it is one of them.
    by
        The column of sites. Each has its own mean and its own spatial parameters.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"A trial is a DataFrame with a row a plot, not {type(table).__name__}.")
    table = pd.DataFrame(table).rename(columns=str).reset_index(drop=True)
    value, treatment = (columns.find(table, str(name)) for name in (value, treatment))
    sites = [] if by is None else [columns.find(table, str(by))]
    places, terms = layout.plot_axes(table, axes), layout.random_terms(table, random)
    table = layout.checked(table, value, treatment, places, sites)
    seen = table[table[value].notna()]
    fixed = sites + [treatment] * (treatment not in terms)
    layout.check_size(seen, treatment, fixed)

    named = {
        value,
        treatment,
        *places,
        *sites,
        *(x for t in terms for x in layout.factors(table, t)),
    }
    blocks, doubts = layout.block_terms(seen, named, sites)
    terms |= dict.fromkeys(blocks)
    mean = " + ".join(f"C({_quoted(name)})" for name in fixed) or "1"
    call = {"formula": f"`{value}` ~ {mean}", "axes": places} | ({"by": sites[0]} if sites else {})
    tried: list[tuple[Model, list[str], Fit[Any]]] = []

    def aic(model: Model, lines: list[str]) -> float:
        given = specified(model, table, random=terms | dict.fromkeys(lines), **call)
        tried.append((model, lines, fit := solve(posed(model, *given))))
        return fit.aic

    models: list[Model] = [Nugget(), AR1xAR1(), AR1xAR1() + Nugget()]
    scores = [aic(model, []) for model in models]
    model, least = models[int(np.argmin(scores))], min(scores)
    lines = layout.line_terms(seen, places, sites, terms)
    scores += [aic(model, [line]) for line in lines]
    if len(lines) == 2 and max(scores[-2:]) < least:
        scores.append(aic(model, lines))
    candidates = pd.concat([ranking([fit]) for *_, fit in tried])
    candidates.index = pd.Index(
        [f"{m}" + f"; random {', '.join(more)}" * bool(more) for m, more, _ in tried],
        name="model",
    )
    order = np.argsort(np.round(scores, 4), kind="stable")  # ties stay in the order tried
    best = tried[order[0]][2]
    design = Design(value, treatment, treatment in terms, mean, blocks)
    results = TrialResults(best, design, candidates.iloc[order], tried[0][2])
    results.warnings += doubts
    warn(results.warnings)
    return results


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"
