"""Telling when new places are not in the data's units, or in their order of axes."""

from collections.abc import Sequence

import numpy as np

from spatlat._types import Array
from spatlat.data.places import longitudes_near, middle_longitude

_SAMPLE = 5000


def stray_doubts(new: Array, data: Array, axes: Sequence[str], lonlat: bool) -> list[str]:
    """A map may reach well beyond the data, so it is most of the places that must be far off."""
    if not len(new):
        return []
    if len(new) > _SAMPLE:
        new = new[np.random.default_rng(0).integers(len(new), size=_SAMPLE)]
    middle = middle_longitude(data[:, 0]) if lonlat else 0.0

    def unwrapped(at: Array) -> Array:
        return np.c_[longitudes_near(at[:, 0], middle), at[:, 1:]] if lonlat else at

    low, high = unwrapped(data).min(axis=0), unwrapped(data).max(axis=0)
    spans = high - low
    spans[:2] = spans[:2].max()
    spans[spans == 0] = np.inf

    def beyond(at: Array, margin: float) -> Array:
        at = unwrapped(at)
        return (at < low - margin * spans) | (at > high + margin * spans)

    def share(at: Array, margin: float) -> float:
        return float(beyond(at, margin).any(axis=1).mean())

    far = share(new, 2) > 0.5
    outside = far or (len(new) >= 10 and share(new, 0.05) > 0.5)
    if outside and share(np.c_[new[:, 1::-1], new[:, 2:]], 0.05) < (0.5 if far else 0.05):
        return [
            "Most of the new places lie outside the data, and would lie among them if their "
            f"axes were swapped; give {axes[0]}, then {axes[1]}."
        ]
    if far:
        i = beyond(new, 2).sum(axis=0).argmax()
        return [
            f"Most of the new places lie far outside the data: their {axes[i]} is about "
            f"{np.median(new[:, i]):.6g}, and the data's runs from {low[i]:.6g} to {high[i]:.6g}. "
            "Check that the units and the CRS are the same."
        ]
    degrees = new.shape[1] > 1 and (np.abs(new[:, :2]) <= [360, 180]).all()
    if degrees and not lonlat and 10_000 < spans[0] < np.inf and share(new, 0.01) == 1:
        return [
            "The new places all lie outside the data, and look like degrees, while the data look "
            "like metres. Give the data their crs=, and the places theirs."
        ]
    larger = np.c_[1000 * new[:, :2], new[:, 2:]]
    wide = np.ptp(larger[:, :2], axis=0).max() > spans[0] / 3
    if wide and not lonlat and len(new) >= 10 and share(larger, 0.25) < 0.05:
        return [
            "The new places crowd about the origin, and would cover the data if they were "
            "1,000 times as large. Check that the units are the same."
        ]
    return []
