"""GeoTIFF, through rasterio."""

import glob
import math
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spatlat._extras import require
from spatlat._types import Array
from spatlat.data.files import layers
from spatlat.data.files.codes import is_code
from spatlat.data.files.guarded import guarded
from spatlat.data.files.layers import EASTWARD, NORTHWARD, Source
from spatlat.data.files.options import Options
from spatlat.data.grid import Grid, describe
from spatlat.data.labelled import STORAGE
from spatlat.data.long_form import even_spacing
from spatlat.data.tiled import Box
from spatlat.errors import DataError

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: The bytes in one item of a tag, by TIFF's number for its type.
_WIDTHS = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}


def read_geotiff(path: Path, options: Options) -> Grid:
    with layers.reading("a GeoTIFF"), _opened(path, "r") as image:
        _check_tags(path)
        _refuse_other_formats(path, image)
        band = _band(image, options)
        i, dtype = band - 1, image.dtypes[band - 1]
        if not options.lazy:
            stored = dtype.replace("complex_int16", "complex64")
            layers.check_size(image.shape, stored, "add --lazy to read it a chunk at a time")
        layers.check_size(image.block_shapes[i], "u1", "save it with smaller tiles")
        read = partial(_window, path.absolute(), band, missing=options.missing)
        if options.lazy:
            kind = read((slice(0, 1),) * 2, missing=[]).dtype
            values = layers.lazily(read, image.shape, kind, image.block_shapes[i])
        else:
            values = read(tuple(slice(0, n) for n in image.shape))
        tags = image.tags(band).items()
        attrs = {k: v for k, v in tags if k not in STORAGE and not k.startswith("STATISTICS_")}
        gcps, gcp_crs = image.gcps
        placement = {"gcps": gcps, "crs": gcp_crs} if gcps else {"crs": image.crs}
        if not image.transform.is_identity:
            placement["transform"] = image.transform
        source = Source(
            _axes(image.transform, *image.shape),
            image.shape,
            image.descriptions[i] or "value",
            attrs | ({"units": image.units[i]} if image.units[i] else {}),
            image.tags(),
            image.crs.to_wkt() if image.crs else None,
            placement | {"rpcs": image.rpcs},
        )
    return source.grid(values)


def _window(path: Path, band: int, box: Box, missing: Sequence[float] | None) -> Array:
    with layers.reading("a GeoTIFF"), _opened(path, "r") as image:
        i, window = band - 1, tuple(x.indices(n)[:2] for x, n in zip(box, image.shape, strict=True))
        stored = image.read(band, window=window)
        hidden = image.read_masks(band, window=window) == 0
        if image.nodatavals[i] is not None:  # GDAL forgets nodata where there is a mask too
            hidden |= is_code(stored, image.nodatavals[i])
        return layers.unpacked(stored, missing, hidden, image.scales[i], image.offsets[i])


def write_geotiff(path: Path, source: Source, found: dict[str, Array]) -> None:
    bands, placement = np.stack(list(found.values())), source.placement
    if placement is None:
        bands, placement = _placed(bands, source)
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    storage = {"nodata": np.nan, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with (
        guarded() as opener,
        _opened(path, "w", opener=opener, **size, **storage, **placement) as image,
    ):
        image.write(bands)
        image.descriptions = tuple(found)
        image.units = [str(source.attrs.get("units", ""))] * count
        for band, tags in enumerate((source.file_attrs, source.attrs)):
            # rasterio takes tags as keywords, beside two of its own.
            image.update_tags(band, **{k: v for k, v in tags.items() if k not in ("bidx", "ns")})


@contextmanager
def _opened(path: Path, mode: str, **profile: Any) -> Iterator[Any]:
    """An absolute path and one driver keep GDAL from taking the name or the content for a link."""
    rasterio = require("rasterio", "io")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path.absolute(), mode, driver="GTiff", **profile) as image:
            yield image


def _check_tags(path: Path) -> None:
    """GDAL passes over tags that the end of a file has lost, be they nodata, scale or transform."""
    size = path.stat().st_size
    with path.open("rb") as file:

        def take(layout: str) -> tuple[int, ...]:
            return struct.unpack(order + layout, file.read(struct.calcsize(order + layout)))

        order = "<" if file.read(2) == b"II" else ">"
        big = take("H") == (43,)
        word, count, inline = ("Q", "Q", 8) if big else ("I", "H", 4)
        file.seek(inline)
        file.seek(*take(word))
        for _ in range(*take(count)):
            _, kind, items, start = take("HH" + 2 * word)
            length = items * _WIDTHS.get(kind, 1)
            if length > inline and start + length > size:
                raise DataError("The file is cut short; copy or save it again.")


def _refuse_other_formats(path: Path, image: Any) -> None:
    """GDAL opens masks and overviews that are kept apart with any driver, remote ones included."""
    if image.tags(ns="OVERVIEWS"):
        raise DataError("The image refers to overviews in another file; save it without them.")
    for other in path.parent.glob(f"{glob.escape(path.name)}.???"):
        if other.suffix.lower() in (".msk", ".ovr"):
            with other.open("rb") as file:
                if file.read(4) not in _MAGIC:
                    raise DataError(f"{other.name} beside the image is not a TIFF; move it away.")


def _band(image: Any, options: Options) -> int:
    """Bands are known by their number, from 1, and by a description that no other shares."""
    numbers = [str(band) for band in image.indexes]
    if options.value and options.value[0] in numbers:
        return int(options.value[0])
    texts = image.descriptions
    names = [x if x and texts.count(x) == 1 else n for x, n in zip(texts, numbers, strict=True)]
    likely = [x for x, kind in zip(names, image.colorinterp, strict=True) if kind.name != "alpha"]
    return names.index(layers.choose(options.value, names, likely, "band")) + 1


def _axes(transform: Any, height: int, width: int) -> dict[str, Array | None]:
    """The centres of the cells; in a rotated image, distances along its own rows and columns."""
    if transform.is_identity:
        return {"row": None, "col": None}
    a, b, c, d, e, f = transform[:6]
    rows, cols = np.arange(height), np.arange(width)
    if b == d == 0:
        return {"y": f + e * (rows + 0.5), "x": c + a * (cols + 0.5)}
    across, down = math.hypot(a, d), math.hypot(b, e)
    if abs(a * b + d * e) > 1e-3 * across * down:
        raise DataError("The image's rows and columns are not at right angles; warp it first.")
    return {"row": down * rows, "col": across * cols}


def _placed(bands: Array, source: Source) -> tuple[Array, dict[str, Any]]:
    """The bands and the transform for a grid that did not come from a GeoTIFF."""
    axes = [axis for axis, n in zip(source.axes.items(), source.shape, strict=True) if n > 1]
    shape = tuple(n for n in source.shape if n > 1)
    if len(axes) != 2:
        raise DataError(
            f"A GeoTIFF holds a plane, not {describe(source.shape)} cells; write .nc or .npz."
        )
    bands = bands.reshape(-1, *shape)
    if axes[0][0].lower() in EASTWARD and axes[1][0].lower() in NORTHWARD:
        bands, axes = bands.swapaxes(1, 2), axes[::-1]
    edges = []
    for name, along in axes:
        if along is None or along.dtype.kind not in "fiu":
            return bands, {}
        step = even_spacing(name, along) * (1 if along[-1] > along[0] else -1)
        edges.append((step, float(along[0]) - step / 2))
    (e, f), (a, c) = edges
    return bands, {
        "crs": source.crs,
        "transform": require("rasterio", "io").Affine(a, 0, c, 0, e, f),
    }
