"""xarray in, xarray out. xarray itself is never imported: its objects make their own kind."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._types import Array
from spatlat.data.parsing.decoding import STORAGE, is_dask, is_labelled, labelled_values, unmasked
from spatlat.data.parsing.lattice import Lattice
from spatlat.errors import DataError


class Labels:
    """The dimensions, coordinates and attributes of a DataArray, without its values.

    Dimensions of length one are no part of the grid, and come back in the results. Slices that
    the array lacks, such as absent days, are part of the grid, and are left out of the results.
    """

    def __init__(self, array: Any) -> None:
        if hasattr(array, "data_vars"):
            raise DataError(f"Pick one variable of the Dataset: {', '.join(map(str, array))}.")
        self.dims = [dim for dim in array.dims if array.sizes[dim] != 1] or list(array.dims[-1:])
        self.blank = array.copy(deep=False, data=np.broadcast_to(np.nan, array.shape))
        self.blank.attrs = {k: v for k, v in array.attrs.items() if k not in STORAGE}
        self.blank.encoding = {k: v for k, v in array.encoding.items() if k == "grid_mapping"}
        self.lattice = Lattice()

    def values(self, array: Any) -> Any:
        """An array that was opened without decoding is decoded here."""
        return labelled_values(array).reshape([array.sizes[dim] for dim in self.dims])

    def placed(self, values: Any) -> Any:
        """Find the lattice from the coordinates, and put the values on it."""
        axes = {str(dim): self.blank[dim] for dim in self.dims}
        # Only the index keeps a time zone.
        axes |= {k: x.to_index() for k, x in axes.items() if hasattr(x.dtype, "tz")}
        self.lattice = Lattice.of({name: np.asarray(along) for name, along in axes.items()})
        return self.lattice.spread(values)

    def aligned(self, exog: Mapping[str, Any], lazy: bool = False) -> dict[str, Any]:
        """Covariates that have labels are matched by them, and spread over the other axes. With
        `lazy`, Dask arrays stay so."""
        found = {k: self._matched(k, x) if is_labelled(x) else x for k, x in exog.items()}
        found = {k: x if lazy and is_dask(x) else unmasked(x) for k, x in found.items()}
        shape = tuple(self.blank.sizes[dim] for dim in self.dims)
        return {
            name: self.lattice.spread(x if is_dask(x) else np.asarray(x))
            if self.lattice.slots and np.shape(x) == shape
            else x
            for name, x in found.items()
        }

    def whole(self, dims: Collection[Any]) -> Any:
        """The blank array, with a label for every slice of the lattice along those dimensions."""
        blank = self.blank
        for dim in dims:
            old, along = blank[dim], self.lattice.coords.get(str(dim))
            if along is None or (dim not in self.lattice.slots and old.dtype.kind not in "fiu"):
                continue
            if (slots := self.lattice.slots.get(str(dim))) is not None:
                blank = blank.isel({dim: np.zeros(len(along), int)})
                blank = blank.drop_vars([k for k, x in blank.coords.items() if dim in x.dims])
                if old.dtype.kind not in "fiu":
                    first = old.to_numpy()[0]
                    elapsed = pd.to_timedelta(old.to_numpy() - first).total_seconds()
                    later = (1e6 * np.interp(along, slots, elapsed)).round().astype("m8[us]")
                    along = first + (later.astype(object) if old.dtype == object else later)
            if dim in self.blank.coords:
                blank = blank.assign_coords({dim: (dim, along, old.attrs)})
        return blank

    def padded(self, widths: Array, coords: Mapping[str, Array]) -> "Labels":
        """Numbers and dates carry on; other coordinates along a padded axis are dropped."""
        grown = {dim: tuple(pair) for dim, pair in zip(self.dims, widths, strict=True) if any(pair)}
        whole = self.whole(grown)
        along = [name for name, x in whole.coords.items() if set(x.dims) & set(grown)]
        blank = whole.drop_vars(along).pad(grown)
        for dim, (before, after) in grown.items():
            old = whole[dim]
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
        kept = {dim: slots for dim, slots in self.lattice.slots.items() if dim not in grown}
        labels.dims, labels.lattice = self.dims, Lattice(dict(coords), kept)
        return labels

    def wrap(self, values: Any, role: str | None = None) -> Any:
        """`values` may have a first axis of draws. A `role` says that they are not the variable."""
        blank, values = self.blank, self.lattice.given(values)
        if values.ndim > len(self.dims):
            blank = blank.expand_dims(draw=len(values))
        array = blank.copy(deep=False, data=values.reshape(blank.shape))
        if role:
            array.name = role if array.name is None else f"{array.name}_{role}"
            array.attrs = {k: v for k, v in blank.attrs.items() if k in ("units", "grid_mapping")}
        return array

    def _matched(self, name: str, covariate: Any) -> Any:
        covariate = covariate.copy(deep=False, data=labelled_values(covariate))
        shared = [dim for dim in covariate.indexes if dim in self.blank.indexes]
        try:
            covariate = covariate.sel({dim: self.blank[dim].to_numpy() for dim in shared})
            spread = covariate.broadcast_like(self.blank).transpose(*self.blank.dims)
        except (KeyError, ValueError):
            raise DataError(
                f"The covariate {name!r} does not have the data's dimensions and coordinates; "
                "regrid it, as with interp_like."
            ) from None
        return spread.data.reshape([self.blank.sizes[dim] for dim in self.dims])
