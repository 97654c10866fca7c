"""What GDAL lets pass: an image that is cut short, leads off this machine, or has holes."""

import glob
import math
import re
import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spatlat._types import Array
from spatlat.errors import DataError
from spatlat.files.gridded.layers import head

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
#: The bytes in one item of a tag, by TIFF's number for its type.
_WIDTHS = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
#: Words in the names of a VRT's elements and attributes by which GDAL opens files or runs code.
_OPENERS = re.compile("filename|dataset$|subclass|openoptions|arraysource|pixelfunction")
_CURE = "convert it to a GeoTIFF with gdal_translate"


def check_image(path: Path, image: Any) -> None:
    """GDAL opens masks and overviews that are kept apart with any driver, remote ones included."""
    if image.driver == "GTiff":
        _check_tags(path)
    if image.tags(ns="OVERVIEWS"):
        raise DataError("The image refers to overviews in another file; save it without them.")
    for other in path.parent.glob(f"{glob.escape(path.name)}.???"):
        if other.suffix.lower() in (".msk", ".ovr") and head(other, 4) not in _MAGIC:
            raise DataError(f"{other.name} beside the image is not a TIFF; move it away.")


def vrt_sources(path: Path, within: tuple[Path, ...]) -> list[Path]:
    """The files that a VRT is made of, found before GDAL sees it. They must be plain local ones."""
    if path in within:
        raise DataError("The VRT is one of its own sources; build it again.")
    text = path.read_text(encoding="utf-8")
    if re.search(r"<!(?!--)|.<\?|xmlns", text, re.DOTALL):  # parsers differ over these
        raise DataError(f"The VRT holds XML declarations; {_CURE}.")
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    root, found = ElementTree.fromstring(text, parser), []
    for element in root.iter():
        tag = element.tag.lower() if isinstance(element.tag, str) else ""
        attrs = {key.lower(): x for key, x in element.attrib.items() if x != "VRTSourcedRasterBand"}
        own = [] if element is root or (tag == "sourcefilename" and not len(element)) else [tag]
        if odd := [name for name in (*own, *attrs) if _OPENERS.search(name)]:
            raise DataError(f"The VRT is more than a mosaic, as its {odd[0]} shows; {_CURE}.")
        if tag == "sourcefilename":
            flags = [x for key, x in element.attrib.items() if key.lower() == "relativetovrt"]
            if flags not in ([], ["0"], ["1"]):
                raise DataError("The VRT's relativeToVRT must be 0 or 1; correct it.")
            found.append(_local(element.text or "", path.parent if flags == ["1"] else Path.cwd()))
    return list(dict.fromkeys(found))


def uncovered(image: Any, band: int, window: tuple[tuple[int, int], ...]) -> Array:
    """The cells of a VRT's window that lie under no source. With no nodata, GDAL makes them 0."""
    bare = np.ones([stop - start for start, stop in window], bool)
    for source in image.tags(band, ns="vrt_sources").values():
        if (place := ElementTree.fromstring(source).find("DstRect")) is None:
            return np.zeros_like(bare)
        box = []
        for axis, (start, _) in zip("yx", window, strict=True):
            low = float(place.attrib[f"{axis}Off"]) - start
            high = low + float(place.attrib[f"{axis}Size"])
            # GDAL takes a thousandth of a cell for rounding.
            box.append(slice(max(math.floor(low + 1e-3), 0), max(math.ceil(high - 1e-3), 0)))
        bare[tuple(box)] = False
    return bare


def _local(name: str, folder: Path) -> Path:
    """GDAL finds a source's driver from its name and first bytes, so both must be plain."""
    source = folder / name
    bare = name.removeprefix(source.drive)
    if re.search(r"^\s|[:<\r\n]|^/vsi|^\\\\", bare) or not source.is_file():
        raise DataError(f"The VRT's source {name} is not a local file; copy it here, or {_CURE}.")
    start, suffix = head(source, 1024), source.suffix.lower()
    if not (
        (suffix in (".tif", ".tiff") and start[:4] in _MAGIC)
        or (suffix == ".asc" and start.lower().startswith(b"ncols") and b"<" not in start)
        or (suffix == ".vrt" and b"<VRTDataset" in start)
    ):
        raise DataError(f"The VRT's source {name} is not a GeoTIFF, ASCII grid or VRT; {_CURE}.")
    return source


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
