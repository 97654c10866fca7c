"""A prediction as one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.parsing.decoding import is_labelled
from spatlat.data.tiled import LOADABLE
from spatlat.errors import DataError


def is_panel(mean: Any, coords: dict[str, Array]) -> bool:
    timed = isinstance(mean, pd.DataFrame) and list(coords) == ["time", "site"]
    return timed and coords["site"].dtype == object


def as_frame(mean: Any, std: Any, coords: dict[str, Array], geometry: Any) -> pd.DataFrame:
    """The arguments are the parts of a `Prediction`."""
    layers = {"mean": mean, "std": std}
    if named := isinstance(mean, Mapping | pd.DataFrame) and not is_panel(mean, coords):
        several = len(list(mean)) > 1
        layers = {f"{k}_" * several + role: x[k] for k in mean for role, x in layers.items()}
    first = next(iter(layers.values()))
    if named and isinstance(mean, pd.DataFrame):
        table = pd.DataFrame(coords, mean.index)
    elif isinstance(mean, pd.Series):
        table = pd.DataFrame(index=mean.index)
    elif first.size > LOADABLE:
        raise DataError(f"{first.size:,} cells are too many for a table; use mean and std.")
    else:
        axes = {k: first[k].to_numpy() for k in first.dims} if is_labelled(first) else coords
        table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(False)
    if taken := set(table) & set(layers):
        raise DataError(f"A coordinate is named {taken.pop()!r}; rename it to make a table.")
    table = table.assign(**{name: np.asarray(x).ravel() for name, x in layers.items()})
    if geometry is None:
        return table
    return require("geopandas", "geo").GeoDataFrame(table, geometry=geometry.array)
