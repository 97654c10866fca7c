"""Missing-value codes in the columns of a table, and in its positions."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError, warn
from spatlat.files.codes import suspects, without_codes


def decoded(
    table: pd.DataFrame,
    missing: Sequence[float] | None,
    positions: Collection[str] = (),
    labels: Collection[str | None] = (),
) -> pd.DataFrame:
    """With NaN for codes, and without the rows whose position is one. `labels` are left alone."""
    columns, placed = dict(table.items()), np.full(len(table), True)
    for name, column in table.items():
        if name in labels or column.dtype.kind not in "fiu":
            continue
        values = column.to_numpy()
        if name in positions and missing is not None:
            placed &= ~np.isin(values, _position_codes(name, values, missing))
        else:
            decode = without_codes if name in positions else without_plain_codes
            columns[name] = decode(values, missing, f"Column {name!r}")
    return pd.DataFrame(columns, table.index)[placed]


def without_plain_codes(values: Array, missing: Sequence[float] | None, where: str) -> Array:
    """Text cannot declare its codes, so those that can be nothing else are taken as missing."""
    if missing is None:
        if not (codes := suspects(values)):
            return values
        rest = values[np.isfinite(values) & ~np.isin(values, list(codes.values()))]
        low, high = float(rest.min()), float(rest.max())
        far = 5 * (high - low)
        if all(not low - far <= x <= high + far or x < 0 <= low for x in codes.values()):
            missing = list(codes.values())
            warn(
                [
                    f"{where} holds {' and '.join(codes)}, which is far from the other values and "
                    "is read as missing; add --missing none (missing=[]) if it is real."
                ]
            )
    return without_codes(values, missing, where)


def _position_codes(name: str, values: Array, missing: Sequence[float]) -> list[float]:
    """Where 0 marks a missing value, it is still a good position among 1, 2 and 3."""
    codes = [code for code in suspects(values).values() if code in missing]
    rest = np.unique(values[np.isfinite(values) & ~np.isin(values, missing)])
    for code in set(missing) - set(codes):
        if len(rest) > 2 and code in values and np.abs(rest - code).min() > np.ptp(rest):
            raise DataError(f"Column {name!r} has the missing position {code:g}; drop those rows.")
    return codes
