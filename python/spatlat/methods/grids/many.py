"""Whole fits of many grids in the compiled core, a row for each."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from spatlat import _core
from spatlat._types import Array
from spatlat.data.grid import as_grid
from spatlat.errors import DataError, ModelError
from spatlat.methods.grids.base import is_autoregression
from spatlat.methods.grids.table import one_pass_is_enough, one_pass_method
from spatlat.models.law import Law

_FLOATS = np.dtype(np.float32), np.dtype(np.float64)
_NUMBER = re.compile(r"(?<= )-?\d[\d.,e+-]*")


class Row(NamedTuple):
    """What is kept of one fit. A grid that could not be fitted has no labels, and one note."""

    notes: list[str]
    labels: tuple[str, ...] = ()
    values: Sequence[float] = ()  # the estimates, then their standard errors
    llf: float = np.nan
    nobs: int = 0
    converged: bool = False


def compiled_rows(model: Law, grids: Sequence[Any], method: str) -> list[Row | None]:
    """None where the core would not do what `fit` does."""
    rows: list[Row | None] = [None] * len(grids)
    if not is_autoregression(model) or method not in ("auto", one_pass_method(model)):
        return rows
    only, *others = model.filters
    if others or not (only.symmetric or only.one_sided):
        return rows
    arrays = {
        i: values
        for i, values in enumerate(map(_in_memory, grids))
        if values is not None and values.ndim == model.ndim
    }
    table, notes = _core.fit_each(list(arrays.values()), only.groups, model.conditional)
    labels = (*model.labels, "const")
    for i, found, own in zip(arrays, table.tolist(), notes, strict=True):
        *values, llf, nobs, converged, cells, coverage = found
        # A grid that the core refused has NaN, which is not enough.
        if method != "auto" or one_pass_is_enough(model, cells, nobs, coverage):
            fitted = cells > 0
            rows[i] = (
                Row(own, labels, values, llf, int(nobs), converged > 0) if fitted else Row(own)
            )
    return rows


def tally(rows: Sequence[Row], things: str) -> list[str]:
    """One warning that counts the failed and the doubtful rows by cause; or none."""
    parts = []
    for verdict, chosen in (
        ("could not be fitted, and gave NaN", [row for row in rows if not row.labels]),
        ("gave doubtful fits", [row for row in rows if row.labels and row.notes]),
    ):
        if chosen:
            causes = _causes(note for row in chosen for note in row.notes)
            parts.append(f"{len(chosen):,} of {len(rows):,} {things} {verdict} ({causes}).")
    return [" ".join([*parts, "`doubtful` marks them."])] if parts else []


def _causes(notes: Iterable[str]) -> str:
    """The opening clause of each kind of note, commonest first. Numbers that vary become N."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for note, count in Counter(notes).items():
        clause = re.split(r", so | \([a-zA-Z]|[;:.] |\.$", note, maxsplit=1)[0]
        clause = clause[:1].lower() + clause[1:] if clause[1:2].islower() else clause
        kinds[_NUMBER.sub("N", clause)] += [clause] * count
    return "; ".join(
        f"in {len(seen):,}, {seen[0] if len(set(seen)) == 1 else kind}"
        for kind, seen in sorted(kinds.items(), key=lambda item: -len(item[1]))
    )


def _in_memory(grid: Any) -> Array | None:
    """None if it is no grid, or too large to load: `fit` then deals with it."""
    if type(grid) is np.ndarray and grid.dtype in _FLOATS and grid.flags.aligned:
        return grid  # making a Grid would take a tenth as long as the fit
    try:
        return np.asarray(as_grid(grid).values)
    except (DataError, ModelError):
        return None
