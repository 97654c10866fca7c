"""Numbers that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from spatlat._types import Array
from spatlat.data.parsing.decoding import is_code
from spatlat.errors import DataError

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
