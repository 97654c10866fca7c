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
from spatlat.data.parsing.decoding import STORAGE, is_code, storage
from spatlat.data.tiled import Box
from spatlat.errors import DataError, warn
from spatlat.files.gridded import image_checks, layers, placing, selecting
from spatlat.files.gridded.layers import Source
from spatlat.files.guarded import guarded
from spatlat.files.options import Options

#: For each suffix, GDAL's driver and the name of the format.
_DRIVERS = {".asc": ("AAIGrid", "an ESRI ASCII grid"), ".vrt": ("VRT", "a VRT")}
_TIFF = "GTiff", "a GeoTIFF"
#: A band's tags: its label along an axis is under this and the axis's name; and what it holds.
_LABEL, _NAME = "LABEL_", "VARIABLE"


def read_image(path: Path, options: Options) -> Grid:
    with _reading(path := path.absolute(), check=True) as image:
        bands, third = _bands(image, options)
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
        tags = image.tags(bands[0])
        name = tags.pop(_NAME, None) or image.descriptions[i] or "value"
        unwanted = "STATISTICS_", *(_LABEL + axis for axis in third)
        attrs = {k: v for k, v in tags.items() if k not in STORAGE and not k.startswith(unwanted)}
        gcps, gcp_crs = image.gcps
        placement = {"gcps": gcps, "crs": gcp_crs} if gcps else {"crs": image.crs}
        if placed := bool(image.crs) or not image.transform.is_identity:
            placement["transform"] = image.transform
        source = Source(
            third
            | (_axes(image.transform, *image.shape) if placed else {"row": None, "col": None}),
            shape,
            name,
            attrs | ({"units": image.units[i]} if image.units[i] else {}),
            image.tags(),
            image.crs.to_wkt() if image.crs else None,
            placement | {"rpcs": image.rpcs},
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
            labels[_LABEL + axis] = np.resize(selecting.spelled(along), len(labels))
    titles = list(labels[_LABEL + order[0]]) if len(order) > 2 else [source.name]
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    options = {"nodata": np.nan, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with (
        guarded() as opener,
        _opened(path, "w", "GTiff", opener=opener, **size, **options, **placement) as image,
    ):
        image.write(bands)
        image.descriptions = [x + name[len(source.name) :] for name in found for x in titles]
        for band, name in enumerate(np.repeat(list(found), len(titles))):
            own = labels.iloc[band % len(titles)].to_dict()
            image.update_tags(band + 1, **own, **({_NAME: name} if len(order) > 2 else {}))
        image.units = [str(source.attrs.get("units", ""))] * count
        for band, tags in enumerate((source.file_attrs, source.attrs)):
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


def _bands(image: Any, options: Options) -> tuple[list[int], dict[str, Any]]:
    """The bands to read; and the axis that they lie along, if they are the slices of a cube."""
    tags = [image.tags(band) for band in image.indexes]
    bands = [i + 1 for i, own in enumerate(tags) if own.get(_NAME, 0) == tags[0].get(_NAME)]
    axes = {
        key.removeprefix(_LABEL): selecting.parsed([tags[i - 1].get(key, "") for i in bands])
        for key in tags[0]
        if key.startswith(_LABEL)
    }
    third = {name: along for name, along in axes.items() if len(set(along)) == len(bands) > 1}
    selecting.check_axes(options.select, [*third, "band"])
    asked = [*options.value, *(str(x) for name, x in options.select.items() if name == "band")]
    if len(third) != 1 or (asked and asked != [tags[0][_NAME]] and "band" not in third):
        if len(asked) > 1 or set(options.select) - {"band"}:
            raise DataError("Both --value and --select pick a band; give one of them.")
        return [_band(image, asked)], {}
    ((name, along),) = third.items()
    at = slice(None)
    if name in options.select:
        at = selecting.locate(name, options.select[name], len(along), along)
    return bands[at], {name: along[at]}


def _band(image: Any, asked: Sequence[str]) -> int:
    """Bands are known by a description that no other shares, and by their number, from 1."""
    if asked and asked[0].startswith("@"):
        return selecting.locate("band", asked[0], image.count, None).stop
    numbers, texts = [str(band) for band in image.indexes], image.descriptions
    names = [x if x and texts.count(x) == 1 else n for x, n in zip(texts, numbers, strict=True)]
    # Among bands that are called 4, 3 and 2, a number can only be a name.
    confusable = any(x in numbers and x != n for x, n in zip(names, numbers, strict=True))
    if asked and asked[0] in numbers and not confusable:
        return int(asked[0])
    likely = [x for x, kind in zip(names, image.colorinterp, strict=True) if kind.name != "alpha"]
    try:
        return names.index(layers.choose(asked, names, likely, "band")) + 1
    except DataError as error:
        raise DataError(f"{error}{' The first band is also @0.' * bool(asked)}") from None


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
