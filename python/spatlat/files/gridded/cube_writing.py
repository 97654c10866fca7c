"""Writing NetCDF and Zarr, through xarray."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._extras import require, silence
from spatlat._types import Array
from spatlat.errors import DataError
from spatlat.files.gridded.layers import Source
from spatlat.files.gridded.placing import planes_of
from spatlat.files.guarded import guarded


def write_netcdf(path: Path, source: Source, found: dict[str, Array]) -> None:
    dataset = _dataset(source, found)
    small = found[source.name].nbytes < 2**31  # scipy's limit for one variable
    if source.version == "netcdf3" and small and path.suffix.lower() != ".nc4":
        dataset.to_netcdf(path, engine="scipy")
        return
    require("h5netcdf", "io")
    for holder in (dataset, *dataset.variables.values()):
        holder.attrs = {key: _plain(value) for key, value in holder.attrs.items()}
    with guarded() as opened:
        dataset.to_netcdf(opened(path, "w"), engine="h5netcdf")


def write_zarr(path: Path, source: Source, found: dict[str, Array]) -> None:
    dataset, store = _dataset(source, found), draft_store(path)
    path.mkdir()
    if source.version == "zarr2":
        dataset.to_zarr(store, zarr_format=2)
    else:
        to_zarr3(dataset, store)
        consolidate(store)


def draft_store(path: Path) -> Any:
    require("zarr", "io")
    from spatlat.files.gridded.draft_store import DraftStore

    return DraftStore(path)


def consolidate(store: Any) -> None:
    """As xarray expects, though Zarr warns that format 3 does not specify it."""
    silence("Consolidated metadata is currently not part", r"zarr\.")
    require("zarr", "io").consolidate_metadata(store)


def to_zarr3(dataset: Any, store: Any) -> None:
    """The format specifies no text of a fixed width."""
    texts = {
        name: x.copy(data=np.char.decode(x.values, errors="replace")) if x.dtype.kind == "S" else x
        for name, x in dataset.variables.items()
        if x.dtype.kind in "SU"
    }
    dataset = dataset.assign({name: x.astype(object) for name, x in texts.items()})
    dataset.to_zarr(store, zarr_format=3, consolidated=False)


def described(source: Source, names: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """A Dataset with all but the layers of those names; and the attributes of the first."""
    attrs = dict(source.attrs)
    dataset = _frame(source) if source.frame is None else source.frame.copy(deep=True)
    if source.frame is None and source.crs:
        attrs["grid_mapping"] = "spatial_ref"
    for variable in dataset.variables.values():
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None
    if clash := set(names) & {*dataset.variables, *source.axes}:
        raise DataError(f"The values and a coordinate are both called {clash.pop()!r}; rename one.")
    if bad := [name for name in (*dataset.variables, *names) if "/" in name]:
        raise DataError(f"A name here cannot hold a slash, as {bad[0]!r} does; write .npz.")
    return dataset, attrs


def _dataset(source: Source, found: dict[str, Array]) -> Any:
    dataset, attrs = described(source, found)
    for name, values in found.items():
        own = attrs if name == source.name else of_std(source.name, attrs)
        dataset[name] = list(source.axes), values, own
    return dataset


def of_std(name: str, attrs: Mapping[str, Any]) -> dict[str, Any]:
    shared = {key: attrs[key] for key in ("units", "grid_mapping") if key in attrs}
    return shared | {"long_name": f"standard deviation of the prediction of {name}"}


def _frame(source: Source) -> Any:
    """The coordinates of a grid that came from another format."""
    axes = {name: along for name, along in source.axes.items() if along is not None}
    frame = require("xarray", "io").Dataset(coords=axes, attrs=source.file_attrs)
    for name, array in (planes_of(source) | source.extras).items():
        if array.ndim:
            frame.coords[name] = list(source.axes)[-array.ndim :], array
    if (source.crs or source.placement) and {"x", "y"} <= set(axes):  # GDAL finds the axes by these
        frame["x"].attrs["axis"], frame["y"].attrs["axis"] = "X", "Y"
    if source.crs:
        frame["spatial_ref"] = (), 0, {"crs_wkt": source.crs, "spatial_ref": source.crs}
    return frame


def _plain(value: Any) -> Any:
    """Zarr's attributes may be any JSON, and NetCDF's only text and numbers."""
    items = value if isinstance(value, list) else [value]
    kinds = {str if isinstance(x, str) else type(x) for x in items}
    nested = kinds & {dict, list, bool, type(None)} or (str in kinds and len(kinds) > 1)
    return json.dumps(value) if nested else value
