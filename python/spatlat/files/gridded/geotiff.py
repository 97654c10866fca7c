"""GeoTIFF, ESRI ASCII grids and VRT, through rasterio."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatlat._extras import require, silence
from spatlat._types import Array
from spatlat.data.grid import Grid
from spatlat.data.parsing.decoding import is_code, storage
from spatlat.data.tiled import Box
from spatlat.errors import DataError, warn
from spatlat.files.gridded import image_checks, layers, placing, schedules, selecting
from spatlat.files.gridded.bands import LABEL, NAME, Band, chosen, described
from spatlat.files.gridded.layers import Source
from spatlat.files.guarded import guarded
from spatlat.files.options import Options

#: For each suffix, GDAL's driver and the name of the format.
_DRIVERS = {".asc": ("AAIGrid", "an ESRI ASCII grid"), ".vrt": ("VRT", "a VRT")}
_TIFF = "GTiff", "a GeoTIFF"


def read_image(path: Path, options: Options) -> Grid:
    with _reading(path := path.absolute(), check=True) as image:
        bands, third = chosen(image, options)
        i, dtype = bands[0] - 1, image.dtypes[bands[0] - 1]
        shape = (*map(len, third.values()), *image.shape)
        if not options.lazy:
            stored = dtype.replace("complex_int16", "complex64")
            layers.check_size(shape, stored, "add --lazy to read it a chunk at a time")
        layers.check_size(image.block_shapes[i], "u1", "save it with smaller tiles")
        read = partial(_window, path, bands, missing=options.missing)
        whole = (len(bands), *image.shape)
        if options.lazy:
            kind = read((slice(0, 1),) * 3, missing=[]).dtype
            values = layers.lazily(read, whole, kind, (1, *image.block_shapes[i]))
        else:
            values = read(tuple(slice(0, n) for n in whole))
        own = [described(image, band, list(third)) for band in bands]
        name = own[0].variable or (len(own) == 1 and image.descriptions[i])
        facts = [x.tags | ({"units": x.units} if x.units else {}) for x in own]
        attrs = {k: x for k, x in facts[0].items() if all(y.get(k) == x for y in facts)}
        file_attrs = image.tags()
        if "time" in third and not own[0].variable:
            file_attrs |= schedules.marked(third["time"])
        gcps, gcp_crs = image.gcps
        placement = {"gcps": gcps, "crs": gcp_crs} if gcps else {"crs": image.crs}
        if placed := bool(image.crs) or not image.transform.is_identity:
            placement["transform"] = image.transform
        source = Source(
            third
            | (_axes(image.transform, *image.shape) if placed else {"row": None, "col": None}),
            shape,
            name or "value",
            attrs,
            file_attrs,
            image.crs.to_wkt() if image.crs else None,
            placement | {"rpcs": image.rpcs},
            bands=own if len(own) > 1 else [],
        )
    return source.grid(values)


def _window(path: Path, bands: list[int], box: Box, missing: Sequence[float] | None) -> Array:
    planes = []
    with _reading(path) as image:
        window = tuple(x.indices(n)[:2] for x, n in zip(box[1:], image.shape, strict=True))
        for band in bands[box[0]]:
            i, stored = band - 1, image.read(band, window=window)
            hidden = image.read_masks(band, window=window) == 0
            if image.nodatavals[i] is not None:  # GDAL forgets nodata where there is a mask too
                hidden |= is_code(stored, image.nodatavals[i])
            elif image.driver == "VRT":
                hidden |= image_checks.uncovered(image, band, window)
            packing = image.scales[i], image.offsets[i]
            if packing == (1, 0) and stored.dtype.kind in "iu":  # it may be in CF's tags alone
                tagged = storage(stored[:0], image.tags(band))[2:]
                packing = tagged if abs(tagged[0]) <= 1 else packing  # MODIS divides by its 10000
            planes.append(layers.unpacked(stored, missing, hidden, *packing))
    return planes[0][None] if len(planes) == 1 else np.stack(planes)


def write_geotiff(path: Path, source: Source, found: dict[str, Array]) -> None:
    """The slices of a cube are bands, named by their labels."""
    order, placement = placing.image_layout(source)
    stacks = [placing.as_bands(source, values, order) for values in found.values()]
    bands = np.concatenate(stacks)
    others = {k: x for k, x in placing.labels_of(source).items() if k not in order[-2:]}
    others |= {k: np.arange(len(stacks[0])) for k in order[:-2] if others[k] is None}
    labels = pd.DataFrame(index=range(len(stacks[0])))
    for axis, along in others.items():
        if along is not None:
            labels[LABEL + axis] = np.resize(selecting.spelled(along), len(labels))
    titles = list(labels[LABEL + order[0]]) if len(order) > 2 else [source.name]
    facts = source.bands or [
        Band(x, str(source.attrs.get("units", "")), source.attrs) for x in titles
    ]
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    options = {"nodata": np.nan, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with (
        guarded() as opener,
        _opened(path, "w", "GTiff", opener=opener, **size, **options, **placement) as image,
    ):
        image.write(bands)
        image.descriptions = [x.description + k[len(source.name) :] for k in found for x in facts]
        image.units = [x.units for x in facts] * len(found)
        for band, name in enumerate(np.repeat(list(found), len(facts))):
            own = labels.iloc[band % len(facts)].to_dict()
            image.update_tags(band + 1, **own, **({NAME: name} if len(order) > 2 else {}))
        for band, tags in enumerate([source.file_attrs, *(x.tags for x in facts)]):
            # rasterio takes tags as keywords, beside two of its own.
            image.update_tags(band, **{k: v for k, v in tags.items() if k not in ("bidx", "ns")})
    if path.with_name(f"{path.name}.aux.xml").exists():  # where GDAL puts what does not fit
        warn(["A GeoTIFF cannot hold this coordinate system; keep its .aux.xml, or write .nc."])


def _opened(path: Path, mode: str, driver: str, **profile: Any) -> Any:
    """An absolute path and one driver keep GDAL from taking the name or the content for a link."""
    # rasterio has no other way to open a plain image in silence.
    silence("Dataset has no geotransform|The given matrix is equal to Affine", "rasterio")
    return require("rasterio", "io").open(path.absolute(), mode, driver=driver, **profile)


@contextmanager
def _reading(path: Path, check: bool = False, within: tuple[Path, ...] = ()) -> Iterator[Any]:
    driver, kind = _DRIVERS.get(path.suffix.lower(), _TIFF)
    # By default GDAL rounds the numbers of an ASCII grid to 32 bits.
    with layers.reading(kind), require("rasterio", "io").Env(AAIGRID_DATATYPE="Float64"):
        if driver == "VRT":
            path = path.resolve()
            for part in image_checks.vrt_sources(path, within) if check else ():
                with _reading(part, True, (*within, path)):
                    pass
        with _opened(path, "r", driver) as image:
            if check:
                image_checks.check_image(path, image)
            yield image


def _axes(transform: Any, height: int, width: int) -> dict[str, Array | None]:
    """The centres of the cells; in a rotated image, distances along its own rows and columns."""
    a, b, c, d, e, f = transform[:6]
    rows, cols = np.arange(height), np.arange(width)
    if b == d == 0:
        return {"y": f + e * (rows + 0.5), "x": c + a * (cols + 0.5)}
    across, down = math.hypot(a, d), math.hypot(b, e)
    if abs(a * b + d * e) > 1e-3 * across * down:
        raise DataError("The image's rows and columns are not at right angles; warp it first.")
    return {"row": down * rows, "col": across * cols}
