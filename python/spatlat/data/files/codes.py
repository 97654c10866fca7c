"""Numbers that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from spatlat._types import Array
from spatlat.errors import DataError

_CUSTOMARY = re.compile(
    r"-99(\.9+)?|-?9{3,}(\.9+)?|-3276[78]|32767|65535|-?214748364[78]|.*e\+[23]\d"
)


def without_codes(values: Array, missing: Sequence[float] | None) -> Array:
    """Floats with NaN for the codes listed. With no list, what looks like a code is refused."""
    if missing is None:
        _refuse_codes(values)
    for code in missing or ():
        if (found := is_code(values, code)).any():
            values = np.where(found, np.nan, values)
    return values


def is_code(values: Array, code: float) -> Array:
    """Compared in the precision of the values, since 1e20 is another number in 32 bits."""
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(code) if values.dtype.kind == "f" else code)


def _refuse_codes(values: Array) -> None:
    """Customary codes are set aside from both ends, lest one should hide another beside it."""
    rest, suspects = np.isfinite(values), dict[str, float]()
    for _ in range(3):
        # str gives the fewest digits that make this very number.
        ends = {str(end).removesuffix(".0"): end for end in _extremes(values, rest)}
        codes = {text: end for text, end in ends.items() if _CUSTOMARY.fullmatch(text)}
        if not codes:
            break
        suspects.update(codes)
        for code in codes.values():
            rest &= values != code
    for text, code in suspects.items():
        low, high = map(float, _extremes(values, rest))
        gap = max(low - float(code), float(code) - high)
        if low <= high and (gap > high - low or code < 0 <= low):
            flag = f"--missing{'=' if 'e' in text else ' '}{text}"
            raise DataError(
                f"The value {text} is far from all others and looks like a code for missing; "
                f"add {flag} if it is one, or --missing none if it is real."
            )


def _extremes(values: Array, among: Array) -> Array:
    return np.array(
        [values.min(where=among, initial=np.inf), values.max(where=among, initial=-np.inf)]
    )
