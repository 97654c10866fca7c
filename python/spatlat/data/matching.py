"""Pairing labelled things by their labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError, listing


def is_counter(labels: pd.Index) -> bool:
    """Whether they are 0, 1, 2, …, which is what pandas gives to rows that have no labels."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def rows_of(wanted: pd.Index, given: pd.Index, what: str, whose: str) -> Array:
    """Where each wanted label is among those given. If one side only counts rows, and the labels
    cannot be matched, rows are paired in order."""
    if wanted.equals(given):
        return np.arange(len(given))
    if not given.has_duplicates:
        rows = given.get_indexer(wanted)
        if (rows < 0).any() and given.dtype != wanted.dtype:  # as 7 and "7"
            texts = given.map(str)
            rows = rows if texts.has_duplicates else texts.get_indexer(wanted.map(str))
        if (rows >= 0).all():
            return rows
    if len(given) == len(wanted) and (is_counter(given) or is_counter(wanted)):
        return np.arange(len(given))
    if given.has_duplicates:
        raise DataError(
            f"The {what} cannot be matched to the {whose}, since the label "
            f"{listing(given[given.duplicated()][:1])} stands twice; give each row its own, or "
            "pass arrays."
        )
    raise DataError(
        f"The {what} lack {listing(wanted[rows < 0], 5)}, which the {whose} have. Rows are matched "
        "by label; mend the labels, or pass arrays to pair them in order."
    )


def matched(labels: pd.Index | None, other: Any, what: str, whose: str = "data") -> Any:
    """A Series or DataFrame, with its rows in the order of the labels; anything else as it is."""
    if labels is None or not isinstance(other, pd.DataFrame | pd.Series):
        return other
    return other.iloc[rows_of(labels, other.index, what, whose)]


def matched_exog(labels: pd.Index | None, exog: Any) -> Any:
    if not isinstance(exog, Mapping | pd.DataFrame):
        return exog
    return {k: matched(labels, x, f"values of the covariate {k!r}") for k, x in exog.items()}


def labelled_matrix(given: Any) -> tuple[Any, pd.Index | None]:
    """A square matrix and the labels of its rows: from a DataFrame, or libpysal's W or Graph."""
    if isinstance(given, pd.DataFrame):
        if given.shape[0] == given.shape[1]:
            given = given.iloc[:, rows_of(given.index, given.columns, "columns", "rows")]
        return given.to_numpy(), given.index
    ids = getattr(given, "unique_ids", getattr(given, "id_order", None))
    return getattr(given, "sparse", given), None if ids is None else pd.Index(ids)
