"""xarray in, xarray out. xarray itself is never imported: its objects make their own kind."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.errors import DataError

_CODES = ("_FillValue", "missing_value")
_RANGES = ("actual_range", "valid_range", "unpacked_valid_range", "valid_min", "valid_max")
#: They describe how the input was stored or how far it ranged, and would mislead about a result.
STORAGE = (*_CODES, *_RANGES, "scale_factor", "add_offset", "_Unsigned")


def is_labelled(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "coords")


def positions(name: str, labels: Array) -> Array:
    """Numbers as they are; dates and other labels count cells. Months are even enough."""
    if labels.dtype.kind in "fiu":
        return labels
    if len(labels) > 1 and (labels.dtype.kind in "mM" or hasattr(labels[0], "timetuple")):
        steps = np.diff(labels)
        steps = (steps if steps.dtype.kind == "m" else steps.astype("m8[us]")).astype(float)
        if not (np.abs(steps - np.median(steps)) < 0.2 * abs(np.median(steps))).all():
            raise DataError(
                f"The times along {name!r} are not evenly spaced; resample them, or select one."
            )
    return np.arange(len(labels))


class Labels:
    """The dimensions, coordinates and attributes of a DataArray, without its values.

    Dimensions of length one are no part of the grid, and come back in the results.
    """

    def __init__(self, array: Any) -> None:
        if hasattr(array, "data_vars"):
            raise DataError(f"Pick one variable of the Dataset: {', '.join(map(str, array))}.")
        self.dims = [dim for dim in array.dims if array.sizes[dim] != 1] or list(array.dims[-1:])
        self._blank = array.copy(deep=False, data=np.broadcast_to(np.nan, array.shape))
        self._blank.attrs = {k: v for k, v in array.attrs.items() if k not in STORAGE}
        self._blank.encoding = {k: v for k, v in array.encoding.items() if k == "grid_mapping"}

    def values(self, array: Any) -> Any:
        """An array that was opened without decoding is decoded here."""
        values, attrs = array.data.reshape([array.sizes[dim] for dim in self.dims]), array.attrs
        codes = [values == code for name in _CODES for code in np.ravel(attrs.get(name, []))]
        if values.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            values = values.view(values.dtype.str.replace("i", "u"))
        for found in codes:
            values = np.where(found, np.nan, values)
        scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
        return values if (scale, offset) == (1, 0) else values * float(scale) + float(offset)

    def coords(self) -> dict[str, Array]:
        return {str(dim): positions(dim, np.asarray(self._blank[dim])) for dim in self.dims}

    def aligned(self, exog: Mapping[str, Any]) -> dict[str, Any]:
        """Covariates that have labels are matched by them, and spread over the other axes."""
        return {k: self._matched(k, x) if is_labelled(x) else x for k, x in exog.items()}

    def padded(self, widths: Array, coords: Mapping[str, Array]) -> "Labels":
        """Numbers and dates carry on; other coordinates along a padded axis are dropped."""
        grown = {dim: tuple(pair) for dim, pair in zip(self.dims, widths, strict=True) if any(pair)}
        along = [name for name, x in self._blank.coords.items() if set(x.dims) & set(grown)]
        blank = self._blank.drop_vars(along).pad(grown)
        for dim, (before, after) in grown.items():
            old = self._blank[dim]
            if old.dtype.kind in "fiu" and dim in along:
                blank[dim] = dim, coords[str(dim)], old.attrs
            elif old.dtype.kind == "M" and len(old) > 2:
                times = pd.DatetimeIndex(old.to_numpy(), freq="infer")
                if (step := times.freq) is None:
                    continue
                earlier = times[:1].append([times[:1].shift(-i - 1, step) for i in range(before)])
                later = [times[-1:].shift(i + 1, step) for i in range(after)]
                blank[dim] = earlier[:0:-1].append([times, *later]).to_numpy()
        labels = Labels(blank)
        labels.dims = self.dims
        return labels

    def wrap(self, values: Any, role: str | None = None) -> Any:
        """`values` may have a first axis of draws. A `role` says that they are not the variable."""
        blank = self._blank
        if values.ndim > len(self.dims):
            blank = blank.expand_dims(draw=len(values))
        array = blank.copy(deep=False, data=values.reshape(blank.shape))
        if role:
            array.name = role if array.name is None else f"{array.name}_{role}"
            array.attrs = {k: v for k, v in blank.attrs.items() if k in ("units", "grid_mapping")}
        return array

    def _matched(self, name: str, covariate: Any) -> Array:
        shared = [dim for dim in covariate.indexes if dim in self._blank.indexes]
        try:
            covariate = covariate.sel({dim: self._blank[dim].to_numpy() for dim in shared})
            spread = covariate.broadcast_like(self._blank).transpose(*self._blank.dims)
        except (KeyError, ValueError):
            raise DataError(
                f"The covariate {name!r} does not have the data's dimensions and coordinates; "
                "regrid it, as with interp_like."
            ) from None
        return np.asarray(spread).reshape([self._blank.sizes[dim] for dim in self.dims])
