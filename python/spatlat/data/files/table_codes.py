"""Numbers in a table that stand for a missing value."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError

_CUSTOMARY = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-3276[78]|32767|65535|.*e\+[23]\d")


def without_codes(values: Array, missing: Sequence[float] | None, where: str) -> Array:
    """With NaN for the `missing` codes. If none are stated, what looks like one is refused."""
    if missing is not None:
        coded = np.isin(values, missing)
        return np.where(coded, np.nan, values) if coded.any() else values
    if suspects := _suspects(values):
        codes = [repr(code).removesuffix(".0") for code in suspects]
        raise DataError(
            f"{where} holds {codes[0]}, which is far from the other values and looks like a code "
            f"for missing; add --missing {' '.join(codes)} if so, or --missing none if it is real."
        )
    return values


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
            columns[name] = without_codes(values, missing, f"Column {name!r}")
    return pd.DataFrame(columns, table.index)[placed]


def _position_codes(name: str, values: Array, missing: Sequence[float]) -> list[float]:
    """Where 0 marks a missing value, it is still a good position among 1, 2 and 3."""
    codes = [code for code in _suspects(values) if code in missing]
    rest = np.unique(values[np.isfinite(values) & ~np.isin(values, missing)])
    for code in set(missing) - set(codes):
        if len(rest) > 2 and code in values and np.abs(rest - code).min() > np.ptp(rest):
            raise DataError(f"Column {name!r} has the missing position {code:g}; drop those rows.")
    return codes


def _suspects(values: Array) -> list[float]:
    """Customary codes that lie beyond the other values, and far from them."""
    observed = values[np.isfinite(values)].astype(float)
    distinct = np.unique(observed)
    ends = sorted({*distinct[:3].tolist(), *distinct[-3:].tolist()})
    codes = [code for code in ends if _CUSTOMARY.fullmatch(f"{code:.10g}")]
    rest = observed[~np.isin(observed, codes)]
    if not codes or not rest.size:
        return codes
    low, high, far = rest.min(), rest.max(), 2 * rest.clip(-1e100, 1e100).std()
    return [code for code in codes if not low - far <= code <= high + far or code < 0 <= low]
