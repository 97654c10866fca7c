"""Columns that only count the rows of a table."""

import re
from typing import Any

import numpy as np
import pandas as pd

_COUNTER = re.compile(
    r"(?:obs\w*|rec(?:ord)?|row|line|serial|seq|case|s|sl|sr)? ?(?:id|no|nr|num|number|n|#)?|"
    r"i|idx|index|fid|objectid|unnamed \d+|n[°º]|№"
)


def counts_rows(name: Any, column: pd.Series, named: bool = False) -> bool:
    """Whole numbers that rise under a name such as `Obs`; or, unless `named`, by 1 under any."""
    if column.dtype.kind == "O" and _COUNTER.fullmatch(bare_label(name)):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    if column.dtype.kind not in "fiu" or len(column) < 3 or not (column % 1 == 0).all():
        return False
    by_one = np.ptp(column.to_numpy()) == len(column) - 1
    if _COUNTER.fullmatch(bare_label(name)):
        return bool(column.is_unique and (by_one or column.is_monotonic_increasing))
    ordered = column.is_monotonic_increasing or column.is_monotonic_decreasing
    return bool(not named and len(column) > 4 and by_one and ordered and column.is_unique)


def bare_label(label: Any) -> str:
    """A label without its case, punctuation and units."""
    return " ".join(
        re.sub(r"(?<=.)[(\[].*[)\]]|(?<=\D)%|[-_.:*]", " ", str(label)).casefold().split()
    )
