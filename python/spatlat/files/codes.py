"""Numbers that stand for a missing value: in arrays, in columns and in positions."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.parsing.decoding import is_code
from spatlat.errors import DataError, warn

_CUSTOMARY = re.compile(
    r"-99(\.9+)?|-?9{3,}(\.9+)?|-3276[78]|32767|65535|-?214748364[78]|.*e\+[23]\d"
)
_PICKS = np.min, np.max


def without_codes(values: Array, missing: Sequence[float] | None, where: str) -> Array:
    """With NaN for the codes listed. With no list, what looks like a code is refused."""
    if missing is None and (codes := suspects(values)):
        texts = " ".join(codes)
        raise DataError(
            f"{where} holds {next(iter(codes))}, which is far from the other values and looks like "
            f"a code for missing; add --missing{'=' if 'e' in texts else ' '}{texts} if so, or "
            "--missing none if it is real."
        )
    for code in missing or ():
        if (found := is_code(values, code)).any():
            values = np.where(found, np.nan, values)
    return values


def suspects(values: Array) -> dict[str, float]:
    """Customary codes far beyond the other values, by their spelling. One may hide another."""
    rest, found = np.isfinite(values), dict[str, float]()
    while rest.any():
        ends = [pick(values, where=rest, initial=values.flat[rest.argmax()]) for pick in _PICKS]
        # str gives the fewest digits that make this very number.
        codes = {text: x for x in ends if _CUSTOMARY.fullmatch(text := str(x).removesuffix(".0"))}
        if not codes or len(found) > 5:
            if not found:
                break
            low, high = map(float, ends)
            far = 2 * np.clip(values[rest].astype(float), -1e100, 1e100).std()
            found = {
                k: x for k, x in found.items() if not low - far <= x <= high + far or x < 0 <= low
            }
            break
        for text, code in codes.items():
            found[text] = float(code)
            rest &= values != code
    return found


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
